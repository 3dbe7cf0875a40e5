import numpy as np
import pytest

from jdse import JdseWarning
from jdse.paper import experiments


def test_an_interrupted_run_carries_on(stand_in, run, monkeypatch):
    def interrupt(**job):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(experiments, "try_optimizers", interrupt)
        run("ieee14")
    assert (stand_in.calls.count("tune"), stand_in.calls.count("run")) == (5, 27)
    stand_in.calls.clear()
    run("ieee14")
    run("ieee14")
    assert stand_in.calls == ["optimizers"]


def test_pieces_of_another_budget_are_kept_apart(stand_in, run):
    run("ieee14")
    stand_in.errors["ekf"] = 77
    stand_in.calls.clear()
    other = run("ieee14", runs=7)
    assert stand_in.calls == ["run"] * 27
    np.testing.assert_allclose(other.errors["ieee14", 1, "ekf"].rmse, 0.077)
    np.testing.assert_allclose(run("ieee14").errors["ieee14", 1, "ekf"].rmse, 0.010)


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:200], lambda text: text.replace("0.01,", "0.02,"), lambda text: "[]"],
)
def test_a_damaged_piece_is_done_again(stand_in, run, tmp_path, damage):
    run("ieee14")
    (piece,) = tmp_path.glob("ieee14-scenario2-ekf-*.json")
    piece.write_text(damage(piece.read_text()))
    stand_in.calls.clear()
    with pytest.warns(JdseWarning, match="damaged"):
        results = run("ieee14")
    assert stand_in.calls == ["run"]
    np.testing.assert_allclose(results.errors["ieee14", 2, "ekf"].rmse, 0.010)
