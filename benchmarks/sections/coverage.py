"""How often the default filter's intervals hold the truth, and how well it names faulty meters."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jdse
from benchmarks.plan import Plan
from benchmarks.recorded import errors
from benchmarks.report import table
from jdse.estimation.result import Estimate
from jdse.grid.recording import METER_COLUMNS
from jdse.io.example import Day, make_day
from jdse.io.networks import load_grid
from jdse.io.networks.pandapower.library import named_net

_ABOUT = """\
Days from `make_day`, pooled over networks and seeds. Each pair is for |V| and the angle. Coverage \
is the share of errors within 1.96 σ, without the slack's angle. Width is the root mean square of \
σ over that of the error, as the median over networks."""
_NETWORKS = ("case24_ieee_rts", "case89pegase", "create_cigre_network_lv")
_DAYS: dict[str, dict[str, Any]] = {
    "none of the variance lasts": {"lasting": 0},
    "half lasts": {"lasting": 0.5},
    "99 % lasts": {"lasting": 0.99},
    "a fifth of the buses metered, forecasts for the rest": {"metered": 0.2, "forecasts": True},
    "R, X and C out by 8, 3 and 5 %": {"impedance_error": 0.08},
    "errors of 2.5 times the stated σ": {"noise": 2.5},
}
_FAULTS = ("bias", "erratic", "stuck", "reversed", "ratio")
_FIRST_SEED = 100


def report(plan: Plan) -> Iterator[str]:
    yield f"## Coverage\n\n{_ABOUT}"
    days = _Days(plan)
    header = "day", "coverage", "on the worst network", "width", "sound meters blamed", "of"
    yield table(header, [(name, *_coverage(days, how)) for name, how in _DAYS.items()])
    columns = "planted fault", "meters", "listed", "as that fault", "start within 3 frames"
    yield table(columns, _faults(days))


class _Days:
    def __init__(self, plan: Plan) -> None:
        self.nets = [named_net(name) for name in plan.grids_or(*_NETWORKS)]
        self._seeds = range(_FIRST_SEED, _FIRST_SEED + (plan.runs or plan.size(3, 1)))
        self._frames, self._device = plan.frames or plan.size(48, 9), plan.device

    def estimated(self, net: Any, **how: Any) -> Iterator[tuple[Day, Estimate]]:
        grid = load_grid(net)
        for seed in self._seeds:
            day = make_day(net, self._frames, seed, **how)
            with warnings.catch_warnings(action="ignore"):
                result = jdse.estimate(grid, day.readings, device=self._device)
            yield day, result


def _coverage(days: _Days, how: dict[str, Any]) -> tuple[object, ...]:
    held, width, blamed, meters = [], [], 0, 0
    for net in days.nets:
        runs = list(days.estimated(net, **how))
        error = np.concatenate([errors(result.states, day.truth) for day, result in runs])
        std = np.concatenate([result.states[["vm_std_pu", "va_std_degree"]] for _, result in runs])
        is_free = std > 1e-7
        held.append(np.mean(np.abs(error) <= 1.96 * std, axis=0, where=is_free))
        width.append(
            np.sqrt(np.mean(std**2, 0, where=is_free) / np.mean(error**2, 0, where=is_free))
        )
        blamed += sum(len(_lasting(result)) for _, result in runs)
        meters += sum(len(day.readings.drop_duplicates(METER_COLUMNS)) for day, _ in runs)
    pairs = np.mean(held, axis=0), np.min(held, axis=0), np.median(width, axis=0)
    return *(f"{a:.2f} / {b:.2f}" for a, b in pairs), blamed, meters


def _faults(days: _Days) -> Iterator[tuple[object, ...]]:
    both = pd.concat(
        day.faulty_meters.merge(_lasting(result), "outer", METER_COLUMNS, suffixes=("", "_found"))
        for net in days.nets
        for day, result in days.estimated(net, faults=_FAULTS)
    ).fillna({"fault": "none"})
    late = (pd.to_datetime(both["began_found"]) - pd.to_datetime(both["began"])).abs()
    both = both.assign(
        listed=both["fault_found"].notna(),
        named=both["fault_found"] == both["fault"],
        dated=late <= pd.Timedelta("45min"),
    )
    for fault in _FAULTS:
        rows = both.loc[both["fault"] == fault, ["listed", "named", "dated"]]
        yield fault, len(rows), *map(int, rows.sum())
    yield "none", None, int((both["fault"] == "none").sum()), None, None


def _lasting(result: Estimate) -> pd.DataFrame:
    return result.bad_meters.query("fault != 'spikes'")
