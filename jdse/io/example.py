"""Made-up recordings with a known truth, for any pandapower network."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower.flows import exact_readings
from jdse.io.networks.pandapower.library import Net, quietly

START, INTERVAL = "2025-03-03", "15min"
VOLTAGE_STD, ANGLE_STD, RELATIVE_STD = 0.004, 0.02, 0.01
SPIKE_SIGMAS, BIAS_SIGMAS, DROPPED_TO = (8, 40), 15, 0.2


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
    if frames < 1:
        raise InputError(f"a recording needs at least one frame, not {frames}")
    load_rng, meter_rng = np.random.default_rng(seed).spawn(2)
    times = pd.date_range(START, periods=frames, freq=INTERVAL)
    with quietly():
        exact = exact_readings(net, times, _load_factors(net, times, load_drop, load_rng))
    exact = exact.set_axis(times.strftime("%Y-%m-%dT%H:%M:%S").rename("time"))
    truth = pd.DataFrame(
        {
            column: exact[kind, "bus"].droplevel("side", axis=1).stack(future_stack=True)
            for kind, column in (("v", "vm_pu"), ("va", "va_degree"))
        }
    ).rename_axis(["time", "bus"])

    exact = exact.loc[:, _metered(exact)]
    std = _standard_deviations(exact)
    normal = meter_rng.standard_normal(exact.shape)
    size = meter_rng.uniform(*SPIKE_SIGMAS, exact.shape)
    spike_draw, missing_draw = meter_rng.random((2, *exact.shape))
    gross = np.copysign(size, normal) * (spike_draw < spikes)
    flows = np.flatnonzero(exact.columns.get_level_values("side") != "")
    if bias and len(flows):
        gross[frames // 2 :, meter_rng.choice(flows)] = BIAS_SIGMAS
    meters = exact.columns.to_frame(index=False)
    readings = pd.merge(exact.index.to_frame(index=False), meters, how="cross").assign(
        value=(exact.to_numpy() + std * (noise * normal + gross)).ravel(),
        std_dev=np.tile(std, frames),
    )
    present = (missing_draw >= missing).ravel()
    bad = readings.loc[present & (gross != 0).ravel(), ["time", *METER_COLUMNS]]
    return Example(
        readings[present].reset_index(drop=True), truth.reset_index(), bad.reset_index(drop=True)
    )


def example_network() -> Net:
    """A 110 kV ring of four substations, one of which feeds a 20 kV loop that is run open."""
    with quietly():
        import pandapower as pp

        net = pp.create_empty_network("example", sn_mva=100)
        ring = pp.create_buses(net, 4, 110, name=["Grid", "North", "East", "South"])
        town = pp.create_buses(net, 5, 20, name=["Town", "Mill", "School", "Farm", "Harbour"])
        pp.create_ext_grid(net, ring[0], vm_pu=1.02)
        pp.create_lines(net, ring, np.roll(ring, -1), [32, 24, 28, 41], "243-AL1/39-ST1A 110.0")
        cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
        loop = pp.create_lines(net, town, np.roll(town, -1), [3.1, 2.4, 4.2, 2.8, 3.6], cable)
        pp.create_switch(net, town[3], loop[2], "l", closed=False)
        pp.create_transformer(net, ring[2], town[0], "25 MVA 110/20 kV", tap_pos=-2)
        power = np.array([38, 27, 3.2, 1.4, 0.9, 4.1])
        pp.create_loads(net, [ring[1], ring[3], *town[1:]], p_mw=power, q_mvar=0.3 * power)
        pp.create_gen(net, ring[3], p_mw=20, vm_pu=1.01)
        pp.create_sgen(net, town[3], p_mw=1.5)
    return net


def _load_factors(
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


def _metered(exact: pd.DataFrame) -> np.ndarray:
    """Thins out the angles and currents, and leaves out branch ends that carry nothing."""
    meters = exact.columns.to_frame(index=False)
    position = meters.groupby(["measurement_type", "element_type"]).cumcount()
    every = meters["measurement_type"].map({"va": 4, "i": 3}).fillna(1)
    largest = meters.assign(size=exact.abs().max().to_numpy()).groupby(METER_COLUMNS[1:])["size"]
    return ((position % every == 0) & (largest.transform("max") > 1e-6)).to_numpy()


def _standard_deviations(exact: pd.DataFrame) -> np.ndarray:
    """A share of each meter's range, but no less than that of a typical meter of its unit."""
    quantity = exact.columns.get_level_values("measurement_type")
    peak = exact.abs().max().to_numpy()
    std = np.where(quantity == "v", VOLTAGE_STD, ANGLE_STD)
    for alike in (quantity.isin(["p", "q"]), quantity == "i"):
        in_use = peak[alike & (peak > 1e-6)]
        typical = np.median(in_use) if len(in_use) else 1
        std[alike] = RELATIVE_STD * np.maximum(peak[alike], typical)
    return np.array([float(f"{value:.2g}") for value in std])
