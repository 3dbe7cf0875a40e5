"""Which filters to run, and with what settings, from names, parameter files and overrides."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jdse.errors import InputError, warn
from jdse.filters.settings import Settings, applies, checked, require_filter, resolve
from jdse.io.params import ParamsFile, ParamsSource, load_params


class Choice(NamedTuple):
    filter: str
    given: Settings

    def resolved(self, more: Mapping[str, object] | None = None) -> Settings:
        return resolve(self.filter, self.given | dict(more or {}))


def choose(
    filters: str | Sequence[str] | None,
    default: Sequence[str],
    params: ParamsSource | Sequence[ParamsSource] | None,
    settings: Mapping[str, object] | None,
) -> list[Choice]:
    """Filters left unnamed are those of the parameter files, or failing that the default."""
    sources: Any = (
        params if isinstance(params, list | tuple) else [] if params is None else [params]
    )
    files = [_checked_file(load_params(source)) for source in sources]
    if isinstance(filters, str):
        filters = [name.strip() for name in filters.split(",")]
    names = list(dict.fromkeys(filters or [file.filter for file in files] or default))
    for name in names:
        require_filter(name)

    tuned: dict[str, Settings] = {}
    for file in files:
        if file.filter not in names:
            raise InputError(
                f"{file.place}: these parameters are for {file.filter}, not {' or '.join(names)}"
            )
        if tuned.setdefault(file.filter, file.params) is not file.params:
            raise InputError(f"{file.place}: a second parameter file for {file.filter}")

    overrides = {key: checked(key, value) for key, value in (settings or {}).items()}
    choices = [Choice(name, tuned.get(name, {}) | overrides) for name in names]
    for choice in choices:
        choice.resolved()
    warn_of_idle_keys(overrides, names)
    return choices


def warn_of_idle_keys(keys: Iterable[str], names: Sequence[str]) -> None:
    if idle := [key for key in keys if not any(applies(key, name) for name in names)]:
        warn(f"setting {', '.join(idle)} has no effect on {', '.join(names)}")


def _checked_file(file: ParamsFile) -> ParamsFile:
    require_filter(file.filter, file.place)
    resolve(file.filter, file.params, file.place)
    warn_of_idle_keys(file.params, [file.filter])
    return file
