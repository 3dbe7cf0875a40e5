"""Networks, files and checks that the readers' tests share."""

import copy

import numpy as np
import pandapower as pp
import pytest

LINE = {"r_ohm_per_km": 0.12, "x_ohm_per_km": 0.39, "c_nf_per_km": 90, "max_i_ka": 1}


@pytest.fixture(scope="session")
def _everything():
    net = pp.create_empty_network("everything", sn_mva=37)
    levels = {
        110: [40, 7, 12, 3, 90, 15, 16, 60, 61, 70, 71, 80],
        20: [25, 21, 22, 23, 28],
        10: [31, 30],
    }
    for kv, buses in levels.items():
        pp.create_buses(net, len(buses), kv, index=buses, name=[f"B{bus}" for bus in buses])
    net.bus.loc[[80, 30], "in_service"] = False

    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=10, index=5)
    pp.create_ext_grid(net, 90, vm_pu=1.01, va_degree=9.5, index=2)
    pp.create_gen(net, 60, p_mw=0, vm_pu=1.03, slack=True, index=8)
    pp.create_gen(net, 12, p_mw=11, vm_pu=1.015, index=4)

    lines = {
        9: (40, 7), 2: (3, 12), 31: (12, 90), 4: (40, 12), 17: (7, 90), 5: (15, 90), 11: (60, 61),
        12: (70, 71), 13: (80, 12), 20: (7, 12), 21: (90, 16), 22: (61, 70), 1: (21, 22),
    }  # fmt: skip
    for index, (start, end) in lines.items():
        length = 1 if index == 1 else 5 + index
        pp.create_line_from_parameters(net, start, end, length, index=index, **LINE)
    net.line.loc[20, "in_service"] = False
    net.line.loc[9, ["parallel", "g_us_per_km"]] = 2, 1.5

    for index, lv, tap in [(6, 21, 2), (3, 22, -1)]:
        pp.create_transformer(net, 7, lv, "40 MVA 110/20 kV", index=index, tap_pos=tap)
    for index, (mv, lv) in {7: (25, 31), 1: (28, 30), 4: (25, 31)}.items():
        pp.create_transformer3w(net, 12, mv, lv, "63/25/38 MVA 110/20/10 kV", index=index)
    net.trafo3w["shift_lv_degree"] = 150.0
    net.trafo3w.loc[7, "tap_pos"] = 1

    pp.create_switch(net, 7, 3, "b", index=30)
    pp.create_switch(net, 22, 23, "b", z_ohm=0.3, index=10)
    pp.create_switch(net, 15, 40, "b", closed=False, index=11)
    opened = [(90, 17, "l"), (61, 22, "l"), (22, 3, "t"), (25, 4, "t3")]
    for bus, element, kind in opened:
        pp.create_switch(net, bus, element, kind, closed=False)
    pp.create_impedance(net, 15, 16, 0.01, 0.05, 50, rtf_pu=0.012, xtf_pu=0.06)

    for bus, power in {7: 9, 3: 4, 23: 6, 25: 8, 31: 5, 61: 7, 71: 2, 28: 0}.items():
        pp.create_load(net, bus, power, power / 4, index=100 - bus)
    pp.create_load(net, 21, 1, in_service=False)
    pp.create_sgen(net, 23, 2)
    pp.create_storage(net, 25, 1.5, max_e_mwh=4)
    pp.create_motor(net, 31, 0.8, cos_phi=0.85)
    pp.create_shunt(net, 22, q_mvar=-2, p_mw=0.05)
    pp.create_ward(net, 15, ps_mw=2, qs_mvar=1, pz_mw=1.5, qz_mvar=0.7)
    pp.create_xward(net, 16, 3, 1, 0.6, 0.4, r_ohm=2, x_ohm=30, vm_pu=1.02, index=9)
    pp.create_dcline(net, 7, 61, 3, 1, 0.05, vm_from_pu=1.017, vm_to_pu=1.028)
    return net


@pytest.fixture
def everything(_everything):
    """Every kind of element, under indices that have gaps and are out of order.

    Buses 60 and 61 are an island, 70 and 71 have no supply, and 80 and 30 are out of service.
    """
    return copy.deepcopy(_everything)


@pytest.fixture(scope="session")
def assert_same_grid():
    def check(grid, other, tolerance=1e-9):
        assert abs(grid.port_admittance - other.port_admittance).max() < tolerance
        np.testing.assert_allclose(grid.voltage, other.voltage, atol=tolerance)
        assert grid.base_mva == other.base_mva
        assert grid.role.tolist() == other.role.tolist()
        assert grid.passive.tolist() == other.passive.tolist()
        assert grid.buses.equals(other.buses)
        assert grid.ends.equals(other.ends)

    return check


@pytest.fixture
def load_text(tmp_path):
    from jdse.io.networks import load_grid

    def load(text, name, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_grid(tmp_path / name)

    return load
