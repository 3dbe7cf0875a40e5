import jax
import numpy as np
import pytest
from scipy.optimize import rosen

from jdse.optimize.functions import MOVED, PLAIN

# As usually tabulated; the other minima are zero.
PUBLISHED = {
    "F8": -12569.5,
    "F14": 0.998,
    "F15": 0.0003075,
    "F16": -1.0316285,
    "F17": 0.397887,
    "F18": 3,
    "F19": -3.86278,
    "F20": -3.32237,
    "F21": -10.1532,
    "F22": -10.4029,
    "F23": -10.5364,
}

# Worked by hand at the point with every coordinate at 12.
AT_TWELVE = {
    "F1": 30 * 144,
    "F2": 360 + 12.0**30,
    "F3": 144 * 30 * 31 * 61 / 6,
    "F4": 12,
    "F5": rosen(np.full(30, 12.0)),
    "F6": 30 * 144,
    "F9": 30 * 144,
    "F10": 20 - 20 * np.exp(-2.4),
    "F11": 2.08 - np.prod([np.cos(12 / i**0.5) for i in range(1, 31)]),
    "F12": np.pi / 30 * (5 + 3.25**2 * (29 * 6 + 1)) + 3000 * 2**4,
    "F13": 0.1 * 30 * 121 + 3000 * 7**4,
}


@pytest.mark.parametrize("name", [f"F{number}" for number in range(1, 24)])
def test_each_function_has_its_published_minimum_and_nothing_lower(name):
    plain = PLAIN[name]
    assert plain.minimum == pytest.approx(PUBLISHED.get(name, 0), rel=5e-5)
    random = np.random.default_rng(0)
    formula = jax.jit(jax.vmap(plain.formula))
    for benchmark in [plain, *([MOVED[name]] if name in MOVED else [])]:
        anywhere = random.uniform(benchmark.lower, benchmark.upper, (2000, benchmark.dim))
        nearby = benchmark.optimum + 1e-4 * (anywhere - benchmark.optimum)
        points = np.vstack([benchmark.optimum, np.full(benchmark.dim, 12), anywhere, nearby])
        with jax.enable_x64(True):
            at_optimum, at_twelve, *elsewhere = np.asarray(formula(points - benchmark.shift))
        noise = 1 if name == "F7" else 0
        assert -1e-9 < at_optimum - benchmark.minimum < 1e-9 + noise
        assert min(elsewhere) > benchmark.minimum - 1e-9
        if benchmark is plain and name in AT_TWELVE:
            assert at_twelve == pytest.approx(AT_TWELVE[name])


@pytest.mark.parametrize("benchmark", MOVED.values(), ids=MOVED)
def test_a_moved_optimum_is_inside_and_off_the_diagonal(benchmark):
    share = (benchmark.optimum - benchmark.lower) / (benchmark.upper - benchmark.lower)
    assert 0.1 <= share.min() < share.max() <= 0.9
    assert np.ptp(share) > 0.25
