"""Plotly figures that do not change with the slider, as dictionaries."""

import html
from typing import Any

import numpy as np

from jdse.estimation.findings import Review
from jdse.estimation.findings.wording import shortened
from jdse.plots.report.selection import MOST_FRAMES

# Of Okabe and Ito's palette, as in the other figures.
BLUE, VERMILION, BLACK = "#0072B2", "#D55E00", "#222222"
MOST_LANES, MOST_MARKS = 20, 2_000
_LONGEST_LANE_LABEL = 44

Figure = dict[str, Any]


def extremes(review: Review) -> dict[str, Figure]:
    """The highest and lowest voltage, and the highest loading, through the day."""
    vm, buses = review.known_vm, review.bus_labels
    voltage = [
        _extreme(review, vm, buses, 1, "highest", VERMILION, "%{y:.3f} p.u."),
        _extreme(review, vm, buses, -1, "lowest", BLUE, "%{y:.3f} p.u."),
    ]
    # A limit can be drawn as one line only if every bus has it.
    limits = [column.iloc[0] for _, column in review.limits.items() if column.nunique() == 1]
    figures = {"voltages": _figure(voltage, "voltage (p.u.)", limits)}
    if review.rated.any():
        labels = review.branch_labels
        loading = _extreme(review, review.loading, labels, 1, "most loaded", BLACK, "%{y:.0f} %")
        figures["loadings"] = _figure([loading], "loading (%)", [100])
    return figures


def _extreme(
    review: Review, values: np.ndarray, labels: list[str], sign: int, name: str, colour: str, y: str
) -> dict[str, Any]:
    """Of a long recording, each stretch of frames is shown by its most extreme one."""
    signed = np.nan_to_num(sign * values, nan=-np.inf)
    peak = signed.max(axis=1)
    stretches = np.array_split(np.arange(len(peak)), min(len(peak), MOST_FRAMES))
    frames = np.array([stretch[peak[stretch].argmax()] for stretch in stretches])
    columns = signed[frames].argmax(axis=1)
    return {
        "name": name,
        "x": review.recording.seconds[frames],
        "y": values[frames, columns].round(5),
        "text": [
            _text(f"{review.clock.labels[frame]}, {labels[column]}")
            for frame, column in zip(frames, columns, strict=True)
        ],
        "hovertemplate": f"%{{text}}: {y}<extra></extra>",
        "line": {"color": colour},
    }


def _figure(traces: list[dict[str, Any]], title: str, limits: list[float]) -> Figure:
    look = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"dash": "dot", "width": 1}}
    shapes = [look | {"y0": limit, "y1": limit} for limit in limits]
    return {"data": traces, "layout": {"yaxis": {"title": {"text": title}}, "shapes": shapes}}


def time_line(review: Review) -> tuple[Figure, int]:
    """A lane for each element, those with unreported changes first, and the changes left out."""
    changes = review.changes.sort_values("found", ascending=False, kind="stable")
    lanes = list(changes["label"].unique()[:MOST_LANES])
    shown = changes[changes["label"].isin(lanes)].head(MOST_MARKS)
    kinds = {False: ("told", BLUE, "circle"), True: ("found", VERMILION, "diamond")}
    traces = []
    for found, rows in shown.groupby("found"):
        name, colour, symbol = kinds[bool(found)]
        traces.append({
            "name": name,
            "x": review.recording.seconds[rows["frame"]],
            "y": [lanes.index(label) for label in rows["label"]],
            "text": [_text(text) for text in rows["when"] + ": " + rows["change"]],
            "mode": "markers",
            "marker": {"color": colour, "symbol": symbol, "size": 12},
            "hovertemplate": "%{text}<extra></extra>",
        })  # fmt: skip
    axis = {
        "tickvals": list(range(len(lanes))),
        "ticktext": [_text(shortened(lane, _LONGEST_LANE_LABEL)) for lane in lanes],
        "range": [len(lanes) - 0.5, -0.5],
    }
    layout = {"yaxis": axis, "height": 80 + 28 * len(lanes)}
    return {"data": traces, "layout": layout}, len(changes) - len(shown)


def _text(words: str) -> str:
    """Plotly reads tags in its labels."""
    return html.escape(words, quote=False)
