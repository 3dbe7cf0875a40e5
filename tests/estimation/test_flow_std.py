import jax
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from jdse import InputError
from jdse.estimation.loading import load_inputs
from jdse.grid.channels import channels
from jdse.grid.dense.measurement import measurement_function
from jdse.grid.dense.state import start_state
from jdse.grid.meters import Meters
from jdse.io.example import Change, make_day
from jdse.io.networks import load_grid
from tests.estimation.tools import METER, estimate, frame_of, rows_of, without

END = ["time", "element_type", "element", "side"]
SWITCHING = [Change(4, "tap", "trafo", 0, -4), Change(8, "status", "line", 1, 0)]


def currents(result, exact, grid):
    """The error and the σ in kA of each current that `exact` has."""
    flows = result.branch_flows()
    base_ka = grid.base_mva / (np.sqrt(3) * grid.ends["base_kv"].to_numpy(float))
    flows["std"] = (result.flow_std(np.arange(len(grid.ends))) * base_ka).ravel()
    read = exact.pivot(index=END, columns="measurement_type", values="value")[["p", "q"]]
    both = flows.merge(grid.ends[[*END[1:], "bus", "base_kv"]]).merge(read.reset_index())
    voltage = exact[rows_of(exact, "v")].set_index(["time", "element"])["value"]
    kv = both["base_kv"] * voltage[pd.MultiIndex.from_frame(both[["time", "bus"]])].to_numpy()
    return both.assign(error=both["i_ka"] - np.hypot(both["p"], both["q"]) / (np.sqrt(3) * kv))


@pytest.fixture(scope="module")
def exact(net):
    return make_day(net, 12, switching=SWITCHING, noise=0, spikes=0, missing=0)


def as_read(readings, lasting, noise, forecasts, rng):
    """With forecasts, the infeed's meters stay, and the other buses' powers are good to 30 %."""
    if forecasts:
        at_infeed = readings["element"] == 0
        kept = (readings["element_type"] == "bus") & (at_infeed | ~rows_of(readings, "v"))
        rough = np.maximum(readings["std_dev"], 0.3 * readings["value"].abs() * ~at_infeed)
        readings = readings.assign(std_dev=rough)[kept]
    meter = readings.groupby(METER).ngroup().to_numpy()
    error = np.sqrt(lasting) * rng.standard_normal(meter.max() + 1)[meter]
    error += np.sqrt(1 - lasting) * rng.standard_normal(len(meter))
    return readings.assign(value=readings["value"] + noise * readings["std_dev"] * error)


@pytest.mark.parametrize(
    ("filter", "lasting", "noise", "forecasts"),
    [
        ("sparse-ckmmc", 0.95, 1, False),
        ("sparse-ckmmc", 0.5, 2, False),
        ("sparse-ckmmc", 0.9, 1, True),
        ("wls", 0.5, 1, False),
    ],
)
def test_intervals_cover_the_true_currents(net, exact, filter, lasting, noise, forecasts):
    tables, grid, rng = [], load_grid(net), np.random.default_rng(1)
    for _ in range(8):
        readings = as_read(exact.readings, lasting, noise, forecasts, rng)
        result, _ = estimate(grid, readings, filter, positions=exact.positions)
        tables.append(currents(result, exact.readings, grid))
    table = pd.concat(tables).query("i_ka > 0")
    ratio = (table["error"] / table["std"]).abs()
    # Lasting errors leave few independent draws, so 95 % may come out as 88 %.
    assert (ratio < 1.96).mean() > 0.88
    assert 0.5 < np.sqrt(np.mean(ratio**2)) < 1.3


def test_it_is_that_of_dense_least_squares(net, sound, float64):
    readings = sound.readings[frame_of(sound.readings) == 0]
    readings = readings[~rows_of(readings, "va")]
    result, _ = estimate(net, readings, "wls")
    grid, recording = load_inputs(net, readings)
    read, zero_injection = channels(grid, recording), np.flatnonzero(grid.zero_injection)
    ends = np.flatnonzero(result.branch_flows()["i_ka"] > 0.01)
    voltage = result._fitted.stretches[0].voltage[0]
    state = np.r_[np.angle(voltage)[1:], np.abs(voltage)]
    assert state.shape == start_state(grid).shape

    def jacobian(quantity, port):
        measure = measurement_function(grid, Meters(np.array(quantity), np.array(port)))
        return np.asarray(jax.jit(jax.jacfwd(measure))(state))

    empty = jacobian(np.repeat(["p", "q"], len(zero_injection)), np.tile(zero_injection, 2))
    whitened = np.r_[jacobian(*read.meters) / np.sqrt(read.variance.T), empty / 1e-7]
    outputs = jacobian(["i"] * len(ends), grid.nodes + ends)
    expected = np.linalg.norm(outputs @ np.linalg.pinv(whitened), axis=1)
    expected *= np.sqrt(max(result.frames.eval("chi2 / dof")[0], 1))
    np.testing.assert_allclose(result.flow_std(ends)[0], expected, rtol=0.01)


def test_a_frame_without_readings_has_wide_intervals(net, sound):
    silent = without(sound.readings, frame_of(sound.readings) == 21)
    std = estimate(net, silent)[0].flow_std([0, 2, 8])
    assert not (std[21] < 5 * std[19]).any()


def test_ends_that_do_not_exist_are_refused(filtered):
    assert filtered.flow_std([]).shape == (len(filtered.frames), 0)
    for ends in ([-1], [20], [0.5]):
        with pytest.raises(InputError, match="from 0 to 19"):
            filtered.flow_std(ends)


def test_a_second_slack_keeps_the_prior_on_its_angle():
    """Nothing reads the tie between two infeeds, so its current is as unsure as that angle."""
    net = pp.create_empty_network()
    for bus in pp.create_buses(net, 2, 110):
        pp.create_ext_grid(net, bus, va_degree=-2.0 * bus)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 40, 0, 1)
    meters = {"measurement_type": "v", "element_type": "bus", "element": [0, 1], "side": ""}
    result, _ = estimate(net, pd.DataFrame(meters).assign(time=0, value=1.0, std_dev=1e-3))
    reactance = 40 / 110**2 * net.sn_mva
    angle_std = np.radians(result.states["va_std_degree"][1])
    assert result.flow_std([0])[0, 0] == pytest.approx(0.05 / reactance, rel=0.05)
    assert angle_std == pytest.approx(0.05, rel=0.01)


def test_random_errors_give_nearly_what_exact_solves_do(filtered, monkeypatch):
    ends = np.arange(20)
    exact = filtered.flow_std(ends)
    monkeypatch.setattr("jdse.estimation.flow_std._MOST_EXACT", 0)
    ratio = filtered.flow_std(ends)[exact > 0] / exact[exact > 0]
    assert np.quantile(np.abs(ratio - 1), 0.95) < 2 / np.sqrt(2 * 512) + 0.02
    np.testing.assert_allclose(ratio, 1, atol=0.25)
