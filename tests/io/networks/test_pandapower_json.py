import json
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, SplineCharacteristic
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from jdse import limits
from jdse.errors import InputError, JdseWarning
from jdse.io.networks import embedded_measurements, load_grid

pytestmark = pytest.mark.filterwarnings("ignore:.*no slack supplies")
FOREIGN = {"_module": "tripwire", "_class": "Thing", "_object": "{}"}


@pytest.fixture(scope="module")
def _text(_everything):
    return pp.to_json(_everything)


@pytest.fixture
def saved(_text):
    return json.loads(_text)


@pytest.fixture
def tripwire(tmp_path, monkeypatch):
    """An importable module, which must stay unimported."""
    (tmp_path / "tripwire.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert sys.modules.pop("tripwire", None) is None


def test_a_saved_net_equals_the_net(everything, load_text, tmp_path, assert_same_grid):
    ContinuousTapControl(everything, 6, 1.0)
    everything.bus["geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    everything.sn_mva = np.float64(37)
    pp.create_measurement(everything, "p", "line", 1.25, 0.1, 9, side="from")
    pp.runpp(everything, numba=False)
    grid = load_text(pp.to_json(everything), "net.json", "utf-16")
    assert_same_grid(grid, load_grid(everything))
    table = embedded_measurements(tmp_path / "net.json")
    assert table[["element", "side", "value"]].to_numpy().tolist() == [[9, "from", 1.25]]


def test_an_older_file_reads_as_pandapower_reads_it(saved, load_text, assert_same_grid):
    entries = saved["_object"]
    entries["version"] = "2.4.0"
    for key in ("format_version", "svc", "ssc", "vsc", "bus_dc"):
        del entries[key]
    text = json.dumps(entries)
    assert_same_grid(load_text(text, "old.json"), load_grid(pp.from_json_string(text, True)))


def test_impedance_that_follows_a_tap_is_kept(everything, load_text, assert_same_grid):
    plain = load_grid(everything)
    curve = SplineCharacteristic(everything, [-9, 0, 4, 9], [14, 16, 18, 19])
    everything.trafo = everything.trafo.drop(columns="tap_dependency_table").assign(
        tap_dependent_impedance=True, vk_percent_characteristic=curve.index
    )
    grid = load_text(pp.to_json(everything), "net.json")
    assert_same_grid(grid, load_grid(everything))
    assert abs(grid.admittance - plain.admittance).max() > 0.1


def test_tap_tables_are_kept_and_capability_curves_dropped(everything, load_text, assert_same_grid):
    plain = load_grid(everything)
    everything["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [-1, 2], "voltage_ratio": [0.98, 1.04], "angle_deg": 0.0,
         "vk_percent": [15.0, 19.0], "vkr_percent": 0.3}
    )  # fmt: skip
    everything.trafo["tap_dependency_table"] = True
    everything.trafo["id_characteristic_table"] = pd.array([0, 0], dtype="Int64")
    everything["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 20.0], "q_min_mvar": -99.0, "q_max_mvar": 99.0}
    )
    curve = ["id_q_capability_characteristic", "curve_style", "reactive_capability_curve"]
    everything.gen.loc[4, curve] = 0, "straightLineYValues", True
    create_q_capability_characteristics_object(everything)
    grid = load_text(pp.to_json(everything), "net.json")
    assert_same_grid(grid, load_grid(everything))
    assert abs(grid.admittance - plain.admittance).max() > 0.1


@pytest.mark.parametrize("place", ["file", "name", "extra", "load", "cell"])
def test_python_objects_are_refused_unimported(saved, load_text, tripwire, place):
    if place == "cell":
        buses = json.loads(saved["_object"]["bus"]["_object"])
        buses["data"][0][0] = FOREIGN
        saved["_object"]["bus"]["_object"] = json.dumps(buses)
    else:
        saved["_object"][place] = FOREIGN
    with pytest.raises(InputError):
        load_text(json.dumps(FOREIGN if place == "file" else saved), "net.json")


def test_a_users_own_controller_is_left_unimported(saved, load_text, tripwire):
    controllers = {"columns": ["object"], "index": [0], "data": [[FOREIGN]]}
    saved["_object"]["controller"]["_object"] = json.dumps(controllers)
    assert len(load_text(json.dumps(saved), "net.json").buses) == 19


def test_a_table_cannot_point_at_another_file(saved, load_text, tmp_path):
    other = Path(tmp_path, "other.json")
    other.write_text(saved["_object"]["bus"]["_object"])
    saved["_object"]["bus"]["_object"] = str(other)
    with pytest.raises(InputError, match="'bus': damaged"):
        load_text(json.dumps(saved), "net.json")


def test_an_unknown_table_of_elements_is_reported(saved, load_text):
    saved["_object"]["reactor"] = saved["_object"].pop("shunt")
    with pytest.warns(JdseWarning, match="left out 'reactor'"):
        load_text(json.dumps(saved), "net.json")


def test_an_empty_switch_state_is_not_taken_for_open(saved, load_text):
    switches = saved["_object"]["switch"]
    switches["_object"] = switches["_object"].replace("true", "null", 1)
    with pytest.raises(InputError, match="switch 30: closed must be true or false"):
        load_text(json.dumps(saved), "net.json")


def test_limits_hold(everything, load_text, monkeypatch):
    monkeypatch.setattr(limits, "BUSES", 18)
    with pytest.raises(InputError, match="19 buses is over the limit"):
        load_grid(everything)
    monkeypatch.setattr(limits, "NETWORK_BYTES", 10)
    with pytest.raises(InputError, match="bytes is over the limit"):
        load_text("{}" + " " * 20, "net.json")


def test_a_pickle_is_refused(load_text):
    with pytest.raises(InputError, match="to_json"):
        load_text("", "net.p")
