"""Groups of meters among which the readings cannot tell the wrong one.

If the residuals of two meters have the correlation ρ, an error that gives the first a normalised
residual t is explained by the second just as well, but for t²(1 − ρ²) in χ². In a critical set ρ
is ±1. See Abur and Gómez Expósito, *Power System State Estimation* (2004), chapter 5.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jdse.errors import mentioned
from jdse.grid.channels import Channels, channels
from jdse.grid.jacobian import polar_jacobian
from jdse.grid.network import Grid, Switchgear
from jdse.grid.observability import nearest_fit
from jdse.grid.recording import Recording, meters_in

# Below this difference in χ², noise puts the wrong meter first in over one case of fifteen.
_TIE, _LEAST_SQUARED_CORRELATION = 9.0, 0.8
# Correlations are those of the residuals of this many random errors. Unrelated meters then seem
# tied less than once in 10¹¹ pairs.
_DRAWS = 32
# No row may be longer than this, and a meter with a smaller redundancy has no residual.
_LONGEST_ROW, _LEAST_REDUNDANCY = 1e8, 1e-7
_PAIRS_AT_ONCE, _MOST_NAMED = 1 << 22, 8


class Groups:
    """For a recording's meters, were they all read at once, at the grid's saved voltages.

    `std` is in each meter's own unit, and NaN for one that is never read.
    """

    def __init__(self, grid: Grid, recording: Recording, std: Float[np.ndarray, " meters"]) -> None:
        std = std[None] / np.abs(recording.meters["scale"].to_numpy())
        read = channels(grid, replace(recording.cut(slice(1)), values=0 * std, std=std))
        zero_injection = np.flatnonzero(grid.zero_injection)
        rows = _jacobian(read, zero_injection, grid.voltage)
        variance = np.where(np.isnan(read.values[0]), np.inf, read.variance[0])
        std = np.sqrt(np.r_[variance, np.zeros(2 * len(zero_injection))])
        length = np.sqrt(rows.multiply(rows).sum(axis=1))
        weighted = sparse.diags_array(1 / (np.maximum(std, length / _LONGEST_ROW) + 1e-30)) @ rows

        errors = np.random.default_rng(0).standard_normal((len(std), _DRAWS))
        fit = nearest_fit(weighted, errors, np.zeros((rows.shape[1], _DRAWS)))
        residuals = (errors - weighted @ fit)[: len(variance)]
        size = np.linalg.norm(residuals, axis=1, keepdims=True)
        is_checked = (size**2 > _LEAST_REDUNDANCY * _DRAWS) & np.isfinite(variance)[:, None]
        directions = np.where(is_checked, residuals / (size + 1e-30), 0)
        # A meter without a channel takes the last row.
        self._directions = np.r_[directions, np.zeros((1, _DRAWS))][read.of_reading[0]]
        self._directions, self._meters = self._directions.astype(np.float32), recording.meters

    def named(
        self, meters: Int[np.ndarray, " n"], normalised: Float[np.ndarray, " n"]
    ) -> np.ndarray:
        """For each suspect, the other meters that would explain as much, as text."""
        suspects, which = np.unique(meters, return_inverse=True)
        texts = np.full(len(meters), "", object)
        close = self._correlated(suspects)
        named = np.unique([other for others, _ in close.values() for other in others]).astype(int)
        names = dict(zip(named, meters_in(self._meters.iloc[named]), strict=True))
        for row in np.flatnonzero(np.isin(which, list(close))):
            others, squared = close[which[row]]
            # Rounding must not part a critical set, however large the error.
            tied = others[1 - squared < max(_TIE / max(normalised[row] ** 2, 1), 1e-5)]
            if len(tied):
                texts[row] = mentioned([names[other] for other in tied], _MOST_NAMED)
        return texts

    def _correlated(self, suspects: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By its place in `suspects`, the meters that each is close to, and their ρ²."""
        found, size = {}, max(_PAIRS_AT_ONCE // len(self._directions), 1)
        for start in range(0, len(suspects), size):
            some = suspects[start : start + size]
            squared = np.square(self._directions[some] @ self._directions.T)
            squared[np.arange(len(some)), some] = 0
            for row in np.flatnonzero(squared.max(axis=1) > _LEAST_SQUARED_CORRELATION):
                others = np.flatnonzero(squared[row] > _LEAST_SQUARED_CORRELATION)
                found[start + int(row)] = others, squared[row, others]
        return found


_latest: WeakKeyDictionary[Switchgear, tuple[pd.DataFrame, bytes, Groups]] = WeakKeyDictionary()


def groups_at(
    grid: Grid, positions: np.ndarray, recording: Recording, std: Float[np.ndarray, " meters"]
) -> Groups:
    """A network's latest groups are kept, since a stream asks for the same in every frame."""
    switchgear, key = grid.switchgear, positions.tobytes() + std.tobytes()
    kept = _latest.get(switchgear)
    if kept is None or kept[0] is not recording.meters or kept[1] != key:
        if not np.array_equal(positions, grid.positions):
            grid = switchgear.grid_at(positions)
        kept = _latest[switchgear] = recording.meters, key, Groups(grid, recording, std)
    return kept[2]


def _jacobian(read: Channels, zero_injection: np.ndarray, voltage: np.ndarray) -> sparse.csr_array:
    """Of the channels and then of the zero injections, by each node's log |V| and angle.

    No angle is held, so that turning them all stands for the PMUs' unknown angle reference.
    """
    quantity = np.r_[read.meters.quantity, np.repeat(["p", "q"], len(zero_injection))]
    port = np.r_[read.meters.port, zero_injection, zero_injection]
    return polar_jacobian(quantity, read.port_node[port], read.port_admittance[port], voltage)
