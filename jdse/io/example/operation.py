"""How a network is run through a day, and the power flows that result."""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.example.switching import Change, apply
from jdse.io.networks.pandapower.flows import exact_readings
from jdse.io.networks.pandapower.library import Net, quietly

START, INTERVAL = "2025-03-03", "15min"
DROPPED_TO = 0.2
# The standard deviations of R, X and C, relative to that of R.
_IMPEDANCE_ERRORS = {"r_ohm_per_km": 1, "x_ohm_per_km": 0.4, "c_nf_per_km": 0.6}


def frame_times(frames: int) -> pd.DatetimeIndex:
    if frames < 1:
        raise InputError(f"a recording needs at least one frame, not {frames}")
    return pd.date_range(START, periods=frames, freq=INTERVAL)


def load_factors(
    net: Net, times: pd.DatetimeIndex, load_drop: bool, rng: np.random.Generator
) -> np.ndarray:
    """Each load's share of its stated power: low at night, with a morning and an evening peak."""
    hours = (times.hour + times.minute / 60).to_numpy()[:, None]
    day = 2 * np.pi * (hours + rng.uniform(-1, 1, len(net.load))) / 24
    factors = 0.8 - 0.14 * np.cos(day - 0.6) - 0.07 * np.cos(2 * day - 1.3)
    factors *= 1 + 0.01 * rng.standard_normal(factors.shape)
    if load_drop and len(net.load):
        largest = np.argmax(net.load["p_mw"] * net.load["scaling"] * net.load["in_service"])
        factors[len(times) // 3 : 2 * len(times) // 3, largest] *= DROPPED_TO
    return factors


def wander(shape: tuple[int, int], frames: float, rng: np.random.Generator) -> np.ndarray:
    """Columns of variance 1, each of which forgets its past over so many frames."""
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
            apply(work, change)
        return bool(now)

    with quietly():
        exact = exact_readings(net, times, factors, operate)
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
