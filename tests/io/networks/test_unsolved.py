"""Networks whose voltages have to be found, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.converter.pypower import to_ppc
from scipy.io import savemat

from jdse.errors import JdseWarning
from jdse.io.networks import load_grid
from tests.io.networks.cases import BUS, m_text

pytestmark = pytest.mark.filterwarnings("ignore:.*no slack supplies", "ignore::DeprecationWarning")


def solved_voltage(net):
    pp.runpp(net, numba=False)
    return (net.res_bus["vm_pu"] * np.exp(1j * np.radians(net.res_bus["va_degree"]))).dropna()


def assert_starts_from_the_power_flow(grid, net):
    expected = solved_voltage(net)
    found = grid.voltage[grid.buses["node"][expected.index]]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def feeder():
    """Two transformers that shift by 150°, and a line without reactance."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.03, va_degree=20)
    for hv, lv, kind in [(0, 1, "25 MVA 110/20 kV"), (3, 4, "0.63 MVA 20/0.4 kV")]:
        pp.create_transformer(net, hv, lv, kind)
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    pp.create_lines(net, [1, 2], [2, 3], 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, [2, 4], [6, 0.4], q_mvar=0.1)
    pp.create_gen(net, 3, 1, vm_pu=1.01)
    return net


@pytest.mark.parametrize("make", [feeder, pandapower.networks.case57])
@pytest.mark.parametrize("stored", ["flat", "zero", "shifts only", "rounded"])
def test_a_matpower_case_is_solved_unless_it_is_already(make, stored, tmp_path):
    net = make()
    expected = solved_voltage(net).to_numpy()
    case = {key: to_ppc(net, init="flat")[key].real for key in ("bus", "gen", "branch")}
    size, angle = np.abs(expected), np.angle(expected, deg=True)
    slack = case["bus"][:, 1] == 3
    size, angle = {
        "flat": (1, angle[slack]),
        "zero": (0, angle[slack]),
        "shifts only": (1, np.where(slack, angle, np.round((angle - 20) / 150) * 150 + 20)),
        "rounded": (size.round(3), angle.round(2)),
    }[stored]
    case["bus"][:, 7], case["bus"][:, 8] = size, angle
    savemat(tmp_path / "case.mat", {"mpc": case | {"baseMVA": net.sn_mva}})
    if stored == "rounded":
        expected = size * np.exp(1j * np.radians(angle))
    np.testing.assert_allclose(load_grid(tmp_path / "case.mat").voltage, expected, atol=1e-7)


def test_a_flat_case_without_a_solution_starts_unloaded(load_text):
    bus = BUS.copy()
    bus[:, 2], bus[:, 7:9] = 1000 * bus[:, 2], [1, 0]
    with pytest.warns(JdseWarning, match="does not converge"):
        grid = load_text(m_text(bus), "heavy.m")
    np.testing.assert_allclose(np.abs(grid.voltage), [1.04, 1.02, 1, 1, 1])
    np.testing.assert_allclose(grid.drawn[3], -(30_000 + 10j) / grid.base_mva)


@pytest.mark.parametrize(
    ("kind", "index", "columns"),
    [("line", 1, ["x_ohm_per_km"]), ("impedance", 0, ["xft_pu"]), ("xward", 9, ["x_ohm"])],
)
def test_a_branch_needs_no_reactance(everything, kind, index, columns):
    everything.xward["r_ohm"], everything.xward["vm_pu"] = 30.0, 1.0
    everything[kind].loc[index, columns] = 0.0
    grid = load_grid(everything)
    everything[kind].loc[index, columns] = 1e-10
    assert_starts_from_the_power_flow(grid, everything)


@pytest.mark.filterwarnings("error::jdse.errors.JdseWarning")
@pytest.mark.parametrize("option", ["tdpf", "enforce_p_lims"])
def test_options_that_change_the_solution_are_followed(option):
    net = feeder()
    net.gen[["min_p_mw", "max_p_mw"]] = 0, 0.2
    net.line[["tdpf", "r_theta_kelvin_per_mw", "air_temperature_degree_celsius"]] = True, 300, 35
    plain = load_grid(net)
    pp.set_user_pf_options(net, tdpf_update_r_theta=False, max_iteration=20, **{option: True})
    grid = load_grid(net)
    assert np.abs(grid.voltage - plain.voltage).max() > 1e-4
    assert_starts_from_the_power_flow(grid, net)
    injected = grid.voltage * (grid.admittance @ grid.voltage).conj()
    np.testing.assert_allclose(injected[2], -6 - 0.1j, atol=1e-6)


def test_an_option_that_is_not_followed_is_named():
    net = feeder()
    pp.set_user_pf_options(net, calculate_voltage_angles=False, init="dc")
    with pytest.warns(JdseWarning, match="not follow calculate_voltage_angles=False of"):
        load_grid(net)
