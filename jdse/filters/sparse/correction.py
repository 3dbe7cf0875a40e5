"""Second-order corrections of a Gauss–Newton step, which need no new factorisation.

See Nocedal and Wright, *Numerical Optimization* (2006), section 15.6.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.compiling import chosen
from jdse.filters.sparse.assumptions import CONTRACTION
from jdse.filters.sparse.model import Unknowns
from jdse.filters.sparse.regression import TIGHTEST, Normal
from jdse.filters.types import Scalar

# No linearisation need be better than this, in the unknowns.
_RESOLUTION = 30 * TIGHTEST
_MOST_CORRECTIONS = 2


class _Trial(NamedTuple):
    x: Unknowns
    value: Float[Array, " rows"]
    move: Unknowns
    residual: Float[Array, " rows"]
    mismatch: Float[Array, ""]
    turned: Float[Array, ""]
    trials: Int[Array, ""]
    goes_on: Bool[Array, ""]


def corrected(
    normal: Normal,
    target: Float[Array, " rows"],
    x: Unknowns,
    step: Unknowns,
    residual: Float[Array, " rows"],
    allowed: Float[Array, " rows"],
    tolerance: Scalar,
) -> tuple[Unknowns, Float[Array, " rows"], Float[Array, " rows"], Float[Array, ""]]:
    """Take a step, and mend it until the rows have the `residual` that the linear model promised.

    Gives x, the rows' values and the linear model's residual there, and that model's worst error,
    in the σ of the variances `allowed`. Rows where those are infinite get their true residual.
    """
    model, function = normal.model, normal.model.function
    length = function.step_length(step)
    allowed += _RESOLUTION**2 * normal.linear.sensitivity + 1e-60

    def moved(last: _Trial) -> _Trial:
        x = last.x + last.move
        value = function.value(x)
        error = jnp.where(jnp.isnan(target), 0, model.wrapped(target - value - last.residual))
        squares = error**2 / allowed
        squared = jnp.max(squares)
        wanted = (squared > tolerance) & (last.trials < _MOST_CORRECTIONS) & (length == 1)

        def kept() -> tuple[Array, Array, Array]:
            return 0 * x, last.residual + error * jnp.isinf(allowed), jnp.bool_(False)

        def mended() -> tuple[Array, Array, Array]:
            move, change = (part[..., 0] for part in normal.fit(error[:, None]))
            contracts = jnp.abs(move).max() < CONTRACTION * jnp.abs(last.move).max()
            return chosen(contracts, (move, last.residual + error - change, contracts), kept())

        move, residual, goes_on = lax.cond(wanted, mended, kept)
        # An ambiguous row turns with its site, so its old Jacobian soon leads astray.
        ambiguous = function.is_ambiguous
        turned = lax.cond(
            ambiguous.any(), lambda: jnp.max(ambiguous * squares), lambda: last.turned
        )
        turned = jnp.maximum(last.turned, turned)
        mismatch = jnp.sqrt(jnp.maximum(squared, turned))
        return _Trial(x, value, move, residual, mismatch, turned, last.trials + 1, goes_on)

    counters = jnp.int32(0), jnp.bool_(True)
    first = _Trial(x, residual, length * step, residual, length, 0 * length, *counters)
    last = lax.while_loop(lambda trial: trial.goes_on, moved, first)
    return last.x, last.value, last.residual, last.mismatch
