import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest

from jdse import limits
from jdse.errors import InputError, JdseWarning
from jdse.io.readings import ReadOptions, load_recording
from tests.io.readings.samples import GRID, LONG, METERS, WIDE, assert_same, frame


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return file.getvalue()


def dated(text):
    table = frame(text)
    return table.assign(time=pd.to_datetime(table.time)) if "time" in table else table


FORMATS = {
    "csv": str.encode,
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "xlsx": lambda text: workbook(Data=dated(text)),
    "parquet": lambda text: dated(text.replace(",30,", ",Town,")).to_parquet(),
}


@pytest.mark.parametrize("save", FORMATS.values(), ids=FORMATS)
def test_every_table_may_have_any_format(load, clean, save):
    assert_same(load(save(LONG)), clean)
    assert_same(load(save(WIDE), save(METERS)), clean)


def test_the_sheet_is_found_or_asked_for(load, clean):
    notes = pd.DataFrame({"About": ["Exported on Monday"]})
    assert_same(load(workbook(Notes=notes, Data=dated(LONG))), clean)
    months = workbook(May=dated(LONG)[:2], June=dated(LONG))
    with pytest.raises(InputError, match=r"'May', 'June'.*--sheet"):
        load(months)
    assert_same(load(months, sheet="june"), clean)
    assert_same(load(months, sheet=2), clean)
    with pytest.raises(InputError, match="unknown --sheet 'July'"):
        load(months, sheet="July")


def test_readings_and_meters_may_share_a_workbook(tmp_path, clean):
    path = tmp_path / "plant.xlsx"
    path.write_bytes(workbook(Meters=frame(METERS), Data=dated(WIDE)))
    assert_same(load_recording(path, GRID, meters=path, options=ReadOptions(sheet="Data")), clean)


def test_a_workbook_may_mix_numbers_and_text(load, clean):
    table = dated(LONG).astype(object)
    table.loc[2, ["time", "element", "value"]] = "31.01.2024 23:45", "30", "1.234,5"
    assert_same(load(workbook(Data=table)), clean)


def test_a_formula_with_no_result_is_not_an_empty_cell(load, clean):
    assert_same(load(workbook(Data=dated(LONG).assign(note="=1+1"))), clean)
    with pytest.raises(InputError, match="row 4: 'a formula with no stored result' under 'value'"):
        load(workbook(Data=dated(LONG).assign(value="=1+1")))


@pytest.mark.parametrize(
    ("limit", "kind"),
    [("FILE_BYTES", "csv"), ("READINGS", "csv"), *(("UNPACKED_BYTES", kind) for kind in FORMATS)],
)
def test_limits_are_enforced(load, monkeypatch, limit, kind):
    monkeypatch.setattr(limits, limit, 9)
    with pytest.raises(InputError, match=r"readings: .* over the limit of 9"):
        load(FORMATS[kind](LONG))


def test_what_is_not_a_table_is_named(load, tmp_path):
    for path, message in [(tmp_path / "absent", "no such file"), (tmp_path, "a folder")]:
        with pytest.raises(InputError, match=message):
            load_recording(path, GRID)
    for content, message in [
        (b"", "empty"),
        (b"\n \n", "empty"),
        (b"\xd0\xcf\x11\xe0", "save it as plain .xlsx"),
        (bytes(range(128)), "not a text file"),
    ]:
        with pytest.raises(InputError, match=message):
            load(content)


def damaged(data, random):
    start = random.integers(len(data))
    end = start + random.choice([0, 1, 5, len(data)])
    noise = random.choice([*b'\n",;.-:/e9 #', *random.bytes(4)], random.integers(3))
    return data[:start] + bytes(noise.tolist()) + data[end:]


@pytest.mark.parametrize("save", FORMATS.values(), ids=FORMATS)
@pytest.mark.parametrize("target", ["long", "wide", "meters"])
def test_damage_gives_an_input_error_and_nothing_else(load, save, target):
    warnings.simplefilter("ignore", JdseWarning)
    random = np.random.default_rng(0)
    data = save({"long": LONG, "wide": WIDE, "meters": METERS}[target])
    messages = []
    for _ in range(20):
        broken = damaged(data, random)
        try:
            load(*{"long": [broken], "wide": [broken, METERS], "meters": [WIDE, broken]}[target])
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all(len(message.splitlines()) == 1 for message in messages)
