"""A well-metered recording with white noise, on a network that never changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.io.example.metering import SPIKE_SIGMAS, fully_metered, long_tables, standard_deviations
from jdse.io.example.operation import frame_times, load_factors, power_flows
from jdse.io.networks.pandapower.library import Net

BIAS_SIGMAS = 15


class Example(NamedTuple):
    readings: pd.DataFrame
    truth: pd.DataFrame
    bad_readings: pd.DataFrame


def make_recording(
    net: Net,
    frames: int = 96,
    seed: int = 0,
    *,
    noise: bool = True,
    spikes: float = 0.03,
    missing: float = 0.02,
    bias: bool = True,
    load_drop: bool = True,
) -> Example:
    """Readings every 15 minutes, the true voltages, and which readings are bad.

    Every bus has V, P and Q meters, and every fourth an angle. Every branch has P and Q at its
    first end, and every third a current. `net` is left unchanged.

    Args:
        noise: Adds Gaussian noise of each reading's `std_dev`.
        spikes: The share of readings that are off by 8 to 40 σ.
        missing: The share of readings that are left out.
        bias: One flow meter reads 15 σ too high from half-time on.
        load_drop: The largest load falls to a fifth for the middle third.
    """
    load_rng, meter_rng = np.random.default_rng(seed).spawn(2)
    times = frame_times(frames)
    exact, truth = power_flows(net, times, load_factors(net, times, load_drop, load_rng))
    exact = exact.loc[:, fully_metered(exact)]
    std = standard_deviations(exact)
    normal = meter_rng.standard_normal(exact.shape)
    size = meter_rng.uniform(*SPIKE_SIGMAS, exact.shape)
    spike_draw, missing_draw = meter_rng.random((2, *exact.shape))
    gross = np.copysign(size, normal) * (spike_draw < spikes)
    flows = np.flatnonzero(exact.columns.get_level_values("side") != "")
    if bias and len(flows):
        gross[frames // 2 :, meter_rng.choice(flows)] = BIAS_SIGMAS
    values = exact + std * (noise * normal + gross)
    readings, bad = long_tables(values, std, missing_draw >= missing, gross != 0)
    return Example(readings, truth, bad)
