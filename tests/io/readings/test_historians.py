"""Qualities, phases, and each device's own time stamps."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from jdse.errors import InputError, JdseWarning
from jdse.io.readings import ReadOptions
from tests.io.readings.samples import HEADER, LONG, METERS, WIDE, assert_same, frame

BAD_QUALITY = "their quality is marked as bad, uncertain or substituted"


def with_a_bad_row(good, bad):
    table = frame(LONG).astype({"value": object}).assign(Quality=good)
    table.loc[6, ["value", "std_dev", "Quality"]] = "???", np.nan, bad
    return table.to_csv(index=False)


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("Good", "Bad"),
        ("", "invalid"),
        ("OK", "Not topical"),
        ("Good_Clamped", "Uncertain_LastUsableValue"),
        ("192", "24"),
        ("193", "216"),
        ("good", "good|test"),
        ("Good", "Good (manual)"),
        ("Good", "GoodLocalOverride"),
        ("0x402", "0x00960000"),
        ("0x400C0", "0x400000"),
        ("0xC0", "64"),
        ("0", "0x80310000"),
        ("0", "-2147483648"),
    ],
)
def test_a_reading_of_bad_quality_is_skipped_and_counted(load, clean, good, bad):
    recording = load(with_a_bad_row(good, bad))
    assert_same(recording, clean)
    assert recording.skipped == {BAD_QUALITY: 1}


@pytest.mark.parametrize(("good", "bad"), [("0", "1"), ("1", "0"), ("100", "0"), ("Good", "X7")])
def test_an_unknown_quality_is_named_and_can_be_explained(load, clean, good, bad):
    with pytest.raises(InputError, match=f"row .: the quality .*'{bad}'.*--bad-quality"):
        load(with_a_bad_row(good, bad))
    assert_same(load(with_a_bad_row(good, bad), good_quality=good, bad_quality=f"9, {bad}"), clean)


@pytest.mark.parametrize(
    ("convention", "good", "bad"),
    [
        ("opc-da", "192", "0"),
        ("opc-da", "0x1C0", "0x54"),
        ("opc-ua", "0", "0x40000000"),
        ("opc-hda", "0x200C0", "0x40000"),
        *(("iec104", "0", bad) for bad in ("192", "1", "16", "32", "64", "128")),
        *(("iec61850", "0", bad) for bad in ("2", "3", "1024", "0000000000010", "4096")),
        *(("dnp3", "1", bad) for bad in ("0", "3", "5", "9", "17", "33", "65")),
        *(("c37.118", "0x0841", bad) for bad in ("0x8000", "0x4000", "0x2000", "0x200")),
    ],
)
def test_a_named_convention_reads_its_codes(load, clean, convention, good, bad):
    assert_same(load(with_a_bad_row(good, bad), quality=convention), clean)


@pytest.mark.parametrize(
    ("good", "bad", "told"),
    [
        ("192", "0", {}),
        ("0", "192", {"good_quality": "0"}),
        ("0", "65536", {}),
        ("1", "2", {}),
        ("192", "64", {"good_quality": "64"}),
    ],
)
def test_codes_that_no_one_convention_explains_are_refused(load, good, bad, told):
    with pytest.raises(InputError, match=r"give --quality opc-da\|opc-ua"):
        load(with_a_bad_row(good, bad), **told)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Status", "Good", "Bad"),
        ("Good", True, False),
        ("Questionable", 0, 1),
        ("Substituted", "", "True"),
    ],
)
def test_a_quality_may_go_by_another_name(load, clean, name, good, bad):
    assert_same(load(with_a_bad_row(good, bad).replace("Quality", name)), clean)


def test_a_historians_state_is_a_missing_value(load, clean):
    assert_same(load(with_a_bad_row("", "").replace("???", "Scan Off")), clean)


@pytest.mark.parametrize("name", ["LOAD.Quality", "load quality", "LOAD (status)", "Quality:LOAD"])
def test_a_wide_table_may_have_a_quality_for_a_tag(load, clean, name):
    recording = load(frame(WIDE).fillna({"LOAD": 7}).assign(**{name: [192, 8]}), METERS)
    assert_same(recording, clean)
    assert recording.skipped == {BAD_QUALITY: 1}


def test_tags_may_have_a_quality_for_each_row(load):
    wide = frame(WIDE).assign(quality=["good", "bad"])
    for table in (wide, wide.melt(["time", "quality"], var_name="tag")):
        assert np.isfinite(load(table, METERS).values).sum(axis=1).tolist() == [5, 0]


def by_phase(names=("L1", "L2", "L3"), unbalance=(-0.005, 0, 0.005)):
    """The sample's readings, with the voltage in kV to neutral."""
    table, phases = frame(LONG), []
    kind = table["measurement_type"]
    share = kind.map({"v": 110 / 3**0.5, "p": 1 / 3, "q": 1 / 3}).fillna(1)
    for turn, (name, apart) in enumerate(zip(names, unbalance, strict=True)):
        value = table["value"] * share * (1 + apart) - 120 * turn * (kind == "va")
        value = value.mask((kind == "va") & (value < -180), value + 360)
        phases.append(table.assign(value=value, std_dev=table["std_dev"] * share, phase=name))
    return pd.concat(phases, ignore_index=True).assign(unit=[*kind.map({"v": "kV"})] * 3)


@pytest.mark.parametrize("names", [("L1", "L2", "L3"), "abc", "acb", ("A-N", "B-N", "C-N"), "RST"])
def test_phases_give_the_balanced_readings(load, clean, names):
    assert_same(load(by_phase(names).sample(frac=1, random_state=0)), clean)


def test_phases_may_be_tags(load, clean):
    table = by_phase().assign(tag=lambda t: t["measurement_type"] + t["phase"])
    meters = table.drop_duplicates("tag").drop(columns=["time", "value"])
    recording = load(table.pivot(index="time", columns="tag", values="value"), meters)
    assert_same(recording, clean)
    assert recording.meters["tag"][0] == "vL1 + vL2 + vL3"


def test_voltages_between_phases_are_not_to_neutral(load):
    rows = "".join(f"1,v,bus,10,,110,1,kV,{pair}\n" for pair in ("L1-L2", "bc", "L3L1"))
    assert load(f"{HEADER[:-1]},unit,phase\n{rows}").values.item() == pytest.approx(1)


def test_a_missing_phase_is_said_and_never_summed_as_zero(load, clean):
    with pytest.warns(JdseWarning, match="a phase is missing from v at bus 10, p at bus 30;"):
        recording = load(by_phase().drop([8, 10]))
    assert np.isnan(recording.values[0, 2])
    assert list(recording.skipped.values()) == [2]
    assert recording.values[0, 0] == pytest.approx(1.02)
    assert recording.std[0, 0] > 2 * clean.std[0, 0]


def test_phases_too_far_apart_are_said(load, clean):
    with pytest.warns(JdseWarning, match="phases of v at bus 10 are too unbalanced"):
        assert_same(load(by_phase(unbalance=(-0.05, 0, 0.05))), clean)


def test_an_unknown_phase_is_named(load):
    with pytest.raises(InputError, match="row 16: 'L4' is not a phase"):
        load(by_phase(("L1", "L2", "L4")))


def staggered(zone=None):
    start = pd.Timestamp("2024-01-31 23:50", tz=zone)
    rows = [
        (start + timedelta(minutes=5 * k, seconds=late), "v", "bus", bus, 10 * k + bus, 0.1)
        for k in range(3)
        for bus, late in ((10, -0.3), (20, 0.04), (30, 0.4))
    ]
    return pd.DataFrame(rows, columns=HEADER.replace("side,", "").strip().split(","))


def test_each_devices_own_stamps_get_a_message_that_names_the_option(load):
    with pytest.warns(JdseWarning, match="--every 5min"):
        assert len(load(staggered()).times) == 9


@pytest.mark.parametrize("every", ["5min", "300s", 300, timedelta(minutes=5)])
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_every_gathers_readings_at_the_nearest_multiple(load, every, zone):
    times = pd.date_range("2024-01-31 23:50", periods=3, freq="5min", tz=zone)
    for table, label in ((staggered(zone), pd.Timestamp), (staggered(zone).astype(str), str)):
        recording = load(table, every=every)
        assert recording.times.tolist() == list(map(label, times))
        assert recording.values.tolist() == [[10, 20, 30], [20, 30, 40], [30, 40, 50]]


def test_every_keeps_each_meters_nearest_reading_by_the_local_clock(load):
    recording = load(staggered("Asia/Kolkata"), every="1h")
    assert [str(time) for time in recording.times] == ["2024-02-01 00:00:00+05:30"]
    assert recording.values.tolist() == [[30, 40, 50]]
    assert list(recording.skipped.values()) == [6]


@pytest.mark.parametrize("every", ["soon", "0min", "-5min", "5 parsecs", 1e300, np.nan])
def test_a_wrong_interval_is_refused(every):
    with pytest.raises(InputError, match="--every"):
        ReadOptions(every=every)
