import numpy as np
import pandas as pd
import pytest

from jdse.errors import InputError, JdseWarning
from tests.io.readings.samples import LONG, METERS, assert_same, at_times, frame


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%d %H.%M",
        "%Y-%m-%d %H:%M:%S UTC",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y, %I:%M %p",
        "%a, %d %b %Y %H:%M:%S +0000",
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_dates_are_read_and_kept_as_given(load, clean, spelling):
    table = frame(LONG)
    table["time"] = pd.to_datetime(table.time).dt.strftime(spelling)
    recording = load(table[::-1].to_csv(index=False))
    assert_same(recording, clean)
    assert recording.times.tolist() == table.time.unique().tolist()


def test_date_and_time_may_be_two_columns(load, clean):
    assert_same(load("date," + LONG.replace(" ", ",")), clean)


def test_numbers_are_ordered_as_numbers(load):
    assert load(at_times(10, 9, -1, "1e2", 0.5)).times.tolist() == ["-1", "0.5", "9", "10", "1e2"]


def test_spellings_of_one_instant_are_one_frame(load):
    times = ["2024-06-02 02:00+02:00", "2024-06-01 24:00 GMT", "2024-06-01 8:00 PM EDT"]
    assert load(at_times(*times)).values.tolist() == [[0, 1, 2]]


def test_an_ambiguous_date_order_is_asked_for(load):
    readings = at_times("01/02/2024 00:00", "02/01/2024 00:00")
    with pytest.raises(InputError, match=r"row 2: .*--date-order dmy or --date-order mdy"):
        load(readings)
    assert load(readings, date_order="dmy").values.ravel().tolist() == [1, 0]
    assert load(readings, date_order="mdy").values.ravel().tolist() == [0, 1]
    with pytest.warns(JdseWarning, match="read day first"):
        assert load(readings.replace("/", ".")).values.ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "row 3: .*another order than the other rows"),
        (["01/01/2024", "01/14/2024"], {"date_order": "dmy"}, "row 3: .*than --date-order dmy"),
        (["24-01-31", "24-02-01"], {}, "--date-order ymd"),
        (["28/02/24", "31/02/24"], {}, "row 3: .*not a date"),
        (["2024-01-01", "2024-01-01 25:00"], {}, "row 3: .*not a date"),
        (["2024-01-01", "Jan 2024"], {}, "row 3: .*not a date"),
        (["2024-01-01", "2024-01-02", "7"], {}, "row 4: .*unlike the others"),
        (["2024-01-01 00:00", "00:15"], {}, "row 3: .*has no date"),
        (["2024-01-01 00:00Z", "2024-01-01 05:00"], {}, "row 3: .*--timezone"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "row 2: .*is skipped"),
    ],
)
def test_wrong_times_are_named(load, times, options, message):
    with pytest.raises(InputError, match=message):
        load(at_times(*times), **options)


def autumn_night(step):
    """Two meters that count the frames, over the night when Berlin's clocks go back."""
    times = pd.date_range("2024-10-26 22:00Z", "2024-10-27 04:00Z", freq=step)
    local = times.tz_convert("Europe/Berlin")
    rows = [(t, "v", "bus", bus, n, 0.1) for n, t in enumerate(local) for bus in (10, 30)]
    names = ["time", "measurement_type", "element_type", "element", "value", "std_dev"]
    return pd.DataFrame(rows, columns=names)


def without_offsets(table):
    return table.assign(time=table.time.dt.tz_localize(None))


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    "arrange",
    [lambda t: t, lambda t: t[::-1], lambda t: t.sort_values("element", kind="stable")],
    ids=["forwards", "backwards", "by meter"],
)
def test_the_repeated_hour_is_never_merged(load, step, arrange):
    table = autumn_night(step)
    expected = load(table.to_csv(index=False))
    np.testing.assert_array_equal(expected.values[:, 0], np.arange(len(table) / 2))
    local = arrange(without_offsets(table))
    with pytest.raises(InputError, match=r"02:00:00' comes twice.*--timezone"):
        load(local)
    assert_same(load(local, timezone="Europe/Berlin"), expected)


def test_the_repeated_hour_may_have_gaps(load):
    table = autumn_night("15min").drop([16, 19, 24])
    assert_same(load(without_offsets(table), timezone="Europe/Berlin"), load(table))


def test_the_repeated_hour_of_a_wide_table(load):
    wide = without_offsets(autumn_night("1h"))[::2][["time", "value"]]
    meters = frame(METERS)[1:2].assign(tag="value", unit="rad")
    with pytest.raises(InputError, match="--timezone"):
        load(wide, meters)
    assert load(wide, meters, timezone="Europe/Berlin").values.ravel() == pytest.approx(range(7))


@pytest.mark.parametrize("seed", range(3))
def test_the_repeated_hour_is_refused_in_shuffled_rows(load, seed):
    table = without_offsets(autumn_night("15min")).sample(frac=1, random_state=seed)
    with pytest.raises(InputError, match="UTC offsets"):
        load(table, timezone="Europe/Berlin")


def test_two_meters_all_night_are_not_a_repeated_hour(load):
    table = without_offsets(autumn_night("1h")).drop_duplicates(["time", "element"])
    assert load(table.assign(element=10, value=range(12))).values.shape == (6, 2)
