"""Parameter errors: the impedances and ratios that the readings refute, as a table and in words."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.sparse.csgraph import dijkstra

from jdse.errors import Element, Finding, Phrase, mentioned
from jdse.estimation.fitted import Estimated, Fitted, Stretch
from jdse.estimation.metering import MeterPlacement, neighbours
from jdse.estimation.topology.changes import ChangeKind
from jdse.filters.sparse.assumptions import OUTLIER_COST
from jdse.grid.network import DEAD, Grid
from jdse.grid.parameters import NAMES, Priors
from jdse.grid.recording import Recording, meters_in

COLUMNS = [
    "element_type", "element", "name", "parameter", "bus", "error_percent", "std_percent", "since",
    "alternatives",
]  # fmt: skip

Key = tuple[object, ...]


def parameter_table(grid: Grid, recording: Recording, fitted: Fitted) -> pd.DataFrame:
    """As they stand at the last frame. A ratio is that of the other side's turns to `bus`'s."""
    branch = grid.switchgear.equipment.ends["branch"].to_numpy()
    rows, ends = _of_the_search(grid, fitted), grid.ends.assign(branch=branch)
    if (last := fitted.stretches[-1]).parameters is not None:
        usual = Priors.of(grid.switchgear.equipment)
        for pair, which in zip(*np.nonzero(_refuted(last.parameters, usual)), strict=True):
            value, variance = (part[pair, which] for part in last.parameters[:2])
            own, quantity = ends[ends["branch"] == pair // 2], usual.quantity[pair, which]
            end = own.iloc[which + 1 if len(own) == 3 else 1] if quantity == "ratio" else None
            is_sure = value**2 > OUTLIER_COST * variance
            rows.append(
                (
                    *own.iloc[0][COLUMNS[:3]],
                    NAMES[quantity],
                    None if end is None else end["bus"],
                    100 * np.expm1(value),
                    100 * np.sqrt(variance),
                    recording.times[_first_frame(fitted, usual, pair, which)],
                    "" if is_sure else _rivals(grid, recording, last, own["bus"]),
                )
            )
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object).astype(
        {"error_percent": float, "std_percent": float}
    )


def keys(table: pd.DataFrame) -> list[Key]:
    named = table[["element_type", "element", "parameter", "bus"]].astype(str)
    return list(named.itertuples(index=False, name=None))


def parameter_warnings(table: pd.DataFrame, known: Collection[Key] = ()) -> list[Finding]:
    """A sentence for each that the filter itself found, unless it is `known`."""
    said = []
    for key, row in zip(keys(table), table.itertuples(), strict=True):
        if key in known or np.isnan(row.std_percent):
            continue
        size = f"{abs(row.error_percent):.1f} ± {1.96 * row.std_percent:.1f} %"
        if row.parameter == "ratio":
            way = "lower" if row.error_percent > 0 else "higher"
            what = f"its ratio, and put bus {row.bus} {size} {way} than it does"
        else:
            way = "more" if row.error_percent > 0 else "less"
            what = f"its {row.parameter}, and fit an impedance with {size} {way} of that"
        branch = Element(row.element_type, row.element)
        doubt = "; they also fit ", row.alternatives, ", so the intervals allow for both"
        text = Phrase(
            branch,
            f": a parameter error: the readings contradict {what}; that is used from {row.since}",
            *doubt * bool(row.alternatives),
        )
        said.append(Finding(text, "parameter_error", elements=[branch], times=[(row.since, None)]))
    return said


def _refuted(found: Estimated, usual: Priors) -> Bool[np.ndarray, "p 2"]:
    """Unusually far from what was saved, and surely so or suspected of a gross error.

    It is sure by a Wald test: θ² / Var(θ) exceeds the cost of an outlier.
    """
    is_gross = found.gross > OUTLIER_COST * (found.prior - found.gross)
    is_sure = found.value**2 > OUTLIER_COST * found.variance
    return (is_gross | is_sure) & (np.abs(found.value) > 1.96 * usual.std) & (usual.std > 0)


def _first_frame(fitted: Fitted, usual: Priors, pair: int, which: int) -> int:
    frame = len(fitted)
    for stretch in reversed(fitted.stretches):
        if stretch.parameters is None or not _refuted(stretch.parameters, usual)[pair, which]:
            break
        frame -= len(stretch.voltage)
    return frame


def _rivals(grid: Grid, recording: Recording, stretch: Stretch, buses: pd.Series) -> str:
    """The nearest of the meters that are in doubt."""
    node, doubted = grid.buses["node"], np.unique(stretch.doubted)  # type: ignore[arg-type]
    near = node[buses][node[buses] != DEAD].to_numpy()
    if not len(doubted) or not len(near):
        return "another error nearby"
    hops = dijkstra(neighbours(grid), indices=near, unweighted=True, min_only=True)
    far = hops[node.to_numpy()[MeterPlacement.of(grid, recording.meters).bus[doubted]]]
    return Phrase(
        "a faulty ", mentioned(meters_in(recording.meters.iloc[doubted[far == far.min()]]))
    )


def _of_the_search(grid: Grid, fitted: Fitted) -> list[tuple[object, ...]]:
    """It tries factors, and gives no standard deviation."""
    latest = {
        e.key: e for e in fitted.events if e.kind in (ChangeKind.IMPEDANCE, ChangeKind.CHARGING)
    }
    ends = grid.switchgear.equipment.ends.drop_duplicates("branch").set_index("branch")
    return [
        (
            *ends.loc[e.place, COLUMNS[:3]],
            str(e.kind),
            None,
            100 * (e.value - 1),
            np.nan,
            e.time,
            e.alternatives,
        )
        for e in latest.values()
    ]
