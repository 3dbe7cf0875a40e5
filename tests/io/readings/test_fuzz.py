"""Whatever dates, numbers and headers a table has, it gives a recording or a one-line error.

`JDSE_FUZZ=20000 pytest tests/io/readings/test_fuzz.py` tries that many tables for each test.
"""

import csv
import io
import warnings
from datetime import datetime

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jdse.errors import InputError, JdseWarning
from tests.io.fuzzing import fuzzing
from tests.io.readings.samples import HEADER, LONG, METERS, WIDE, at_times

fuzz = fuzzing(30)


def joined(*words, most):
    return st.lists(st.sampled_from(words) | st.text(max_size=1), max_size=most).map("".join)


def spelled(*spellings, **span):
    return st.builds(datetime.strftime, st.datetimes(**span), st.sampled_from(spellings))


NUMBERS = (
    joined(*"0123456789.,+-−eEd%()' ٣²", "000", "inf", "nan", "e308", "1" * 30, most=7)
    | st.floats().map(repr)
    | st.integers().map(str)
)
DAYS = (
    spelled("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%a, %d %B %Y", "%Y%m%d")
    | st.sampled_from(["0001-01-01", "9999-12-31", "2024-10-27", "2024-03-31", "1970-01-01", ""])
    | joined(*"0123./- ٣²", "31", "2024", "Feb", "Mon", "th", "1e9", "9" * 30, most=6)
)
CLOCKS = (
    spelled("%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%H.%M", "%H%M", "%H:%MZ", "%H:%M+14:00")
    | st.sampled_from(["24:00", "02:30", "23:59:59.9999999", "99999 days 99:99:99", "0.5", ""])
    | joined(*"0129:.,+-TZ ", "00", "59", "pm", "CET", " days ", most=8)
)
TIMES = st.builds("{}{}{}".format, DAYS, st.sampled_from([" ", "T", ""]), CLOCKS)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "date_order": st.sampled_from(["dmy", "mdy", "ymd"]),
        "timezone": st.sampled_from(["Europe/Berlin", "America/Adak"]),
        "decimal": st.sampled_from(".,"),
        "every": st.sampled_from(["1ms", "5min", "366d"]),
        "time_numbers": st.sampled_from(["plain", "serial"]),
    },
)
NAMES = st.sampled_from(
    [*HEADER.strip().split(","), "date", "unit", "sign", "phase", "quality", "tag", "LOAD.quality"]
) | joined(*",;\t|\"'#\n\r ()[\\*", "sep=", "time", "value", "LOAD", "\ufeff", most=4)


def as_csv(rows, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue()


def assert_read_or_refused(load, text, meters=None, **options):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", JdseWarning)
        try:
            recording = load(text.encode(errors="replace"), meters, **options)
        except InputError as error:
            assert len(str(error).splitlines()) == 1 and len(str(error)) < 1500
        else:
            assert np.isfinite(recording.seconds).all() and (np.diff(recording.seconds) > 0).all()
            assert np.array_equal(np.isfinite(recording.values), recording.std >= 0)


@fuzz
@given(st.lists(TIMES, min_size=1, max_size=2) | st.lists(NUMBERS, max_size=2), OPTIONS)
@example(["9999-12-31 23:59:59.9999999"], {"timezone": "Europe/Berlin"})
def test_times(load, times, options):
    rows = [(time, "v", "bus", 10, "", 1, 0.1) for time in times]
    assert_read_or_refused(load, HEADER + as_csv(rows), **options)


@fuzz
@given(st.lists(st.tuples(DAYS | NUMBERS, CLOCKS), min_size=1, max_size=2), OPTIONS)
def test_dates_beside_times(load, times, options):
    rows = [(*time, "v", "bus", 10, "", 1, 0.1) for time in times]
    assert_read_or_refused(load, f"date,{HEADER}{as_csv(rows)}", **options)


@fuzz
@given(st.dictionaries(st.integers(0, 7), NUMBERS, max_size=2), st.sampled_from(["p", "status"]))
def test_numbers_in_any_column(load, cells, quantity):
    header = "measurement_type,element_type,time,element,side,value,std_dev,sign,quality,phase"
    sound = [1, 3, "to", 1, 0.1, 1, 192, ""]
    row = [quantity, "line", *(cells.get(k, cell) for k, cell in enumerate(sound))]
    assert_read_or_refused(load, as_csv([header.split(","), ["p", "line", *sound], row], ";"))


@fuzz
@given(
    st.sampled_from([(LONG, None), (WIDE, METERS)]),
    st.lists(st.lists(NAMES, max_size=3).map(",".join), max_size=2),
    st.dictionaries(st.integers(0, 7), NAMES, max_size=3),
)
def test_headers(load, sample, titles, names):
    header, body = sample[0].split("\n", 1)
    header = ",".join((dict(enumerate(header.split(","))) | names).values())
    assert_read_or_refused(load, "\n".join([*titles, header, body]), sample[1])


@fuzz
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%Y%m%d%H%M%S", "%d.%m.%Y %H:%M:%S", "%d %b %y %I:%M:%S %p", "%c"]),
    st.floats(-1e12, 1e12),
    st.sampled_from([".,", ",.", ", "]),
)
def test_what_was_written_is_read_back(load, time, spelling, value, marks):
    number = f"{value:,.4f}".translate(str.maketrans(".,", marks))
    row = (time.strftime(spelling), "v", "bus", 10, "", number, 0)
    recording = load(HEADER + as_csv([row]), date_order="dmy")
    assert recording.seconds.item() == (time - datetime(1970, 1, 1)).total_seconds() // 1
    assert recording.values.item() == float(f"{value:.4f}")


@pytest.mark.parametrize("run", [" ", "1", ".", "1,", "1 ", "a", "(", "-", "Feb "])
def test_long_runs_end(load, run):
    """A pattern that went back over such a run would take minutes."""
    cell = f"1{run * (120_000 // len(run))}!"
    assert_read_or_refused(load, at_times(cell))
    assert_read_or_refused(load, at_times(f"Feb {cell}"))
    assert_read_or_refused(load, f'{HEADER}1,v,bus,10,,"{cell}",1\n')
    assert_read_or_refused(load, f'{HEADER}1,v,bus,"{cell}",,1,1\n')
    assert_read_or_refused(load, WIDE.replace("PHI", f'"{cell}"'), METERS)
