"""How a network is run through a made-up day, and what exact meters would read on it.

Loads follow a daily curve, set points wander, and switchgear moves. pandapower's power flow gives
the truth of each frame.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import ComputationError, InputError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower.library import SIDES, Net, numbers, quietly

START, INTERVAL = "2025-03-03", "15min"
_DROPPED_TO = 0.2
# The standard deviations of R, X and C, relative to that of R.
_IMPEDANCE_ERRORS = {"r_ohm_per_km": 1, "x_ohm_per_km": 0.4, "c_nf_per_km": 0.6}

# What a bus's P and Q count, with consumption positive. Wards are added apart: only their
# constant power counts.
SIGNS = {
    "load": 1, "motor": 1, "storage": 1, "asymmetric_load": 1,
    "sgen": -1, "gen": -1, "ext_grid": -1, "asymmetric_sgen": -1,
}  # fmt: skip
_RESULT_UNITS = {"p": "mw", "q": "mvar", "i": "ka"}

_SWITCHING_KINDS = ("tap", "trip", "shunt", "coupler")
_POSITION_COLUMNS = {"status": "in_service", "tap": "tap_pos", "step": "step"}


class Change(NamedTuple):
    """A row of a table of positions, which holds from `frame` on."""

    frame: int
    measurement_type: str
    element_type: str
    element: int
    value: float


def frame_times(frames: int) -> pd.DatetimeIndex:
    if frames < 1:
        raise InputError(f"a recording needs at least one frame, not {frames}")
    return pd.date_range(START, periods=frames, freq=INTERVAL)


def load_factors(
    net: Net, times: pd.DatetimeIndex, load_drop: bool, rng: np.random.Generator
) -> np.ndarray:
    """Each load's share of its specified power: low at night, with peaks morning and evening."""
    hours = (times.hour + times.minute / 60).to_numpy()[:, None]
    day = 2 * np.pi * (hours + rng.uniform(-1, 1, len(net.load))) / 24
    factors = 0.8 - 0.14 * np.cos(day - 0.6) - 0.07 * np.cos(2 * day - 1.3)
    factors *= 1 + 0.01 * rng.standard_normal(factors.shape)
    if load_drop and len(net.load):
        largest = np.argmax(net.load["p_mw"] * net.load["scaling"] * net.load["in_service"])
        factors[len(times) // 3 : 2 * len(times) // 3, largest] *= _DROPPED_TO
    return factors


def wander(shape: tuple[int, int], frames: float, rng: np.random.Generator) -> np.ndarray:
    """Gauss-Markov processes of variance 1, a column each, with a time constant of `frames`."""
    kept, series = np.exp(-1 / frames), rng.standard_normal(shape)
    for frame in range(1, len(series)):
        series[frame] = kept * series[frame - 1] + np.sqrt(1 - kept**2) * series[frame]
    return series


def set_point_moves(net: Net, frames: int, std: float, rng: np.random.Generator) -> pd.DataFrame:
    """Added to the set point of each bus: mostly one level for all, and a little of its own."""
    level, own = wander((frames, 1), 24, rng), wander((frames, len(net.bus)), 24, rng)
    moves = pd.DataFrame(std * (0.95 * level + 0.3 * own), columns=net.bus.index)
    # pandapower refuses two set points on buses that a switch joins.
    coupled = net.switch.loc[net.switch["et"] == "b", ["bus", "element"]].to_numpy(int)
    moves.loc[:, moves.columns.isin(coupled.ravel())] = std * level
    return moves


def as_built(net: Net, error: float, rng: np.random.Generator) -> Net:
    """A copy whose lines differ from those on file. `error` is the relative one of R."""
    built = copy.deepcopy(net)
    for column, share in _IMPEDANCE_ERRORS.items():
        built.line[column] *= np.exp(error * share * rng.standard_normal(len(net.line)))
    return built


def power_flows(
    net: Net,
    times: pd.DatetimeIndex,
    factors: np.ndarray,
    set_points: pd.DataFrame | None = None,
    changes: Sequence[Change] = (),
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What every possible meter would read, by time, and the table of true voltages."""

    def operate(work: Net, frame: int) -> bool:
        if set_points is not None:
            for kind in ("ext_grid", "gen"):
                moves = set_points.iloc[frame].loc[net[kind]["bus"]].to_numpy()
                work[kind]["vm_pu"] = net[kind]["vm_pu"] + moves
        now = [change for change in changes if change.frame == frame]
        for change in now:
            _apply(work, change)
        return bool(now)

    with quietly():
        exact = _exact_readings(net, times, factors, operate)
    exact = exact.set_axis(times.strftime("%Y-%m-%dT%H:%M:%S").rename("time"))
    truth = pd.DataFrame(
        {
            column: exact[kind, "bus"].droplevel("side", axis=1).stack(future_stack=True)
            for kind, column in (("v", "vm_pu"), ("va", "va_degree"))
        }
    ).rename_axis(["time", "bus"])
    # Meters without supply read 0, but there is no angle to read.
    has_angle = exact.columns.get_level_values("measurement_type") == "va"
    values = np.where(exact.isna() & ~has_angle, 0, exact)
    return pd.DataFrame(values, exact.index, exact.columns), truth.reset_index()


# Exact readings


def _exact_readings(
    net: Net, times: pd.DatetimeIndex, factors: np.ndarray, operate: Callable[[Net, int], bool]
) -> pd.DataFrame:
    """A row per time and a column per meter. Loads scale by `factors`, and generators follow.

    `operate` may change the network before each frame, and says whether it switched anything.
    """
    import pandapower

    work = copy.deepcopy(net)
    rows: list[np.ndarray] = []
    demand = np.abs(net.load["p_mw"] * net.load["scaling"] * net.load["in_service"]).to_numpy()
    # Reusing the admittances saves most of the time, but pandapower cannot do so with DC lines.
    reuse = None if len(net.dcline) else {"bus_pq": True, "gen": True, "trafo": False}
    for time, factor in zip(times, factors, strict=True):
        work.load["scaling"] = net.load["scaling"] * factor
        for kind in ("gen", "sgen") if demand.any() else ():
            work[kind]["scaling"] = net[kind]["scaling"] * np.average(factor, weights=demand)
        is_new = operate(work, len(rows)) or not rows
        try:
            pandapower.runpp(work, numba=False, max_iteration=30, recycle=None if is_new else reuse)
        except pandapower.LoadflowNotConverged:
            raise ComputationError(f"the power flow does not converge at {time}") from None
        results = _results(work)
        rows.append(np.concatenate([values.to_numpy(float) for values in results.values()]))
    meters = [
        (quantity, kind, element, side)
        for (quantity, kind, side), values in results.items()
        for element in values.index
    ]
    table = pd.DataFrame(rows, columns=pd.MultiIndex.from_tuples(meters, names=METER_COLUMNS))
    return table.dropna(axis=1, how="all").sort_index(axis=1)


def _results(net: Net) -> dict[tuple[str, str, str], pd.Series]:
    """The power flow's results by quantity, kind of element and side. NaN where all is dead."""
    buses = net.res_bus
    results = {("v", "bus", ""): buses["vm_pu"], ("va", "bus", ""): buses["va_degree"]}
    for quantity in "pq":
        unit = _RESULT_UNITS[quantity]
        drawn = [
            (net[kind]["bus"], sign * net[f"res_{kind}"][f"{quantity}_{unit}"])
            for kind, sign in SIGNS.items()
            if len(net[kind])
        ]
        for ward in filter(len, (net.ward, net.xward)):
            drawn.append((ward["bus"], ward[f"{quantity}s_{unit}"] * ward["in_service"]))
        for side in ("from", "to") if len(net.dcline) else ():
            drawn.append((net.dcline[f"{side}_bus"], net.res_dcline[f"{quantity}_{side}_{unit}"]))
        total = 0 * buses["vm_pu"].to_numpy()
        for bus, power in drawn:
            np.add.at(total, buses.index.get_indexer(bus), np.nan_to_num(power.to_numpy(float)))
        results[quantity, "bus", ""] = pd.Series(total, buses.index)
    for kind, (side, *_) in SIDES.items():
        flows = net[f"res_{kind}"]
        for quantity, unit in _RESULT_UNITS.items() if len(net[kind]) else ():
            results[quantity, kind, side] = flows[f"{quantity}_{side}_{unit}"]
    return results


# Switching: choosing what moves, and moving it in pandapower


def _apply(net: Net, change: Change) -> None:
    _, quantity, kind, element, value = change
    column = (
        "closed" if (quantity, kind) == ("status", "switch") else _POSITION_COLUMNS.get(quantity)
    )
    if kind not in net or column not in net[kind] or element not in net[kind].index:
        raise InputError(f"the network has no {quantity} of {kind} {element} to change")
    net[kind].loc[element, column] = bool(value) if quantity == "status" else value


def planned(
    net: Net, wanted: Sequence[str | Change], frames: int, rng: np.random.Generator
) -> list[Change]:
    """In order of time. Those given by kind are spread over the day, and cut off no bus."""
    changes = [change for change in wanted if isinstance(change, Change)]
    if late := [change for change in changes if not 0 <= change.frame < frames]:
        raise InputError(f"there is no frame {late[0].frame} to switch in")
    kinds = [kind for kind in wanted if not isinstance(kind, Change)]
    work = copy.deepcopy(net) if kinds else net
    for number, kind in enumerate(kinds, 1):
        if kind not in _SWITCHING_KINDS:
            raise InputError(
                f"unknown switching '{kind}'; give {', '.join(_SWITCHING_KINDS)} or a Change"
            )
        moved = {change[2:4] for change in changes}
        with quietly():
            move = next((m for m in _moves(work, kind, rng) if m[1:3] not in moved), None)
        if move is None:
            raise InputError(f"the network has nothing left for a '{kind}' to move")
        changes.append(Change(number * frames // (len(kinds) + 1), *move))
        _apply(work, changes[-1])
    return sorted(changes, key=lambda change: change.frame)


def _moves(net: Net, kind: str, rng: np.random.Generator) -> Iterator[tuple[str, str, int, float]]:
    """The moves of a kind that keep every bus supplied, in random order."""
    from pandapower.topology import unsupplied_buses

    name = {"tap": "trafo", "trip": "line", "shunt": "shunt", "coupler": "switch"}[kind]
    table, dead = net[name], unsupplied_buses(net)
    for element in map(int, rng.permutation(table.index[_can_move(net, kind, table)])):
        row = table.loc[element]
        if kind == "tap":
            yield (
                "tap",
                name,
                element,
                row["tap_pos"] + (-1 if row["tap_pos"] >= row["tap_max"] else 1),
            )
        elif kind == "shunt":
            yield "step", name, element, row["step"] - 1
        elif kind == "coupler" and not row["closed"]:
            yield "status", name, element, 1
        else:
            _apply(net, Change(0, "status", name, element, 0))
            is_harmless = unsupplied_buses(net) == dead
            _apply(net, Change(0, "status", name, element, 1))
            if is_harmless:
                yield "status", name, element, 0


def _can_move(net: Net, kind: str, table: pd.DataFrame) -> np.ndarray:
    if kind == "coupler":
        return (table["et"] == "b").to_numpy()
    in_service = table["in_service"].to_numpy(bool)
    if kind == "tap":
        has_steps = numbers(table, "tap_step_percent", 0) != 0
        return in_service & has_steps & np.isfinite(numbers(table, "tap_pos"))
    if kind == "shunt":
        return in_service & (numbers(table, "step", 0) >= 1)
    opened = net.switch.loc[(net.switch["et"] == "l") & ~net.switch["closed"], "element"]
    return in_service & ~table.index.isin(opened)


def positions_table(changes: Sequence[Change], times: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(changes, columns=Change._fields)
    table.insert(0, "time", times[table.pop("frame").to_numpy(int)])
    return table
