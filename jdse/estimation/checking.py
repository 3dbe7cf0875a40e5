"""What a network and a recording were understood to be, without filtering."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jdse.errors import JdseWarning
from jdse.estimation.diagnosis import mistakes_in_a_sample
from jdse.estimation.problem import load_problem, unused_readings
from jdse.estimation.result import by_bus, undetermined_messages
from jdse.grid.network import DEAD, Role
from jdse.grid.observability import Observability
from jdse.io.networks import NetworkSource
from jdse.io.readings import ReadOptions
from jdse.io.tables import TableSource
from jdse.runtime.devices import computing


@dataclass(frozen=True)
class Check:
    """What `jdse check` reports.

    Attributes:
        counts: Of buses, nodes, branches, frames and so on.
        meters: How many meters and readings there are of each kind.
        skipped: Counts of unused readings, by reason.
        warnings: What looks wrong.
        undetermined: For each bus that the readings do not always determine, in how many frames.
        observability: The same in words, with the times.
    """

    counts: dict[str, int]
    first_time: object
    last_time: object
    meters: pd.DataFrame
    skipped: dict[str, int]
    warnings: list[str]
    undetermined: pd.Series
    observability: list[str]


def check(
    network: NetworkSource,
    readings: TableSource | None = None,
    *,
    meters: TableSource | None = None,
    options: ReadOptions | None = None,
) -> Check:
    """Read a network and a recording as `estimate` would, and report on them."""
    with warnings.catch_warnings(record=True) as caught, computing(device="cpu"):
        warnings.simplefilter("always", JdseWarning)
        problem = load_problem(network, readings, meters, options, quiet_on_skips=True)
        mistakes = mistakes_in_a_sample(problem)
        grid, recording, summed = problem.grid, problem.recording, problem.channels
        sight = Observability(grid, zero_injections=True)
        undetermined = sight.undetermined(problem.measure, np.isfinite(summed.values))

    kinds = recording.meters.assign(meters=1, readings=np.isfinite(recording.values).sum(axis=0))
    frames_by_bus = pd.Series(by_bus(grid, undetermined).sum(axis=0), grid.buses.index)
    return Check(
        counts={
            "buses": len(grid.buses),
            "buses without supply": int((grid.buses["node"] == DEAD).sum()),
            "nodes": grid.nodes,
            "slacks": int((grid.role == Role.SLACK).sum()),
            "branches": len(grid.ends.drop_duplicates(["element_type", "element"])),
            "frames": len(recording.times),
        },
        first_time=recording.times[0],
        last_time=recording.times[-1],
        meters=kinds.groupby(["measurement_type", "element_type"], as_index=False)[
            ["meters", "readings"]
        ].sum(),
        skipped=unused_readings(recording, summed),
        warnings=[str(each.message) for each in caught if each.category is JdseWarning] + mistakes,
        undetermined=frames_by_bus[frames_by_bus > 0],
        observability=undetermined_messages(grid, recording.times, undetermined),
    )
