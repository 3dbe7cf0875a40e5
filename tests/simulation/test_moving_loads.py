import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import jdse

SIZE = {"runs": 20, "steps": 60}
STILL = {"kind": "loads", "swing": 0, "common_std": 0, "own_std": 0, "jump_probability": 0}


def injections(drawn):
    """Complex, by run, step and bus, in p.u."""
    exact, meters = drawn.measure(drawn.truth), drawn.meters
    at_buses = meters["element_type"] == "bus"
    p, q = (exact[..., at_buses & (meters["type"] == part)] for part in "pq")
    return p + 1j * q


def assert_is_the_power_flow(net, drawn, state):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    solved = net.res_bus.loc[drawn.states["bus"]]
    expected = np.where(drawn.is_angle, np.radians(solved["va_degree"]), solved["vm_pu"])
    np.testing.assert_allclose(state, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["case14", "case300"])
def test_the_truth_is_pandapowers_power_flow(name):
    net = getattr(pandapower.networks, name)()
    drawn = jdse.draw(net, "moving-loads", runs=2, steps=40)
    power = injections(drawn)[1, -1] * net.sn_mva
    for table in (net.load, net.sgen, net.gen):
        table["scaling"] = 0.0
    holds_voltage = net.bus.index.isin(net.gen["bus"])
    pp.create_sgens(net, net.bus.index, power.real, np.where(holds_voltage, 0, power.imag))
    assert_is_the_power_flow(net, drawn, drawn.truth[1, -1])


def test_events_move_a_load_and_a_set_point():
    events = [{"step": 2, "bus": 8, "load_factor": 2}, {"step": 3, "bus": 1, "vm_factor": 0.99}]
    net = pandapower.networks.case14()
    drawn = jdse.draw(net, {"truth": STILL, "load_change": events}, runs=2, steps=40)
    assert_is_the_power_flow(net, drawn, drawn.truth[0, 0])
    net.load.loc[net.load["bus"] == 8, "scaling"] = 2
    net.gen.loc[net.gen["bus"] == 1, "vm_pu"] *= 0.99
    assert_is_the_power_flow(net, drawn, drawn.truth[0, -1])


def test_loads_move_together_and_jump_and_an_empty_bus_stays_empty():
    drawn = jdse.draw("ieee14", "moving-loads", **SIZE)
    power = injections(drawn)
    assert np.abs(power[..., 6]).max() < 1e-10
    change = np.diff(np.log(-power.real[..., 8:]), axis=1).reshape(-1, 6)
    is_jump = np.abs(change) > 0.06
    assert 3 < is_jump.sum() < 25
    usual = change[~is_jump.any(axis=1)]
    assert 0.2 < np.corrcoef(usual.T)[0, 1] < 0.5
    error = (drawn.readings - drawn.measure(drawn.truth)) / drawn.meters["std_dev"].to_numpy()
    np.testing.assert_allclose(error.std(axis=(0, 1)), 1, atol=0.1)


def test_both_precisions_have_the_same_truth():
    single, double = (jdse.draw("ieee30", "moving-loads", runs=2, precision=p) for p in (32, 64))
    assert single.truth.dtype == np.float32
    np.testing.assert_allclose(single.truth, double.truth, atol=1e-4)


def test_loads_that_have_no_power_flow_are_held_with_a_warning():
    wild = {"kind": "loads", "common_std": 1, "correlation": 0}
    with pytest.warns(jdse.JdseWarning, match=r"no power flow at \d+ of 1,200 steps"):
        drawn = jdse.draw("ieee14", {"truth": wild}, **SIZE)
    assert np.abs(injections(drawn)[..., 6]).max() < 1e-9
