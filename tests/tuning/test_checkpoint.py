import json
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from jdse.errors import InputError
from jdse.filters.registry import FILTERS, NAMESAKE, Setting
from jdse.io.filter_choice import Choice
from jdse.tuning import tune
from jdse.tuning.checkpoint.journal import Journal
from jdse.tuning.objective import Objective
from tests.tuning.jobs import SMALL, SMALL_OPTIONS

UKF = Choice("ukf", {})
KILLED_PART_WAY = f"""
import os, signal, sys
from jdse.tuning import tune

def die(done, total, note):
    if note.startswith("iteration 2"):
        os.kill(os.getpid(), signal.SIGKILL)

tune("ieee14", checkpoint=sys.argv[1], progress=die, **{SMALL})
"""


@pytest.fixture
def interrupted(tmp_path):
    def press_ctrl_c(done, total, note):
        if note.startswith("iteration 2"):
            raise KeyboardInterrupt

    path = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        tune("ieee14", checkpoint=path, progress=press_ctrl_c, **SMALL)
    return path


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
def test_a_killed_job_resumes_to_the_same_result(jdse_command, tuned, tmp_path):
    output, checkpoint = tmp_path / "p.json", tmp_path / "p.json.checkpoint"
    killed = subprocess.run([sys.executable, "-c", KILLED_PART_WAY, checkpoint])
    assert killed.returncode == -signal.SIGKILL
    assert (
        "resumed at iteration" in jdse_command("tune", "ieee14", "-o", output, *SMALL_OPTIONS).err
    )
    assert json.loads(output.read_text()) == json.loads(json.dumps(tuned.as_dict()))
    assert not checkpoint.exists()


def test_resuming_repeats_no_saved_work(interrupted, tuned, monkeypatch):
    saved, calls, fitness = json.loads(interrupted.read_text())["answers"], [], Objective.fitness
    monkeypatch.setattr(Objective, "fitness", lambda *given: calls.append(1) or fitness(*given))
    assert tune("ieee14", checkpoint=interrupted, **SMALL) == tuned
    assert not interrupted.exists()
    when_resumed = len(calls)
    tune("ieee14", **SMALL)
    assert len(calls) - when_resumed == when_resumed + len(saved) > when_resumed


def test_a_job_keeps_the_defaults_that_it_began_with(interrupted, tuned, monkeypatch):
    later = {**NAMESAKE.settings, "jump": Setting("a new one", default=4.0)}
    later["sigma1"] = later["sigma1"].at(3.0)
    del later["holt_trend"]
    monkeypatch.setitem(FILTERS, "ckmmc-ukf", replace(NAMESAKE, settings=later))
    resumed = tune("ieee14", checkpoint=interrupted, **SMALL)
    assert (resumed.start["sigma1"], resumed.history) == (1.5, tuned.history)


def test_diverged_answers_survive_the_file(tmp_path):
    answer = np.array([np.inf, np.nan, 0.1 + 0.2])
    Journal(tmp_path / "c", UKF).recall(lambda: answer)
    np.testing.assert_array_equal(Journal(tmp_path / "c", UKF).recall(pytest.fail), answer)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"iterations": 5}, "iterations 4, not 5"),
        ({"settings": {"tol": 1e-3}}, "tol 1e-06, not 0.001"),
        ({"bounds": {"beta": (0, 1)}}, "bounds of beta"),
        ({"scenario": 3}, "a different network, scenario or recording"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(interrupted, change, cause):
    with pytest.raises(InputError, match=f"another job, with {cause}"):
        tune("ieee14", checkpoint=interrupted, **SMALL | change)
    assert interrupted.exists()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-9], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('[["0.', '[["1.'), "damaged"),
        (lambda text: text.replace('"format": 2', '"format": 3'), "from a later jdse"),
    ],
)
def test_a_spoilt_checkpoint_is_refused(interrupted, spoil, cause):
    interrupted.write_text(spoil(interrupted.read_text()))
    with pytest.raises(InputError, match=cause):
        tune("ieee14", checkpoint=interrupted, **SMALL)


def test_only_the_first_process_writes(tmp_path, monkeypatch):
    monkeypatch.setattr("jax.process_index", lambda: 1)
    Journal(tmp_path / "c", UKF).recall(lambda: np.ones(2))
    assert not list(tmp_path.iterdir())
