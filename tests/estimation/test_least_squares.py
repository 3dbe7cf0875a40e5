"""`wls`, its χ² test, and the critical meters of `check`."""

import copy

import numpy as np
import pytest
from scipy import stats

import jdse
from tests.estimation.tools import (
    METER,
    assert_close,
    estimate,
    frame_of,
    rows_of,
    sound_recording,
)


def test_chi2_has_its_distribution_and_finds_a_bad_reading(net, sound):
    readings = sound.readings[~rows_of(sound.readings, "va")]
    spoilt = rows_of(readings, "p", "line", 0) & (frame_of(readings) == 0)
    readings = readings.assign(value=readings["value"] + 15 * readings["std_dev"] * spoilt)
    frames = estimate(net, readings, "wls")[0].frames
    # Nine buses have 17 unknowns. East and Town draw nothing, and the open line's end is no bus.
    assert (frames["dof"] == frames["readings"] - 17 + 4).all()
    assert frames["p_value"][0] < 1e-6
    assert stats.kstest(frames["chi2"][1:], "chi2", (frames["dof"][0],)).pvalue > 0.01
    assert stats.kstest(frames["p_value"][1:], "uniform").pvalue > 0.01


@pytest.mark.parametrize("filter", ["wls", "sparse-ckmmc"])
def test_a_line_of_ten_centimetres_and_sigmas_from_1e_9_to_1(net, filter):
    net = copy.deepcopy(net)
    net.line.loc[5, "length_km"] = 1e-4
    readings, truth, _ = sound_recording(net, 3, noise=False)
    std = readings["std_dev"].mask(rows_of(readings, "p", "bus", 1), 1e-9)
    std = std.mask(rows_of(readings, "v", "bus", 0), 1e-9).mask(rows_of(readings, "q", "line"), 1)
    result, _ = estimate(net, readings.assign(std_dev=std), filter)
    assert result.frames["converged"].all()
    assert result.flags.empty
    assert_close(result.states, truth, *((1e-6, 1e-4) if filter == "wls" else (3e-4, 0.02)))
    # The short line carries what School draws, which two meters of this σ see.
    flows = result.branch_flows()
    end = np.flatnonzero((flows["element_type"] == "line") & (flows["element"] == 5))[0]
    stated = readings["std_dev"][rows_of(readings, "p", "line", 5)].iloc[0] / net.sn_mva
    assert (np.abs(np.log(result.flow_std([end]) / stated)) < 0.7).all()


def test_critical_meters_are_those_that_a_power_flow_needs_and_nothing_checks(net, sound):
    readings = sound.readings
    is_power = readings["measurement_type"].isin(["p", "q"])
    at_load = (readings["element_type"] == "bus") & readings["element"].isin([1, 3, 5, 6, 7, 8])
    needed = is_power & at_load | rows_of(readings, "v", "bus", 0)

    def critical(rows):
        return set(jdse.check(net, readings[rows]).critical[METER].itertuples(False, None))

    every = set(readings[needed][METER].itertuples(False, None))
    assert critical(needed) == every
    # Line 4 feeds Mill and School alone, so its meters check theirs.
    feeder = is_power & (readings["element_type"] == "line") & (readings["element"] == 4)
    assert critical(needed | feeder) == {meter for meter in every if meter[2] not in (5, 6)}
