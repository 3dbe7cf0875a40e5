"""Cholesky factors and solves. Factors are upper triangular: matrix = cholᵀ chol."""

from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.compiling import as_one_kernel, full_precision

# Up to this order a compiled loop beats LAPACK, whose calls cost microseconds to set up.
LARGEST_SMALL = 40
VECTOR_LANES = 8
_NARROWEST_STRIP, _MOST_STRIPS = 28, 6


def as_matrix(cov: Float[ArrayLike, "..."], like: Float[Array, " n"]) -> Float[Array, "n n"]:
    """A covariance given as a number, a diagonal or a matrix."""
    given = jnp.asarray(cov, like.dtype)
    if given.ndim == 2:
        return (given + given.T) / 2  # So that a gradient is symmetric too.
    return diagonal(jnp.broadcast_to(given, like.shape))


def diagonal(entries: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries, 0)


def gram(rows: Float[Array, "k m"]) -> Float[Array, "k k"]:
    return symmetric_product(rows, rows.T)


def symmetric_product(
    left: Float[Array, "*stack n k"], right: Float[Array, "k n"]
) -> Float[Array, "*stack n n"]:
    """left @ right, where that is known to be symmetric.

    XLA has no such product, so the lower triangle is computed in strips of columns and mirrored.
    """
    *stack, order, inner = left.shape
    strips = min(order // _NARROWEST_STRIP, _MOST_STRIPS)
    if strips < 2:
        return (left.reshape(-1, inner) @ right).reshape(*stack, order, order)
    width = VECTOR_LANES * round(order / strips / VECTOR_LANES)
    result = jnp.zeros((*stack, order, order), left.dtype)
    for start, end in pairwise([*range(0, strips * width, width), order]):
        rows = left[..., start:, :].reshape(-1, inner)
        strip = (rows @ right[:, start:end]).reshape(*stack, order - start, end - start)
        result = _placed(_placed(result, strip.mT, start), strip, start)
    return result


def _placed(matrix: Array, block: Array, corner: int) -> Array:
    return lax.dynamic_update_slice(matrix, block, (0,) * (matrix.ndim - 2) + (corner, corner))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper factor of a matrix that may be only semidefinite."""
    return lax.linalg.cholesky(_definite(matrix).T, symmetrize_input=False).T


@jax.custom_jvp
def forward_solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """chol⁻ᵀ right, so that resultᵀ result is rightᵀ matrix⁻¹ right."""
    if len(matrix) > LARGEST_SMALL:
        return _forward_by_lapack(matrix, right)
    return lax.platform_dependent(matrix, right, cpu=_forward_by_rows, default=_forward_by_lapack)


@forward_solve.defjvp
@full_precision
def _forward_solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return jax.jvp(_forward_by_lapack, primals, tangents)


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """matrix⁻¹ right, for a positive definite matrix."""
    if len(matrix) <= LARGEST_SMALL:
        return inverse(matrix) @ right
    lower = cholesky(matrix).T
    half = lax.linalg.triangular_solve(lower, right.T, lower=True, transpose_a=True)
    return lax.linalg.triangular_solve(lower, half, lower=True).T


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a positive definite matrix."""
    return gram(forward_solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype)).T)


def jitter(matrix: Float[Array, "n n"]) -> float:
    """The share of each variance that rounding may cost a factorisation. It is added first."""
    return 2 * len(matrix) * jnp.finfo(matrix.dtype).eps


def _definite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Add jitter to the diagonal, since rounding error would otherwise turn the factor to NaN."""
    jittered = matrix * (1 + jitter(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5
    return jnp.where(jnp.eye(len(matrix), dtype=bool), jittered, matrix)


def _forward_by_lapack(matrix: Array, right: Array) -> Array:
    # Transposed, since LAPACK's arrays run by columns.
    return lax.linalg.triangular_solve(cholesky(matrix).T, right.T, lower=True, transpose_a=True).T


def _forward_by_rows(matrix: Array, right: Array) -> Array:
    """Factor [matrix, right] row by row, which leaves [chol, chol⁻ᵀ right]."""
    order, columns = right.shape
    padding = jnp.zeros((order, -(order + columns) % VECTOR_LANES), matrix.dtype)
    joined = jnp.hstack([_definite(matrix), right, padding])
    return as_one_kernel(lambda rows: _eliminate(rows)[:, order : order + columns], joined)


def _eliminate(joined: Array) -> Array:
    def pick(array: Array, index: Array, axis: int = 0) -> Array:
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)

    def next_row(index: Array, done: Array) -> Array:
        row = pick(joined, index) - pick(done, index, axis=1) @ done
        row = row * (1 / jnp.sqrt(pick(row, index)))
        return lax.dynamic_update_index_in_dim(done, row, index, 0, allow_negative_indices=False)

    return lax.fori_loop(0, len(joined), next_row, jnp.zeros_like(joined))
