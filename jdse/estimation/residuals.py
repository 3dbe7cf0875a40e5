"""How the readings compare with the estimates: flags, and the meters to go and look at."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jdse.estimation.problem import Problem
from jdse.filters.driver import Track
from jdse.grid.channels import Channels
from jdse.grid.measurement import Measurement
from jdse.grid.recording import METER_COLUMNS, Recording, meter_names

FLAG_SIGMAS = 4.5
# A bias is a run of readings that all lie this many σ out, on one side.
_BIAS_SIGMAS, _BIAS_RUN = 2.5, 5
_ERRATIC_SHARE, _ERRATIC_COUNT = 0.4, 6


class Residuals(NamedTuple):
    """By the user's meters. `expected` is in per unit; `sigmas` has the sign of the user's unit."""

    expected: Float[np.ndarray, "frames meters"]
    sigmas: Float[np.ndarray, "frames meters"]

    @classmethod
    def of(cls, problem: Problem, followed: Track) -> "Residuals":
        summed, recording = problem.channels, problem.recording
        error = summed.values - np.asarray(read_meters(problem.measure, followed.mean))
        # A frame that could not be fitted says nothing against its readings.
        error[np.isnan(followed.info.residual) & ~problem.outages] = np.nan
        std = _yardsticks(summed)
        sigmas = np.where(np.isfinite(std), error / std, followed.info.residual)
        sigmas = summed.by_meter(sigmas) * np.sign(recording.meters["scale"].to_numpy())
        return cls(recording.values - summed.by_meter(error), sigmas)

    @property
    def flagged(self) -> Bool[np.ndarray, "frames meters"]:
        return np.abs(self.sigmas) > FLAG_SIGMAS


def _yardsticks(summed: Channels) -> Float[np.ndarray, "frames channels"]:
    """Each reading's σ. An exact one borrows that of the frame's best meter of its quantity.

    Otherwise a filter's own error of linearisation would count against it.
    """
    std = np.where(np.isfinite(summed.values) & (summed.variance > 0), summed.variance**0.5, np.inf)
    for quantity in np.unique(summed.meters.quantity):
        alike = summed.meters.quantity == quantity
        best = std[:, alike].min(axis=1, keepdims=True)
        std[:, alike] = np.where(summed.variance[:, alike] == 0, best, std[:, alike])
    return std


@jax.jit
def read_meters(measure: Measurement, states: Float[jax.Array, "frames n"]) -> jax.Array:
    return measure(states.T).T


def mostly_flagged(recording: Recording, residuals: Residuals) -> Bool[np.ndarray, " frames"]:
    """Frames in which over half of the readings are flagged, or every one of several voltages."""
    read, flagged = np.isfinite(recording.values), residuals.flagged
    is_voltage = (recording.meters["measurement_type"] == "v").to_numpy()
    voltages = read[:, is_voltage].sum(axis=1)
    no_sound_voltage = (voltages > 2) & (flagged[:, is_voltage].sum(axis=1) == voltages)
    return no_sound_voltage | (2 * flagged.sum(axis=1) > read.sum(axis=1))


def flags_table(recording: Recording, residuals: Residuals) -> pd.DataFrame:
    frame, column = np.nonzero(residuals.flagged)
    meters = recording.meters.iloc[column]
    scale = meters["scale"].to_numpy()
    table = meters[METER_COLUMNS].reset_index(drop=True)
    table.insert(0, "time", recording.times[frame])
    table["value"] = recording.values[frame, column] * scale
    table["expected"] = residuals.expected[frame, column] * scale
    table["residual_sigma"] = residuals.sigmas[frame, column]
    return table.assign(tag=meters["tag"].to_numpy()) if recording.meters["tag"].any() else table


def meters_table(recording: Recording, residuals: Residuals) -> pd.DataFrame:
    """The meters with a fault, the lasting ones first. `sigma` is the bias, or the worst spike."""
    names, rows = meter_names(recording.meters), []
    for column, meter in enumerate(recording.meters[METER_COLUMNS].to_dict("records")):
        frames = np.flatnonzero(np.isfinite(residuals.sigmas[:, column]))
        sigmas = residuals.sigmas[frames, column]
        flagged, biased = np.abs(sigmas) > FLAG_SIGMAS, _in_long_runs(sigmas)
        if biased.any():
            fault, during, size = "bias", biased, np.median(sigmas[biased])
        elif flagged.any():
            is_erratic = flagged.sum() >= max(_ERRATIC_SHARE * len(frames), _ERRATIC_COUNT)
            fault = "erratic" if is_erratic else "spikes"
            during, size = flagged, sigmas[np.argmax(np.abs(sigmas))]
        else:
            continue
        first, last = recording.times[frames[during][[0, -1]]]
        rows.append(
            (names[column], *meter.values(), fault, size, flagged.sum(), len(frames), first, last)
        )
    details = ["fault", "sigma", "flagged", "readings", "first", "last"]
    table = pd.DataFrame(rows, columns=["meter", *METER_COLUMNS, *details])
    order = np.lexsort((-table["sigma"].abs(), -table["flagged"], table["fault"] == "spikes"))
    return table.iloc[order].reset_index(drop=True)


def _in_long_runs(sigmas: Float[np.ndarray, " readings"]) -> Bool[np.ndarray, " readings"]:
    side = np.sign(sigmas) * (np.abs(sigmas) > _BIAS_SIGMAS)
    run = np.cumsum(np.diff(side, prepend=0) != 0)
    return (side != 0) & (np.bincount(run)[run] >= _BIAS_RUN)
