"""Faulty meters, from the readings to the list of meters to visit."""

import numpy as np
import pandas as pd
import pytest

import jdse
from jdse.grid.recording import meter_names
from jdse.io.example import MeterFault, make_day
from tests.estimation.tools import METER, estimate, frame_of, rows_of

FRAMES, BEGAN, MENDED = 40, 8, 24
PLANTED = [
    MeterFault("stuck", ("p", "line", 0, "from"), BEGAN),
    MeterFault("ratio", ("p", "line", 8, "from"), BEGAN, size=2),
    MeterFault("bias", ("v", "bus", 6, ""), BEGAN, size=-10),
    MeterFault("erratic", ("q", "line", 3, "from"), BEGAN, size=25),
    MeterFault("reversed", ("p", "line", 4, "from"), BEGAN, MENDED),
]


@pytest.fixture(scope="module")
def day(net):
    return make_day(net, FRAMES, 5, faults=PLANTED)


@pytest.fixture(scope="module")
def result(net, day):
    return estimate(net, day.readings)[0]


@pytest.fixture(scope="module")
def clean(net):
    return make_day(net, 12, 6, spikes=0, missing=0).readings


def lasting(result):
    return result.bad_meters.query("fault != 'spikes'").set_index(METER)


def test_each_fault_is_named_with_its_size_and_start(day, result):
    found, planted = lasting(result), day.faulty_meters.set_index(METER)
    assert found["fault"].to_dict() == planted["fault"].to_dict()
    late = pd.to_datetime(found["began"]) - pd.to_datetime(planted["began"])
    assert late.abs().max() <= pd.Timedelta("30min")
    by_kind = found.set_index("fault")
    assert by_kind.loc["bias", "size"] == pytest.approx(-0.04, rel=0.2)
    assert by_kind.loc["ratio", "ratio"] == pytest.approx(2, rel=0.1)
    assert set(found["group"]) == {""}


def test_a_mended_meter_is_trusted_again(day, result):
    assert lasting(result)["mended"].tolist() == [False] * 4 + [True]
    meter, mended = PLANTED[-1].meter, day.faulty_meters["last"].iloc[-1]
    flags, readings = (table[rows_of(table, *meter)] for table in (result.flags, day.readings))
    assert flags["time"].isin(readings["time"][readings["time"] <= mended]).sum() > 12
    assert (flags["time"] > mended).sum() <= 1


def test_a_stream_keeps_the_list_across_a_save(net, day, result, tmp_path):
    stream = jdse.Stream(net)
    for number, (_, frame) in enumerate(day.readings.groupby("time")):
        if number == 15:
            stream.save(tmp_path / "stream.npz")
            stream = jdse.Stream.load(tmp_path / "stream.npz", net)
        latest = stream.update(frame)
    same = ["fault", "began", "mended", "group"]
    pd.testing.assert_frame_equal(lasting(latest)[same], lasting(result)[same])


def spoilt(readings, meter, sigmas, since=0):
    wrong = rows_of(readings, *meter) & (frame_of(readings) >= since)
    return readings.assign(value=readings["value"] + sigmas * readings["std_dev"] * wrong)


@pytest.mark.parametrize("filter", [None, "wls"])
def test_of_two_voltmeters_that_disagree_both_are_named(net, clean, filter):
    """The town's powers give each voltage's drop, and say next to nothing of the level."""
    is_power = clean["measurement_type"].isin(["p", "q"]) & (clean["element"] > 4)
    kept = clean[is_power | rows_of(clean, "v", "bus", 4) | rows_of(clean, "v", "bus", 8)]
    result = estimate(net, spoilt(kept, ("v", "bus", 8), 12), filter)[0]
    other = {4: "v at bus 8", 8: "v at bus 4"}
    for table in result.flags, lasting(result).reset_index():
        assert len(table)
        assert table["group"].tolist() == table["element"].map(other).tolist()


def test_a_group_is_the_meters_whose_removal_clears_the_frame(net, clean):
    """The Farm's load and its cable's flow check each other, and nothing else does."""
    frame = clean[frame_of(clean) == 0]
    gone = rows_of(frame, "p", "bus", 4) | rows_of(frame, "p", "bus", 8)
    gone |= (frame["measurement_type"] == "i") | (frame["element_type"] == "trafo")
    frame = spoilt(frame[~gone], ("p", "bus", 7), 30).reset_index(drop=True)
    flags = estimate(net, frame, "wls")[0].flags
    worst = flags.loc[[flags["normalised_residual"].abs().idxmax()]]
    group = {*meter_names(worst.assign(tag="")), *worst["group"].item().split(", ")}

    suspects = frame[frame["measurement_type"] == "p"].assign(tag="")
    stream, chi2 = jdse.Stream(net, "wls"), {}
    for time, (row, name) in enumerate(zip(suspects.index, meter_names(suspects), strict=True)):
        chi2[name] = stream.update(frame.drop(row), time).frames["chi2"].item()
    chi2 = pd.Series(chi2)
    assert len(group) > 1
    assert group == set(chi2.index[chi2 < chi2.min() + 9])
    assert np.median(chi2) > chi2.min() + 100
