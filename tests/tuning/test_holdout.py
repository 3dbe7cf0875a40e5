import numpy as np
import pytest

from jdse.errors import InputError
from jdse.io.example import example_network, make_recording
from jdse.tuning import tune
from jdse.tuning.holdout import CAP, assign_folds, capped
from tests.estimation.tools import estimate, rmse

FILTER = "adaptive-ckmmc"
# Kernels this wide reject no bad data.
POOR = {"sigma1": 1e6, "sigma2": 1e6}


@pytest.fixture(scope="module")
def net():
    return example_network()


@pytest.fixture(scope="module")
def recording(net):
    return make_recording(net, frames=24, load_drop=False)


def test_no_miss_counts_for_more_than_the_cap():
    np.testing.assert_allclose(capped(np.array([1e-4, 1e4, np.inf])), [1e-4, CAP**2, CAP**2], 1e-4)


def test_folds_are_even_and_hide_only_what_is_usable():
    usable = np.arange(400).reshape(20, 20) % 2 == 0
    fold = assign_folds(usable, np.array([70, 71, 0]), seed=0)
    assert [np.sum(fold[usable] == number) for number in (70, 71, 0)] == [20, 20, 20]
    assert not np.isin(fold[~usable], (70, 71, 0)).any()


def test_too_few_readings_are_refused():
    with pytest.raises(InputError, match="too few for 12 folds"):
        assign_folds(np.ones((2, 3), bool), np.arange(12), seed=0)


def test_more_steps_than_frames_are_refused(net, recording):
    with pytest.raises(InputError, match="the recording has 24 frames"):
        tune(net, FILTER, readings=recording.readings, steps=25)


def test_tuning_without_truth_recovers_from_poor_parameters(net, recording):
    start = {"format": 1, "filter": FILTER, "params": POOR}
    tuning = tune(net, readings=recording.readings, params=start, population=6, iterations=4)
    assert tuning.score.verdict == "better"

    tuned, poor = (
        rmse(
            estimate(net, recording.readings, FILTER, settings=settings)[0].states, recording.truth
        )
        for settings in (tuning.params, tuning.start)
    )
    assert (tuned < poor).all()
    assert tuned["va_degree"] < 0.75 * poor["va_degree"]
