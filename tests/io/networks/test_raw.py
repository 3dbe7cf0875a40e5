"""PSS/E's RAW files, against admittances and voltages that are worked out here."""

import warnings

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest

from jdse.errors import InputError, JdseWarning
from jdse.io.networks import load_grid
from jdse.io.readings import load_recording
from tests.io.networks.load_flows import COLUMNS
from tests.io.networks.raw_files import (
    VERSIONS,
    bus,
    generator,
    line,
    random_case,
    raw_text,
    switched_shunt,
    winding,
)
from tests.io.networks.texts import grid_of_text

Z = 0.01 + 0.1j
FACTS = "'F1',2,{},1,10,0,1.0,50"
STATION = """5,'YARD',51.5,7.5,0.1
1,'BB',2,1\n2,'BAY',2,1\n3,'FEEDER',2,1\n0
1,2,'1','Q1',2,1,1,0.0001\n1,3,'1','Q2',2,1,1,0.0001\n0
2,2,'B',1,'1'\n2,3,'L','1'\n0"""


def two_buses(version=33, **sections):
    usual = {
        "bus": [bus(version, 1, 110, 3, name="2"), bus(version, 2, 20)],
        "gen": [generator(version, 1)],
        "line": [] if "trafo" in sections else [line(version, 1, 2, Z)],
    }
    return grid_of_text("case.raw", raw_text(version, **usual | sections))


def transformer(first, version=33, **more):
    return two_buses(version, trafo=["1,2,0,'1'", [Z.real, Z.imag], first, " , ,"], **more)


def told(grid, quantity, value):
    positions = grid.positions.copy()
    positions[(grid.switchgear.table["measurement_type"] == quantity).to_numpy()] = value
    return grid.switchgear.grid_at(positions)


def ratio_of(grid):
    return -1 / (grid.admittance[1, 0] * Z)


def mvar_at_second(grid):
    return 100 * (grid.admittance[1, 1] - 1 / Z).imag


def injected(grid):
    return 100 * grid.voltage * (grid.admittance @ grid.voltage).conj()


def named(grid, element_type, element, side=""):
    reading = pd.DataFrame([("p", element_type, element, side, 1.0, 0.01)], columns=COLUMNS)
    return load_recording(reading, grid).meters["element"].item()


@pytest.mark.filterwarnings("ignore:.*does not converge")
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("seed", range(2))
def test_a_random_network_gives_back_its_admittances(version, seed):
    case = random_case(version, [version, seed])
    text = case.text.replace(",", " ") if seed else case.text
    grid = grid_of_text("case.raw", text)
    node = grid.buses["node"][[f"B{number}" for number in case.numbers]].to_numpy()
    found = grid.admittance.toarray()[np.ix_(node, node)]
    np.testing.assert_allclose(found, case.admittance, 1e-9, 1e-9)


@pytest.mark.parametrize("version", [29, 33, 35])
def test_damage_gives_a_clear_error_or_a_network(version):
    random, refused = np.random.default_rng(version), 0
    lines = random_case(version, 0).text.split("\n")
    for _ in range(20):
        damaged, row = list(lines), random.integers(len(lines))
        fields = damaged[row].split(",")
        fields[random.integers(len(fields))] = random.choice(
            ["", "0", "-1", "x", "1e14", "nan", "'"]
        )
        damaged[row : row + 1] = [[], [",".join(fields)], [lines[row]] * 2][
            random.choice([0, 1, 1, 2])
        ]
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", JdseWarning)
                assert np.isfinite(
                    grid_of_text("case.raw", "\n".join(damaged)).admittance.data
                ).all()
        except InputError as error:
            assert str(error).startswith("case.raw") and "\n" not in str(error)
            refused += 1
    assert refused > 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "too short"),
        (lambda text: text.replace(", 33 /", ", 26 /"), "version '26'.*29 to 35"),
        (lambda text: text.replace("0, ", "1, ", 1), "only changes"),
        (lambda text: "\n".join(text.split("\n")[:17]), "ends"),
        (lambda text: "{}", "not a whole RAWX"),
    ],
)
def test_a_file_that_is_no_whole_case_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        grid_of_text("case.raw", change(random_case(33, 0).text))


@pytest.mark.filterwarnings("ignore:.*does not converge")
@pytest.mark.parametrize("version", [29, 30])
def test_an_old_file_need_not_state_its_version(version):
    text = random_case(version, 0).text
    bare, stated = (
        grid_of_text("case.raw", each) for each in (text.replace(f", {version} /", " /"), text)
    )
    assert (bare.admittance != stated.admittance).nnz == 0


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"line": [line(33, 1, 7)]}, "line 11: bus 7 is not in the file"),
        ({"facts": [FACTS.format(1)]}, "series FACTS device 'F1'.*cannot model"),
        ({"motor": ["2,'M',1"]}, "induction machine 2, 'M'.*cannot model"),
        ({"gne": ["'G','model',1,2,0,0,0"]}, "GNE device 'G'"),
        ({"multi": ["'DC',1,1,0,1", "2", "1"]}, "multi-terminal DC line 'DC'"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(sections, message):
    with pytest.raises(InputError, match=message):
        two_buses(**sections)


def test_a_section_out_of_its_place_is_pointed_out():
    shifted = [switched_shunt(33, 2, 9, [(1, 9)]), "0 / END OF SWITCHED SHUNT DATA"]
    with pytest.warns(JdseWarning, match="ends the switched shunt data.*'owner'"):
        two_buses(owner=shifted)


def test_a_repeated_circuit_is_a_second_line():
    with pytest.warns(JdseWarning, match="more than one record is L-1-2-1"):
        grid = two_buses(line=[line(33, 1, 2, Z)] * 2)
    assert grid.admittance[0, 0] == pytest.approx(2 / Z)
    assert named(grid, "line", "L-1-2-1#2", "to") == "L-1-2-1#2"


@pytest.mark.parametrize(
    ("initial", "blocks", "steps"),
    [
        (9, [(3, 9)], {0: 0, 1: 9, 3: 27}),
        (18.55, [(1, 48)], {0: 0, 1: 48}),
        (24, [(1, -25), (2, 12)], {-1: -25, 0: 0, 1: 12}),
        (-10, [(1, -10), (1, -30)], {0: 0, 2: -40}),
        (60, [(2, 10)], {2: 20, 1: 10}),
        (23, [], {0: 0, 1: 23}),
    ],
)
def test_a_switched_shunt_stands_at_binit_and_counts_its_sections(initial, blocks, steps):
    grid = two_buses(switched=[switched_shunt(33, 2, initial, blocks)])
    assert mvar_at_second(grid) == pytest.approx(initial)
    found = {step: mvar_at_second(told(grid, "step", step)) for step in steps}
    assert found == pytest.approx(steps)


@pytest.mark.parametrize("ratio", [0.9333, 0.94, 1.0, 1.2])
@pytest.mark.parametrize(("code", "degrees"), [(0, 0), (-1, 0), (1, 30)])
def test_a_taps_ladder_comes_from_its_range_alone(ratio, code, degrees):
    grid = transformer(winding(33, ratio, 0, degrees, code, (0.88, 1.12), 19))
    turn = np.exp(1j * np.radians(degrees))
    assert ratio_of(grid) == pytest.approx(ratio * turn)
    for tap in (0, 5, 7, 18):
        assert ratio_of(told(grid, "tap", tap)) == pytest.approx((0.88 + tap * 0.24 / 18) * turn)
    assert (grid.positions[-1] % 1 == 0) == (ratio in (0.9333, 1.0))


def test_a_tap_between_two_steps_moves_to_either():
    grid = transformer(winding(33, 0.94, span=(0.88, 1.12), taps=19))
    moves = grid.switchgear.moves(grid.positions)
    assert moves.value[moves.row == len(grid.positions) - 1].tolist() == [4, 5]


@pytest.mark.parametrize(
    ("version", "table"),
    [
        (33, ["1,-15,1.6,0,1,15,1.6"]),
        (
            35,
            [
                "1," + ",".join(f"{t},{1 + abs(t) / 25},0" for t in range(-15, 15, 5)),
                "15,1.6,0,0,0,0",
            ],
        ),
    ],
)
def test_a_correction_table_follows_the_tap(version, table):
    shifter = winding(version, 1, 0, 5, 3, (-15, 15), 31, table=1)
    grid = transformer(shifter, version, table=table)
    assert grid.admittance[1, 1] == pytest.approx(1 / (1.2 * Z))
    assert told(grid, "tap", 30).admittance[1, 0] == pytest.approx(
        -np.exp(-1j * np.radians(15)) / (1.6 * Z)
    )


def test_a_load_follows_its_voltage_and_its_own_generation():
    grid = two_buses(35, load=["2,'1',1,1,1,30,10,8,2,20,-6,1,1,0,12,1,1"])
    size = abs(grid.voltage[1])
    drawn = 30 + 10j + (8 + 2j) * size + (20 + 6j) * size**2 - (12 + 1j)
    assert size < 0.99 and injected(grid)[1] == pytest.approx(-drawn, abs=1e-4)


def test_a_generator_with_no_range_of_q_holds_no_voltage():
    buses = [bus(33, 1, 110, 3), bus(33, 2, 110, 2)]
    grid = two_buses(bus=buses, gen=[generator(33, 1), "2,'1',20,5,5,5,1.05"])
    assert injected(grid)[1] == pytest.approx(20 + 5j)


def test_dc_lines_and_statcoms_are_injections():
    converter = "{},1,20,15,0,0,110,1,1"
    grid = two_buses(
        dc=["'LINK',1,0,40,120", converter.format(1), converter.format(2)],
        vsc=["'V',1,0.7", "1,1,1,100,1", "2,2,2,-15,0.6"],
        facts=[FACTS.format(0)],
    )
    power = 100 * grid.appliances.set_index("element")["power"]
    assert power["VscConverter-2-V"] == pytest.approx(-15 + 20j)
    lagging = np.arccos(120 / (3 * 2**0.5 / np.pi * 110))
    assert power["LccConverter-2-LINK"] == pytest.approx(40 - 40j * np.tan(lagging))
    assert abs(grid.voltage[1]) == pytest.approx(1)


def test_limits_and_an_unknown_base_voltage():
    grid = two_buses(bus=[[*bus(33, 1, 110, 3), 1.06, 0.98], bus(33, 2, 0)])
    assert grid.buses.loc["B1", ["min_vm_pu", "max_vm_pu"]].tolist() == [0.98, 1.06]
    assert np.isnan(grid.buses.at["B2", "base_kv"]) and grid.ends["rating_mva"][1] == 50


def test_a_buss_number_wins_over_anothers_name():
    assert named(two_buses(), "bus", 2) == "B2"


@pytest.mark.parametrize("reactance", [0, 0.0001])
def test_a_system_switching_device_opens(reactance):
    grid = two_buses(35, breaker=[[1, 2, "'1'", reactance, *[0] * 12, 1, 1, 1, 2, "'TIE'"]])
    assert grid.nodes == 1 if not reactance else abs(grid.admittance[0, 1]) > 1e4
    positions = np.where(grid.switchgear.table["name"] == "TIE", 0, grid.positions)
    assert grid.switchgear.grid_at(positions).admittance[0, 0] == pytest.approx(1 / Z)


def test_a_substations_bus_keeps_its_number_and_a_line_its_status():
    parts = {"load": ["2,'1',1,1,1,30,10"], "station": [STATION]}
    grid = two_buses(35, **parts)
    assert [named(grid, "bus", label) for label in (2, "B2", "VL2_1")] == ["VL2-Busbar-1"] * 3
    assert grid.appliances["bus"][0] == "VL2/3" and grid.buses.at["VL2/2", "y"] == 51.5
    with pytest.warns(JdseWarning, match="left out bus VL2-Busbar-1, which no slack"):
        assert two_buses(35, line=[line(35, 1, 2, status=0)], **parts).nodes == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", ["raw", "rawx"])
@pytest.mark.parametrize("name", ["metrix_tutorial_six_buses_network", "micro_grid_be_network"])
def test_elements_keep_the_names_and_the_order_that_pypowsybl_gives_them(tmp_path, name, suffix):
    for each in ("raw", "rawx"):
        options = {"psse.export.raw-format": str(each == "raw").lower()}
        getattr(pp.network, f"create_{name}")().save(tmp_path / f"a.{each}", "PSS/E", options)
    ours, theirs = (
        load_grid(tmp_path / f"a.{suffix}"),
        load_grid(pp.network.load(tmp_path / "a.raw")),
    )
    assert ours.buses["node"].equals(theirs.buses["node"]) and (ours.role == theirs.role).all()
    for table in ("ends", "appliances"):
        assert getattr(ours, table)["element"].equals(getattr(theirs, table)["element"])
    assert set(ours.switches["element"]) == set(theirs.switches["element"])
    assert theirs.switchgear.equipment.aliases.items() <= ours.switchgear.equipment.aliases.items()
    assert abs(ours.admittance - theirs.admittance).max() < 1e-6
