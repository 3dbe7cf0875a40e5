"""Plotly figures that do not change with the slider, as dictionaries."""

import html
from typing import Any

import numpy as np
import pandas as pd

from jdse.estimation.findings import Review
from jdse.estimation.findings.wording import shortened
from jdse.plots.report.payload import MOST_FRAMES

# Of Okabe and Ito's palette, as in the other figures.
BLUE, VERMILION, BLACK = "#0072B2", "#D55E00", "#222222"
MOST_LANES, MOST_MARKS = 20, 2_000
_LONGEST_LANE_LABEL = 48
# Of a label such as "closed", as a share of the time line.
_TEXT_WIDTH = 0.05

Figure = dict[str, Any]


def extremes(review: Review) -> dict[str, Figure]:
    """The highest and lowest voltage, and the highest loading, through the day."""
    vm, buses, (low, high) = review.known_vm, review.bus_labels, review.limits.to_numpy().T
    voltage = [
        *_extreme(review, vm, high, buses, 1, "highest", VERMILION, "%{y:.3f} p.u."),
        *_extreme(review, vm, low, buses, -1, "lowest", BLUE, "%{y:.3f} p.u."),
    ]
    figures = {"voltages": _figure(voltage, "voltage (p.u.)")}
    if review.rated.any():
        labels, full = review.branch_labels, np.full(len(review.branches), 100.0)
        peak = _extreme(review, review.loading, full, labels, 1, "most loaded", BLACK, "%{y:.0f} %")
        figures["loadings"] = _figure(peak, "loading (%)")
    return figures


def _extreme(
    review: Review,
    values: np.ndarray,
    limits: np.ndarray,
    labels: list[str],
    sign: int,
    name: str,
    colour: str,
    y: str,
) -> list[dict[str, Any]]:
    """The value that is furthest beyond its own limit, or nearest to it, and that limit.

    The bare extreme would hide a violation behind an element with wider limits. Of a long
    recording, each stretch of frames is shown by its worst one.
    """
    signed = np.nan_to_num(sign * (values - limits), nan=-np.inf)
    peak = signed.max(axis=1)
    stretches = np.array_split(np.arange(len(peak)), min(len(peak), MOST_FRAMES))
    frames = np.array([stretch[peak[stretch].argmax()] for stretch in stretches])
    columns = signed[frames].argmax(axis=1)
    shared = {
        "x": review.recording.seconds[frames],
        "text": [
            _text(f"{review.clock.labels[frame]}, {labels[column]}")
            for frame, column in zip(frames, columns, strict=True)
        ],
        "hovertemplate": f"%{{text}}: {y}<extra></extra>",
        "mode": "lines" if len(frames) > 1 else "markers",
    }
    extreme = values[frames, columns].round(5)
    limit = np.where(np.isnan(extreme), np.nan, limits[columns])
    dotted = {"color": colour, "dash": "dot", "width": 1, "shape": "hvh"}
    return [
        shared | {"name": name, "y": extreme, "line": {"color": colour}},
        shared | {"name": "its limit", "y": limit, "line": dotted, "marker": {"symbol": "x-open"}},
    ]


def _figure(traces: list[dict[str, Any]], title: str) -> Figure:
    return {"data": traces, "layout": {"yaxis": {"title": {"text": title}}}}


def time_line(review: Review) -> tuple[Figure, int]:
    """A lane for each element, those with unreported changes first, and the changes left out."""
    changes = review.changes.sort_values("found", ascending=False, kind="stable")
    lanes = list(changes["label"].unique()[:MOST_LANES])
    shown = changes[changes["label"].isin(lanes)].head(MOST_MARKS)
    kinds = {False: ("told", BLUE, "circle"), True: ("found", VERMILION, "diamond")}
    traces = []
    for found, rows in shown.sort_values("seconds").groupby("found"):
        name, colour, symbol = kinds[bool(found)]
        traces.append({
            "name": name,
            "x": rows["seconds"].to_numpy(),
            "y": [lanes.index(label) for label in rows["label"]],
            "text": [_new_position(change) for change in rows.itertuples()],
            "hovertext": [_with_evidence(change) for change in rows.itertuples()],
            "mode": "markers+text" if _has_room_for_text(review, shown) else "markers",
            "textposition": "middle right",
            "cliponaxis": False,
            "marker": {"color": colour, "symbol": symbol, "size": 12},
            "hovertemplate": "%{hovertext}<extra></extra>",
        })  # fmt: skip
    axis = {
        "tickvals": list(range(len(lanes))),
        "showticklabels": False,
        "range": [len(lanes) - 0.7, -0.7],
    }
    # A name stands over its lane, since a narrow screen has no room beside it.
    over = {"xref": "paper", "x": 0, "xanchor": "left", "yshift": 16, "showarrow": False}
    names = [
        over | {"y": row, "text": _text(shortened(lane, _LONGEST_LANE_LABEL))}
        for row, lane in enumerate(lanes)
    ]
    margin = {"l": 36, "r": 50, "t": 30, "b": 26}
    layout = {
        "yaxis": axis,
        "height": 110 + 42 * len(lanes),
        "annotations": names,
        "margin": margin,
    }
    return {"data": traces, "layout": layout}, len(changes) - len(shown)


def _new_position(change: Any) -> str:
    if change.measurement_type != "status":
        return f"{change.measurement_type} {change.value:g}"
    words = ("open", "closed") if change.element_type == "switch" else ("out", "in")
    return words[bool(change.value)]


def _with_evidence(change: Any) -> str:
    evidence = f", with evidence {change.evidence:,.0f}" if change.found else ""
    return _text(f"{change.when}: {change.change}{evidence}")


def _has_room_for_text(review: Review, changes: pd.DataFrame) -> bool:
    gaps = changes.sort_values("seconds").groupby("label")["seconds"].diff()
    return not (gaps < _TEXT_WIDTH * np.ptp(review.recording.seconds)).any()


def _text(words: str) -> str:
    """Plotly reads tags in its labels."""
    return html.escape(words, quote=False)
