import numpy as np
import pandas as pd
import pytest

from jdse.estimation.faults import FaultLog, bad_meters_file, fault_table
from jdse.estimation.findings.sentences import fault_in_words

FRAMES, BEGAN = 96, 30


def day(meters, frames=FRAMES, seed=0):
    rng = np.random.default_rng(seed)
    phase = np.arange(frames)[:, None] / 15 + rng.uniform(0, 6, meters)
    true = 50 + 15 * np.sin(phase)
    return true, true + 0.5 * rng.standard_normal(true.shape), rng


def logged(value, true, block=10_000, log=None, start=0):
    log = log or FaultLog.blank(value.shape[1])
    std, normalised = np.full(value.shape, 0.5), (value - true) / 0.5
    for at in range(0, len(value), block):
        parts = (x[at : at + block] for x in (value, true, std, normalised, abs(normalised) > 4.5))
        log = log.updated(start + at, *parts)
    return log


def table_of(log, quantity="p", **columns):
    meters = pd.DataFrame({"element": np.arange(len(log.readings))})
    meters = meters.assign(measurement_type=quantity, element_type="line", side="from", tag="")
    meters = meters.assign(scale=100.0, **columns)
    return fault_table(log, meters, lambda frames: frames)


def spoil(kind, value, rng):
    return {
        "bias": value + 6,
        "stuck": np.broadcast_to(value[0], value.shape),
        "reversed": -value,
        "ratio": value * 1.25,
        "erratic": value + 6 * rng.standard_normal(value.shape),
    }[kind]


def with_spikes_and_gaps(value, rng, share=0.03):
    spikes = rng.uniform(4, 20, value.shape) * rng.choice([-1, 1], value.shape)
    value = value + spikes * (rng.random(value.shape) < share)
    return np.where(rng.random(value.shape) < 0.03, np.nan, value)


KINDS = ["bias", "stuck", "reversed", "ratio", "erratic"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("end", [FRAMES, 70])
def test_a_fault_is_named_dated_and_seen_to_be_mended(kind, end):
    true, value, rng = day(200)
    value[BEGAN:end] = spoil(kind, value[BEGAN:end], rng)
    table = table_of(logged(with_spikes_and_gaps(value, rng), true))
    assert len(table) == 200
    assert (table.fault == kind).mean() > 0.95
    assert (abs(table.began - BEGAN) <= 3).mean() > 0.75
    assert (table.mended == (end < FRAMES)).mean() > 0.93
    if kind == "bias":
        assert table["size"].median() == pytest.approx(6, abs=0.1)
    if kind == "ratio":
        assert table.ratio.median() == pytest.approx(1.25, abs=0.01)


@pytest.mark.parametrize("lasting", [0, 0.5, 0.99])
def test_errors_within_the_stated_sigma_and_spikes_are_no_lasting_fault(lasting):
    true, value, rng = day(2000)
    offset = 0.5 * np.sqrt(lasting) * rng.standard_normal(2000).clip(-3, 3)
    value = true + offset + np.sqrt(1 - lasting) * (value - true)
    assert set(table_of(logged(with_spikes_and_gaps(value, rng), true)).fault) == {"spikes"}


@pytest.mark.parametrize("hidden", [1, 2, 3, 4])
@pytest.mark.parametrize("spike", [0, -20])
def test_a_spike_among_a_faults_first_readings_does_not_delay_its_date(hidden, spike):
    true, value, _ = day(1)
    value[BEGAN:] *= 1.5
    value[BEGAN + hidden] = true[BEGAN + hidden] + spike
    found = table_of(logged(value, true))[["fault", "began"]].to_numpy().tolist()
    assert found == [["ratio", BEGAN]]


def test_a_fault_has_the_users_own_tag_unit_and_sign():
    true = np.full((FRAMES, 1), 20.0)
    log = logged(true + 4, true)
    (row,) = table_of(log, tag="P7", unit="kW", unit_scale=-1e5).itertuples()
    assert (row.tag, row.size, row.unit) == ("P7", -4000, "kW")
    assert fault_in_words(row, str) == "bias since 0, reads 4,000 kW too low"


def test_a_constant_reading_of_a_constant_quantity_is_not_stuck():
    true = np.tile([20.0, 20, 0], (FRAMES, 1))
    table = table_of(logged(true + np.array([0.4, 4, 0]), true))
    assert table[["element", "fault", "size"]].to_numpy().tolist() == [[1, "bias", 4]]


def test_a_biased_meter_with_coarse_steps_is_not_stuck():
    true = 50 + np.linspace(0, 8, FRAMES)[:, None]
    assert table_of(logged(np.round(true + 6), true)).fault.tolist() == ["bias"]


def test_a_reversed_meter_is_not_mended_by_nightfall():
    true = np.maximum(20 * np.sin(np.arange(FRAMES) / 16), 0)[:, None]
    table = table_of(logged(-true, true))
    assert table[["fault", "mended"]].to_numpy().tolist() == [["reversed", False]]


def test_a_second_fault_replaces_the_first():
    true, value, _ = day(1, 400)
    value[:300] *= -1
    value[350:] += 6
    table = table_of(logged(value, true))
    assert table[["fault", "began", "mended"]].to_numpy().tolist() == [["bias", 350, False]]


def test_a_current_angle_that_is_half_a_turn_out_is_reversed():
    true, value, _ = day(1)
    assert table_of(logged(value - 180, true), "ia").fault.tolist() == ["reversed"]


@pytest.fixture
def mixed():
    true, value, rng = day(40, 300)
    for meter in range(30):
        start, end = np.sort(rng.integers(0, 300, 2)) + np.array([0, 1])
        value[start:end, meter] = spoil(KINDS[meter % 5], value[start:end, meter], rng)
    return with_spikes_and_gaps(value, rng, 0.15), true


@pytest.mark.parametrize("block", [1, 7, 100])
def test_the_log_does_not_depend_on_the_blocks(mixed, block):
    np.testing.assert_equal(logged(*mixed, block).to_arrays(), logged(*mixed).to_arrays())


def test_a_log_is_saved_and_meets_new_meters(mixed, tmp_path):
    value, true = mixed
    known = np.arange(39, 0, -2)
    value[:150, ::2] = np.nan
    np.savez(tmp_path / "log.npz", **logged(value[:150, known], true[:150, known]).to_arrays())
    with np.load(tmp_path / "log.npz") as arrays:
        log = FaultLog.from_arrays(arrays).grown(40, known)
    log = logged(value[150:], true[150:], log=log, start=150)
    np.testing.assert_equal(log.to_arrays(), logged(value, true).to_arrays())


def test_a_damaged_log_is_refused(mixed):
    arrays = logged(*mixed).to_arrays()
    with pytest.raises(ValueError, match="worst"):
        FaultLog.from_arrays(arrays | {"worst": np.zeros(3)})
    with pytest.raises(ValueError, match="unknown meter"):
        FaultLog.from_arrays(arrays | {"evidence": arrays["evidence"] + 40})


def test_the_log_stays_small():
    true, value, _ = day(2, 20_000)
    assert sum(array.size for array in logged(-value, true)) < 2500


def test_present_faults_come_first_and_are_put_in_words():
    true, value, _ = day(5)
    value[10, 0] += 500
    value[10:40, 1] *= -1
    value[50:, 2] += 4
    value[50:, 3] *= 2
    table = table_of(logged(value, true))
    assert table.element.tolist() == [3, 2, 1, 0]
    lines = [fault_in_words(row, str) for row in table.itertuples()]
    assert lines[0] == "wrong ratio since 50, reads 2 times the true value"
    assert "reversed from 10 to 39" in lines[2]
    assert lines[3].endswith("up to 500 MW out")
    leading = ["measurement_type", "element_type", "element", "side", "fault", "meter"]
    assert list(bad_meters_file(table).columns[:6]) == leading


@pytest.mark.parametrize("meters", [0, 3])
def test_sound_meters_give_an_empty_table(meters):
    true, value, _ = day(meters)
    table = table_of(logged(value, true))
    assert table.empty
    assert {"meter", "fault", "sigma", "flagged", "readings", "first", "last"} < set(table)
