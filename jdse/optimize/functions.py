"""The 23 classical test functions (Yao, Liu and Lin, 1999), plain and with their optima moved.

F1 to F13 are defined in any dimension, and F14 to F23 each have a dimension of their own. `PLAIN`
gives each one's number, bounds and optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from numpy.typing import ArrayLike

__all__ = ["MOVED", "PLAIN", "Benchmark", "Problem"]

_GOLDEN_RATIO = (1 + 5**0.5) / 2

Point = Float[Array, " dim"]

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

_DIM = 30


@dataclass(frozen=True, eq=False)
class Benchmark:
    """Call it on a point to get the function's value, which is `minimum` at `optimum`."""

    title: str
    formula: Callable[[Float[Array, " dim"]], Scalar]
    lower: Float[np.ndarray, " dim"]
    upper: Float[np.ndarray, " dim"]
    optimum: Float[np.ndarray, " dim"]
    minimum: float
    shift: Float[np.ndarray, " dim"]

    @property
    def dim(self) -> int:
        return self.optimum.size

    def __call__(self, x: Float[Array, " dim"]) -> Scalar:
        return self.formula(x - self.shift)

    def moved(self) -> Self:
        """The same landscape, slid so that its optimum is off the origin and off the diagonal."""
        # Multiples of the golden ratio spread evenly and never repeat, and need no seed.
        spread = np.arange(1, self.dim + 1) * _GOLDEN_RATIO % 1
        optimum = self.lower + (0.1 + 0.8 * spread) * (self.upper - self.lower)
        return replace(self, optimum=optimum, shift=self.shift + optimum - self.optimum)


Problem = Benchmark  # Its name in version 0.1.0.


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


def _benchmark(
    title: str,
    formula: Callable[[Array], Scalar],
    bounds: tuple[ArrayLike, ArrayLike],
    optimum: ArrayLike = (0,) * _DIM,
    minimum: float = 0.0,
) -> Benchmark:
    point = np.array(optimum, dtype=float)
    lower, upper = (np.full_like(point, bound) for bound in bounds)
    return Benchmark(title, formula, lower, upper, point, minimum, shift=np.zeros_like(point))


PLAIN = {
    "F1": _benchmark("sphere", sphere, (-100, 100)),
    "F2": _benchmark("Schwefel 2.22", schwefel_2_22, (-10, 10)),
    "F3": _benchmark("Schwefel 1.2", schwefel_1_2, (-100, 100)),
    "F4": _benchmark("Schwefel 2.21", schwefel_2_21, (-100, 100)),
    "F5": _benchmark("Rosenbrock", rosenbrock, (-30, 30), [1] * _DIM),
    "F6": _benchmark("step", step, (-100, 100)),
    "F7": _benchmark("noisy quartic", noisy_quartic, (-1.28, 1.28)),
    "F8": _benchmark(
        "Schwefel 2.26",
        schwefel_2_26,
        (-500, 500),
        [420.968746] * _DIM,
        -418.9828872724338 * _DIM,
    ),
    "F9": _benchmark("Rastrigin", rastrigin, (-5.12, 5.12)),
    "F10": _benchmark("Ackley", ackley, (-32, 32)),
    "F11": _benchmark("Griewank", griewank, (-600, 600)),
    "F12": _benchmark("penalized 1", penalized_1, (-50, 50), [-1] * _DIM),
    "F13": _benchmark("penalized 2", penalized_2, (-50, 50), [1] * _DIM),
    "F14": _benchmark("foxholes", foxholes, (-65.536, 65.536), [-31.97833] * 2, 0.998003837794),
    "F15": _benchmark(
        "Kowalik", kowalik, (-5, 5), [0.192833, 0.190836, 0.123117, 0.135766], 3.07485988e-4
    ),
    "F16": _benchmark(
        "six-hump camel", six_hump_camel, (-5, 5), [0.089842, -0.712656], -1.03162845349
    ),
    "F17": _benchmark("Branin", branin, ([-5, 0], [10, 15]), [np.pi, 2.275], 1.25 / np.pi),
    "F18": _benchmark("Goldstein–Price", goldstein_price, (-2, 2), [0, -1], 3.0),
    "F19": _benchmark(
        "Hartmann 3", hartmann, (0, 1), [0.114614, 0.555649, 0.852547], -3.862782147821
    ),
    "F20": _benchmark(
        "Hartmann 6",
        hartmann,
        (0, 1),
        [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301],
        -3.322368011416,
    ),
    "F21": _benchmark(
        "Shekel 5",
        partial(shekel, wells=5),
        (0, 10),
        [4.000037, 4.000133, 4.000037, 4.000133],
        -10.153199679058,
    ),
    "F22": _benchmark(
        "Shekel 7",
        partial(shekel, wells=7),
        (0, 10),
        [4.000573, 4.000689, 3.99949, 3.999606],
        -10.402940566819,
    ),
    "F23": _benchmark(
        "Shekel 10",
        partial(shekel, wells=10),
        (0, 10),
        [4.000747, 4.000593, 3.999663, 3.99951],
        -10.536409816692,
    ),
}

# A move brings new ground inside the bounds, so the minimum must hold over all space. F8 falls
# without limit out there, and F15 is a rational function whose minimum is known only by search.
MOVED = {name: benchmark.moved() for name, benchmark in PLAIN.items() if name not in ("F8", "F15")}
