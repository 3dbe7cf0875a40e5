"""Grids at other positions, against pandapower networks that were changed in the same way."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.pypower import from_ppc
from scipy import sparse

import jdse
from jdse.errors import InputError
from jdse.grid.network import DEAD, Role
from jdse.io.networks import load_grid
from tests.io.networks.cases import BASE_MVA, BRANCH, BUS, GEN, cdf_text, m_text

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(no slack supplies|out of service|without supply)"
)

COLUMNS = {"status": "in_service", "tap": "tap_pos", "step": "step"}
KEY = ["measurement_type", "element_type", "element"]
CHANGES = [
    {("status", "line", 20): 1, ("status", "switch", 32): 1, ("status", "load", 98): 1},
    {("status", "switch", 30): 0, ("status", "switch", 35): 0, ("status", "switch", 11): 1},
    {("status", "switch", 10): 0, ("status", "switch", 37): 1, ("status", "trafo", 3): 0},
    {("status", "switch", 40): 0, ("status", "switch", 34): 1, ("status", "impedance", 0): 0},
    {("status", "trafo3w", 7): 0, ("status", "gen", 4): 0, ("status", "sgen", 0): 0},
    {("step", "shunt", 0): 3, ("step", "shunt", 1): 3},
    {("status", "shunt", 0): 0, ("step", "shunt", 1): 1},
    {("status", "line", 4): 0, ("status", "trafo", 6): 0, ("status", "load", 93): 0},
]
CHANGERS = {
    "ratio at lv": ("trafo", 6, {"tap_side": "lv"}),
    "cross regulator": ("trafo", 6, {"tap_step_degree": 60.0}),
    "symmetrical": ("trafo", 6, {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0}),
    "ideal by angle": (
        "trafo", 6, {"tap_changer_type": "Ideal", "tap_step_degree": 1.0, "tap_step_percent": 0.0},
    ),
    "ideal by voltage": ("trafo", 6, {"tap_changer_type": "Ideal", "tap_side": "lv"}),
    "table": ("trafo", 6, {"tap_dependency_table": True, "id_characteristic_table": 5}),
    "three windings, mv": ("trafo3w", 7, {"tap_side": "mv", "tap_step_degree": 20.0}),
    "star point": ("trafo3w", 7, {"tap_at_star_point": True, "tap_step_degree": 10.0}),
    "star point, lv": (
        "trafo3w", 7, {"tap_at_star_point": True, "tap_step_degree": 0.0, "tap_side": "lv"},
    ),
    "three windings, table": (
        "trafo3w", 7, {"tap_dependency_table": True, "id_characteristic_table": 5},
    ),
}  # fmt: skip


@pytest.fixture
def net(everything):
    """With tap and step tables, a loop of couplers, and more switches."""
    steps = np.arange(-4, 5)
    impedances = {
        f"vk{part}{side}_percent": size * (1 + 0.01 * steps)
        for side in ("", "_hv", "_mv", "_lv")
        for part, size in (("", 11), ("r", 0.3))
    }
    everything["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 5, "step": steps, "voltage_ratio": 1 + 0.011 * steps}
        | {"angle_deg": 0.2 * steps**2}
        | impedances
    )
    everything["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2, 3], "q_mvar": [-1, -1.5, -3], "p_mw": 0.01}
    )
    everything.shunt["max_step"] = 3
    pp.create_shunt(everything, 25, 1, vn_kv=21, step=2, max_step=3)
    everything.shunt.loc[1, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    spare = pp.create_bus(everything, 110, index=8)
    pp.create_switches(everything, [7, 3], [spare, spare], "b")
    pp.create_switch(everything, 21, 23, "b", closed=False, z_ohm=0.5)
    for bus, element, kind in [(7, 17, "l"), (7, 6, "t"), (12, 7, "t3"), (31, 7, "t3")]:
        pp.create_switch(everything, bus, element, kind)
    return everything


def changed(net, table, positions):
    net = copy.deepcopy(net)
    for row, value in zip(table.itertuples(), positions, strict=True):
        if value != row.saved:
            column = "closed" if row.element_type == "switch" else COLUMNS[row.measurement_type]
            is_status = row.measurement_type == "status"
            net[row.element_type].at[row.element, column] = bool(value) if is_status else value
    return net


def row_of(grid, quantity, kind, element):
    table = grid.switchgear.table.set_index(KEY)
    return table.index.tolist().index((quantity, kind, element))


def assert_solves_as_pandapower(grid, net):
    """At pandapower's voltages, the grid gives pandapower's flows and injections."""
    pp.runpp(net, numba=False, max_iteration=30)
    solved = net.res_bus.loc[grid.buses.index]
    node = grid.buses["node"].to_numpy()
    live = node != DEAD
    assert live.tolist() == solved["vm_pu"].notna().tolist()
    at_buses = (solved["vm_pu"] * np.exp(1j * np.radians(solved["va_degree"]))).to_numpy()
    voltage = np.zeros(grid.nodes, complex)
    inner = net.res_xward.iloc[0]
    voltage[-1] = inner["vm_internal_pu"] * np.exp(1j * np.radians(inner["va_internal_degree"]))
    voltage[node[live]] = at_buses[live]
    np.testing.assert_allclose(voltage[node[live]], at_buses[live], atol=1e-12)
    assert np.abs(grid.voltage - voltage).max() < 0.3

    power = voltage[grid.port_node] * (grid.port_admittance @ voltage).conj() * grid.base_mva
    flows = [
        complex(*net[f"res_{kind}"].loc[element, [f"p_{side}_mw", f"q_{side}_mvar"]])
        for kind, element, side in grid.ends[["element_type", "element", "side"]].to_numpy()
    ]
    np.testing.assert_allclose(power[grid.nodes :], np.nan_to_num(flows), atol=1e-5)
    stated = np.zeros(grid.nodes + 1, complex)
    for item in grid.appliances.query("in_service").itertuples():
        np.add.at(stated, grid.buses.at[item.bus, "node"], item.power * grid.base_mva)
    loads = np.flatnonzero(grid.role == Role.LOAD)
    regulated = grid.buses["node"][[7, 12, 61]]
    loads = np.setdiff1d(loads, regulated)
    np.testing.assert_allclose(power[loads], stated[loads], atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_positions_give_pandapowers_power_flow(net, seed):
    options = [{}, {"neglect_open_switch_branches": True}, {"trafo3w_losses": "star"}][seed % 3]
    pp.set_user_pf_options(net, **options)
    switchgear = load_grid(net).switchgear
    moves, random = switchgear.moves(switchgear.saved), np.random.default_rng(seed)
    chosen = random.choice(len(moves.row), 7, replace=False)
    positions = switchgear.saved.copy()
    positions[moves.row[chosen]] = moves.value[chosen]
    grid, other = switchgear.grid_at(positions), changed(net, switchgear.table, positions)
    loaded = load_grid(other)
    assert abs(grid.port_admittance - loaded.port_admittance).max() < 1e-9
    assert grid.buses.equals(loaded.buses) and grid.ends.equals(loaded.ends)
    assert (grid.role.tolist(), grid.passive.tolist()) == (
        loaded.role.tolist(),
        loaded.passive.tolist(),
    )
    assert_solves_as_pandapower(grid, other)


def assert_follows(net, steps, filter="wls", tolerance=(1e-6, 1e-4)):
    """A frame for each set of changes from the saved net, in admittances and in states."""
    saved = load_grid(net)
    table, readings, told, truth = saved.switchgear.table, [], [], []
    for time, changes in enumerate(steps):
        positions = saved.positions.copy()
        for key, value in changes.items():
            assert positions[row_of(saved, *key)] != value
            positions[row_of(saved, *key)] = value
        grid, other = saved.switchgear.grid_at(positions), changed(net, table, positions)
        assert_solves_as_pandapower(grid, other)
        readings.append(readings_of(other, grid.ends).assign(time=time))
        told.append(table[KEY].assign(time=time, value=positions))
        truth.append(other.res_bus.loc[grid.buses.index])
    found = jdse.estimate(net, pd.concat(readings), filter, positions=pd.concat(told))
    assert found.flags.empty
    assert_states(found.states, pd.concat(truth), tolerance)


def readings_of(net, ends):
    rows = [("v", "bus", bus, "", value, 1e-4) for bus, value in net.res_bus["vm_pu"].items()]
    for kind, element, side in ends[["element_type", "element", "side"]].to_numpy():
        for part, unit in [("p", "mw"), ("q", "mvar")]:
            value = net[f"res_{kind}"].at[element, f"{part}_{side}_{unit}"]
            rows.append((part, kind, element, side, value, 0.01))
    return pd.DataFrame(rows, columns=[*KEY, "side", "value", "std_dev"]).dropna()


def assert_states(states, solved, tolerance):
    """A bus without supply is NaN in both."""
    for column, most in zip(["vm_pu", "va_degree"], tolerance, strict=True):
        np.testing.assert_allclose(states[column], solved[column], rtol=0, atol=most)


@pytest.mark.parametrize(
    ("filter", "tolerance"), [("wls", (1e-6, 1e-4)), ("sparse-ckmmc", (1e-4, 1e-2))]
)
def test_each_kind_of_position_gives_pandapowers_power_flow(net, filter, tolerance):
    assert_follows(net, CHANGES, filter, tolerance)


@pytest.mark.parametrize("changer", CHANGERS)
def test_each_kind_of_tap_changer_gives_pandapowers_power_flow(net, changer):
    kind, element, columns = CHANGERS[changer]
    net[kind].loc[element, list(columns)] = list(columns.values())
    saved = load_grid(net)
    positions = saved.positions.copy()
    positions[row_of(saved, "tap", kind, element)] = -3
    assert abs(saved.switchgear.grid_at(positions).admittance - saved.admittance).max() > 0.01
    assert_follows(net, [{("tap", kind, element): -3}])


def test_transformers_that_share_a_table_keep_their_own_taps(net):
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 5
    grid = load_grid(net)
    table = net.trafo_characteristic_table
    net.trafo_characteristic_table = pd.concat([table, table.assign(id_characteristic=6)])
    net.trafo.loc[3, "id_characteristic_table"] = 6
    assert_solves_as_pandapower(grid, net)
    limits = grid.switchgear.table.loc[row_of(grid, "tap", "trafo", 3), ["lowest", "highest"]]
    assert limits.tolist() == [-4, 4]


@pytest.mark.parametrize("options", [{}, {"neglect_open_switch_branches": True}])
def test_moves_foretell_the_grid_after_each(net, options):
    pp.set_user_pf_options(net, **options)
    net.trafo3w.loc[7, ["tap_dependency_table", "id_characteristic_table"]] = True, 5
    switchgear = load_grid(net).switchgear
    positions, random = switchgear.saved.copy(), np.random.default_rng(0)
    for _ in range(2):
        grid, moves = switchgear.grid_at(positions), switchgear.moves(positions)
        assert set(moves.row) == set(range(len(positions)))
        for move, (row, value) in enumerate(zip(moves.row, moves.value, strict=True)):
            after = switchgear.grid_at(np.where(np.arange(len(positions)) == row, value, positions))
            same = after.nodes == grid.nodes and after.buses["node"].equals(grid.buses["node"])
            assert moves.keeps_nodes[move] == same, switchgear.table.loc[row]
            own = moves.move == move
            if not same:
                assert not own.any()
                continue
            terms = moves.change[own], (moves.port[own], moves.node[own])
            change = sparse.csr_array(terms, grid.port_admittance.shape)
            assert abs(after.port_admittance - grid.port_admittance - change).max() < 1e-9
            touched = {*grid.buses["node"][moves.buses[[move]].toarray()[0]], grid.nodes - 1}
            assert set(moves.node[own]) <= touched
        chosen = random.choice(len(moves.row), 12)
        positions[moves.row[chosen]] = moves.value[chosen]


def test_a_section_fed_through_another_vector_group_turns_with_it():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformers(net, [0, 0], [1, 2], "40 MVA 110/20 kV")
    net.trafo["shift_degree"] = [150.0, 0.0]
    pp.create_switches(net, [1, 2], [3, 3], "b", closed=[True, False])
    pp.create_line(net, 3, pp.create_bus(net, 20), 1, "NA2XS2Y 1x185 RM/25 12/20 kV")
    saved = load_grid(net)
    positions = saved.positions.copy()
    positions[:2] = 0, 1
    np.testing.assert_allclose(np.angle(saved.voltage, deg=True), [0, -150, 0, -150], atol=0.1)
    turned = saved.switchgear.grid_at(positions).voltage
    np.testing.assert_allclose(np.angle(turned, deg=True), [0, -150, 0, 0], atol=0.1)


def test_appliances_switches_and_bus_powers(net):
    grid = load_grid(net)
    pp.runpp(net, numba=False)
    drawn = pd.Series(grid.drawn * grid.base_mva, grid.buses.index)
    result = net.res_bus["p_mw"] + 1j * net.res_bus["q_mvar"]
    plain = [3, 8, 12, 23, 31, 40, 60, 90]
    np.testing.assert_allclose(drawn[plain], -result[plain], atol=1e-5)
    np.testing.assert_allclose(drawn[[71, 15, 22]], [-2 - 0.5j, -2 - 1j, 0])

    node = grid.buses["node"].to_numpy()
    summed = np.equal.outer(np.arange(grid.nodes - 1), node) @ grid.bus_admittance.toarray()
    np.testing.assert_allclose(summed, grid.admittance.toarray()[:-1], atol=1e-9)

    appliances = grid.appliances.set_index(["element_type", "element"])
    assert appliances.loc[("sgen", 0), ["bus", "sign", "has_power"]].tolist() == [23, -1, True]
    assert appliances.at[("ward", 0), "admittance"] * grid.base_mva == pytest.approx(1.5 - 0.7j)
    switches = grid.switches.set_index("element")
    assert switches.loc[30, ["bus", "other_bus", "end", "impedance"]].tolist() == [7, 3, -1, 0]
    assert abs(switches.at[10, "impedance"]) == pytest.approx(0.3 * grid.base_mva / 20**2)
    assert grid.ends.loc[switches.at[31, "end"], ["element", "side"]].tolist() == [17, "to"]
    on_line = grid.switchgear.table.loc[row_of(grid, "status", "switch", 31)]
    assert on_line[["branch_type", "branch", "saved"]].tolist() == ["line", 17, 0]


def test_what_cannot_move_is_held_with_the_reason(net):
    net.line.loc[20, "x_ohm_per_km"] = np.nan
    net.trafo.loc[3, "tap_changer_type"] = None
    grid = load_grid(net)
    held = grid.switchgear.table.query("note != ''")
    assert held[["element", "lowest", "highest"]].to_numpy().tolist() == [[20, 0, 0], [3, -1, -1]]
    assert not np.isin(held.index, grid.switchgear.moves(grid.positions).row).any()
    with pytest.raises(InputError, match="the status of line 20 cannot be 1"):
        grid.switchgear.grid_at(grid.positions + (np.arange(len(grid.positions)) == held.index[0]))


def test_a_matpower_case_switches_as_its_file_would(load_text):
    bus, gen, branch = BUS.copy(), GEN.copy(), BRANCH.copy()
    bus[4, 1], gen[1, 7], branch[4:, 10] = 4, 0, 0
    whole, part = load_text(m_text(), "whole.m"), load_text(m_text(bus, gen, branch), "part.m")
    for start, end in [(whole, part), (part, whole)]:
        grid = start.switchgear.grid_at(end.positions)
        assert abs(grid.port_admittance - end.port_admittance).max() < 1e-12
        assert grid.port_node.tolist() == end.port_node.tolist()
        assert np.abs(grid.voltage - end.voltage).max() < 0.15
    assert part.role[1] == Role.LOAD and grid.role[1] == Role.GENERATOR


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["case.m", "open.m", "case.txt"])
def test_a_branch_of_a_file_switches_as_in_pandapower(tmp_path, name):
    """A line goes out, and then the phase shifter. `open.m` was saved without both."""
    branch, bus = BRANCH.copy(), BUS.copy()
    branch[[1, 4], 10], bus[:, 9] = 0, 132
    texts = {"case.m": m_text(), "open.m": m_text(branch=branch), "case.txt": cdf_text()}
    (tmp_path / name).write_text(texts[name], "utf-8")
    readings, told, truth = [], [], []
    for time, statuses in enumerate([(0, 1), (1, 0), (1, 1)]):
        branch[[1, 4], 10] = statuses
        case = {"baseMVA": BASE_MVA, "bus": bus, "gen": GEN, "branch": branch[branch[:, 10] == 1]}
        net = from_ppc(copy.deepcopy(case))
        pp.runpp(net, numba=False, trafo_model="pi")
        truth.append(net.res_bus.loc[BUS[:, 0]])
        told += [(time, "status", "branch", *pair) for pair in zip((2, 5), statuses, strict=True)]
        # Bus 77 has only its shunt, which is no part of a reading.
        for number, (size, _, p, q) in net.res_bus.drop(77).iterrows():
            values = {"v": size, "p": p, "q": q}
            readings += [(time, part, "bus", number, values[part], 1e-3) for part in values]
    found = jdse.estimate(
        tmp_path / name,
        pd.DataFrame(readings, columns=["time", *KEY, "value", "std_dev"]),
        "wls",
        positions=pd.DataFrame(told, columns=["time", *KEY, "value"]),
    )
    assert_states(found.states, pd.concat(truth), (1e-6, 1e-4))
