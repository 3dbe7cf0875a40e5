"""Correntropy kernels, and the weights that a mixture of them gives to errors.

The correntropy of errors e is Σ κ(eᵢ²), and its maximum is an M-estimate with the weights -κ′(e²).
A kernel κ is a function of the squared error and a width. It must fall, and be convex, in the
squared error: that is what makes each reweighted step a step uphill.

Liu, Pokharel and Príncipe, "Correntropy: properties and applications in non-Gaussian signal
processing", IEEE Trans. Signal Processing 55(11), 2007.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Kernel = Callable[[Array, Array], Array]


def cauchy(squared_error: Array, width: Array) -> Array:
    return _reciprocal(1 + squared_error * (1 / width))  # Eq. 9


def gaussian(squared_error: Array, width: Array) -> Array:
    """exp(-e² / 2σ²), the kernel of `mcc-ukf`."""
    return jnp.exp(squared_error * (-0.5 / width**2))


def huber(squared_error: Array, width: Array) -> Array:
    """-2ρ(e) for Huber's ρ, whose weight is 1 up to |e| = width and falls as 1 / |e| beyond."""
    beyond = width * (width - 2 * jnp.sqrt(jnp.maximum(squared_error, width**2)))
    return jnp.where(squared_error > width**2, beyond, -squared_error)


def quadratic(squared_error: Array, width: Array) -> Array:
    """Least squares as a kernel: every error keeps its full weight."""
    return -squared_error / width


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelMixture:
    """A weighted sum of kernels of one shape."""

    kernel: Kernel = field(metadata={"static": True})
    widths: Float[Array, " kernels"]
    shares: Float[Array, " kernels"]

    @classmethod
    def single(cls, kernel: Kernel, width: Float[Array, ""]) -> "KernelMixture":
        return cls(kernel, width[None], jnp.ones(1, width.dtype)).normalised()

    def similarity(self, squared_error: Array) -> Array:
        # Eq. 10. Summed term by term, so that it compiles to one elementwise loop.
        pairs = zip(self.shares, self.widths, strict=True)
        terms = [share * self.kernel(squared_error, width) for share, width in pairs]
        return sum(terms[1:], terms[0])

    def normalised(self) -> "KernelMixture":
        """The same mixture, scaled so that an error of zero has a weight of one."""
        peak = self.weight(jnp.zeros((), self.widths.dtype))
        return KernelMixture(self.kernel, self.widths, self.shares / peak)

    def weight(self, squared_error: Array) -> Array:
        return -_elementwise_derivative(self.similarity, squared_error)  # Eq. 34

    def curvature(self, squared_error: Array) -> Array:
        """The derivative of weight × error, which takes the weight's place in Newton's method."""
        derivative = _elementwise_derivative(self.weight, squared_error)
        return self.weight(squared_error) + 2 * squared_error * derivative


class Criterion(NamedTuple):
    """The kernels for errors of the forecast and of the readings, both normalised."""

    prior: KernelMixture
    readings: KernelMixture

    @property
    def is_built_in(self) -> bool:
        """A user's kernel may hold any operation, and constants of any precision."""
        return self.readings.kernel in (cauchy, gaussian, huber)


@jax.custom_jvp
def _reciprocal(value: Array) -> Array:
    """1 / value, whose derivatives of every order share the one division."""
    return 1 / value


_reciprocal.defjvps(lambda tangent, reciprocal, _: -tangent * reciprocal**2)


def _elementwise_derivative(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]
