"""Linear weighted least squares by the normal equations, and what one factor of them can do.

    r = H δx + L c + e,    e ~ N(0, W⁻¹),  c ~ N(0, I),    G = HᵀWH

`Normal` factorises the gain matrix G, and gives the diagonal of H G⁻¹ Hᵀ that normalised residuals
need: Abur and Gómez Expósito, *Power System State Estimation* (2004). `Factors` adds the few dense
columns L. `Factorised` changes some weights, and `corrected` mends a Gauss–Newton step, both
without a new factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.compiling import transposed_copy
from jdse.filters.sparse.assumptions import CONTRACTION
from jdse.filters.sparse.model import Model, Unknowns
from jdse.filters.types import Scalar
from jdse.sparse import Factor, Linearisation, factorise, selected_inverse, solve
from jdse.sparse.blocks import chosen, if_needed, take

# The normal equations square the condition number. So no row may pin the unknowns more tightly
# than this, which leaves the weakest information above the rounding error of the strongest.
TIGHTEST = 1e-8
# A row's curvature adds at most this many times its own weight.
_MOST_CURVATURE = 30.0
# No linearisation need be better than this, in the unknowns.
_RESOLUTION = 30 * TIGHTEST
_MOST_CORRECTIONS = 2


def weights(linear: Linearisation, variance: Array) -> Float[Array, " rows"]:
    return 1 / (jnp.maximum(variance, TIGHTEST**2 * linear.sensitivity) + 1e-60)


class Normal(NamedTuple):
    """The factorised gain matrix HᵀWH. A row of infinite variance has no weight."""

    model: Model
    linear: Linearisation
    weight: Float[Array, " rows"]
    factor: Factor

    @classmethod
    @jax.named_scope("factorise")
    def of(cls, model: Model, linear: Linearisation, variance: Array, residual: Array) -> "Normal":
        (function, design), weight = model, weights(linear, variance)
        rows = np.arange(len(weight), dtype=np.int32)

        def by_site(direction: Array, weight: Array) -> Array:
            """Σ weight × direction directionᵀ."""
            given = direction[:, None], (weight[:, None] * direction)[:, None]
            return design.transposed_product(*given, function.row_site, rows, function.sites)

        def curved() -> Array:
            """Newton's term, where it is positive. Without it a fit circles a magnitude's kink."""
            across = jnp.clip(-residual * linear.curvature, 0, _MOST_CURVATURE)
            return plain + by_site(
                linear.gradient[:, ::-1] * np.array([1, -1], np.int8), weight * across
            )

        plain = by_site(linear.gradient, weight)
        blocks = if_needed(model.nodes, jnp.any(linear.curvature != 0), curved, lambda: plain)
        gain = design.gain(linear.terms, blocks)
        return cls(model, linear, weight, factorise(model.design.plan, gain))

    def fit(self, targets: Float[Array, "rows k"]) -> tuple[Array, Float[Array, "rows k"]]:
        """The steps that fit each column best, and what they change in each row."""
        return self.pushed(self.weight[:, None] * targets)

    @jax.named_scope("solve")
    def pushed(self, forces: Float[Array, "rows k"]) -> tuple[Array, Float[Array, "rows k"]]:
        """(HᵀWH)⁻¹ Hᵀ forces, and H times that."""
        (function, design), linear = self.model, self.linear
        gradient, rows = linear.gradient[:, None], np.arange(len(forces), dtype=np.int32)
        site, sites = function.row_site, function.sites
        by_site = design.transposed_product(gradient, forces[:, None], site, rows, sites)
        steps = solve(design.plan, self.factor, design.transposed_times(linear.terms, by_site))
        by_site = design.times(linear.terms, steps, sites)
        return steps, design.product(gradient, by_site, rows, site, len(rows))[:, 0]

    @jax.named_scope("variances")
    def fitted_variance(self) -> Float[Array, " rows"]:
        """The diagonal of H (HᵀWH)⁻¹ Hᵀ."""
        (function, design), (a, b) = self.model, self.linear.gradient.T
        inverse = selected_inverse(design.plan, self.factor)
        by_site = design.covariances(self.linear.terms, inverse, function.sites)
        cov = take(by_site, function.row_site)
        return jnp.maximum(
            a * a * cov[:, 0, 0] + 2 * a * b * cov[:, 1, 0] + b * b * cov[:, 1, 1], 0
        )


class Factors(NamedTuple):
    """Standard normal factors c that move some rows' targets, by `loadings` @ c.

    They enter by the Woodbury identity, so the gain matrix stays sparse. Their posterior is
    c = `root`ᵀ u, where u has unit variance. The other arrays are the effects of u.

    Attributes:
        steps: On the unknowns.
        missed: On every row's residual. `variance` is its squared length.
        loadings: On the values of the rows whose targets move.
    """

    root: Float[Array, "k k"]
    steps: Float[Array, "nodes 2 k"]
    missed: Float[Array, "rows k"]
    variance: Float[Array, " rows"]
    loadings: Float[Array, "some k"]

    @classmethod
    def of(cls, normal: Normal, loadings: Float[Array, "some k"], first: int) -> "Factors":
        """The loadings are of the rows from `first` on."""
        (count, k), weight, dtype = loadings.shape, normal.weight, loadings.dtype
        some, around = slice(first, first + count), ((first, len(weight) - first - count), (0, 0))
        if not k:
            steps = jnp.zeros((normal.model.nodes, 2, 0), dtype)
            return cls(loadings[:0], steps, jnp.pad(loadings, around), 0 * weight, loadings)
        steps, moved = normal.pushed(jnp.pad(weight[some, None] * loadings, around))
        missed, identity = jnp.pad(loadings, around) - moved, jnp.eye(k, dtype=dtype)
        gram = identity + transposed_copy(weight[:, None] * missed) @ missed
        root = solve_triangular(jnp.linalg.cholesky(gram), identity, lower=True)
        missed = missed @ root.T
        return cls(root, steps @ root.T, missed, jnp.sum(missed**2, axis=1), moved[some] @ root.T)


class Posterior(NamedTuple):
    """A fit of the unknowns and the common `factors`.

    Attributes:
        residual: Of the linear model, after the step.
        variance: Of each residual's fitted part.
        own_variance: Of each row's value, were the factors known.
    """

    step: Unknowns
    weight: Float[Array, " rows"]
    residual: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    own_variance: Float[Array, " rows"]
    factors: Float[Array, " k"]
    factor_variance: Float[Array, " k"]

    def with_own(self, variance: Float[Array, " rows"]) -> "Posterior":
        return self._replace(variance=self.variance + variance, own_variance=variance)

    def left_out(self, sensitivity: Array) -> tuple[Array, Array]:
        """Each row's residual against a fit to all the others, and that fit's variance."""
        rest = self.redundancy(sensitivity)
        return self.residual / rest, self.variance / rest

    def redundancy(self, sensitivity: Array | float) -> Float[Array, " rows"]:
        return redundancy(self.weight, self.variance, sensitivity)


def redundancy(weight: Array, variance: Array, sensitivity: Array | float) -> Float[Array, " rows"]:
    """One less the leverage, kept above its own rounding error."""
    return jnp.maximum(1 - weight * variance, 1e-8 + 1e-3 * TIGHTEST**2 * sensitivity * weight)


def regress(
    normal: Normal, factors: Factors, residual: Array, force: Array | float = 0.0
) -> Posterior:
    """A row's `force` is added to its weighted residual.

    The variances are those of the factors alone, until `with_own` adds the rest.
    """
    step, change = (a[..., 0] for a in normal.pushed((normal.weight * residual + force)[:, None]))
    left = residual - change
    whitened = -(normal.weight * left + force) @ factors.missed
    return Posterior(
        step=step + factors.steps @ whitened,
        weight=normal.weight,
        residual=left + factors.missed @ whitened,
        variance=factors.variance,
        own_variance=jnp.zeros_like(residual),
        factors=whitened @ factors.root,
        factor_variance=jnp.sum(factors.root**2, axis=0),
    )


class Update(NamedTuple):
    """The `change` of the rows' weights since they were factorised, and the `force` that mimics it.

    Attributes:
        shrinkage: The factor by which the change multiplies each row's own residual and variance.
    """

    change: Float[Array, " rows"]
    force: Float[Array, " rows"]
    shrinkage: Float[Array, " rows"]

    @classmethod
    def none(cls, like: Array) -> "Update":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.ones_like(like))


class Factorised(NamedTuple):
    """Normal equations with their common factors, and the variances as in `Posterior`.

    A row whose weight changes by δ acts as a force, δ times its final residual. Sherman and
    Morrison's formula gives that force if the row is the only one. For several it is a step of
    Jacobi's iteration. The other rows' variances allow for weights that rose, but not for those
    that fell, so that no normalised residual is overstated.
    """

    linear: Linearisation
    weight: Float[Array, " rows"]
    factor: Factor
    factors: Factors
    own_variance: Float[Array, " rows"]
    variance: Float[Array, " rows"]

    @classmethod
    def of(cls, normal: Normal, factors: Factors) -> "Factorised":
        variance = normal.fitted_variance()
        return cls(*normal[1:], factors, variance, variance + factors.variance)

    def normal(self, model: Model) -> Normal:
        return Normal(model, self.linear, self.weight, self.factor)

    def towards(self, weight: Array, last: Update, residual: Array) -> Update:
        """For new weights, given the residuals under the last update's force."""
        change = weight - self.weight
        rest = redundancy(self.weight, self.variance, self.linear.sensitivity)
        shrinkage = jnp.where(change == 0, 1, 1 / (rest + weight * self.variance))
        return Update(change, last.force + (change * residual - last.force) * shrinkage, shrinkage)

    def completed(self, model: Model, update: Update, posterior: Posterior) -> Posterior:
        """With its weights and variances, given what `regress` made of the force."""
        change, _, shrinkage = update
        gained = self.variance_from(model, update, change > 0, posterior.residual) * (change == 0)
        return posterior._replace(
            weight=self.weight + change,
            variance=jnp.maximum(self.variance * shrinkage - gained, 0),
            own_variance=jnp.maximum(self.own_variance * shrinkage - gained, 0),
        )

    def variance_from(
        self, model: Model, update: Update, rows: Array, residual: Array, more: Array | None = None
    ) -> Float[Array, " rows"]:
        """By how much the change of some rows, and `more` force, moves each row's variance.

        One solve serves them all. Residuals have random signs, so the moves add in squares on
        average.
        """

        def moved() -> Array:
            force = rows * jnp.sign(residual) * jnp.sqrt(jnp.abs(update.change) * update.shrinkage)
            force = force if more is None else force + more
            return self.normal(model).pushed(force[:, None])[1][:, 0] ** 2

        is_any = jnp.any(rows if more is None else rows | (more != 0))
        return lax.cond(is_any, moved, lambda: jnp.zeros_like(residual))

    def error(self, update: Update, residual: Array) -> Float[Array, ""]:
        """The largest cost that mending one row's force would save."""
        wrong = update.change * residual - update.force
        return jnp.max(wrong**2 * self.variance * update.shrinkage)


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
    These are second-order corrections: Nocedal and Wright, *Numerical Optimization* (2006), 15.6.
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
        turned = if_needed(
            len(x), ambiguous.any(), lambda: jnp.max(ambiguous * squares), lambda: last.turned
        )
        turned = jnp.maximum(last.turned, turned)
        mismatch = jnp.sqrt(jnp.maximum(squared, turned))
        return _Trial(x, value, move, residual, mismatch, turned, last.trials + 1, goes_on)

    counters = jnp.int32(0), jnp.bool_(True)
    first = _Trial(x, residual, length * step, residual, length, 0 * length, *counters)
    last = lax.while_loop(lambda trial: trial.goes_on, moved, first)
    return last.x, last.value, last.residual, last.mismatch
