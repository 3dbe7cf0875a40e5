import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdse.errors import ComputationError
from jdse.filters.settings import resolve
from jdse.grid.meters import paper_meters
from jdse.io.filter_choice import Choice
from jdse.io.networks import load_grid
from jdse.io.scenario import load_scenario
from jdse.runtime.devices import computing, over_tasks
from jdse.runtime.progress import silent
from jdse.simulation.montecarlo import Experiment
from jdse.tuning.budget import Budget
from jdse.tuning.checkpoint.inputs import SimulatedInputs
from jdse.tuning.checkpoint.journal import Journal
from jdse.tuning.job import Job
from jdse.tuning.objective import FitnessTrials, Objective, search_runs, simulated_trials

BOUNDS = {"sigma1": (1.0, 1000.0), "beta": (0.0, 4.0)}
INPUTS = SimulatedInputs(GRID := load_grid("ieee14"), paper_meters(GRID), load_scenario(1))


@pytest.fixture
def machine():
    with computing() as machine:
        yield machine


def bowl(shared, task):
    """Errors that are least at one width on the fresh runs, and another on the search's."""
    fresh, first, further = shared["least_at"]
    least_at = jnp.select(
        [task.number < 1000, task.number < search_runs(3)[2]], [fresh, first], further
    )
    width = task.values["sigma1"]
    error = 1 + jnp.log(width / least_at) ** 2 + 0.01 * jnp.sin(task.number + jnp.log(width))
    diverges = (width > shared["stable_to"]) & (task.number % 2 == 1)
    return jnp.where(diverges, jnp.nan, error).reshape(1, 1)


def run_job(machine, least_at, stable_to=np.inf, work=bowl, start=2.0, **counts):
    shared = {"least_at": np.broadcast_to(np.float64(least_at), 3), "stable_to": stable_to}
    trials = FitnessTrials(work, shared, ("error",), 1, 1, 1, {}, {}, INPUTS)
    counts = {"optimizer": "bwb", "population": 6, "iterations": 20, "runs": 2} | counts
    budget = Budget.plan(states=1, of_recording=False, **counts)
    job = Job("ckmc-ukf", {"sigma1": start, "beta": 0.0}, BOUNDS, budget, trials, {"seed": 0})
    return job.run(machine, Journal(None, Choice("ckmc-ukf", {})), silent)


def test_a_whole_job_compiles_once(machine):
    traces = []

    def counted(shared, task):
        traces.append(task)
        return bowl(shared, task)

    run_job(machine, 30, work=counted)
    run_job(machine, 50, work=counted)
    assert len(traces) == 1


def test_the_key_without_effect_is_named_and_left_alone(machine):
    tuning = run_job(machine, 30)
    assert tuning.no_effect == ["beta"]
    assert tuning.params == {"sigma1": pytest.approx(30, rel=0.15), "beta": 0}


def test_a_candidate_with_a_diverged_run_loses(machine):
    assert 10 < run_job(machine, 300, stable_to=20.0).params["sigma1"] <= 20


def test_it_is_an_error_if_every_candidate_diverges(machine):
    with pytest.raises(ComputationError, match="every candidate"):
        run_job(machine, 30, stable_to=0.0)


def test_what_suits_only_the_searched_runs_is_not_kept(machine):
    tuning = run_job(machine, [2, 100, 100])
    assert tuning.found["sigma1"] > 50
    assert tuning.score.verdict == "worse"
    assert tuning.as_dict()["params"]["sigma1"] == 2


def test_further_runs_can_widen_the_kernels(machine):
    assert run_job(machine, [40, 20, 40]).params["sigma1"] == pytest.approx(40, rel=0.15)


def test_a_start_that_cannot_be_beaten_is_not_called_improved(machine):
    assert run_job(machine, 30, start=30.0).score.verdict != "better"


def test_a_polish_improves_a_short_search(machine):
    history = run_job(machine, 2.5, iterations=1, polish=10).history
    assert len(history) == 11
    assert history[-1] < history[0] - 0.01


def test_adam_stays_clear_of_divergence(machine):
    tuning = run_job(machine, 300, stable_to=20.0, optimizer="adam", population=None)
    assert 12 < tuning.params["sigma1"] <= 20


def test_the_gradient_is_that_of_the_fitness(machine):
    shared = {"least_at": np.full(3, 30.0), "stable_to": np.inf}
    trials = FitnessTrials(bowl, shared, ("error",), 1, 1, 1, {}, {}, INPUTS)
    objective = Objective(trials, tuple(BOUNDS), 6, 2, machine)
    below, here, above = objective.fitness(np.array([[5 - 1e-5, 1], [5, 1], [5 + 1e-5, 1]]))
    fitness, gradient = objective.fitness_and_gradient(np.array([5.0, 1.0]))
    assert fitness == pytest.approx(here)
    assert gradient == pytest.approx([(above - below) / 2e-5, 0], rel=1e-6)


def test_the_population_lowers_for_cuda_without_callbacks(machine):
    experiment = Experiment.prepare(load_grid("ieee14"), load_scenario(1), 20, 0, 1e-4, machine)
    trials = simulated_trials(experiment, "ckmmc-ukf", resolve("ckmmc-ukf"))
    objective = Objective(trials, tuple(BOUNDS), 2, 2, machine)
    wide = jax.jit(partial(over_tasks, trials.work, machine.devices[:1], 4))
    tasks = objective.tasks(np.ones((4, 2)), search_runs(4))
    program = jax.export.export(wide, platforms=["cuda"])(trials.shared, tasks).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", program))
    assert any(call.startswith("cusolver") for call in calls)
    assert not [call for call in calls if "callback" in call or "lapack" in call]
