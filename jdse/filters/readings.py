"""Readings and inputs as the filters take them: one frame, or a series of frames."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdse.errors import InputError
from jdse.filters.arguments import (
    as_array,
    as_covariance,
    checked_params,
    is_traced,
    require_covariance_shape,
    require_semidefinite,
)
from jdse.filters.diagnostics import warn_of_coarse_readings
from jdse.filters.types import Params, Reading, State


def step_arguments(params: Params, state: State, reading: Any) -> tuple[Params, Reading]:
    """The arguments of `step`, checked. The frame's `variance` is R, wherever that came from."""
    checked, frame = checked_params(params, state), _as_reading(reading)
    if frame.value.ndim > 1 or np.ndim(frame.elapsed):
        raise InputError(
            "each step's readings must have shape (m,), and its elapsed be a number, "
            f"not {frame.value.shape} and {np.shape(frame.elapsed)}"
        )
    size = frame.value.size
    if frame.variance is None:
        variance = as_covariance(params.reading_cov, "reading_cov", size, may_be_infinite=True)
    else:
        variance = frame.variance
        require_covariance_shape(variance, "variance", size)
    _require_values(frame)
    warn_of_coarse_readings(frame.value, variance, variance.ndim == 2, state.mean.dtype)

    # Infinite readings count as missing.
    value, variance, elapsed = (
        jnp.asarray(part, state.mean.dtype) for part in (frame.value, variance, frame.elapsed)
    )
    value = jnp.atleast_1d(jnp.where(jnp.isfinite(value), value, jnp.nan))
    return checked, Reading(value, variance, elapsed)


def as_series(readings: Any) -> Reading:
    """Frames with a leading axis of steps in every field."""
    value, variance, elapsed = _as_reading(readings)
    if value.ndim == 0:
        raise InputError("readings must have shape (steps, m) or (steps,), not ()")
    steps = len(value)
    if np.shape(elapsed) not in ((), (1,), (steps,)):
        raise InputError(
            f"elapsed must be a number or have shape ({steps},), not {np.shape(elapsed)}"
        )
    if variance is not None and variance.shape[:1] != (steps,):
        if variance.shape not in ((), value.shape[1:], value.shape[1:] * 2):
            raise InputError(f"variance must have shape {value.shape}, not {variance.shape}")
        variance = _repeated(variance, (steps, *variance.shape))
    frames = Reading(value, variance, _repeated(elapsed, (steps,)))
    _require_values(frames)
    return frames


def as_inputs(inputs: Any, steps: int) -> Any:
    """A pytree of arrays with a row for each step. A list with an entry for each is one array."""

    def is_array(node: Any) -> bool:
        if not isinstance(node, list | tuple) or hasattr(node, "_fields") or len(node) != steps:
            return False
        are_columns = all(hasattr(part, "shape") and part.shape[:1] == (steps,) for part in node)
        return not are_columns and not any(isinstance(part, dict) for part in node)

    def checked(leaf: Any) -> Any:
        floats = as_array(leaf, "inputs")
        if floats.shape[:1] != (steps,):
            raise InputError(
                f"inputs must have a row for each step, so shape ({steps}, ...), not {floats.shape}"
            )
        if not is_traced(floats) and np.isnan(floats).any():
            raise InputError(f"inputs has a gap at step {np.argwhere(np.isnan(floats))[0, 0]}")
        # Whole numbers and flags stay so, since they may serve as indices.
        plain = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        return jnp.asarray(plain if plain.dtype.kind in "biu" else floats)

    def converted(leaf: Any) -> Any:
        is_phasor = hasattr(leaf, "dtype") and np.iscomplexobj(leaf)
        return checked(leaf.real) + 1j * checked(leaf.imag) if is_phasor else checked(leaf)

    return jax.tree.map(converted, inputs, is_leaf=is_array)


def _as_reading(reading: Any) -> Reading:
    value, variance, elapsed = reading if isinstance(reading, Reading) else Reading(reading)
    variance = None if variance is None else as_array(variance, "variance")
    return Reading(as_array(value, "readings"), variance, as_array(elapsed, "elapsed"))


def _repeated(array: Any, shape: tuple[int, ...]) -> Any:
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def _require_values(frames: Reading) -> None:
    value, variance, elapsed = frames
    if not is_traced(elapsed) and not np.all((np.asarray(elapsed) >= 0) & np.isfinite(elapsed)):
        raise InputError("elapsed must be finite, and 0 or more")
    if variance is None or is_traced(variance):
        return
    known = np.asarray(variance)
    is_matrix = known.ndim == np.ndim(elapsed) + 2 and known.shape[-1] == known.shape[-2]
    require_semidefinite(known, "variance", is_matrix)
    is_paired = known.shape == value.shape and not is_traced(value)
    if is_paired and np.any(np.isnan(known) & np.isfinite(np.asarray(value))):
        raise InputError("variance is missing for a reading that is not")
