"""The JAX filters against the NumPy reference, on a grid."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdse
from jdse import reference
from jdse.grid.dense.measurement import measurement_function
from jdse.grid.dense.state import split_state, start_state
from jdse.grid.meters import Meters, paper_meters
from jdse.io.networks import load_grid

pytestmark = pytest.mark.usefixtures("float64")
Q, R, P0 = 1e-5, 1e-2, 1e-4
PAPER_FILTERS = ["ekf", "ukf", "mcc-ukf", "ckmc-ukf", "ckmmc-ukf"]


def both(
    name,
    solver,
    settings,
    coefficients,
    network="ieee14",
    steps=8,
    theirs="pinv",
    p0=P0,
    outlier=0.0,
):
    grid = load_grid(network)
    meters, start = paper_meters(grid), start_state(grid)
    read = reference.power_readings(grid, meters)
    rng = np.random.default_rng(3)
    shape, identity = (steps, len(meters.port)), np.eye(len(start))
    readings = read(start) + rng.normal(size=shape) * rng.choice([0.1, 0.7], shape, p=[0.8, 0.2])
    readings[rng.random(shape) < 0.1] = np.nan
    readings[2] = np.nan
    readings[4, :3] += outlier

    filter = jdse.make_filter(name, measurement_function(grid, meters), solver=solver)
    params = jdse.make_params(name, Q, R, **settings)
    _, ours = jax.jit(jdse.run_filter)(filter, params, filter.init(start, p0), readings)
    variances = np.full(shape[1], R)
    model = read, start, p0 * identity, readings, Q * identity, variances
    return ours, reference.run(name, *model, None, coefficients, theirs)


@pytest.mark.parametrize("name", PAPER_FILTERS)
def test_each_filter_follows_the_reference_iterate_for_iterate(name):
    ours, theirs = both(name, "pinv", {}, None)
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-9)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-6)
    np.testing.assert_array_equal(ours.info.iterations, theirs.iterations)


@pytest.mark.parametrize("name", ["mcc-ukf", "ckmmc-ukf"])
@pytest.mark.parametrize("p0", [P0, 0.1], ids=["near", "vague"])
def test_the_fast_solver_follows_its_numpy_twin_iterate_for_iterate(name, p0):
    ours, theirs = both(name, "auto", {}, None, theirs="auto", p0=p0)
    np.testing.assert_array_equal(ours.info.iterations, theirs.iterations)
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-7)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-5)


@pytest.mark.parametrize("network", ["ieee14", "ieee30"])
def test_the_fast_solver_reaches_the_same_point_with_three_unequal_kernels(network):
    shared = {"alpha": 0.4, "beta": 2.0, "tol": 1e-13, "max_iter": 2000, "holt_trend": 0.3}
    kernels = {"sigma1": 20, "sigma2": 50, "sigma3": 400, "delta1": 0.2, "delta2": 0.5}
    coefficients = reference.Coefficients(widths=(20, 50, 400), mixture=(0.2, 0.5, 0.3), **shared)
    ours, theirs = both("ckmmc-ukf", "auto", shared | kernels, coefficients, network)
    assert ours.info.converged.all()
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-9)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-6)


@pytest.mark.parametrize(
    ("p0", "largest"), [(P0, 0.0), (1e-2, 0.0), (P0, 1e30)], ids=["near", "vague", "beyond float32"]
)
def test_on_a_larger_grid_the_twins_agree_though_they_begin_in_float32(p0, largest):
    kernels = {"sigma1": 2, "sigma2": 5, "sigma3": 40}
    coefficients = reference.Coefficients(widths=(2, 5, 40))
    ours, theirs = both(
        "ckmmc-ukf", "auto", kernels, coefficients, "ieee30", theirs="auto", p0=p0, outlier=largest
    )
    assert ours.info.converged.all()
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-5)
    if p0 == P0 and not largest:
        np.testing.assert_allclose(ours.info.iterations, theirs.iterations, atol=1)


def test_in_a_wide_batch_of_first_frames_the_fast_solver_chooses_algorithm_1s_maximum():
    """These steps have the most maxima, and decide the ARMSE. BFGS alone differs in one of six."""
    runs, grid, rng = 128, load_grid("ieee14"), np.random.default_rng(0)
    meters, start = paper_meters(grid), start_state(grid)
    read, identity = reference.power_readings(grid, meters), np.eye(len(start))
    guesses = start + rng.normal(0, P0**0.5, (runs, len(start)))
    frames = read(start) + rng.normal(0, R**0.5, (runs, len(meters.port)))
    filter = jdse.make_filter("ckmmc-ukf", measurement_function(grid, meters))
    params = jdse.make_params("ckmmc-ukf", Q, R)
    step = jax.vmap(lambda guess, frame: filter.step(params, filter.init(guess, P0), frame))
    ours, info = jax.jit(step)(guesses, frames)

    def alone(solver):
        noises = Q * identity, np.full(len(meters.port), R)
        return [
            reference.run("ckmmc-ukf", read, guess, P0 * identity, [frame], *noises, solver=solver)
            for guess, frame in zip(guesses, frames, strict=True)
        ]

    twins = alone("auto")
    np.testing.assert_allclose(ours.mean, np.vstack([each.mean for each in twins]), atol=1e-7)
    np.testing.assert_array_equal(info.iterations, np.hstack([each.iterations for each in twins]))
    distance = np.abs(ours.mean - np.vstack([each.mean for each in alone("pinv")])).max(axis=1)
    assert np.mean(distance > 0.1 * P0**0.5) < 0.06


@pytest.mark.filterwarnings("ignore::jdse.JdseWarning")
@pytest.mark.parametrize("name", PAPER_FILTERS)
def test_estimate_follows_the_reference_even_where_outliers_take_a_voltage_to_zero_or_below(name):
    grid, frames = load_grid("ieee14"), 5
    buses, start = np.arange(grid.nodes), start_state(grid)
    meters = Meters.at(("v", buses), ("p", buses), ("q", buses))
    read = reference.power_readings(grid, meters)
    readings = read(start) + np.random.default_rng(4).normal(0, R**0.5, (frames, 3 * grid.nodes))
    readings[1, 5], readings[2, 0], readings[3, 9] = -0.3, 0.01, np.nan

    # A table has bus powers in MW, and positive for consumption.
    scale = np.where(meters.quantity == "v", 1, -grid.base_mva)
    frame = pd.DataFrame({"measurement_type": meters.quantity, "element": meters.port})
    frame = frame.assign(element_type="bus", side="", std_dev=R**0.5 * np.abs(scale))
    table = pd.concat(frame.assign(time=k, value=row * scale) for k, row in enumerate(readings))
    ours = jdse.estimate("ieee14", table, name, settings={"solver": "pinv"}).states

    identity, variances = np.eye(len(start)), np.full(len(scale), R)
    theirs = reference.run(name, read, start, P0 * identity, readings, Q * identity, variances)
    magnitude, angle = split_state(grid, theirs.mean)
    np.testing.assert_allclose(ours["vm_pu"], np.ravel(magnitude), atol=1e-9)
    np.testing.assert_allclose(np.radians(ours["va_degree"]), np.ravel(angle), atol=1e-9)
