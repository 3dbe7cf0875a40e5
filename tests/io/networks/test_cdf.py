import re

import pytest

from jdse.errors import InputError, JdseWarning
from tests.io.networks.cases import cdf_text, m_text

TEXT = cdf_text()
RESPELLED = {
    "as written": TEXT,
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "blank lines": "\n" + TEXT.replace("\n", "\n\n"),
    "understated counts": TEXT.replace("5 ITEMS", "2 ITEMS"),
    "blanks for zeros": TEXT.replace("  0.0000    0.00\n", "\n"),
    "indented": TEXT.replace("\n", "\n   "),
    "tabs": re.sub(r" +(?=[-\d]+\.)", "\t", TEXT),
    "full fields that touch": TEXT.replace("1.0030  -3.15", "1.0030-3.1500").replace(
        "   0.120000", "0.120000000"
    ),
}


@pytest.mark.parametrize("form", RESPELLED)
def test_a_file_equals_its_matpower_twin(form, load_text, assert_same_grid):
    twin = load_text(m_text().replace("\t1.1\t0.9", ""), "small.m")  # CDF has no voltage limits.
    assert_same_grid(load_text(RESPELLED[form], "small.txt"), twin)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_survive_any_encoding(encoding, load_text):
    assert load_text(TEXT, "small.cdf", encoding).buses["name"][10] == "Mühle 1"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.150000", "0.15oooo", "line 12: columns 30-40 must hold one number"),
        ("1  1  2 1.02", "1  1  7 1.02", "line 4: the bus type"),
        ("  77    5", "  77   55", "line 13: the branch ends at bus 55"),
        ("-999\nEND", "END", "line 9: no -999 ends this section"),
        ("  50.0 2025", "       2025", "base MVA"),
        ("BRANCH DATA", "LINE DATA", "BRANCH DATA FOLLOWS"),
    ],
)
def test_mistakes_are_named(old, new, message, load_text):
    with pytest.raises(InputError, match=message):
        load_text(TEXT.replace(old, new), "small.txt")


def test_a_lost_line_is_noticed(load_text):
    with pytest.warns(JdseWarning, match="6 items are announced"):
        load_text(re.sub(r"   5    6 .*\n", "", TEXT), "small.txt")
