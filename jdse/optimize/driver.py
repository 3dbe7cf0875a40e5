"""A whole search as one scan, for functions that JAX can trace."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PRNGKeyArray, Scalar
from numpy.typing import ArrayLike

from jdse.errors import unknown
from jdse.optimize.beluga import BWB, BWB_PRINTED, BWO
from jdse.optimize.optimizer import Optimizer, SearchState
from jdse.optimize.pso import PSO
from jdse.optimize.tsa import TSA

OPTIMIZERS: Mapping[str, Optimizer] = MappingProxyType(
    {"bwb": BWB, "bwb-printed": BWB_PRINTED, "bwo": BWO, "tsa": TSA, "pso": PSO}
)


class Minimum(NamedTuple):
    """The best point, its value (infinite if none was finite), and that value over time."""

    best: Float[Array, " dim"]
    value: Scalar
    history: Float[Array, " iterations"]


def minimize(
    fn: Callable[[Float[Array, " dim"]], Scalar],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    optimizer: str | Optimizer = "bwb",
    population: int = 30,
    iterations: int = 500,
    key: PRNGKeyArray | None = None,
    start: ArrayLike | None = None,
) -> Minimum:
    """Search the bounds for the lowest `fn`, in exactly `population * iterations` evaluations.

    Without a `key` the search is that of seed 0. `start` places one agent at a known good point.
    """
    if isinstance(optimizer, str) and optimizer not in OPTIMIZERS:
        raise unknown("optimizer", optimizer, OPTIMIZERS)
    method = OPTIMIZERS[optimizer] if isinstance(optimizer, str) else optimizer
    key = jax.random.key(0) if key is None else key

    def iterate(state: SearchState, _: None) -> tuple[SearchState, Scalar]:
        candidates, state = method.ask(state)
        state = method.tell(state, candidates, jax.vmap(fn)(candidates))
        return state, state.best_fitness

    state = method.init(key, lower, upper, population, iterations, start)
    state, history = jax.lax.scan(iterate, state, length=iterations)
    return Minimum(state.best_position, state.best_fitness, history)
