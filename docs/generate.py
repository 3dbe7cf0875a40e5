"""Writes the parts of the manual that the code already knows. `make docs` runs it.

A mark such as `<!-- generated: filters -->` names a function of this file, and any argument. What
follows the mark, up to `<!-- end -->`, is made anew. Some tables have words that the code lacks:
they keep those, and get their keys and values from the code.
"""

import ast
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import click

import jdse
from jdse.cli.app import jdse as command_line
from jdse.filters.registry import FILTERS, Entry, Setting
from jdse.io.scenario import LoadCurves
from jdse.noises import KINDS, noise_law

DOCS = Path(__file__).parent
_PART = re.compile(r"(<!-- generated: (.*?) -->\n)(.*?)(?=<!-- end -->)", re.DOTALL)


def regenerated(page: str) -> str:
    def anew(part: re.Match[str]) -> str:
        name, *arguments = part[2].split()
        return part[1] + "\n" + _WRITERS[name](part[3], *arguments) + "\n"

    return _PART.sub(anew, page)


def commands(_: str) -> str:
    """Each command with its own options, and then those that several share."""
    users: dict[tuple[str, str], list[str]] = {}
    heads = {}
    for name, command in command_line.commands.items():
        context = click.Context(command, info_name=name, show_default=True)
        usage = " ".join(["jdse", name, *command.collect_usage_pieces(context)])
        heads[name] = f"## {name}\n\n    {usage}\n\n{inspect.cleandoc(command.help or '')}\n"
        for option in command.params:
            if isinstance(option, click.Option) and (record := option.get_help_record(context)):
                users.setdefault(record, []).append(name)

    options: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for (flags, meaning), names in users.items():
        options.setdefault(tuple(names), []).append((f"`{flags}`", meaning))
    parts = []
    for name, head in heads.items():
        parts.append(head)
        if own := options.pop((name,), None):
            parts.append(_table(("option", "meaning"), own))
        if any(name in names for names in options):
            parts.append("See also the [shared options](#shared-options).\n")
    shared = [_table((f"of {_quoted(names)}", "meaning"), rows) for names, rows in options.items()]
    return "\n".join([*parts, "## Shared options\n", *shared])


def api(_: str, group: str) -> str:
    """The public names of one group, each with its signature and its docstring's first line."""
    if group == "packages":
        packages = (jdse.plots, jdse.optimize, jdse.reference)
        named = {
            f"{package.__name__.removeprefix('jdse.')}.{name}": getattr(package, name)
            for package in packages
            for name in package.__all__
        }
    else:
        named = {name: getattr(jdse, name) for name in jdse.__all__}
        named = {name: thing for name, thing in named.items() if _group_of(thing) == group}
    return "".join(_described(name, named[name]) for name in sorted(named, key=str.swapcase))


def _group_of(thing: Any) -> str:
    if inspect.ismodule(thing):
        return "packages"
    if (package := thing.__module__.split(".")[1]) in ("filters", "errors"):
        return package
    is_made_by_user = not inspect.isclass(thing) or thing in (jdse.Stream, jdse.ReadOptions)
    return "grids" if is_made_by_user else "results"


def _described(name: str, thing: Any) -> str:
    """A function with its arguments, or a record with its fields, or a result with all it has."""
    if not callable(thing):
        return f"- **`{name}`**\n"
    summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
    if inspect.isfunction(inspect.unwrap(thing)) or thing is jdse.Stream:
        bare = [
            each.replace(annotation=each.empty)
            for each in inspect.signature(thing).parameters.values()
        ]
        arguments = re.sub(r"=(\w+\(.*?\)|<.*?>)", "=…", str(inspect.Signature(bare)))
        return f"- **`{name}`**`{arguments}`: {summary}\n"
    members = list(getattr(thing, "_fields", ()))
    if name in jdse.__all__ and _group_of(thing) == "results":
        members += [*inspect.get_annotations(thing), *vars(thing)]
    public = [each for each in dict.fromkeys(members) if not each.startswith("_")]
    return f"- **`{name}`**: {summary}" + f" It has {_quoted(public)}." * bool(public) + "\n"


def filters(_: str) -> str:
    def row(each: Entry) -> tuple[str, ...]:
        forecast = "a transition" if each.forecasts else "none" if each.is_static else "learned"
        forms = ", ".join(form for form in ("dense", "sparse") if getattr(each, form))
        return f"`{each.name}`", each.summary, forecast, forms, "yes" * each.smooths

    return _table(("filter", "what it is", "forecast", "forms", "smooths"), map(row, _built_in()))


def settings(_: str) -> str:
    entries = _built_in()
    users: dict[str, dict[Setting, list[str]]] = {}
    for each in entries:
        for key, setting in each.settings.items():
            users.setdefault(key, {}).setdefault(setting, []).append(each.name)
    groups = {
        "all": [each.name for each in entries],
        "those that take a transition": [each.name for each in entries if each.forecasts],
    }

    def named(names: list[str]) -> str:
        for group, members in groups.items():
            if set(members) <= set(names):
                return ", ".join([group, *(f"`{name}`" for name in names if name not in members)])
        return _quoted(names)

    def searched(setting: Setting) -> str:
        where = " to ".join(map(_shown, setting.bounds or ())) or "on request"
        return (where + ", log scale" * setting.is_logarithmic) * setting.is_searchable

    rows = [
        (f"`{key}`", setting.meaning, _shown(setting.default), searched(setting), named(names))
        for key, variants in users.items()
        for setting, names in variants.items()
    ]
    return _table(("key", "meaning", "default", "`tune` searches", "filters"), rows)


def _built_in() -> list[Entry]:
    return [each for each in FILTERS.values() if not each.is_plugin]


def optimizers(old: str) -> str:
    return _refilled(old, dict.fromkeys(jdse.optimize.OPTIMIZERS, ()))


def truth(old: str) -> str:
    return _refilled(old, {key: [_shown(x)] for key, x in LoadCurves._field_defaults.items()})


def noises(old: str) -> str:
    keys = {kind: (noise_law(kind).shape_key, noise_law(kind).size_key) for kind in KINDS}
    return _refilled(old, {kind: [_quoted(filter(None, keys[kind]))] for kind in KINDS})


def _refilled(old: str, cells: Mapping[str, Sequence[str]]) -> str:
    """A row for each key, with the code's cells, and then the words that its last column had."""
    head, *rows = _cells(old)
    words = {row[0].strip("`"): row[-1] for row in rows}
    return _table(head, [(f"`{key}`", *cells[key], words.get(key, "")) for key in cells])


def constants(old: str, *packages: str) -> str:
    """The rows as they are, with the values that their names have in those packages."""

    def value_of(name: str) -> str:
        found = [value for each in packages for key, value in _assigned(each) if key == name]
        if len(found) != 1:
            raise LookupError(f"constants.md: {name} is set {len(found)} times in {packages}")
        return _shown(ast.literal_eval(found[0]))

    head, *rows = _cells(old)
    for row in rows:
        row[1] = ", ".join(map(value_of, re.findall(r"`(\w+)`", row[0])))
    return _table(head, rows)


@cache
def _assigned(package: str) -> list[tuple[str, ast.expr]]:
    """What the package's modules assign at their top level."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for path in (DOCS.parent / "jdse" / package).rglob("*.py"):
        for line in ast.parse(path.read_text("utf-8")).body:
            match line:
                case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
                    pairs += zip(names, values, strict=True)
                case ast.Assign([name], value):
                    pairs.append((name, value))
    return [(ast.unparse(name), value) for name, value in pairs]


def _cells(table: str) -> list[list[str]]:
    head, _, *rows = table.strip().splitlines()
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in (head, *rows)]


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(row: Sequence[str]) -> str:
        cells = (re.sub(r"(?<!\\)\|", r"\\|", " ".join(cell.split())) for cell in row)
        return "| " + " | ".join(cells) + " |\n"

    return line(head) + "|---" * len(head) + "|\n" + "".join(map(line, rows))


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _shown(value: float | str | tuple[float, ...] | None) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    if value is None or isinstance(value, str):
        return f"`{value}`" if value else ""
    return f"{value:g}".replace("e-0", "e-")


_WRITERS: dict[str, Callable[..., str]] = {
    writer.__name__: writer
    for writer in (commands, api, filters, settings, optimizers, truth, noises, constants)
}

if __name__ == "__main__":
    for path in DOCS.rglob("*.md"):
        path.write_text(regenerated(path.read_text("utf-8")), "utf-8")
