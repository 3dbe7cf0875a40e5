"""Changing weights on an old factor gives what least squares with the new weights gives."""

import jax.numpy as jnp
import numpy as np

from jdse.filters.sparse.model import Model
from jdse.filters.sparse.regression import Factorised, Factors, Normal, Update, regress
from jdse.sparse import Linearisation, make_design


class Rows:
    sites, row_site = 12, np.arange(12)


def test_a_row_is_taken_out_without_a_new_factor(float64):
    rng, (site, node) = np.random.default_rng(0), np.divmod(np.arange(24), 2)
    matrix, target, first = rng.normal(size=(12, 4)), rng.normal(size=12), np.array([1.0, 0.0])
    terms, ones, none = first[:, None] * matrix.reshape(-1, 1, 2), np.ones(12), np.zeros((12, 0))
    linear = Linearisation(0 * ones, ones[:, None] * first, jnp.asarray(terms), 0 * ones, ones)
    normal = Normal.of(Model(Rows(), make_design(site, node, 2)), linear, ones, 0 * ones)
    factors, weight = Factors.of(normal, none, 0), np.r_[0, ones[1:]]
    system = Factorised.of(normal, factors)

    before = regress(normal, factors, target)
    update = system.towards(weight, Update.none(ones), before.residual)
    after = regress(normal, factors, target, update.force)
    expected = np.linalg.lstsq(matrix[1:], target[1:])[0]
    np.testing.assert_allclose(after.step.ravel(), expected, rtol=1e-9)
    assert system.error(update, after.residual) < 1e-18
    variance = matrix[0] @ np.linalg.solve(matrix[1:].T @ matrix[1:], matrix[0])
    np.testing.assert_allclose((system.variance * update.shrinkage)[0], variance, rtol=1e-9)
