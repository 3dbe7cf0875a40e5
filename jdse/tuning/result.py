"""What a tuning job returns."""

from dataclasses import dataclass
from typing import Any

from jdse.filters.settings import Settings
from jdse.io.params import FORMAT
from jdse.tuning.budget import Budget
from jdse.tuning.scoring import LEAST_EFFECT, Comparison, Figure, Score
from jdse.tuning.space import Bounds


@dataclass(frozen=True)
class Tuning:
    """A filter's tuned settings, and how far they can be trusted.

    Attributes:
        source: The network, the scenario or recording, the seed and the precision.
        start: The settings that the search began from, and is scored against.
        found: The search's choice for each searched key.
        effects: The largest relative change of the fitness when a key is moved to a bound.
        history: The best fitness on the search's own runs, after each iteration.
        score: `found` against `start`, on runs that the search never saw.
    """

    filter: str
    source: dict[str, Any]
    budget: Budget
    bounds: Bounds
    start: Settings
    found: dict[str, float]
    effects: dict[str, float]
    history: list[float]
    score: Comparison

    @property
    def params(self) -> Settings:
        """The settings to use: the tuned ones, unless they did worse on the fresh runs."""
        return self.start | ({} if self.score.verdict == "worse" else self.found)

    @property
    def no_effect(self) -> list[str]:
        return [key for key, effect in self.effects.items() if effect < LEAST_EFFECT]

    def as_dict(self) -> dict[str, Any]:
        """The content of PARAMS.json, which `params=` also accepts as it is."""
        search = {"bounds": self.bounds, "start": self.start, "found": self.found}
        return {
            "format": FORMAT,
            "filter": self.filter,
            "params": self.params,
            "score": {
                "verdict": self.score.verdict,
                "start": _score_as_dict(self.score.start),
                "tuned": _score_as_dict(self.score.tuned),
                "change": _figures_as_dict(self.score.change),
            },
            "no_effect": self.no_effect,
            "effects": self.effects,
            "tuning": self.source | self.budget._asdict() | search | {"history": self.history},
        }


def _score_as_dict(score: Score) -> dict[str, Any]:
    return _figures_as_dict(score.figures) | {"diverged": score.diverged}


def _figures_as_dict(figures: dict[str, Figure]) -> dict[str, Any]:
    return {
        name: {"value": value, "interval": [value - margin, value + margin]}
        for name, (value, margin) in figures.items()
    }
