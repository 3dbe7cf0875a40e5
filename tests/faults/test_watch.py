"""What a meter's own past convicts it of, and what repeats or leaps for good reason."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from jdse.estimation.driver import told_stretches
from jdse.estimation.feeds.symptoms import has_noise
from jdse.estimation.feeds.watch import Watch
from jdse.estimation.loading import elapsed_steps, load_inputs
from jdse.grid.recording import meter_names, position_table
from jdse.io.example import make_day
from jdse.io.example.metering import meter_errors

FRAMES, BEGAN = 48, 24


@pytest.fixture(scope="module")
def inputs():
    """Radial feeders with only loads, but for a battery at bus 14. The readings are exact."""
    net = pandapower.networks.create_cigre_network_mv()
    pp.create_storage(net, 14, 0.1, 1)
    return load_inputs(net, make_day(net, FRAMES, noise=0, spikes=0, missing=0).readings)


@pytest.fixture
def noisy(inputs):
    return with_noise(inputs[1], 0)


@pytest.fixture
def watched(inputs):
    def run(values, positions=None):
        grid, recording = inputs[0], replace(inputs[1], values=values)
        recording = recording if positions is None else replace(recording, positions=positions)
        watch = Watch(grid, grid.switchgear.grid_at)
        told = told_stretches(recording, grid.positions)
        return watch.after(recording, elapsed_steps(recording.seconds), told)[2]

    return run


@pytest.fixture(scope="module")
def column(inputs):
    return meter_names(inputs[1].meters).index


def with_noise(exact, seed, lasting=0.5):
    errors = meter_errors(exact.values, lasting, np.random.default_rng(seed))
    return exact.values + exact.std * errors


def as_sent(values, std, band):
    step = 10.0 ** (np.floor(np.log10(np.abs(values))) - 2)
    sent = np.round(values / step) * step
    for frame in range(1, len(sent)):
        is_held = np.abs(sent[frame] - sent[frame - 1]) < band * std[frame]
        sent[frame, is_held] = sent[frame - 1, is_held]
    return sent


def faults(feed):
    return [(each.fault, each.meters.tolist(), each.began, each.is_over) for each in feed.failures]


@pytest.mark.parametrize(
    ("fault", "spoilt"),
    [
        ("stuck", lambda values: values[0]),
        ("dead", lambda values: 0),
        ("dead", lambda values: np.nan),
        ("reversed", lambda values: -values),
    ],
)
def test_a_fault_is_found_within_three_frames_and_ends(watched, noisy, column, fault, spoilt):
    meter = column("p at line 2 (from)")
    noisy[BEGAN:40, meter] = spoilt(noisy[BEGAN:40, meter])
    feed = watched(noisy)
    assert faults(feed) == [(fault, [meter], BEGAN, True)]
    assert feed.failures[0].last == 39
    assert (feed.left_out | np.isnan(noisy))[BEGAN + 3 : 40, meter].all()
    assert feed.left_out.sum() == feed.left_out[BEGAN:40, meter].sum()


def test_meters_that_stop_together_are_found_on_a_short_past(watched, noisy, column):
    meters = sorted(column(f"p at bus {bus}") for bus in (3, 5, 8, 10, 13))
    noisy[6:, meters] = noisy[6, meters]
    feed = watched(noisy)
    assert faults(feed) == [("frozen", meters, 6, False)]
    assert feed.left_out[8:, meters].all()


@pytest.mark.parametrize(("band", "lasting"), [(0, 0.5), (1, 0.5), (1, 0.98), (3, 0.5)])
def test_coarse_readings_are_not_blamed(inputs, watched, band, lasting):
    for seed in range(3):
        feed = watched(as_sent(with_noise(inputs[1], seed, lasting), inputs[1].std, band))
        assert not feed.failures
        assert not feed.lapses
        assert feed.left_out.mean() < 0.002


def test_a_coarse_feed_that_freezes_is_found(inputs, watched, noisy):
    values = as_sent(noisy, inputs[1].std, 1)
    values[BEGAN:36] = values[BEGAN]
    feed = watched(values)
    assert np.flatnonzero(feed.is_frozen).tolist() == list(range(BEGAN + 1, 36))
    assert not feed.failures


@pytest.mark.parametrize("period", [2, 4, 12])
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("is_carried", [True, False])
def test_slow_meters_are_not_blamed(watched, noisy, period, every, is_carried):
    frames = np.arange(FRAMES)
    noisy[:, ::every] = noisy[frames // period * period, ::every]
    if not is_carried:
        noisy[frames % period > 0, ::every] = np.nan
    feed = watched(noisy)
    assert not feed.failures
    assert not feed.left_out.any()


def test_set_points_and_idle_feeders_are_not_blamed(watched, noisy, column):
    noisy[:, column("v at bus 0")] = np.repeat([1.03, 1.02, 1.03], 16)
    noisy[BEGAN:, [column("p at bus 5"), column("q at bus 5")]] = 0
    noisy[:, column("p at bus 6")] *= np.clip(2 - np.arange(FRAMES) / 12, 0, 1)
    noisy[:, column("p at bus 8")] *= np.arange(FRAMES) // 8 % 2
    feed = watched(noisy)
    assert not feed.failures
    assert not feed.left_out.any()


def test_readings_without_noise_may_come_to_rest(inputs, watched):
    values = inputs[1].values.copy()
    values[BEGAN:] = values[BEGAN]
    assert not watched(values).left_out.any()


def test_noise_is_told_from_outliers(inputs):
    grid, frame = inputs[0], inputs[1].cut(slice(1))
    errors = frame.std * np.random.default_rng(0).standard_normal(frame.std.shape)
    assert has_noise(grid, replace(frame, values=frame.values + 0.1 * errors))
    spike = 30 * frame.std * (np.arange(frame.std.size) == 5)
    assert not has_noise(grid, replace(frame, values=frame.values + spike))


@pytest.mark.parametrize(
    "names",
    [["p at bus 14"], ["p at line 11 (from)"], ["p at line 2 (from)", "p at line 3 (from)"]],
)
def test_a_flow_may_turn_before_a_battery_or_if_the_next_meter_agrees(
    watched, noisy, column, names
):
    noisy[BEGAN:, [column(name) for name in names]] *= -1
    assert not watched(noisy).left_out.any()


def test_a_value_from_before_a_told_change_is_left_out(inputs, watched, noisy, column):
    values, meter = as_sent(noisy, inputs[1].std, 1), column("p at line 3 (from)")
    values[BEGAN:, meter] = values[BEGAN - 1, meter]
    table = inputs[0].switchgear.table
    row = np.flatnonzero((table["element_type"] == "line") & (table["element"] == 3))
    assert watched(values, position_table([BEGAN], [0], row, [0])).left_out[BEGAN:, meter].all()


def test_blocks_of_any_length_give_the_same(inputs, watched, noisy, column):
    grid, values = inputs[0], as_sent(noisy, inputs[1].std, 0.2)
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    values[BEGAN:, column("p at bus 3")], values[10:, column("q at bus 4")] = 0, np.nan
    values[30:34], values[40:42] = values[30], np.nan
    whole, recording = watched(values), replace(inputs[1], values=values)
    watch, left_out = Watch(grid, grid.switchgear.grid_at), []
    for frames in np.split(np.arange(FRAMES), [1, 2, 7, 25, 26, 32, 40, 41]):
        told = [(slice(0, len(frames)), grid.positions)]
        watch, _, feed = watch.after(recording.cut(frames), np.ones(len(frames)), told)
        left_out.append(feed.left_out)
    np.testing.assert_array_equal(np.concatenate(left_out), whole.left_out)
    assert faults(feed) == faults(whole)
    assert len(whole.failures) == len(whole.lapses) == 2
