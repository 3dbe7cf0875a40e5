"""Measure jdse beside its peers, and report in Markdown."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import click

from benchmarks.isolation import isolated
from benchmarks.plan import Plan
from benchmarks.report import write, write_section

SECTIONS = (
    "step",
    "batch",
    "filters",
    "efficiency",
    "recordings",
    "frame",
    "length",
    "growth",
    "year",
    "switching",
    "feeds",
    "startup",
    "page",
    "solvers",
    "model",
    "coverage",
    "league",
    "pace",
)
_COUNT = click.IntRange(min=1)
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), metavar="FILE.md")
@click.option("--quick", is_flag=True, help="Tiny jobs, only to see that everything runs.")
@click.option("--device", type=click.Choice(["cpu", "gpu"]), help="Else a GPU if there is one.")
@click.option("--rounds", type=_COUNT, default=3, help="Times are medians over this many.")
@click.option("--grid", "grids", multiple=True, help="In place of a section's own. Repeatable.")
@click.option("--runs", type=_COUNT, help="For the sections that simulate.")
@click.option("--frames", type=_COUNT, help="For the sections recordings and length.")
@click.option("--pandapower/--no-pandapower", default=True, help="The slowest peer in recordings.")
@click.option("--against", type=_FOLDER, help="Another checkout, to time beside this one.")
@click.option("--timeout", type=_COUNT, default=1800, help="Seconds for each section.")
def main(sections: tuple[str, ...], output: Path | None, **choices: Any) -> None:
    """Run the named sections, or all of them, each in a process of its own."""
    plan = Plan(**choices)
    os.environ["JDSE_CACHE"] = "0"  # Compiling is timed too.
    try:
        if output:
            output.write_text("")
    except OSError as error:
        raise click.BadParameter(f"{output}: {error.strerror}", param_hint="--output") from error

    failed = []
    for name in ("machine", *(sections or SECTIONS)):
        began = time.perf_counter()
        try:
            isolated(plan.timeout, write_section, name, plan, output)
        except (ChildProcessError, TimeoutError) as error:
            failed.append(name)
            write(f"**The section `{name}` failed: {error}.**", output)
        print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
    if failed:
        raise click.ClickException(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
