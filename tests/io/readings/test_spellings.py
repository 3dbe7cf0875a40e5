import re

import pytest

from jdse.errors import InputError, JdseWarning
from jdse.io.text import read_text
from tests.io.readings.samples import HEADER, LONG, METERS, WIDE, assert_same, frame

NAMED = LONG.replace("bus,10", "bus,Süd")
GERMAN = NAMED.replace(",", ";").replace(".", ",")
FORMS = {
    "byte-order mark": NAMED.encode("utf-8-sig"),
    "UTF-16": NAMED.encode("utf-16"),
    "UTF-16 unmarked": NAMED.encode("utf-16-be"),
    "decomposed accents": NAMED.replace("ü", "u\u0308"),
    "Windows line ends": LONG.replace("\n", "\r\n"),
    "Mac line ends": LONG.replace("\n", "\r"),
    "no last line end": LONG.strip(),
    "tabs": LONG.replace(",", "\t"),
    "decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands with points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands with spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "thousands with commas": LONG.replace("1234.5", '"1,234.5"'),
    "Unicode minus": LONG.replace(",-", ",−"),
    "accountants' minus": LONG.replace("-4.25", "(4.25)").replace("-9.0", "9.0-"),
    "titles": "Readings; north, by time\n\n,,,\n" + LONG,
    "empty rows": LONG.replace("\n", "\n\n,,,,,,\n"),
    "comments": LONG.replace("0.01\n", "0.01\n# restarted, twice\n"),
    "repeated header": LONG.replace("0.01\n", "0.01\n" + HEADER.upper()),
    "delimiter after each row": HEADER + LONG[len(HEADER) :].replace("\n", ",\n"),
    "extra columns": frame(LONG).assign(note="a,\nb").to_csv(),
    "reversed": frame(LONG).iloc[::-1, ::-1].to_csv(index=False),
    "upper case and spaces": LONG.upper().replace("_", " ").replace(",", " , "),
    "spaces before quotes": re.sub(r",([^,\n]*)", r', "\1"', LONG),
    "whole numbers with points": LONG.replace("line,3", "line,3.0"),
    "text in a DataFrame": frame(LONG).astype(str),
    "nullable DataFrame": frame(LONG).convert_dtypes(),
    "Arrow DataFrame": frame(LONG).convert_dtypes(dtype_backend="pyarrow"),
    "categorical DataFrame": frame(LONG).astype("category"),
    **{word: LONG.replace(",,", f",{word},") for word in ("NaN", "null", "-")},
    **{word: LONG.replace(",,,", f",,{word},") for word in ("#N/A", "No Data", "n/a")},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_recording(load, clean, form):
    assert_same(load(FORMS[form]), clean)


@pytest.mark.parametrize(
    ("readings", "warning"),
    [
        (NAMED.encode("cp1252"), "read as cp1252.*--encoding"),
        (LONG + "2024-02-01 00:15:00,v,bus,10,,1.0", "row 10: skipped"),
        (LONG + "2024-02-01 00:1", "row 10: skipped"),
        (LONG + "\nEnd of report\n", "text under the table, in row 11"),
        (LONG.replace("30,,,2.0", "30"), "too few cells in row 8"),
    ],
)
def test_ambiguous_forms_give_it_with_a_warning(load, clean, readings, warning):
    with pytest.warns(JdseWarning, match=warning):
        assert_same(load(readings), clean)


def test_a_file_cut_within_its_last_number_is_pointed_out(load):
    with pytest.warns(JdseWarning, match="row 9: the file may end in the middle of a cell"):
        load(LONG[:-2])


def test_the_code_page_can_be_given(load, clean):
    assert_same(load(WIDE.encode("cp850"), METERS, encoding="cp850"), clean)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Müller; Bézier; Ångström", "cp1252"), ("Подстанция Северная, линия номер два", "cp1251")],
)
def test_code_pages_are_recognised(tmp_path, text, encoding):
    (tmp_path / "names").write_bytes(f"{text}\r\n".encode(encoding))
    assert read_text(tmp_path / "names", 1000) == f"{text}\n"


@pytest.mark.parametrize(
    ("number", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_ambiguous_decimal_mark_is_asked_for(load, number, point, comma):
    readings = HEADER.replace(",", ";") + f"1;v;bus;10;;{number};1\n"
    with pytest.raises(InputError, match=rf"row 2: '{number}'.*--decimal"):
        load(readings)
    assert load(readings, decimal=".").values.item() == point
    assert load(readings, decimal=",").values.item() == comma


def test_mixed_decimal_marks_are_refused(load):
    with pytest.raises(InputError, match=r"row 5: '-4.25'.*another decimal mark"):
        load(GERMAN.replace("4,25", "4.25"))


@pytest.mark.parametrize("option", ["date_order", "timezone", "decimal", "encoding"])
def test_a_wrong_option_is_named(load, option):
    with pytest.raises(InputError, match=f"unknown --{option.replace('_', '-')} 'x'"):
        load(LONG, **{option: "x"})
