"""Models on which Kalman filters often go wrong without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdse

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]
ROBUST = ["mcc-ukf", "ckmc-ukf", "ckmmc-ukf"]
KINDS = ["ekf", "ukf", "ckmmc-ukf", "adaptive-ckmmc", "wls"]


def still(name, measure=lambda x: x, **options):
    """A filter for a random walk."""
    transition = None if name in ("adaptive-ckmmc", "wls") else lambda x: x
    return jdse.make_filter(name, measure, transition, **options)


@pytest.mark.parametrize("name", ["ukf", *ROBUST])
def test_a_moving_target_is_found_from_an_unknown_start(name):
    filter = jdse.make_filter(name, lambda x: x[0], lambda x: jnp.array([x[0] + x[1], x[1]]))
    params, start = jdse.make_params(name, 1e-3, 0.09), filter.init([0, 0], 1e7)
    truth = -700 + 3 * np.arange(40)
    readings = truth + np.random.default_rng(0).normal(0, 0.3, (50, 40))
    last = jax.vmap(lambda run: jdse.run_filter(filter, params, start, run)[0].mean)(readings)
    assert np.abs(last - np.array([truth[-1], 3])).max() < 1


@pytest.mark.parametrize("name", ["mcc-ukf", "ckmmc-ukf", "adaptive-ckmmc"])
def test_from_an_unknown_start_the_readings_that_agree_outvote_the_rest(name):
    filter = still(name, lambda x: jnp.repeat(x, 5))
    readings = [[-700.1, -699.8, -700.1, -200, 1e7]]
    state, track = jdse.run_filter(
        filter, jdse.make_params(name, 1e-3, 0.09), filter.init(0, 1e7), readings
    )
    assert state.mean[0] == pytest.approx(-700, abs=0.2)
    assert track.info.weight[0, 3:].max() < 1e-6


@pytest.mark.parametrize(("level", "std"), [(-700, 0.3), (6.4e6, 100), (0.002, 1e-5)])
def test_wls_is_not_pulled_to_its_start_in_any_units(level, std):
    filter = still("wls", lambda x: jnp.repeat(x, 4))
    _, track = jdse.run_filter(
        filter, jdse.make_params("wls", 0, std**2), filter.init(0, 1), [[level] * 4]
    )
    assert abs(track.mean[0, 0] - level) < 1e-3 * std
    assert track.std[0, 0] == pytest.approx(std / 2)


def test_far_from_the_origin_the_solver_stops_no_sooner():
    filter, params = (
        still("ckmc-ukf", lambda x: jnp.repeat(x, 3)),
        jdse.make_params("ckmc-ukf", 0, 1),
    )
    step, errors = jax.jit(filter.step), np.array([1.5, 1.8, 2.0])
    near, far = (step(params, filter.init(x, 0.9), x + errors)[0].mean - x for x in (0, 6.4e6))
    np.testing.assert_allclose(far, near, atol=0.01)


@pytest.mark.parametrize("name", KINDS[:-1])
def test_the_process_noise_grows_with_the_time_elapsed(name):
    wide = {"sigma1": 1e9, "sigma2": 1e9} if "ckmmc" in name else {}
    filter, params = still(name), jdse.make_params(name, 2, 1, **wide)
    state, _ = filter.step(params, filter.init([0], 1), jdse.Reading([4], elapsed=9))
    np.testing.assert_allclose([state.mean[0], state.cov[0, 0]], [3.8, 0.95], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "reading_cov", "first"),
    [("ukf", [2, 0], 2), ("ekf", [[2, 0], [0, 0]], 2), ("mcc-ukf", [2, 0], 2), ("wls", [2, 0], 4)],
)
@pytest.mark.parametrize("float64_is_on", [True, False])
def test_an_exact_reading_is_met(name, reading_cov, first, float64_is_on):
    with jax.enable_x64(float64_is_on):
        filter, params = still(name), jdse.make_params(name, 1, reading_cov)
        _, track = jdse.run_filter(filter, params, filter.init([0, 0], 1), [[4, 7]])
    np.testing.assert_allclose(track.mean[0], [first, 7], atol=1e-6 if float64_is_on else 1e-4)
    assert track.std[0, 1] < 1e-3


@pytest.mark.parametrize("name", KINDS)
def test_a_bearing_is_followed_through_pi(name):
    filter = still(name, lambda x: jnp.array([jnp.hypot(*x), jnp.arctan2(x[1], x[0])]), angles=[1])
    params = jdse.make_params(name, 1e-2, [1e-2, 1e-4])
    north = np.linspace(0.1, -0.1, 9)

    @jax.jit
    def follow(side):
        """A target to the west, where the bearing jumps, or its image to the east."""
        truth = side * jnp.c_[jnp.full(9, -10), north]
        readings = jax.vmap(filter.measure)(truth).at[:, 1].add(0.004 * (-1) ** np.arange(9))
        return side * jdse.run_filter(filter, params, filter.init(truth[0], 1e-2), readings)[1].mean

    np.testing.assert_allclose(follow(1.0), follow(-1.0), atol=1e-5)
    assert np.abs(follow(1.0)[:, 1] - north).max() < 0.1


@pytest.mark.parametrize(("offset", "what"), [(0, "these readings"), (6.4e6, "this state")])
def test_float32_warns_where_it_cannot_resolve_the_readings(offset, what):
    def run():
        filter = still("ukf", lambda x: x - offset)
        params, start = jdse.make_params("ukf", 1e-3, 0.09), filter.init(6.4e6, 1)
        jdse.run_filter(filter, params, start, np.full(5, 6.4e6 - offset))

    run()
    with jax.enable_x64(False), pytest.warns(jdse.JdseWarning, match=f"{what}.*jax_enable_x64"):
        run()
