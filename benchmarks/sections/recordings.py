"""Estimating a recording, against pandapower and power-grid-model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import jdse
from benchmarks.peers.pandapower_wls import pandapower_wls
from benchmarks.peers.power_grid_model_wls import power_grid_model_wls
from benchmarks.plan import Plan
from benchmarks.recorded import repeated, rmse
from benchmarks.report import pair, table
from benchmarks.timing import Contender, Lap, race, timed
from jdse.estimation.estimation import fit
from jdse.estimation.loading import load_inputs
from jdse.filters.settings import resolve
from jdse.io.example import make_recording
from jdse.io.networks.pandapower.library import Net, named_net
from jdse.runtime.devices import Machine, computing

_ABOUT = """\
Recordings from `make_recording`, with spikes, gaps, a biased meter and a drop in load. Times \
leave out reading the table. RMSE is of |V| in p.u., then of the angle in degrees. pandapower \
takes the last frames, and its bad-data removal is timed in one round only. That gives up after \
eleven removals: the frame then counts as unsolved, and its last estimate is scored. \
power-grid-model cannot convert a network with generators, so it gets the branches, the shunts \
and a load of unknown power at each bus. It has no sensor for an angle or for a current's \
magnitude alone, so it goes without those readings, and it rejects no bad data. An RMSE is nan \
where a frame has no estimate."""
_HEADER = ("estimator", "frames", "solved", "ms a frame", "time over sparse-ckmmc's")
_DEFAULT, _LARGE_GRID = "sparse-ckmmc", 100


def report(plan: Plan) -> Iterator[str]:
    yield f"## Recordings\n\n{_ABOUT}"
    header = (*_HEADER, "compile, s", "RMSE", f"{_DEFAULT} on the same frames")
    with computing(device=plan.device) as machine:
        for network in plan.grids_or("case14", "case39", "mv_oberrhein"):
            yield f"### {network}\n\n{table(header, _rows(named_net(network), plan, machine))}"


def _rows(net: Net, plan: Plan, machine: Machine) -> Iterator[tuple[object, ...]]:
    large = len(net.bus) > _LARGE_GRID
    example = make_recording(net, plan.size(12 if large else 96, 4))
    readings, times = example.readings, example.readings["time"].unique()

    def last(frames: int) -> pd.DataFrame:
        return readings[readings["time"].isin(times[-plan.size(frames, 1) :])]

    contenders = {name: _following(net, readings, name, machine) for name in (_DEFAULT, "wls")}
    truths = [example.truth]
    if not large:
        longer = repeated(example, 10)
        truths.append(longer.truth)
        contenders[f"{_DEFAULT}, ten times the frames"] = _following(
            net, longer.readings, _DEFAULT, machine
        )
    contenders["pandapower WLS"] = pandapower_wls(net, last(2 if large else 8), removing=False)
    contenders.update(power_grid_model_wls(net, readings))
    laps = race(contenders, plan.rounds)
    removal = pandapower_wls(net, last(1 if large else 2), removing=True)
    laps["pandapower WLS, bad data removed"] = removal()

    ours, truth = laps[_DEFAULT], pd.concat(truths).drop_duplicates(["time", "bus"])
    for name, (seconds, (states, solved), compile_seconds) in laps.items():
        same = ours.result[0][ours.result[0]["time"].isin(states["time"])]
        beside = None if name.startswith(_DEFAULT) else pair(rmse(same, truth))
        speed = seconds * 1e3, seconds / ours.seconds, compile_seconds
        yield name, states["time"].nunique(), solved, *speed, pair(rmse(states, truth)), beside


def _following(net: Net, readings: pd.DataFrame, name: str, machine: Machine) -> Contender:
    grid, recording = load_inputs(net, readings)
    frames = len(recording.times)
    work = timed(lambda: fit(grid, recording, name, resolve(name), False, machine), frames)
    first = work()
    estimate = jdse.estimate(net, readings, name, device=machine.platform)
    result = estimate.states, int(np.sum(estimate.frames["converged"]))

    def lap() -> Lap:
        seconds = work().seconds
        return Lap(seconds, result, max(first.seconds - seconds, 0.0) * frames)

    return lap
