import numpy as np
import pytest

from jdse.grid.recording import METER_COLUMNS
from jdse.io.example import example_network, make_recording
from jdse.io.networks import load_grid

EXACT = {"noise": False, "spikes": 0, "missing": 0, "bias": False}
KEY = ["time", *METER_COLUMNS]


@pytest.fixture(scope="module")
def net():
    return example_network()


@pytest.mark.filterwarnings("ignore:.*no slack supplies")
@pytest.mark.parametrize("dc_line", [True, False])
def test_exact_readings_follow_from_the_true_voltages(everything, dc_line):
    everything.xward["in_service"] = False  # Its inner voltage is not part of the truth.
    everything.dcline = everything.dcline.iloc[: int(dc_line)]
    grid = load_grid(everything)
    readings, truth, bad = make_recording(everything, 3, **EXACT)
    assert bad.empty
    readings, truth = (table[table["time"] == table["time"].max()] for table in (readings, truth))
    voltage = np.zeros(grid.nodes, complex)
    phasors = truth["vm_pu"] * np.exp(1j * np.radians(truth["va_degree"]))
    voltage[grid.buses["node"][truth["bus"]]] = phasors
    assert np.abs(voltage - grid.voltage).max() > 1e-3
    power = voltage[grid.port_node] * np.conj(grid.port_admittance @ voltage) * grid.base_mva

    ends = grid.ends.assign(port=grid.nodes + np.arange(len(grid.ends)))
    for quantity, part in {"p": power.real, "q": power.imag}.items():
        chosen = readings[readings["measurement_type"] == quantity]
        at_buses = chosen[chosen["element_type"] == "bus"]
        sums = at_buses.groupby(grid.buses["node"][at_buses["element"]].to_numpy())["value"].sum()
        np.testing.assert_allclose(sums, -part[: grid.nodes], atol=1e-5)
        flows = chosen.merge(ends, on=["element_type", "element", "side"])
        assert len(flows) == len(chosen) - len(at_buses) > 10
        assert (grid.port_node[flows["port"]] >= 0).all()
        np.testing.assert_allclose(flows["value"], part[flows["port"]], atol=1e-5)


def test_errors_are_as_stated(net):
    exact = make_recording(net, 24, 1, **EXACT).readings.set_index(KEY)
    readings, _, bad = make_recording(net, 24, 1)
    readings = readings.set_index(KEY)
    sigmas = ((readings["value"] - exact["value"]) / exact["std_dev"]).dropna()
    is_bad = sigmas.index.isin(bad.set_index(KEY).index)
    assert 0.96 < len(readings) / len(exact) < 0.995
    assert sigmas[is_bad].abs().min() > 5 > sigmas[~is_bad].abs().max()
    assert sigmas[~is_bad].std() == pytest.approx(1, abs=0.1)
    assert bad.groupby(METER_COLUMNS).size().max() >= 10
    assert set(readings.index.get_level_values(1)) == {"v", "va", "p", "q", "i"}


def test_the_largest_load_drops_for_the_middle_third(net):
    readings = make_recording(net, 6, **EXACT).readings
    load = readings.query("measurement_type == 'p' and element_type == 'bus' and element == 1")
    assert (load["value"] < 10).tolist() == [False, False, True, True, False, False]
    assert (net.load["scaling"] == 1).all()


def test_a_seed_fixes_the_recording(net):
    first, again, other = (make_recording(net, 2, seed).readings for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
