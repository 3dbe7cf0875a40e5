"""The Gaussian, Laplace, uniform, Student's t and symmetric α-stable laws.

Each is drawn by a formula from uniform numbers, so a sweep over its shape moves the noise smoothly.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import betaln

from jdse.noises import NoiseLaw, Uniforms

# Below this, a stable density's peak is too sharp for the points at which it is taken.
_LEAST_ALPHA = 0.5


def gaussian_quantile(signed: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(signed)


def laplace_quantile(signed: Array) -> Array:
    return -jnp.sign(signed) * jnp.log(1 - jnp.abs(signed))


GAUSSIAN = NoiseLaw(
    draw=lambda random, _: gaussian_quantile(random.signed),
    variance=lambda _: 1,
    density=lambda x, _: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
    size_key="variance",
)
LAPLACE = NoiseLaw(
    draw=lambda random, _: laplace_quantile(random.signed),
    variance=lambda _: 2,
    density=lambda x, _: np.exp(-np.abs(x)) / 2,
)
UNIFORM = NoiseLaw(draw=lambda random, _: random.signed, variance=lambda _: 1 / 3, density=None)


def _student(random: Uniforms, dof: Array) -> Array:
    """Bailey's polar method, *Mathematics of Computation* 62 (1994), page 779."""
    radius = jnp.sqrt(dof * jnp.expm1(-2 / dof * jnp.log(random.spare)))
    return jnp.sin(jnp.pi / 2 * random.signed) * radius


def _student_density(x: np.ndarray, dof: float) -> np.ndarray:
    return np.exp(-(dof + 1) / 2 * np.log1p(x**2 / dof) - betaln(0.5, dof / 2)) / dof**0.5


STUDENT_T = NoiseLaw(
    draw=_student,
    variance=lambda dof: dof / (dof - 2) if dof > 2 else np.inf,
    density=_student_density,
    shape_key="dof",
)


def _stable(random: Uniforms, alpha: Array) -> Array:
    """By Chambers, Mallows and Stuck, *JASA* 71 (1976), page 340."""
    angle, exponential = jnp.pi / 2 * random.signed, -jnp.log(random.spare)
    spread = (jnp.cos((1 - alpha) * angle) / exponential) ** (1 - alpha) / jnp.cos(angle)
    return jnp.sin(alpha * angle) * spread ** (1 / alpha)


def _stable_density(x: np.ndarray, alpha: float) -> np.ndarray:
    return _stable_spline(alpha)(np.abs(x)) if alpha >= _LEAST_ALPHA else np.full_like(x, np.nan)


@cache
def _stable_spline(alpha: float) -> Callable[[np.ndarray], np.ndarray]:
    """SciPy integrates for each value, so few are taken, and joined by a spline."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.
    from scipy.stats import levy_stable

    knots = np.r_[0, np.geomspace(3e-3, 1e3, 180)]
    logarithm = np.log(np.maximum(levy_stable.pdf(knots, alpha, 0), 1e-300))
    spline = PchipInterpolator(np.log1p(knots), logarithm)
    return lambda x: np.exp(spline(np.log1p(np.minimum(x, knots[-1]))))


ALPHA_STABLE = NoiseLaw(
    draw=_stable,
    variance=lambda alpha: 2 if alpha == 2 else np.inf,
    density=_stable_density,
    shape_key="alpha",
    largest_shape=2,
)
