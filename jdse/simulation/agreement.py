"""A filter against its twin in NumPy, on the same runs."""

import time
from dataclasses import fields
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jdse import reference
from jdse.runtime.devices import Program
from jdse.runtime.progress import Progress
from jdse.simulation.montecarlo import Experiment, Setup, follow
from jdse.simulation.results import Agreement, Result
from jdse.simulation.sampling import SimulatedRun


def agreement(
    experiment: Experiment, name: str, result: Result, runs: int, progress: Progress
) -> Agreement:
    """On the first runs of the result, which the filter `name` gave in this experiment."""
    settings, setup = result.params, experiment.setup(name, result.params)
    params, identity = jax.device_get(setup.params), np.eye(len(setup.sampler.solved))
    measure = reference.power_readings(experiment.grid, experiment.meters)
    numbers = {
        each.name: getattr(params, each.name).tolist() for each in fields(reference.Coefficients)
    }
    model: dict[str, Any] = {
        "Q": float(params.process_cov) * identity,
        "R": np.broadcast_to(
            np.asarray(setup.reading_variance, float), experiment.meters.port.shape
        ),
        "transition": (lambda x: x) if settings.get("forecast") == "walk" else None,
        "coefficients": reference.Coefficients(**numbers),
        "solver": settings.get("solver", "auto"),
    }
    start_cov = float(setup.start_cov) * identity
    program = Program(estimates, experiment.machine, 1, setup, np.zeros(1, np.uint32))
    difference, seconds = 0.0, 0.0
    for number in range(runs):
        progress(number, runs, f"{result.filter} in NumPy")
        both = program(setup, np.full(1, number, np.uint32))
        run, ours = jax.tree.map(lambda leaf: leaf[0].astype(float), both)
        began = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                theirs = reference.run(
                    name, measure, run.start, start_cov, run.readings, **model
                ).mean
        except np.linalg.LinAlgError:
            theirs = np.full_like(ours, np.nan)
        seconds += time.perf_counter() - began
        difference = float(np.maximum(difference, np.abs(ours - theirs).max()))
    ratio = seconds / (runs * experiment.steps) / result.seconds_per_step
    return Agreement(result.filter, result.sweep, runs, difference, ratio)


def estimates(setup: Setup, number: Array) -> tuple[SimulatedRun, Array]:
    run = setup.sampler.draw(setup.seed, number)
    return run, follow(setup, run, lambda state, info, truth: state.mean)
