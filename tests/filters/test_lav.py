"""`lav` against SciPy's linear programme, and against the truth on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jdse
from jdse import reference
from jdse.filters.settings import resolve
from jdse.filters.sparse import lav
from jdse.filters.sparse.problem import linear_problem
from jdse.grid.dense.state import start_state
from jdse.grid.meters import paper_meters
from jdse.gridmodel.vector import vector_filter
from jdse.io.networks import load_grid

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]
_rng = np.random.default_rng(0)
H, STD = _rng.normal(size=(25, 6)), _rng.uniform(1e-3, 3e-3, 25)
FRAMES = _rng.normal(size=(8, 6)) @ H.T + STD * _rng.standard_cauchy((8, 25))
FRAMES[_rng.random(FRAMES.shape) < 0.1] = np.nan


def programme(sees, residual, std):
    """The x of least Σ |residual - sees x| / std. Rows whose std is 0 are met exactly."""
    read = np.isfinite(residual)
    parts, n = np.diag(std[read]), sees.shape[1]
    cost = np.r_[np.zeros(n), np.ones(2 * len(parts))]
    bounds = [(None, None)] * n + [(0, None)] * (2 * len(parts))
    rows = np.c_[sees[read], parts, -parts]
    return optimize.linprog(cost, A_eq=rows, b_eq=residual[read], bounds=bounds).x[:n]


def sparse_fits(std, **settings):
    filter = jax.device_put(lav.build(linear_problem(H, np.ones(6), np.ones(6))))
    params, start = (
        jdse.make_params("lav", 0, std**2, **settings),
        filter.init(jnp.zeros((3, 2)), 1),
    )
    return _each_frame(filter, params, start)


@jax.jit
def _each_frame(filter, params, start):
    return jax.lax.map(lambda frame: filter.step(params, start, frame)[1], FRAMES)


@pytest.mark.parametrize("exact", [0, 2])
def test_the_sparse_form_solves_the_linear_programme(exact):
    std = np.where(np.arange(25) < exact, 0, STD)
    outcome = sparse_fits(std, tol=1e-8)
    right = np.array([programme(H, frame, std) for frame in FRAMES])
    assert outcome.converged.all()
    np.testing.assert_allclose(outcome.x.reshape(8, 6), right, atol=2e-7)
    np.testing.assert_array_equal(outcome.rejected, np.abs(FRAMES - right @ H.T) > 3 * STD)


def test_with_smoothing_it_minimises_the_rounded_cost():
    def cost(x):
        root = np.hypot(0.7, (FRAMES[0] - H @ x) / STD)
        return np.nansum(root - 0.7 * np.log(0.7 + root))

    right = optimize.minimize(cost, programme(H, FRAMES[0], STD), jac="3-point").x
    np.testing.assert_allclose(sparse_fits(STD, smoothing=0.7).x[0].ravel(), right, atol=2e-7)


@pytest.mark.parametrize(("is_double", "tolerance"), [(True, 1e-6), (False, 2e-4)])
def test_on_a_curved_model_no_linear_programme_can_improve_the_dense_form(is_double, tolerance):
    with jax.enable_x64(is_double):
        filter = jdse.make_filter("lav", lambda x: H @ jnp.sinh(x))
        params = jdse.make_params("lav", 0, STD**2)
        _, track = jdse.run_filter(filter, params, filter.init(np.zeros(6), 1), FRAMES)
    for x, frame in zip(np.asarray(track.mean, float), FRAMES, strict=True):
        assert np.abs(programme(H * np.cosh(x), frame - H @ np.sinh(x), STD)).max() < tolerance


@pytest.mark.filterwarnings("ignore::jdse.JdseWarning")
def test_on_a_grid_whose_other_readings_are_exact_gross_errors_move_nothing():
    grid = load_grid("ieee14")
    meters, truth = paper_meters(grid), start_state(grid) + 0.01 * np.sin(np.arange(27))
    readings = reference.power_readings(grid, meters)(truth)
    readings[[3, 20, 60]] += [0.3, -2, 50]
    readings[70] = np.nan
    filter = vector_filter(grid, meters, "lav", resolve("lav"), zero_injections=False)
    params, start = jdse.make_params("lav", 0, 1e-4), filter.init(start_state(grid), 1e-4)
    state, info = jax.jit(filter.step)(params, start, readings)
    assert info.converged
    np.testing.assert_allclose(state.mean, truth, atol=1e-6)
    assert np.flatnonzero(info.weight == 0).tolist() == [3, 20, 60, 70]
