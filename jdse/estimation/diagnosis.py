"""Looking for wrong signs and units in a recording, which takes a robust fit."""

import jax
import numpy as np

from jdse.estimation.problem import Problem
from jdse.estimation.residuals import Residuals, read_meters
from jdse.estimation.tracking import advance
from jdse.filters.settings import resolve
from jdse.grid.channels import channels
from jdse.grid.mistakes import large_shares, likely_mistakes
from jdse.grid.state import start_state

_ROBUST_FILTER = "adaptive-ckmmc"
_SAMPLE_FRAMES = 7


def diagnose(problem: Problem, name: str, residuals: Residuals) -> list[str]:
    """Warnings after a filter's run. One that wrong readings can mislead gets a second opinion."""
    found = _mistakes_in(problem, residuals)
    read = np.isfinite(problem.recording.values).sum(axis=0)
    is_suspect = found or np.any(residuals.flagged.sum(axis=0) > 0.75 * read)
    if name == _ROBUST_FILTER or not is_suspect:
        return found
    return mistakes_in_a_sample(problem) or large_shares(problem.recording, residuals.flagged)


def mistakes_in_a_sample(problem: Problem) -> list[str]:
    """Fits a few of the fullest frames, each on its own, to see which readings disagree."""
    whole = problem.recording
    stretches = np.array_split(np.arange(len(whole.times)), min(_SAMPLE_FRAMES, len(whole.times)))
    read = np.isfinite(whole.values).sum(axis=1)
    rows = [stretch[np.argmax(read[stretch])] for stretch in stretches]
    recording = whole.cut(np.array(rows))
    sample = Problem(problem.grid, recording, channels(problem.grid, recording, dense=True))

    filter, params, start = sample.setup(_ROBUST_FILTER, resolve(_ROBUST_FILTER))
    frames = sample.readings_for(_ROBUST_FILTER)._replace(elapsed=np.ones(len(rows)))
    alone = [jax.tree.map(lambda x, k=k: x[k : k + 1], frames) for k in range(len(rows))]
    tracks = [advance(filter, params, start, frame)[1][0] for frame in alone]
    followed = jax.tree.map(lambda *each: np.concatenate(each), *tracks)
    return _mistakes_in(sample, Residuals.of(sample, followed))


def _mistakes_in(problem: Problem, residuals: Residuals) -> list[str]:
    solved = np.asarray(read_meters(problem.measure, start_state(problem.grid)[None]))[0]
    by_meter = np.append(solved, np.nan)[problem.channels.of_meter]
    # The readings of a frame that could not be fitted may be the reason why.
    doubtful = residuals.flagged | (
        np.isnan(residuals.sigmas) & np.isfinite(problem.recording.values)
    )
    doubtful &= problem.channels.of_reading >= 0
    return likely_mistakes(problem.grid, problem.recording, residuals.expected, doubtful, by_meter)
