"""Which meters a made-up network has, how good they are, and how they fail.

A reading's error is random, systematic or an outlier. A fault lasts, and is a meter's own or that
of the link that carries its readings.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower.library import SIDES, Net

_VOLTAGE_STD, _ANGLE_STD, _RELATIVE_STD, _FORECAST_STD = 0.004, 0.02, 0.01, 0.3
OUTLIER_SIGMAS = (8, 40)

# In σ for a bias and for erratic noise, and otherwise a factor.
_SIZES = {"bias": 15.0, "erratic": 12.0, "stuck": np.nan, "reversed": -1.0, "ratio": 1.5}
_SIZES |= {"dead": 0.0, "silent": np.nan}
# What a link's fault does to each of its meters.
_OF_LINKS = {"frozen-station": "stuck", "frozen-feed": "stuck", "gap": "silent"}


def fully_metered(exact: pd.DataFrame) -> np.ndarray:
    """Thins out the angles and currents, and leaves out branch ends that carry nothing."""
    meters = exact.columns.to_frame(index=False)
    position = meters.groupby(["measurement_type", "element_type"]).cumcount()
    every = meters["measurement_type"].map({"va": 4, "i": 3}).fillna(1)
    largest = meters.assign(size=exact.abs().max().to_numpy()).groupby(METER_COLUMNS[1:])["size"]
    return ((position % every == 0) & (largest.transform("max") > 1e-6)).to_numpy()


def standard_deviations(exact: pd.DataFrame) -> np.ndarray:
    """A share of each meter's range, but no less than that of a typical meter of its unit."""
    quantity = exact.columns.get_level_values("measurement_type")
    peak = exact.abs().max().to_numpy()
    std = np.where(quantity == "v", _VOLTAGE_STD, _ANGLE_STD)
    for alike in (quantity.isin(["p", "q"]), quantity == "i"):
        in_use = peak[alike & (peak > 1e-6)]
        typical = np.median(in_use) if len(in_use) else 1
        std[alike] = _RELATIVE_STD * np.maximum(peak[alike], typical)
    return _rounded(std)


def forecast_deviations(exact: pd.DataFrame) -> np.ndarray:
    return _rounded(_FORECAST_STD * exact.abs().mean().to_numpy())


def _rounded(std: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in std])


def meter_buses(net: Net, meters: pd.DataFrame) -> np.ndarray:
    """The bus at which each meter stands."""
    buses = meters["element"].to_numpy(int, copy=True)
    for kind, (side, *_) in SIDES.items():
        chosen = (meters["element_type"] == kind).to_numpy()
        buses[chosen] = net[kind][f"{side}_bus"][buses[chosen]]
    return buses


def metered_buses(net: Net, share: float, rng: np.random.Generator) -> np.ndarray:
    """A share of all buses, with every infeed and the busbars behind the first transformers."""
    infeeds = np.r_[net.ext_grid["bus"], net.gen["bus"]]
    behind = net.trafo.loc[net.trafo["hv_bus"].isin(infeeds), "lv_bus"]
    return np.r_[infeeds, behind, net.bus.index[rng.random(len(net.bus)) < share]]


def meter_errors(exact: np.ndarray, lasting: float, rng: np.random.Generator) -> np.ndarray:
    """In σ. The share `lasting` of their variance is systematic, half an offset and half a gain.

    With a and g drawn once for each meter, and w for each reading, all standard normal, the error
    of a reading z is √(lasting / 2) (a + g z / rms z) + √(1 - lasting) w.
    """
    exact = np.nan_to_num(exact)
    typical = np.sqrt(np.mean(exact**2, axis=0))
    relative = np.divide(exact, typical, out=np.ones_like(exact), where=typical > 1e-6)
    offset, gain = rng.standard_normal((2, exact.shape[1]))
    random = rng.standard_normal(exact.shape)
    return np.sqrt(lasting / 2) * (offset + gain * relative) + np.sqrt(1 - lasting) * random


def as_sent(values: pd.DataFrame, digits: int | None, deadband: np.ndarray) -> pd.DataFrame:
    """Rounded to significant digits, and held until they have moved by the deadband."""
    sent = values.to_numpy(copy=True)
    if digits is not None:
        sent = np.char.mod(f"%.{digits}g", sent).astype(float)
    for before, now in pairwise(sent):
        np.copyto(now, before, where=np.abs(now - before) < deadband)
    return pd.DataFrame(sent, values.index, values.columns)


def long_tables(
    values: pd.DataFrame, std: np.ndarray, present: np.ndarray, is_bad: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The readings that are present, and the times and meters of the bad ones among them."""
    frame, meter = np.nonzero(present & values.notna().to_numpy())
    readings = values.columns.to_frame(index=False).iloc[meter].reset_index(drop=True)
    readings.insert(0, "time", values.index[frame])
    bad = readings[is_bad[frame, meter]].reset_index(drop=True)
    return readings.assign(value=values.to_numpy()[frame, meter], std_dev=std[meter]), bad


# Faults


class MeterFault(NamedTuple):
    """A fault from the frame `start` until the meter is mended in the frame `end`.

    Attributes:
        fault: `bias`, `erratic`, `stuck`, `reversed`, `ratio`, `dead` (it reads 0) or `silent`.
            `frozen-station` is `stuck` for every meter at the bus of `meter`, and `frozen-feed`
            for all there are. `gap` is `silent` for all.
        meter: Such as `("p", "line", 3, "from")`. If None, a flow meter on which it will show.
        start: If None, a third of the way through.
        size: In σ for `bias` and `erratic`, and the factor for `ratio`.
    """

    fault: str
    meter: tuple[str, str, int, str] | None = None
    start: int | None = None
    end: int | None = None
    size: float | None = None


def plant(
    wanted: Sequence[str | MeterFault],
    values: pd.DataFrame,
    exact: pd.DataFrame,
    std: np.ndarray,
    buses: np.ndarray,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """The readings with the faults, which readings they spoil, and a row for each faulty meter."""
    faults = [MeterFault(fault) if isinstance(fault, str) else fault for fault in wanted]
    read, spoilt, rows = values.to_numpy(copy=True), np.zeros(values.shape, bool), []
    taken = [fault.meter for fault in faults if fault.meter]
    for fault in faults:
        if (kind := _OF_LINKS.get(fault.fault, fault.fault)) not in _SIZES:
            known = ", ".join([*_SIZES, *_OF_LINKS])
            raise InputError(f"unknown fault '{fault.fault}'; give one of {known}")
        during = slice(len(read) // 3 if fault.start is None else fault.start, fault.end)
        if not len(times := values.index[during]):
            raise InputError(f"the {fault.fault} fault lasts for none of the {len(read)} frames")
        columns = np.arange(len(buses))
        if fault.fault not in ("frozen-feed", "gap"):
            meter = fault.meter or _telling_meter(kind, exact[during] / std, taken, rng)
            if meter not in values.columns:
                raise InputError(f"there is no meter {meter} to be faulty")
            own = values.columns.get_indexer([meter])
            columns = own if kind == fault.fault else columns[buses == buses[own]]
            taken += list(values.columns[columns])
        size = _SIZES[kind] if fault.size is None else fault.size
        series = read[during, columns]
        if kind == "stuck":
            series[:] = series[0]
        elif kind in ("bias", "erratic"):
            noise = rng.standard_normal(series.shape) if kind == "erratic" else 1
            series += size * std[columns] * noise
        else:
            series *= size
        read[during, columns], spoilt[during, columns] = series, True
        rows += [
            (*each, fault.fault, size, times[0], times[-1]) for each in values.columns[columns]
        ]
    table = pd.DataFrame(rows, columns=[*METER_COLUMNS, "fault", "size", "began", "last"])
    return pd.DataFrame(read, values.index, values.columns), spoilt, table


def _telling_meter(
    fault: str, sigmas: pd.DataFrame, taken: list, rng: np.random.Generator
) -> tuple[str, str, int, str]:
    """One of the active-power flow meters whose quantity is largest in σ, or moves the most."""
    meters = sigmas.columns
    is_flow = (meters.get_level_values(0) == "p") & (meters.get_level_values("side") != "")
    flows = sigmas.loc[:, is_flow & ~meters.isin(taken)]
    if flows.empty:
        raise InputError(f"no flow meter is left for the {fault} fault")
    shown = (flows - flows.iloc[0] * (fault == "stuck")).abs().median()
    candidates = shown.index[shown >= 0.6 * shown.max()]
    return candidates[rng.integers(len(candidates))]
