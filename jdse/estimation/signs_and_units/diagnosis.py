"""Looking for wrong signs and units in a recording, and trying whether mending them helps."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jdse.errors import Finding
from jdse.estimation.fitted import FLAG_SIGMAS, Fitted
from jdse.estimation.runner import Runner
from jdse.estimation.signs_and_units.mistakes import (
    Mistake,
    corrected,
    large_shares,
    median,
    messages_of,
    mistakes_of_meters,
    suspected_of_kinds,
)
from jdse.filters.registry import DEFAULT, entry
from jdse.filters.settings import resolve
from jdse.filters.sparse.problem import Refits
from jdse.grid.channels import channels
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES, Recording
from jdse.gridmodel.models import models_for

# The frames that are fitted again, and those of a finished run that are looked at: at least, at
# most, and how many readings they may hold between those bounds.
_SAMPLE, _SURVEY = (3, 7, 100_000), (7, 500, 2_000_000)
_MISFIT_SIGMAS = 3
# One fit is better than another if it leaves less than this share of the other's misfits.
_CLEARLY_FEWER = 0.8


def diagnose(grid: Grid, recording: Recording, name: str, fitted: Fitted) -> list[Finding]:
    """Warnings after a filter's run. If wrong readings can mislead it, a sample is refitted."""
    recording, fitted = fitted.as_filtered(recording)
    sample = _Sample(grid, recording)
    frames = slice(None, None, -(-len(fitted) // _frame_count(recording, *_SURVEY)))
    survey, sigmas = recording.cut(frames), fitted.sigmas[frames]
    suspected = suspected_of_kinds(grid, survey, sample.solved, fitted.normalised[frames])
    outlying = sample.outlying(survey, fitted.flagged[frames], sigmas)
    found = mistakes_of_meters(grid, survey, sample.solved, fitted.expected[frames], outlying)
    shares = large_shares(survey, sample.rejected(survey, fitted.flagged[frames], sigmas))

    if not entry(name).finds_switching:
        is_suspect = suspected or found or shares or _misfits(sigmas)
        return (sample.warnings() or shares) if is_suspect else []
    is_worth_trying = _misfits(sigmas) or any(mistake.presumed for mistake in suspected)
    if is_worth_trying and (confirmed := sample.confirmed(suspected)):
        return sample.warnings_after(confirmed)
    return messages_of(recording, found) + shares


def mistakes_in_a_sample(grid: Grid, recording: Recording) -> list[Finding]:
    return _Sample(grid, recording).warnings()


class _Sample:
    """A few of a recording's fullest frames, each fitted on its own by the robust filter."""

    def __init__(self, grid: Grid, whole: Recording) -> None:
        count, read = _frame_count(whole, *_SAMPLE), np.isfinite(whole.values).sum(axis=1)
        stretches = np.array_split(np.arange(len(read)), count)
        self._rows = np.array([stretch[np.argmax(read[stretch])] for stretch in stretches])
        self._grid, self._recording, self._told = grid, whole.cut(self._rows), whole.positions
        self.solved, self._has_channel = _solved_case(grid, whole)
        self._fits: dict[frozenset[tuple[int, str]], Fitted] = {}

    def warnings(self) -> list[Finding]:
        normalised = self._fit([]).normalised
        suspected = suspected_of_kinds(self._grid, self._recording, self.solved, normalised)
        return self.warnings_after(self.confirmed(suspected))

    def warnings_after(self, mistakes: list[Mistake]) -> list[Finding]:
        """Of these, and of what is still wrong without them. They make sound meters look bad."""
        mended, fit = corrected(self._recording, mistakes), self._fit(mistakes)
        outlying = self.outlying(mended, fit.flagged, fit.sigmas)
        more = mistakes_of_meters(self._grid, mended, self.solved, fit.expected, outlying)
        shares = large_shares(mended, self.rejected(mended, fit.flagged, fit.sigmas))
        # A meter that only its kind's correction has spoilt was right all along.
        spoilt = [meter for each in more for meter in each.meters]
        of_kinds = [meter for each in mistakes for meter in each.meters]
        kept = [each._replace(meters=np.setdiff1d(each.meters, spoilt)) for each in mistakes]
        kept += [each._replace(meters=np.setdiff1d(each.meters, of_kinds)) for each in more]
        return messages_of(mended, kept) + shares

    def confirmed(self, suspected: list[Mistake]) -> list[Mistake]:
        """They are tried together, since P and Q in one wrong unit agree with each other."""
        kept = suspected
        for mistake in suspected if len(suspected) > 1 else ():
            others = [each for each in kept if each is not mistake]
            if self._is_better(others, kept):
                kept = others
        if not kept or self._is_better(kept, []):
            return kept
        units = {mistake.correction.factor for mistake in kept if mistake.presumed} - {-1}
        presumed = [each for each in kept if each.presumed or each.correction.factor in units]
        return [] if self._is_better([], presumed) else presumed

    def rejected(self, frames: Recording, flagged: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """The readings of a frame that could not be fitted may be the reason why."""
        unfitted = np.isnan(sigmas).all(axis=1, keepdims=True) & self._has_channel
        return flagged | (unfitted & np.isfinite(frames.values))

    def outlying(self, frames: Recording, flagged: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """A filter that has learned a meter's bias no longer flags it."""
        return self.rejected(frames, flagged, sigmas) | (np.abs(sigmas) > FLAG_SIGMAS)

    def _is_better(self, one: list[Mistake], other: list[Mistake]) -> bool:
        def misfits(mistakes: list[Mistake]) -> int:
            fit = self._fit(mistakes)
            rejected = self.rejected(self._recording, fit.flagged, fit.sigmas)
            return _misfits(np.where(rejected, np.inf, fit.sigmas))

        return misfits(one) < _CLEARLY_FEWER * misfits(other)

    def _fit(self, mistakes: list[Mistake]) -> Fitted:
        key = frozenset((int(each.meters[0]), each.correction.cause) for each in mistakes)
        if key not in self._fits:
            mended = corrected(self._recording, mistakes)
            self._fits[key] = Fitted.joined(
                [self._alone(mended.cut(slice(k, k + 1)), row) for k, row in enumerate(self._rows)]
            )
        return self._fits[key]

    def _alone(self, frame: Recording, row: int) -> Fitted:
        runner, positions = self._runner, self._grid.positions.copy()
        told = self._told[self._told["frame"] <= row]
        positions[told["row"]] = told["value"]
        start = runner.start(runner.models.network_at(positions))
        # The static fit decides what is rejected. A lasting fit would cost ten times as much.
        return runner.fitted(runner.run(start, frame, np.ones(1), refits=Refits.NEVER))

    @cached_property
    def _runner(self) -> Runner:
        runner = Runner(models_for(self._grid, DEFAULT.name, resolve(DEFAULT.name)))
        # The same room as the run itself had, and so the same compiled program.
        runner.models.reserve(self._recording)
        return runner


def _frame_count(recording: Recording, least: int, most: int, readings: int) -> int:
    frames, meters = recording.values.shape
    return min(int(np.clip(readings // meters, least, most)), frames)


def _misfits(sigmas: np.ndarray) -> int:
    """How many meters are far out more often than not."""
    return int(np.sum(median(np.abs(sigmas)) > _MISFIT_SIGMAS))


def _solved_case(grid: Grid, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """What each meter would read in the saved case or else NaN, and whether it has a channel."""
    ones = np.ones_like(recording.values[:1])
    read = channels(grid, replace(recording.cut(slice(1)), values=ones, std=ones))
    solved = read.read_at(np.abs(grid.voltage)[None], np.angle(grid.voltage)[None])[0]
    # The voltages give only the total of the meters that share a channel.
    solved[np.bincount(read.of_meter + 1, minlength=len(solved) + 1)[1:] > 1] = np.nan
    solved = np.append(solved, np.nan)[read.of_meter]

    meters, stated = recording.meters, grid.appliances["power"].to_numpy(complex)
    has_power = meters["element_type"].isin(set(APPLIANCE_TYPES) - {"shunt", "ward"})
    for quantity, power in (("p", stated.real), ("q", stated.imag)):
        some = (has_power & (meters["measurement_type"] == quantity)).to_numpy()
        solved[some] = power[meters["row"].to_numpy()[some]]
    return solved, read.of_meter >= 0
