import numpy as np
import pytest

from jdse import JdseWarning, simulate
from jdse.paper import experiments
from jdse.paper.claims import Interval
from jdse.paper.results import Errors


def test_a_filters_piece_agrees_with_simulate():
    (expected,) = simulate("ieee14", 3, "ekf", runs=4, steps=36).results
    piece = experiments.run_filter("ieee14", 3, "ekf", expected.params, runs=4, steps=36)
    errors = Errors(**{key: np.array(value) for key, value in piece.items()})
    assert Interval.of_resampled(errors.resampled("va")) == pytest.approx(
        (expected.va_armse, *expected.va_interval)
    )


def test_the_scenarios_hide_three_things():
    tuned = {"ukf": {"alpha": 0.5}}
    found = experiments.try_cautions("ieee14", tuned, runs=10, steps=40)
    angle = {case: figures["va_armse"] for case, figures in found.items()}
    # The steps are Laplace's, with a variance of 2e-10, and the slack's angle is exact.
    walked = np.sqrt(2e-10 * np.arange(1, 41) * 13 / 14).mean()
    assert angle["solved_case"] == pytest.approx(walked, rel=0.15)
    assert angle["pcrlb"] < angle["well-told"] < angle["bwb-ukf"]
    assert found["walk"]["anees"] == pytest.approx(1, abs=0.15)
    assert found["holt"]["anees"] > 2


def test_a_damaged_checkpoint_restarts_the_tune(tmp_path):
    checkpoint = tmp_path / "tune.checkpoint"
    checkpoint.write_text("{")
    budget = {"population": 2, "iterations": 1, "runs": 1, "steps": 36}
    with pytest.warns(JdseWarning, match="starts again"):
        tuning = experiments.tune_filter(checkpoint, network="ieee14", filter="ukf", **budget)
    assert set(tuning["tuning"]["found"]) == {"alpha", "beta"}
    assert "answers" in checkpoint.read_text()
