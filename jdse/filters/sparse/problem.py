"""What a sparse filter is built from, and the interface that it then has.

`linear_problem` makes one without a grid, on which a sparse filter can meet the Kalman filter.
"""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.sparse.model import Frame, Model, Outcome, Unknowns
from jdse.filters.sparse.noise import Kind
from jdse.filters.sparse.process import Process
from jdse.filters.types import Reading, State
from jdse.sparse import Design, Linearisation, make_design
from jdse.sparse.blocks import AnyArray


class Refits(IntEnum):
    """How far a filter may revise the errors that last.

    While changes of the network are on trial, no parameter may take the blame in their stead.
    """

    NEVER, IF_STALE, FREELY = range(3)


class Parameters(NamedTuple):
    """The model's uncertain parameters, in pairs. They are expected to be 0.

    Attributes:
        kind: Each one's `noise.Kind`.
        design: Of the model's terms, then the parameters' terms, and then a site for each pair.
            The pairs are nodes after the model's own.
        refits: One of `Refits`. With `NEVER`, the design may be blank.
    """

    variance: Float[AnyArray, "p 2"]
    kind: Int[AnyArray, "p 2"]
    is_ratio: Bool[AnyArray, "p 2"]
    design: Design
    refits: Int[AnyArray, ""]


class Problem(NamedTuple):
    """A model, and what is known of it before any reading.

    Attributes:
        parameters: None for a static filter, which takes them as exact.
        is_voltmeter: Such readings' errors are learned apart from the others'.
        is_sum: Readings that are made up anew in each frame, from whichever meters were read.
        reads_input: For a reading of an input, that input's place when flattened; else -1.
        meter: Each reading's place among the meters, of which a filter may keep a memory.
        is_zero: Inputs that are known to be 0.
        is_free: Inputs that, like the outputs, move only as far as the readings ask.
    """

    model: Model
    process: Process
    parameters: Parameters
    is_voltmeter: Bool[AnyArray, " m"]
    is_sum: Bool[AnyArray, " m"]
    reads_input: Int[AnyArray, " m"]
    meter: Int[AnyArray, " m"]
    meters: int
    is_zero: Bool[AnyArray, "nodes 2"]
    is_free: Bool[AnyArray, "nodes 2"]


class SparseFilter(Protocol):
    """`Filter`, with the unknowns as its mean, and the outputs' variances in place of a matrix.

    A static filter's memory is the start of each frame.
    """

    def init(self, mean: Unknowns, cov: Float[Array, "..."]) -> State: ...

    def step(
        self, params: Any, state: State, reading: Frame | Reading | Array
    ) -> tuple[State, Outcome]: ...


class _Linear(NamedTuple):
    """Each row is the first entry of a site of its own, which has a term for every node."""

    matrix: Float[Array, "rows nodes 2"]

    @property
    def sites(self) -> int:
        return len(self.matrix)

    @property
    def row_site(self) -> Array:
        return jnp.arange(self.sites)

    @property
    def is_angle(self) -> Array:
        return jnp.zeros(self.sites, bool)

    @property
    def is_ambiguous(self) -> Array:
        return jnp.zeros(self.sites, bool)

    def value(self, x: Unknowns) -> Array:
        return jnp.sum(self.matrix * x, axis=(1, 2))

    def linearise(self, x: Unknowns) -> Linearisation:
        first, ones = jnp.array([1.0, 0.0]), jnp.ones(self.sites)
        terms = first[:, None] * self.matrix.reshape(-1, 1, 2)
        squared = jnp.sum(self.matrix**2, axis=(1, 2))
        return Linearisation(self.value(x), ones[:, None] * first, terms, 0 * ones, squared)

    def at(self, parameters: Array) -> "_Linear":
        return self

    def parameter_terms(self, x: Unknowns, parameters: Array) -> Array:
        return jnp.zeros((0, 2, 2))

    def aligned(self, x: Unknowns, readings: Array, weight: Array) -> Unknowns:
        return x

    def is_possible(self, x: Unknowns) -> Array:
        return jnp.bool_(True)

    def step_length(self, step: Unknowns) -> Array:
        return jnp.ones(())


def linear_problem(matrix: np.ndarray, start_variance: Any, step_variance: Any) -> Problem:
    """Readings `matrix @ x` of a random walk from 0. The state has an even number of entries."""
    (m, n), shape = matrix.shape, (matrix.shape[1] // 2, 2)
    rows = np.vstack([matrix, np.eye(n), np.eye(n)]).reshape(-1, *shape)
    site, node = np.divmod(np.arange(len(rows) * shape[0]), shape[0])
    zero, no, factors = np.zeros(shape), np.zeros(shape, bool), np.zeros((*shape, 1))
    spread, step = (np.reshape(each, shape) for each in (start_variance, step_variance))
    # One pair of parameters, on which nothing depends.
    wide = make_design(np.r_[site, len(rows)], np.r_[node, shape[0]], shape[0] + 1)
    exact = np.zeros((1, 2)), np.full((1, 2), Kind.STATED), np.zeros((1, 2), bool)
    return Problem(
        Model(_Linear(jnp.asarray(rows)), make_design(site, node, shape[0])),
        Process(zero, spread, step, factors, no, no, no, factors),
        Parameters(*exact, wide, np.asarray(Refits.FREELY)),
        is_voltmeter=np.zeros(m, bool),
        is_sum=np.zeros(m, bool),
        reads_input=np.full(m, -1),
        meter=np.arange(m),
        meters=m,
        is_zero=no,
        is_free=no,
    )
