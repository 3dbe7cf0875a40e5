"""Comparing filters on a simulated scenario, at each point of a sweep."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jdse import limits
from jdse.errors import InputError, listed, warn
from jdse.filters.settings import Settings, checked, static_settings
from jdse.io.filter_choice import Choice
from jdse.io.scenario import Scenario, changed, is_path, path_value
from jdse.runtime.progress import Progress
from jdse.simulation.bound import posterior_bound
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.results import Result, Yardstick, labelled
from jdse.simulation.sampling import warn_of_unsolved
from jdse.simulation.scores import Score, Tally, paired_difference

_MOST_SWEEP_POINTS = 100_000

Settle = Callable[[Experiment, Choice, Settings], Settings]
"""Gives a filter's settings in a scenario, with some swept ones. It may tune them first."""


def sweep_points(sweep: Mapping[str, Sequence[object]], names: Sequence[str]) -> list[Settings]:
    """For these filters, whose own meaning a key has. A path's values are checked by `changed`."""
    values = {}
    for key, given in sweep.items():
        if isinstance(given, str) or not hasattr(given, "__iter__"):
            raise InputError(f"sweep: {key} needs a list of values, not {given!r}")
        values[key] = [
            path_value(each, key) if is_path(key) else checked(names, key, each, "sweep")
            for each in given
        ]
        if not values[key]:
            raise InputError(f"sweep: {key} has no values")
    count = np.prod([len(each) for each in values.values()], dtype=object)
    limits.require_at_most(count, _MOST_SWEEP_POINTS, "sweep points")
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def split_point(point: Settings) -> tuple[Settings, Settings]:
    """The paths into the scenario, and the filters' settings."""
    paths = {key: value for key, value in point.items() if is_path(key)}
    return paths, {key: value for key, value in point.items() if key not in paths}


@dataclass
class Study:
    """Each filter at each sweep point, on the same random numbers.

    One scenario is held at a time, and a tally only while a later point needs it.

    Attributes:
        scenario: As it was given, before any sweep.
        first: The experiment of the first point.
    """

    scenario: Scenario
    first: Experiment
    choices: list[Choice]
    baseline: str
    points: list[Settings]
    runs: int
    settle: Settle
    progress: Progress
    _done: int = 0
    _compile_seconds: dict[tuple[Any, ...], float] = field(default_factory=dict)

    def results(self) -> list[Result]:
        """Filter by filter, and for each in the order of the points."""
        scenarios: dict[str, list[int]] = {}
        for place, point in enumerate(self.points):
            scenarios.setdefault(repr(split_point(point)[0]), []).append(place)
        # A wrong value at the last point must not wait for all the others to be run.
        for places in scenarios.values():
            self._at(places[0])
        self._compile_all()

        by_point: dict[int, list[Result]] = {}
        for places in scenarios.values():
            by_point |= zip(places, self._in_scenario(self._at(places[0]), places), strict=True)
        by_filter = zip(*(by_point[place] for place in range(len(self.points))), strict=True)
        results = list(itertools.chain(*by_filter))
        for each in (result for result in results if result.diverged):
            warn(
                f"{each.label}: {each.diverged} of {self.runs} runs diverged, and are not in ARMSE"
            )
        if lost := [r.label for r in results if r.diverged < self.runs and np.isnan(r.anees or 0)]:
            warn(
                f"{listed(lost, 3)}: P is not positive definite at some step, so there is no ANEES"
            )
        return results

    def _at(self, place: int) -> Experiment:
        paths, _ = split_point(self.points[place])
        return self.first.of(changed(self.scenario, paths)) if place else self.first

    def _in_scenario(self, experiment: Experiment, places: list[int]) -> Iterator[list[Result]]:
        points = [self.points[place] for place in places]
        jobs = [
            [(c.filter, self.settle(experiment, c, split_point(point)[1])) for c in self.choices]
            for point in points
        ]
        # A filter that lacks a swept key gives the same result at each of its values.
        uses, tallies = Counter(map(repr, itertools.chain(*jobs))), dict[str, Tally]()
        yardsticks = None
        for point, filters in zip(points, jobs, strict=True):
            scored = {}
            for choice, job in zip(self.choices, filters, strict=True):
                if (key := repr(job)) not in tallies:
                    tallies[key] = self._run(experiment, *job, labelled(choice.name, point))
                uses[key] -= 1
                scored[choice.name] = job, tallies[key] if uses[key] else tallies.pop(key)
                self._done += self.runs
            yardsticks = yardsticks or _yardsticks(experiment, scored[self.baseline][1])
            yield [
                Result(
                    **vars(Score.of(tally)) | _costs(tally) | yardsticks,
                    **self._differences(experiment, (job, tally), scored[self.baseline]),
                    filter=name,
                    params=job[1],
                    sweep=point,
                )
                for name, (job, tally) in scored.items()
            ]

    def _run(self, experiment: Experiment, name: str, settings: Settings, label: str) -> Tally:
        self._report(0, label)
        tally = experiment.run(
            name, settings, self.runs, on_runs=lambda done: self._report(done, label)
        )
        tally.compile_seconds += self._compile_seconds.pop(_shape(name, settings), 0)
        return tally

    def _differences(self, experiment: Experiment, *pair: tuple[Any, Tally]) -> dict[str, Any]:
        """A tally keeps no single run. So one that has runs which the other lost is made again."""
        lost = set.union(*(tally.left_out for _, tally in pair))
        if len(lost) == self.runs:
            vm = va = (np.nan, np.nan)
        else:
            vm, va = paired_difference(
                *(
                    tally
                    if tally.left_out == lost
                    else experiment.run(name, settings, self.runs, skip=lost)
                    for (name, settings), tally in pair
                )
            )
        paired = self.runs - len(lost)
        return {"vm_difference_interval": vm, "va_difference_interval": va, "paired_runs": paired}

    def _report(self, done: int, note: str) -> None:
        self.progress(self._done + done, len(self.points) * len(self.choices) * self.runs, note)

    def _compile_all(self) -> None:
        """Each filter compiles while the next is traced. Notes how long each kept the caller."""
        experiment, swept = self.first, [split_point(point)[1] for point in self.points]
        filters = [(c.filter, c.resolved(each)) for c in self.choices for each in swept]
        self._report(0, "compiling")
        programs, seconds = {}, self._compile_seconds
        # The costliest filters are listed last, and are begun first.
        for shape, filter in reversed({_shape(*filter): filter for filter in filters}.items()):
            began = time.perf_counter()
            programs[shape] = experiment.program(*filter, self.runs)
            seconds[shape] = time.perf_counter() - began
        # A GPU runs one filter while the others compile. On a CPU a run fills every core, so that
        # would save nothing, and would spoil the time a step.
        if experiment.machine.platform == "cpu":
            for shape, program in programs.items():
                began = time.perf_counter()
                program.wait()
                seconds[shape] += time.perf_counter() - began


def _shape(name: str, settings: Settings) -> tuple[Any, ...]:
    return name, *sorted(static_settings(name, settings).items())


def _costs(tally: Tally) -> dict[str, Any]:
    return {
        "unconverged": tally.unconverged,
        "iterations": tally.iterations / (tally.finished * tally.steps or np.nan),
        "seconds_per_step": tally.seconds / (tally.runs * tally.steps),
        "compile_seconds": tally.compile_seconds,
    }


def _yardsticks(experiment: Experiment, tally: Tally) -> dict[str, Any]:
    """`tally` is any filter's, for what it noted of the truth."""
    warn_of_unsolved(experiment.scenario, tally.unsolved, tally.runs * tally.steps)
    job = experiment.steps, experiment.start_variance
    bound = posterior_bound(experiment.grid, experiment.scenario, *job)
    return {
        "solved_case": Yardstick.of(np.sqrt(tally.solved_case / tally.runs)),
        "pcrlb": None if bound is None else Yardstick.of(bound),
    }
