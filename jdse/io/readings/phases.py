"""From a reading of each phase to one of the balanced model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jdse.errors import listed, warn
from jdse.grid.recording import ANGLES, Recording, meter_names
from jdse.io.readings.meters.phase_names import Phase

_LACKING = "another phase of the same meter was missing"
_THIRD = 2 * np.pi / 3
# How far a phase may lie from the mean of the three, as a share of it. EN 50160 allows 2 %.
_UNBALANCE = {"v": 0.02, "i": 0.2, "p": 0.2}
_NOISE_SIGMAS = 4
# How far the voltage of one phase is taken to lie from the balanced one, in p.u. or radians.
_USUAL_UNBALANCE = 0.01


def combine_phases(recording: Recording) -> Recording:
    """Powers are added, and magnitudes and angles averaged.

    The phases of a meter may share their error, so standard deviations are combined as the values
    are. A voltage can do without some phases, but loads are too unbalanced for anything else to.
    """
    meters = recording.meters
    phased = np.flatnonzero(meters["phase"] != Phase.ALL)
    if not len(phased):
        return recording
    combined, columns = _meters_of_phases(meters, phased)
    value, std = (
        np.where(columns >= 0, table[:, columns], np.nan)
        for table in (recording.values, recording.std)
    )
    quantity = combined["measurement_type"].to_numpy(str)
    is_angle, is_voltage = np.isin(quantity, ANGLES), np.isin(quantity, ("v", "va"))
    value[:, is_angle] = _turned_to_first(value[:, is_angle])

    count = np.isfinite(value).sum(axis=2)
    lacking = (count > 0) & (count < 3)
    divisor = np.where((count == 3) | (lacking & is_voltage), count, np.nan)
    mean, spread = np.nansum(value, axis=2) / divisor, np.nansum(std, axis=2) / divisor
    allowed = np.array([_UNBALANCE.get(each, np.nan) for each in quantity]) * np.abs(mean)
    apart = np.abs(value - mean[..., None]) > allowed[..., None] + _NOISE_SIGMAS * std
    _warn(recording.source, combined, lacking.any(axis=0), apart.any(axis=(0, 2)))
    spread = np.where(lacking, np.hypot(spread, _USUAL_UNBALANCE), spread)
    factor = np.where(np.isin(quantity, ("p", "q")), 3, 1)

    whole = np.flatnonzero(meters["phase"] == Phase.ALL)
    meters = pd.concat([meters.iloc[whole], combined])
    order = np.argsort(meters["key"].to_numpy(), kind="stable")
    return replace(
        recording,
        meters=meters.iloc[order].reset_index(drop=True),
        values=np.c_[recording.values[:, whole], mean * factor][:, order],
        std=np.c_[recording.std[:, whole], spread * factor][:, order],
        skipped=recording.skipped | {_LACKING: int(count[np.isnan(divisor)].sum())},
    )


def _meters_of_phases(meters: pd.DataFrame, phased: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The three-phase meters, and the column of each one's phases, or -1 where it has none."""
    parts = meters.iloc[phased]
    repeat = parts.groupby(["key", "phase"]).cumcount()
    number = parts.groupby([parts["key"], repeat]).ngroup().to_numpy()
    columns = np.full((number.max() + 1, 3), -1)
    columns[number, parts["phase"] - Phase.A] = phased
    tags = np.append(meters["tag"].to_numpy(), "")[columns].tolist()
    joined = [" + ".join(filter(None, three)) for three in tags]
    return meters.iloc[columns.max(axis=1)].assign(tag=joined), columns


def _turned_to_first(angle: np.ndarray) -> np.ndarray:
    """Each phase's angle, moved by thirds of a turn to the first's, in either order of phases."""
    nominal = angle + _THIRD * np.arange(3)
    first = np.take_along_axis(nominal, np.isfinite(angle).argmax(axis=2)[..., None], axis=2)
    return angle - _THIRD * np.round((angle - first) / _THIRD)


def _warn(source: str, meters: pd.DataFrame, lacking: np.ndarray, apart: np.ndarray) -> None:
    if lacking.any():
        warn(
            f"{source}: a phase is missing from {listed(meter_names(meters[lacking]), 4)}; a "
            "voltage is then taken from the others, and a power or current is skipped"
        )
    if apart.any():
        warn(
            f"{source}: the phases of {listed(meter_names(meters[apart]), 4)} are too unbalanced "
            f"for a balanced model (over {_UNBALANCE['v']:.0%} from their mean for a voltage, or "
            f"{_UNBALANCE['p']:.0%} for a power or current); the states are those of their mean"
        )
