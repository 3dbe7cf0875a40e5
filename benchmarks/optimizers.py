"""Rank the five optimisers and CMA-ES on the classical test functions, at equal budgets."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cma
import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jdse.optimize.functions import Benchmark
from jdse.paper.optimizer_trials import (
    BENCHMARKS,
    TOLERANCE,
    final_errors,
    mean_ranks,
    optimizer_trials,
)

POPULATION = 30


def cma_es(
    benchmark: Benchmark, evaluate: Callable[[np.ndarray], jax.Array], seed: int, budget: int
) -> float:
    """The lowest value that CMA-ES finds, restarting with twice the population when it stalls."""
    random = np.random.default_rng(seed)
    best, population = np.inf, POPULATION
    # Once within the tolerance of the minimum, no further evaluation can change a rank.
    target = benchmark.minimum + TOLERANCE
    while budget > 0 and best > target:
        options = {"popsize": population, "seed": int(random.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(random.random(benchmark.dim), 0.3, options)
        while budget > 0 and best > target and not strategy.stop():
            samples = strategy.ask()
            # Mirroring at the unit cube's faces costs far less than cma's own bound handling.
            unit = 1 - np.abs(np.array(samples) % 2 - 1)
            values = np.asarray(
                evaluate(benchmark.lower + unit * (benchmark.upper - benchmark.lower))
            )
            strategy.tell(samples, values.tolist())
            best = min(best, values[:budget].min())
            budget -= population
        population *= 2
    return best


def cma_es_finals(seeds: range, budget: int) -> list[float]:
    """In the row order of `OptimizerTrials.finals`."""
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        by_benchmark = pool.map(partial(_cma_es_over_seeds, seeds, budget), BENCHMARKS)
        return [final for finals in by_benchmark for final in finals]


def _cma_es_over_seeds(seeds: range, budget: int, key: tuple[str, str]) -> list[float]:
    evaluate = jax.jit(jax.vmap(BENCHMARKS[key]))
    with jax.enable_x64(True), threadpool_limits(1, user_api="blas"):
        return [cma_es(BENCHMARKS[key], evaluate, seed, budget) for seed in seeds]


def markdown(table: pd.DataFrame, heading: str, style: str) -> str:
    rows = [[heading, *table.columns], ["---"] * (1 + table.columns.size)]
    rows += [[name, *(format(value, style) for value in row)] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def report(finals: pd.DataFrame) -> str:
    sections = [markdown(mean_ranks(finals), "mean rank", ".2f")]
    for form, errors in final_errors(finals).groupby("form", sort=False):
        medians = errors.groupby("function", sort=False).median()
        sections.append(markdown(medians, f"median error, {form}", ".2g"))
    return "\n\n".join(sections)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--iterations", type=int, default=500)
    options = parser.parse_args()

    seeds = range(options.seeds)
    finals = optimizer_trials(seeds, POPULATION, options.iterations).finals
    finals["cma-es"] = cma_es_finals(seeds, POPULATION * options.iterations)
    print(report(finals))


if __name__ == "__main__":
    main()
