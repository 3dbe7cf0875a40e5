"""The filters by name, assembled from their parts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import ArrayLike

from jdse.errors import InputError
from jdse.filters.adaptive.filter import AdaptiveFilter
from jdse.filters.arguments import as_angles, as_array, as_covariance
from jdse.filters.driver import Filter
from jdse.filters.kalman.filter import KalmanFilter
from jdse.filters.kalman.predict import Holt, Transition
from jdse.filters.kernels import Kernel, cauchy, gaussian
from jdse.filters.regression.linearise import first_order, unscented
from jdse.filters.regression.solvers import SOLVERS
from jdse.filters.settings import applies, as_params, checked, require_filter, resolve
from jdse.filters.types import Function, Params
from jdse.filters.wls import Snapshot

PAPER_FILTERS = {
    "ekf": (first_order, None),
    "ukf": (unscented, None),
    "mcc-ukf": (unscented, gaussian),
    "ckmc-ukf": (unscented, cauchy),
    "ckmmc-ukf": (unscented, cauchy),
}


def make_filter(
    name: str,
    measure: Callable[..., Any],
    transition: Callable[..., Any] | None = None,
    *,
    angles: Sequence[int] = (),
    kernel: Kernel | None = None,
    solver: str = "auto",
    coordinates: Function | None = None,
    groups: ArrayLike | None = None,
) -> Filter:
    """Build a filter for any model.

    Args:
        name: `ekf`, `ukf`, `mcc-ukf`, `ckmc-ukf`, `ckmmc-ukf`, `adaptive-ckmmc` or `wls`.
        measure: From a state to the readings it would give. In a run with `inputs`, it and
            `transition` also take that step's inputs.
        transition: From a state to the next, for the paper's five filters. Holt's forecast if
            left out.
        angles: The places of the readings that are angles in radians, and so wrap at 2π.
        kernel: `kernel(squared_error, width)`, in place of the filter's own.
        solver: `auto`, or `pinv` for the paper's Algorithm 1.
        coordinates: For `adaptive-ckmmc`, an invertible function of the state. The random walk,
            and so every covariance given to the filter, is then in its terms.
        groups: For `adaptive-ckmmc`, a row for each set of entries that tend to scale together,
            holding the relative size of a usual step there and 0 elsewhere.
    """
    require_filter(name)
    if name == "sparse-ckmmc":
        raise InputError(f"{name} is for recordings of a grid; its dense kin is adaptive-ckmmc")
    checked("solver", solver)
    if name not in PAPER_FILTERS and transition is not None:
        raise InputError(f"{name} takes no transition")
    if name != "adaptive-ckmmc" and not (coordinates is None and groups is None):
        raise InputError(f"{name} takes no coordinates or groups")
    if kernel is not None and not callable(kernel):
        raise InputError("kernel must be a function of the squared error and a width")
    if kernel is not None and name in ("ekf", "ukf", "wls"):
        raise InputError(f"{name} takes no kernel")
    measure, wrapped = _as_pytree(measure, "measure"), as_angles(angles)
    if name == "wls":
        return Snapshot(measure, wrapped)
    if name == "adaptive-ckmmc":
        coordinates = None if coordinates is None else _as_pytree(coordinates, "coordinates")
        together = None if groups is None else jnp.asarray(as_array(groups, "groups"), float)
        return AdaptiveFilter(measure, coordinates, together, kernel or cauchy, wrapped)
    linearise, own_kernel = PAPER_FILTERS[name]
    forecaster = Holt() if transition is None else Transition(_as_pytree(transition, "transition"))
    return KalmanFilter(
        forecaster, measure, linearise, kernel or own_kernel, SOLVERS[solver], wrapped
    )


def make_params(
    name: str, process_cov: ArrayLike, reading_cov: ArrayLike, **settings: float
) -> Params:
    """A filter's default parameters, with Q, R and any settings such as `sigma1=16`.

    The settings are checked, so they must be plain numbers. Under `vmap` or `grad`, put traced
    values in with `params._replace(widths=...)`.
    """
    resolved = resolve(name, settings)
    for key in settings:
        if key in ("solver", "p0") or not applies(key, name):
            raise InputError(f"'{key}' is not among the parameters of {name}")
    return as_params(
        resolved,
        as_covariance(process_cov, "process_cov"),
        as_covariance(reading_cov, "reading_cov", may_be_infinite=True),
    )


def _as_pytree(function: Function, name: str) -> Function:
    if not callable(function):
        raise InputError(f"{name} must be a function of the state, such as `lambda x: H @ x`")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function
