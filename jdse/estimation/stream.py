"""Estimating frame by frame, as readings arrive."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import Finding, InputError, kept_warnings, warn
from jdse.estimation.caveats import caveats
from jdse.estimation.driver import Estimator
from jdse.estimation.history import StreamHistory
from jdse.estimation.loading import elapsed_steps, warn_of_unused
from jdse.estimation.parameter_errors import Key, keys, parameter_warnings
from jdse.estimation.result import Estimate
from jdse.estimation.timeline import FAR, Timeline
from jdse.estimation.topology.changes import model_warnings
from jdse.filters.plugins.loading import PluginFiles
from jdse.grid.network import DEAD
from jdse.grid.recording import Recording
from jdse.io.filter_choice import choose_for_recording, with_forecast
from jdse.io.networks import NetworkSource, load_grid
from jdse.io.output import check_outputs
from jdse.io.params import ParamsSource
from jdse.io.priors import read_priors
from jdse.io.readings import ReadOptions, load_recording, read_tags, with_every
from jdse.io.readings.columns import KEYWORDS
from jdse.io.readings.meters import read_side_table
from jdse.io.readings.times import nearest_pass
from jdse.io.solved import kept_source
from jdse.io.stream_file import SavedStream, load_stream, plain_table, save_stream, table_from
from jdse.io.tables import Table, TableSource, read_table
from jdse.io.text import checked_path
from jdse.runtime.devices import computing
from jdse.runtime.plugins import load_plugins, require_sound_plugins

_DAY = 86_400
_OFFSET = re.compile(r":\d\d([.,]\d+)? ?([-+]\d|Z|UTC|GMT)", re.IGNORECASE)


class Stream:
    """Takes readings as they arrive, and gives the estimate that `estimate` would.

    The arguments are those of `estimate`. The meters may differ from frame to frame.
    """

    def __init__(
        self,
        network: NetworkSource,
        filter: str | None = None,
        *,
        meters: TableSource | None = None,
        positions: TableSource | None = None,
        priors: TableSource | None = None,
        search: bool = True,
        every: str | None = None,
        params: ParamsSource | None = None,
        settings: Mapping[str, object] | None = None,
        forecast: str | None = None,
        plugins: PluginFiles | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        offered, settings = load_plugins(plugins), with_forecast(settings, forecast)
        self._name, self._settings = choose_for_recording(filter, params, settings, offered)
        require_sound_plugins([self._name])
        self._grid, self._options = load_grid(network), with_every(options, every)
        self._described, self._tags = None, None
        if meters is not None:
            self._described = read_side_table(meters, "meters", KEYWORDS, self._options)
            self._tags = read_tags(self._described, self._grid, self._options)
        self._network = kept_source(network)
        self._sources = [network, meters, positions, priors, params]
        # Positions are read with the first frame, whose times show how theirs are meant.
        self._unread_positions = positions
        self._timeline, self._history = Timeline(), StreamHistory()
        self._refuted: list[Key] = []
        self._before_jump: tuple[Estimator, StreamHistory, list[Key]] | None = None
        # Plain data that a live session keeps with the stream.
        self._notes: dict[str, Any] = {}
        stated = read_priors(priors, self._grid, self._options)
        with computing():
            self._estimator = Estimator(
                self._grid, self._name, self._settings, search=search, is_stream=True, priors=stated
            )

    def update(
        self, readings: TableSource, time: Any = None, *, positions: TableSource | None = None
    ) -> Estimate:
        """Take one frame or several, in any form that `estimate` reads.

        `time` is for readings that have none. Positions may stand among them, or come apart. Those
        without a time hold from now. If anything is refused, the stream stays as it was.
        """
        with kept_warnings() as said:
            frames = self._read(self._timed(readings, time), positions)
            if not len(frames.times):
                raise InputError(
                    f"{frames.source}: there is no frame; for an empty one, give a time"
                )
            return self._advance(frames, said)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to carry on, except the network."""
        check_outputs([checked_path(path)], self._sources)
        if self._unread_positions is not None:
            warn("the positions are read with the first frame, so give them again to Stream.load")
        history, arrays = self._history.stored(self._grid, self._estimator.told)
        history["search"], more = self._estimator.stored()
        arrays |= more
        history |= {
            "described": None if self._described is None else plain_table(self._described),
            "options": asdict(self._options) | {"every": self._options.every_seconds},
            "refuted": self._refuted,
            "jump": self._timeline.stored(),
            "notes": self._notes,
        }
        save_stream(
            SavedStream(self._name, self._settings, self._timeline.seconds, history, arrays),
            self._grid,
            path,
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        network: NetworkSource,
        *,
        meters: TableSource | None = None,
        positions: TableSource | None = None,
        every: str | None = None,
        plugins: PluginFiles | None = None,
        options: ReadOptions | None = None,
    ) -> "Stream":
        """Carry on from a saved stream, on a network with the same buses.

        The table of meters and the options are the saved ones, unless they are given.
        The file imports nothing, so a filter of your own must be registered, or among `plugins`.
        """
        load_plugins(plugins)
        grid = load_grid(network)
        saved = load_stream(path, grid)
        try:
            name, settings = choose_for_recording(saved.filter, None, saved.settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        plain = saved.history
        with _damage_reported(path):
            if meters is None and plain.get("described"):
                meters = table_from(plain["described"])
            stated = {
                key: value
                for key, value in asdict(options or ReadOptions()).items()
                if value is not None
            }
            options = ReadOptions(**plain.get("options", {}) | stated)
        given = {"meters": meters, "positions": positions, "every": every, "options": options}
        stream = cls(grid, name, settings=settings, **given)  # type: ignore[arg-type]
        with _damage_reported(path):
            stream._history, told = StreamHistory.restored(plain, saved.state, grid)
            with computing():
                stream._estimator.restore(plain.get("search", {}), saved.state, told)
            stream._timeline = Timeline.restored(saved.seconds, plain.get("jump"))
            stream._refuted = [tuple(key) for key in plain.get("refuted", ())]
            stream._notes = dict(plain.get("notes", {}))
        stream._sources.append(network)
        stream._network = kept_source(network)
        return stream

    def _table(self, readings: TableSource) -> Table:
        known = KEYWORDS | self._tags.keywords if self._tags else KEYWORDS
        return read_table(readings, "readings", known, self._options)

    def _timed(self, readings: TableSource, time: Any) -> TableSource:
        if time is None:
            return readings
        if not isinstance(readings, pd.DataFrame):
            table = self._table(readings)
            others = [column for column, word in enumerate(table.keywords) if word != "time"]
            table = table.take(np.arange(len(table)), others)
            return replace(
                table, header=[*table.header, "time"], cells=table.cells.assign(time=time)
            )
        if readings.empty:
            live = self._grid.buses.index[self._grid.buses["node"] != DEAD]
            blank = {"measurement_type": "v", "element_type": "bus", "element": live[:1]}
            readings = pd.DataFrame(blank).assign(side="", value=np.nan, std_dev=1.0)
            if self._tags:
                readings = pd.DataFrame(np.nan, [0], self._tags.meters["tag"].tolist())
        return readings.assign(time=time)

    def _read(
        self, readings: TableSource, positions: TableSource | None = None, near: float | None = None
    ) -> Recording:
        """It changes nothing. `near` decides between the passes of an hour that comes twice."""

        def read(told: TableSource | None) -> Recording:
            return load_recording(
                table,
                self._grid,
                meters=self._tags,
                positions=told,
                options=self._options,
                allow_empty=True,
            )

        table = self._table(readings)
        frames = read(positions)
        seconds, told, zone = frames.seconds, frames.positions, self._options.zone
        near = self._timeline.last + self._timeline.usual if near is None else near
        if zone and len(seconds) == 1 and abs(seconds[0] - near) < _DAY and _is_local(frames):
            seconds = np.array([nearest_pass(seconds[0], near, zone)])
            told = told.assign(seconds=told["seconds"].replace(frames.seconds[0], seconds[0]))
        if not len(seconds):
            return frames
        told = told.assign(seconds=told["seconds"].replace(-np.inf, seconds[0]))
        if self._unread_positions is not None:
            listed = read(self._unread_positions).positions
            # A loaded stream has been through the earlier ones, so only their outcome counts.
            is_past = listed["seconds"] <= self._timeline.last
            outcome = listed[is_past].drop_duplicates("row", keep="last")
            told = pd.concat([outcome, listed[~is_past], told])
        return replace(frames, seconds=seconds, positions=told)

    def _expect(self, positions: pd.DataFrame) -> None:
        """Positions that came between frames."""
        pending = pd.concat([self._history.pending, positions])
        self._history = replace(self._history, pending=pending)

    def _advance(self, frames: Recording, said: list[Finding]) -> Estimate:
        timeline, first = self._timeline, frames.times[0]
        start = estimator, history, refuted = self._estimator, self._history, self._refuted
        if timeline.before is not None and timeline.goes_back(frames.seconds[0]):
            # Only a stream that was not saved in between can forget those frames' readings too.
            start = estimator, history, refuted = self._before_jump or start
            timeline = Timeline(timeline.before)
            warn(
                f"time {first} shows that the latest stamps were wrong, so it holds", "wrong_clock"
            )
        elif frames.seconds[0] <= timeline.last:
            raise InputError(f"time {first} is not later than the frame before it")
        elif timeline.intervals_to(frames.seconds[0]) > FAR and history.frames:
            warn(
                f"time {first} is far ahead of the frame before it; if earlier times come again, "
                "the stream goes back to them",
                "future_frame",
            )
        history, frames = history.aligned(
            frames, frames.seconds + (self._options.every_seconds or 0) / 2
        )
        elapsed = elapsed_steps(np.r_[timeline.seconds, frames.seconds])[len(timeline.seconds) :]
        estimator, before, events = copy.copy(estimator), estimator.told, estimator.events
        with computing():
            fitted = estimator.update(frames, elapsed)
        history, timeline = history.after(frames, fitted), timeline.after(frames.seconds)
        faults = history.faults, history.time_of
        result = Estimate(
            self._name, self._grid, frames, fitted, before, faults, said, _source=self._network
        )
        errors = result.parameter_errors
        if timeline.before is None or timeline.since <= len(fitted):
            self._before_jump = start if timeline.landed == frames.seconds[0] else None
        self._estimator, self._history, self._refuted = estimator, history, keys(errors)
        self._timeline, self._unread_positions = timeline, None

        warn_of_unused(frames, fitted.unused)
        for message in (
            *parameter_warnings(errors, refuted),
            *model_warnings(self._grid, fitted.events, events),
            *caveats(self._name, self._grid.buses.index, frames, fitted),
        ):
            warn(message)
        return result


def _is_local(frames: Recording) -> bool:
    """Whether the first time is written without an offset from UTC."""
    return not _OFFSET.search(str(frames.times[0]))


@contextmanager
def _damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path}: it is damaged, or for another network: {error}") from None
