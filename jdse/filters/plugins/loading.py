"""Adding a user's filter to the registry: from Python, a file, or an installed package."""

import inspect
import math
import os
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import invalidate_caches
from importlib.metadata import entry_points
from itertools import count
from numbers import Real
from pathlib import Path
from typing import Any

from jdse.errors import InputError
from jdse.filters.plugins.fingerprint import Fingerprint, is_library
from jdse.filters.registry import (
    ASSUMED,
    FAILURES,
    FILTERS,
    FORECAST,
    Entry,
    Setting,
    entry,
    tuned_names,
)

PluginFiles = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

GROUP = "jdse.filters"
_NAME = re.compile(r"\w[\w.+-]*")
_RESERVED = ("process_cov", "reading_cov", "forecast")
# Bounds that span this factor or more are searched on a log scale.
_LOGARITHMIC_SPAN = 100


@dataclass
class _EarlierPlugins:
    """What the plugin files of earlier jobs left behind, which those of a later one replace."""

    filters: set[str] = field(default_factory=set)
    modules: set[str] = field(default_factory=set)
    folders: set[str] = field(default_factory=set)


_loaded, _numbers = _EarlierPlugins(), count()
_importing: list[str] = []


def register_filter(
    name: str,
    build: Callable[..., Any],
    settings: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    *,
    smooths: bool = False,
) -> None:
    """Give a filter of your own a name, under which it runs wherever a built-in one does.

    Args:
        build: `build(measure, transition)` returns an object with `init(mean, cov)`, which gives a
            `State`, and `step(params, state, reading)`, which gives the next `State` and an `Info`
            or None. It is called inside the trace, with that step's forecast.
        settings: Each setting's default. `params` has them as traced attributes, beside the
            matrices `process_cov` and `reading_cov`.
        bounds: For some settings, the range that `tune` searches.
        smooths: Whether the filter's forecast is the transition's, with `process_cov` added. The
            Rauch–Tung–Striebel smoother and `log_likelihood` can then follow it.
    """
    from jdse.filters.plugins.adapter import Plugin

    file = inspect.stack(0)[1].filename
    file = _importing[-1] if file == __file__ else file
    try:
        _require_free(name, build)
        if not callable(build):
            raise InputError(f"build must be a function, not a {type(build).__name__}")
        own = _own_settings({} if settings is None else settings, {} if bounds is None else bounds)
    except InputError as error:
        raise InputError(f"{file}: {name}: {error}") from None
    fingerprint = Fingerprint(build, Path(file) if _importing else None)
    _loaded.filters.discard(name)
    FILTERS[name] = Entry(
        name,
        f"from {Path(file).name}",
        own | {key: each for key, each in (FORECAST | ASSUMED).items() if key not in own},
        dense=Plugin(name, build, tuple(own), smooths, file, fingerprint),
        smooths=smooths,
        ignores_padding=False,
        code=fingerprint,
    )


@contextmanager
def registered_for_now(build: Any, settings: Mapping[str, float] | None) -> Iterator[str]:
    """Gives the name of a filter that leaves the registry again."""
    name = f"build-{next(_numbers)}"
    _importing.append(getattr(getattr(build, "__code__", None), "co_filename", name))
    try:
        register_filter(name, build, settings)
    finally:
        _importing.pop()
    try:
        yield name
    finally:
        del FILTERS[name]


def _require_free(name: Any, build: Any) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError("a filter's name may have only letters, digits and - _ . +")
    if name in _loaded.filters or (name not in FILTERS and name not in tuned_names()):
        return
    holder: Any = entry(name, also=tuned_names()).dense
    if not hasattr(holder, "build"):
        raise InputError("that name is taken by a built-in filter")
    # A notebook's cell may be run again, and then defines the same function anew.
    labels = [
        (getattr(b, "__module__", 0), getattr(b, "__qualname__", b)) for b in (build, holder.build)
    ]
    if _importing or labels[0] != labels[1]:
        raise InputError(f"that name is taken by a filter from {holder.file}")


def _own_settings(defaults: Any, bounds: Any) -> dict[str, Setting]:
    if not (isinstance(defaults, Mapping) and isinstance(bounds, Mapping)):
        raise InputError("settings and bounds must be dicts, such as {'c': 1.3} and {'c': (1, 9)}")
    if unset := [key for key in bounds if key not in defaults]:
        raise InputError(f"{unset[0]} has bounds, but is not among the settings")
    own = {}
    for key, default in defaults.items():
        if not (isinstance(key, str) and key.isidentifier()) or key[0] == "_" or key in _RESERVED:
            raise InputError(f"a setting cannot be called {key!r}")
        if not _is_number(default):
            raise InputError(f"the setting {key} must be a finite number, not {default!r}")
        ends = _checked_bounds(key, bounds[key]) if key in bounds else None
        is_logarithmic = ends is not None and 0 < _LOGARITHMIC_SPAN * ends[0] <= ends[1]
        own[key] = Setting("", default=float(default), bounds=ends, is_logarithmic=is_logarithmic)
    return own


def _checked_bounds(key: str, given: Any) -> tuple[float, float]:
    ends = list(given) if hasattr(given, "__iter__") else []
    if len(ends) != 2 or not all(map(_is_number, ends)) or ends[0] >= ends[1]:
        raise InputError(f"the bounds of {key} must be two numbers, the lower first, not {given!r}")
    return float(ends[0]), float(ends[1])


def _is_number(value: Any) -> bool:
    value = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def find_entry(name: str) -> Entry:
    """The installed plugins are loaded only if the name is not yet known."""
    if isinstance(name, str) and name not in FILTERS:
        load_installed()
    return entry(name)


@cache
def load_installed() -> None:
    """A package that fails keeps only its own filters from running."""
    for point in entry_points(group=GROUP):
        try:
            with _imported(f"{point.value} (the entry point {point.name} of {GROUP})") as before:
                target = point.load()
                # The entry point names a module that registers, a function that does, or a `build`.
                if callable(target) and not _added(before) and point.name not in FILTERS:
                    if inspect.signature(target).parameters:
                        register_filter(point.name, target)
                    else:
                        target()
        except InputError as error:
            FAILURES.append(str(error))


def load_files(files: PluginFiles) -> list[str]:
    """Run each file afresh, with the user's modules that it imports. Gives the filters' names."""
    given = [files] if isinstance(files, str | os.PathLike) else files
    paths = {Path(file).resolve(): os.fspath(file) for file in given}
    if not paths:
        return []
    for module in _loaded.modules:
        sys.modules.pop(module, None)
    sys.path[:] = [folder for folder in sys.path if folder not in _loaded.folders]
    before, modules = dict(FILTERS), set(sys.modules)
    _loaded.modules, _loaded.folders = set(), set()
    try:
        return [name for path, file in paths.items() for name in _load_file(path, file)]
    finally:
        plugins: list[Any] = [FILTERS[name].dense for name in _added(before)]
        imported = {name for each in plugins for name in each.fingerprint.packages} - modules
        _loaded.filters |= {each.name for each in plugins}
        _loaded.modules = imported | set(filter(_is_users, sys.modules.keys() - modules))


def _is_users(module: str) -> bool:
    file = getattr(sys.modules[module], "__file__", None)
    return isinstance(file, str) and not is_library(file)


def _load_file(path: Path, file: str) -> list[str]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: the plugin cannot be read: {error.strerror}") from None
    # Another plugin, or the user's program, may have imported this file already.
    _loaded.filters |= {
        n for n, each in FILTERS.items() if getattr(each.dense, "file", 0) == str(path)
    }
    # Under a name of its own, it neither hides a library nor passes for one.
    module = types.ModuleType(f"jdse_plugin_{next(_numbers)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    with _imported(file) as before, _beside(path):
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    if not _added(before):
        raise InputError(f"{file}: the plugin registers no filter; call jdse.register_filter in it")
    return _added(before)


def _added(before: dict[str, Entry]) -> list[str]:
    return [name for name, each in FILTERS.items() if before.get(name) is not each]


@contextmanager
def _beside(path: Path) -> Iterator[None]:
    """Let a plugin import the files in its folder, as a script can.

    No bytecode is kept for them: Python would take it for fresh after a quick edit of equal length.
    """
    folder, writes_none = str(path.parent), sys.dont_write_bytecode
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes_none
        sys.path.remove(folder)
        # Its functions may import more when they run, but must not hide a library meanwhile.
        if folder not in sys.path:
            sys.path.append(folder)
            _loaded.folders.add(folder)


@contextmanager
def _imported(place: str) -> Iterator[dict[str, Entry]]:
    """Gives the registry as it was. A failure becomes one line, and leaves nothing registered."""
    before = dict(FILTERS)
    _importing.append(place)
    try:
        yield before
    except (Exception, SystemExit) as error:
        _loaded.filters |= set(_added(before)) & before.keys()
        FILTERS.clear()
        FILTERS.update(before)
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, InputError) and any(f.name == "register_filter" for f in frames):
            raise
        own = [f"{f.filename}, line {f.lineno}" for f in frames if not is_library(f.filename)]
        where = f" at {own[-1]}" if own else ""
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(f"{place}: the plugin failed to import{where}: {cause}") from error
    finally:
        _importing.pop()
