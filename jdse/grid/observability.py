"""Which nodes' voltages a set of readings determines."""

import jax
import numpy as np
from jaxtyping import Bool
from scipy import linalg

from jdse.grid.coordinates import flow_inputs
from jdse.grid.measurement import Measurement, measurement_function
from jdse.grid.network import Grid
from jdse.grid.state import split_state, start_state

# The variance of something undetermined follows a trace of added information. That of anything
# else does not, so two traces tell them apart whatever the scale.
_FAINT, _FAINTER = 1e-9, 1e-11


class Observability:
    """A linear analysis near the solved case, in power-flow coordinates. It needs float64.

    With `zero_injections`, nodes with nothing connected are known to draw no power.
    """

    def __init__(self, grid: Grid, zero_injections: bool) -> None:
        inputs, start = flow_inputs(grid), start_state(grid)
        # A little off the solved case, where a branch may happen to carry no current.
        self._point = start + 1e-7 * np.random.default_rng(0).standard_normal(len(start))
        to_inputs = _jacobian(measurement_function(grid, inputs), self._point)
        self._grid, self._to_state = grid, np.linalg.pinv(to_inputs, rcond=1e-14)
        self._known = 1.0 * (zero_injections & grid.idle[inputs.port])

    def undetermined(
        self, measure: Measurement, present: Bool[np.ndarray, "frames m"]
    ) -> Bool[np.ndarray, "frames nodes"]:
        rows = np.asarray(_jacobian(measure, self._point)) @ self._to_state
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows /= np.where(lengths > 0, lengths, 1)
        packed = np.packbits(present, axis=1)
        _, first, which = np.unique(packed, axis=0, return_index=True, return_inverse=True)
        return np.array([self._left_open_by(rows[present[frame]]) for frame in first])[which]

    def _left_open_by(self, rows: np.ndarray) -> Bool[np.ndarray, " nodes"]:
        information = rows.T @ rows

        def root(trace: float) -> np.ndarray:
            return np.linalg.cholesky(information + np.diag(self._known + trace))

        def variance(lower: np.ndarray) -> np.ndarray:
            return np.sum(linalg.solve_triangular(lower, self._to_state.T, lower=True) ** 2, axis=0)

        fainter = root(_FAINTER)
        if fainter.diagonal().min() ** 2 > 1e6 * _FAINTER:
            return np.zeros(self._grid.nodes, bool)
        loose = variance(fainter) > 10 * variance(root(_FAINT))
        magnitude, angle = split_state(self._grid, 1.0 * loose, slack_angle=0)
        return magnitude + angle > 0


_jacobian = jax.jit(lambda read, point: jax.jacfwd(read)(point))
