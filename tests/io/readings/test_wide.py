import numpy as np
import pytest

from jdse.errors import InputError, JdseWarning
from tests.io.readings.samples import LONG, METERS, WIDE, assert_same, frame


@pytest.mark.parametrize(
    "readings",
    [
        WIDE,
        WIDE.upper(),
        WIDE.replace("time", ""),
        WIDE.replace("time", "Timestamp (UTC)"),
        "Plant,North\nFrom,January\n\n" + WIDE,
        frame(WIDE).iloc[::-1, ::-1],
        frame(WIDE).set_index("time"),
        frame(WIDE).melt("time", var_name="tag"),
    ],
    ids=["plain", "upper", "unnamed time", "time note", "titles", "reversed", "index", "stacked"],
)
def test_a_wide_table_gives_the_long_ones_recording(load, clean, readings):
    recording = load(readings, METERS)
    assert_same(recording, clean)
    assert recording.meters.tag.tolist() == ["U Süd", "PHI", "LOAD", "Q3", "I.T1"]


def test_meters_may_be_a_dataframe(load, clean):
    assert_same(load(WIDE, frame(METERS)), clean)


def test_two_tags_on_one_quantity_are_two_meters(load):
    meters = METERS.splitlines(True)[0] + "b,va,bus,10,,0.1,rad,-\na,va,bus,10,,0.1,RAD,\n"
    recording = load("time,b,a\n1,0.5,0.25\n", meters)
    assert recording.meters[["tag", "repeat"]].to_numpy().tolist() == [["a", 0], ["b", 1]]
    np.testing.assert_allclose(recording.values, [[0.25, -0.5]])


def test_what_does_not_match_is_named(load):
    with pytest.warns(JdseWarning) as caught:
        load(WIDE.replace("PHI", "Weather"), METERS)
    ignored, unused = (str(warning.message) for warning in caught)
    assert "ignored column 'Weather'" in ignored
    assert "no column for meter 'PHI'" in unused


@pytest.mark.parametrize(
    ("readings", "meters", "message"),
    [
        (WIDE, None, "--meters"),
        ("time,tag,value\n1,,2\n1,U Süd,2\n", METERS.split("PHI")[0], "row 2: a value with no tag"),
        (WIDE.replace("PHI", "Q3"), METERS, "two columns are called 'Q3'"),
        (WIDE.replace("6500", "high"), METERS, "row 3: 'high' under 'Q3'"),
        ("time,a,b\n1,2,3\n", METERS, "no column is a tag"),
        (frame(WIDE).drop(columns="time"), METERS, "no column 'time'"),
        (WIDE, METERS.replace("PHI", "Q3"), "meters, row 5: tag 'Q3' is also in row 3"),
        (WIDE, METERS.replace("kvar", "kW"), "row 5: 'kW' is not a unit of 'q'"),
        (WIDE, METERS.replace("kW,-1", "kW,2"), "row 4: the sign is '2'"),
        (WIDE, METERS.replace("A,1", "A,-1"), "row 6: 'i' is a magnitude"),
        (WIDE, METERS.replace("bus,Süd", "bus,50"), "row 2: a voltage in kV .* base kV"),
        (WIDE, METERS.replace("tag", "label"), "no column 'tag'"),
    ],
)
def test_mistakes_are_named(load, readings, meters, message):
    with pytest.raises(InputError, match=message):
        load(readings, meters)


def test_meters_that_are_not_needed_are_pointed_out(load):
    with pytest.warns(JdseWarning, match="meters is not used"):
        load(LONG, METERS)


def test_a_scale_factor_is_not_ignored_in_silence(load):
    with pytest.warns(JdseWarning, match="column 'Scale' is not applied"):
        load(WIDE, frame(METERS).assign(Scale=10))
