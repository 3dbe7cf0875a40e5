"""`wls`: weighted least squares on one frame alone, by damped Gauss–Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.sparse.model import Linearisation, Model, Unknowns
from jdse.filters.sparse.outcome import UNKNOWN_STD, Outcome
from jdse.filters.sparse.regression import TIGHTEST, Normal, Posterior
from jdse.filters.types import Params, Reading

# A step that gains less than this, for each unknown, is rounding error.
_ROUNDING = 1e-12
# Ambiguous readings join once a step gains less than this for each unknown, or after this many.
_NEAR, _LEADING_STEPS = 10.0, 5


class _Iterate(NamedTuple):
    x: Unknowns
    linear: Linearisation
    step: Unknowns
    length: Float[Array, ""]
    is_whole: Bool[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


class Snapshot(NamedTuple):
    """A filter in form only, whose memory is the start of every frame.

    Attributes:
        known: The variance of each input: 0 where it is known to be 0, and otherwise infinite.
        damped: Inputs that, like the outputs, move only as far as the readings ask.
    """

    model: Model
    known: Float[Array, "nodes 2"]
    damped: Bool[Array, "nodes 2"]

    @jax.default_matmul_precision("highest")
    def step(self, params: Params, start: Unknowns, frame: Reading) -> tuple[Unknowns, Outcome]:
        model, function = self.model, self.model.function
        target = model.join(frame.value, jnp.where(self.known == 0, 0, jnp.nan), jnp.nan)
        stated = jnp.where(jnp.isnan(frame.value), jnp.inf, frame.variance)
        # Levenberg's damping: rows without a target, which bias nothing that is determined.
        inputs = jnp.where(self.damped, UNKNOWN_STD**2, self.known)
        variance = model.join(stated, inputs, UNKNOWN_STD**2)

        def residual(linear: Linearisation) -> Array:
            return jnp.where(jnp.isnan(target), 0, model.residual(target, linear))

        def improve(last: tuple[_Iterate, Normal]) -> tuple[_Iterate, Normal]:
            it, left = last[0], residual(last[0].linear)
            used = jnp.where(function.is_ambiguous & ~it.is_whole, jnp.inf, variance)
            normal = Normal.of(model, it.linear, used, left)
            step, moved = (part[..., 0] for part in normal.fit(left[:, None]))
            gain, cost = normal.weight @ moved**2, normal.weight @ left**2
            # Steps that turn back on each other are circling a kink, and are cut ever shorter.
            turned = (jnp.sum(step * it.step) < -0.5 * jnp.sum(it.step**2)) & (it.iterations > 3)
            length = jnp.where(turned, it.length / 2, jnp.minimum(1.2 * it.length, 1))
            x = it.x + length * function.step_length(step) * step
            enough = params.tol * (1 + cost) + _ROUNDING * step.size
            converged = it.is_whole & (length**2 * gain <= enough)
            is_whole = it.is_whole | (gain < _NEAR * step.size) | (it.iterations >= _LEADING_STEPS)
            counts = is_whole, it.iterations + 1, converged
            return _Iterate(x, function.linearise(x), step, length, *counts), normal._replace(
                model=None
            )

        def unfinished(last: tuple[_Iterate, Normal]) -> Array:
            it = last[0]
            return ~it.converged & (it.iterations < params.max_iter) & jnp.isfinite(it.x.sum())

        x = function.aligned(start, frame.value, 1 / (stated + 1e-8))
        is_whole = ~jnp.any(function.is_ambiguous & ~jnp.isnan(target))
        counts = is_whole, jnp.int32(0), jnp.bool_(False)
        first = _Iterate(x, function.linearise(x), 0 * x, jnp.ones((), x.dtype), *counts)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, (first, None))[1])
        last, normal = lax.while_loop(unfinished, improve, (first, blank))
        outcome = self._outcome(frame, last, normal._replace(model=model), residual(last.linear))
        return start, outcome.unless(~jnp.isfinite(last.x.sum() + outcome.std.sum()), start)

    def _outcome(self, frame: Reading, last: _Iterate, normal: Normal, residual: Array) -> Outcome:
        split, fitted, none = self.model.split, normal.fitted_variance(), residual[:0]
        posterior = Posterior(last.step, normal.weight, residual, fitted, fitted, none, none, none)
        redundancy = posterior.redundancy(last.linear.sensitivity)
        # What rounding leaves of an exact reading is no error of its own.
        is_soft = normal.weight * last.linear.sensitivity * TIGHTEST**2 < 0.99
        normalised = is_soft * residual * jnp.sqrt(normal.weight / redundancy)
        missing, one = jnp.isnan(frame.value), jnp.ones((), residual.dtype)
        return Outcome(
            x=last.x,
            std=jnp.sqrt(split(fitted)[2]),
            expected=split(last.linear.value)[0],
            normalised=jnp.where(missing, jnp.nan, split(normalised)[0]),
            rejected=jnp.zeros_like(missing),
            jump=jnp.zeros_like(last.x),
            cost=normal.weight @ residual**2,
            freedom=jnp.sum(jnp.where(self._has_target(frame), 1 - normal.weight * fitted, 0)),
            scale=one,
            lasting=one / 2,
            iterations=last.iterations,
            converged=last.converged,
        )

    def _has_target(self, frame: Reading) -> Array:
        return self.model.join(~jnp.isnan(frame.value), self.known == 0, False)
