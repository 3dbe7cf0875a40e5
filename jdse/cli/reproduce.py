"""`jdse reproduce`."""

from pathlib import Path
from typing import Any

import click

from jdse.cli import options
from jdse.cli.display import aligned, progress_bar
from jdse.errors import InputError
from jdse.runtime.cache import use_compile_cache

_EXAMPLE = "\b\nExample:\n  jdse reproduce -o reproduction --grids ieee14"


@click.command(epilog=_EXAMPLE)
@click.option("-o", "--output", required=True, metavar="FOLDER", help="Where to write it all.")
@click.option("--full", is_flag=True, help="The paper's 200 runs of 100 steps, and longer tunes.")
@click.option("--grids", default="ieee14,ieee30,ieee57", metavar="NAME,NAME", help="Any of these.")
@click.option("--runs", type=int, help="Monte Carlo runs; else 20, or 200 with --full.")
@click.option("--steps", type=int, help="Steps in each run; else 50, or 100 with --full.")
@click.option("--population", type=int, help="A tune's candidates; else 6, or 10 with --full.")
@click.option("--iterations", type=int, help="A tune's iterations; else 5, or 10 with --full.")
@click.option(
    "--tuning-runs", type=int, help="Runs for each candidate; else 2, or as jdse tune with --full."
)
@click.option(
    "--optimizer-seeds", type=int, help="Searches of each test function; else 5, or 10 with --full."
)
@click.option("--optimizer-iterations", type=int, help="In each of those searches; else 500.")
@options.cache
def reproduce(output: str, cache: bool, **job: Any) -> None:
    """Run the paper's experiments, and judge each of its claims.

    FOLDER gets the figures, their data as CSV, and a report that opens offline. The default budget
    is smaller than the paper's, and takes minutes. After an interruption, run the same command
    again to carry on.
    """
    from jdse.paper import reproduction
    from jdse.paper.claims import assess
    from jdse.paper.report import budget_in_words, summary

    if not output:
        raise InputError("the output needs a name; use . for the current folder")
    use_compile_cache(cache)
    with progress_bar() as progress:
        results = reproduction.reproduce(output, progress=progress, **job)

    claims = assess(results)
    rows = [(claim.verdict, claim.source, claim.statement) for claim in claims]
    click.echo(aligned(("verdict", "where", "claim"), rows, text_columns=3))
    click.echo(f"\n{summary(claims)}\nBudget: {budget_in_words(results)}.")
    click.echo(f"Report: {Path(output, reproduction.HTML)}")
