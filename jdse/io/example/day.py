"""Made-up recordings: a day as grids really have them, and a plain one.

`make_day` has systematic errors, pseudo-measurements, faulty meters and switching. `make_recording`
is well metered, with white noise, on a network that never changes. Each draws its random numbers in
an order of its own, which a seed's recording depends on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.example.metering import (
    OUTLIER_SIGMAS,
    MeterFault,
    as_sent,
    forecast_deviations,
    fully_metered,
    long_tables,
    meter_buses,
    meter_errors,
    metered_buses,
    plant,
    standard_deviations,
)
from jdse.io.example.operation import (
    Change,
    as_built,
    frame_times,
    load_factors,
    planned,
    positions_table,
    power_flows,
    set_point_moves,
    wander,
)
from jdse.io.networks.pandapower.library import Net

# A pseudo-measurement that is too high now is still so some hours later.
_FORECAST_FRAMES = 48

BIAS_SIGMAS = 15


class Day(NamedTuple):
    """`truth` is NaN where a bus has no supply. `positions` can be given to `estimate`."""

    readings: pd.DataFrame
    truth: pd.DataFrame
    bad_readings: pd.DataFrame
    faulty_meters: pd.DataFrame
    positions: pd.DataFrame


def make_day(
    net: Net,
    frames: int = 96,
    seed: int = 0,
    *,
    noise: float = 1.0,
    lasting: float = 0.5,
    spikes: float = 0.01,
    missing: float = 0.02,
    metered: float = 1.0,
    forecasts: bool = False,
    angles: bool = False,
    loading: float = 1.0,
    scatter: float = 0.0,
    set_points: float = 0.003,
    impedance_error: float = 0.0,
    digits: int | None = None,
    deadband: float = 0.0,
    faults: Sequence[str | MeterFault] = (),
    switching: Sequence[str | Change] = (),
) -> Day:
    """Readings every 15 minutes, with the truth from pandapower. `net` is left unchanged.

    Days with one seed share their loads, whatever their meters and their switching.

    Args:
        noise: The errors' true standard deviation, as a multiple of the stated one.
        lasting: The share of each meter's variance that is systematic: a fixed offset and gain.
        spikes: The share of readings that are outliers, off by 8 to 40 σ.
        missing: The share of readings that are left out.
        metered: The share of buses with meters, which are those of `make_recording`. Infeeds and
            the busbars behind their transformers always have them.
        forecasts: The other buses have pseudo-measurements of P and Q, whose error of 30 % drifts.
        angles: Every fourth bus has a PMU, if it has meters.
        loading: Multiplies every load, and generators follow.
        scatter: Each load is also out by a factor of its own, whose logarithm has this σ.
        set_points: By how much the voltage set points wander, as a σ in p.u.
        impedance_error: The relative σ by which the lines' R differs from that in `net`. For X it
            is 0.4 times that, and for C 0.6 times.
        digits: The significant digits to which readings are rounded.
        deadband: A meter repeats its value until it has moved by so many σ.
        faults: Each a `MeterFault`, or just its kind.
        switching: Each a `Change`, or `tap`, `trip`, `shunt` or `coupler` for one at random.
    """
    shares = {"lasting": lasting, "spikes": spikes, "missing": missing, "metered": metered}
    for name, share in shares.items():
        if not 0 <= share <= 1:
            raise InputError(f"{name} is a share between 0 and 1, not {share}")
    if digits is not None and digits < 1:
        raise InputError(f"a reading needs at least one digit, not {digits}")
    streams = np.random.default_rng(seed).spawn(7)
    load_rng, level_rng, line_rng, switch_rng, place_rng, error_rng, fault_rng = streams

    times = frame_times(frames)
    factors = loading * load_factors(net, times, False, load_rng)
    factors *= np.exp(scatter * load_rng.standard_normal(len(net.load)))
    moves = set_point_moves(net, frames, set_points, level_rng)
    changes = planned(net, switching, frames, switch_rng)
    built = as_built(net, impedance_error, line_rng)
    exact, truth = power_flows(built, times, factors, moves, changes)

    exact = exact.loc[:, fully_metered(exact)]
    meters = exact.columns.to_frame(index=False)
    quantity = meters["measurement_type"].to_numpy()
    places = metered_buses(net, metered, place_rng)
    buses = meter_buses(net, meters)
    is_meter = np.isin(buses, places) & (angles | (quantity != "va"))
    is_power = np.isin(quantity, ["p", "q"]) & (meters["element_type"] == "bus").to_numpy()
    is_forecast = forecasts & ~is_meter & is_power & (exact.abs().max().to_numpy() > 1e-9)

    std = standard_deviations(exact)
    std[is_forecast] = forecast_deviations(exact.loc[:, is_forecast])
    sigmas = meter_errors(exact.to_numpy(), lasting, error_rng)
    gross = error_rng.uniform(*OUTLIER_SIGMAS, exact.shape)
    gross *= error_rng.choice([-1, 1], exact.shape) * (error_rng.random(exact.shape) < spikes)
    present = is_forecast | (is_meter & (error_rng.random(exact.shape) >= missing))
    shape = frames, int(is_forecast.sum())
    sigmas[:, is_forecast] = wander(shape, _FORECAST_FRAMES, error_rng)
    gross[:, is_forecast] = 0

    values = exact + std * (noise * sigmas + gross)
    values = as_sent(values, digits, deadband * std * is_meter)
    metered_part = values.loc[:, is_meter], exact.loc[:, is_meter], std[is_meter], buses[is_meter]
    faulty_values, spoilt, faulty = plant(faults, *metered_part, fault_rng)
    read, is_bad = values.to_numpy(copy=True), gross != 0
    read[:, is_meter] = faulty_values
    is_bad[:, is_meter] |= spoilt
    values = pd.DataFrame(read, exact.index, exact.columns)
    readings, bad = long_tables(values, std, present, is_bad)
    return Day(readings, truth, bad, faulty, positions_table(changes, exact.index))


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
        spikes: The share of readings that are outliers, off by 8 to 40 σ.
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
    size = meter_rng.uniform(*OUTLIER_SIGMAS, exact.shape)
    outlier_draw, missing_draw = meter_rng.random((2, *exact.shape))
    gross = np.copysign(size, normal) * (outlier_draw < spikes)
    flows = np.flatnonzero(exact.columns.get_level_values("side") != "")
    if bias and len(flows):
        gross[frames // 2 :, meter_rng.choice(flows)] = BIAS_SIGMAS
    values = exact + std * (noise * normal + gross)
    readings, bad = long_tables(values, std, missing_draw >= missing, gross != 0)
    return Example(readings, truth, bad)
