import errno
import json
import os

import numpy as np
import pandas as pd
import pytest

from jdse.errors import InputError
from jdse.io.output import check_outputs, staged, write_json, write_table

TABLE = pd.DataFrame(
    {
        "time": ["-1.5", "2024-01-01 00:00+01:00", "-2e3"],
        "tag": ["=1+1", 'a,"b"', "-A1"],
        "bus": [-1, 2, 3],
        "value": [-1 / 3, np.nan, 1e-30],
    }
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text("input")
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["."], "a folder"),
        (["new/"], "a folder"),
        (["absent/out.csv"], "no folder"),
        (["in.csv/out.csv"], "no folder"),
        (["x" * 300], "cannot be written"),
        (["./in.csv"], "also an input"),
        (["soft.csv"], "also an input"),
        (["hard.csv"], "also an input"),
        (["out.csv", None, "./out.csv"], "two outputs"),
    ],
)
def test_bad_outputs_are_refused(folder, outputs, message):
    (folder / "soft.csv").symlink_to("in.csv")
    (folder / "hard.csv").hardlink_to("in.csv")
    with pytest.raises(InputError, match=message):
        check_outputs(outputs, [folder / "in.csv"])


def test_checking_good_outputs_leaves_nothing_behind(folder):
    check_outputs(["out", None, os.devnull, os.devnull, "/dev/stdout"], ["ieee14", TABLE, None])
    assert contents(folder) == {"in.csv": "input"}


def test_outputs_appear_together_with_ordinary_permissions(folder):
    with staged("a.csv.gz", None, "b.json") as (first, nothing, second):
        assert (first.suffixes, nothing) == ([".csv", ".gz"], None)
        first.write_text("a")
        second.write_text("b")
        assert not (folder / "a.csv.gz").exists()
    assert contents(folder) == {"in.csv": "input", "a.csv.gz": "a", "b.json": "b"}
    assert (folder / "b.json").stat().st_mode == (folder / "in.csv").stat().st_mode


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_a_failure_leaves_everything_as_it_was(folder, failure, seen):
    with pytest.raises(seen), staged("in.csv", "new.csv") as drafts:
        for draft in drafts:
            draft.write_text("half")
        raise failure
    assert contents(folder) == {"in.csv": "input"}


def test_a_link_is_written_through(folder):
    (folder / "link").symlink_to("in.csv")
    with staged("link") as (draft,):
        draft.write_text("new")
    assert contents(folder) == {"in.csv": "new", "link": "new"}


def test_devices_are_written_to(capfd):
    with staged("/dev/stdout", os.devnull) as (shown, dropped):
        shown.write_text("shown")
        dropped.write_text("dropped")
    assert capfd.readouterr().out == "shown"


@pytest.mark.parametrize(
    ("name", "delimiter"), [("t.csv", ","), ("t.TSV", "\t"), ("t.csv.gz", ",")]
)
def test_text_files_keep_numbers_and_defuse_formulas(tmp_path, name, delimiter):
    write_table(TABLE, tmp_path / name)
    found = pd.read_csv(tmp_path / name, sep=delimiter)
    expected = TABLE.assign(tag=["'=1+1", 'a,"b"', "'-A1"])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("name", "read"), [("t.xlsx", pd.read_excel), ("t.parquet", pd.read_parquet)]
)
def test_typed_files_keep_text_as_it_is(tmp_path, name, read):
    write_table(TABLE, tmp_path / name)
    pd.testing.assert_frame_equal(read(tmp_path / name), TABLE, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("name", "read"),
    [("t", pd.read_csv), ("t.xlsx", pd.read_excel), ("t.parquet", pd.read_parquet)],
)
def test_times_of_mixed_kinds_and_empty_tables_are_written(tmp_path, name, read):
    table = pd.DataFrame({"time": [pd.Timestamp("2024-01-01 00:00Z"), "noon"]})
    write_table(table, tmp_path / name)
    assert read(tmp_path / name).time.tolist() == ["2024-01-01 00:00:00+00:00", "noon"]
    write_table(TABLE[:0], tmp_path / name)
    assert list(read(tmp_path / name)) == list(TABLE)


def test_json_is_strict(tmp_path):
    data = {"a": np.array([[1, np.nan]]), "b": (np.int64(2), -np.inf), np.int8(3): np.True_}
    write_json(data, tmp_path / "out.json")
    expected = {"a": [[1, None]], "b": [2, None], "3": True}
    assert json.loads((tmp_path / "out.json").read_text()) == expected
