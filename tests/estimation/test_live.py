import os
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from jdse import JdseWarning, ReadOptions, Stream
from jdse.estimation.live import Framer
from jdse.estimation.timeline import Timeline
from jdse.io.output import staged
from jdse.io.readings.feed import TableFeed
from tests.estimation.tools import METER, STATE, frame_of, tags_of

LIVE = ("estimate", "network.json", "feed.csv", "--live", "-o", "states.csv")
HEADER = "time,measurement_type,element_type,element,side,value,std_dev"


@pytest.fixture(scope="module")
def network_text(net):
    return pp.to_json(net)


@pytest.fixture
def readings(network_text, faulty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("network.json").write_text(network_text)
    return faulty.readings[frame_of(faulty.readings) < 5][HEADER.split(",")]


def assert_states_of(filtered, frames):
    states, expected = pd.read_csv("states.csv"), filtered.states[: 9 * frames]
    assert states["time"].tolist() == expected["time"].astype(str).tolist()
    np.testing.assert_allclose(states[STATE], expected[STATE], atol=1e-6, rtol=0)


def test_bad_rows_are_skipped_and_a_restart_carries_on(
    readings, filtered, jdse_command, monkeypatch
):
    lines, now = (
        readings.to_csv(index=False).splitlines(),
        readings["time"].iloc[len(readings) // 2],
    )
    wrong = {
        "2052-01-01 00:00:00,v,bus,0,,1.0,0.01": "future",
        f"{readings['time'].iloc[0]},v,bus,0,,1.0,0.01": "late",
        f"{now},v,bus,77,,1.0,0.01": "77",
        f"{now},v,bus,0,,1.x,0.01": "1.x",
        f"{now},tap,trafo,0,,99,": "cannot be 99",
        f"{now},v,bus": "3 cells",
        "noon,v,bus,0,,1.0,0.01": "noon",
    }
    lines[len(lines) // 2 : len(lines) // 2] = wrong
    Path("feed.csv").write_text("\n".join(lines))
    job, save = (*LIVE, "--checkpoint", "saved.npz", "--bad-meters", "meters.csv"), Stream.save

    def killed_in_the_fourth(stream, path):
        if stream._history.frames == 4:
            raise KeyboardInterrupt
        save(stream, path)

    with monkeypatch.context() as patch:
        patch.setattr(Stream, "save", killed_in_the_fourth)
        first = jdse_command(*job)
    assert first.status == 130
    skips = [line for line in first.err.splitlines() if "skipped" in line]
    assert [sum(cause in line for line in skips) for cause in wrong.values()] == [1] * len(wrong)
    assert_states_of(filtered, 4)

    second = jdse_command(*job)
    assert (second.status, "after 2 frames" in second.err) == (0, True)
    assert_states_of(filtered, 5)
    assert len(pd.read_csv("meters.csv"))
    assert "its own settings" in jdse_command(*job, "--filter", "wls").err


def test_a_wide_feed_warns_once_also_across_a_restart(readings, filtered, jdse_command):
    readings = readings.assign(tag=tags_of(readings))
    wide = readings.pivot(index="time", columns="tag", values="value").assign(spare=1)
    readings.drop_duplicates("tag")[["tag", *METER, "std_dev"]].to_csv("meters.csv", index=False)
    job = *LIVE, "--checkpoint", "saved.npz", "--filter", "wls", "--flows", "flows.csv.gz"
    wide[:2].to_csv("feed.csv", sep=";", decimal=",")
    assert jdse_command(*job, "--meters", "meters.csv").err.count("spare") == 1
    wide[2:3].to_csv("feed.csv")
    # The first was left by a kill during a save, and the second is another job's.
    with staged("saved.npz", "other.npz") as drafts:
        for draft in drafts:
            draft.touch()
        done = jdse_command(*job)
        assert [draft.parent.exists() for draft in drafts] == [False, True]
    assert (done.status, "spare" in done.err) == (0, False)
    assert pd.read_csv("flows.csv.gz").groupby("time").size().tolist() == [20] * 3
    np.testing.assert_allclose(
        pd.read_csv("states.csv")["vm_pu"], filtered.states["vm_pu"][:27], 0.05
    )


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--smooth"], "whole recording"),
        (["--flows", "flows.parquet"], "use .csv"),
        ([], "no column 'value'"),
    ],
)
def test_what_no_row_can_mend_is_refused(readings, jdse_command, more, cause):
    readings.drop(columns="value").to_csv("feed.csv", index=False)
    done = jdse_command(*LIVE, *more)
    assert (done.status, cause in done.err) == (2, True)
    assert not Path("states.csv").exists()


def framed(file, wait=5, **options):
    """The rows' times in each frame, with a timeline that moves as a stream's does."""
    stream, feed = (
        SimpleNamespace(timeline=Timeline()),
        TableFeed(file, "", None, ReadOptions(**options)),
    )
    for rows in Framer(feed, lambda: stream.timeline, wait):
        if stream.timeline.goes_back(rows[0].seconds):
            stream.timeline = Timeline(stream.timeline.before)
        stream.timeline = stream.timeline.after(np.array([rows[0].seconds]))
        yield [row.cells[0] for row in rows]


def text_of(times):
    return "".join(f"{each},v,bus,0,,1,1\n" for each in times).encode()


@pytest.mark.filterwarnings("ignore::jdse.JdseWarning")
@pytest.mark.parametrize(
    ("times", "frames"),
    [
        ("1 1 2 3 2 3 4 4", "1 1|2 2|3 3|4 4"),
        ("1 1 2 2 3 50 3 4 4 9000", "1 1|2 2|3 3|4 4"),
        ("1 1 2 2 9000 9000 9000 3 3 4 4", "1 1|2 2|3 3|4 4"),
        ("3e9 3e9 1 1 2 2", "1 1|2 2"),
        # An outage, after which a row from its time is late.
        ("1 1 2 2 900 900 901 901 3 902 902", "1 1|2 2|900 900|901 901|902 902"),
        # A clock that is wrong for two frames.
        ("1 1 2 2 900 900 901 901 5 5 6 6 7 7", "1 1|2 2|900 900|5 5|6 6|7 7"),
    ],
)
def test_stray_times_do_not_stop_the_true_ones(tmp_path, times, frames):
    (tmp_path / "feed").write_bytes(f"{HEADER}\n".encode() + text_of(times.split()))
    with (tmp_path / "feed").open("rb") as file:
        assert "|".join(map(" ".join, framed(file))) == frames


def test_a_feed_goes_through_the_hour_that_comes_twice(tmp_path):
    night = pd.date_range("2025-10-26 01:30", periods=12, freq="15min", tz="Europe/Berlin")
    (tmp_path / "feed").write_bytes(
        f"{HEADER}\n".encode() + text_of(night.tz_localize(None).repeat(2))
    )
    with (tmp_path / "feed").open("rb") as file:
        assert [len(rows) for rows in framed(file, timezone="Europe/Berlin")] == [2] * 12


@pytest.mark.parametrize("stamp", ["0001-01-01 00:00:00", "0001-01-01T00:00+02:00", "1e300"])
def test_a_placeholder_for_a_time_is_skipped(tmp_path, stamp):
    times = ["2025-01-01 12:00", "2025-01-01 12:15", "2025-01-01 12:15", stamp, "2025-01-01 12:30"]
    (tmp_path / "feed").write_bytes(f"{HEADER}\n".encode() + text_of(times))
    with (tmp_path / "feed").open("rb") as file, pytest.warns(JdseWarning, match="row 5.*skipped"):
        assert len([*framed(file, timezone="Europe/Berlin", every="15min")]) == 3


def test_a_frame_is_given_while_the_pipe_stays_open():
    read_end, write_end = os.pipe()
    os.write(write_end, f"{HEADER}\n".encode() + text_of([1, 1]))
    alarm = threading.Timer(60, os.close, [write_end])
    alarm.start()
    with os.fdopen(read_end, "rb") as file:
        frames, began = framed(file, wait=0.3), time.monotonic()
        assert next(frames) == ["1", "1"]
        os.write(write_end, text_of([2, 2]))
        assert next(frames) == ["2", "2"]
    alarm.cancel()
    assert time.monotonic() - began < 60
    os.close(write_end)
