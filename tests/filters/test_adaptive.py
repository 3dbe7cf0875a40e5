"""The adaptive filter on a level that five sensors read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdse

pytestmark = pytest.mark.usefixtures("float64")
STEPS, SENSORS, NAME = 400, 5, "adaptive-ckmmc"
run = jax.jit(jdse.run_filter)


def sense(level):
    return jnp.repeat(level, SENSORS)


def sense_two(levels):
    return jnp.repeat(levels, np.array([3, 57]))


def noise():
    return np.random.default_rng(0).normal(size=(STEPS, SENSORS))


def follow(readings, q):
    filter = jdse.make_filter(NAME, sense)
    return run(filter, jdse.make_params(NAME, q, 1.0), filter.init([0.0], 1.0), readings)[1]


@pytest.mark.parametrize("given", [1e-4, 10.0])
def test_it_learns_a_process_noise_that_it_was_given_far_wrong(given):
    q, r = 0.04, 1 / SENSORS
    truth = np.cumsum(np.random.default_rng(1).normal(0, q**0.5, STEPS))
    error = follow(truth[:, None] + noise(), given).mean[100:, 0] - truth[100:]
    best_variance = (np.sqrt(q**2 + 4 * q * r) - q) / 2  # The Riccati equation's fixed point.
    assert error.std() < 1.2 * np.sqrt(best_variance)


def test_it_follows_a_jump_at_once_and_ignores_a_spike():
    truth = np.where(np.arange(STEPS) >= 200, 60.0, 0)
    readings = truth[:, None] + noise()
    readings[100, 2] += 60
    track = follow(readings, 1e-4)
    assert np.abs(track.mean[:, 0] - truth).max() < 1.5
    assert np.argwhere(np.abs(track.info.residual) > 4.5).tolist() == [[100, 2]]


def test_its_gradient_matches_finite_differences():
    filter, params = jdse.make_filter(NAME, sense), jdse.make_params(NAME, 0.1, 1.0, tol=1e-20)

    @jax.jit
    @jax.value_and_grad
    def loss(width):
        wider = params._replace(widths=width * params.widths)
        _, track = jdse.run_filter(filter, wider, filter.init([0.0], 1.0), noise()[:10])
        return jnp.sum(track.mean**2)

    slope = (loss(1 + 1e-5)[0] - loss(1 - 1e-5)[0]) / 2e-5
    assert loss(1.0)[1] == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.parametrize(
    ("outliers", "lasts", "expected"),
    [(False, True, [12, 12]), (True, False, [0, 0]), (True, True, [0, 12])],
    ids=["clean", "coincidence", "confirmed"],
)
def test_among_many_outliers_three_readings_that_agree_wait_for_the_next_frame(
    outliers, lasts, expected
):
    """Three sensors read the first level, and 57 the second."""
    filter = jdse.make_filter(NAME, sense_two)
    readings = np.random.default_rng(2).normal(size=(42, 60))
    readings[:, 3::4] *= 10 if outliers else 1
    readings[:, :3] *= 0.5
    readings[40 : 42 if lasts else 41, :3] += 12
    _, track = run(filter, jdse.make_params(NAME, 1e-3, 1.0), filter.init([0, 0], 0.1), readings)
    np.testing.assert_allclose(track.mean[40:, 0], expected, atol=1)
    assert np.all(np.abs(track.mean[40:, 0] - 12 * lasts) < 2.5 * track.std[40:, 0])
