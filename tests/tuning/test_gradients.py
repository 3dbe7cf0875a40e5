import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdse.filters.catalog import make_filter, make_params
from jdse.filters.driver import run_filter


def measure(state):
    x, y = state
    return jnp.array([x, y, x * y, jnp.sin(x) + y**2, jnp.exp(x - y)])


@pytest.mark.parametrize("solver", ["auto", "pinv"])
def test_the_gradient_through_a_filter_matches_finite_differences(float64, solver):
    truth, rng = jnp.array([0.8, 0.5]), np.random.default_rng(0)
    readings = measure(truth) + 0.1 * rng.standard_t(3, (8, 5))
    filter = make_filter("ckmmc-ukf", measure, solver=solver)
    params = make_params("ckmmc-ukf", 1e-2, 1e-2, tol=1e-13, max_iter=1000)

    def loss(values):
        tried = params._replace(
            widths=values[:2], mixture=values[2:4], alpha=values[4], process_cov=values[5]
        )
        _, track = run_filter(filter, tried, filter.init(truth + 0.1, 0.05), readings)
        return jnp.mean((track.mean - truth) ** 2)

    with_gradient = jax.jit(jax.value_and_grad(loss))
    values = np.array([8.0, 40.0, 0.3, 0.7, 0.6, 1e-2])
    differences = [
        (with_gradient(values + step)[0] - with_gradient(values - step)[0]) / (2 * step.sum())
        for step in np.diag(1e-4 * values)
    ]
    assert np.abs(differences).min() > 1e-8
    np.testing.assert_allclose(with_gradient(values)[1], differences, rtol=1e-4)
