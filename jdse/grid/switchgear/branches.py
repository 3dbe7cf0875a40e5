"""The admittances between a branch's terminals, whatever its taps and whichever ends are open."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int

from jdse.grid.switchgear.equipment import NONE, STRIDES, WHOLE, Equipment, Targets, steps_between

STAR = 3


class Settings(NamedTuple):
    """How branches differ from their saved taps and from being closed. Settings add up.

    Attributes:
        breaks: The open switches at each terminal, and last, what holds the whole branch out.
        entries: How far each winding has moved in `Branches.two_ports`.
        log_turns: The logarithm of the factor on the turns at each end of each winding.
    """

    breaks: Int[np.ndarray, "k 4"]
    entries: Int[np.ndarray, "k 3"]
    log_turns: Complex[np.ndarray, "k 3 2"]

    @classmethod
    def zeros(cls, count: int) -> "Settings":
        turns = np.zeros((count, 3, 2), complex)
        return cls(np.zeros((count, 4), int), np.zeros((count, 3), int), turns)


class Connections(NamedTuple):
    """Branches at their settings.

    Attributes:
        admittance: Gives the currents into the terminals from the voltages there.
        closed: The terminals that are joined to their points.
        present: The terminals of windings in service, closed or not.
        no_load: The terminals' voltages, up to a factor, when no power passes.
    """

    admittance: Complex[np.ndarray, "k 3 3"]
    closed: Bool[np.ndarray, "k 3"]
    present: Bool[np.ndarray, "k 3"]
    no_load: Complex[np.ndarray, "k 3"]


def turns(taps: pd.DataFrame, tap: np.ndarray, value: np.ndarray) -> Complex[np.ndarray, " k"]:
    """The factor that the rows `tap` of `Equipment.taps` put on a winding's turns, at `value`.

    Each step adds the voltage `step`. An ideal phase shifter turns by `angle` instead, or moves
    along a `chord` of the unit circle. At a star point the `exponent` is -1.
    """
    neutral, step, angle, chord, exponent = (
        taps[column].to_numpy()[tap] for column in ("neutral", "step", "angle", "chord", "exponent")
    )
    steps = value - neutral
    shift = angle * steps + 2 * np.arcsin(np.clip(chord * steps / 2, -1, 1))
    return ((1 + step * steps) * np.exp(1j * shift)) ** exponent


def effects(
    equipment: Equipment, targets: Targets, rows: np.ndarray, values: Float[np.ndarray, " k"]
) -> Settings:
    """What each of the positions `rows` adds to its branch's settings, at its value."""
    added = Settings.zeros(len(rows))
    is_tap = targets.tap[rows] != NONE
    added.breaks[~is_tap, targets.terminal[rows[~is_tap]]] = values[~is_tap] == 0
    if is_tap.any():
        taps, tap, value = equipment.taps, targets.tap[rows[is_tap]], values[is_tap]
        saved, winding, end = (taps[key].to_numpy()[tap] for key in ("saved", "winding", "end"))
        strides = np.column_stack([taps[column].to_numpy()[tap] for column in STRIDES])
        added.entries[is_tap] = steps_between(saved, value)[:, None] * strides
        factor = turns(taps, tap, value) / turns(taps, tap, saved)
        added.log_turns[is_tap, winding, end] = np.log(factor)
    return added


def settings_at(
    equipment: Equipment, targets: Targets, positions: np.ndarray, saved: np.ndarray
) -> Settings:
    """The settings of every branch."""
    settings = Settings.zeros(len(equipment.branches.points))
    settings.breaks[:, WHOLE] = ~equipment.branches.in_service
    settings.breaks[targets.branch[(targets.branch != NONE) & (targets.terminal == WHOLE)]] = 0
    acts = np.where(targets.tap == NONE, positions == 0, positions != saved)
    rows = np.flatnonzero(acts & (targets.branch != NONE))
    added = effects(equipment, targets, rows, positions[rows])
    for total, part in zip(settings, added, strict=True):
        np.add.at(total, targets.branch[rows], part)
    return settings


def connect(equipment: Equipment, which: np.ndarray, settings: Settings) -> Connections:
    """The branches `which`, each at its row of `settings`.

    A three-winding transformer is a star of three two-ports (Grainger and Stevenson, Power System
    Analysis, 1994). No current enters at the star point or at an open end, so both are eliminated.
    """
    branches = equipment.branches
    points, windings = branches.points[which], branches.windings[which] + settings.entries
    exists, has_star = points != NONE, points[:, 2] != NONE
    bus_out, switched_off = ~equipment.points.in_service[points], settings.breaks[:, :WHOLE] > 0
    dropped = exists & (bus_out & ~branches.hangs[which, None])
    if not equipment.open_branches_hang:
        dropped |= switched_off
    dropped |= ((dropped.any(axis=1) & ~has_star) | (settings.breaks[:, WHOLE] > 0))[:, None]
    present = exists & ~dropped
    closed = present & ~bus_out & ~switched_off

    full = np.zeros((len(which), 4, 4), complex)
    no_load = np.ones((len(which), 3), complex)
    pair = np.flatnonzero(~has_star & closed.any(axis=1))
    two_port = _tapped(branches.two_ports[windings[pair, 0]], settings.log_turns[pair, 0])
    full[pair, :2, :2] = two_port
    no_load[pair, 1] = -two_port[:, 1, 0] / two_port[:, 1, 1]
    for side in range(3) if has_star.any() else ():
        star = np.flatnonzero(has_star & present[:, side] & closed.any(axis=1))
        two_port = _tapped(branches.two_ports[windings[star, side]], settings.log_turns[star, side])
        ends = np.array([side, STAR])
        full[np.ix_(star, ends, ends)] += two_port
        no_load[star, side] = -two_port[:, 0, 1] / two_port[:, 0, 0]
    full[:, STAR, STAR] += branches.star_shunt[which]
    _kron_reduce(full, np.column_stack([present & ~closed, has_star]))
    return Connections(full[:, :3, :3], closed, present, no_load)


def connect_moved(
    equipment: Equipment,
    targets: Targets,
    settings: Settings,
    rows: np.ndarray,
    before: Float[np.ndarray, " k"],
    after: Float[np.ndarray, " k"],
) -> Connections:
    """The branch of each of the positions `rows`, once that one alone has moved."""
    which = targets.branch[rows]
    old, new = (effects(equipment, targets, rows, values) for values in (before, after))
    parts = zip(settings, old, new, strict=True)
    return connect(equipment, which, Settings(*(now[which] - a + b for now, a, b in parts)))


def _tapped(two_port: np.ndarray, log_turns: Complex[np.ndarray, "k 2"]) -> np.ndarray:
    """Two-ports behind an ideal transformer at each end: Yᵢⱼ becomes Yᵢⱼ / (tᵢ* tⱼ)."""
    moved = log_turns.any(axis=1)
    inverse = np.exp(-log_turns[moved])
    two_port[moved] *= inverse.conj()[:, :, None] * inverse[:, None, :]
    return two_port


def _kron_reduce(full: Complex[np.ndarray, "k 4 4"], floating: Bool[np.ndarray, "k 4"]) -> None:
    """Eliminates, in place, each point k at which no current enters.

    Yᵢⱼ becomes Yᵢⱼ - Yᵢₖ Yₖⱼ / Yₖₖ (Kron, Tensor Analysis of Networks, 1939).
    """
    for point in np.flatnonzero(floating.any(axis=0)):
        chosen = np.flatnonzero(floating[:, point] & (full[:, point, point] != 0))
        part = full[chosen]
        part -= part[:, :, [point]] * part[:, [point], :] / part[:, point, point, None, None]
        part[:, point, :] = part[:, :, point] = 0
        full[chosen] = part
