"""Writing results as Markdown."""

import importlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.plan import Plan
from jdse.runtime.devices import use_every_core


def write_section(name: str, plan: Plan, output: Path | None) -> None:
    # Importing a peer may start JAX, after which its number of devices is fixed.
    use_every_core()
    for text in importlib.import_module(f"benchmarks.sections.{name}").report(plan):
        write(text, output)


def write(text: str, output: Path | None) -> None:
    print(text, end="\n\n", flush=True)
    if output:
        with output.open("a", encoding="utf-8") as file:
            print(text, end="\n\n", file=file)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def pair(values: Iterable[float]) -> str:
    """An error of |V| and one of the angle."""
    return " / ".join(map(_cell, values))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
