"""Warnings about a run. They need its values, so inside `jit` there are none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jdse.errors import listed, warn
from jdse.filters.arguments import is_traced
from jdse.filters.model import ModelFunction
from jdse.filters.types import Function, Info, State

# Rounding begins to show in the error when neighbouring numbers are this many σ apart.
_COARSE = 0.25
# An entry of the state with a σ below this is taken to be known exactly.
_KNOWN = 1e-7
# A smoothed variance is in doubt once rounding may have added this share to it.
_BLURRED = 0.03
# A reading is rejected if it lies this many σ from the estimate, and has lost half its weight.
_FAR = 3.0
# This many of a meter's readings rejected in a row are no chance: anywhere, and at the very end.
_STREAK, _LAST_STREAK = 10, 5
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


def warn_of_vague_smoothing(blur: Any) -> None:
    """Warn of steps at which one covariance had to hold variances too far apart in size."""
    if not is_traced(blur) and len(steps := np.flatnonzero(np.asarray(blur) > _BLURRED)):
        wider = f", or {_REMEDIES['float32']}" if blur.dtype != np.float64 else ""
        warn(
            f"the precision of {blur.dtype} cannot hold so vague an estimate beside such precise "
            f"readings, so the smoothing may be wrong up to step {steps[-1] + 1}, counting from 0; "
            f"start from a smaller variance{wider}"
        )


def is_rejected(info: Info) -> Bool[Array, " m"]:
    return (jnp.abs(info.residual) > _FAR) & (info.weight < 0.5)


def warn_of_lock_out(
    rejected: Any, value: Any, measure: Function | None, last: State, inputs: Any
) -> None:
    """Warn of meters that were rejected step after step, unless other meters outvoted them.

    A robust filter that has once believed bad readings takes the sound ones for outliers.
    """
    if is_traced((rejected, value, last, inputs)) or not np.any(rejected):
        return
    rejected = np.reshape(np.asarray(rejected), (len(value), -1))
    present = np.isfinite(np.asarray(value)).reshape(len(value), -1)
    if rejected.shape != present.shape:
        return
    locked = np.column_stack(
        [_in_a_streak(*meter) for meter in zip(rejected.T, present.T, strict=True)]
    )
    patterns, firsts = np.unique(locked, axis=0, return_index=True)
    for step in sorted(firsts[patterns.any(axis=1)]):
        meters = locked[step]
        during = locked[:, meters].all(axis=1)
        accepted = 2 * (present & ~rejected)[during].sum(axis=0) > present[during].sum(axis=0)
        driving = jax.tree.map(lambda series, at=step: series[at], inputs)
        if measure is None or not _are_outvoted(
            meters, accepted, ModelFunction(measure, driving, "measure", len(meters)), last
        ):
            warn(
                f"the filter may be locked out: from step {step} it rejected "
                f"{(rejected & locked)[:, meters].sum()} of the {present[:, meters].sum()} "
                f"readings of meter {listed(np.flatnonzero(meters))}, counting from 0, and no "
                "other meters outvote them; if they are sound, drop the readings that "
                "misled it, start nearer the truth, or give a larger Q or wider kernels"
            )
            return


def _in_a_streak(rejected: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The steps that lie in a long run of one meter's rejected readings. Gaps break no run."""
    steps, within = np.flatnonzero(present), np.zeros_like(present)
    edges = np.flatnonzero(np.diff(np.r_[0, rejected[steps], 0])).reshape(-1, 2)
    for first, end in edges[np.diff(edges)[:, 0] >= _LAST_STREAK]:
        within[steps[first] : steps[end - 1] + 1] = end - first >= _STREAK or end == len(steps)
    return within


def _are_outvoted(
    meters: np.ndarray, accepted: np.ndarray, measure: ModelFunction, near: State
) -> bool:
    """Whether, along every direction of the state that `meters` see, the accepted are a majority.

    Each meter has one vote, so its row of the Jacobian is scaled to unit length. The largest
    eigenvalue of the meters' block of the hat matrix is then their largest share of any vote.
    """
    rows = np.asarray(jax.jacfwd(measure)(near.mean), float) * np.abs(np.diagonal(near.cov)) ** 0.5
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny
    if not np.isfinite(rows).all():
        return False
    hat = rows[meters] @ np.linalg.pinv(rows[meters | accepted])
    return np.linalg.norm(hat, 2) ** 2 < 0.499


def _warn_of_precision(what: str, size: np.floating, std: float) -> None:
    warn(
        f"the precision of {size.dtype} cannot resolve {what}: near {size:.3g} its numbers are "
        f"{np.spacing(size):.2g} apart, and σ is {std:.2g}; "
        + _REMEDIES.get(size.dtype.name, _REMEDIES["float32"])
    )
