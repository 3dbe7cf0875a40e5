"""The optimisers on the classical test functions, plain and moved (the paper's Fig. 2)."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jdse.errors import InputError
from jdse.optimize import OPTIMIZERS, minimize
from jdse.optimize.functions import MOVED, PLAIN, Benchmark
from jdse.optimize.optimizer import GENERATOR

# Errors this small count as zero, so that rounding does not decide a rank.
TOLERANCE = 1e-8

BENCHMARKS = {
    (form, name): benchmark
    for form, benchmarks in {"plain": PLAIN, "moved": MOVED}.items()
    for name, benchmark in benchmarks.items()
}


@dataclass(frozen=True, eq=False)
class OptimizerTrials:
    """Tables with a column per optimiser. `form` is "plain" or "moved", `function` "F1" to "F23".

    Attributes:
        finals: The lowest value found, by form, function and seed.
        history: The median over seeds of the best so far, by form, function and iteration.
        ranks: The mean rank over functions and seeds, by form; 1 is best.
    """

    finals: pd.DataFrame
    history: pd.DataFrame
    ranks: pd.DataFrame


def optimizer_trials(
    seeds: Sequence[int] = range(5), population: int = 30, iterations: int = 500
) -> OptimizerTrials:
    """Run every optimiser on every function, once per seed, in float64."""
    if len(seeds) == 0:
        raise InputError("the optimiser trials need at least one seed")

    def run(optimizer: str, dim: int) -> dict[tuple[str, str, str], np.ndarray]:
        group = {
            label: benchmark for label, benchmark in BENCHMARKS.items() if benchmark.dim == dim
        }
        with jax.enable_x64(True):
            runs = _histories(optimizer, list(group.values()), seeds, population, iterations)
        return {(optimizer, *label): history for label, history in zip(group, runs, strict=True)}

    # Most of the time goes into compiling, which threads can share.
    jobs = product(
        OPTIMIZERS, sorted({benchmark.dim for benchmark in BENCHMARKS.values()}, reverse=True)
    )
    with ThreadPoolExecutor(max_workers=2) as pool:
        groups = pool.map(lambda job: run(*job), jobs)
        histories = {label: runs for group in groups for label, runs in group.items()}

    by_optimizer = {
        name: np.stack([histories[name, *label] for label in BENCHMARKS]) for name in OPTIMIZERS
    }
    finals = pd.DataFrame(
        {name: runs[..., -1].ravel() for name, runs in by_optimizer.items()}, _index("seed", seeds)
    )
    history = pd.DataFrame(
        {name: np.median(runs, axis=1).ravel() for name, runs in by_optimizer.items()},
        _index("iteration", range(1, iterations + 1)),
    )
    return OptimizerTrials(finals, history, mean_ranks(finals))


def final_errors(finals: pd.DataFrame) -> pd.DataFrame:
    """How far each final value lies above its function's minimum."""
    minima = [PLAIN[name].minimum for name in finals.index.get_level_values("function")]
    errors = finals.sub(minima, axis="index")
    return errors.mask(errors <= TOLERANCE, 0.0)


def ranks(finals: pd.DataFrame) -> pd.DataFrame:
    """Rank the optimisers within each function and seed.

    Errors that agree to within rounding, as in a shared local minimum, share their ranks.
    """
    return (final_errors(finals) / TOLERANCE).round().rank(axis="columns")


def mean_ranks(finals: pd.DataFrame) -> pd.DataFrame:
    """The mean rank over functions and seeds, by form."""
    return ranks(finals).groupby("form", sort=False).mean()


def _histories(
    optimizer: str,
    benchmarks: list[Benchmark],
    seeds: Sequence[int],
    population: int,
    iterations: int,
) -> Float[np.ndarray, "benchmarks seeds iterations"]:
    """Functions of one dimension, in a single compilation."""
    formulas = list(dict.fromkeys(benchmark.formula for benchmark in benchmarks))

    def search(row: tuple[Array, ...], seed: Array) -> Array:
        which, shift, lower, upper = row
        return minimize(
            lambda x: jax.lax.switch(which, formulas, x - shift),
            lower,
            upper,
            optimizer=optimizer,
            population=population,
            iterations=iterations,
            key=jax.random.key(seed, impl=GENERATOR),
        ).history

    def all_seeds(row: tuple[Array, ...]) -> Array:
        return jax.vmap(search, (None, 0))(row, jnp.array(list(seeds)))

    rows = [(formulas.index(p.formula), p.shift, p.lower, p.upper) for p in benchmarks]
    return np.asarray(jax.lax.map(all_seeds, tuple(map(np.array, zip(*rows, strict=True)))))


def _index(name: str, values: Sequence[int]) -> pd.MultiIndex:
    rows = [(*label, value) for label in BENCHMARKS for value in values]
    return pd.MultiIndex.from_tuples(rows, names=["form", "function", name])
