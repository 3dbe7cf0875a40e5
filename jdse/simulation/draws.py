"""`draw`: the runs of a simulation as arrays, for a filter that jdse does not run itself."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float

from jdse import limits
from jdse.errors import InputError, warn
from jdse.grid.dense.measurement import Measurement
from jdse.grid.dense.state import free_nodes, state_size
from jdse.grid.network import Grid
from jdse.io.networks import NetworkSource, load_grid
from jdse.io.output import check_outputs, staged
from jdse.io.scenario import Scenario, ScenarioSource, load_scenario
from jdse.runtime.devices import Program, computing, free_host_memory, require_memory
from jdse.runtime.footprint import draw_bytes
from jdse.simulation.metering import ScenarioMetering, port_table, scenario_metering
from jdse.simulation.provenance import provenance, python_call
from jdse.simulation.sampling import (
    Sampler,
    SimulatedRun,
    make_sampler,
    require_job,
    warn_of_unsolved,
)
from jdse.simulation.scores import Score, Tally, coverage, squared_error

# The runs are held by the devices, gathered, and put in order.
_COPIES = 3


@dataclass(frozen=True, eq=False)
class Draws:
    """Runs of a scenario, in p.u. and radians. Power counts as injected at a bus, or into a branch.

    Attributes:
        truth: The angles of all nodes but the slacks, and then every magnitude.
        readings: NaN where one is missing.
        start: Each run's first guess, of the state before its first step.
    """

    truth: Float[np.ndarray, "runs steps n"] = field(repr=False)
    readings: Float[np.ndarray, "runs steps m"] = field(repr=False)
    start: Float[np.ndarray, "runs n"] = field(repr=False)
    provenance: dict[str, Any]
    _grid: Grid = field(repr=False)
    _scenario: Scenario = field(repr=False)
    _metering: ScenarioMetering = field(repr=False)
    _measure: Measurement = field(repr=False)
    _start_variance: float = field(repr=False)

    @property
    def is_angle(self) -> Bool[np.ndarray, " n"]:
        return np.arange(state_size(self._grid)) < len(free_nodes(self._grid))

    @property
    def process_cov(self) -> Float[np.ndarray, "n n"]:
        """The Q that the filters are told, which need not be the true one. So too R and P₀."""
        return self._scenario.q * np.eye(state_size(self._grid))

    @property
    def reading_cov(self) -> Float[np.ndarray, "m m"]:
        return np.diag(self._metering.variance)

    @property
    def start_cov(self) -> Float[np.ndarray, "n n"]:
        return self._start_variance * np.eye(state_size(self._grid))

    @property
    def states(self) -> pd.DataFrame:
        """A row for each entry of the state. Buses that are joined go by the first of them."""
        places = self._places(self._state_nodes)
        quantity = np.where(self.is_angle, "va", "vm")
        return pd.DataFrame({"type": quantity, "bus": places["element"], "name": places["name"]})

    @property
    def meters(self) -> pd.DataFrame:
        """A row for each reading of a step, with the σ that the filters are told."""
        meters = self._metering.meters
        places = self._places(meters.port).drop(columns="node")
        places.insert(0, "type", meters.quantity)
        return places.assign(std_dev=np.sqrt(self._metering.variance))

    def measure(self, state: Float[ArrayLike, "... n"]) -> Any:
        """h(x), of one state or of many along the last axis. JAX can trace it."""
        if np.shape(state)[-1:] != (size := state_size(self._grid),):
            raise InputError(f"a state has {size} entries, so cannot have shape {np.shape(state)}")
        if isinstance(state, jax.core.Tracer):
            return _measured(self._measure, state)
        with jax.enable_x64(True):
            return np.array(_measured(self._measure, np.asarray(state, float)))

    def score(
        self,
        estimates: Float[ArrayLike, "runs steps n"],
        std: Float[ArrayLike, "runs steps n"] | None = None,
        cov: Float[ArrayLike, "runs steps n n"] | None = None,
    ) -> Score:
        """As `simulate` scores a filter. `std` adds the coverage, and `cov` the ANEES too."""
        (runs, steps, size), nodes = self.truth.shape, self._grid.nodes
        error = _shaped(estimates, self.truth.shape, "estimates") - self.truth
        tally, uncounted, nees, covered = Tally(steps), np.zeros(runs), None, None
        with np.errstate(invalid="ignore", over="ignore"):
            if cov is not None:
                cov = _shaped(cov, (*error.shape, size), "cov")
                nees = np.mean(error * _solved(cov, error), axis=-1)
                std = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)) if std is None else std
            if std is not None:
                covered = coverage(error, _shaped(std, error.shape, "std"), nodes).mean(axis=1)
            tally.add(squared_error(error, nodes), uncounted, uncounted, 0, nees, covered)
        if tally.diverged:
            warn(f"{tally.diverged} of {runs} runs diverged, and are not in ARMSE")
        return Score.of(tally)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.mat` or `.npz` file, with all that another language needs to build h(x)."""
        from scipy.io import savemat  # Slow to import.

        suffix, grid, meters = Path(path).suffix.lower(), self._grid, self._metering.meters
        if suffix not in (".mat", ".npz"):
            raise InputError(f"{path}: the name of a file of draws must end in .mat or .npz")
        check_outputs([path], [])
        admittance = grid.port_admittance[meters.port].tocoo()
        arrays: dict[str, Any] = {
            **{key: getattr(self, key) for key in ("truth", "readings", "start", "is_angle")},
            "process_variance": self._scenario.q,
            "reading_variance": self._metering.variance,
            "start_variance": self._start_variance,
            "solved_voltage": grid.voltage,
            "state_node": self._state_nodes,
            "meter_type": meters.quantity,
            "meter_node": grid.port_node[meters.port],
            "admittance_meter": admittance.row,
            "admittance_node": admittance.col,
            "admittance": admittance.data,
            "provenance": json.dumps(self.provenance),
        }
        with staged(path) as (draft,), draft.open("wb") as file:
            savemat(file, arrays) if suffix == ".mat" else np.savez(file, **arrays)

    @property
    def _state_nodes(self) -> np.ndarray:
        return np.r_[free_nodes(self._grid), : self._grid.nodes]

    def _places(self, ports: np.ndarray) -> pd.DataFrame:
        table = port_table(self._grid).drop_duplicates("port").set_index("port")
        # The star point of a three-winding transformer is a node without a bus.
        return table.convert_dtypes().reindex(ports).reset_index(drop=True)


def draw(
    network: NetworkSource,
    scenario: ScenarioSource = 1,
    *,
    runs: int = 200,
    steps: int = 100,
    seed: int = 0,
    start_variance: float = 1e-4,
    precision: int = 64,
    device: str | None = None,
) -> Draws:
    """The truth and the readings on which `simulate`, with the same arguments, scores its filters.

    Args:
        network: A name, a path or a pandapower net.
        scenario: 1, 2, 3 or `moving-loads`, a TOML file, or such a file's tables as a dict.
    """
    limits.require_count(runs, "runs", most=limits.RUNS)
    require_job(steps, seed, start_variance)
    plan, grid = load_scenario(scenario), load_grid(network)
    metering = scenario_metering(grid, plan)
    size, meters = state_size(grid), len(metering.variance)
    needed = _COPIES * runs * steps * (size + meters) * precision // 8
    require_memory(needed, free_host_memory(), "for its runs")
    with computing(precision, device) as machine:
        width = machine.width(runs, draw_bytes(size, meters, steps))
        sampler = make_sampler(grid, plan, steps, start_variance)
        inputs = (sampler, np.uint32(seed)), np.arange(runs, dtype=np.uint32)
        run = Program(drawn_run, machine, width, *inputs)(*inputs)
    warn_of_unsolved(plan, int(run.unsolved.sum()), runs * steps)
    job = {"runs": runs, "steps": steps, "seed": seed, "start_variance": start_variance}
    call = python_call("draw", network, grid.name, scenario=scenario, **job, precision=precision)
    model = grid, plan, metering, jax.device_get(sampler.measure), start_variance
    return Draws(run.truth, run.readings, run.start, provenance(call, plan, {}), *model)


def drawn_run(shared: tuple[Sampler, jax.Array], number: jax.Array) -> SimulatedRun:
    sampler, seed = shared
    return sampler.draw(seed, number)


@jax.jit
def _measured(measure: Measurement, state: jax.Array) -> jax.Array:
    return jnp.moveaxis(measure(jnp.moveaxis(state, -1, 0)), 0, -1)


def _shaped(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, of shape {shape}") from error
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def _solved(cov: np.ndarray, error: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(cov, error[..., None])[..., 0]
    except np.linalg.LinAlgError:
        raise InputError("cov is singular at some step, so there is no ANEES; give std") from None
