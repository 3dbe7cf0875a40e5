"""Simulated runs, for jdse as `simulate` makes them and for the peers as arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from benchmarks.timing import Contender, Lap
from jdse.filters.settings import resolve
from jdse.grid.network import Grid
from jdse.io.scenario import load_scenario
from jdse.reference import power_readings
from jdse.reference.transforms import Function
from jdse.runtime.devices import Machine
from jdse.simulation.metering import scenario_meters
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.sampling import SimulatedRun

SEED, START_VARIANCE = 0, 1e-4
SMALL_GRID = 30
# The wide kernels are about what tuning finds.
KERNELS = {"Table II": {}, "σ = 35": {"sigma1": 35, "sigma2": 35}}


def prepare(grid: Grid, steps: int, machine: Machine, scenario: int = 1) -> Experiment:
    return Experiment.prepare(grid, load_scenario(scenario), steps, SEED, START_VARIANCE, machine)


def simulating(experiment: Experiment, name: str, runs: int, **settings: Any) -> Contender:
    """jdse's filter, drawing its noise included. The result is a `Tally`."""

    def lap() -> Lap:
        tally = experiment.run(name, resolve(name, settings), runs)
        return Lap(tally.seconds / (runs * tally.steps), tally, tally.compile_seconds)

    return lap


@dataclass(frozen=True)
class Sample:
    """The first steps of an experiment's first runs, with the model in NumPy."""

    grid: Grid
    experiment: Experiment
    drawn: SimulatedRun
    measure: Function

    @classmethod
    def of(cls, grid: Grid, experiment: Experiment, runs: int, steps: int) -> "Sample":
        draw = jax.jit(jax.vmap(experiment.sampler.draw, in_axes=(None, 0)))
        run = jax.device_get(draw(np.uint32(SEED), np.arange(runs, dtype="u4")))
        measure = power_readings(grid, scenario_meters(grid, experiment.scenario))
        first = run._replace(truth=run.truth[:, :steps], readings=run.readings[:, :steps])
        return cls(grid, experiment, first, measure)

    @property
    def runs(self) -> int:
        return self.drawn.truth.shape[0]

    @property
    def steps(self) -> int:
        return self.drawn.truth.shape[1]

    def covariances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """P₀, Q and R."""
        states, meters = np.eye(self.drawn.truth.shape[2]), np.eye(self.drawn.readings.shape[2])
        scenario = self.experiment.scenario
        return START_VARIANCE * states, scenario.q * states, scenario.r * meters

    def armse(self, means: np.ndarray) -> np.ndarray:
        nodes = self.experiment.sampler.measure.nodes
        squared = (means - self.drawn.truth) ** 2
        by_kind = [part.sum(axis=2) for part in (squared[..., -nodes:], squared[..., :-nodes])]
        return np.sqrt(np.mean(by_kind, axis=1) / nodes).mean(axis=1)

    def armse_of_jdse(self, name: str) -> np.ndarray:
        tally = simulating(self.experiment, name, self.runs)().result
        return tally.rmse()[: self.steps].mean(axis=0)
