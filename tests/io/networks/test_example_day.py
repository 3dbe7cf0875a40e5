import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from click.testing import CliRunner

from jdse.cli.example import example
from jdse.errors import InputError
from jdse.grid.recording import METER_COLUMNS
from jdse.io.example import Change, MeterFault, example_network, make_day

CLEAN = {"spikes": 0, "missing": 0}
EXACT = CLEAN | {"noise": 0}
FRAMES = 12


@pytest.fixture(scope="module")
def net():
    net = example_network()
    pp.create_shunt(net, 1, q_mvar=-4, step=2, max_step=3)
    pp.create_switch(net, 5, 8, "b", closed=False)
    return net


@pytest.fixture(scope="module")
def exact(net):
    return wide(make_day(net, FRAMES, **EXACT))


def wide(day, column="value"):
    return day.readings.pivot(index="time", columns=METER_COLUMNS, values=column)


@pytest.mark.parametrize("lasting", [0, 0.5, 1])
def test_the_stated_share_of_the_variance_lasts(net, exact, lasting):
    day = make_day(net, FRAMES, lasting=lasting, **CLEAN)
    sigmas = (wide(day) - exact) / wide(day, "std_dev")
    assert (sigmas**2).mean(axis=None) == pytest.approx(1, abs=0.35)
    assert sigmas.var().mean() == pytest.approx(1 - lasting, abs=0.1)


def test_buses_without_meters_have_forecasts_whose_errors_last(net, exact):
    day = make_day(net, FRAMES, metered=0, forecasts=True, **CLEAN)
    read, std = wide(day), wide(day, "std_dev")
    assert set(read["v", "bus"].columns.get_level_values(0)) == {0, 3}
    assert set(read["p", "bus"].columns.get_level_values(0)) == {0, 1, 3, 5, 6, 7, 8}
    meter = "p", "bus", 1, ""
    assert std[meter].mean() == pytest.approx(0.3 * exact[meter].mean(), rel=0.05)
    sigmas = ((read - exact) / std)["p", "bus"][[1, 5, 6, 7, 8]]
    assert (sigmas.diff() ** 2).mean(axis=None) < 0.1 < (sigmas**2).mean(axis=None)


def test_each_fault_is_as_its_row_says(net, exact):
    faults = ["bias", "stuck", "reversed", "erratic", MeterFault("ratio", start=2, end=6, size=2)]
    day = make_day(net, FRAMES, faults=faults, **EXACT)
    read, std = wide(day), wide(day, "std_dev")
    bias, stuck, turned, erratic, ratio = map(tuple, day.faulty_meters[METER_COLUMNS].to_numpy())
    np.testing.assert_allclose(((read - exact) / std)[bias], [0] * 4 + [15] * 8)
    assert read[stuck][4:].nunique() == 1
    np.testing.assert_allclose(read[turned][4:], -exact[turned][4:])
    assert ((read - exact) / std)[erratic][4:].std() > 5
    np.testing.assert_allclose((read / exact)[ratio], [1] * 2 + [2] * 4 + [1] * 6)
    assert len(day.bad_readings) == 4 * 8 + 4
    assert day.faulty_meters["began"].tolist() == list(read.index[[4, 4, 4, 4, 2]])


def test_the_truth_is_the_power_flow_at_the_listed_positions(net):
    day = make_day(net, 6, switching=["tap", "trip", "shunt", "coupler"], **EXACT)
    assert day.positions["element_type"].tolist() == ["trafo", "line", "shunt", "switch"]
    assert day.truth.notna().all(axis=None)
    assert net.line["in_service"].all()

    last, again = wide(day).iloc[-1], pp.from_json_string(pp.to_json(net))
    columns = ["tap_pos", "in_service", "step", "closed"]
    for row, column in zip(day.positions.itertuples(), columns, strict=True):
        table = again[row.element_type]
        table.loc[row.element, column] = table[column].dtype.type(row.value)
    again.ext_grid["vm_pu"], again.gen["vm_pu"] = last["v", "bus", 0, ""], last["v", "bus", 3, ""]
    assert again.ext_grid["vm_pu"][0] != pytest.approx(1.02, abs=1e-5)
    again.load["in_service"] = again.sgen["in_service"] = False
    again.gen["p_mw"] = 0.0
    buses = again.bus.index[1:]
    pp.create_loads(again, buses, *(last[q, "bus"].to_numpy()[1:] for q in "pq"))
    pp.runpp(again, numba=False)
    np.testing.assert_allclose(day.truth.iloc[-9:, 2:], again.res_bus.iloc[:, :2], atol=1e-6)


def test_set_points_move_in_every_frame(exact):
    assert (exact["v", "bus"][[0, 3]].diff()[1:].abs() > 1e-7).all(axis=None)


def test_buses_that_lose_their_supply_read_nothing(net):
    day = make_day(net, 2, angles=True, switching=[Change(1, "status", "trafo", 0, 0)], **EXACT)
    assert day.truth["vm_pu"].isna().tolist() == [False] * 13 + [True] * 5
    last = wide(day).iloc[-1]
    assert last["v", "bus", 4, ""] == last["p", "bus", 5, ""] == 0
    assert np.isnan(last["va", "bus", 4, ""])


@pytest.mark.parametrize("change", [{"impedance_error": 0.1}, {"loading": 0.5}, {"scatter": 0.3}])
def test_the_truth_departs_from_the_saved_network(net, change):
    saved = net.line.copy()
    plain, changed = (make_day(net, 1, **EXACT | extra).truth for extra in ({}, change))
    assert (plain["va_degree"] - changed["va_degree"]).abs().max() > 0.01
    assert net.line.equals(saved)


@pytest.mark.parametrize(
    ("wish", "message"),
    [
        ({"lasting": 2}, "share between 0 and 1"),
        ({"faults": ["rusty"]}, "unknown fault"),
        ({"faults": [MeterFault("bias", ("p", "line", 99, "from"))]}, "no meter"),
        ({"faults": [MeterFault("bias", start=5)]}, "none of the 2 frames"),
        ({"switching": ["tap", "tap"]}, "nothing left"),
        ({"switching": [Change(1, "tap", "line", 0, 1)]}, "no tap of line 0"),
        ({"switching": [Change(2, "tap", "trafo", 0, 1)]}, "no frame 2"),
    ],
)
def test_what_cannot_be_made_is_refused(net, wish, message):
    with pytest.raises(InputError, match=message):
        make_day(net, 2, **wish)


def test_the_eventful_example_lists_what_happened(tmp_path):
    done = CliRunner().invoke(example, ["-o", str(tmp_path), "--eventful", "--frames", "8"])
    assert done.exit_code == 0
    assert "positions.csv --report" in done.stdout
    assert pd.read_csv(tmp_path / "positions.csv")["element_type"].tolist() == ["trafo", "line"]
    faults = pd.read_csv(tmp_path / "faulty_meters.csv")["fault"]
    assert faults.tolist() == ["stuck", "reversed", "ratio"]
