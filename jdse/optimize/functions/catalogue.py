"""Each classical function's number, bounds and optimum."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Array, Scalar
from numpy.typing import ArrayLike

from jdse.optimize.functions import fixed, scalable
from jdse.optimize.functions.benchmark import Benchmark

_DIM = 30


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
    "F1": _benchmark("sphere", scalable.sphere, (-100, 100)),
    "F2": _benchmark("Schwefel 2.22", scalable.schwefel_2_22, (-10, 10)),
    "F3": _benchmark("Schwefel 1.2", scalable.schwefel_1_2, (-100, 100)),
    "F4": _benchmark("Schwefel 2.21", scalable.schwefel_2_21, (-100, 100)),
    "F5": _benchmark("Rosenbrock", scalable.rosenbrock, (-30, 30), [1] * _DIM),
    "F6": _benchmark("step", scalable.step, (-100, 100)),
    "F7": _benchmark("noisy quartic", scalable.noisy_quartic, (-1.28, 1.28)),
    "F8": _benchmark(
        "Schwefel 2.26",
        scalable.schwefel_2_26,
        (-500, 500),
        [420.968746] * _DIM,
        -418.9828872724338 * _DIM,
    ),
    "F9": _benchmark("Rastrigin", scalable.rastrigin, (-5.12, 5.12)),
    "F10": _benchmark("Ackley", scalable.ackley, (-32, 32)),
    "F11": _benchmark("Griewank", scalable.griewank, (-600, 600)),
    "F12": _benchmark("penalized 1", scalable.penalized_1, (-50, 50), [-1] * _DIM),
    "F13": _benchmark("penalized 2", scalable.penalized_2, (-50, 50), [1] * _DIM),
    "F14": _benchmark(
        "foxholes", fixed.foxholes, (-65.536, 65.536), [-31.97833] * 2, 0.998003837794
    ),
    "F15": _benchmark(
        "Kowalik", fixed.kowalik, (-5, 5), [0.192833, 0.190836, 0.123117, 0.135766], 3.07485988e-4
    ),
    "F16": _benchmark(
        "six-hump camel", fixed.six_hump_camel, (-5, 5), [0.089842, -0.712656], -1.03162845349
    ),
    "F17": _benchmark("Branin", fixed.branin, ([-5, 0], [10, 15]), [np.pi, 2.275], 1.25 / np.pi),
    "F18": _benchmark("Goldstein–Price", fixed.goldstein_price, (-2, 2), [0, -1], 3.0),
    "F19": _benchmark(
        "Hartmann 3", fixed.hartmann, (0, 1), [0.114614, 0.555649, 0.852547], -3.862782147821
    ),
    "F20": _benchmark(
        "Hartmann 6",
        fixed.hartmann,
        (0, 1),
        [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301],
        -3.322368011416,
    ),
    "F21": _benchmark(
        "Shekel 5",
        partial(fixed.shekel, wells=5),
        (0, 10),
        [4.000037, 4.000133, 4.000037, 4.000133],
        -10.153199679058,
    ),
    "F22": _benchmark(
        "Shekel 7",
        partial(fixed.shekel, wells=7),
        (0, 10),
        [4.000573, 4.000689, 3.99949, 3.999606],
        -10.402940566819,
    ),
    "F23": _benchmark(
        "Shekel 10",
        partial(fixed.shekel, wells=10),
        (0, 10),
        [4.000747, 4.000593, 3.999663, 3.99951],
        -10.536409816692,
    ),
}

# A move brings new ground inside the bounds, so the minimum must hold over all space. F8 falls
# without limit out there, and F15 is a rational function whose minimum is known only by search.
MOVED = {name: benchmark.moved() for name, benchmark in PLAIN.items() if name not in ("F8", "F15")}
