"""`student-ukf`: a UKF for Student's t noise, by variational Bayes.

A reading's whitened error is normal with the precision λ, and λ is Gamma(ν / 2, ν / 2) for `dof` ν.
The posterior is taken as a product q(x) q(λ), and its two factors are updated in turn:

    q(x) is the Kalman update with the variances R / λ;
    λ = (ν + d) / (ν + γ), where γ is the expected sum of the d squared errors that share it.

In the source the whole frame shares one λ, which `joint=1` gives. Otherwise each reading has its
own, so that one bad meter among hundreds does not cost the others their weight.

Piché, Särkkä and Hartikainen, "Recursive outlier-robust filtering and smoothing for nonlinear
systems using the multivariate Student-t distribution", IEEE MLSP, 2012.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.kalman.update import FrameUpdate, kalman_update
from jdse.filters.regression.linalg import forward_solve
from jdse.filters.regression.solvers import iterate
from jdse.filters.regression.whiten import Regression
from jdse.filters.types import Info


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StudentFilter(GaussianFilter):
    def update(self, params: Any, regression: Regression) -> FrameUpdate:
        counts = regression.is_present() & (regression.kernel_scale > 0)
        ones = jnp.ones_like(regression.forecast)

        def expected_precision(squared: Array) -> Array:
            d = jnp.where(params.joint > 0, counts.sum(dtype=squared.dtype), 1)
            gamma = jnp.where(params.joint > 0, jnp.sum(squared, where=counts), squared)
            return jnp.where(counts, (params.dof + d) / (params.dof + gamma), 1)

        def updated(precision: Array) -> Array:
            # Each column's squared length is the variance that q(x) leaves that reading's fit.
            half = forward_solve(regression.information(ones, precision), jnp.diag(ones))
            spread = half @ regression.jacobian
            fitted = (spread @ (precision * regression.innovation)) @ spread
            return expected_precision((regression.innovation - fitted) ** 2 + ones @ spread**2)

        def improve(precision: Array) -> tuple[Array, Array]:
            new = updated(precision)
            return new, jnp.max((2 * (new - precision) / (new + precision)) ** 2)

        start = expected_precision(regression.innovation**2 / (1 + regression.forecast_variance()))
        precision, iterations, converged = iterate(improve, lambda p: updated(p) - p, start, params)
        mean, cov, info = kalman_update(regression.reweighted(precision))
        residual = info.residual / jnp.sqrt(precision)
        return FrameUpdate(
            mean, cov, Info(iterations, converged, jnp.minimum(precision, 1), residual)
        )
