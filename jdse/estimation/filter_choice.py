"""Which filter estimates a recording."""

from collections.abc import Mapping, Sequence

from jdse.errors import InputError, warn
from jdse.filters.settings import Settings
from jdse.io.filter_choice import choose
from jdse.io.params import ParamsSource

DEFAULT_FILTER = "sparse-ckmmc"
SPARSE_FILTERS = (DEFAULT_FILTER, "wls")


def choose_one(
    filter: str | None,
    params: ParamsSource | Sequence[ParamsSource] | None,
    settings: Mapping[str, object] | None,
) -> tuple[str, Settings]:
    # A Q or a P₀ is in voltages, and has a meaning for a dense filter only.
    default = "adaptive-ckmmc" if {"q", "p0"} & set(settings or {}) else DEFAULT_FILTER
    choice, *others = choose(filter, [default], params, settings)
    if others:
        raise InputError(f"choose one filter, not {choice.filter} and {others[0].filter}")
    if "r" in (resolved := choice.resolved()):
        warn("setting r has no effect on a recording, whose std_dev gives R")
    return choice.filter, resolved
