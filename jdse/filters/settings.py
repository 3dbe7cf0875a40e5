"""The filters' settings by name: defaults, checks, and their form as `Params`."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jdse.errors import InputError, unknown
from jdse.filters.regression.solvers import SOLVERS
from jdse.filters.types import Params

Settings = dict[str, Any]

_HOLT = {"holt_level": 0.5, "holt_trend": 0.1}
_UNSCENTED = {"alpha": 1.0, "beta": 0.1}
_FIXED_POINT = {"tol": 1e-6, "max_iter": 100, "solver": "auto"}
_LEARNING = {"forgetting": 0.9, "jump": 4.0}

# The paper's filters have the values of its Table II.
DEFAULTS: dict[str, Settings] = {
    "ekf": _HOLT,
    "ukf": _UNSCENTED | _HOLT,
    "mcc-ukf": _UNSCENTED | {"eta": 5.0} | _FIXED_POINT | _HOLT,
    "ckmc-ukf": _UNSCENTED | {"sigma1": 1.8} | _FIXED_POINT | _HOLT,
    "ckmmc-ukf": _UNSCENTED | {"sigma1": 1.5, "sigma2": 1.5} | _FIXED_POINT | _HOLT,
    "adaptive-ckmmc": {"sigma1": 16.0, "sigma2": 60.0, "tol": 1e-6, "max_iter": 100} | _LEARNING,
    "sparse-ckmmc": {"sigma1": 64.0, "sigma2": 240.0, "tol": 0.01, "max_iter": 40}
    | (_LEARNING | {"jump": 3.0}),
    "wls": {"tol": 1e-9, "max_iter": 100, "zero_injections": 1},
}
MIXTURES = ("ckmmc-ukf", "adaptive-ckmmc", "sparse-ckmmc")
MOST_KERNELS = 64

_Rule = tuple[Callable[[float], bool], str]
_POSITIVE: _Rule = (lambda value: value > 0, "above 0")
_NOT_NEGATIVE: _Rule = (lambda value: value >= 0, "0 or more")
_FRACTION: _Rule = (lambda value: 0 <= value <= 1, "from 0 to 1")
_RULES: dict[str, _Rule] = {
    **dict.fromkeys(("alpha", "eta", "sigma", "tol", "jump", "r"), _POSITIVE),
    **dict.fromkeys(("beta", "delta", "q", "p0"), _NOT_NEGATIVE),
    **dict.fromkeys(("holt_level", "holt_trend", "forgetting"), _FRACTION),
    "max_iter": (lambda value: value % 1 == 0 and 1 <= value <= 1e9, "a whole number from 1"),
    "zero_injections": (lambda value: value in (0, 1), "0 or 1"),
    "kernels": (lambda value: value in range(1, MOST_KERNELS + 1), f"1 to {MOST_KERNELS}"),
}
_NUMBERED = re.compile(r"(sigma|delta)([1-9]\d*)")
_KEYS = sorted({*_RULES, "solver", "sigma1", "sigma2", "delta1", "delta2"} - {"sigma", "delta"})


def require_filter(name: str, place: str = "") -> None:
    if name not in DEFAULTS:
        raise unknown("filter", name, DEFAULTS, place)


def checked(key: str, value: object, place: str = "") -> float | int | str:
    """A setting's value, which may be given as text, in its proper type."""
    numbered = _NUMBERED.fullmatch(key)
    if not numbered and key not in _KEYS:
        raise unknown("key", key, _KEYS, place)
    if key == "solver":
        if not isinstance(value, str) or value not in SOLVERS:
            raise unknown("solver", value, SOLVERS, place)
        return value
    holds, wanted = _RULES[numbered[1] if numbered else key]
    try:
        number = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (math.isfinite(number) and holds(number)):
        prefix = f"{place}: " if place else ""
        raise InputError(f"{prefix}{key} must be a number, {wanted}, not {value!r}")
    return int(number) if key in ("max_iter", "kernels", "zero_injections") else number


def applies(key: str, name: str) -> bool:
    """Whether a filter has any use for a key."""
    if key in ("q", "p0"):
        return name not in ("wls", "sparse-ckmmc")
    of_mixture = name in MIXTURES and (key == "kernels" or _NUMBERED.fullmatch(key) is not None)
    return key == "r" or key in DEFAULTS[name] or of_mixture


def resolve(name: str, given: Mapping[str, object] | None = None, place: str = "") -> Settings:
    """A filter's defaults, overlaid with those of the given settings that apply to it."""
    require_filter(name)
    values = {key: checked(key, value, place) for key, value in (given or {}).items()}
    own = {key: value for key, value in values.items() if applies(key, name)}
    settings = DEFAULTS[name] | own
    return _with_every_kernel(settings, own) if name in MIXTURES else settings


def _with_every_kernel(settings: Settings, given: Settings) -> Settings:
    """List each kernel's width and share. Shares not given split what is left of 1."""
    highest = max(
        (int(match[2]) for key in given if (match := _NUMBERED.fullmatch(key))), default=0
    )
    count = settings.get("kernels", max(highest, 2))
    if highest > min(count, MOST_KERNELS):
        raise InputError(f"kernel {highest} is set, but there are only {min(count, MOST_KERNELS)}")
    numbers = range(1, count + 1)
    unset = [k for k in numbers if f"sigma{k}" not in settings]
    if unset and "kernels" not in given:
        raise InputError(f"kernel {highest} is set, so sigma{unset[0]} needs a value too")
    widths = {f"sigma{k}": settings.get(f"sigma{k}", settings["sigma2"]) for k in numbers}

    shares = {f"delta{k}": given.get(f"delta{k}") for k in numbers}
    known = [share for share in shares.values() if share is not None]
    left = (1 - sum(known)) / (count - len(known)) if len(known) < count else 0
    if left < 0 or sum(known) + left == 0:
        raise InputError("the deltas must not all be 0, nor sum to over 1 while one is left unset")
    shares = {key: left if share is None else share for key, share in shares.items()}
    others = {key: value for key, value in settings.items() if not _NUMBERED.fullmatch(key)}
    return widths | shares | others | {"kernels": count}


def is_width(key: str) -> bool:
    return key == "eta" or key.startswith("sigma")


def as_params(
    settings: Mapping[str, Any], process_cov: ArrayLike, reading_cov: ArrayLike
) -> Params:
    """Resolved settings, whose numbers may be traced, as a pytree in the default precision."""
    full = _UNSCENTED | _HOLT | _FIXED_POINT | _LEARNING | dict(settings)
    widths = [full[key] for key in settings if is_width(key)] or [1.0]
    numbers = full | {
        "process_cov": full.get("q", process_cov),
        "reading_cov": full.get("r", reading_cov),
        "widths": widths,
        "mixture": [full.get(f"delta{k + 1}", 1.0) for k in range(len(widths))],
    }
    kinds = dict.fromkeys(Params._fields, float) | {"max_iter": jnp.int32}
    return Params(**{key: jnp.asarray(numbers[key], kind) for key, kind in kinds.items()})
