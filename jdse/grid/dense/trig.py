"""The sine as a polynomial, which vectorises. XLA's own calls libm for each number on a CPU."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Taylor's series on [-π/2, π/2]. The first term left out is below 1e-17.
_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
# π in two parts, the first short enough for its multiples to be exact.
_PI_HEAD, _PI_TAIL = 3.140625, 9.67653589793238462643e-4


@jax.custom_jvp
def sinusoid(amplitude: Array, angle: Array) -> Array:
    """amplitude × sin(angle)."""
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI_HEAD - half_turns * _PI_TAIL
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    # In two halves, which the processor works on at once.
    series = _horner(_SERIES[::2], rest**4) + rest**2 * _horner(_SERIES[1::2], rest**4)
    # XLA stores a quotient, but would compute a product again for each of its readers.
    return amplitude * rest * series / sign


sinusoid.defjvps(
    lambda change, _, amplitude, angle: sinusoid(jnp.ones_like(amplitude), angle) * change,
    lambda change, _, amplitude, angle: sinusoid(amplitude, angle + math.pi / 2) * change,
)


def _horner(coefficients: list[float], at: Array) -> Array:
    total = jnp.full_like(at, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * at + coefficient
    return total
