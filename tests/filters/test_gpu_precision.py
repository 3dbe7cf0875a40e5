"""On a GPU, a product of float32 matrices is rounded to TF32 unless it asks for full precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdse
from jdse.filters.settings import resolve
from jdse.io.networks import load_grid
from jdse.io.scenario import load_scenario
from jdse.runtime.devices import computing
from jdse.simulation.montecarlo import Experiment, one_run

H = np.array([[1.0, 0.0], [0.5, 2.0], [0.0, -1.0]])


def rounded_products(function, *arguments):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    products = [line for line in lowered.as_text().splitlines() if "stablehlo.dot" in line]
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def test_a_plain_product_is_caught():
    assert rounded_products(lambda x: H @ x, jnp.ones(2))


@pytest.mark.parametrize(("name", "solver"), [("ukf", "auto"), ("mcc-ukf", "pinv")])
def test_a_simulation_asks_for_full_precision_from_its_readings_on(name, solver):
    with computing(32) as machine:
        experiment = Experiment.prepare(load_grid("ieee14"), load_scenario(1), 3, 0, 1e-4, machine)
        setup = experiment.setup(name, resolve(name, {"solver": solver}))
        assert not rounded_products(jax.vmap(one_run, (None, 0)), setup, np.arange(2, dtype="u4"))


@pytest.mark.parametrize("name", ["ekf", "ckmmc-ukf", "adaptive-ckmmc", "wls"])
def test_the_smoother_and_the_gradient_ask_for_it_even_in_a_users_model(name):
    extra = {
        "adaptive-ckmmc": {"coordinates": lambda x: H[:2] @ x},
        "wls": {},
    }.get(name, {"transition": lambda x: H[:2] @ x})
    filter = jdse.make_filter(name, lambda x: H @ x, **extra)

    def everything(reading_cov, readings):
        params, start = jdse.make_params(name, 1, reading_cov), filter.init([0, 0], 1)

        def likelihood(cov):
            return jdse.log_likelihood(filter, params._replace(reading_cov=cov), start, readings)

        return jdse.run_smoother(filter, params, start, readings), jax.grad(likelihood)(reading_cov)

    assert not rounded_products(everything, jnp.eye(3), jnp.ones((4, 3)))
