import jax
import numpy as np
import pandas as pd
import pytest

from jdse.paper import optimizer_trials as study


def test_each_row_holds_the_runs_on_its_own_function(monkeypatch):
    labels = [("plain", "F16"), ("plain", "F17"), ("moved", "F16")]
    monkeypatch.setattr(study, "BENCHMARKS", {label: study.BENCHMARKS[label] for label in labels})
    monkeypatch.setattr(study, "OPTIMIZERS", ["pso"])
    precision = jax.config.jax_enable_x64
    trials = study.optimizer_trials([4, 7, 9], population=20, iterations=200)

    assert list(trials.finals.index) == [(*label, seed) for label in labels for seed in (4, 7, 9)]
    minima = [-1.031628453490, 0.397887357730, -1.031628453490]
    np.testing.assert_allclose(trials.finals["pso"], np.repeat(minima, 3), atol=1e-9)
    np.testing.assert_allclose(trials.history.xs(200, level="iteration")["pso"], minima)
    assert jax.config.jax_enable_x64 == precision


def test_ranks_are_shared_where_only_rounding_differs():
    index = pd.MultiIndex.from_tuples(
        [("plain", "F1", 0), ("plain", "F18", 0), ("moved", "F1", 0)],
        names=["form", "function", "seed"],
    )
    values = [[1e-200, 9e-9, 1e-3], [30 + 1e-13, 30, 3], [3, 2, 1]]
    ranks = study.mean_ranks(pd.DataFrame(values, index, ["a", "b", "c"]))
    assert list(ranks.loc["plain"]) == pytest.approx([2, 2, 2])
    assert list(ranks.loc["moved"]) == pytest.approx([3, 2, 1])
