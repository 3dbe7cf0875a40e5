"""Topology errors and parameter errors: how the grid may differ from the network as told.

A `ModelChange` is one difference, a `Proposal` is some that may explain an anomaly, and an `Event`
is one that has been accepted. Events reach the user as a table and as warnings.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import Element, Finding, Phrase, mentioned
from jdse.grid.network import Grid
from jdse.grid.recording import meters_in


class ChangeKind(StrEnum):
    """A change's `place` is a row of the switchgear's table, a branch twice, or a bus twice."""

    POSITION = "position"
    IMPEDANCE = "impedance"
    CHARGING = "charging"
    LOAD = "load"
    ISLAND = "island"

    @property
    def is_correction(self) -> bool:
        """Whether the network was always so, as opposed to something having happened."""
        return self not in (ChangeKind.POSITION, ChangeKind.ISLAND)


class ModelChange(NamedTuple):
    """`value` is a position, a factor, or 1 for a bus that draws power or holds an island."""

    kind: ChangeKind
    place: int
    value: float


class Proposal(NamedTuple):
    """Changes made together, with the reduction of χ² that one frame is expected to give."""

    changes: tuple[ModelChange, ...]
    reduction: float
    penalty: float

    def then(self, other: "Proposal") -> "Proposal":
        changes = self.changes + other.changes
        return Proposal(changes, self.reduction + other.reduction, self.penalty + other.penalty)


@dataclass(frozen=True)
class Event:
    """A change from the value `before`, which began in `frame`, at `time`.

    `explains` are the meters whose readings were outliers without it.
    """

    kind: ChangeKind
    place: int
    value: float
    before: float
    frame: int
    time: Any = field(compare=False)
    evidence: float = field(default=0.0, compare=False)
    alternatives: str = field(default="", compare=False)
    explains: tuple[int, ...] = field(default=(), compare=False)

    @property
    def key(self) -> tuple[ChangeKind, int]:
        return self.kind, self.place


Found = dict[tuple[ChangeKind, int], float]
"""The values that were found, where they differ from those that were told or saved."""


def stated(told: np.ndarray, kind: ChangeKind, place: int) -> float:
    """The value that holds unless another is found."""
    return float(
        told[place]
        if kind == ChangeKind.POSITION
        else kind in (ChangeKind.IMPEDANCE, ChangeKind.CHARGING)
    )


def with_proposal(found: Found, proposal: Proposal, told: np.ndarray) -> Found:
    changed = {(kind, place): value for kind, place, value in proposal.changes}
    return differing(found | changed, told)


def differing(found: Found, told: np.ndarray) -> Found:
    return {key: value for key, value in found.items() if value != stated(told, *key)}


def event_table(grid: Grid, events: Sequence[Event], times: np.ndarray) -> pd.DataFrame:
    """In the columns of a table of positions, and in order of time. `times` give the type."""
    moves = sorted(
        (e for e in events if e.kind == ChangeKind.POSITION), key=lambda event: event.frame
    )
    table = grid.switchgear.table[["measurement_type", "element_type", "element"]]
    table = table.iloc[[event.place for event in moves]].reset_index(drop=True)
    table.insert(0, "time", pd.Series([event.time for event in moves]) if moves else times[:0])
    return table.assign(
        value=np.array([event.value for event in moves], float),
        evidence=np.array([event.evidence for event in moves], float).round(1),
        alternatives=pd.Series([event.alternatives for event in moves], dtype=object),
    )


def _described(grid: Grid, event: Event | ModelChange) -> Phrase:
    if event.kind == ChangeKind.LOAD:
        return Phrase(_bus(grid, event.place), " draws power")
    if event.kind == ChangeKind.ISLAND:
        state = " is live" if event.value else " is dead"
        return Phrase("the island of ", _bus(grid, event.place), state)
    if event.kind != ChangeKind.POSITION:
        branch = _branch(grid, event.place)
        return Phrase(f"the {event.kind} of ", branch, f" times {event.value:.2g}")
    row = grid.switchgear.table.iloc[event.place]
    state = f"at {row['measurement_type']} {event.value:g}"
    if row["measurement_type"] == "status":
        words = ("open", "closed") if row["element_type"] == "switch" else ("off", "on")
        state = words[int(event.value)]
    return Phrase(Element(row["element_type"], row["element"]), f" {state}")


def alternative(grid: Grid, events: Sequence[Event], blamed: pd.DataFrame) -> Phrase:
    """Another explanation: these events, or none but a fault of these meters."""
    if events:
        return mentioned([_described(grid, event) for event in events], len(events), " with ")
    faulty = ", but a faulty ", mentioned(meters_in(blamed))
    return Phrase("no change", *faulty * (len(blamed) > 0))


def alternatives(each: Iterable[str]) -> Phrase:
    distinct = dict.fromkeys(each)
    return mentioned(distinct, len(distinct), "; ")


def model_warnings(
    grid: Grid, events: Sequence[Event], known: Sequence[Event] = ()
) -> list[Finding]:
    """A finding for each parameter error, unexpected load or live island that is not `known`."""
    kept = (e for e in events if e.kind.is_correction or (e.kind == ChangeKind.ISLAND and e.value))
    latest, said = {event.key: event for event in kept}, []
    for event in [event for event in latest.values() if event not in known]:
        (kind, place), since = event.key, event.time
        others = ("; the readings also fit ", event.alternatives) * bool(event.alternatives)
        if kind == ChangeKind.IMPEDANCE:
            length = ", as if its length were wrong" * ((ChangeKind.CHARGING, place) in latest)
            element, name = _branch(grid, place), "parameter_error"
            what = Phrase(
                ": a parameter error: the readings contradict its impedance, and fit "
                f"{event.value:.2g} times the saved one{length}; that is used from {since}"
            )
        elif kind == ChangeKind.LOAD:
            element, name = _bus(grid, place), "unexpected_power"
            what = Phrase(
                " should be empty",
                _switched_off(grid, place),
                f", but draws or feeds power from {since}; the meters are believed",
            )
        elif kind == ChangeKind.ISLAND:
            element, name = _bus(grid, place), "island"
            what = Phrase(
                f" holds an island that no slack supplies, but that reads live from {since}; it is "
                "estimated, with that bus as the reference of its angles"
            )
        else:
            continue
        text = Phrase(element, what, *others)
        said.append(Finding(text, name, elements=[element], times=[(since, None)]))
    return said


def _bus(grid: Grid, row: int) -> Element:
    return Element("bus", *grid.buses.index[[row]].tolist())


def _branch(grid: Grid, branch: int) -> Element:
    ends = grid.switchgear.equipment.ends
    end = next(ends[ends["branch"] == branch].itertuples())
    return Element(end.element_type, end.element)


def _switched_off(grid: Grid, bus: int) -> str:
    there = grid.switchgear.equipment.appliances.query("point == @bus and has_power")
    names = [Element(each.element_type, each.element) for each in there.itertuples()]
    return Phrase(", with ", mentioned(names), " out of service") if names else ""
