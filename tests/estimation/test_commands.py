import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import jdse
from jdse.plots import plot_estimate
from tests.estimation.tools import METER, STATE, keys, rows_of

ESTIMATE = ("estimate", "network.json", "readings.csv")


@pytest.fixture
def folder(net, faulty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "network.json")
    faulty.readings.to_csv("readings.csv", index=False)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_estimate_writes_states_flags_and_a_plot(folder, jdse_command, filtered):
    more = "--flags", "f.csv", "--plot", "p.png", "--powers", "powers.csv"
    done = jdse_command(*ESTIMATE, "-o", "s.csv", *more)
    assert (done.status, done.out) == (0, "")
    assert "warning" not in done.err
    assert done.err.count(": bias since") == 1
    states, flags = pd.read_csv("s.csv"), pd.read_csv("f.csv", keep_default_na=False)
    assert list(states) == ["time", "bus", *STATE]
    pd.testing.assert_frame_equal(states, filtered.states, atol=1e-9, check_dtype=False)
    assert list(flags) == [
        "time",
        *METER,
        "value",
        "expected",
        "residual_sigma",
        "normalised_residual",
        "group",
    ]
    assert keys(flags) == keys(filtered.flags)
    assert list(pd.read_csv("powers.csv"))[2:] == ["p_mw", "q_mvar", "p_std_mw", "q_std_mvar"]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_shows_the_voltages_and_every_flag(filtered):
    magnitude, _, flagged = plot_estimate(filtered, [6]).axes
    (line,) = magnitude.lines
    np.testing.assert_array_equal(line.get_ydata(), filtered.states.query("bus == 6")["vm_pu"])
    assert sum(len(dots.get_offsets()) for dots in flagged.collections) == len(filtered.flags)


def test_a_wide_file_gives_the_same_states(folder, jdse_command, faulty, filtered):
    tags = faulty.readings[METER].astype(str).agg(".".join, axis=1)
    in_kw = rows_of(faulty.readings, "p")
    tagged = faulty.readings.assign(tag=tags, unit=np.where(in_kw, "kW", ""), sign=1 - 2 * in_kw)
    tagged.loc[in_kw, ["value", "std_dev"]] *= [-1e3, 1e3]
    tagged.pivot(index="time", columns="tag", values="value").to_csv("wide.csv")
    tagged.drop(columns=["time", "value"]).drop_duplicates().to_csv("meters.csv", index=False)
    options = ("--meters", "meters.csv", "-o", "s.csv", "--flags", "f.csv")
    assert jdse_command("estimate", "network.json", "wide.csv", *options).status == 0
    np.testing.assert_allclose(pd.read_csv("s.csv")[STATE], filtered.states[STATE], atol=1e-8)
    assert set(pd.read_csv("f.csv")["tag"]) <= set(tags)


def test_check_reports_and_writes_nothing(folder, jdse_command, faulty):
    readings = faulty.readings.copy()
    readings.loc[rows_of(readings, "p", "bus", 1), "value"] *= 1e3
    readings.loc[[3, 500], "value"] = np.inf
    readings.to_csv("readings.csv", index=False)
    before = contents(folder)
    done = jdse_command("check", "network.json", "readings.csv")
    assert done.status == 0
    for part in ("buses: 9", "frames: 48", "2 readings", "like kW", "every bus is observable"):
        assert part in done.out
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("network.json absent.csv -o s.csv", "no such file"),
        ("absent.json readings.csv -o s.csv", "no such file"),
        ("readings.csv network.json -o s.csv", "not a network"),
        ("case4gs readings.csv -o s.csv", "readings.csv, row"),
        ("network.json network.json -o s.csv", "not a table"),
        ("network.json -o s.csv", "no measurements of its own"),
        ("ieee14 readings.csv -o s.csv --filter kalman", "unknown filter"),
        ("network.json readings.csv", "--output"),
        ("network.json readings.csv -o s.csv --filter wls,ukf", "one filter"),
        ("network.json readings.csv -o s.csv --filter wls --smooth", "nothing to smooth"),
        ("network.json readings.csv -o s.csv --set sigma1=-1", "sigma1"),
        ("network.json readings.csv -o s.csv --plot p.doc", "p.doc"),
        ("network.json readings.csv -o s.csv --flags absent/f.csv", "no folder"),
        ("network.json readings.csv -o s.csv --flags s.csv", "two outputs"),
        ("network.json readings.csv -o readings.csv", "also an input"),
        ("network.json readings.csv -o s.csv --flags ./network.json", "also an input"),
        ("network.json read\0ings.csv -o s.csv", "NUL"),
        ("network.json readings.csv -o s\0.csv", "NUL"),
    ],
)
def test_bad_input_is_one_line_and_no_file(folder, jdse_command, arguments, cause):
    before = contents(folder)
    done = jdse_command("estimate", *arguments.split())
    assert (done.status, done.out) == (2, "")
    (line,) = done.err.splitlines()
    assert cause in line
    assert contents(folder) == before


@pytest.mark.parametrize(
    "call",
    [
        lambda path: jdse.estimate(path),
        lambda path: jdse.check("ieee14", path),
        lambda path: jdse.estimate("ieee14", params=path),
        lambda path: jdse.Stream("ieee14", "wls").save(path),
        lambda path: jdse.Stream.load(path, "ieee14"),
        jdse.write_example,
    ],
)
def test_a_nul_in_a_path_is_an_input_error(call):
    with pytest.raises(jdse.InputError, match="NUL"):
        call("some\0where.json")


def test_example_suggests_a_command_that_works(tmp_path, jdse_command):
    making = ("example", "-o", tmp_path / "a demo", "--frames", 48)
    _, *suggested = shlex.split(jdse_command(*making).out)
    assert jdse_command(*suggested).status == 0
    before = contents(tmp_path / "a demo")
    assert "states.csv" in before
    assert jdse_command(*making, "--seed", 1).status == 2
    assert contents(tmp_path / "a demo") == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_cleanly(folder):
    before = contents(folder)
    command = [sys.executable, "-m", "jdse", *ESTIMATE, "-o", "s.csv"]

    # A test run in the background passes on an ignored SIGINT.
    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c
    ) as job:
        assert "0%" in job.stderr.readline()
        job.send_signal(signal.SIGINT)
        assert job.stderr.read().strip() == "jdse: error: interrupted"
    assert job.returncode == 130
    assert contents(folder) == before
