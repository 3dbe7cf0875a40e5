"""Filters that `simulate` tunes: the paper's `bwb-` ones, or with `tune` all of them alike."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import jax

from jdse import limits
from jdse.errors import DivergenceError, InputError, warn
from jdse.filters.registry import entry
from jdse.filters.settings import Settings, has_effect
from jdse.io.filter_choice import Choice
from jdse.io.networks import NetworkSource
from jdse.io.networks.builtin import BUILT_IN
from jdse.io.params import FORMAT
from jdse.io.scenario import PAPER_SCENARIOS, Scenario, ScenarioSource
from jdse.runtime.results import stored_result
from jdse.simulation.montecarlo import Experiment
from jdse.simulation.simulator import TuningRequest
from jdse.tuning.checkpoint.inputs import SimulatedInputs
from jdse.tuning.space import noise_bounds, search_bounds, usual_bounds

# `make tunings` writes these files, with the budgets of the registry and this seed.
SHIPPED = Path(__file__).parent / "shipped"
SEED = limits.SEED
# A long study is tuned on its first steps, up to a little past its last event.
_USUAL_STEPS, _STEPS_AFTER_EVENTS = 100, 20


class StudyTuner:
    """The `Tuner` of a simulation. It makes no search twice."""

    def __init__(self, request: TuningRequest) -> None:
        self.budget = None if request.counts is None else _in_full(request.counts, request.states)
        self._request = request
        self._found: dict[str, Settings] = {}

    def settle(self, experiment: Experiment, choice: Choice, swept: Settings) -> Settings:
        if self.budget is not None:
            return choice.resolved(swept | self._equally(experiment, choice, swept))
        if choice.name == choice.filter:
            return choice.resolved(swept)
        found = self._as_the_paper(experiment, choice, choice.given | swept)
        return choice._replace(given=found | choice.given).resolved(swept)

    def require_searchable(self, choices: Sequence[Choice], swept: Collection[str]) -> None:
        for key, ends in self._request.bounds.items():
            if key in self._request.fixed or key in swept:
                raise InputError(
                    f"{key} is both set or swept and given bounds; do one or the other"
                )
            owners = [each for each in choices if entry(each.filter).setting(key)]
            for choice in owners or choices[:1]:
                search_bounds(choice.filter, {"q": 1, "r": 1} | choice.resolved(), (), {key: ends})

    def _as_the_paper(self, experiment: Experiment, choice: Choice, given: Settings) -> Settings:
        """What is set or swept comes on top, but for the forecast: tunings suit only their own."""
        is_holt = given.get("forecast") != "walk"
        network, scenario, seed = self._request.network, self._request.scenario, self._request.seed
        if is_holt and (shipped := shipped_settings(network, scenario, choice.filter, seed)):
            return shipped
        tuned = entry(choice.filter).tuned
        job: dict[str, Any] = dict.fromkeys(("population", "iterations"), tuned and tuned.budget)
        job["settings"] = {} if is_holt else {"forecast": "walk"}
        return self._tuned(experiment, choice, job)

    def _equally(self, experiment: Experiment, choice: Choice, swept: Settings) -> Settings:
        """Its usual keys, and the noises that it assumes, around what is set or swept."""
        name, filter, given = choice.filter, entry(choice.filter), choice.given | swept
        start = {"q": experiment.scenario.q, "r": experiment.scenario.r} | choice.resolved(swept)
        own = {key: value for key, value in given.items() if has_effect(key, name, given)}
        fixed = {key: own[key] for key in own if key in self._request.fixed or key in swept}
        bounds = usual_bounds(name, start) | noise_bounds(name, start) | dict(self._request.bounds)
        bounds = {
            key: ends for key, ends in bounds.items() if filter.setting(key) and key not in fixed
        }
        if not bounds:
            return {}
        job = {"params": {"format": FORMAT, "filter": name, "params": own}, "settings": fixed}
        try:
            return self._tuned(experiment, choice, job | {"bounds": bounds} | (self.budget or {}))
        except DivergenceError as error:
            warn(f"{experiment.scenario.place}: {choice.name} stays untuned, as {error}")
            return {}

    def _tuned(self, experiment: Experiment, choice: Choice, job: dict[str, Any]) -> Settings:
        """On the experiment's grid and scenario, with another seed than its own."""
        grid, scenario, name = experiment.grid, experiment.scenario, choice.filter
        job |= self._request.machine | {
            "steps": min(experiment.steps, _steps_worth_tuning(scenario)),
            "seed": SEED - (experiment.seed == SEED),
            "start_variance": experiment.start_variance,
        }

        def report(done: float, total: float, note: str) -> None:
            self._request.progress(done, total, f"tuning {choice.name}: {note}")

        def search() -> Settings:
            from jdse.tuning.study import tune  # Slow to import, and seldom needed.

            return _searched(tune(grid, name, scenario=scenario, progress=report, **job).as_dict())

        def inputs() -> Any:
            data = SimulatedInputs(grid, experiment.meters, scenario).digest()
            return data, job, experiment.machine

        if (key := repr((name, scenario.contents, job))) not in self._found:
            # A process that found the result stored would leave the others waiting for it.
            # A plugin may depend on files that no digest covers, so nothing is stored for it.
            is_stored = jax.process_count() == 1 and not entry(name).is_plugin
            self._found[key] = (
                stored_result(f"tuned-{name}", inputs, search) if is_stored else search()
            )
        return self._found[key]


def shipped_settings(
    network: NetworkSource, scenario: ScenarioSource | None, filter: str, seed: int
) -> Settings | None:
    """None unless the grid and scenario are built in, and the study's noise is not the tuning's."""
    grid = network.lower() if isinstance(network, str) else None
    if grid not in BUILT_IN or str(scenario) not in PAPER_SCENARIOS or seed == SEED:
        return None
    return _searched(json.loads((SHIPPED / f"{grid}-{scenario}-{filter}.json").read_text()))


def _in_full(counts: dict[str, int | None], states: int) -> dict[str, Any]:
    from jdse.tuning.budget import Budget  # Slow to import, and seldom needed.

    budget = Budget.plan("bwb", states, of_recording=False, **counts)
    return {key: getattr(budget, key) for key in counts}


def _searched(file: dict[str, Any]) -> Settings:
    return {key: file["params"][key] for key in file["tuning"]["bounds"]}


def _steps_worth_tuning(scenario: Scenario) -> int:
    events = [event.first_step for event in scenario.bad_data]
    events += [attack.first_step for attack in scenario.attacks]
    events += [event.step for event in scenario.load_changes]
    return max(_USUAL_STEPS, max(events, default=0) + _STEPS_AFTER_EVENTS)
