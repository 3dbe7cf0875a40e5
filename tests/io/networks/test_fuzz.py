"""Whatever text the MATLAB and CDF parsers get, they give a sound grid or a one-line error.

`JDSE_FUZZ=20000 pytest tests/io/networks/test_fuzz.py` tries that many texts for each test.
"""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jdse import limits
from jdse.errors import InputError, JdseWarning
from tests.io.fuzzing import fuzzing
from tests.io.networks.cases import cdf_text, m_text
from tests.io.networks.texts import grid_of_text

fuzz = fuzzing(40)
NUMBERS = st.sampled_from(
    ["0", "1", "2", "3", "4", "-1", "10", "77", "1e-300", "1e-14", "1e14", "1e308", "Inf", "NaN"]
) | st.floats().map(repr)
WORDS = st.sampled_from(
    [
        *"[](){};,:'\"%#\n\t\f\\=~&|<>+-*/^. ٣²",
        *("...", "%{\n", "\n%}\n", "-999\n", "if ", "else", "elseif ", "end", "for ", "return"),
        *("mpc", "mpc.bus", "mpc.gen", "mpc.branch", "mpc.dcline", "mpc.baseMVA", "x", "sqrt"),
        *("function ", "define_constants", "idx_bus", "range", "lambda", "BUS DATA FOLLOWS"),
    ]
)
NAMES = st.sampled_from(["x", "mpc.bus", "mpc.gen", "mpc.branch", "mpc.dcline", "mpc.baseMVA"])
EXPRESSIONS = st.recursive(
    NUMBERS | NAMES | st.sampled_from([":", "end", "[]", "true"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*/^:< ", "==", "&&"]), inner)
        | st.builds("{}({}, {})".format, NAMES, inner, inner)
        | st.builds(str.format, st.sampled_from(["[{}]", "({})", "-{}", "~{}", "acos({})"]), inner)
    ),
    max_leaves=5,
)
STATEMENTS = (
    st.builds("{} = {};".format, NAMES, EXPRESSIONS)
    | st.builds("{}({}, {}) = {};".format, NAMES, EXPRESSIONS, EXPRESSIONS, EXPRESSIONS)
    | st.builds("if {}\n x = {};\nend".format, EXPRESSIONS, EXPRESSIONS)
)


@st.composite
def edited(draw, text):
    """`text` with a few of its numbers changed, and a few of its words."""
    parts = re.split(r"(-?[\d.]+)", text)
    for _ in range(draw(st.integers(0, 4))):
        at = 2 * draw(st.integers(0, len(parts) // 2 - 1)) + 1
        parts[at] = draw(NUMBERS).rjust(len(parts[at]))
    for _ in range(draw(st.integers(0, 2))):
        at = draw(st.integers(0, len(parts) - 1))
        parts[at] = "".join(draw(st.lists(WORDS | st.text(max_size=2), max_size=4)))
    return "".join(parts)


def assert_read_or_refused(name, text):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", JdseWarning)
        try:
            grid = grid_of_text(name, text)
        except InputError as error:
            assert str(error).startswith(name) and len(str(error).splitlines()) == 1
        else:
            assert np.isfinite(grid.port_admittance @ grid.voltage).all()
            assert np.isfinite(grid.drawn).all() and (grid.voltage != 0).all()


@fuzz
@given(edited(m_text()))
def test_edited_matlab(text):
    assert_read_or_refused("case.m", text)


@fuzz
@given(st.lists(STATEMENTS, min_size=1, max_size=3))
def test_matlab_statements(statements):
    assert_read_or_refused("case.m", m_text() + "x = 1;\n" + "\n".join(statements))


@fuzz
@given(edited(cdf_text()))
def test_edited_cdf(text):
    assert_read_or_refused("case.txt", text)


@pytest.mark.parametrize("run", [" ", ".", "'", "1", "(", ") ", "-", "if 1\n"])
def test_long_runs_end(run):
    """A pattern that went back over such a run would take hours."""
    run *= 200_000 // len(run) ** 2
    for text in (f"function{run}x{run}!", f"x{run}({run}!", f"x = {run}1;", run):
        assert_read_or_refused("case.m", text)
    for place in (" 2025", "Quay"):
        assert_read_or_refused("case.txt", cdf_text().replace(place, f"{run}x"))


def test_arithmetic_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="bytes of arithmetic is over the limit"):
        grid_of_text("case.m", m_text() + "x = mpc.bus;\n" * 100)
