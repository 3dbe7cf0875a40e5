"""Meters on appliances, switches and single busbars, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from jdse.grid.channels import NOT_MODELLED, OUT_OF_SERVICE, PARTIAL, SHARED_CURRENT, channels
from jdse.io.networks import load_grid
from jdse.io.readings import load_recording

STD = 0.1


@pytest.fixture(scope="module")
def net():
    """Busbars 1 and 2 are coupled, and have the bays 3 (a line), 4 (a load) and 5 (spare)."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 9, 20)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines(net, [0, 2, 3, 6], [1, 6, 7, 7], 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switches(net, [1, 1, 2, 2, 7], [2, 3, 4, 5, 8], "b", z_ohm=[0, 0, 0, 0, 0.5])
    pp.create_switch(net, 6, 1, "l")
    pp.create_loads(net, [1, 1, 2, 4, 6, 8], [1, 0.5, 2, 0.7, 0.4, 0.3], 0.2)
    pp.create_sgen(net, 2, 0.9, 0.1)
    pp.create_storage(net, 6, -0.25, 1, 0.05)
    pp.create_shunt(net, 2, -0.6, 0.01)
    pp.create_ward(net, 7, 0.3, 0.1, 0.2, 0.15)
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    return net


@pytest.fixture(scope="module")
def grid(net):
    return load_grid(net)


@pytest.fixture(scope="module")
def powers(net):
    """The complex power at each place, with its bus. Couplers' are added up by hand."""
    found = {}
    for kind in ("load", "sgen", "storage", "shunt", "ward", "ext_grid"):
        power = net[f"res_{kind}"].eval("p_mw + 1j * q_mvar")
        found |= {(kind, k): (power[k], net[kind].bus[k]) for k in power.index}
    total = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    found |= {("bus", k): (total[k], k) for k in total.index}
    found["bus", 2] = total[2] - found["shunt", 0][0], 2
    found["bus", 7] = 0.3 + 0.1j, 7
    start, end = (net.res_line.eval(f"p_{s}_mw + 1j * q_{s}_mvar") for s in ("from", "to"))
    series = net.res_switch.p_from_mw[4] + 1j * net.res_switch.q_from_mvar[4]
    flows = [total[2] + total[4] + start[1], start[2], total[4], 0j, series, end[1]]
    return found | {("switch", k): (flow, net.switch.bus[k]) for k, flow in enumerate(flows)}


@pytest.fixture(scope="module")
def exact(net, powers):
    def exact(places, quantities="pq", time=0):
        rows = []
        for kind, element in places:
            power, bus = powers[kind, element]
            vm, va = net.res_bus.loc[bus, ["vm_pu", "va_degree"]]
            values = {"p": power.real, "q": power.imag, "i": abs(power) / (3**0.5 * 20 * vm)}
            values |= {"ia": va - np.angle(power, deg=True), "v": vm}
            rows += [(time, name, kind, element, values[name], STD) for name in quantities]
        names = ["time", "measurement_type", "element_type", "element", "value", "std_dev"]
        return pd.DataFrame(rows, columns=names)

    return exact


def residuals(grid, found):
    quantity, port = found.meters
    voltage, current = (
        grid.voltage[found.port_node[port]],
        found.port_admittance[port] @ grid.voltage,
    )
    power = voltage * current.conj()
    model = {"p": power.real, "q": power.imag, "i": abs(current), "ia": np.angle(current)}
    error = found.values - np.select(
        [quantity == k for k in model], [*model.values()], abs(voltage)
    )
    return np.where(quantity == "ia", np.angle(np.exp(1j * error)), error)


def resolved(grid, readings, **options):
    return channels(grid, load_recording(readings, grid), **options)


@pytest.mark.parametrize(
    ("places", "count"),
    [
        ([("ext_grid", 0)], 1),
        ([("load", 4), ("storage", 0)], 1),
        ([("load", 4), ("storage", 0), ("bus", 6)], 2),
        ([("shunt", 0), ("ward", 0), ("switch", 4), ("switch", 5)], 4),
        ([("switch", 1)], 1),
        ([("bus", 1), ("bus", 2), ("bus", 4)], 1),
        ([("bus", 1), ("load", 2), ("sgen", 0), ("switch", 2)], 1),
        ([("bus", 1), ("switch", 0)], 1),
        ([("bus", 1), ("bus", 2), ("bus", 4), ("switch", 0)], 2),
        ([("bus", 1), ("bus", 2), ("bus", 4), ("switch", 2)], 2),
    ],
)
def test_readings_that_the_voltages_determine_are_all_used(grid, exact, places, count):
    found = resolved(grid, exact(places))
    assert found.values.shape == (1, 2 * count)
    assert not found.unused
    np.testing.assert_allclose(residuals(grid, found), 0, atol=1e-8)


@pytest.mark.parametrize(
    "places",
    [[("load", 4)], [("bus", 1)], [("bus", 1), ("bus", 2)], [("switch", 0)], [("switch", 2)]],
)
def test_a_part_is_never_taken_for_the_whole(grid, exact, places):
    found = resolved(grid, exact(places))
    assert found.unused == {PARTIAL: 2 * len(places)}
    assert not found.values.size
    assert set(found.of_meter) == {-1}


def test_a_current_is_used_only_where_it_has_no_other_way(grid, exact):
    alone = [("ext_grid", 0), ("bus", 6), ("load", 5), ("shunt", 0), ("ward", 0)]
    alone += [("switch", k) for k in (1, 4, 5)]
    found = resolved(grid, exact([*alone, ("load", 4), ("bus", 1), ("switch", 0)], ["i", "ia"]))
    assert found.unused == {SHARED_CURRENT: 6}
    np.testing.assert_allclose(residuals(grid, found), np.zeros((1, 16)), atol=1e-7)


@pytest.mark.filterwarnings("ignore::jdse.JdseWarning")
def test_any_choice_of_meters_fits_and_each_frame_stands_alone(grid, exact, powers):
    random, every = np.random.default_rng(0), exact([*powers, *powers], "pqv")
    frames = [
        every[random.random(len(every)) < share].assign(time=time)
        for time, share in enumerate(np.linspace(0.15, 1, 25))
    ]
    whole = resolved(grid, pd.concat(frames))
    assert np.nanmax(np.abs(residuals(grid, whole))) < 1e-8
    assert not resolved(grid, exact(powers)).unused

    def described(found, frame):
        read = np.isfinite(found.values[frame])
        return sorted(np.round(np.c_[found.values[frame], found.variance[frame]][read], 9).tolist())

    for frame, readings in enumerate(frames):
        assert described(resolved(grid, readings), 0) == described(whole, frame)


@pytest.mark.parametrize("wrong", range(4))
def test_a_residual_leads_back_to_each_reading_with_its_sign(grid, exact, wrong):
    readings = exact([("bus", 1), ("load", 2), ("sgen", 0), ("switch", 2)], "p")
    readings.loc[wrong, "value"] += 3
    recording = load_recording(readings, grid)
    found = channels(grid, recording)
    error = found.by_meter(residuals(grid, found)) * recording.meters["scale"].to_numpy()
    assert error[0, wrong] == pytest.approx(3)
    assert found.variance.item() == pytest.approx(4 * (STD / 10) ** 2)


def test_sums_that_share_a_reading_claim_no_more_than_their_mean(grid, exact):
    readings = exact([("load", 4), ("load", 4), ("storage", 0)], "p")
    readings.loc[0, "value"] += 0.01
    found = resolved(grid, readings)
    assert 1 / np.sum(1 / found.variance) == pytest.approx((STD / 10) ** 2 * (1 / 2 + 1))


def at(grid, *changes):
    table, positions = grid.switchgear.table, grid.positions.copy()
    for kind, element, value in changes:
        positions[(table.element_type == kind) & (table.element == element)] = value
    return grid.switchgear.grid_at(positions)


def test_meters_follow_the_positions(grid, exact):
    recording = load_recording(exact([("bus", 1), ("load", 4), ("load", 5), ("storage", 0)]), grid)
    assert channels(grid, recording).unused == {PARTIAL: 2}
    switched = at(grid, ("switch", 0, 0), ("load", 4, 0), ("switch", 4, 0))
    found = channels(switched, recording)
    assert found.unused == {OUT_OF_SERVICE: 4}
    assert found.of_meter.tolist() == [0, 1, -1, -1, -1, -1, 2, 3]
    assert found.meters.port.tolist() == switched.buses["node"][[1, 1, 6, 6]].tolist()


def test_meters_that_were_dead_as_saved_come_alive(grid, exact):
    dead = at(grid, ("switch", 4, 0))
    recording = load_recording(exact([("load", 5)], "pqv"), dead)
    assert channels(dead, recording).unused == {OUT_OF_SERVICE: 3}
    np.testing.assert_allclose(residuals(grid, channels(grid, recording)), [[0, 0, 0]], atol=1e-8)


def test_an_open_end_reads_no_power_and_says_nothing_of_its_bus(grid, exact):
    recording = load_recording(exact([("switch", 5)], ["v", "p", "ia"]), grid)
    found = channels(at(grid, ("switch", 5, 0)), recording)
    assert (found.meters.quantity.tolist(), found.unused) == (["p"], {OUT_OF_SERVICE: 2})


def test_the_dense_filters_get_only_the_grids_own_ports(grid, exact, powers):
    found = resolved(grid, exact(powers, ["p", "i", "ia"]), dense=True)
    assert len(found.port_node) == len(grid.port_node)
    assert found.unused[NOT_MODELLED] == len(powers) + 2 * 7
    np.testing.assert_allclose(residuals(grid, found), 0, atol=1e-8)
