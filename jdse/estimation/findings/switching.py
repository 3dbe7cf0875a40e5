"""The changes of position, told and found, on one time line."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.estimation.findings.wording import Clock, element_label

if TYPE_CHECKING:
    from jdse.estimation.result import Estimate

_POSITION = ["measurement_type", "element_type", "element"]


def changes_of(estimate: "Estimate", clock: Clock) -> pd.DataFrame:
    """A row per change, in order of time.

    `row` is that of the switchgear's table, and `found` is whether nobody reported it. What a
    stream found before its one frame has `frame` 0, and its own time in `when`.
    """
    table = estimate._grid.switchgear.table
    told = estimate.positions.assign(found=False, evidence=np.nan, alternatives="")
    parts = [part for part in (told, estimate.events.assign(found=True)) if len(part)]
    changes = pd.concat(parts or [told], ignore_index=True)
    rows = {key: row for row, key in enumerate(_keys(table))} if parts else {}
    changes = changes.assign(
        row=np.array([rows[key] for key in _keys(changes)], int),
        frame=np.array([clock.frame_of.get(time, 0) for time in changes["time"]], int),
        when=[clock.label_of(time) for time in changes["time"]],
    ).sort_values("frame", kind="stable", ignore_index=True)
    first = pd.Series(estimate._told_before[changes["row"]])
    changes["before"] = changes.groupby("row")["value"].shift().fillna(first)
    named = zip(changes.itertuples(), table["name"].iloc[changes["row"]], strict=True)
    return changes.assign(
        label=[element_label(each.element_type, each.element, name) for each, name in named],
        change=[
            _in_words(each.measurement_type, each.element_type, each.before, each.value, each.frame)
            for each in changes.itertuples()
        ],
    )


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


def _keys(table: pd.DataFrame) -> list[tuple[str, ...]]:
    return list(table[_POSITION].astype(str).itertuples(index=False, name=None))


def _in_words(kind: str, element_type: str, before: float, value: float, frame: int) -> str:
    # Nothing is seen to move in the first frame, nor when what was found is told at last.
    moved = frame > 0 and before != value
    if kind != "status":
        return f"went from {kind} {before:g} to {value:g}" if moved else f"was at {kind} {value:g}"
    if element_type == "switch":
        return (("opened", "closed") if moved else ("was open", "was closed"))[bool(value)]
    if moved:
        return "came into service" if value else "went out of service"
    return "was in service" if value else "was out of service"
