import numpy as np
import pandas as pd
import pytest

import jdse
from jdse.estimation import runner
from jdse.io.example import Change, make_day
from jdse.runtime import threads
from tests.estimation.tools import STATE, estimate, without

pytestmark = pytest.mark.filterwarnings("ignore::jdse.JdseWarning")


def streamed(net, readings, path, every):
    """Saved and loaded every few frames."""
    stream, results = jdse.Stream(net), []
    for _, frame in readings.groupby("time"):
        results.append(stream.update(frame))
        if len(results) % every == 0:
            stream.save(path)
            stream = jdse.Stream.load(path, net)
    return results


def assert_alike(results, batch):
    pd.testing.assert_frame_equal(results[-1].events, batch.events, atol=0.2)
    states = pd.concat([result.states for result in results])
    assert np.allclose(states[STATE], batch.states[STATE], atol=1e-5, equal_nan=True)


def test_a_stream_finds_the_same_events_and_keeps_them_when_saved(net, day, found, tmp_path):
    assert_alike(streamed(net, day.readings, tmp_path / "stream.npz", 5), found)


def test_a_saved_stream_keeps_its_running_and_dormant_hypotheses(net, tmp_path):
    """Only a voltmeter at the busbar tells a tap from the supply, so the evidence takes time."""
    moved = [Change(2, "tap", "trafo", number, -2) for number in (0, 1)]
    read = make_day(net, 12, switching=moved, spikes=0, missing=0).readings
    read = without(read, (read["measurement_type"] == "v") & (read["element"] != 1))
    batch = estimate(net, read)[0]
    assert_alike(streamed(net, read, tmp_path / "stream.npz", 2), batch)
    supply = batch.states.query("bus == 0")["vm_std_pu"].to_numpy()
    assert supply[1] < 0.005
    assert supply[3:].min() > 0.03 / 1.96


def test_a_saved_stream_goes_on_not_searching(net, day, tmp_path):
    jdse.Stream(net, search=False).save(tmp_path / "stream.npz")
    frame = day.readings[day.readings["time"] == day.positions["time"].iloc[2]]
    assert jdse.Stream.load(tmp_path / "stream.npz", net).update(frame).events.empty
    assert "shunt" in jdse.Stream(net).update(frame).events["element_type"].tolist()


def test_blocks_that_were_taken_during_a_false_alarm_change_nothing(net, monkeypatch):
    readings = make_day(net, 24, missing=0).readings
    is_hit = (readings["element_type"] == "line") & (readings["element"] == 2)
    readings.loc[is_hit & (readings["time"] == readings["time"].unique()[12]), "value"] = 0
    whole, blocks, is_same, kept = estimate(net, readings)[0], runner._blocks, threads._is_same, []
    monkeypatch.setattr(runner, "_blocks", lambda frames, _: blocks(frames, 2))
    monkeypatch.setattr(threads, "_is_same", lambda *two: kept.append(is_same(*two)) or kept[-1])
    pd.testing.assert_frame_equal(estimate(net, readings)[0].states, whole.states, check_exact=True)
    assert any(kept)
