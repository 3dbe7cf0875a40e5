"""Made-up recordings with a known truth, for any pandapower network."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import ComputationError, InputError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower_checks import SIDES
from jdse.io.networks.pandapower_library import Net, quietly

START, INTERVAL = "2025-03-03", "15min"
VOLTAGE_STD, ANGLE_STD, RELATIVE_STD = 0.004, 0.02, 0.01
SPIKE_SIGMAS, BIAS_SIGMAS, DROPPED_TO = (8, 40), 15, 0.2
# What a bus's P and Q count, with consumption positive. Wards are added apart: only their
# constant power counts.
SIGNS = {
    "load": 1, "motor": 1, "storage": 1, "asymmetric_load": 1,
    "sgen": -1, "gen": -1, "ext_grid": -1, "asymmetric_sgen": -1,
}  # fmt: skip
UNITS = {"p": "mw", "q": "mvar", "i": "ka"}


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
        exact = _power_flows(net, times, _load_factors(net, times, load_drop, load_rng))
    exact = exact.set_axis(times.strftime("%Y-%m-%dT%H:%M:%S").rename("time"))
    truth = pd.DataFrame(
        {
            column: exact[kind, "bus"].droplevel("side", axis=1).stack(future_stack=True)
            for kind, column in (("v", "vm_pu"), ("va", "va_degree"))
        }
    ).rename_axis(["time", "bus"])

    exact = exact.loc[:, _metered(exact)]
    std = _standard_deviations(exact)
    normal, size, spike_draw, missing_draw = (
        meter_rng.standard_normal(exact.shape),
        meter_rng.uniform(*SPIKE_SIGMAS, exact.shape),
        *meter_rng.random((2, *exact.shape)),
    )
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


def _power_flows(net: Net, times: pd.DatetimeIndex, factors: np.ndarray) -> pd.DataFrame:
    """What an exact meter of every kind would read, a row per time and a column per meter."""
    import pandapower

    work, rows = copy.deepcopy(net), []
    demand = np.abs(net.load["p_mw"] * net.load["scaling"] * net.load["in_service"]).to_numpy()
    # Reusing the admittances saves most of the time, but pandapower cannot do so with DC lines.
    reuse = None if len(net.dcline) else {"bus_pq": True, "gen": True, "trafo": False}
    for time, factor in zip(times, factors, strict=True):
        work.load["scaling"] = net.load["scaling"] * factor
        for kind in ("gen", "sgen") if demand.any() else ():
            work[kind]["scaling"] = net[kind]["scaling"] * np.average(factor, weights=demand)
        try:
            pandapower.runpp(work, numba=False, max_iteration=30, recycle=reuse if rows else None)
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
    return table.dropna(axis=1).sort_index(axis=1)


def _results(net: Net) -> dict[tuple[str, str, str], pd.Series]:
    """The power flow's results by quantity, kind of element and side. NaN where all is dead."""
    buses = net.res_bus
    results = {("v", "bus", ""): buses["vm_pu"], ("va", "bus", ""): buses["va_degree"]}
    for quantity in "pq":
        unit = UNITS[quantity]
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
        for quantity, unit in UNITS.items() if len(net[kind]) else ():
            results[quantity, kind, side] = flows[f"{quantity}_{side}_{unit}"]
    return results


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
