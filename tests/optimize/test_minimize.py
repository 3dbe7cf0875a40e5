import jax
import numpy as np
import pytest

from jdse.errors import InputError
from jdse.optimize import OPTIMIZERS, minimize
from jdse.optimize.functions import MOVED


def test_bwb_solves_the_moved_sphere_from_every_seed():
    sphere = MOVED["F1"]

    def solve(key):
        return minimize(sphere, sphere.lower, sphere.upper, population=30, iterations=500, key=key)

    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 5)))
    assert (found.value < 1e-8).all()
    assert np.unique(found.value).size == 5
    assert np.abs(found.best - sphere.optimum).max() < 1e-4
    assert (np.diff(found.history) <= 0).all()
    np.testing.assert_array_equal(found.history[:, -1], found.value)


def test_two_agents_search_one_dimension():
    found = minimize(lambda x: (x[0] - 2) ** 2, [-5], [5], population=2)
    assert found.best[0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_float32_bounds_keep_the_search_in_float32(name):
    lower, upper = np.float32([0]), np.float32([1])
    with jax.enable_x64(True):
        found = jax.eval_shape(lambda: minimize(sum, lower, upper, optimizer=name, population=2))
    assert {leaf.dtype for leaf in found} == {np.dtype("float32")}


def test_an_unknown_optimizer_gets_a_hint():
    with pytest.raises(InputError, match="did you mean 'pso'"):
        minimize(sum, [0], [1], optimizer="psoo")
