"""F1 to F13 of Yao, Liu and Lin (1999), which are defined in any dimension."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

Point = Float[Array, " dim"]


def sphere(x: Point) -> Scalar:
    return jnp.sum(x**2)


def schwefel_2_22(x: Point) -> Scalar:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Point) -> Scalar:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_2_21(x: Point) -> Scalar:
    return jnp.max(jnp.abs(x))


def rosenbrock(x: Point) -> Scalar:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def step(x: Point) -> Scalar:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def noisy_quartic(x: Point) -> Scalar:
    # The point's own bits seed the noise, which keeps the function pure.
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    key = jax.random.key(jnp.sum(bits, dtype=jnp.uint32))
    return jnp.sum(_ordinals(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


def schwefel_2_26(x: Point) -> Scalar:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rastrigin(x: Point) -> Scalar:
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def ackley(x: Point) -> Scalar:
    funnel = 20 - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return funnel + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def griewank(x: Point) -> Scalar:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_ordinals(x)))) + 1


def penalized_1(x: Point) -> Scalar:
    y = 1 + (x + 1) / 4
    ripple = 10 * jnp.sin(jnp.pi * y) ** 2
    inner = jnp.sum((y[:-1] - 1) ** 2 * (1 + ripple[1:]))
    return jnp.pi / x.size * (ripple[0] + inner + (y[-1] - 1) ** 2) + _penalty(x, beyond=10)


def penalized_2(x: Point) -> Scalar:
    ripple = jnp.sin(3 * jnp.pi * x) ** 2
    inner = jnp.sum((x[:-1] - 1) ** 2 * (1 + ripple[1:]))
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * x[-1]) ** 2)
    return 0.1 * (ripple[0] + inner + last) + _penalty(x, beyond=5)


def _ordinals(x: Point) -> Point:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def _penalty(x: Point, beyond: float) -> Scalar:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - beyond, 0) ** 4)
