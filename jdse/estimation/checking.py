"""What a network and a recording were understood to be, without filtering."""

import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jdse.errors import Finding, JdseWarning
from jdse.estimation.caveats import undetermined_messages
from jdse.estimation.driver import told_stretches
from jdse.estimation.feeds.report import feed_warnings, hardly_changed, of_failure
from jdse.estimation.feeds.watch import Watch
from jdse.estimation.fitted import by_bus
from jdse.estimation.loading import elapsed_steps, load_inputs, require_readings
from jdse.estimation.signs_and_units import mistakes_in_a_sample
from jdse.grid.channels import channels
from jdse.grid.network import DEAD, Grid, Role
from jdse.grid.observability import Observability
from jdse.grid.recording import METER_COLUMNS, Recording, meter_names
from jdse.io.networks import NetworkSource
from jdse.io.readings import ReadOptions, with_every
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
        critical: The meters that no other reading can check, even when all of them are read.
    """

    counts: dict[str, int]
    first_time: object
    last_time: object
    meters: pd.DataFrame
    skipped: dict[str, int]
    warnings: list[Finding]
    undetermined: pd.Series
    observability: list[Finding]
    critical: pd.DataFrame = field(default_factory=pd.DataFrame)


def check(
    network: NetworkSource,
    readings: TableSource | None = None,
    *,
    meters: TableSource | None = None,
    positions: TableSource | None = None,
    every: str | None = None,
    options: ReadOptions | None = None,
) -> Check:
    """Read a network and a recording as `estimate` would, and report on them."""
    with warnings.catch_warnings(record=True) as caught, computing(device="cpu"):
        warnings.simplefilter("always", JdseWarning)
        grid, recording = load_inputs(
            network, readings, meters, positions, with_every(options, every)
        )
        undetermined, is_critical, unused = _observed(grid, recording)
        require_readings(recording, unused)
        sound, of_feed = _watched(grid, recording)
        mistakes = of_feed + mistakes_in_a_sample(grid, sound)

    said = [each.message.finding for each in caught if isinstance(each.message, JdseWarning)]
    critical = recording.meters[is_critical].reset_index(drop=True)
    kinds = recording.meters.assign(meters=1, readings=np.isfinite(recording.values).sum(axis=0))
    frames_by_bus = pd.Series(undetermined.sum(axis=0), grid.buses.index)
    return Check(
        counts={
            "buses": len(grid.buses),
            "buses without supply": int((grid.buses["node"] == DEAD).sum()),
            "nodes": grid.nodes,
            "slacks": int((grid.role == Role.SLACK).sum()),
            "branches": len(grid.ends.drop_duplicates(["element_type", "element"])),
            "frames": len(recording.times),
            **({"positions": len(recording.positions)} if len(recording.positions) else {}),
        },
        first_time=recording.times[0],
        last_time=recording.times[-1],
        meters=kinds.groupby(["measurement_type", "element_type"], as_index=False)[
            ["meters", "readings"]
        ].sum(),
        skipped=recording.skipped | dict(unused),
        warnings=said + mistakes,
        undetermined=frames_by_bus[frames_by_bus > 0],
        observability=undetermined_messages(grid.buses.index, recording.times, undetermined),
        critical=critical.assign(meter=meter_names(critical))[["meter", *METER_COLUMNS]],
    )


def _watched(grid: Grid, recording: Recording) -> tuple[Recording, list[Finding]]:
    """The readings that a filter would see, and what is frozen, dead, silent or reversed."""
    watch, told = Watch(grid, grid.switchgear.grid_at), told_stretches(recording, grid.positions)
    _, sound, feed = watch.after(recording, elapsed_steps(recording.seconds), told)
    alone = [of_failure(recording, feed, each) for each in feed.failures if not each.is_shared]
    return sound, [*hardly_changed(grid, recording, feed), *feed_warnings(recording, feed), *alone]


def _observed(grid: Grid, recording: Recording) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """Each frame's undetermined buses, the meters that are ever critical, and unused readings."""
    undetermined, is_critical = [], np.zeros(len(recording.meters), bool)
    unused: Counter[str] = Counter()
    ever_read = np.isfinite(recording.values).any(axis=0)
    for frames, positions in told_stretches(recording, grid.positions):
        if not np.array_equal(positions, grid.positions):
            grid = grid.switchgear.grid_at(positions)
        read = channels(grid, recording.cut(frames))
        observability = Observability(
            grid, read.meters, read.port_node, read.port_admittance, grid.zero_injection
        )
        present = np.isfinite(read.values)
        undetermined.append(by_bus(grid, observability.undetermined(present), False))
        metered = np.isin(np.arange(len(read.leader)), read.of_meter[ever_read])
        is_critical |= np.append(observability.critical(metered), False)[read.of_meter] & ever_read
        unused.update(read.unused)
    return np.concatenate(undetermined), is_critical, unused
