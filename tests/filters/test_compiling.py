"""The hints to XLA, in programs that it compiles with its own options, as for a user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdse

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("n", "m", "batch"), [(45, 2000, 1), (2, 5000, 1), (20, 30, 200)], ids=["large", "long", "wide"]
)
def test_a_large_model_with_constant_arguments_compiles(n, m, batch):
    rng = np.random.default_rng(0)
    H, y = rng.normal(size=(m, n)), rng.normal(size=m)
    filter = jdse.make_filter("mcc-ukf", lambda x: H @ x, lambda x: x)
    params = jdse.make_params("mcc-ukf", 0, 1, eta=1e6, tol=1e-10)

    def step(variance):
        state, info = filter.step(params, filter.init(np.zeros(n), variance), y)
        return state.mean, info.converged

    means, converged = jax.jit(jax.vmap(step) if batch > 1 else step)(jnp.ones(batch))
    assert converged.all()
    expected = np.linalg.solve(H.T @ H + np.eye(n), H.T @ y)
    np.testing.assert_allclose(means - expected, 0, atol=1e-7)
