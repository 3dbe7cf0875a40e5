"""What was found, as a table and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jdse.errors import listed
from jdse.estimation.switching.changes import Change, Event, Kind
from jdse.grid.network import Grid
from jdse.grid.recording import meter_names


def event_table(grid: Grid, events: Sequence[Event], times: np.ndarray) -> pd.DataFrame:
    """In the columns of a table of positions, and in order of time. `times` give the type."""
    moves = sorted((e for e in events if e.kind == Kind.POSITION), key=lambda event: event.frame)
    table = grid.switchgear.table[["measurement_type", "element_type", "element"]]
    table = table.iloc[[event.place for event in moves]].reset_index(drop=True)
    table.insert(0, "time", pd.Series([event.time for event in moves]) if moves else times[:0])
    return table.assign(
        value=np.array([event.value for event in moves], float),
        evidence=np.array([event.evidence for event in moves], float).round(1),
        alternatives=np.array([event.alternatives for event in moves], object),
    )


def described(grid: Grid, event: Event | Change) -> str:
    if event.kind == Kind.LOAD:
        return f"bus {grid.buses.index[event.place]} draws power"
    if event.kind != Kind.POSITION:
        return f"the {event.kind} of {_branch(grid, event.place)} times {event.value:.2g}"
    row = grid.switchgear.table.iloc[event.place]
    state = f"at {row['measurement_type']} {event.value:g}"
    if row["measurement_type"] == "status":
        words = ("open", "closed") if row["element_type"] == "switch" else ("off", "on")
        state = words[int(event.value)]
    return f"{row['element_type']} {row['element']} {state}"


def alternative(grid: Grid, events: Sequence[Event], blamed: pd.DataFrame) -> str:
    """Another explanation: these events, or none but a fault of these meters."""
    if events:
        return " with ".join(described(grid, event) for event in events)
    return "no change" + f", but a faulty {listed(meter_names(blamed))}" * (len(blamed) > 0)


def model_warnings(grid: Grid, events: Sequence[Event], known: Sequence[Event] = ()) -> list[str]:
    """A sentence for each line or bus at which the network itself is wrong, unless `known`."""
    latest, said = {event.key: event for event in events if event.kind != Kind.POSITION}, []
    for event in [event for event in latest.values() if event not in known]:
        (kind, place), since = event.key, event.time
        others = f"; the readings also fit {event.alternatives}" * bool(event.alternatives)
        if kind == Kind.IMPEDANCE:
            length = ", as if its length were wrong" * ((Kind.CHARGING, place) in latest)
            said.append(
                f"{_branch(grid, place)}: the readings contradict its impedance, and fit "
                f"{event.value:.2g} times the saved one{length}; that is used from {since}{others}"
            )
        elif kind == Kind.LOAD:
            said.append(
                f"bus {grid.buses.index[place]} should be empty{_switched_off(grid, place)}, but "
                f"draws or feeds power from {since}; the meters are believed{others}"
            )
    return said


def _branch(grid: Grid, branch: int) -> str:
    ends = grid.switchgear.equipment.ends
    end = ends[ends["branch"] == branch].iloc[0]
    return f"{end['element_type']} {end['element']}"


def _switched_off(grid: Grid, bus: int) -> str:
    there = grid.switchgear.equipment.appliances.query("point == @bus and has_power")
    names = [f"{each.element_type} {each.element}" for each in there.itertuples()]
    return f", with {listed(names)} out of service" if names else ""
