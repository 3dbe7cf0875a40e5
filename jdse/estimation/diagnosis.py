"""Looking for wrong signs and units in a recording, which takes a robust fit."""

from dataclasses import replace

import numpy as np

from jdse.estimation.filter_choice import DEFAULT_FILTER
from jdse.estimation.fitted import Fitted
from jdse.estimation.sparse.runner import Runner
from jdse.filters.settings import resolve
from jdse.grid.channels import channels
from jdse.grid.mistakes import large_shares, likely_mistakes
from jdse.grid.network import Grid
from jdse.grid.recording import Recording

_SAMPLE_FRAMES = 7


def diagnose(grid: Grid, recording: Recording, name: str, fitted: Fitted) -> list[str]:
    """Warnings after a filter's run. One that wrong readings can mislead gets a second opinion."""
    found = _mistakes_in(grid, recording, fitted)
    read = np.isfinite(recording.values).sum(axis=0)
    is_suspect = found or np.any(fitted.flagged.sum(axis=0) > 0.75 * read)
    if name == DEFAULT_FILTER or not is_suspect:
        return found
    return mistakes_in_a_sample(grid, recording) or large_shares(recording, fitted.flagged)


def mistakes_in_a_sample(grid: Grid, whole: Recording) -> list[str]:
    """Fits a few of the fullest frames, each on its own, to see which readings disagree."""
    stretches = np.array_split(np.arange(len(whole.times)), min(_SAMPLE_FRAMES, len(whole.times)))
    read = np.isfinite(whole.values).sum(axis=1)
    rows = np.array([stretch[np.argmax(read[stretch])] for stretch in stretches])
    runner, parts = Runner(grid, DEFAULT_FILTER, resolve(DEFAULT_FILTER)), []
    for row in rows:
        told, positions = whole.positions[whole.positions["frame"] <= row], grid.positions.copy()
        positions[told["row"]] = told["value"]
        start = runner.start(runner.models.network_at(positions))
        parts.append(runner.fitted(runner.run(start, whole.cut(row[None]), np.ones(1))))
    return _mistakes_in(grid, whole.cut(rows), Fitted.joined(parts))


def _mistakes_in(grid: Grid, recording: Recording, fitted: Fitted) -> list[str]:
    # One frame with a reading from every meter shows which meters have a channel.
    first = recording.cut(slice(1))
    read = channels(
        grid, replace(first, values=np.ones_like(first.values), std=np.ones_like(first.std))
    )
    solved = read.read_at(np.abs(grid.voltage)[None], np.angle(grid.voltage)[None])[0]
    by_meter = np.append(solved, np.nan)[read.of_meter]
    # The readings of a frame that could not be fitted may be the reason why.
    unfitted = np.isnan(fitted.sigmas).all(axis=1, keepdims=True) & (read.of_meter >= 0)
    doubtful = fitted.flagged | (unfitted & np.isfinite(recording.values))
    return likely_mistakes(grid, recording, fitted.expected, doubtful, by_meter)
