"""A model in place of the costly work, in which the paper is right until it is changed."""

import numpy as np
import pandas as pd
import pytest

from jdse.filters.settings import resolve
from jdse.paper import experiments
from jdse.paper.experiments import run_experiments
from jdse.paper.optimizer_trials import BENCHMARKS
from jdse.paper.printed import STATES
from jdse.paper.results import ReproductionBudget

TUNED_ALPHA = 0.5


class StandIn:
    """Errors are by filter, in thousandths; a key of (grid, filter) overrides one grid's."""

    def __init__(self):
        self.calls = []
        self.errors = {"ekf": 10, "ukf": 9.9, "bwb-ukf": 9.5, "mcc-ukf": 8, "ckmc-ukf": 7}
        self.errors |= {"ckmmc-ukf": 6, "bwb-ckmmc-ukf": 5, "adaptive-ckmmc": 3}
        self.errors |= {"bwb-ckmc-ukf": 6.5, "bwb-ckmmc3-ukf": 4.9, "bwb-ckmmc4-ukf": 5.1}
        self.errors["ieee57", "ckmc-ukf"] = 6.5
        self.slowness = {"ckmmc-ukf": 2, "bwb-ckmmc-ukf": 3}
        self.power = {}
        self.diverging = set()
        self.misses = {"bwb": 1, "bwb-printed": 2, "bwo": 3, "tsa": 4, "pso": 5}

    def tune_filter(self, checkpoint, filter, settings, **job):
        self.calls.append("tune")
        start, found = resolve(filter, settings), {"alpha": TUNED_ALPHA}
        tuning = job | {"start": start, "found": found}
        score = {"verdict": "better"}
        return {"filter": filter, "params": start | found, "tuning": tuning, "score": score}

    def run_filter(self, network, scenario, filter, settings, runs, steps):
        self.calls.append("run")
        name = f"bwb-{filter}" if settings.get("alpha") == TUNED_ALPHA else filter
        if settings.get("kernels", 2) > 2:
            name = f"bwb-ckmmc{settings['kernels']}-ukf"
        error = 1e-3 * self.errors.get((network, name), self.errors[name])
        if name in self.diverging:
            error = np.nan
        scatter = np.linspace(-1e-6, 1e-6, runs)[:, None] * [1, 1]
        seconds = 1e-8 * self.slowness.get(name, 1) * STATES[network] ** self.power.get(name, 3)
        return {
            "rmse": np.full((steps, 2), error).tolist(),
            "left_out": (error + scatter).tolist(),
            "diverged": runs * (name in self.diverging),
            "unconverged": 0,
            "seconds_per_step": seconds,
        }

    def try_cautions(self, **job):
        cases = ("solved_case", "pcrlb", "bwb-ckmmc-ukf", "bwb-ukf", "well-told", "holt", "walk")
        keys = ("vm_armse", "va_armse", "anees", "va_coverage")
        return {case: dict.fromkeys(keys, 1e-3 * place) for place, case in enumerate(cases, 1)}

    def try_optimizers(self, seeds, iterations):
        self.calls.append("optimizers")

        def table(key, count):
            rows = [
                {"form": form, "function": function, key: number}
                | {name: benchmark.minimum + miss for name, miss in self.misses.items()}
                for (form, function), benchmark in BENCHMARKS.items()
                for number in range(count)
            ]
            return pd.DataFrame(rows).to_dict("list")

        return {"finals": table("seed", seeds), "history": table("iteration", iterations)}


@pytest.fixture
def stand_in(monkeypatch):
    made_up = StandIn()
    for name in ("tune_filter", "run_filter", "try_optimizers", "try_cautions"):
        monkeypatch.setattr(experiments, name, getattr(made_up, name))
    return made_up


@pytest.fixture
def run(stand_in, tmp_path):
    def call(grids="ieee14,ieee30,ieee57", **counts):
        return run_experiments(
            tmp_path, ReproductionBudget.plan(False, grids, optimizer_iterations=3, **counts)
        )

    return call
