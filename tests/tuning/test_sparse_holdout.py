import json

import pandapower
import pandas as pd
import pytest

from jdse.errors import InputError
from jdse.gridmodel import dense
from jdse.io.example import Change, example_network, make_day
from jdse.tuning import tune
from jdse.tuning.objective import Objective
from tests.estimation.tools import estimate, rmse

FILTER = "sparse-ckmmc"
TINY = {"population": 2, "iterations": 1, "runs": 1, "fresh_runs": 2}
# Kernels this wide reject no bad data.
POOR = {"format": 1, "filter": FILTER, "params": {"sigma1": 1e6, "sigma2": 1e6}}


@pytest.fixture(scope="module")
def net():
    return example_network()


@pytest.fixture(scope="module")
def day(net):
    switching = [Change(5, "tap", "trafo", 0, -5), Change(10, "status", "line", 1, 0)]
    return make_day(net, 16, spikes=0.04, angles=True, switching=switching)


def start_score(tuning):
    return tuning.score.start.figures["fitness"].value


@pytest.mark.slow
def test_tuning_through_positions_recovers_from_poor_parameters(net, day):
    told = {"readings": day.readings, "positions": day.positions}
    tuning = tune(net, params=POOR, population=4, iterations=2, runs=2, **told)
    assert tuning.score.verdict == "better"
    tuned, poor = (
        rmse(estimate(net, params=params, **told)[0].states, day.truth)
        for params in (tuning.as_dict(), POOR)
    )
    # The error in |V| is the voltmeters' lasting one, which no setting changes.
    assert (tuned < [1.05, 0.75] * poor).all()


def test_positions_choose_the_filter_and_count_wherever_they_stand(net, day):
    apart = tune(net, readings=day.readings, positions=day.positions, **TINY)
    among = tune(net, readings=pd.concat([day.readings, day.positions]), **TINY)
    untold = tune(net, FILTER, readings=day.readings, **TINY)
    assert apart.filter == among.filter == FILTER
    assert apart.score == among.score
    # A miss is at least the hidden reading's own noise, and 4 % of the readings miss by the cap.
    assert 1 < start_score(apart) < 1.7 < start_score(untold)


def test_a_grid_too_large_for_a_dense_filter_chooses_it_too(net, day, monkeypatch):
    monkeypatch.setattr(dense, "_LONGEST_FRAME", 0)
    assert tune(net, readings=day.readings, steps=4, **TINY).filter == FILTER
    with pytest.raises(InputError, match=r"s a frame .* use sparse-ckmmc"):
        tune(net, "ckmmc-ukf", readings=day.readings)


@pytest.mark.slow
def test_adam_narrows_kernels_that_are_too_wide(net, day):
    wide = POOR | {"params": {"sigma1": 500, "sigma2": 500}}
    budget = {"optimizer": "adam", "iterations": 3, "runs": 2, "fresh_runs": 2}
    tuning = tune(net, readings=day.readings, positions=day.positions, params=wide, **budget)
    assert tuning.history[-1] < tuning.history[0]
    assert tuning.found["sigma1"] < 500


def test_a_checkpoint_resumes_with_the_same_positions_only(net, day, tmp_path, monkeypatch):
    job = {"readings": day.readings, "checkpoint": tmp_path / "job", "keep_checkpoint": True}
    runs, counted = [], Objective.errors
    monkeypatch.setattr(Objective, "errors", lambda *a: runs.append(1) or counted(*a))
    first, whole = tune(net, positions=day.positions, **job, **TINY), len(runs)
    assert tune(net, positions=day.positions, **job, **TINY).as_dict() == first.as_dict()
    assert len(runs) < 2 * whole
    with pytest.raises(InputError, match="of another job"):
        tune(net, positions=day.positions.assign(value=[-4, 0]), **job, **TINY)


def test_the_command_takes_positions_and_keeps_them_safe(jdse_command, net, day, tmp_path):
    network, readings, told, output = (tmp_path / n for n in ("n.json", "r.csv", "p.csv", "o.json"))
    pandapower.to_json(net, network)
    day.readings.to_csv(readings, index=False)
    day.positions.to_csv(told, index=False)
    command = "tune", network, "--readings", readings, "--positions", told, "--population", 2
    command += "--iterations", 1, "--runs", 1, "--fresh-runs", 2
    assert jdse_command(*command, "-o", output).status == 0
    assert json.loads(output.read_text())["filter"] == FILTER
    assert jdse_command(*command, "-o", told).status != 0
    assert len(pd.read_csv(told)) == 2


def test_what_cannot_work_is_refused_with_the_cause(net, day):
    told = {"readings": day.readings, "positions": day.positions}
    for job, cause in [
        ({"filter": "adaptive-ckmmc", **told}, "cannot follow positions; use sparse-ckmmc"),
        ({"filter": "wls", **told}, "nothing to tune"),
        ({"precision": 32, **told}, "64 bits"),
        ({"positions": day.positions}, "only to readings"),
    ]:
        with pytest.raises(InputError, match=cause):
            tune(net, **job)
