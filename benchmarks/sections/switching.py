"""Finding changes that nobody reported: how many, how soon, how many false, and at what cost."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.following import Prepared
from benchmarks.plan import Plan
from benchmarks.recorded import kept, metered_day
from benchmarks.report import table
from benchmarks.timing import race
from jdse.estimation.driver import Estimator
from jdse.estimation.fitted import Fitted
from jdse.estimation.loading import elapsed_steps, load_inputs
from jdse.estimation.topology.changes import ChangeKind, Event
from jdse.filters.settings import resolve
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.io.example import make_day
from jdse.io.networks.pandapower.library import Net, named_net
from jdse.runtime.devices import computing

_ABOUT = """\
Days from `make_day`, with 1 % spikes and 2 % of the readings missing. Random elements are \
switched, and the filter is told nothing. A change is found if an event on its element, with its \
value, is dated within two frames. The delay runs until the states use it. The days without \
switching have four faulty meters, 2 % spikes, and lines whose resistance is 5 % out."""
_FILTER = "sparse-ckmmc"
NETWORKS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "case24_ieee_rts": (["trip", "tap", "shunt", "trip", "tap"], {"loading": 0.8}),
    "case39": (["trip", "tap", "trip", "tap"], {"loading": 0.8}),
    "case89pegase": (["trip", "tap", "shunt", "trip", "tap"], {"loading": 0.8}),
    "example_multivoltage": (["coupler", "tap", "shunt", "trip"], {}),
}
_BAD_DATA = {
    "spikes": 0.02,
    "impedance_error": 0.05,
    "faults": ["bias", "stuck", "reversed", "ratio"],
}
_FOUND = ("network", "metered", "changes", "found", "mean delay, frames", "false events")
_QUIET = ("quiet frames", "false events", "false warnings")


def report(plan: Plan) -> Iterator[str]:
    yield f"## Switching\n\n{_ABOUT}"
    with computing(device=plan.device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        networks = [name for name in plan.grids_or(*NETWORKS) if name in NETWORKS]
        rows = [row(name, share, plan.runs_or(2), plan) for name in networks for share in (1, 0.6)]
        yield table(_FOUND + _QUIET, rows)
        yield _cost("case118" if plan.quick else "case1354pegase", plan)


def row(network: str, metered: float, days: int, plan: Plan) -> tuple[object, ...]:
    net, (kinds, options), frames = named_net(network), NETWORKS[network], plan.size(30, 12)
    changes, delays, false, quiet = 0, [], 0, []
    for seed in range(days):
        day = partial(_day, network, net, frames, seed, metered=metered, **options)
        grid, told = day("switched", switching=kinds)
        fitted, true = _untold(grid, told), [*told.positions.itertuples()]
        moves = [event for event in fitted.events if event.kind == ChangeKind.POSITION]
        for change in true:
            same = [e for e in moves if _is_same(grid, e, change.row) and e.value == change.value]
            if near := [event for event in same if abs(event.frame - change.frame) <= 2]:
                delays.append(_first_use(fitted, near[0]) - change.frame)
        changes += len(true)
        false += sum(not any(_is_same(grid, e, change.row) for change in true) for e in moves)
        quiet += [event.kind for event in _untold(*day("quiet", **_BAD_DATA)).events]
    found = changes, len(delays), float(np.mean(delays)) if delays else None, false
    wrong = (
        quiet.count(ChangeKind.POSITION),
        quiet.count(ChangeKind.IMPEDANCE) + quiet.count(ChangeKind.LOAD),
    )
    return network, f"{metered:.0%}", *found, days * frames, *wrong


def _day(
    network: str, net: Net, frames: int, seed: int, label: str, **options: Any
) -> tuple[Grid, Recording]:
    def write(folder: Path) -> None:
        day = make_day(net, frames, seed, **options)
        pd.concat([day.readings, day.positions]).to_parquet(folder / "readings.parquet")

    folder = kept(f"{network}-{label}-{frames}-{seed}-{options['metered']}", write)
    return load_inputs(net, folder / "readings.parquet")


def _untold(grid: Grid, recording: Recording) -> Fitted:
    estimator = Estimator(grid, _FILTER, resolve(_FILTER))
    return estimator.update(recording.cut(slice(None)), elapsed_steps(recording.seconds))


def _is_same(grid: Grid, event: Event, row: int) -> bool:
    """A line's switch counts as the line, and a shunt's status as its step."""
    targets = grid.switchgear.targets
    is_tap = targets.tap[[event.place, row]] >= 0
    pairs = (column[[event.place, row]] for column in (targets.branch, targets.appliance))
    return event.place == row or (not is_tap.any() and any(a == b >= 0 for a, b in pairs))


def _first_use(fitted: Fitted, event: Event) -> int:
    stretches = fitted.stretches
    holds = [stretch.positions[event.place] == event.value for stretch in stretches]
    return int(np.argmax(np.repeat(holds, [len(stretch.voltage) for stretch in stretches])))


def _cost(network: str, plan: Plan) -> str:
    net, readings, _ = metered_day(network, plan)
    grid, recording = load_inputs(net, readings)
    sides = {search: Prepared.of(grid, recording, _FILTER, search) for search in (False, True)}
    laps = race({key: partial(side.lap, recording) for key, side in sides.items()}, plan.rounds)
    off, on = (laps[search].seconds for search in (False, True))
    header = "network", "frames", "ms a frame, search off", "search on", "ratio", "events"
    figures = len(recording.times), off * 1e3, on * 1e3, on / off, len(laps[True].result.events)
    return table(header, [(network, *figures)])
