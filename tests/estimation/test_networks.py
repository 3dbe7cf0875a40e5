"""Against pandapower's power flow and estimator."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import estimation

import jdse
from tests.estimation.tools import (
    METER,
    assert_close,
    estimate,
    frame_of,
    rmse,
    rows_of,
    sound_recording,
    without,
)

OVERHEAD, CABLE = "243-AL1/39-ST1A 110.0", "NA2XS2Y 1x185 RM/25 12/20 kV"
FUSED, DEAD = [7, 3, 5], [70, 80]


@pytest.fixture(scope="module")
def awkward():
    """Fused buses, three windings, shifts of 150°, an island, and two dead buses."""
    net = pp.create_empty_network(sn_mva=37)
    for kv, buses in {110: [40, *FUSED, 60, 61, *DEAD], 20: [25, 21, 22], 10: [31]}.items():
        pp.create_buses(net, len(buses), kv, index=buses)
    net.bus.loc[80, "in_service"] = False
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=-29)
    pp.create_ext_grid(net, 60, vm_pu=1.01)
    pp.create_switches(net, [7, 3], [3, 5], "b")
    pp.create_lines(net, [40, 60], [7, 61], [20, 12], OVERHEAD, index=[9, 2])
    pp.create_line(net, 21, 22, 3, CABLE, index=4)
    pp.create_transformer(net, 3, 21, "40 MVA 110/20 kV", tap_pos=2)
    pp.create_transformer3w(net, 5, 25, 31, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_lv_degree"] = 150.0
    power = np.array([9, 4, 6, 8, 5, 7, 1])
    pp.create_loads(net, [7, 3, 22, 25, 31, 61, 70], power, power / 4)
    pp.runpp(net, numba=False)
    return net


@pytest.fixture(scope="module")
def exact(awkward):
    return sound_recording(awkward, 4, noise=False)


@pytest.mark.parametrize(("filter", "limits"), [("wls", (1e-7, 1e-5)), (None, (2e-4, 0.02))])
def test_exact_readings_give_back_the_power_flow(awkward, exact, filter, limits):
    result, said = estimate(awkward, exact.readings, filter)
    assert_close(result.states, exact.truth, *limits)
    assert result.flags.empty
    assert result.undetermined.empty
    assert set(result.states.query("vm_pu.isna()")["bus"]) == set(DEAD)
    assert said
    assert all("70" in message for message in said)


def test_a_sum_that_lacks_a_part_is_not_used(awkward, exact):
    lacking = rows_of(exact.readings, "p", "bus", 3) & (frame_of(exact.readings) == 2)
    result, said = estimate(awkward, without(exact.readings, lacking), "wls")
    assert_close(result.states, exact.truth, 1e-7, 1e-5)
    assert any("skipped 2 readings: they are only a part" in message for message in said)


def test_a_sum_needs_no_reading_from_an_empty_bus(awkward, exact):
    lacking = rows_of(exact.readings, "p", "bus", 5) & (frame_of(exact.readings) == 2)
    result, said = estimate(awkward, without(exact.readings, lacking), "wls")
    assert_close(result.states, exact.truth, 1e-7, 1e-5)
    assert not any("switched" in message for message in said)


def test_a_part_that_starts_late_is_not_taken_for_the_whole(awkward, exact):
    lacking = rows_of(exact.readings, "p", "bus", 3) & (frame_of(exact.readings) == 0)
    result, said = estimate(awkward, without(exact.readings, lacking), "wls")
    assert_close(result.states, exact.truth, 1e-7, 1e-5)
    assert any("only a part" in message for message in said)


def test_flows_and_powers_are_those_of_pandapower(awkward, exact):
    result, _ = estimate(awkward, exact.readings, "wls")
    flows = result.branch_flows().rename(columns={"p_mw": "p", "q_mvar": "q", "i_ka": "i"})
    flows = flows.melt(["time", *METER[1:]], var_name=METER[0], value_name="found")
    both = exact.readings.query("element_type != 'bus'").merge(flows, how="left")
    np.testing.assert_allclose(both["found"], both["value"], atol=1e-5)
    far_ends = flows.query("measurement_type == 'p' and element_type == 'trafo3w' and side == 'lv'")
    load = exact.readings[rows_of(exact.readings, "p", "bus", 31)]
    np.testing.assert_allclose(far_ends["found"], -load["value"], atol=1e-5)

    for quantity, column in {"p": "p_mw", "q": "q_mvar"}.items():
        read = exact.readings[rows_of(exact.readings, quantity, "bus")]
        read = read.pivot(index="time", columns="element", values="value")
        found = result.bus_powers().pivot(index="time", columns="bus", values=column)
        alone = read.columns.difference(FUSED)
        np.testing.assert_allclose(found[alone], read[alone], atol=1e-5)
        np.testing.assert_allclose(found[FUSED].sum(axis=1), read[FUSED].sum(axis=1), atol=1e-5)


def test_wls_on_a_nets_own_measurements_is_pandapowers(net, sound):
    metered = copy.deepcopy(net)
    # pandapower takes the phasor units' zero for the slack's, so it gets no angles.
    alike = sound.readings["measurement_type"].isin(["v", "p", "q"])
    first = sound.readings[(frame_of(sound.readings) == 0) & alike]
    for row in first.itertuples():
        kinds = row.measurement_type, row.element_type
        pp.create_measurement(
            metered, *kinds, row.value, row.std_dev, row.element, row.side or None
        )
    states = jdse.estimate(metered, filter="wls", settings={"zero_injections": 0}).states

    pp.runpp(metered, numba=False)
    outcome = estimation.estimate(metered, init="results", tolerance=1e-9, zero_injection="aux_bus")
    assert outcome["success"]
    np.testing.assert_allclose(states["vm_pu"], metered.res_bus_est["vm_pu"], atol=1e-6)
    np.testing.assert_allclose(states["va_degree"], metered.res_bus_est["va_degree"], atol=1e-4)


@pytest.mark.parametrize(
    "filter", [None, "adaptive-ckmmc", "wls", "ekf", "ukf", "mcc-ukf", "ckmc-ukf", "ckmmc-ukf"]
)
def test_a_std_dev_of_zero_is_an_exact_reading(net, sound, filter):
    readings = sound.readings.copy()
    empty_bus = rows_of(readings, "p", "bus", 2) | rows_of(readings, "q", "bus", 2)
    readings.loc[empty_bus, ["value", "std_dev"]] = 0
    result, _ = estimate(net, readings, filter)
    # The paper's filters linearise once a frame, so they meet it only that well.
    limit = 1e-3 if filter in (None, "adaptive-ckmmc", "wls") else 0.2
    assert result.bus_powers().query("bus == 2")[["p_mw", "q_mvar"]].abs().max(axis=None) < limit
    assert not rows_of(result.flags, "p", "bus", 2).any()
    usual = rmse(estimate(net, sound.readings, filter)[0].states, sound.truth)
    assert all(rmse(result.states, sound.truth) < 1.25 * usual)


def test_two_meters_count_as_their_weighted_mean(net, sound):
    doubled = rows_of(sound.readings, "v", "bus", 4)
    meter = sound.readings[doubled]
    pair = [
        meter.assign(value=meter["value"] + offset, std_dev=meter["std_dev"] * share**-0.5)
        for offset, share in [(0.001, 0.8), (-0.004, 0.2)]
    ]
    twice = jdse.estimate(net, pd.concat([sound.readings[~doubled], *pair]), "wls")
    once = jdse.estimate(net, sound.readings, "wls")
    pd.testing.assert_frame_equal(twice.states, once.states, atol=1e-6, rtol=0)
