"""A filter's settings: checked against its entry, resolved, and in the form that `step` takes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jdse.errors import InputError, unknown
from jdse.filters.registry import (
    ADAPTIVE,
    FILTERS,
    FORECAST,
    MOST_KERNELS,
    NAMESAKE,
    NUMBERED,
    Range,
    entry,
)
from jdse.filters.types import NamedParams, Params

Settings = dict[str, Any]

_COVARIANCES = {"q": "process_cov", "r": "reading_cov"}


def checked(names: Iterable[str], key: str, value: object, place: str = "") -> float | int | str:
    """A value, which may be text, as the first of these filters to have the key takes it.

    If none has, any other filter's key will do, so that the caller can say that it has no effect.
    """
    entries = [*map(entry, names), *FILTERS.values()]
    owner = next((each for each in entries if each.setting(key)), None)
    if owner is None or (setting := owner.setting(key)) is None:
        raise unknown("key", key, sorted({k for each in entries for k in each.settings}), place)
    if not isinstance(setting.allowed, Range):
        if not isinstance(value, str) or value not in setting.allowed:
            raise unknown(key, value, setting.allowed, place)
        return value
    try:
        number = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    holds, wording, is_whole = setting.allowed
    if not (math.isfinite(number) and holds(number)):
        prefix = f"{place}: " if place else ""
        whose = f" of {owner.name} ({owner.summary})" if owner.is_plugin else ""
        raise InputError(f"{prefix}{key}{whose} must be a number, {wording}, not {value!r}")
    return int(number) if is_whole else number


def has_effect(key: str, name: str, settings: Mapping[str, object]) -> bool:
    """Whether a filter with these settings has any use for a key."""
    filter = entry(name)
    if key.startswith("holt") and filter.shares(key):
        return settings.get("forecast") != "walk"
    return filter.setting(key) is not None


def resolve(name: str, given: Mapping[str, object] | None = None, place: str = "") -> Settings:
    """A filter's defaults, overlaid with those of the given settings that it has."""
    filter = entry(name)
    values = {
        key: checked([name], key, value, place)
        for key, value in (given or {}).items()
        if filter.setting(key) or not _is_known(key)
    }
    settings = filter.defaults | values
    return _with_every_kernel(settings, values) if filter.is_mixture else settings


def _is_known(key: str) -> bool:
    return any(each.setting(key) for each in FILTERS.values())


def _with_every_kernel(settings: Settings, given: Settings) -> Settings:
    """List each kernel's width and share. Shares not given split what is left of 1."""
    highest = max((int(match[2]) for key in given if (match := NUMBERED.fullmatch(key))), default=0)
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
    others = {key: value for key, value in settings.items() if not NUMBERED.fullmatch(key)}
    return widths | shares | others | {"kernels": count}


def assumed(name: str, settings: Mapping[str, Any], key: str, otherwise: Any) -> Any:
    """The variance `q`, `r` or `p0`, if it is set and the filter means just that by it."""
    return settings.get(key, otherwise) if entry(name).shares(key) else otherwise


def static_settings(name: str, settings: Mapping[str, Any]) -> Settings:
    """Those that a compiled program depends on. All others are traced."""
    own = entry(name).settings
    return {key: value for key, value in settings.items() if key in own and own[key].is_static}


def as_params(
    name: str, settings: Mapping[str, Any], process_cov: ArrayLike, reading_cov: ArrayLike
) -> Any:
    """Resolved settings, whose numbers may be traced, as a pytree in the default precision."""
    filter = entry(name)
    numbers = {
        "process_cov": assumed(name, settings, "q", process_cov),
        "reading_cov": assumed(name, settings, "r", reading_cov),
    }
    if filter.has_named_params:
        for key, setting in filter.settings.items():
            if (
                key in settings
                and not setting.is_static
                and (key in FORECAST or not filter.shares(key))
            ):
                numbers[key] = settings[key]
        return NamedParams(**{key: _array(value, float) for key, value in numbers.items()})
    # The fields that this filter never reads hold another's defaults.
    numbers = ADAPTIVE.defaults | NAMESAKE.defaults | dict(settings) | numbers
    widths = [settings[key] for key in settings if _is_width(key)] or [1.0]
    numbers |= {
        "widths": widths,
        "mixture": [settings.get(f"delta{k + 1}", 1.0) for k in range(len(widths))],
    }
    kinds = dict.fromkeys(Params._fields, float) | {"max_iter": jnp.int32}
    return Params(**{key: _array(numbers[key], kind) for key, kind in kinds.items()})


def _array(value: Any, kind: Any) -> jax.Array:
    """Plain numbers are converted on the host, since `jnp.asarray` compiles a program to do it."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, kind)
    return jax.device_put(np.asarray(value, kind))


def with_values(params: Any, values: Mapping[str, Any]) -> Any:
    """The parameters with some settings replaced, by values that may be traced."""
    for key, value in values.items():
        kernel = int(match[2]) - 1 if (match := NUMBERED.fullmatch(key)) else 0
        if key in params._asdict():
            params = params._replace(**{key: value})
        elif key in _COVARIANCES:
            params = params._replace(**{_COVARIANCES[key]: value})
        elif _is_width(key):
            params = params._replace(widths=params.widths.at[kernel].set(value))
        else:
            params = params._replace(mixture=params.mixture.at[kernel].set(value))
    return params


def _is_width(key: str) -> bool:
    """Whether `Params` holds it among its `widths`."""
    return key == "eta" or key.startswith("sigma")
