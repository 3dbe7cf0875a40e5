"""The numbers that the page's script draws, packed into text.

The page lets the reader choose buses, branches, and devices, which are all the rest. A large job
does not fit, so of that it keeps the frames and meters that matter.
"""

import base64
import gzip
import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jdse.errors import Element
from jdse.estimation.faults.table import own_units
from jdse.estimation.findings import Review
from jdse.estimation.findings.wording import counted
from jdse.grid.recording import meter_names

_ELEMENT = ["element_type", "element"]

# A number takes 3 to 4 bytes of the page, so these keep it well under 25 MB.
MOST_STATE_VALUES, MOST_READINGS, MOST_FRAMES, MOST_METERS = 1_500_000, 600_000, 1_500, 60_000
MOST_ROWS = 500

_METERS_PER_BLOCK = 200


class PageElements:
    """Each kind has a table, and a place is a kind with a row of that table.

    Attributes:
        tables: `element_type`, `element`, `name`, and the rows of the `buses` at each one's ends.
    """

    def __init__(self, review: Review) -> None:
        grid, self._review = review.grid, review
        ends: list[list[int]] = [[] for _ in range(len(review.branches))]
        for branch, bus in zip(review.branch_of_end, review.bus_of_end.tolist(), strict=True):
            ends[branch].append(bus)
        row_of = {bus: row for row, bus in enumerate(grid.buses.index)}

        def across(switch: Any) -> list[int]:
            """A switch at the end of a branch parts its bus from the branch's other ends."""
            if not pd.isna(switch.other_bus):
                return [row_of[switch.bus], row_of[switch.other_bus]]
            beyond = ends[review.branch_of_end[switch.end]] if switch.end >= 0 else []
            return list(dict.fromkeys([row_of[switch.bus], *beyond]))

        switches = grid.switches.assign(element_type="switch")
        devices = [
            (each.element_type, each.element, each.name, across(each))
            for each in switches.itertuples()
        ] + [
            (each.element_type, each.element, each.name, [row_of[each.bus]])
            for each in grid.appliances.itertuples()
        ]
        columns = [*_ELEMENT, "name", "buses"]
        buses = [("bus", bus, name, [row_of[bus]]) for bus, name in grid.buses["name"].items()]
        self.tables = {
            "bus": pd.DataFrame(buses, columns=columns, dtype=object),
            "branch": review.branches.assign(buses=pd.Series(ends, dtype=object))[columns],
            "device": pd.DataFrame(devices, columns=columns, dtype=object),
        }
        self._places = {
            key: (kind, row)
            for kind, table in self.tables.items()
            for row, key in enumerate(_keys(table))
        }

    def of(self, element_type: str, element: object) -> tuple[str, int]:
        return self._places[element_type, str(element)]

    def rows(self, kind: str, elements: pd.DataFrame) -> np.ndarray:
        """For each element, its row among those of this kind, or -1."""
        places = (self._places.get(key, ("", -1)) for key in _keys(elements))
        return np.array([row if own == kind else -1 for own, row in places], int)

    def listing(self, kind: str) -> dict[str, Any]:
        """For the page's script. `status` is a row of the switchgear's table, or -1."""
        table, gear = self.tables[kind], self._review.grid.switchgear.table
        is_status = (gear["measurement_type"] == "status").to_numpy()
        status = np.full(len(table) + 1, -1)
        status[self.rows(kind, gear[is_status])] = np.flatnonzero(is_status)
        return {
            "type": table["element_type"].tolist(),
            "element": table["element"].astype(str).tolist(),
            "name": table["name"].astype(str).str.strip().tolist(),
            "label": [self._review.label(Element(*key)) for key in _keys(table)],
            "buses": table["buses"].tolist(),
            "status": status[:-1],
        }


def _keys(table: pd.DataFrame) -> list[tuple[str, str]]:
    return list(zip(table["element_type"], map(str, table["element"]), strict=True))


class Selection(NamedTuple):
    """`suspects` has a column of the recording for each of the first rows of `bad_meters`."""

    frames: Int[np.ndarray, " frames"]
    meters: Int[np.ndarray, " meters"]
    suspects: Int[np.ndarray, " suspects"]
    left_out: list[str]


def select(review: Review) -> Selection:
    frames, suspects, left_out = _kept_frames(review), suspect_columns(review), []
    meters = _kept_meters(review, suspects, min(MOST_METERS, MOST_READINGS // len(frames)))
    if len(frames) < len(review.vm):
        left_out.append(
            f"The map and the plots of buses and meters show {len(frames):,} of the "
            f"{len(review.vm):,} frames: those of changes, of the worst violations and of the "
            "suspect meters' worst readings, and others evenly spaced. The findings and tables "
            "cover every frame."
        )
    if rest := len(review.recording.meters) - len(meters):
        left_out.append(
            f"The readings of {counted(rest, 'meter')} are left out. Kept first are the listed "
            "suspects, the meters at buses near or beyond a limit, and the voltmeters."
        )
    return Selection(frames, meters, suspects, left_out)


def meter_buses(review: Review) -> Int[np.ndarray, " meters"]:
    """The row of `grid.buses` at which each meter sits."""
    grid, meters = review.grid, review.recording.meters
    kind, row = meters["element_type"], meters["row"].to_numpy()
    buses = row.copy()
    for table, chosen in (
        (grid.ends, kind.isin(grid.ends["element_type"])),
        (grid.appliances, kind.isin(grid.appliances["element_type"])),
        (grid.switches, kind == "switch"),
    ):
        buses[chosen] = grid.buses.index.get_indexer(table["bus"])[row[chosen]]
    return buses


def suspect_columns(review: Review, most: int = MOST_ROWS) -> np.ndarray:
    """The column of the recording for each of the first faults."""
    # Meters of one quantity at one place share a name, and are taken in order of their flags.
    names = meter_names(review.recording.meters)
    columns: dict[str, list[int]] = {}
    for column in np.argsort(review.fitted.flagged.sum(axis=0), kind="stable"):
        columns.setdefault(names[column], []).append(column)
    return np.array([columns[name].pop() for name in review.faults["meter"].head(most)], int)


def _kept_frames(review: Review) -> np.ndarray:
    count, per_frame = len(review.vm), 2 * len(review.grid.buses) + len(review.branches)
    room = int(np.clip(MOST_STATE_VALUES // per_frame, 2, MOST_FRAMES))
    if count <= room:
        return np.arange(count)
    suspects = suspect_columns(review)
    error = np.abs(review.recording.values[:, suspects] - review.fitted.expected[:, suspects])
    worst_readings = np.nan_to_num(error).argmax(axis=0)
    notable = [review.violations["frame"], review.changes["frame"], worst_readings]
    kept = np.concatenate([pd.unique(np.asarray(each, int))[: room // 6] for each in notable])
    return np.union1d(kept, np.linspace(0, count - 1, room - len(kept)).round().astype(int))


def _kept_meters(review: Review, suspects: np.ndarray, room: int) -> np.ndarray:
    violations, meters = review.violations, review.recording.meters
    overloads = violations["kind"] == "overload"
    ends = np.isin(review.branch_of_end, violations["column"][overloads])
    of_note = np.r_[violations["column"][~overloads], review.bus_of_end[ends]]
    order = np.lexsort((meters["measurement_type"] != "v", ~np.isin(meter_buses(review), of_note)))
    return np.sort(pd.unique(np.r_[suspects, order])[: max(room, len(suspects))])


def series(review: Review, kept: Selection, places: PageElements) -> dict[str, Any]:
    """A table of buses or branches has a row per kept frame."""
    frames, (frame, chosen) = kept.frames, _first_view(review)
    meters, clock = review.recording.meters, review.clock
    at = {kind: places.rows(kind, meters) for kind in ("branch", "device")}
    at["bus"] = meter_buses(review)
    tables = {
        kind: places.listing(kind)
        | {"metered": np.bincount(rows + 1, minlength=len(places.tables[kind]) + 1)[1:]}
        for kind, rows in at.items()
    }
    is_new_zone = np.diff(clock.offsets, prepend=np.nan) != 0
    zones = np.column_stack([clock.seconds, clock.offsets])[is_new_zone]
    return {
        "times": [review.clock.labels[frame] for frame in frames],
        "seconds": review.recording.seconds[frames],
        "clock": {"isPlain": clock.is_plain, "hasDates": clock.has_dates, "zones": zones},
        "start": np.abs(frames - frame).argmin(),
        "chosen": chosen,
        "voltageRange": _voltage_range(review),
        "frames": frames,
        "buses": {
            **tables["bus"],
            "low": review.limits["min_vm_pu"].to_numpy(),
            "high": review.limits["max_vm_pu"].to_numpy(),
            "vm": review.vm[frames].round(5),
            "std": review.vm_std[frames].round(5),
            "unobservable": [np.flatnonzero(row) for row in review.unobservable[frames]],
        },
        "branches": tables["branch"] | {"loading": review.loading[frames].round(1)},
        "devices": tables["device"],
        "changes": review.changes[["frame", "row", "value"]].to_numpy(float),
        "meters": _meters(review, kept) | {kind: rows[kept.meters] for kind, rows in at.items()},
    }


def _first_view(review: Review) -> tuple[int, dict[str, Any]]:
    """The frame and element of the worst violation, or else of the voltage nearest to a limit."""
    for worst in review.violations.head(1).itertuples():
        kind = "branch" if worst.kind == "overload" else "bus"
        return worst.frame, {"kind": kind, "index": worst.column}
    low, high = review.limits.to_numpy().T
    room = np.nan_to_num(np.minimum(review.known_vm - low, high - review.known_vm), nan=np.inf)
    frame, bus = divmod(int(room.argmin()), room.shape[1])
    return frame, {"kind": "bus", "index": bus}


def _voltage_range(review: Review) -> np.ndarray:
    """One scale of colour for the whole day, which a few stray values do not stretch."""
    known = review.known_vm[np.isfinite(review.known_vm)]
    return np.percentile(known if len(known) else 1, [0.1, 99.9]) + np.array([-1e-3, 1e-3])


def _meters(review: Review, kept: Selection) -> dict[str, Any]:
    meters = review.recording.meters.iloc[kept.meters]
    return {
        "label": review.meter_labels(meters),
        "unit": own_units(meters)[0],
        "perUnit": np.where(meters["measurement_type"] == "v", own_units(meters)[1], np.nan),
        "perBlock": _METERS_PER_BLOCK,
    }


def reading_blocks(review: Review, kept: Selection) -> list[str]:
    """Readings are most of a page, so it unpacks a block only when one of its meters is shown."""
    recording, cells = review.recording, np.ix_(kept.frames, kept.meters)
    scale = own_units(recording.meters)[1][kept.meters]
    value, expected = recording.values[cells] * scale, review.fitted.expected[cells] * scale
    # Five digits of a meter's usual size are finer than any plot, and compress well.
    size = np.median(np.abs(np.nan_to_num(expected)), axis=0)
    per_unit = 10.0 ** np.clip(4 - np.floor(np.log10(size + 1e-12)), 0, 9)
    columns = {
        "value": (np.round(value * per_unit) / per_unit).T,
        "expected": (np.round(expected * per_unit) / per_unit).T,
        "flagged": [np.flatnonzero(row) for row in review.fitted.flagged[cells].T],
    }
    return [
        packed({name: rows[first : first + _METERS_PER_BLOCK] for name, rows in columns.items()})
        for first in range(0, len(kept.meters), _METERS_PER_BLOCK)
    ]


def packed(data: dict[str, Any]) -> str:
    """JSON, gzipped and in base 64, in which no name can be taken for markup."""
    text = json.dumps(data, default=_plain, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=4, mtime=0)).decode()


def _plain(numbers: np.ndarray | np.generic) -> Any:
    if numbers.dtype.kind == "f":
        return np.where(np.isfinite(numbers), numbers.astype(object), np.array(None)).tolist()
    return numbers.tolist()
