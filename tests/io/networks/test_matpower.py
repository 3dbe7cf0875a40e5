import re

import numpy as np
import pytest
from pandapower.pypower.idx_brch import branch_cols
from pandapower.pypower.makeYbus import makeYbus
from scipy.io import savemat

from jdse import limits
from jdse.errors import InputError, JdseWarning
from jdse.grid.network import DEAD, Role
from jdse.io.networks import load_grid
from tests.io.networks.cases import BASE_MVA, BRANCH, BUS, GEN, NAMES, m_text

TEXT = m_text()
CASE = {"baseMVA": BASE_MVA, "bus": BUS, "gen": GEN, "branch": BRANCH}
RESPELLED = {
    "commas": re.sub(r"(?<=\d)\t", ", ", TEXT),
    "rows on one line": TEXT.replace(";\n\t", "; "),
    "no semicolons": TEXT.replace(";", ""),
    "continued": TEXT.replace("\t1.1\t", " ... it's not over; ]\n 1.1 "),
    "comments": TEXT.replace("360;", "360; % it's 1 2 3];") + "% mpc.baseMVA = 1;\n",
    "block comment": TEXT + "%{\nmpc.baseMVA = 1;\n%}\n",
    "expressions": TEXT.replace("= 50", "= 100/2").replace("\t0.06\t", "\t0.12/sqrt(4)\t"),
    "infinite limits": TEXT.replace("\t90\t-90", "\tInf\t-Inf"),
    "another struct": TEXT.replace("mpc", "grid") + "end\n",
    "version 1": TEXT.replace("mpc =", "[baseMVA, bus, gen, branch] =")
    .replace("mpc.version = '2';", "")
    .replace("mpc.", ""),
    "costs": TEXT + "mpc.gencost = [2 0 0 3 0.1 20 0];\nmpc.gencost(:, 5) = costs('a%b');\n",
    "dead block": TEXT + "fixed = 0;\nif fixed\n for k = find(x), f(k); end\n mpc = 1;\nend\n",
    "live block": TEXT.replace("mpc.baseMVA = 50;", "if true, mpc.baseMVA = 50; else f(); end"),
    "later branch": TEXT.replace(
        "mpc.baseMVA = 50;",
        "v = 2; if (v == 1) || ~v\n if 1, f(), else g(), end\nelseif v ~= 3 && v >= 2\n"
        "if 0, f(); else mpc.baseMVA = 50; end\nelseif 1, f()\nelse\n g()\nendif",
    ),
    "after return": TEXT + "return\nmpc.baseMVA = 1;\n",
}


def test_admittances_equal_pypowers(load_text):
    grid = load_text(TEXT, "small.m")
    branch = np.pad(BRANCH, [(0, 0), (0, branch_cols - BRANCH.shape[1])])
    branch[:, :2] = (BRANCH[:, :2, None] == BUS[:, 0]).argmax(axis=2)
    nodes, from_ends, to_ends = makeYbus(BASE_MVA, BUS, branch)
    assert abs(grid.admittance - nodes).max() < 1e-12
    assert abs(grid.end_admittance[::2] - from_ends).max() < 1e-12
    assert abs(grid.end_admittance[1::2] - to_ends).max() < 1e-12
    np.testing.assert_allclose(grid.voltage, BUS[:, 7] * np.exp(1j * np.radians(BUS[:, 8])))
    assert grid.buses.index.tolist() == [10, 4, 77, 5, 6]
    assert grid.buses["name"].tolist() == NAMES
    assert grid.buses["base_kv"].isna().tolist() == grid.passive.tolist() == [0, 0, 1, 0, 0]
    assert grid.ends.iloc[-1][["element", "side", "bus"]].tolist() == [6, "to", 6]


@pytest.mark.parametrize("form", RESPELLED)
def test_other_spellings_read_the_same(form, load_text, assert_same_grid):
    assert_same_grid(load_text(RESPELLED[form], "other.m"), load_text(TEXT, "small.m"))


@pytest.mark.parametrize(
    "names",
    [
        "define_constants;",
        "[A, B, C, D, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...\n VA, BASE_KV] = idx_bus;"
        "[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;",
    ],
)
def test_conversions_from_ohms_and_kilowatts_are_followed(names, load_text, assert_same_grid):
    bus, branch = BUS.copy(), BRANCH.copy()
    bus[:, 2:6] *= 1000
    branch[:, 2:4] *= 132**2 / BASE_MVA
    conversion = f"""{names}
        volts = mpc.bus(1, BASE_KV) * 1e3;  power = mpc.baseMVA * 1e6;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (volts^2 / power);
        mpc.bus(:, PD:BS) = mpc.bus(:, 3:6) ./ 1e3;
        mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(0.9));
    """
    converted = load_text(m_text(bus, GEN, branch) + conversion, "ohms.m")
    assert_same_grid(converted, load_text(TEXT, "small.m"))


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:2\n mpc.branch(k, 3) = 0;\nend",
        "mpc.branch(2, :) = [];",
        "mpc.branch(:, 3) = mpc.branch(:, 3) * factor;",
        "mpc.branch(0, 3) = 1;",
        "mpc.bus(:, 3) = mpc.bus(:, 3)';",
        "mpc.baseMVA = 2^3^2;",
        "disp('hello')",
        "if nargin > 0\n mpc.baseMVA = 1;\nend",
        "if 0\n mpc.baseMVA = 1;",
        "mpc.baseMVA = len('python');",
    ],
)
def test_other_code_is_refused_by_line(code, load_text):
    with pytest.raises(InputError, match=f"small.m, line {len(TEXT.splitlines()) + 1}: "):
        load_text(TEXT + code, "small.m")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t77\t1\t0", "\t77\t1", "line 8: this row has 12 values"),
        ("\t0.15\t", "\t0.1S\t", "line 21: '0.1S' is not a number"),
        ("\t0.15\t", "\tNaN\t", "mpc.branch row 3: column 4 must be a finite"),
        ("\t0.04\t0.15\t", "\t0\t0\t", "mpc.branch row 3: the branch has no impedance"),
        ("\t77\t5\t", "\t77\t55\t", "mpc.branch row 4: the branch ends at bus 55"),
        ("\t6\t1\t8", "\t5\t1\t8", "mpc.bus row 5: the bus number is used twice"),
        ("mpc.gen =", "mpc.gem =", "no mpc.gen"),
    ],
)
def test_mistakes_are_named(old, new, message, load_text):
    with pytest.raises(InputError, match=message):
        load_text(TEXT.replace(old, new), "small.m")


def test_what_is_out_of_service_is_left_out(load_text):
    bus, gen, branch = BUS.copy(), GEN.copy(), BRANCH.copy()
    bus[3, 1], gen[1, 7], branch[4, 10] = 4, 0, 0
    with pytest.warns(JdseWarning, match="left out bus 6,"):
        grid = load_text(m_text(bus, gen, branch), "small.m")
    assert grid.buses["node"].tolist() == [0, 1, 2, DEAD, DEAD]
    assert grid.role.tolist() == [Role.SLACK, Role.LOAD, Role.LOAD]
    assert (grid.ends["node"][6:] == DEAD).all()
    remaining = load_text(m_text(BUS[:3], GEN, BRANCH[:3]).split("mpc.bus_name")[0], "rest.m")
    assert abs(grid.admittance - remaining.admittance).max() < 1e-12


@pytest.mark.parametrize(("in_struct", "compressed"), [(True, True), (True, False), (False, True)])
def test_mat_files_read_the_same(in_struct, compressed, tmp_path, load_text, assert_same_grid):
    case = CASE | {"bus_name": np.array(NAMES, object), "version": "2", "order": {"state": "e"}}
    savemat(tmp_path / "small.mat", {"mpc": case} if in_struct else case, do_compression=compressed)
    assert_same_grid(load_grid(tmp_path / "small.mat"), load_text(TEXT, "small.m"))


def test_mat_files_beyond_the_model_or_the_limit_are_refused(tmp_path, monkeypatch):
    savemat(tmp_path / "small.mat", {"mpc": CASE | {"branch_g": np.ones(6)}}, do_compression=True)
    with pytest.raises(InputError, match="branch_g"):
        load_grid(tmp_path / "small.mat")
    monkeypatch.setattr(limits, "NETWORK_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked is over the limit"):
        load_grid(tmp_path / "small.mat")


def test_without_a_reference_the_first_generator_is_one(load_text):
    bus = BUS.copy()
    bus[bus[:, 1] == 3, 1] = 2
    with pytest.warns(JdseWarning, match=f"so bus {BUS[BUS[:, 1] == 3, 0].item():g} is the slack"):
        assert (load_text(m_text(bus), "case.m").role == Role.SLACK).sum() == 1
    bus[bus[:, 1] == 2, 1] = 1
    with pytest.raises(InputError, match="no slack"):
        load_text(m_text(bus), "case.m")


def test_further_tables_are_read_or_named(load_text):
    first, second = BRANCH[0, :2].astype(int)
    tables = f"mpc.switch = [{first} {second} 0 0 1 500 1];\n"
    tables += f"mpc.storage = [{second} 5 1{' 0' * 13} 1];\nmpc.widget = [1 2];\n"
    with pytest.warns(JdseWarning, match="left out mpc.widget"):
        grid = load_text(TEXT + tables, "case.m")
    assert grid.buses.at[first, "node"] == grid.buses.at[second, "node"]
    assert grid.appliances["power"].iloc[-1] == -(5 + 1j) / BASE_MVA
