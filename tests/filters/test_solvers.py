import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdse
from jdse.filters.kernels import Criterion, KernelMixture, cauchy, gaussian
from jdse.filters.regression.bfgs import Solution, Stop, maximise
from jdse.filters.regression.linalg import forward_solve, gram, solve, triangular_product
from jdse.filters.regression.whiten import Regression

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("kernel", [cauchy, gaussian])
@pytest.mark.parametrize("prior_scale", [1.0, 0.1])
def test_no_iteration_lowers_the_correntropy(kernel, prior_scale):
    mixture = KernelMixture(kernel, jnp.array([0.7, 2.5]), jnp.array([0.5, 0.5])).normalised()
    solve, rng = jax.jit(maximise), np.random.default_rng(1)
    for _ in range(20):
        jacobian, innovation = rng.normal(size=(6, 15)) * 3, rng.standard_cauchy(15) * 2
        regression = Regression(
            np.ones(6), np.eye(6), jacobian, None, innovation, *np.ones((2, 15))
        )
        problem = regression, Criterion(mixture, mixture), prior_scale
        start = Solution.at(np.zeros(6))
        path = np.array(
            [solve(*problem, np.eye(6), Stop(k, 0.0), start).solution.z for k in range(30)]
        )
        errors = np.hstack([path, innovation - path @ jacobian])
        scale = np.r_[np.full(6, prior_scale), np.ones(15)]
        correntropy = sum(kernel(scale * errors**2, width) for width in (0.7, 2.5)) @ (1 / scale)
        assert np.diff(correntropy).min() > -1e-12
        assert correntropy[-1] > correntropy[0]


@pytest.mark.filterwarnings("ignore::jdse.JdseWarning")
def test_among_outliers_annealing_from_a_vague_start_beats_algorithm_1():
    study = {"runs": 40, "steps": 10, "start_variance": 1e-2}
    auto, pinv = (
        jdse.simulate("ieee14", 1, "ckmmc-ukf", settings={"solver": solver}, **study).results[0]
        for solver in ("auto", "pinv")
    )
    assert auto.vm_armse < pinv.vm_armse
    assert auto.va_armse < pinv.va_armse


@pytest.mark.parametrize("solver", ["auto", "pinv"])
def test_reaching_the_iteration_limit_is_reported(solver):
    filter = jdse.make_filter("ckmc-ukf", lambda x: x[np.array([0, 0, 1, 1])], solver=solver)
    step, start = jax.jit(filter.step), filter.init([1.0, 2.0], 1.0)
    reading = jnp.array([1.4, 2.6, 0.5, 2.2])
    for max_iter, converged in [(2, False), (500, True)]:
        _, info = step(jdse.make_params("ckmc-ukf", 0.1, 1, max_iter=max_iter), start, reading)
        assert info.converged == converged
        assert (info.iterations < max_iter) == converged


def test_where_information_is_lacking_the_forecast_is_kept():
    """The first entry is pulled so far that its forecast's weight is 0; the second is unread."""
    filter = jdse.make_filter("mcc-ukf", lambda x: x[:1], lambda x: x)
    params = jdse.make_params("mcc-ukf", 0.0, 1.0, eta=1.0)
    step, start = jax.jit(filter.step), filter.init([1.0, 2.0, 3.0], np.array([1.0, 4.0, 0.0]))

    state, info = step(params, start, jdse.Reading(jnp.array([100.0]), jnp.zeros(1)))
    np.testing.assert_allclose(state.mean, [100, 2, 3], atol=1e-6)
    np.testing.assert_allclose(np.diag(state.cov), [0, 4, 0], atol=1e-6)

    state, info = step(params, start, jdse.Reading(jnp.array([1e6]), jnp.ones(1)))
    np.testing.assert_allclose(state.mean, start.mean)
    np.testing.assert_allclose(state.cov, start.cov, atol=1e-9)
    assert info.weight[0] == 0


@pytest.mark.parametrize("order", [1, 7, 40, 61])
def test_the_solves_and_products_equal_numpys(order):
    rng = np.random.default_rng(order)
    rows, right = rng.normal(size=(order, 3 * order)), rng.normal(size=(order, 5))
    matrix = rows @ rows.T
    lower = np.linalg.cholesky(matrix)

    @jax.jit
    def ours(rows, right):
        solves = [each(gram(rows), right) for each in (forward_solve, solve)]
        return jnp.hstack([*solves, triangular_product(lower.T, right), gram(rows)])

    solves = [np.linalg.solve(each, right) for each in (lower, matrix)]
    expected = np.hstack([*solves, lower.T @ right, matrix])
    np.testing.assert_allclose(ours(rows, right), expected, atol=1e-11)
