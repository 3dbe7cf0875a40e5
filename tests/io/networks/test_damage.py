"""A damaged file gives a one-line input error or a sound grid, and nothing else."""

import io

import numpy as np
import pandapower as pp
import pytest
from scipy.io import savemat

from jdse.errors import InputError
from jdse.io.networks import load_grid
from tests.io.networks.cases import BASE_MVA, BRANCH, BUS, GEN, cdf_text, m_text

pytestmark = pytest.mark.filterwarnings("ignore::jdse.errors.JdseWarning")


def mat_bytes(compressed):
    file = io.BytesIO()
    case = {"baseMVA": BASE_MVA, "bus": BUS, "gen": GEN, "branch": BRANCH, "version": "2"}
    savemat(file, {"mpc": case}, do_compression=compressed)
    return file.getvalue()


def damaged(data, rng):
    at, length = rng.integers(len(data)), rng.integers(1, 40)
    sign = bytes([rng.choice(list(b"0123456789-.eE,;[]{}()'\"% \n"))])
    return [
        data[:at],
        data[:at] + data[at + length :],
        data[:at] + data[at : at + length] + data[at:],
        data[:at] + rng.bytes(1) + data[at + 1 :],
        data[:at] + sign + data[at + 1 :],
    ][rng.integers(5)]


def refusals(path, data, trials):
    rng, count = np.random.default_rng(0), 0
    for _ in range(trials):
        path.write_bytes(damaged(data, rng))
        try:
            grid = load_grid(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            assert len(str(error).splitlines()) == 1
            count += 1
        else:
            assert np.isfinite(grid.port_admittance @ grid.voltage).all()
    return count


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("case.txt", cdf_text().encode()),
        ("case.m", m_text().encode()),
        ("plain.mat", mat_bytes(False)),
        ("packed.mat", mat_bytes(True)),
    ],
    ids=["cdf", "m", "mat", "compressed mat"],
)
def test_damaged_cases(name, data, tmp_path):
    assert refusals(tmp_path / name, data, trials=60) > 30


def test_damaged_pandapower_files(everything, tmp_path):
    assert refusals(tmp_path / "net.json", pp.to_json(everything).encode(), trials=8) > 2


@pytest.mark.parametrize("name", ["a.json", "a.m", "a.mat", "a.txt"])
@pytest.mark.parametrize("text", ["", "[1, 2]", "time,value\n1,2\n", "[" * 100_000], ids=len)
def test_other_files_are_refused(name, text, load_text):
    with pytest.raises(InputError, match=name):
        load_text(text, name)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.json: no such file"):
        load_grid(tmp_path / "absent.json")
