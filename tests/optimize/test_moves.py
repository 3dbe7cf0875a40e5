"""Each move against its equation, worked by hand with fixed numbers for the random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jdse.optimize import OPTIMIZERS, State
from jdse.optimize.optimizer import RandomDraws

# The second agent is the best, and τ = 0.2.
X = np.float32([[1, 4], [3, 2]])
STATE = State(
    key_data=np.uint32([1, 2]),
    lower=np.float32([-10, -10]),
    upper=np.float32([10, 10]),
    iteration=np.int32(2),
    iterations=np.int32(10),
    latest=X,
    positions=X,
    fitness=np.float32([5, 1]),
    velocity=np.ones_like(X),
    stride=np.float32(0.1),
    walking=np.zeros(2, bool),
)
BEST = X[1]


class FixedDraws:
    def __init__(self, number):
        self.number = number

    def per_agent(self, count):
        return [jnp.full((2, 1), self.number)] * count

    def uniform(self):
        return jnp.full((2, 2), self.number)

    normal = uniform


LEVY = 0.05 * 0.3 * 0.6966 / 0.3 ** (2 / 3)
SWUM = 4 + (2 - 4) * 1.8 * np.array([np.cos(1.6 * np.pi), np.sin(1.6 * np.pi)])
FALLEN = 0.05 * X[0] - 0.05 * BEST + 0.05 * 20 * np.exp(-2 * 0.09 * 2 * 0.2)


@pytest.mark.parametrize(
    ("name", "number", "expected"),
    [
        *[(name, 0.8, SWUM) for name in ("bwb", "bwb-printed", "bwo")],
        *[(name, 0.05, FALLEN) for name in ("bwb", "bwb-printed", "bwo")],
        ("bwo", 0.3, (0.3 + 2 * 0.3 * 0.8 * LEVY) * (BEST - X[0])),
        ("bwb-printed", 0.3, X[0] + 1 + (X[0] - BEST) * 37),
        ("bwb", 0.3, X[0] + 0.5 + (BEST - X[0]) * 0.37),
        ("bwb", 0.52, BEST + 0.1 * 20 * 0.52),
        ("pso", 0.3, X[0] + 0.7298 + 1.49618 * 0.3 * (BEST - X[0])),
    ],
)
def test_the_first_agent_moves_by_its_equation(name, number, expected):
    candidates, _ = OPTIMIZERS[name].move(FixedDraws(number), STATE)
    np.testing.assert_allclose(candidates[0], expected, rtol=1e-5)


def test_a_tunicate_averages_its_jet_with_the_one_before():
    random = FixedDraws(0.4)
    random.uniform = (jnp.full((2, 2), r) for r in (0.9, 0.7, 0.2, 0.5, 0.8)).__next__
    candidates, _ = OPTIMIZERS["tsa"].move(random, STATE)
    jets = BEST + (0.9 + 0.7 - 2 * 0.2) / 2 * np.abs(BEST - 0.5 * X)
    np.testing.assert_allclose(candidates, [jets[0], jets.mean(axis=0)], rtol=1e-5)


def test_dice_are_fair_and_independent():
    @jax.jit
    def roll(iteration):
        random = RandomDraws(STATE.key_data, iteration, jnp.zeros((50, 100)), draws=2)
        return random.uniform().ravel(), random.normal().ravel()

    uniform, normal = roll(0)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef([uniform, normal, *roll(1)]) - np.eye(4)).max() < 0.06
