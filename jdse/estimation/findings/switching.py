"""The changes of position, told and found, on one time line."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.estimation.findings.clock import Clock
from jdse.estimation.findings.wording import element_label
from jdse.estimation.topology.changes import ChangeKind

if TYPE_CHECKING:
    from jdse.estimation.result import Estimate

_POSITION = ["measurement_type", "element_type", "element"]
_TYPES = {"row": int, "value": float, "found": bool, "frame": int, "seconds": float}


def changes_of(estimate: "Estimate", clock: Clock) -> pd.DataFrame:
    """A row per change, in order of time.

    `row` is that of the switchgear's table, and `found` is whether nobody reported it. `frame` is
    the first in which it could hold, and `time`, `seconds` and `when` are the change's own.
    """
    rows = [*_told(estimate, clock), *_found(estimate, clock)]
    changes = pd.DataFrame(rows, columns=[*_TYPES, "time", "when", "evidence", "alternatives"])
    changes = changes.astype(_TYPES)
    changes = changes.sort_values(["frame", "seconds"], kind="stable", ignore_index=True)
    table = estimate._grid.switchgear.table.iloc[changes["row"]].reset_index(drop=True)
    before = changes.groupby("row")["value"].shift()
    # Nothing is seen to move before the first frame, nor when what was found is told at last.
    is_seen = (changes["frame"] > 0) | before.notna()
    before = before.fillna(pd.Series(estimate._told_before[changes["row"]]))
    changes = changes.join(table[_POSITION])
    changes = changes.assign(before=before, moved=is_seen & (before != changes["value"]))
    named = table[["element_type", "element", "name"]].itertuples(index=False)
    return changes.assign(
        label=[element_label(*each) for each in named],
        change=[_in_words(each) for each in changes.itertuples()],
    )


def _told(estimate: "Estimate", clock: Clock) -> Iterator[tuple[Any, ...]]:
    told = estimate._recording.positions
    before = told.groupby("row")["value"].shift()
    before = before.where(before.notna(), estimate._told_before[told["row"]])
    for each in told[(told["value"] != before) & (told["frame"] < len(clock.labels))].itertuples():
        seconds = each.seconds if np.isfinite(each.seconds) else clock.seconds[0]
        yield each.row, each.value, False, each.frame, seconds, *clock.at(seconds), np.nan, ""


def _found(estimate: "Estimate", clock: Clock) -> Iterator[tuple[Any, ...]]:
    """What a stream found before its one frame stands at that frame, but keeps its own time."""
    for each in estimate._fitted.events:
        if each.kind == ChangeKind.POSITION:
            frame = 0 if estimate._faults else each.frame
            when = clock.label_of(each.time) if estimate._faults else clock.labels[frame]
            moment = frame, clock.seconds[frame], each.time, when
            yield each.place, each.value, True, *moment, round(each.evidence, 1), each.alternatives


def detection_delay(estimate: "Estimate", changes: pd.DataFrame) -> Bool[np.ndarray, " frames"]:
    """The frames between a found change and its adoption, estimated on the former positions."""
    stretches = estimate._fitted.stretches
    lengths = [len(stretch.voltage) for stretch in stretches]
    delayed = np.zeros(sum(lengths), bool)
    for change in changes[changes["found"]].itertuples():
        used = np.repeat([stretch.positions[change.row] for stretch in stretches], lengths)
        delay = np.argmax(used[change.frame :] == change.value)
        delayed[change.frame : change.frame + delay] = True
    return delayed


def _in_words(change: Any) -> str:
    kind, value, moved = change.measurement_type, change.value, change.moved
    if kind != "status":
        went = f"went from {kind} {change.before:g} to {value:g}"
        return went if moved else f"was at {kind} {value:g}"
    if change.element_type == "switch":
        return (("opened", "closed") if moved else ("was open", "was closed"))[bool(value)]
    if moved:
        return "came into service" if value else "went out of service"
    return "was in service" if value else "was out of service"
