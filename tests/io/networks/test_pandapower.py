import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from pandapower.estimation import estimate
from pandapower.toolbox import nets_equal

from jdse.errors import InputError, JdseWarning
from jdse.grid.network import DEAD, Role
from jdse.io.networks import embedded_measurements, load_grid

pytestmark = pytest.mark.filterwarnings("ignore:.*no slack supplies")


def drawn(grid):
    return -grid.voltage * np.conj(grid.admittance @ grid.voltage) * grid.base_mva


@pytest.mark.parametrize("options", [{}, {"trafo3w_losses": "star", "trafo_model": "pi"}])
def test_voltages_and_flows_equal_the_power_flow(everything, options):
    pp.set_user_pf_options(everything, **options)
    grid = load_grid(everything)
    pp.runpp(everything, numba=False)

    solved = everything.res_bus.loc[grid.buses.index]
    live = grid.buses["node"] != DEAD
    assert live.equals(solved["vm_pu"].notna())
    expected = (solved["vm_pu"] * np.exp(1j * np.radians(solved["va_degree"])))[live]
    np.testing.assert_allclose(grid.voltage[grid.buses["node"][live]], expected, atol=1e-8)

    current = grid.end_admittance @ grid.voltage
    power = grid.voltage[grid.ends["node"]] * current.conj() * grid.base_mva
    amperes = np.abs(current) * grid.base_mva / (np.sqrt(3) * grid.ends["base_kv"])
    columns = ("p_{}_mw", "q_{}_mvar", "i_{}_ka")
    expected = [
        [everything[f"res_{kind}"].at[element, column.format(side)] for column in columns]
        for kind, element, side in grid.ends[["element_type", "element", "side"]].to_numpy()
    ]
    assert len(expected) == 2 * 13 + 2 * 2 + 3 * 3 + 2
    found = np.column_stack([power.real, power.imag, amperes])
    np.testing.assert_allclose(found, np.nan_to_num(expected), atol=1e-5)


def test_nodes_are_the_users_fused_buses(everything):
    with pytest.warns(JdseWarning, match="left out bus 70, 71, which no slack supplies"):
        grid = load_grid(everything)
    node = grid.buses["node"]
    assert node.index.is_monotonic_increasing
    assert node.index[node == DEAD].tolist() == [30, 70, 71, 80]
    assert node[3] == node[7] == 0
    assert node[node != DEAD].unique().tolist() == list(range(grid.nodes - 1))
    assert grid.role[-1] == Role.GENERATOR  # The source inside the xward.
    assert np.flatnonzero(grid.role == Role.SLACK).tolist() == node[[40, 60, 90]].tolist()
    assert np.flatnonzero(grid.passive).tolist() == node[[21, 22]].tolist()

    ends = grid.ends.reset_index().set_index(["element_type", "element", "side"])
    for open_end in [("line", 17, "to"), ("trafo", 3, "lv"), ("trafo3w", 4, "mv")]:
        assert ends.at[open_end, "node"] != DEAD
        assert grid.end_admittance[[ends.at[open_end, "index"]]].nnz == 0
    for dead_end in [("line", 20, "from"), ("line", 12, "to"), ("trafo3w", 1, "lv")]:
        assert ends.at[dead_end, "node"] == DEAD


def test_bus_power_counts_constant_power_only(everything):
    grid = load_grid(everything)
    power = drawn(grid)[grid.buses["node"][[22, 15, 16, 25]]]  # Shunt, ward, xward, and storage.
    np.testing.assert_allclose(power, [0, 2 + 1j, 3 + 1j, 9.5 + 2j], atol=1e-5)


def test_bus_power_is_what_pandapowers_estimator_takes_it_for():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 6, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 2, 3, "b")
    pp.create_loads(net, [2, 3], [1, 2], q_mvar=0.5)
    pp.create_shunt(net, 2, q_mvar=-1.5, p_mw=0.2)
    pp.create_ward(net, 1, 1, 0.3, 0.8, 0.4)
    grid = load_grid(net)
    pp.create_measurement(net, "v", "bus", 1, 1e-4, 0)
    for bus, share in {1: 1, 2: 0.25, 3: 0.75}.items():
        power = share * drawn(grid)[grid.buses["node"][bus]]
        pp.create_measurement(net, "p", "bus", power.real, 1e-3, bus)
        pp.create_measurement(net, "q", "bus", power.imag, 1e-3, bus)
    assert estimate(net, tolerance=1e-10)["success"]
    magnitudes = np.abs(grid.voltage[grid.buses["node"]])
    np.testing.assert_allclose(net.res_bus_est["vm_pu"], magnitudes, atol=1e-8)
    assert embedded_measurements(net).equals(net.measurement)


def test_the_net_is_left_unchanged(everything):
    before = copy.deepcopy(everything)
    load_grid(everything)
    assert nets_equal(everything, before)
    assert everything._ppc is None
    assert everything.bus.index.equals(before.bus.index)


def test_huge_bus_numbers_change_nothing(everything):
    grid = load_grid(everything)
    renumbered = {90: 4_000_000_000}
    everything.bus = everything.bus.rename(index=renumbered)
    for kind, column in [
        ("line", "to_bus"),
        ("line", "from_bus"),
        ("ext_grid", "bus"),
        ("switch", "bus"),
    ]:
        everything[kind][column] = everything[kind][column].astype(int).replace(renumbered)
    assert abs(load_grid(everything).port_admittance - grid.port_admittance).max() < 1e-12


def test_a_failed_power_flow_still_gives_the_phase_shifts(everything):
    solved = load_grid(everything)
    everything.load["p_mw"] *= 1000
    with pytest.warns(JdseWarning, match="does not converge"):
        grid = load_grid(everything)
    assert abs(grid.admittance - solved.admittance).max() < 1e-12
    assert np.abs(grid.voltage - solved.voltage).max() < 0.1


def test_without_loads_no_bus_is_passive(everything):
    everything.load, everything.motor = everything.load.iloc[:0], everything.motor.iloc[:0]
    assert not load_grid(everything).passive.any()


@pytest.mark.parametrize(
    ("kind", "index", "column", "value", "message"),
    [
        ("line", 31, "to_bus", 999, "line 31: its to_bus is not in the bus table"),
        ("line", 31, "length_km", 0, "line 31: length_km must be above 0"),
        ("line", 4, "x_ohm_per_km", np.nan, "line 4: x_ohm_per_km must be a finite number"),
        ("trafo", 6, "vk_percent", 0, "trafo 6: it has no impedance"),
        ("trafo3w", 7, "vkr_mv_percent", 50, "trafo3w 7: vkr_mv_percent must not exceed"),
        ("bus", 12, "vn_kv", -1, "bus 12: vn_kv must be above 0"),
        ("switch", 31, "bus", 12, "switch 31: its bus is at no end of its line"),
        ("switch", 30, "element", 999, "switch 30: its element is not in the bus table"),
    ],
)
def test_wrong_data_is_refused_by_element(everything, kind, index, column, value, message):
    everything[kind].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        load_grid(everything)


def test_controlled_devices_are_refused_unless_out_of_service(everything, assert_same_grid):
    grid = load_grid(everything)
    pp.create_ssc(everything, 21, r_ohm=0, x_ohm=5, index=3)
    with pytest.raises(InputError, match="ssc 3: jdse cannot model"):
        load_grid(everything)
    everything.ssc["in_service"] = False
    assert_same_grid(load_grid(everything), grid)


def test_a_net_without_a_slack_is_refused(everything):
    everything.ext_grid["in_service"] = everything.gen["slack"] = False
    with pytest.raises(InputError, match="no slack"):
        load_grid(everything)


def test_a_name_in_pandapower_loads_without_noise():
    code = "from jdse.io.networks import load_grid; print(load_grid('case9').nodes)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("9\n", "")


@pytest.mark.parametrize("name", ["ieee15", "os", "create_empty_network", "get_pp_networks_path"])
def test_other_names_are_refused(name):
    with pytest.raises(InputError, match=f"unknown network '{name}'"):
        load_grid(name)


def test_a_network_without_measurements_says_so(everything):
    for source in (everything, "ieee14"):
        with pytest.raises(InputError, match="no measurements"):
            embedded_measurements(source)
