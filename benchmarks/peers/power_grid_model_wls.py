"""power-grid-model's batched estimator. Results are as for pandapower's."""

import copy
import time
from functools import partial
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

from benchmarks.timing import Contender, Lap, timed
from jdse.grid.recording import METER_COLUMNS
from jdse.io.example.operation import SIGNS
from jdse.io.networks.pandapower.library import Net, quietly

_VOLTAGE, _POWER = "sym_voltage_sensor", "sym_power_sensor"
# Newton–Raphson converges in a few iterations or not at all, so more would only waste its time.
_MOST_ITERATIONS = {"iterative_linear": 500, "newton_raphson": 20}
# The linear method takes some 150 iterations on 9,241 buses, so it gets fewer frames there.
_BUSES_PER_LINEAR_BATCH = 40_000
_THREADING = {"one thread": -1, "every core": 0}
# Every node is rated at 1 V, so that volts and ohms are per unit on a base of 1 W.
_FIRST_ID = {
    kind: 10**7 * place
    for place, kind in enumerate(
        ("node", "generic_branch", "shunt", "sym_load", "source", _VOLTAGE, _POWER)
    )
}


def power_grid_model_wls(net: Net, readings: pd.DataFrame) -> list[tuple[str, Contender]]:
    """Each method with each threading, on a model whose topology is already worked out."""
    net = copy.deepcopy(net)
    with quietly():
        pandapower.runpp(net, calculate_voltage_angles=True)
    frames = readings.pivot(index="time", columns=METER_COLUMNS, values=["value", "std_dev"])
    sensors, batch = _sensors(net, frames)
    components, began = _network(net) | sensors, time.perf_counter()
    model = PowerGridModel(components)
    build_seconds = time.perf_counter() - began
    node = net._pd2ppc_lookups["bus"][net.bus.index]

    def solve(method: str, threading: int, update: Any) -> Any:
        return model.calculate_state_estimation(
            update_data=update,
            calculation_method=method,
            threading=threading,
            error_tolerance=1e-6,
            max_iterations=_MOST_ITERATIONS[method],
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
        )["node"]

    def of_frames(rows: np.ndarray) -> Any:
        return {kind: {k: v[rows] for k, v in fields.items()} for kind, fields in batch.items()}

    def setups(method: str) -> dict[str, Contender]:
        rows = np.arange(len(frames))
        if method == "iterative_linear":
            rows = rows[: max(_BUSES_PER_LINEAR_BATCH // len(node), 2)]
        # This first call also works out the topology, which later calls keep.
        output = solve(method, 0, of_frames(rows))
        failed = np.isin(rows, model.batch_error.failed_scenarios if model.batch_error else [])
        angle = np.degrees(output["u_angle"]) + net.ext_grid["va_degree"].iloc[0]
        columns = {"vm_pu": output["u_pu"], "va_degree": angle}
        states = pd.DataFrame(
            {
                key: np.where(failed[:, None], np.nan, v[:, node]).ravel()
                for key, v in columns.items()
            },
            pd.MultiIndex.from_product([frames.index[rows], net.bus.index], names=["time", "bus"]),
        )
        result = states.reset_index(), int(np.sum(~failed))
        # A failure would count against its time, so solved frames take the place of the others.
        update = of_frames(rows if failed.all() else np.resize(rows[~failed], len(rows)))

        def lap(threading: int) -> Lap:
            seconds = timed(partial(solve, method, threading, update), len(rows))().seconds
            return Lap(seconds, result, None, build_seconds)

        return {
            f"power-grid-model, `{method}`, {cores}": partial(lap, threading)
            for cores, threading in _THREADING.items()
        }

    return [row for method in _MOST_ITERATIONS for row in setups(method).items()]


def _network(net: Net) -> dict[Any, Any]:
    """pandapower's own admittances. The converter of power-grid-model-io refuses generators."""
    bus, branch, base = net._ppc["bus"], net._ppc["branch"].real, net._ppc["baseMVA"]
    node_of = net._pd2ppc_lookups["bus"]
    shunts = np.flatnonzero(bus[:, idx_bus.GS] ** 2 + bus[:, idx_bus.BS] ** 2)
    # One load of unknown power stands for all at a bus. A bus with none is known to draw nothing.
    loads = np.unique(node_of[np.concatenate([net[kind]["bus"] for kind in (*SIGNS, "ward")])])
    status = branch[:, idx_brch.BR_STATUS]
    columns = {
        "from_node": idx_brch.F_BUS, "to_node": idx_brch.T_BUS, "k": idx_brch.TAP,
        "r1": idx_brch.BR_R, "x1": idx_brch.BR_X, "g1": idx_brch.BR_G, "b1": idx_brch.BR_B,
    }  # fmt: skip
    fields = {
        "node": {"u_rated": np.ones(len(bus))},
        "generic_branch": {name: branch[:, column] for name, column in columns.items()}
        | {"theta": np.radians(branch[:, idx_brch.SHIFT]), "from_status": status}
        | {"to_status": status},
        "shunt": {"node": shunts, "status": 1}
        | {"g1": bus[shunts, idx_bus.GS] / base, "b1": bus[shunts, idx_bus.BS] / base},
        "sym_load": {"node": loads, "status": 1, "type": 0},
        "source": {"node": node_of[net.ext_grid["bus"]], "status": 1, "u_ref": 1},
    }
    return {kind: _components(kind, values) for kind, values in fields.items()}


def _sensors(net: Net, frames: pd.DataFrame) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The sensors, and a dense batch of their readings."""
    value, std = frames["value"], frames["std_dev"]
    lookups, base = net._pd2ppc_lookups, net._ppc["baseMVA"]
    buses, places = value["v"].columns, value["p"].columns.intersection(value["q"].columns)
    kinds, elements = (places.get_level_values(key) for key in ("element_type", "element"))
    at_bus, measured = kinds == "bus", np.empty(len(places), int)
    measured[at_bus] = lookups["bus"][elements[at_bus]]
    # `make_day` meters a branch at its first end.
    for kind in kinds[~at_bus].unique():
        rows = net[kind].index.get_indexer(elements[kinds == kind])
        measured[kinds == kind] = _FIRST_ID["generic_branch"] + lookups["branch"][kind][0] + rows
    # pandapower counts what a bus consumes, and power-grid-model what it injects.
    sign = np.where(at_bus, -1, 1)
    read = {
        _VOLTAGE: {"u_measured": value["v"], "u_sigma": std["v"]},
        _POWER: {f"{kind}_measured": value[kind][places] * sign / base for kind in "pq"}
        | {f"{kind}_sigma": std[kind][places] / base for kind in "pq"},
    }
    terminal = np.where(at_bus, MeasuredTerminalType.node, MeasuredTerminalType.branch_from)
    fixed = {
        _VOLTAGE: {"measured_object": lookups["bus"][buses.get_level_values("element")]},
        _POWER: {"measured_object": measured, "measured_terminal_type": terminal},
    }
    sensors, batch = {}, {}
    for kind, tables in read.items():
        first = {field: table.iloc[0] for field, table in tables.items()}
        sensors[kind] = _components(kind, fixed[kind] | first)
        # Columns without ids are its quickest form of update.
        batch[kind] = {field: np.ascontiguousarray(table) for field, table in tables.items()}
    return sensors, batch


def _components(kind: Any, fields: dict[str, Any]) -> np.ndarray:
    count = len(next(iter(fields.values())))
    array = initialize_array("input", kind, count)
    array["id"] = _FIRST_ID[kind] + np.arange(count)
    for field, values in fields.items():
        array[field] = values
    return array
