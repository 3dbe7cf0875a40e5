"""pandapower's own power flow on a solved network must give the estimate back."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from scipy.sparse.linalg import spsolve

import jdse
from jdse.estimation.result import frame_at
from jdse.grid.parameters import Dependence, Priors
from jdse.grid.powers import branch_flows
from jdse.io.example import Change, make_day
from jdse.io.networks import load_grid
from jdse.io.solved import OperatingPoint, base_case
from tests.estimation.tools import estimate

SWITCHING = [Change(1, "tap", "trafo", 0, -4), Change(2, "status", "line", 1, 0)]


def solved_again(net):
    net.res_bus[:] = np.nan
    pp.runpp(net, numba=False)
    return net


def losses(net):
    kinds = ("line", "trafo", "trafo3w", "impedance")
    return sum(net[f"res_{kind}"]["pl_mw"].sum() for kind in kinds)


def assert_gives_back(net, result, time):
    net, states = solved_again(net), result.states[result.states["time"] == time]
    found = net.res_bus.loc[states["bus"]]
    np.testing.assert_allclose(found["vm_pu"], states["vm_pu"], atol=1e-6)
    np.testing.assert_allclose(found["va_degree"], states["va_degree"], atol=1e-4)
    flows = result.branch_flows()
    assert losses(net) == pytest.approx(flows["p_mw"][flows["time"] == time].sum(), rel=1e-4)


@pytest.fixture(scope="module")
def day(net):
    return make_day(net, 3, switching=SWITCHING, spikes=0, missing=0)


@pytest.fixture(scope="module")
def switched(net, day):
    return estimate(net, day.readings, "wls", positions=day.positions)[0]


def test_it_has_the_taps_and_switches_of_its_time(net, switched):
    first, _, last = switched.frames["time"]
    early, late = switched.to_pandapower(first), switched.to_pandapower()
    assert (early.trafo.at[0, "tap_pos"], early.line.at[1, "in_service"]) == (-2, True)
    assert (late.trafo.at[0, "tap_pos"], late.line.at[1, "in_service"]) == (-4, False)
    assert_gives_back(early, switched, first)
    assert_gives_back(late, switched, last)
    assert late.load.index.equals(net.load.index)
    assert net.line["in_service"].all()


def test_it_has_the_impedances_that_the_default_filter_found(net, filtered):
    drawn = filtered.bus_powers().query("p_mw > 0").groupby("time")["p_mw"].sum()
    peak = filtered.to_pandapower("peak")
    assert_gives_back(peak, filtered, drawn.idxmax())
    assert not np.allclose(peak.line["x_ohm_per_km"], net.line["x_ohm_per_km"])


@pytest.fixture(scope="module")
def every_kind():
    net = pandapower.networks.example_multivoltage()
    net.load.loc[net.load.index[::2], ["const_z_p_percent", "const_i_q_percent"]] = 40.0
    pp.create_motor(net, net.load["bus"].iloc[0], 0.3, 0.9)
    pp.create_storage(net, net.load["bus"].iloc[1], 0.2, 1, scaling=0.5)
    pp.create_dcline(net, *net.load["bus"].iloc[[2, 3]], 5, 1, 0.1, 1.02, 1.02)
    return net


@pytest.mark.filterwarnings("ignore:.*no line or transformer")
@pytest.mark.parametrize("source", ["own", "built", "ieee14"])
def test_every_kind_of_element_at_corrected_parameters(every_kind, source):
    net = "ieee14" if source == "ieee14" else every_kind
    saved, rng = load_grid(net), np.random.default_rng(0)
    prior = Priors.of(saved.switchgear.equipment).std
    parameters = prior * rng.standard_normal(prior.shape)
    grid = Dependence.of(saved).grid_at(parameters)
    # Every load draws a tenth less current.
    free, voltage = np.flatnonzero(saved.role == 0), saved.voltage.copy()
    change = (0.9 * saved.admittance - grid.admittance) @ voltage
    voltage[free] += spsolve(grid.admittance[free][:, free].tocsc(), change[free])
    point = OperatingPoint(grid, voltage, parameters, np.full((len(grid.appliances), 2), np.nan))

    solved = solved_again(base_case(None if source == "built" else net, saved, point))
    found = solved.res_bus["vm_pu"].loc[grid.buses.index]
    np.testing.assert_allclose(found, np.abs(voltage)[grid.buses["node"]], atol=1e-6)
    assert losses(solved) == pytest.approx(branch_flows(grid, voltage[None])["p_mw"].sum(), 1e-4)


def test_a_built_network_has_the_same_loadings_and_outages(net, day, switched):
    built = estimate(load_grid(net), day.readings, "wls", positions=day.positions)[0]
    nets = built.to_pandapower(), switched.to_pandapower()
    for each in nets:
        each.line.loc[[1, 3], "in_service"] = True, False
        pp.runpp(each, numba=False)
    for table in ("res_line", "res_trafo"):
        np.testing.assert_allclose(*(each[table]["loading_percent"] for each in nets), atol=1e-3)


@pytest.mark.parametrize(
    ("drawn", "metered", "load", "sgen"),
    [(0.6, None, 1.35, 0.75), (4, None, 4, 0), (-4, None, 0, 4), (0.6, 0.1, 0.7, 0.1)],
)
def test_a_buss_power_is_split_by_meters_and_then_by_size(net, drawn, metered, load, sgen):
    """Bus 7 is saved with a load of 0.9 MW and a generator of 1.5 MW."""
    true = copy.deepcopy(net)
    true.load.loc[4, "p_mw"], true.sgen.loc[0, "p_mw"] = load, sgen
    pp.runpp(true, numba=False)
    assert true.res_bus.at[7, "p_mw"] == pytest.approx(drawn)
    read = true.res_bus.rename(columns={"vm_pu": "v", "p_mw": "p", "q_mvar": "q"})[[*"vpq"]]
    read = read.melt(var_name="measurement_type", ignore_index=False).reset_index(names="element")
    read["element_type"] = "bus"
    read.loc[len(read)] = 0, "p", metered or np.nan, "sgen"
    solved = estimate(net, read.assign(side="", std_dev=0.01), "wls")[0].to_pandapower()
    found = solved.load.at[4, "p_mw"], solved.sgen.at[0, "p_mw"]
    np.testing.assert_allclose(found, (load, sgen), atol=1e-4)


def test_times_are_found_however_they_are_written(switched):
    time = pd.Timestamp(switched.frames["time"][1])
    for spelling in (time, time.isoformat(), f"{time:%H:%M}"):
        assert frame_at(switched._recording, spelling) == 1
    for wrong in ("noon", "23:59", time + pd.Timedelta(seconds=1), 7, ""):
        with pytest.raises(jdse.InputError, match="no frame is at"):
            switched.to_pandapower(wrong)


def test_the_command_writes_it_and_a_changed_file_is_noticed(
    net, day, switched, jdse_command, tmp_path, monkeypatch
):
    network, readings, solved = (tmp_path / name for name in ("n.json", "r.csv", "solved.json"))
    pp.to_json(net, str(network))
    pd.concat([day.readings, day.positions]).to_csv(readings, index=False)
    job = "estimate", network, readings, "--filter", "wls", "-o", tmp_path / "s.csv"
    assert "give --solved" in jdse_command(*job, "--at", "peak").err
    with monkeypatch.context() as patch:
        patch.setattr("jdse.estimation.estimation.fit", lambda *_: pytest.fail("estimated first"))
        assert "no frame is at" in jdse_command(*job, "--solved", solved, "--at", "noon").err
    assert jdse_command(*job, "--solved", solved).status == 0
    last = switched.frames["time"].iloc[-1]
    assert_gives_back(pp.from_json(str(solved)), switched, last)

    result = replace(switched, _source=solved)
    with pytest.warns(jdse.JdseWarning, match="no longer as it was read"):
        assert_gives_back(result.to_pandapower(), result, last)
