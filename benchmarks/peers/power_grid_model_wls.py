"""power-grid-model's batched estimator. Results are as for pandapower's."""

import contextlib
import copy
import io
from functools import partial
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array
from power_grid_model_io.converters import PandaPowerConverter

from benchmarks.timing import Contender, Lap, fastest, timed
from jdse.grid.recording import METER_COLUMNS
from jdse.io.networks.pandapower.library import Net, quietly

_VOLTAGE, _POWER = "sym_voltage_sensor", "sym_power_sensor"
_TERMINALS = {
    "": MeasuredTerminalType.node,
    **dict.fromkeys(("from", "hv"), MeasuredTerminalType.branch_from),
    **dict.fromkeys(("to", "lv"), MeasuredTerminalType.branch_to),
}
_THREADING = {"one thread": -1, "every core": 0}


def power_grid_model_wls(net: Net, readings: pd.DataFrame) -> list[tuple[str, Contender]]:
    """Each method at its best threading. Only the batch is timed, not building the model."""
    converter = PandaPowerConverter(system_frequency=net.f_hz)
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        network, _ = converter.load_input_data(_branches_of(net), make_extra_info=False)
    frames = readings.pivot(index="time", columns=METER_COLUMNS, values=["value", "std_dev"])
    sensors, batch = _sensors(net, converter, frames)
    model = PowerGridModel(network | sensors, system_frequency=net.f_hz)
    places = pd.MultiIndex.from_product([frames.index, net.bus.index], names=["time", "bus"])

    def lap(method: str, threading: int) -> Lap:
        solve = partial(
            model.calculate_state_estimation,
            update_data=batch,
            calculation_method=method,
            threading=threading,
            error_tolerance=1e-6,
            max_iterations=100,
            output_component_types=["node"],
            continue_on_batch_error=True,
        )
        seconds, output, _ = timed(solve, len(frames))()
        nodes = output["node"].ravel()
        angle = np.degrees(nodes["u_angle"]) + net.ext_grid["va_degree"].iloc[0]
        states = pd.DataFrame({"vm_pu": nodes["u_pu"], "va_degree": angle}, places)
        failed = frames.index[model.batch_error.failed_scenarios if model.batch_error else []]
        states[places.isin(failed, level="time")] = np.nan
        return Lap(seconds, (states.reset_index(), len(frames) - len(failed)))

    def setups(method: str) -> dict[str, Contender]:
        return {
            f"power-grid-model, `{method}`, {cores}": partial(lap, method, threading)
            for cores, threading in _THREADING.items()
        }

    return [fastest(setups(method)) for method in ("iterative_linear", "newton_raphson")]


def _branches_of(net: Net) -> Net:
    """The converter refuses generators, so one load of unknown power stands for all at a bus."""
    net = copy.deepcopy(net)
    for kind in ("gen", "sgen", "load"):
        net[kind] = net[kind].iloc[:0]
    pandapower.create_loads(net, net.bus.index, p_mw=0.0)
    # Without limits, a tap would be held at 0.
    reach = net.trafo["tap_pos"].abs()
    net.trafo = net.trafo.fillna({"tap_min": -reach, "tap_max": reach})
    return net


def _sensors(net: Net, converter: Any, frames: pd.DataFrame) -> tuple[Any, Any]:
    """The sensors, and their readings in SI units. An infinite σ marks a missing reading."""
    value, std = frames["value"], frames["std_dev"].fillna(np.inf)
    value = value.fillna(value.mean())
    buses, ends = value["v"].columns, value["p"].columns.intersection(value["q"].columns)
    volts = 1e3 * net.bus["vn_kv"][buses.get_level_values("element")].to_numpy()
    # pandapower counts what a bus consumes, and power-grid-model what it injects.
    watts = np.where(ends.get_level_values("side") == "", -1e6, 1e6)
    fields = {
        _VOLTAGE: {"u_measured": value["v"] * volts, "u_sigma": std["v"] * volts},
        _POWER: {f"{kind}_measured": value[kind][ends] * watts for kind in "pq"}
        | {f"{kind}_sigma": std[kind][ends] * 1e6 for kind in "pq"},
    }
    sensors, batch, next_id = {}, {}, converter.next_idx
    for kind, meters in ((_VOLTAGE, buses), (_POWER, ends)):
        sensors[kind] = initialize_array("input", kind, len(meters))
        batch[kind] = initialize_array("update", kind, (len(frames), len(meters)))
        sensors[kind]["id"] = batch[kind]["id"] = next_id + np.arange(len(meters))
        sensors[kind]["measured_object"] = [converter.get_id(*meter[:2]) for meter in meters]
        next_id += len(meters)
        for field, numbers in fields[kind].items():
            sensors[kind][field], batch[kind][field] = numbers.iloc[0], numbers
    sensors[_POWER]["measured_terminal_type"] = [_TERMINALS[side] for *_, side in ends]
    return sensors, batch
