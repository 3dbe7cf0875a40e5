import numpy as np
import pandas as pd
import pytest

from jdse.errors import InputError
from jdse.io.readings import load_recording
from tests.io.readings.samples import GRID, HEADER, LONG, assert_same, frame


def test_readings_become_per_unit_at_their_places(load):
    recording = load(LONG)
    base_ka = 100 / (3**0.5 * 20)
    assert recording.times.tolist() == ["2024-01-31 23:45:00", "2024-02-01 00:00:00"]
    assert recording.seconds.tolist() == [1706744700, 1706745600]
    assert recording.meters.measurement_type.tolist() == ["v", "va", "p", "q", "i"]
    assert recording.meters.row.tolist() == [0, 3, 3, 1, 5]
    first = [1.02, -np.pi / 20, -12.345, -0.0425, 0.3 / base_ka]
    np.testing.assert_allclose(recording.values, [first, [1.01, np.nan, np.nan, 0.065, np.nan]])
    np.testing.assert_allclose(recording.std[0], [0.004, np.pi / 1000, 0.02, 0.005, 0.01 / base_ka])
    as_read = recording.values[0] * recording.meters.scale
    np.testing.assert_allclose(as_read, [1.02, -9, 1234.5, -4.25, 0.3])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,v,bus,10,,1.0,-0.1", "std_dev is -0.1"),
        ("1,v,bus,10,,1.0,", "std_dev is empty"),
        ("1,v,bus,11,,1.0,0.1", "no bus 11"),
        ("1,v,bus,10.5,,1.0,0.1", "no bus '10.5'"),
        ("1,v,bus,7,,1.0,0.1", "the one with that name is bus 50"),
        ("1,v,bus,twin,,1.0,0.1", "bus 20, 21 share the name"),
        ("1,v,bus,,,1.0,0.1", "the element is empty"),
        ("1,v,bus,10,from,1.0,0.1", "bus 10 has no side 'from'"),
        ("1,p,line,3,,1.0,0.1", r"line 3 needs a side; give from \(bus 10\) or to"),
        ("1,p,line,3,hv,1.0,0.1", "line 3 has no side 'hv'"),
        ("1,p,line,3,30,1.0,0.1", "line 3 has no side '30'"),
        ("1,p,load,3,,1.0,0.1", "unknown element_type 'load'"),
        ("1,s,bus,10,,1.0,0.1", "unknown measurement_type 's'"),
        ("1,i,bus,50,,1.0,0.1", "needs the base kV of bus 50"),
        ("1,v,bus,10,,1.0 kV,0.1", "'1.0 kV' under 'value' is not a number"),
        ("1,v,bus,10,,1,02,0.1", "more cells than the header's 7"),
        ('1,v,bus,10,,1.0,"0.1\n2,v,bus,10,,1.0,0.1', "never closed"),
        ("1,,,,,1.0,0.1", "no measurement_type"),
        (",v,bus,10,,1.0,0.1", "no time"),
    ],
)
def test_mistakes_are_named_with_the_files_own_row(load, row, message):
    with pytest.raises(InputError, match=f"readings, row 6: .*{message}"):
        load(f"Export\n\n{HEADER}1,p,bus,10,,1.0,0.1\n\n{row}\n")


def test_unusable_readings_are_counted_and_exact_ones_kept(load):
    rows = ["v,bus,10,,-inf,1", "v,bus,30,,1,inf"]
    recording = load(HEADER + "".join(f"1,{row}\n" for row in [*rows, "p,bus,30,,0,0"]))
    assert recording.skipped == {"infinite": 2}
    assert recording.std.tolist() == [[0]]


def test_a_side_given_as_a_bus_is_the_same_meter(load):
    by_bus = f"{HEADER}1,p,line,3,20.0,5,1\n"
    assert load(by_bus).meters[["side", "row"]].to_numpy().tolist() == [["20", 1]]
    both = load(by_bus + "2,p,line,3,to,6,1\n")
    assert both.meters.side.tolist() == ["to"]
    assert both.values.tolist() == [[0.05], [0.06]]


def test_buses_switched_together_keep_their_own_meters(load):
    meters = load(f"{HEADER}1,p,bus,21,,5,1\n1,p,bus,20,,6,1\n").meters
    assert meters[["element", "repeat", "row"]].to_numpy().tolist() == [[20, 0, 1], [21, 0, 2]]


def test_units_and_deviations_may_differ_by_row(load):
    recording = load(f"{HEADER[:-1]},unit\n1,p,line,3,to,5,1,MW\n2,p,line,3,to,6000,2000,kW\n")
    np.testing.assert_allclose(recording.values, [[0.05], [0.06]])
    np.testing.assert_allclose(recording.std, [[0.01], [0.02]])


def test_a_time_with_no_reading_is_still_a_frame(load):
    recording = load(f"{HEADER}1,v,bus,10,,1,1\n2,v,bus,10,,,\n3,,,,,,\n")
    np.testing.assert_array_equal(recording.values, [[1], [np.nan], [np.nan]])


def test_two_meters_are_told_apart_by_deviation_when_one_is_missing(load):
    recording = load(f"{HEADER}1,v,bus,10,,1,0.5\n1,v,bus,10,,2,0.1\n2,v,bus,10,,3,0.5\n")
    assert recording.meters["repeat"].tolist() == [0, 1]
    np.testing.assert_array_equal(recording.values, [[2, 1], [np.nan, 3]])


def test_two_meters_are_told_apart_by_name(load):
    rows = ["1,v,bus,10,,1,1,a", "1,v,bus,10,,2,1,b", "2,v,bus,10,,4,1,a", "2,v,bus,10,,3,1,b"]
    assert load("\n".join([f"{HEADER[:-1]},name", *rows, ""])).values.tolist() == [[1, 2], [4, 3]]


def test_overlapping_exports_count_once(load, clean):
    recording = load(LONG + "".join(LONG.splitlines(True)[1:4]))
    np.testing.assert_array_equal(recording.values, clean.values)
    assert recording.skipped == {
        "each repeats another exactly, with its time, meter and std_dev": 3
    }


def test_two_tagged_meters_may_agree_and_keep_their_tags_and_units(load):
    rows = ["1,v,bus,10,,110,1,a,kV", "1,v,bus,10,,110,1,b,kV", "2,v,bus,10,,121,1,b,kV"]
    recording = load("\n".join([f"{HEADER[:-1]},tag,unit", *rows, ""]))
    assert recording.meters[["tag", "unit"]].values.tolist() == [["a", "kV"], ["b", "kV"]]
    as_written = recording.values * recording.meters["unit_scale"].to_numpy()
    np.testing.assert_allclose(as_written, [[110, 110], [np.nan, 121]])


def test_pandapowers_table_is_a_single_frame(load):
    table = pd.DataFrame(
        {
            "name": None,
            "measurement_type": ["v", "p"],
            "element_type": ["bus", "line"],
            "element": np.array([10, 3], np.uint32),
            "value": [1.0, 5.0],
            "std_dev": 0.1,
            "side": np.array([None, 20], object),
        }
    )
    before = table.copy()
    recording = load(table)
    assert (recording.times.tolist(), recording.values.tolist()) == ([0], [[1, 0.05]])
    pd.testing.assert_frame_equal(table, before)


def test_times_under_another_name_are_not_merged(load):
    with pytest.raises(InputError, match=r"no 'time' column.*'Moment'"):
        load(LONG.replace("time", "Moment") + LONG[len(HEADER) :].replace("2024", "2025"))


def test_times_may_be_the_index(load, clean):
    table = frame(LONG)
    assert_same(load(table.set_index(pd.to_datetime(table.pop("time")).rename(None))), clean)


@pytest.mark.parametrize("rows", ["", "1,v,bus,10,,,\n", "1,v,bus,10,,inf,1\n"])
def test_only_a_stream_may_have_no_reading(load, rows):
    with pytest.raises(InputError, match="no usable reading"):
        load(HEADER + rows)
    recording = load_recording(frame(HEADER + rows), GRID, allow_empty=True)
    assert recording.values.shape == (rows.count("\n"), 0)


@pytest.mark.parametrize("seed", range(10))
def test_row_order_does_not_matter(load, seed):
    random = np.random.default_rng(seed)
    places = ["v,bus,10,", "v,bus,Süd,", "p,line,3,to", "p,line,3,20", "q,trafo,0,hv"]
    rows = [
        f"{random.choice(['1', '1.0', '2', '10'])},{random.choice(places)},{random.normal()},"
        f"{random.choice([0.1, 0.5])}\n"
        for _ in range(20)
    ]
    one, other = (load(HEADER + "".join(random.permutation(rows))) for _ in range(2))
    assert_same(one, other)
    assert one.times.tolist() == other.times.tolist()
    assert np.isfinite(one.values).sum() == len(rows)
