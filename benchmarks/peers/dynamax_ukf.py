"""dynamax's UKF at its best batching. Results are the means, by run and step."""

import time
from typing import Any

from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter
from jax import Array

from benchmarks.simulated import Sample
from benchmarks.timing import Contender, fastest, timed, with_blas_threads
from jdse.reference import Coefficients
from jdse.studies.devices import Machine, Program

_CPU_CHUNK = 4


def dynamax_ukf(sample: Sample, cores: int) -> tuple[str, Contender]:
    machine = sample.experiment.machine
    setups = {}
    for count in {1, len(machine.devices)}:
        share = -(-sample.runs // count)
        for width in {1, min(share, _CPU_CHUNK) if machine.platform == "cpu" else share}:
            batching = "`lax.map`" if width == 1 else f"`vmap` of {width}"
            contender = _compiled(sample, Machine(machine.devices[:count]), width)
            name = f"dynamax, {batching}, devices: {count}"
            setups[name] = with_blas_threads(contender, max(cores // count, 1))
    return fastest(setups)


def _compiled(sample: Sample, machine: Machine, width: int) -> Contender:
    model = sample.experiment.world.measure, *sample.covariances()
    runs = sample.drawn.start, sample.drawn.readings
    began = time.perf_counter()
    program = Program(_one_run, machine, width, model, runs)
    compile_seconds = time.perf_counter() - began
    return timed(lambda: program(model, runs), sample.runs * sample.steps, compile_seconds)


def _one_run(model: tuple[Any, ...], run: tuple[Array, Array]) -> Array:
    (measure, P, Q, R), (start, readings) = model, run
    paper = Coefficients()
    # dynamax starts from the forecast for the first reading.
    params = ParamsNLGSSM(start, P + Q, lambda state: state, Q, measure, R)
    spread = UKFHyperParams(paper.alpha, paper.beta, kappa=0)
    kept = ["filtered_means"]
    return unscented_kalman_filter(params, readings, spread, output_fields=kept).filtered_means
