"""Days whose truth is pandapower's, estimated without their positions."""

import numpy as np
import pandas as pd
import pytest

from jdse.io.example import Change, make_day
from tests.estimation.tools import estimate, frame_of, rmse, rows_of
from tests.switching.tools import rows


def test_every_kind_of_change_is_found_in_its_own_frame(day, found):
    assert rows(found.events, day) == rows(day.positions, day)
    assert (found.events["evidence"] > 15).all()
    assert (found.bad_meters["fault"] == "spikes").all()


def test_the_states_are_as_good_as_when_told(net, day, found):
    told = estimate(net, day.readings, positions=day.positions)[0]
    assert told.events.empty
    assert (rmse(found.states, day.truth) < 1.2 * rmse(told.states, day.truth)).all()
    assert found.states["vm_pu"].isna().equals(day.truth["vm_pu"].isna())


def test_the_command_writes_events_that_serve_as_positions(net, day, found, tmp_path, jdse_command):
    import pandapower as pp

    network, readings = tmp_path / "town.json", tmp_path / "readings.csv"
    pp.to_json(net, network)
    day.readings.to_csv(readings, index=False)

    def events_of(name, *options):
        outputs = "-o", tmp_path / "states.csv", "--events", tmp_path / name
        done = jdse_command("estimate", network, readings, *outputs, *options)
        assert done.status == 0, done.err
        return pd.read_csv(tmp_path / name), done.err

    events, said = events_of("events.csv")
    assert rows(events, day) == rows(found.events, day)
    assert "line 6" in said
    assert events_of("again.csv", "--positions", tmp_path / "events.csv")[0].empty
    assert events_of("none.csv", "--no-search")[0].empty


def test_least_squares_follows_only_what_it_is_told(net, day):
    assert estimate(net, day.readings, "wls")[0].events.empty


def test_smoothing_uses_what_was_found(net, day, found):
    smoothed = estimate(net, day.readings, smooth=True)[0]
    told = estimate(net, day.readings, positions=day.positions, smooth=True, search=False)[0]
    pd.testing.assert_frame_equal(smoothed.events, found.events)
    assert np.allclose(smoothed.states["vm_pu"], told.states["vm_pu"], atol=1e-6, equal_nan=True)


def test_a_position_that_was_saved_wrong_is_dated_at_the_start(net):
    day = make_day(net, 4, switching=[Change(0, "tap", "trafo", 1, 3)])
    assert rows(estimate(net, day.readings)[0].events, day) == [(0, "tap", "trafo", 1, 3)]


def test_a_position_that_was_told_wrong_is_corrected_until_it_is_told_anew(net):
    day = make_day(
        net, 8, switching=[Change(2, "tap", "trafo", 0, 1), Change(5, "tap", "trafo", 0, 2)]
    )
    result = estimate(net, day.readings, positions=day.positions.assign(value=[-1, 2]))[0]
    assert rows(result.events, day) == [(2, "tap", "trafo", 0, 1)]
    assert rmse(result.states, day.truth)["vm_pu"] < 2e-3


def test_a_ring_that_is_opened_elsewhere_within_one_frame(net):
    moved = [Change(3, "status", "switch", 1, 1), Change(3, "status", "line", 2, 0)]
    day = make_day(net, 7, switching=moved)
    assert rows(estimate(net, day.readings)[0].events, day) == rows(day.positions, day)


def test_a_change_that_the_next_frames_refute_is_withdrawn(net):
    """For one frame, two spikes are just what a shunt that had stepped would give."""
    day = make_day(net, 8, spikes=0, missing=0)
    stepped = make_day(net, 8, spikes=0, missing=0, switching=[Change(3, "step", "shunt", 0, 2)])
    read = day.readings.copy()
    spikes = (frame_of(read) == 3) & rows_of(read, "q", "line") & read["element"].isin([5])
    read.loc[spikes, "value"] = stepped.readings["value"]
    assert estimate(net, read)[0].events.empty


@pytest.mark.parametrize("seed", range(3))
def test_faulty_meters_and_spikes_are_no_events(net, seed):
    faults = ["bias", "stuck", "reversed", "ratio"]
    day = make_day(net, 24, seed, spikes=0.02, impedance_error=0.05, faults=faults)
    result, said = estimate(net, day.readings)
    assert result.events.empty
    assert not any("contradict" in message or "be empty" in message for message in said)
