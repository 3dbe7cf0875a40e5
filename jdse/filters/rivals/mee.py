"""`mee-ukf`: the UKF of minimum error entropy, with a fiducial point.

The errors are whitened, as N numbers e. Rényi's quadratic entropy of their Parzen density is least
where their information potential is greatest, so with G(e) = exp(-e² / 2σ²) for the `width` σ, the
update maximises

    λ Σ G(eᵢ) + (1 - λ) / 4N Σ Σ [G(eᵢ - eⱼ) + G(eᵢ + eⱼ)].

Entropy cannot see a shift of all the errors. The first term, of the share λ called `fiducial`, ties
them to 0. Unlike in the source, the sample also holds each error's mirror image. So no meter's sign
convention matters, and a wide kernel gives the Kalman filter. The covariance is Joseph's.

The source puts the forecast's errors z in the sample too, which `robust_forecast=1` gives.
Otherwise they cost ‖z‖² / 2σ², as in least squares.

Dang, Chen, Wang, Ma and Ren, "Robust power system state estimation with minimum error entropy
unscented Kalman filter", IEEE Trans. Instrumentation and Measurement 69(11), 2020.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.kalman.update import FrameUpdate, sandwich_cov
from jdse.filters.kernels import Criterion, KernelMixture, gaussian, quadratic
from jdse.filters.regression.linalg import solve
from jdse.filters.regression.solvers import iterate, quasi_newton
from jdse.filters.regression.whiten import Regression
from jdse.filters.types import Info

# The start need only lie on the right hill.
_ROUGH_TOLERANCE = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntropyFilter(GaussianFilter):
    def update(self, params: Any, regression: Regression) -> FrameUpdate:
        n, is_exact = len(regression.forecast), regression.kernel_scale == 0
        counts = jnp.r_[
            jnp.full(n, params.robust_forecast > 0), regression.is_present() & ~is_exact
        ]
        size = jnp.maximum(counts.sum(dtype=params.width.dtype), 1)
        share = (1 - params.fiducial) * counts / (2 * size)
        epsilon = jnp.finfo(share.dtype).eps

        def weigh(z: Array) -> tuple[Array, Array, Array]:
            """The potential's gradient is Λe in the errors. This is it in z, and Λ's diagonal."""
            e = jnp.r_[-z, regression.residual(z)]
            apart, mirrored = (gaussian((e[:, None] + s * e) ** 2, params.width) for s in (-1, 1))
            tied = params.fiducial * gaussian(e**2, params.width) + (apart + mirrored) @ share
            pull = jnp.where(counts, tied * e + (mirrored - apart) @ (share * e), e)
            weight = jnp.where(counts, tied + share * (gaussian(4 * e**2, params.width) - 1), 1)
            weight = jnp.maximum(weight, 0)
            return regression.jacobian @ pull[n:] + pull[:n], weight[:n], weight[n:]

        def climb(z: Array) -> tuple[Array, Array]:
            """Λ is at most twice its diagonal, so a step by the diagonal never goes downhill."""
            uphill, prior_weight, weight = weigh(z)
            normal = regression.information(prior_weight + epsilon**0.5, weight)
            move = solve(normal, uphill[:, None])[:, 0]
            resolved = jnp.where(jnp.abs(move) > len(z) * epsilon * jnp.abs(z), move, 0)
            return z + move, resolved @ normal @ resolved

        start = _correntropy_estimate(*lax.stop_gradient((regression, params)))
        z, iterations, converged = iterate(climb, lambda z: weigh(z)[0], start, params)
        _, prior_weight, weight = weigh(z)
        cov = sandwich_cov(regression, prior_weight, weight, weight**2)
        info = Info(iterations, converged, weight, regression.residual(z))
        return FrameUpdate(regression.state(z), cov, info)


def _correntropy_estimate(regression: Regression, params: Any) -> Array:
    """The maximum of the first term alone, whose solver finds its way from a vague forecast."""
    one = jnp.ones_like(params.width)
    criterion = Criterion(
        KernelMixture.single(quadratic, one), KernelMixture.single(gaussian, params.width)
    )
    return quasi_newton(regression, criterion, _ROUGH_TOLERANCE, params.max_iter).z
