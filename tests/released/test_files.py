"""Each file that release bd27ee1 stored opens, and gives what it gave then."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jdse
from tests.released.jobs import RELEASED, SIMULATED

EXPECTED = json.loads((RELEASED / "expected.json").read_text())
NETWORK, READINGS = RELEASED / "network.json", RELEASED / "readings.csv"
# A tenth of the estimates' own standard deviation, which leaves room for corrections to a filter.
PER_UNIT = 2e-4


def test_a_saved_stream_carries_on():
    readings = pd.read_csv(READINGS)
    stream = jdse.Stream.load(RELEASED / "stream.npz", NETWORK)
    states = stream.update(readings[readings["time"] == readings["time"].max()]).states
    np.testing.assert_allclose(states["vm_pu"], EXPECTED["stream"], atol=PER_UNIT, rtol=0)


def test_a_parameter_file_estimates_the_example():
    states = jdse.estimate(NETWORK, READINGS, params=RELEASED / "adaptive.json").states
    np.testing.assert_allclose(states["vm_pu"][-14:], EXPECTED["params"], atol=PER_UNIT, rtol=0)


def test_a_scenario_runs_with_tuned_parameters():
    scenario, params = RELEASED / "scenario.toml", RELEASED / "params.json"
    (result,) = jdse.simulate("ieee14", scenario, params=params, runs=4, steps=10).results
    assert [result.va_armse] == pytest.approx(EXPECTED["scenario"], rel=1e-3)


def test_a_checkpoint_resumes_to_the_same_widths(tmp_path):
    checkpoint, notes = shutil.copy(RELEASED / "checkpoint.json", tmp_path), []
    found = jdse.tune(
        **SIMULATED, checkpoint=checkpoint, progress=lambda *report: notes.append(report[2])
    ).params
    assert notes[0].startswith("resumed at iteration 1")
    assert [found["sigma1"], found["sigma2"]] == pytest.approx(EXPECTED["checkpoint"], rel=1e-6)
