"""Times and per cents as spreadsheets and historians store them."""

import io
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jdse.errors import InputError, JdseWarning
from tests.io.readings.samples import HEADER, at_times, frame

TIMES = pd.date_range("2024-01-13 23:30", periods=4, freq="15min")
SECONDS = [stamp.timestamp() for stamp in TIMES]
SERIALS = [round(45304 + (23.5 + k / 4) / 24, 10) for k in range(4)]
DAYS = [date(2024, 1, 13)] * 3 + [date(2024, 1, 14)]
SPANS = [timedelta(hours=hours) for hours in (23.5, 23.75, 24, 0.25)]


def table(times, **more):
    return frame(at_times(*range(len(times)))).assign(time=pd.Series(times, dtype=object), **more)


def workbook(table, **formats):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [
        table.columns,
        *table.astype(object).where(table.notna(), None).itertuples(index=False),
    ]:
        book.active.append(list(row))
    for name, number_format in formats.items():
        for (cell,) in book.active.iter_rows(2, None, *[table.columns.get_loc(name) + 1] * 2):
            cell.number_format = number_format
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("spelling", ["%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d%H%M%S000"])
def test_compact_stamps_are_dates(load, spelling):
    stamps = list(TIMES.strftime(spelling))
    assert load(at_times(*stamps)).seconds.tolist() == SECONDS
    recording = load(table([int(stamp) for stamp in stamps]))
    assert (recording.seconds.tolist(), list(map(str, recording.times))) == (SECONDS, stamps)


def test_only_what_looks_like_a_compact_stamp_is_one(load):
    assert load(at_times(*SECONDS)).seconds.tolist() == SECONDS
    assert load(at_times(202401132330), time_numbers="plain").seconds.tolist() == [202401132330]
    with pytest.raises(InputError, match=r"row 4: .*not a date"):
        load(at_times(202401132330, 202401132345, 202401132360))


@pytest.mark.parametrize(
    "readings",
    [
        table(SPANS, date=DAYS),
        table(SPANS, date=DAYS).astype({"time": "timedelta64[ns]"}).to_parquet(),
        table(SPANS, date="13.01.2024").assign(time=TIMES - TIMES[0].normalize()).to_csv(),
        workbook(table(SPANS, date=DAYS)),
        workbook(table([span / timedelta(1) for span in SPANS], date=DAYS), time="hh:mm"),
        table([datetime.combine(date(1900, 1, 1), t) for t in TIMES.time], date=TIMES.date),
        table([time(23, 30), time(23, 45), "24:00", time(0, 15)], date=DAYS),
    ],
    ids=["durations", "parquet", "as text", "workbook", "24:00", "dummy dates", "mixed"],
)
def test_a_date_goes_with_the_time_beside_it(load, readings):
    recording = load(readings)
    assert recording.seconds.tolist() == SECONDS
    assert recording.values.ravel().tolist() == [0, 1, 2, 3]


def test_serial_dates_are_pointed_out_and_read_on_request(load):
    with pytest.warns(JdseWarning, match="read as a plain number; give --time-numbers serial"):
        assert load(at_times(*SERIALS)).seconds.tolist() == SERIALS
    with pytest.raises(InputError, match="--time-numbers serial"):
        load(at_times(*SERIALS), every="15min")
    assert load(at_times(*SERIALS), time_numbers="plain").seconds.tolist() == SERIALS
    assert load(at_times(*SERIALS), time_numbers="serial").seconds.tolist() == SECONDS
    apart = table(np.mod(SERIALS, 1), date=np.floor(SERIALS))
    assert load(apart, time_numbers="serial").seconds.tolist() == SECONDS


def test_zone_aware_datetimes_keep_the_repeated_hour(load):
    seconds = pd.Timestamp("2024-10-26 23:00Z").timestamp() + 1800 * np.arange(8)
    recording = load(table([datetime.fromtimestamp(s, ZoneInfo("Europe/Berlin")) for s in seconds]))
    assert recording.seconds.tolist() == seconds.tolist()
    assert len(set(recording.times)) == 8


@pytest.mark.parametrize("unit", ["%", "pu", ""])
def test_a_cell_in_per_cent_means_what_it_shows(load, unit):
    shown = f"{HEADER[:-1]},unit\n1,v,bus,10,,100.1 %,0.4%,{unit}\n"
    stored = workbook(frame(shown).assign(value=1.001, std_dev=0.004), value="0.0%", std_dev="0%")
    for recording in (load(shown), load(stored)):
        assert (recording.values.item(), recording.std.item()) == pytest.approx((1.001, 0.004))


def test_a_per_cent_sign_that_is_mere_text_scales_nothing(load):
    stored = workbook(table([1], value=100.1, unit="%"), value='0.0" %"')
    assert load(stored).values.item() == pytest.approx(1.001)


def test_a_per_cent_of_what_is_not_known_is_refused(load):
    with pytest.raises(InputError, match=r"row 2: '1%' under 'std_dev' is in per cent"):
        load(f"{HEADER}1,p,bus,10,,50,1%\n")
