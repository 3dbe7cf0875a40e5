"""Tunes and a reproduction that release bd27ee1 began are carried on, not begun again."""

import contextlib
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import jdse
from jdse.filters.registry import FILTERS, ITERATED
from jdse.paper import experiments
from tests.released.jobs import INTERRUPTED, RELEASED, REPRODUCTION, TUNES, interrupt_at

KNOWN_BY_THEIR_ANSWERS = ("recorded-adaptive-ckmmc", "load-step")


@pytest.fixture
def resume(tmp_path):
    def call(name, until="resumed at iteration 1", **changes):
        checkpoint = tmp_path / f"{name}.json"
        if not checkpoint.exists():
            shutil.copy(INTERRUPTED / checkpoint.name, checkpoint)
        with pytest.raises(KeyboardInterrupt):
            jdse.tune(**TUNES[name] | changes, checkpoint=checkpoint, progress=interrupt_at(until))
        return json.loads(checkpoint.read_text())

    return call


@pytest.mark.parametrize("name", TUNES)
def test_every_kind_of_tune_resumes(resume, name):
    told = pytest.warns(jdse.JdseWarning, match="first iteration repeats")
    with told if name in KNOWN_BY_THEIR_ANSWERS else contextlib.nullcontext():
        resume(name)


def test_a_resumed_tune_is_saved_in_todays_format_and_resumes_again(resume):
    first = json.loads((INTERRUPTED / "simulated-ckmmc-ukf.json").read_text())["answers"]
    saved = resume("simulated-ckmmc-ukf", until="iteration 2")
    assert (saved["format"], saved["answers"][:1]) == (2, first)
    resume("simulated-ckmmc-ukf", until="resumed at iteration 2")


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("simulated-ukf", {"network": "ieee30"}),
        ("simulated-adaptive-ckmmc", {"scenario": RELEASED / "scenario.toml"}),
        ("load-step", {"scenario": 1}),
        ("simulated-ukf", {"scenario": INTERRUPTED / "load-step.toml"}),
    ],
)
def test_another_network_or_scenario_is_refused(resume, name, changes):
    with pytest.raises(jdse.InputError, match="a different network, scenario or recording"):
        resume(name, **changes)


@pytest.mark.parametrize("name", ["recorded-ukf", "recorded-adaptive-ckmmc"])
def test_another_recording_is_refused(resume, name):
    readings = pd.read_csv(RELEASED / "readings.csv")
    readings.loc[readings["measurement_type"] == "p", "value"] *= 1.05
    with pytest.raises(jdse.InputError, match="a different network, scenario or recording"):
        resume(name, readings=readings)


def test_a_reproduction_repeats_no_piece_though_the_defaults_move(tmp_path, monkeypatch):
    shutil.unpack_archive(INTERRUPTED / "pieces.zip", tmp_path / "pieces")
    later = replace(FILTERS["ekf"], settings=FILTERS["ekf"].settings | ITERATED)
    monkeypatch.setitem(FILTERS, "ekf", later)
    for work in ("tune_filter", "run_filter"):
        monkeypatch.setattr(experiments, work, lambda *_, **job: pytest.fail(f"repeated {job}"))
    with pytest.raises(KeyboardInterrupt):
        jdse.reproduce(tmp_path, **REPRODUCTION, progress=interrupt_at("the optimisers"))
    assert len(list(Path(tmp_path, "pieces").iterdir())) == 32
