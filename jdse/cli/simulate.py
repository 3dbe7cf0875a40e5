"""`jdse simulate`."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from jdse.cli import cluster, options
from jdse.cli.display import aligned, progress_bar
from jdse.cli.startup import importing
from jdse.errors import ComputationError, listed
from jdse.filters.registry import FILTERS
from jdse.io.formats import NETWORK_FORMATS, names_of

if TYPE_CHECKING:
    from jdse.simulation.results import Simulation

_EXAMPLE = (
    "\b\nExample:\n  jdse simulate ieee14 --filter ukf,ckmmc-ukf,bwb-ckmmc-ukf --plot armse.png"
)
_USUAL = [name for name, each in FILTERS.items() if each.is_usual]
_HELP = f"""Compare filters on simulated readings.

NETWORK is ieee14, ieee30, ieee57, a name in pandapower.networks, or a
{names_of(NETWORK_FORMATS)} file.
"""


@click.command(help=_HELP, epilog=_EXAMPLE)
@click.argument("network")
@options.scenario
@options.filter_option(
    "filters", said=f"Else {', '.join(_USUAL)} and those of --plugin.", tuned=True
)
@click.option("--runs", default=200, help="Monte Carlo runs.")
@options.simulated_runs
@options.params
@options.settings
@click.option(
    "--sweep",
    multiple=True,
    callback=options.pairs,
    metavar="KEY=V,V,...",
    help="Values to try for a setting, or for a path into the scenario such as "
    "reading_noise.outliers.weight. With several keys, every combination is run.",
)
@click.option("--baseline", metavar="NAME", help="Paired differences are from it; else the first.")
@click.option("--consistency/--no-consistency", default=True, help="Give the ANEES and coverage.")
@click.option("--reference", default=0, metavar="N", help="Repeat the first N runs in NumPy.")
@click.option("--tune", is_flag=True, help="Tune every filter alike, with q and r, at each point.")
@click.option(
    "--bounds",
    multiple=True,
    callback=options.pairs,
    metavar="KEY=LOW,HIGH",
    help="Where --tune searches a key, for each filter that has it.",
)
@click.option("--population", type=int, help="Candidates in each iteration of --tune.")
@click.option("--iterations", type=int, help="Of --tune, for each filter and point.")
@click.option("--tuning-runs", type=int, help="Runs for each candidate of --tune.")
@click.option("--json", "json_path", metavar="FILE", help="Write the results as JSON.")
@click.option("--table", metavar="FILE", help="Write the results as a table (.tex, .md or .csv).")
@click.option(
    "--plot", metavar="FILE", help="Plot them by step, or against a sweep (.png, .svg or .pdf)."
)
@options.compute
@options.cache
@cluster.options
def simulate(
    network: str,
    sweep: dict[str, str],
    bounds: dict[str, str],
    json_path: str | None,
    table: str | None,
    plot: str | None,
    cache: bool,
    **job: Any,
) -> None:
    with importing(cache):
        from jdse import api
        from jdse.io.output import check_outputs, staged, write_json
        from jdse.plots.files import check_plot_path, save_figure
        from jdse.simulation.results import check_table_path

    job |= {"sweep": _lists(sweep), "bounds": _lists(bounds)}
    with cluster.membership(job) as is_first, progress_bar(is_first) as progress:
        if is_first:
            check_outputs(
                [json_path, table, plot],
                [network, job["scenario"], *job["params"], *job["plugins"]],
            )
            check_table_path(table)
            check_plot_path(plot)
        outcome = api.simulate(network, progress=progress, **job)
    if not is_first:
        return

    outcome.provenance["command"] = shlex.join(["jdse", *click.get_current_context().obj])
    click.echo("\n".join(_lines(outcome)))
    with staged(json_path, table, plot) as (json_draft, table_draft, plot_draft):
        if table_draft:
            outcome.write_table(table_draft)
        if json_draft:
            write_json(outcome.as_dict(), json_draft)
        if plot_draft:
            from jdse.plots.errors import plot_simulation

            save_figure(plot_simulation(outcome), plot_draft)
    if all(result.diverged == outcome.runs for result in outcome.results):
        raise ComputationError(f"every run of {listed(r.label for r in outcome.results)} diverged")


def _lists(pairs: dict[str, str]) -> dict[str, list[str]]:
    return {key: [value.strip() for value in text.split(",")] for key, text in pairs.items()}


def _lines(outcome: "Simulation") -> Iterator[str]:
    from jdse.simulation.results import COST, ERRORS, further_columns, text_table

    errors = text_table(outcome, (*ERRORS, *COST))
    yield errors.title
    yield aligned(errors.header, errors.rows)
    if columns := further_columns(outcome):
        further = text_table(outcome, columns)
        yield f"\n{aligned(further.header, further.rows)}\n"
    yield from errors.notes
