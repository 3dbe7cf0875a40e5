"""Scenario files: the noise, events and meters of a simulation."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jdse import limits
from jdse.errors import InputError, unknown
from jdse.grid.recording import QUANTITIES
from jdse.io.fields import Fields
from jdse.io.text import read_text

FORMAT = 1
PAPER_SCENARIOS = ("1", "2", "3")
_SIDES = ("bus", "from", "to", "hv", "mv", "lv")
_SECTIONS = ("assumed", "process_noise", "reading_noise", "meters", "bad_data", "load_change")
_SELECTION = ("types", "at", "element_type", "elements")
_CHANGES = ("vm_factor", "va_shift_degree", "load_factor")


class Component(NamedTuple):
    """One part of a noise mixture. `scale` is a standard deviation or a Laplace scale, in p.u."""

    is_laplace: bool
    scale: float
    weight: float


class Selection(NamedTuple):
    """Meters by quantity and place. None leaves the choice open."""

    place: str
    types: tuple[str, ...] | None
    at: tuple[str, ...] | None
    element_type: str | None
    elements: tuple[int, ...] | None


class BadData(NamedTuple):
    first_step: int
    last_step: int
    meters: Selection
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


@dataclass(frozen=True)
class Scenario:
    source: str
    name: str
    q: float
    r: float
    process_noise: list[Component]
    reading_noise: list[Component]
    meters: list[Selection]
    bad_data: list[BadData]
    load_changes: list[LoadChange]


ScenarioSource = int | str | os.PathLike[str] | Scenario


def load_scenario(source: ScenarioSource) -> Scenario:
    """One of the paper's scenarios by number, or a TOML file."""
    if isinstance(source, Scenario):
        return source
    path, place = Path(str(source)), str(source)
    if place in PAPER_SCENARIOS:
        path, place = Path(__file__).parent / "scenarios" / f"{source}.toml", f"scenario {source}"
    elif place.isdigit() and not path.exists():
        raise unknown("scenario", source, [*PAPER_SCENARIOS, "or a TOML file"])
    try:
        table = tomllib.loads(read_text(path, limits.SETTINGS_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{place}: not valid TOML: {error}") from error

    if not table:
        raise InputError(f"{place}: the file is empty; for the defaults, write format = 1")
    Fields(table, place).require_format(FORMAT, default=FORMAT)
    file = Fields(table, place, ("format", "name", *_SECTIONS))
    assumed = file.table("assumed", ("q", "r"), {})
    q, r = assumed.positive("q", 1e-5), assumed.positive("r", 1e-2)
    bad_data = file.tables(
        "bad_data", ("step", "until", "factor", "offset", "missing", *_SELECTION)
    )
    load_changes = file.tables("load_change", ("step", "bus", "nth_bus", *_CHANGES))
    return Scenario(
        source=str(source),
        name=str(file.get("name", path.stem)),
        q=q,
        r=r,
        process_noise=_noise(file, "process_noise", q),
        reading_noise=_noise(file, "reading_noise", r),
        meters=[_selection(entry) for entry in file.tables("meters", _SELECTION)],
        bad_data=[_bad_data(entry) for entry in bad_data],
        load_changes=[_load_change(entry) for entry in load_changes],
    )


def _noise(file: Fields, key: str, assumed_variance: float) -> list[Component]:
    if key not in file:
        return [Component(False, assumed_variance**0.5, 1.0)]
    noise = file.table(key, ("unit", "components"))
    unit = 1 if noise.choice("unit", ("pu", "assumed"), "pu") == "pu" else assumed_variance**0.5
    components = []
    for entry in noise.tables("components", ("kind", "variance", "scale", "weight")):
        is_laplace = entry.choice("kind", ("gaussian", "laplace")) == "laplace"
        size = "scale" if is_laplace else "variance"
        value = Fields(entry.values, entry.place, ("kind", size, "weight")).number(size, least=0)
        scale = unit * (value if is_laplace else value**0.5)
        components.append(Component(is_laplace, scale, entry.number("weight", 1, least=0)))
    if abs((total := sum(component.weight for component in components)) - 1) > 1e-6:
        raise InputError(f"{noise.place}: the components' weights sum to {total:g}, not to 1")
    return components


def _selection(entry: Fields) -> Selection:
    types, at = entry.items("types", str), entry.items("at", str)
    for what, names, known in (("type", types, QUANTITIES), ("place", at, _SIDES)):
        for name in names or ():
            if name not in known:
                raise unknown(what, name, known, entry.place)
    element_type = str(entry.get("element_type")) if "element_type" in entry else None
    return Selection(entry.place, types, at, element_type, entry.items("elements", int))


def _bad_data(entry: Fields) -> BadData:
    first = entry.whole("step", least=1)
    if not any(key in entry for key in ("factor", "offset", "missing")):
        raise InputError(f"{entry.place}: give a factor, an offset, or missing = true")
    if not isinstance(missing := entry.get("missing", False), bool):
        raise entry.wrong("missing", "true or false")
    last = entry.whole("until", first, least=first)
    factor, offset = entry.number("factor", 1), entry.number("offset", 0)
    return BadData(first, last, _selection(entry), factor, offset, missing)


def _load_change(entry: Fields) -> LoadChange:
    if ("bus" in entry) == ("nth_bus" in entry):
        raise InputError(f"{entry.place}: give either bus (its number) or nth_bus (from 1)")
    if not any(key in entry for key in _CHANGES):
        raise InputError(f"{entry.place}: give one of {', '.join(_CHANGES)}")
    return LoadChange(
        place=entry.place,
        step=entry.whole("step", least=1),
        bus=entry.whole("bus") if "bus" in entry else entry.whole("nth_bus", least=1),
        by_position="nth_bus" in entry,
        vm_factor=entry.positive("vm_factor", 1),
        va_shift_degree=entry.number("va_shift_degree", 0),
        load_factor=entry.number("load_factor", 1),
    )
