"""Which filters to run, and with what settings, from names, parameter files and overrides."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jdse.errors import InputError, unknown, warn
from jdse.filters.settings import DEFAULTS, Settings, applies, checked, require_filter, resolve
from jdse.io.params import ParamsFile, ParamsSource, load_params

# The paper's names for two of its filters once they are tuned.
TUNED = {"bwb-ukf": "ukf", "bwb-ckmmc-ukf": "ckmmc-ukf"}


class Choice(NamedTuple):
    name: str
    given: Settings

    @property
    def filter(self) -> str:
        return TUNED.get(self.name, self.name)

    def resolved(self, more: Mapping[str, object] | None = None) -> Settings:
        return resolve(self.filter, self.given | dict(more or {}))


def choose(
    filters: str | Sequence[str] | None,
    default: Sequence[str],
    params: ParamsSource | Sequence[ParamsSource] | None,
    settings: Mapping[str, object] | None,
    tuned: bool = False,
) -> list[Choice]:
    """Filters left unnamed are those of the parameter files, or failing that the default.

    `tuned` allows the names in `TUNED`, for a caller that will find their settings.
    """
    sources: Any = (
        params if isinstance(params, list | tuple) else [] if params is None else [params]
    )
    files = [_checked_file(load_params(source)) for source in sources]
    if isinstance(filters, str):
        filters = [name.strip() for name in filters.split(",")]
    names = list(dict.fromkeys(filters or [file.filter for file in files] or default))
    for name in names:
        _require_name(name, tuned)

    from_files: dict[str, Settings] = {}
    for file in files:
        if file.filter not in names:
            raise InputError(
                f"{file.place}: these parameters are for {file.filter}, not {' or '.join(names)}"
            )
        if from_files.setdefault(file.filter, file.params) is not file.params:
            raise InputError(f"{file.place}: a second parameter file for {file.filter}")

    overrides = {key: checked(key, value) for key, value in (settings or {}).items()}
    choices = [Choice(name, from_files.get(name, {}) | overrides) for name in names]
    for choice in choices:
        choice.resolved()
    warn_of_unused_keys(overrides, [choice.filter for choice in choices])
    return choices


def warn_of_unused_keys(keys: Iterable[str], names: Sequence[str]) -> None:
    if unused := [key for key in keys if not any(applies(key, name) for name in names)]:
        warn(f"setting {', '.join(unused)} has no effect on {', '.join(names)}")


def _require_name(name: str, tuned: bool) -> None:
    if name in TUNED and not tuned:
        raise InputError(
            f"{name} is {TUNED[name]} as simulate tunes it; here, run tune with the filter "
            f"{TUNED[name]}, and give its file as params"
        )
    if name not in (known := [*DEFAULTS, *(TUNED if tuned else ())]):
        raise unknown("filter", name, known)


def _checked_file(file: ParamsFile) -> ParamsFile:
    require_filter(file.filter, file.place)
    resolve(file.filter, file.params, file.place)
    warn_of_unused_keys(file.params, [file.filter])
    return file
