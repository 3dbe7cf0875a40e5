import jax
import numpy as np
import pytest
from scipy import stats

import jdse
from jdse import noises
from jdse.io.scenario import load_scenario
from jdse.simulation.bound import fisher_information

KINDS = {
    "student-t": ({"dof": 3, "scale": 0.1}, stats.t(3, 0.2, 0.1)),
    "alpha-stable": ({"alpha": 1.4, "scale": 0.1}, stats.levy_stable(1.4, 0, 0.2, 0.1)),
    "uniform": ({"scale": 0.1}, stats.uniform(0.1, 0.2)),
    "laplace": ({"scale": 0.1}, stats.laplace(0.2, 0.1)),
    "gaussian": ({"variance": 0.01}, stats.norm(0.2, 0.1)),
}
SIZE = {"runs": 20, "steps": 60}


def only(kind, **parameters):
    """A mixture of every kind, so that one program draws them all."""
    return [
        {"kind": name, "mean": 0.2, "weight": int(name == kind)}
        | usual
        | (parameters if name == kind else {})
        for name, (usual, _) in KINDS.items()
    ]


def errors(scenario):
    drawn = jdse.draw("ieee14", scenario, **SIZE)
    return drawn, drawn.readings - drawn.measure(drawn.truth)


def follows(sample, law):
    """By the counts between 19 of the sample's quantiles, since a stable law's CDF is slow."""
    edges = np.quantile(sample[::7], np.linspace(0.002, 0.998, 19))
    counts = np.bincount(np.searchsorted(edges, sample))
    expected = len(sample) * np.diff(np.r_[0, law.cdf(edges), 1])
    return expected.all() and stats.chisquare(counts, expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "parameters", "law"),
    [
        *((kind, {}, law) for kind, (_, law) in KINDS.items()),
        ("student-t", {"dof": 0.8}, stats.t(0.8, 0.2, 0.1)),
        ("alpha-stable", {"alpha": 0.7}, stats.levy_stable(0.7, 0, 0.2, 0.1)),
        ("alpha-stable", {"alpha": 1}, stats.cauchy(0.2, 0.1)),
        ("alpha-stable", {"alpha": 2}, stats.norm(0.2, 0.1 * 2**0.5)),
    ],
)
def test_each_noise_has_scipys_distribution(kind, parameters, law):
    noise = {"components": only(kind, **parameters)}
    _, error = errors({"reading_noise": noise})
    assert follows(error.ravel(), law)
    assert not follows(1.05 * (error.ravel() - 0.2) + 0.2, law)


# As a new file of `jdse.noises` would have it, with random numbers beyond the shared ones.
LOGISTIC = noises.NoiseLaw(
    draw=lambda random, _: jax.random.logistic(random.key, random.signed.shape),
    variance=lambda _: np.pi**2 / 3,
    density=lambda x, _: stats.logistic.pdf(x),
)


def test_a_new_law_takes_one_entry_and_has_random_numbers_of_its_own(monkeypatch):
    monkeypatch.setitem(noises.KINDS, "logistic", f"{__name__}:LOGISTIC")
    old, new = {"kind": "gaussian", "variance": 1}, {"kind": "logistic", "scale": 2}

    def noise(share):
        return {"reading_noise": {"components": [old, new | {"weight": share}]}}

    (plain, none), (_, half), (mixed, whole) = (errors(noise(share)) for share in (0, 0.5, 1))
    assert follows(whole.ravel(), stats.logistic(0, 2))
    assert ((half == none) ^ (half == whole)).all()
    assert abs(np.corrcoef(none.ravel(), whole.ravel())[0, 1]) < 0.02
    np.testing.assert_array_equal(mixed.truth, plain.truth)
    information = fisher_information(load_scenario(noise(1)).reading_noise)
    assert information == pytest.approx(1 / 12, rel=1e-3)


def test_a_walk_takes_the_new_kinds_too():
    noise = {"components": [{"kind": "student-t", "dof": 4, "scale": 1e-3}]}
    drawn = jdse.draw("ieee14", {"process_noise": noise}, **SIZE)
    assert follows(np.diff(drawn.truth, axis=1).ravel(), stats.t(4, 0, 1e-3))


@pytest.mark.parametrize(("correlation", "share"), [(0.8, 0), (0, 0.3), (-0.5, 0.6)])
def test_noise_that_lasts_keeps_its_mean_and_variance(correlation, share):
    components = [{"kind": "laplace", "scale": 0.5**0.5, "mean": 3}]
    noise = {"components": components, "correlation": correlation, "systematic": share}
    error = errors({"reading_noise": noise})[1] - 3
    assert error.mean() == pytest.approx(0, abs=0.06)
    assert error[:, 0].var() == pytest.approx(1, abs=0.15)
    for lag in (0, 1, 2, 30):
        product = error[:, lag:] * error[:, : 60 - lag]
        assert product.mean() == pytest.approx(share + (1 - share) * correlation**lag, abs=0.08)


def test_meters_have_their_own_noise_rate_delay_and_loss():
    meters = [
        {"types": ["v"], "std_dev": 1e-9, "period": 4, "delay": 2},
        {"types": ["va"], "std_dev": 0.002, "dropout": 0.25},
        {"types": ["p"]},
    ]
    drawn, error = errors({"meters": meters, "assumed": {"r": 0.04}})
    late = np.full((20, 60, 14), np.nan)
    late[:, 2::4] = drawn.truth[:, :58:4, 13:]
    np.testing.assert_allclose(drawn.readings[..., :14], late, atol=1e-7)
    assert np.isnan(error[..., 14:28]).mean() == pytest.approx(0.25, abs=0.01)
    assert np.nanstd(error[..., 14:28]) == pytest.approx(0.002, rel=0.03)
    assert error[..., 28:].std() == pytest.approx(0.2, rel=0.03)
    np.testing.assert_allclose(drawn.reading_cov.diagonal(), np.repeat([1e-18, 4e-6, 0.04], 14))


def test_a_meters_own_size_beside_noise_in_pu_is_warned_of():
    noise = {"components": [{"kind": "gaussian", "variance": 1}]}
    with pytest.warns(jdse.JdseWarning, match='write unit = "assumed"'):
        load_scenario({"reading_noise": noise, "meters": [{"types": ["v"], "std_dev": 0.1}]})


def test_an_attack_adds_what_the_shifted_state_would_read():
    attack = {"step": 3, "until": 5, "bus": 4, "vm_shift": 0.02, "va_shift_degree": 1.5}
    honest, attacked = (jdse.draw("ieee14", each, **SIZE) for each in ({}, {"attack": [attack]}))
    shift, states = np.zeros((60, 27)), honest.states
    shift[2:5, states["bus"] == 4] = np.radians(1.5), 0.02
    added = honest.measure(honest.truth + shift) - honest.measure(honest.truth)
    np.testing.assert_array_equal(attacked.truth, honest.truth)
    np.testing.assert_allclose(attacked.readings - honest.readings, added, atol=1e-12)


@pytest.mark.parametrize(
    ("component", "information"),
    [
        ({"kind": "gaussian", "variance": 0.04, "mean": 5}, 25),
        ({"kind": "laplace", "scale": 0.5}, 4),
        ({"kind": "student-t", "dof": 3, "scale": 2}, 4 / 6 / 4),
        ({"kind": "alpha-stable", "alpha": 1, "scale": 3}, 1 / 18),
        ({"kind": "alpha-stable", "alpha": 2, "scale": 1}, 1 / 2),
        ({"kind": "uniform", "scale": 1}, np.inf),
    ],
)
def test_fishers_information_is_the_known_one(component, information):
    noise = load_scenario({"reading_noise": {"components": [component]}}).reading_noise
    assert fisher_information(noise) == pytest.approx(information, rel=1e-3)
