"""Following a recording while looking for topology errors and parameter errors.

The filter takes frames in blocks until an anomaly has a promising explanation. From there it takes
them one by one, under each hypothesis, until none is left running. No frame's result depends on a
later reading, so a stream gives what a batch does, and can be saved between any two frames.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jdse.estimation.fitted import Fitted
from jdse.estimation.runner import FilterRun, FilterState, Runner
from jdse.estimation.topology.candidates import (
    MOST_CHANGES,
    Networks,
)
from jdse.estimation.topology.changes import ChangeKind, Event, Found, Proposal
from jdse.estimation.topology.comparison import (
    FrameFitter,
    HypothesisTest,
)
from jdse.estimation.topology.detection import (
    WINDOW,
    Anomaly,
    Window,
    anomalies,
)
from jdse.estimation.topology.hypotheses import (
    ChiSquare,
    EventLog,
    Hypothesis,
    added_variance,
)
from jdse.estimation.topology.screening import (
    screen,
)
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.gridmodel.models import is_sparse
from jdse.io.stream_file import arrays_of, plain_time, restored, time_from
from jdse.runtime.threads import Lookahead


class Followed(NamedTuple):
    """Some frames, and what tied hypotheses add to the variances of each bus's |V| and angle."""

    fitted: Fitted
    extra_variance: Float[np.ndarray, "buses 2"] | None


class Search:
    """The hypothesis in force, with its filter's `state`, and the alternative `hypotheses`.

    Its attributes are replaced and never changed, so a shallow copy is a snapshot.

    Attributes:
        frames: How many have been taken.
        changed_in: The frame of the latest change, told or found.
    """

    def __init__(self, grid: Grid, runner: Runner, is_enabled: bool) -> None:
        self.grid, self.runner, self.networks = grid, runner, Networks(grid, runner.models)
        self.log, self.window = EventLog(grid.positions), Window.blank()
        self.state = runner.start(self.networks.at(grid.positions, {}))
        self.hypotheses: tuple[Hypothesis, ...] = ()
        self.frames, self.changed_in = 0, 0
        self.is_enabled = is_enabled and runner.entry.finds_switching
        self._screened: tuple[Anomaly, list[Proposal]] | None = None

    def snapshot(self) -> "Search":
        return copy.copy(self)

    def tell(self, told: np.ndarray) -> None:
        if np.array_equal(told, self.log.told):
            return
        self.log = log = self.log.after_telling(self.grid, told, self.frames)
        self.state = self.runner.moved(self.state, self.networks.at(told, log.found))
        rows = {(ChangeKind.POSITION, row) for row, at in log.told_in.items() if at == self.frames}
        self.hypotheses = tuple(
            hypothesis for hypothesis in self.hypotheses if not hypothesis.keys & rows
        )
        self.changed_in = self.frames

    def follow(
        self,
        recording: Recording,
        elapsed: Float[np.ndarray, " frames"],
        report: Callable[[int], None],
    ) -> Iterator[Followed]:
        """Frames at the same told positions: in blocks while all is quiet, and else one by one."""
        if not self.is_enabled:
            yield from self._as_told(recording, elapsed, report)
            return
        with Lookahead() as ahead:
            first, watch = 0, self._frames_before_anomaly
            while first < len(elapsed):
                if all(hypothesis.state is None for hypothesis in self.hypotheses):
                    rest = recording.cut(slice(first, None)), elapsed[first:]
                    run = self.runner.run(self.state, *rest, report, watch=watch, ahead=ahead)
                    if len(run.values):
                        self.state, first = run.state, first + len(run.values)
                        yield Followed(self.runner.fitted(run), added_variance(self.hypotheses))
                if first < len(elapsed):
                    frame = slice(first, first := first + 1)
                    yield self._compared(recording.cut(frame), elapsed[frame])
                    report(1)

    def _as_told(
        self, recording: Recording, elapsed: np.ndarray, report: Callable[[int], None]
    ) -> Iterator[Followed]:
        """With no search, an island is live whenever most of its voltmeters say so."""
        while len(elapsed):
            stop, network = len(elapsed), self.state.network
            if is_sparse(self.runner.entry) and len(
                (islands := self.networks.islands(network)).bus
            ):
                metering = self.networks.metering(network, recording)
                is_wrong = islands.contradicted(metering, recording.values) > 0
                stop = int(np.argmax(np.r_[is_wrong.any(axis=1), True]))
            if stop:
                run = self.runner.run(
                    self.state, recording.cut(slice(stop)), elapsed[:stop], report
                )
                self.state, self.frames = run.state, self.frames + stop
                recording, elapsed = recording.cut(slice(stop, None)), elapsed[stop:]
                yield Followed(self.runner.fitted(run), None)
            else:
                changes = islands.changes(is_wrong[0])
                self.log = log = self.log.adopting(changes, self.frames, recording.times[0])
                self.state = self.runner.moved(self.state, self.networks.at(log.told, log.found))

    def _frames_before_anomaly(self, block: FilterRun) -> int:
        """How many of a block's frames come before one in which hypotheses must be compared."""
        window, detected = self._anomalies(block)
        stand = len(block.values)
        for anomaly in detected:
            proposals = self._screen(block, anomaly, self.log.found)
            if proposals or self._to_resume(block, anomaly):
                stand, self._screened = anomaly.frame, (anomaly._replace(frame=0), proposals)
                break
        self.window, self.frames = window.before(stand), self.frames + stand
        return stand

    def _anomalies(self, run: FilterRun) -> tuple[Window, Iterator[Anomaly]]:
        metering = self.networks.metering(run.state.network, run.recording)
        window = self.window.extended(run, metering)
        return window, anomalies(window, run, metering, self.frames, self.frames - self.changed_in)

    def _to_resume(self, run: FilterRun, anomaly: Anomaly) -> list[Hypothesis]:
        if not (anomaly.lasts and self.hypotheses):
            return []
        buses = np.isin(run.state.network.grid.buses["node"], anomaly.nodes)
        return [hypothesis for hypothesis in self.hypotheses if hypothesis.may_explain(buses)]

    def _screen(self, run: FilterRun, anomaly: Anomaly, found: Found) -> list[Proposal]:
        return screen(self.networks, run, anomaly, self.log.told, found, self.frames)

    def _compared(self, frame: Recording, elapsed: np.ndarray) -> Followed:
        """After each accepted change the frame is screened again, since more may have changed."""
        fitter = FrameFitter(self.runner, self.networks, frame, elapsed, self.log, self.state)
        test = HypothesisTest(fitter, self.hypotheses, self.frames)
        # What stopped the block stands, though the frame may look quieter with no refit.
        screened, self._screened = self._screened, None
        for _ in range(MOST_CHANGES):
            seen = test.current.seen()
            window, detected = self._anomalies(seen)
            if not screened and (anomaly := next(detected, None)):
                screened = anomaly, self._screen(seen, anomaly, test.log.found)
            if screened:
                anomaly, proposals = screened
                test.add(proposals, window, anomaly, self._to_resume(seen, anomaly))
            if not test.decide():
                break
            screened, self.changed_in = None, self.frames
        window, _ = self._anomalies(test.current.run)
        extra_variance, self.log, self.hypotheses = test.finish()
        self.state, self.window = test.current.run.state, window.before(1)
        self.frames += 1
        return Followed(self.runner.fitted(test.current.run), extra_variance)


class _Labels:
    """Elements go by their names in the user's file, so the network may be read anew."""

    def __init__(self, grid: Grid) -> None:
        table, ends = (
            grid.switchgear.table,
            grid.switchgear.equipment.ends.drop_duplicates("branch"),
        )
        positions = table[["measurement_type", "element_type", "element"]].to_numpy(object).tolist()
        labels = ends[["element_type", "element"]].to_numpy(object).tolist()
        branches = dict(zip(ends["branch"].tolist(), labels, strict=True))
        self._labels = {ChangeKind.IMPEDANCE: branches, ChangeKind.CHARGING: branches}
        self._labels[ChangeKind.POSITION] = dict(enumerate(positions))
        buses = dict(enumerate([bus] for bus in grid.buses.index.tolist()))
        self._labels |= {ChangeKind.LOAD: buses, ChangeKind.ISLAND: buses}

    def of(self, kind: ChangeKind, place: int) -> list[Any]:
        return [str(kind), self._labels[kind][place]]

    def key(self, kind: str, label: list[Any]) -> tuple[ChangeKind, int]:
        labels = self._labels[ChangeKind(kind)]
        return ChangeKind(kind), list(labels)[list(labels.values()).index(label)]


def stored_search(search: Search) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """All but the told positions, as JSON and plain arrays.

    The keys are part of a saved stream's format.
    """
    labels, log, window = _Labels(search.grid), search.log, search.window

    def listed(events: tuple[Event, ...]) -> list[list[Any]]:
        return [
            [labels.of(*e.key), *astuple(e)[2:5], plain_time(e.time), e.evidence, e.alternatives]
            for e in events
        ]

    arrays = _memory(search, search.state, "") | {"far": window.outlier, "level": window.level}
    hypotheses = []
    for number, hypothesis in enumerate(search.hypotheses):
        figures = hypothesis.penalty, hypothesis.margin, hypothesis.evidence
        hypotheses.append(
            [listed(hypothesis.withdraws), listed(hypothesis.adds), *map(float, figures)]
        )
        parts = {"own": hypothesis.own, "against": hypothesis.against, "spread": hypothesis.spread}
        arrays |= arrays_of({f"rival{number}": parts})
        arrays |= _memory(search, hypothesis.state, f"rival{number}.") if hypothesis.state else {}
    plain = {
        "looks": search.is_enabled,
        "frames": [search.frames, search.changed_in],
        "times": [plain_time(time) for time in window.times],
        "told_in": [[labels.of(ChangeKind.POSITION, row), at] for row, at in log.told_in.items()],
        "found": [[labels.of(*key), value] for key, value in log.found.items()],
        "events": listed(log.events),
        "rivals": hypotheses,
    }
    return plain, arrays


def restore_search(
    search: Search, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray], told: np.ndarray
) -> None:
    """Raises KeyError, TypeError, IndexError or ValueError for what cannot have been stored."""
    labels = _Labels(search.grid)

    def events(rows: list[list[Any]]) -> tuple[Event, ...]:
        return tuple(
            Event(
                *labels.key(*key), float(value), float(before), int(frame), time_from(time), *rest
            )
            for key, value, before, frame, time, *rest in rows
        )

    def state(found: Found, prefix: str) -> FilterState:
        network = search.networks.at(told, found)
        own = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
        return FilterState(network, search.runner.models.restored(own, network))

    found = {labels.key(*key): float(value) for key, value in plain.get("found", ())}
    search.log, search.state = EventLog(told), state(found, "")
    if not plain:
        return
    told_in = {labels.key(*key)[1]: int(at) for key, at in plain["told_in"]}
    search.log = EventLog(told, told_in, found, events(plain["events"]))
    search.is_enabled = plain["looks"]
    search.frames, search.changed_in = map(int, plain["frames"])
    search.window = Window(arrays["far"], arrays["level"], [*map(time_from, plain["times"])])
    if search.window.outlier.ndim != 2 or {len(part) for part in search.window} != {WINDOW}:
        raise KeyError("far")
    for number, (withdraws, adds, penalty, margin, evidence) in enumerate(plain["rivals"]):
        name = f"rival{number}"
        meters = np.zeros(np.size(arrays[f"{name}.own.squares"]))
        blank = ChiSquare(meters, meters, np.zeros(()), np.zeros((), int))  # type: ignore[arg-type]
        like = {"own": blank, "against": blank, "spread": np.zeros((len(search.grid.buses), 2))}
        figures: dict[str, Any] = {"margin": float(margin), "evidence": float(evidence)}
        parts = restored({name: like}, arrays)[name]
        if "priors" not in plain:
            # Format 2 kept its χ² by another likelihood, so only their difference holds.
            parts["own"] = ChiSquare(meters, meters, 0.0, parts["own"].frames)
            parts["against"] = parts["own"]._replace(surprise=figures["evidence"])
        hypothesis = Hypothesis(events(withdraws), events(adds), float(penalty), **figures, **parts)
        if f"{name}.x" in arrays:
            hypothesis = replace(hypothesis, state=state(hypothesis.found(found, told), name + "."))
        search.hypotheses += (hypothesis,)


def _memory(search: Search, state: FilterState, prefix: str) -> dict[str, np.ndarray]:
    arrays = search.runner.models.arrays(state.memory, state.network)
    return {prefix + name: array for name, array in arrays.items()}
