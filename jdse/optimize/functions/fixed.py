"""F14 to F23 of Yao, Liu and Lin (1999), each of which has a dimension of its own."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

_FOXHOLES = 16.0 * np.array([(i, j) for j in range(-2, 3) for i in range(-2, 3)])

_KOWALIK_RATES = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_INPUTS = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])

_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_STEEPNESS = {
    3: [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    6: [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
}
_HARTMANN_CENTRES = {
    3: [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ],
    6: [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
}

_SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
_SHEKEL_CENTRES = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
    ]
).T


def foxholes(x: Float[Array, "2"]) -> Scalar:
    holes = jnp.arange(1, 26) + jnp.sum((x - _FOXHOLES) ** 6, axis=1)
    return 1 / (1 / 500 + jnp.sum(1 / holes))


def kowalik(x: Float[Array, "4"]) -> Scalar:
    b = jnp.asarray(_KOWALIK_INPUTS)
    model = x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])
    return jnp.sum((model - _KOWALIK_RATES) ** 2)


def six_hump_camel(x: Float[Array, "2"]) -> Scalar:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def branin(x: Float[Array, "2"]) -> Scalar:
    a, b = x
    valley = b - 5.1 * a**2 / (4 * jnp.pi**2) + 5 * a / jnp.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * jnp.pi)) * jnp.cos(a) + 10


def goldstein_price(x: Float[Array, "2"]) -> Scalar:
    a, b = x
    first = (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return (1 + first) * (30 + second)


def hartmann(x: Float[Array, " dim"]) -> Scalar:
    """In three or six dimensions."""
    steepness, centres = np.array(_HARTMANN_STEEPNESS[x.size]), np.array(_HARTMANN_CENTRES[x.size])
    return -jnp.sum(jnp.exp(-jnp.sum((x - centres) ** 2 * steepness, axis=1)) * _HARTMANN_DEPTHS)


def shekel(x: Float[Array, "4"], wells: int) -> Scalar:
    distances = jnp.sum((x - _SHEKEL_CENTRES[:wells]) ** 2, axis=1)
    return -jnp.sum(1 / (distances + _SHEKEL_WIDTHS[:wells]))
