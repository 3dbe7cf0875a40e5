"""`huber-ukf`: Huber's M-estimate on the UKF's regression.

The forecast's errors and the readings' are stacked and whitened, as e. The update minimises

    Σ ρ(eᵢ),  where ρ(e) = e² / 2 up to |e| = c, and c |e| - c² / 2 beyond,

for the `threshold` c. The covariance is the inverse of the normal matrix at the last weights.
The cost is convex, so BFGS finds the same minimum as the source's reweighting, and factorises less.

The source bounds the forecast's errors too, which `robust_forecast=1` gives. Otherwise they stay
squared, since a bad reading that is more precise than the forecast would overrule it.

Karlgaard and Schaub, "Huber-based divided difference filtering", J. Guidance, Control, and
Dynamics 30(3), 2007.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.kalman.update import FrameUpdate, weighted_cov
from jdse.filters.kernels import Criterion, KernelMixture, huber
from jdse.filters.regression.solvers import fixed_point, quasi_newton
from jdse.filters.regression.whiten import Regression
from jdse.filters.types import Info

# A threshold that no error of the forecast reaches.
_NEVER = 1e12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HuberFilter(GaussianFilter):
    def update(self, params: Any, regression: Regression) -> FrameUpdate:
        criterion = huber_criterion(params.threshold, params.robust_forecast)
        fit = fixed_point(quasi_newton, regression, criterion, params.tol, params.max_iter)
        prior_weight, weight = regression.weights(criterion, fit.z)
        info = Info(fit.iterations, fit.converged, weight, regression.residual(fit.z))
        return FrameUpdate(
            regression.state(fit.z), weighted_cov(regression, prior_weight, weight), info
        )


def huber_criterion(threshold: Array, robust_forecast: Array) -> Criterion:
    of_forecast = jnp.where(robust_forecast > 0, threshold, _NEVER)
    return Criterion(
        KernelMixture.single(huber, of_forecast), KernelMixture.single(huber, threshold)
    )
