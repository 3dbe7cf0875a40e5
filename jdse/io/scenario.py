"""Scenario files: the truth, noise, meters and events of a simulation.

A sweep changes a scenario at a path, such as `reading_noise.outliers.weight`.

A key that is left out is None here where leaving it out spares a run some work. Its value never
decides that, so the points of a sweep share one program.
"""

import json
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jdse import limits
from jdse.errors import InputError, unknown, warn
from jdse.grid.recording import QUANTITIES
from jdse.io.fields import Fields
from jdse.io.text import read_text
from jdse.noises import KINDS, noise_law

FORMAT = 1
PAPER_SCENARIOS = ("1", "2", "3")
BUILT_IN_SCENARIOS = (*PAPER_SCENARIOS, "moving-loads")
_SIDES = ("bus", "from", "to", "hv", "mv", "lv")
_TABLES = ("assumed", "truth", "process_noise", "reading_noise")
_LISTS = ("meters", "bad_data", "load_change", "attack")
_SELECTION = ("types", "at", "element_type", "elements")
_CHANGES = ("vm_factor", "va_shift_degree", "load_factor")
_SHIFTS = ("vm_shift", "va_shift_degree")

_NOISES = ("process_noise", "reading_noise")


class Component(NamedTuple):
    """One part of a noise mixture, in p.u. A Gaussian's `scale` is its standard deviation.

    `shape` is that of its `NoiseLaw`, such as Student's degrees of freedom. A checkpoint's digest
    takes in these fields, so a further one would refuse the checkpoints of earlier releases.
    """

    kind: str
    scale: float
    weight: float
    mean: float | None = None
    shape: float | None = None


class Persistence(NamedTuple):
    """The reading noise's correlation from step to step, and its systematic share of variance."""

    correlation: float
    systematic: float


class LoadCurves(NamedTuple):
    """How the powers move. Sizes are relative to each bus's power in the solved case."""

    swing: float = 0.2
    period: float = 96.0
    common_std: float = 0.03
    own_std: float = 0.05
    correlation: float = 0.98
    jump_probability: float = 0.002
    jump_std: float = 0.2


class MeterSelection(NamedTuple):
    """Meters by quantity and place. None leaves the choice open."""

    place: str
    types: tuple[str, ...] | None
    at: tuple[str, ...] | None
    element_type: str | None
    elements: tuple[int, ...] | None


class MeterReporting(NamedTuple):
    """How well, how often and how late some meters report."""

    std_dev: float | None = None
    relative_std_dev: float | None = None
    period: int = 1
    delay: int | None = None
    dropout: float | None = None

    @property
    def has_own_size(self) -> bool:
        return self.std_dev is not None or self.relative_std_dev is not None


class MeterGroup(NamedTuple):
    selection: MeterSelection
    reporting: MeterReporting


class BadData(NamedTuple):
    first_step: int
    last_step: int
    meters: MeterSelection
    factor: float
    offset: float
    missing: bool


class LoadChange(NamedTuple):
    place: str
    step: int
    bus: int
    by_position: bool
    vm_factor: float
    va_shift_degree: float
    load_factor: float


class Attack(NamedTuple):
    place: str
    first_step: int
    last_step: int
    bus: int
    by_position: bool
    vm_shift: float
    va_shift_degree: float


@dataclass(frozen=True)
class Scenario:
    """A scenario that has been checked, though not yet against a grid.

    Attributes:
        contents: The file's tables, as they were read.
        loads: None if the truth is a random walk.
        noise_follows_meters: Whether a meter's own σ scales its noise, as it takes the place of √r.
    """

    source: str
    place: str
    contents: dict[str, Any]
    name: str
    q: float
    r: float
    loads: LoadCurves | None
    process_noise: list[Component]
    reading_noise: list[Component]
    noise_follows_meters: bool
    persistence: Persistence | None
    meters: list[MeterGroup]
    bad_data: list[BadData]
    load_changes: list[LoadChange]
    attacks: list[Attack]

    @property
    def keeps_zero_injections(self) -> bool:
        """A power flow injects nothing at an empty bus. A walk of the voltages does."""
        return self.loads is not None


ScenarioSource = int | str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(source: ScenarioSource) -> Scenario:
    """A built-in scenario by its number or name, a TOML file, or such a file's tables."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        name = str(source.get("name", "unnamed"))
        return parse_scenario(source, name, "scenario", name)
    path, place = Path(str(source)), str(source)
    if place in BUILT_IN_SCENARIOS:
        path, place = Path(__file__).parent / "scenarios" / f"{source}.toml", f"scenario {source}"
    elif path.stem == place and not path.exists():
        raise unknown("scenario", source, [*BUILT_IN_SCENARIOS, "or a TOML file"])
    try:
        table = tomllib.loads(read_text(path, limits.SETTINGS_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{place}: not valid TOML: {error}") from error
    if not table:
        raise InputError(f"{place}: the file is empty; for the defaults, write format = 1")
    return parse_scenario(table, str(source), place, path.stem)


def parse_scenario(tables: Mapping[str, Any], source: str, place: str, name: str) -> Scenario:
    """Errors begin with `place`. `name` stands unless the tables give one."""
    contents = _plain_copy(tables, place)
    Fields(contents, place).require_format(FORMAT, default=FORMAT)
    file = Fields(contents, place, ("format", "name", *_TABLES, *_LISTS))
    assumed = file.table("assumed", ("q", "r"), {})
    q, r = assumed.positive("q", 1e-5), assumed.positive("r", 1e-2)
    process = file.table("process_noise", ("unit", "components"), {})
    reading = file.table("reading_noise", ("unit", "components", *Persistence._fields), {})
    loads = _loads(file)
    if loads and process.values:
        warn(f"{process.place}: this has no effect where the truth's kind is loads")

    def entries(section: str, *keys: str) -> list[Fields]:
        return _named(file.tables(section, ("name", *keys)))

    meters = [_meters(entry) for entry in entries("meters", *_SELECTION, *MeterReporting._fields)]
    has_own_sizes = any(group.reporting.has_own_size for group in meters)
    if has_own_sizes and "components" in reading and "unit" not in reading:
        warn(
            f"{reading.place}: these sizes are in p.u., so the meters' own σ only tell the "
            'filters; write unit = "assumed" to scale the noise by them, or unit = "pu"'
        )
    bad_data = entries("bad_data", "step", "until", "factor", "offset", "missing", *_SELECTION)
    load_changes = entries("load_change", "step", "bus", "nth_bus", *_CHANGES)
    attacks = entries("attack", "step", "until", "bus", "nth_bus", *_SHIFTS)
    return Scenario(
        source=source,
        place=place,
        contents=contents,
        name=str(file.get("name", name)),
        q=q,
        r=r,
        loads=loads,
        process_noise=_noise(process, q),
        reading_noise=_noise(reading, r),
        noise_follows_meters=_is_in_assumed_units(reading),
        persistence=_persistence(reading),
        meters=meters,
        bad_data=[_bad_data(entry) for entry in bad_data],
        load_changes=[_load_change(entry) for entry in load_changes],
        attacks=[_attack(entry) for entry in attacks],
    )


def _plain_copy(tables: Mapping[str, Any], place: str) -> dict[str, Any]:
    """With NumPy's numbers and arrays, tuples and ranges as TOML would have given them."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping | range):
            return list(value) if isinstance(value, range) else dict(value)
        return value.tolist() if hasattr(value, "tolist") else str(value)

    try:
        return json.loads(json.dumps(tables, default=plain))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{place}: expected tables of names and numbers ({error})") from error


def _named(entries: list[Fields]) -> list[Fields]:
    """A name is a step of a sweep's path, so it must tell its entry from the others."""
    seen = set()
    for entry in (entry for entry in entries if "name" in entry):
        name = entry.get("name")
        if not isinstance(name, str) or not name or name.isdigit() or "." in name:
            raise entry.wrong("name", "a word without a dot")
        if name in seen:
            raise InputError(f"{entry.place}: the name '{name}' is taken by an earlier entry")
        seen.add(name)
    return entries


def _loads(file: Fields) -> LoadCurves | None:
    truth, usual = file.table("truth", ("kind", *LoadCurves._fields), {}), LoadCurves()
    if truth.choice("kind", ("walk", "loads"), "walk") == "walk":
        if idle := [key for key in LoadCurves._fields if key in truth]:
            raise InputError(f'{truth.place}: {idle[0]} needs kind = "loads"')
        return None
    shares = {
        key: truth.within(key, 0, 1, getattr(usual, key))
        for key in LoadCurves._fields
        if key != "period"
    }
    return LoadCurves(period=truth.positive("period", usual.period), **shares)


def _is_in_assumed_units(noise: Fields) -> bool:
    return noise.choice("unit", ("pu", "assumed"), "pu") == "assumed" or "components" not in noise


def _noise(noise: Fields, assumed_variance: float) -> list[Component]:
    unit = assumed_variance**0.5 if _is_in_assumed_units(noise) else 1
    if "components" not in noise:
        return [Component("gaussian", unit, 1.0)]
    entries = _named(noise.tables("components", None))
    given = sum(entry.within("weight", 0, 1) for entry in entries if "weight" in entry)
    open_weights = sum("weight" not in entry for entry in entries)
    if open_weights > 1:
        raise InputError(f"{noise.place}: only one component may leave out its weight")
    components = [_component(entry, unit, rest=max(1 - given, 0)) for entry in entries]
    if abs((total := sum(component.weight for component in components)) - 1) > 1e-6:
        hint = "" if open_weights else "; one that leaves out its weight takes the rest"
        raise InputError(f"{noise.place}: the components' weights sum to {total:g}, not to 1{hint}")
    return components


def _component(entry: Fields, unit: float, rest: float) -> Component:
    law = noise_law(kind := entry.choice("kind", KINDS))
    keys = "kind", *filter(None, [law.shape_key]), law.size_key, "weight", "mean", "name"
    entry = Fields(entry.values, entry.place, keys)
    size, shape = entry.number(law.size_key, least=0), None
    if law.shape_key and (shape := entry.positive(law.shape_key)) > law.largest_shape:
        raise entry.wrong(law.shape_key, f"above 0 and at most {law.largest_shape:g}")
    return Component(
        kind=kind,
        scale=unit * (size**0.5 if law.size_key == "variance" else size),
        weight=entry.number("weight", rest),
        mean=unit * entry.number("mean") if "mean" in entry else None,
        shape=shape,
    )


def _persistence(noise: Fields) -> Persistence | None:
    if not any(key in noise for key in Persistence._fields):
        return None
    return Persistence(noise.within("correlation", -1, 1, 0), noise.within("systematic", 0, 1, 0))


def _selection(entry: Fields) -> MeterSelection:
    types, at = entry.items("types", str), entry.items("at", str)
    for what, names, known in (("type", types, QUANTITIES), ("place", at, _SIDES)):
        for name in names or ():
            if name not in known:
                raise unknown(what, name, known, entry.place)
    element_type = str(entry.get("element_type")) if "element_type" in entry else None
    return MeterSelection(entry.place, types, at, element_type, entry.items("elements", int))


def _meters(entry: Fields) -> MeterGroup:
    sizes = [entry.positive(key) if key in entry else None for key in MeterReporting._fields[:2]]
    reporting = MeterReporting(
        std_dev=sizes[0],
        relative_std_dev=sizes[1],
        period=min(entry.whole("period", 1, least=1), limits.STEPS),
        delay=min(entry.whole("delay"), limits.STEPS) if "delay" in entry else None,
        dropout=entry.within("dropout", 0, 1) if "dropout" in entry else None,
    )
    return MeterGroup(_selection(entry), reporting)


def _span(entry: Fields) -> tuple[int, int]:
    first = entry.whole("step", least=1)
    return first, entry.whole("until", first, least=first)


def _bus(entry: Fields, changes: tuple[str, ...]) -> tuple[int, bool]:
    """The bus at which one of `changes` is made, and whether it goes by its position."""
    if ("bus" in entry) == ("nth_bus" in entry):
        raise InputError(f"{entry.place}: give either bus (its number) or nth_bus (from 1)")
    if not any(key in entry for key in changes):
        raise InputError(f"{entry.place}: give one of {', '.join(changes)}")
    if "bus" in entry:
        return entry.whole("bus"), False
    return entry.whole("nth_bus", least=1), True


def _bad_data(entry: Fields) -> BadData:
    span = _span(entry)
    if not any(key in entry for key in ("factor", "offset", "missing")):
        raise InputError(f"{entry.place}: give a factor, an offset, or missing = true")
    if not isinstance(missing := entry.get("missing", False), bool):
        raise entry.wrong("missing", "true or false")
    factor, offset = entry.number("factor", 1), entry.number("offset", 0)
    return BadData(*span, _selection(entry), factor, offset, missing)


def _load_change(entry: Fields) -> LoadChange:
    return LoadChange(
        entry.place,
        entry.whole("step", least=1),
        *_bus(entry, _CHANGES),
        vm_factor=entry.positive("vm_factor", 1),
        va_shift_degree=entry.number("va_shift_degree", 0),
        load_factor=entry.number("load_factor", 1),
    )


def _attack(entry: Fields) -> Attack:
    shifts = entry.number("vm_shift", 0), entry.number("va_shift_degree", 0)
    return Attack(entry.place, *_span(entry), *_bus(entry, _SHIFTS), *shifts)


def is_path(key: str) -> bool:
    """Any other key is a filter's setting."""
    return "." in key


def path_value(given: Any, path: str) -> bool | int | float | str:
    """What TOML would make of a value, which from the command line is text."""
    given = given.item() if getattr(given, "ndim", None) == 0 else given
    if isinstance(given, int | float):
        return given
    if not isinstance(given, str):
        raise InputError(f"sweep: each value of {path} must be a number or a word, not {given!r}")
    for kind in (int, float):
        with suppress(ValueError):
            return kind(given)
    return {"true": True, "false": False}.get(given, given)


def changed(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """The scenario with a value at each path, checked as its file would be."""
    if not values:
        return scenario
    contents = deepcopy(scenario.contents)
    for path, value in values.items():
        *steps, key = path.split(".")
        _table_at(contents, steps, f"{scenario.place}, path {path}")[key] = value
    shown = ", ".join(f"{path}={value}" for path, value in values.items())
    return parse_scenario(
        contents, scenario.source, f"{scenario.place} with {shown}", scenario.name
    )


def _table_at(contents: dict[str, Any], steps: list[str], place: str) -> dict[str, Any]:
    section, *rest = steps
    if section not in (*_TABLES, *_LISTS):
        raise unknown("section", section, (*_TABLES, *_LISTS), place)
    if section in _TABLES and not rest:
        return contents.setdefault(section, {})
    if section in _NOISES:
        what, entries = "component", contents.get(section, {}).get("components", [])
        rest = rest[1:] if rest[0] == "components" else rest
    elif section in _LISTS:
        what, entries = "entry", contents.get(section, [])
    else:
        raise InputError(f"{place}: expected {section}.KEY")
    if not entries:
        raise InputError(f"{place}: the scenario lists no {what} under {section}")
    known = {entry["name"]: entry for entry in entries if "name" in entry}
    known |= {str(number): entry for number, entry in enumerate(entries, 1)}
    if len(rest) != 1:
        raise InputError(f"{place}: expected a path such as {section}.{next(iter(known))}.KEY")
    if rest[0] not in known:
        raise unknown(what, rest[0], known, place)
    return known[rest[0]]
