import copy
import json
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import jdse
from tests.estimation.tools import (
    METER,
    STATE,
    estimate,
    frame_of,
    keys,
    rows_of,
    sound_recording,
    tags_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::jdse.JdseWarning")

# Saved after the first 8 frames of the `faulty` recording. It must never be made again.
FORMAT_1 = Path(__file__).with_name("stream-format-1.npz")


@pytest.fixture(scope="module")
def frames(faulty):
    return [frame for _, frame in faulty.readings.groupby("time")]


@pytest.fixture(scope="module")
def saved(net, frames, tmp_path_factory):
    stream, path = jdse.Stream(net), tmp_path_factory.mktemp("stream") / "saved.npz"
    fed(stream, frames[:8])
    stream.save(path)
    return path


def fed(stream, frames):
    return pd.concat([stream.update(frame).states for frame in frames], ignore_index=True)


def assert_part_of(states, whole, tolerance=1e-7):
    same_rows = states[["time", "bus"]].merge(whole, how="left")
    np.testing.assert_allclose(states[STATE], same_rows[STATE], atol=tolerance, rtol=0)


def test_a_stream_gives_what_the_batch_does(net, frames, filtered):
    stream = jdse.Stream(net)
    results = [stream.update(frame) for frame in frames]
    assert_part_of(pd.concat(result.states for result in results), filtered.states)
    assert keys(pd.concat(result.flags for result in results)) == keys(filtered.flags)


def test_so_it_does_with_gaps_empty_frames_and_fewer_meters(net, faulty):
    frame = frame_of(faulty.readings)
    readings = faulty.readings.assign(time=frame**2 + 1000 * (frame > 9))
    absent = (frame == 4) | (frame.between(6, 8) & rows_of(readings, "q"))
    batch, _ = estimate(net, readings.assign(value=readings["value"].mask(absent)))
    stream = jdse.Stream(net)
    for time in readings["time"].unique()[:14]:
        rows = readings[(readings["time"] == time) & ~absent].drop(columns="time")
        # After such gaps the forecast is vague, and rounding grows. This is 0.005 of an angle's σ.
        assert_part_of(stream.update(rows, time).states, batch.states, 1e-4)


def test_a_filter_that_remembers_each_meter_carries_on_when_meters_join(net, frames, tmp_path):
    stream, path = jdse.Stream(net, "gm-ukf"), tmp_path / "saved.npz"
    fed(stream, [frames[0].iloc[3:]])
    stream.save(path)
    states = fed(stream, frames[1:3])
    assert np.isfinite(states[STATE]).all(axis=None)
    assert_part_of(fed(jdse.Stream.load(path, net), frames[1:3]), states)


def test_a_loaded_stream_carries_on(net, frames, filtered, saved):
    assert_part_of(fed(jdse.Stream.load(saved, net), frames[8:12]), filtered.states)


def test_a_stream_saved_before_any_frame_starts_afresh(net, frames, filtered, tmp_path):
    jdse.Stream(net).save(tmp_path / "new")
    assert_part_of(fed(jdse.Stream.load(tmp_path / "new", net), frames[:2]), filtered.states)


def test_a_stream_of_format_1_still_opens(net, frames, filtered):
    stream = jdse.Stream.load(FORMAT_1, net)
    with pytest.raises(jdse.InputError, match="not later"):
        stream.update(frames[7])
    states, expected = (
        table[table["time"] == frames[8]["time"].iloc[0]].reset_index()
        for table in (stream.update(frames[8]).states, filtered.states)
    )
    np.testing.assert_allclose(states["vm_pu"], expected["vm_pu"], atol=1e-3)
    # Its memory shows in a std below that of a stream that starts here.
    fresh = jdse.Stream(net, "adaptive-ckmmc").update(frames[8]).states
    assert all(states["vm_std_pu"] < 0.8 * fresh["vm_std_pu"])


def test_a_refused_frame_leaves_the_stream_as_it_was(net, frames, filtered, saved):
    stream = jdse.Stream.load(saved, net)
    refused = {
        "not later": frames[3],
        "no frame": frames[8][:0],
        "std_dev": frames[8].assign(std_dev=-1),
        "DataFrame": frames[8].to_dict(),
    }
    for cause, readings in refused.items():
        with pytest.raises(jdse.InputError, match=cause):
            stream.update(readings)
    assert_part_of(fed(stream, frames[8:9]), filtered.states)


def test_it_takes_files_and_several_frames(net, frames, filtered, saved, tmp_path):
    stream = jdse.Stream.load(saved, net)
    pd.concat(frames[8:11]).to_parquet(tmp_path / "three.parquet")
    frames[11].drop(columns="time").to_csv(tmp_path / "one.csv", index=False)
    three = stream.update(tmp_path / "three.parquet")
    one = stream.update(tmp_path / "one.csv", frames[11]["time"].iloc[0])
    assert (len(three.frames), len(one.frames)) == (3, 1)
    assert_part_of(pd.concat([three.states, one.states]), filtered.states)


def test_a_frame_from_the_far_future_is_forgotten(net, frames, filtered, saved, tmp_path):
    stream = jdse.Stream.load(saved, net)
    wrong = stream.update(frames[30], "2052-01-01 00:00:00")
    assert "future_frame" in [each.kind for each in wrong.warnings]
    stream.save(tmp_path / "ahead.npz")
    assert_part_of(fed(stream, frames[8:10]), filtered.states)
    with pytest.raises(jdse.InputError, match="not later"):
        stream.update(frames[8])
    loaded = jdse.Stream.load(tmp_path / "ahead.npz", net)
    assert "wrong_clock" in [each.kind for each in loaded.update(frames[8]).warnings]


def test_a_saved_stream_remembers_its_meters_on_a_network_with_more(net, frames, tmp_path):
    first, second = (frame.assign(tag=tags_of(frame)).set_index("tag") for frame in frames[:2])
    meters = first.drop(columns=["time", "value"]).reset_index()
    rows = [each[["value"]].T.assign(time=each["time"].iloc[0]) for each in (first, second)]
    rows = [row.filter([*first.index, "time"]) for row in rows]
    stream = jdse.Stream(net, "wls", meters=meters)
    stream.update(rows[0])
    stream.save(tmp_path / "saved.npz")
    more = copy.deepcopy(net)
    pp.create_line(more, 0, 2, 9, net.line.at[0, "std_type"], in_service=False)
    loaded = jdse.Stream.load(tmp_path / "saved.npz", more).update(rows[1])
    assert_part_of(loaded.states, stream.update(rows[1]).states)
    assert len(loaded._recording.meters) == len(meters)


def test_a_meter_is_known_by_its_tag(net, frames):
    stream, voltage = jdse.Stream(net, "wls"), frames[0][rows_of(frames[0], "v")][:1]
    others = frames[0].drop(voltage.index)
    steps = [{"": 1.0}, {"b": 1.01}, {"a": 1.02, "b": 1.03}, {"a": 1.04}]
    read = []
    for time, values in enumerate(steps):
        own = [voltage.assign(tag=tag, value=value) for tag, value in values.items()]
        recording = stream.update(pd.concat([others, *own]), time)._recording
        is_there = rows_of(recording.meters, *voltage.iloc[0][METER[:3]])
        read.append(np.nan_to_num(recording.values[0, is_there]).tolist())
    assert read == [[1.0], [1.01], [1.03, 1.02], [0, 1.04]]


def header_with(**changes):
    return lambda arrays: {"header": json.dumps(json.loads(str(arrays["header"])) | changes)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (header_with(format=4), "format"),
        (header_with(filter="kalman"), "unknown filter"),
        (header_with(settings={"sigma1": -1}), "sigma1"),
        (header_with(seconds=None), "damaged"),
        (header_with(seconds=[3, 2]), "damaged"),
        (header_with(history=7), "damaged"),
        (lambda arrays: {"x": arrays["x"][1:]}, "damaged"),
        (lambda arrays: {"belief.own": arrays["belief.own"] * np.nan}, "damaged"),
        (lambda arrays: {"x": arrays["x"].astype(object)}, "damaged"),
    ],
)
def test_altered_files_are_refused(net, saved, tmp_path, change, cause):
    with np.load(saved) as arrays:
        np.savez(tmp_path / "altered.npz", **dict(arrays) | change(arrays))
    with pytest.raises(jdse.InputError, match=rf"altered\.npz.*{cause}"):
        jdse.Stream.load(tmp_path / "altered.npz", net)


@pytest.mark.parametrize("damage", ["empty", "cut short", "overwritten"])
def test_damaged_files_are_refused(net, saved, tmp_path, damage):
    whole = saved.read_bytes()
    start, end = whole[: len(whole) // 3], whole[len(whole) // 3 + 64 :]
    content = {"empty": b"", "cut short": start, "overwritten": start + b"?" * 64 + end}
    (tmp_path / "damaged").write_bytes(content[damage])
    with pytest.raises(jdse.InputError, match="damaged"):
        jdse.Stream.load(tmp_path / "damaged", net)


def test_another_network_is_refused(saved):
    with pytest.raises(jdse.InputError, match="other buses"):
        jdse.Stream.load(saved, "ieee14")


def test_a_stream_is_not_saved_over_its_network(net, saved, tmp_path):
    network = tmp_path / "network.json"
    pp.to_json(net, str(network))
    for stream in (jdse.Stream(network), jdse.Stream.load(saved, network)):
        with pytest.raises(jdse.InputError, match="also an input"):
            stream.save(network)


@pytest.mark.parametrize("factor", [1, 3])
def test_only_a_truly_understated_sigma_is_warned_of_in_the_first_frames(net, factor):
    for seed in range(6):
        readings, stream = sound_recording(net, 4, seed=seed).readings, jdse.Stream(net)
        readings["std_dev"] /= factor
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _, frame in readings.groupby("time"):
                stream.update(frame)
        assert any("std_dev allows" in str(each.message) for each in caught) == (factor > 1)
