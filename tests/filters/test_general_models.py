"""The filters on models that are no grid, against closed forms and filterpy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import jdse

pytestmark = pytest.mark.usefixtures("float64")
F = np.array([[1.0, 0.1], [-0.2, 0.9]])
H = np.array([[1.0, 0.0], [0.5, 2.0], [0.0, -1.0]])
Q = np.array([[0.02, 0.01], [0.01, 0.03]])
R = np.array([[0.3, 0.1, 0.0], [0.1, 0.2, 0.05], [0.0, 0.05, 0.4]])
START, P0 = np.array([0.5, -0.2]), np.array([[0.4, 0.1], [0.1, 0.3]])
READINGS = np.random.default_rng(0).normal(size=(12, 3))
run = jax.jit(jdse.run_filter, static_argnames="keep")


def every_state(state, info):
    return state


def linear(name, **options):
    return jdse.make_filter(name, lambda x: H @ x, lambda x: F @ x, **options)


def kalman(readings):
    """The textbook recursion, leaving out the rows that are missing."""
    x, P, means, covs = START, P0, [], []
    for y in readings:
        x, P, seen = F @ x, F @ P @ F.T + Q, ~np.isnan(y)
        gain = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + R[np.ix_(seen, seen)])
        x, P = x + gain @ (y[seen] - H[seen] @ x), P - gain @ H[seen] @ P
        means.append(x), covs.append(P)
    return np.array(means), np.array(covs)


@pytest.mark.parametrize(
    ("name", "settings"), [("ekf", {}), ("ukf", {}), ("ckmc-ukf", {"sigma1": 1e14, "tol": 1e-13})]
)
def test_on_a_linear_model_it_is_the_kalman_filter(name, settings):
    readings = READINGS.copy()
    readings[3, 0] = readings[5] = readings[7, 1:] = np.nan
    filter, params = linear(name), jdse.make_params(name, Q, R, **settings)
    _, states = run(filter, params, filter.init(START, P0), readings, keep=every_state)
    means, covs = kalman(readings)
    np.testing.assert_allclose(states.mean, means, atol=1e-7)
    np.testing.assert_allclose(states.cov, covs, atol=1e-7)


def test_ukf_equals_filterpys_on_a_pendulum():
    def swing(x):
        return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.98 * jnp.sin(x[0])])

    def sense(x):
        return jnp.array([jnp.sin(x[0]), jnp.cos(x[0]), x[0] * x[1]])

    filter = jdse.make_filter("ukf", sense, swing)
    start = filter.init(START, P0)
    for alpha, beta in [(1.0, 0.1), (0.3, 2.0)]:
        params = jdse.make_params("ukf", Q, R, alpha=alpha, beta=beta)
        _, states = run(filter, params, start, READINGS, keep=every_state)
        points = MerweScaledSigmaPoints(2, alpha, beta, kappa=0)
        peer = UnscentedKalmanFilter(2, 3, 1, sense, lambda x, dt: swing(x), points)
        peer.x, peer.P, peer.Q, peer.R = START, P0, Q, R
        for y, mean, cov in zip(READINGS, states.mean, states.cov, strict=True):
            peer.predict()
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # filterpy does not redraw them
            peer.update(y)
            np.testing.assert_allclose(mean, peer.x, atol=1e-9)
            np.testing.assert_allclose(cov, peer.P, atol=1e-9)


def test_a_step_reports_each_readings_weight_and_residual():
    filter, params = linear("ckmc-ukf"), jdse.make_params("ckmc-ukf", Q, 0.25, sigma1=9)
    reading = jnp.array([0.4, 40.0, np.nan])
    state, info = jax.jit(filter.step)(params, filter.init(START, P0), reading)
    residual = (reading - H @ state.mean) / 0.5
    np.testing.assert_allclose(info.residual, residual, atol=1e-9)
    np.testing.assert_allclose(info.weight, np.nan_to_num((1 + residual**2 / 9) ** -2), atol=1e-9)
    assert info.converged


def test_a_kernel_of_ones_own_is_used_even_if_it_ignores_its_width():
    filter = linear("ckmc-ukf", kernel=lambda squared, width: -jnp.sqrt(1 + squared))
    _, track = run(filter, jdse.make_params("ckmc-ukf", Q, 1.0), filter.init(START, P0), READINGS)
    np.testing.assert_allclose(track.info.weight, (1 + track.info.residual**2) ** -0.5, atol=1e-9)


def test_new_parameters_do_not_recompile_and_vmap_gives_the_same():
    filter = linear("ckmmc-ukf")

    @jax.jit
    @chex.assert_max_traces(n=2)
    def last_mean(params):
        return jdse.run_filter(filter, params, filter.init(START, P0), READINGS)[0].mean

    each = [jdse.make_params("ckmmc-ukf", Q, R, sigma1=s, max_iter=50 + s) for s in (2, 8, 30)]
    alone = np.array([last_mean(params) for params in each])
    assert np.ptp(alone, axis=0).min() > 1e-4
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    np.testing.assert_allclose(jax.vmap(last_mean)(stacked), alone, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jdse.make_filter("ufk", abs), "unknown filter 'ufk'"),
        (lambda: jdse.make_filter("ukf", abs, solver="lu"), "unknown solver"),
        (lambda: jdse.make_filter("wls", abs, abs), "takes no transition"),
        (lambda: jdse.make_params("ukf", 1, 1, sigma1=2), "not among the parameters"),
        (lambda: jdse.make_params("ckmmc-ukf", 1, 1, sigma2=0), "sigma2 must be"),
        (lambda: jdse.make_params("ckmmc-ukf", 1, 1, sigma4=1), "sigma3 needs a value"),
        (lambda: jdse.make_params("ckmmc-ukf", 1, 1, delta1=0, delta2=0), "must not all be 0"),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(jdse.InputError, match=cause):
        call()
