"""Warnings about a run. They need its values, so inside `jit` there are none."""

from typing import Any

import numpy as np

from jdse.errors import warn
from jdse.filters.arguments import is_traced
from jdse.filters.types import State

# Rounding begins to show in the error when neighbouring numbers are this many σ apart.
_COARSE = 0.25
# An entry of the state with a σ below this is taken to be known exactly.
_KNOWN = 1e-7
_REMEDIES = {
    "float32": 'call jax.config.update("jax_enable_x64", True) first, and pass float64 arrays',
    "float64": "subtract an offset",
}


def warn_of_coarse_readings(value: Any, cov: Any, is_matrix: bool, dtype: Any) -> bool:
    """Warn if most readings of some meter are too large for the precision to resolve their σ."""
    if is_traced((value, cov)) or not np.size(value):
        return False
    variance = np.diagonal(cov, axis1=-2, axis2=-1) if is_matrix else np.asarray(cov)
    value, std = np.broadcast_arrays(np.atleast_2d(np.abs(np.asarray(value, dtype))), variance**0.5)
    coarse = (std > 0) & (np.spacing(value) > _COARSE * std)
    coarse &= 2 * coarse.sum(axis=0) > np.isfinite(value).sum(axis=0)
    if coarse.any():
        _warn_of_precision("these readings", value[coarse][0], std[coarse][0])
    return bool(coarse.any())


def warn_of_coarse_state(state: State) -> None:
    if is_traced((state.mean, state.cov)) or np.ndim(state.cov) != 2:
        return
    size, std = np.abs(np.asarray(state.mean)), np.abs(np.diagonal(state.cov)) ** 0.5
    coarse = (std > _KNOWN) & (np.spacing(size) > std)
    if coarse.any():
        _warn_of_precision("this state", size[coarse][0], std[coarse][0])


def warn_of_failures(finite: Any, converged: Any) -> None:
    """Warn of steps whose estimate was not finite, or whose solver did not converge."""
    if is_traced((finite, converged)):
        return
    lost, unconverged = np.flatnonzero(~np.asarray(finite)), np.flatnonzero(~np.asarray(converged))
    if len(lost):
        warn(
            f"the filter diverged: its estimate is not finite at step {lost[0]}, counting from 0; "
            "check that the model is finite there, even a few σ from the estimate"
        )
    elif len(unconverged):
        warn(
            f"{len(unconverged)} of {len(converged)} steps did not converge, first step "
            f"{unconverged[0]}, counting from 0; see info.converged, and try a larger max_iter"
        )


def _warn_of_precision(what: str, size: np.floating, std: float) -> None:
    warn(
        f"the precision of {size.dtype} cannot resolve {what}: near {size:.3g} its numbers are "
        f"{np.spacing(size):.2g} apart, and σ is {std:.2g}; "
        + _REMEDIES.get(size.dtype.name, _REMEDIES["float32"])
    )
