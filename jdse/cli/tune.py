"""`jdse tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jdse.cli import cluster, options
from jdse.cli.display import aligned, progress_bar
from jdse.cli.startup import importing
from jdse.filters.registry import DEFAULT, NAMESAKE

if TYPE_CHECKING:
    from jdse.tuning import Tuning

_EXAMPLE = "\b\nExample:\n  jdse tune ieee14 -o params.json --bounds sigma1=5,50"
_MEASURES = {
    "vm_armse": "|V| ARMSE, p.u.",
    "va_armse": "angle ARMSE, rad",
    "hidden_residual": "miss of hidden readings, σ",
}
_VERDICTS = {
    "better": "Tuning helped.",
    "unclear": "Tuning did not help measurably: the change is within its interval.",
    "worse": "Tuning did not help: the fresh score is worse, so the starting values are written.",
}


@click.command(epilog=_EXAMPLE)
@click.argument("network")
@click.option("-o", "--output", required=True, metavar="PARAMS.json", help="Where to write them.")
@options.filter_option(
    said=f"Else {NAMESAKE.name}, or {DEFAULT.name} for readings with positions or of a large grid.",
    fits=lambda filter: filter.forecasts or any(each.bounds for each in filter.settings.values()),
)
@options.scenario
@click.option("--readings", metavar="FILE", help="Tune on a recording, in place of a scenario.")
@options.positions
@click.option("--optimizer", default="bwb", help="bwb, bwb-printed, bwo, tsa, pso or adam.")
@click.option("--population", type=int, help="Candidates in each iteration; else 10.")
@click.option("--iterations", type=int, help="Else 10, or 15 for adam.")
@click.option("--runs", type=int, help="Runs or folds for each candidate; else chosen for the job.")
@click.option("--fresh-runs", type=int, help="Runs or folds for the final score.")
@click.option("--paper-budget", is_flag=True, help="30 candidates, 500 iterations and 200 runs.")
@click.option(
    "--polish",
    default=0,
    is_flag=False,
    flag_value=10,
    metavar="[N]",
    help="End with N iterations of Adam, or 10 if N is left out.",
)
@options.simulated_runs
@click.option("--params", metavar="PARAMS.json", help="Start from these, not from the defaults.")
@options.settings
@click.option(
    "--bounds",
    multiple=True,
    callback=options.pairs,
    metavar="KEY=LOW,HIGH",
    help="Where to search a key. A key given to --set is not searched. Repeatable.",
)
@click.option("--checkpoint", metavar="FILE", help="Else the output's name, with .checkpoint.")
@click.option("--plot", metavar="FILE", help="Plot the convergence (.png, .svg or .pdf).")
@options.reading
@options.compute
@options.cache
@cluster.options
def tune(output: str, plot: str | None, paper_budget: bool, cache: bool, **job: Any) -> None:
    """Find a filter's parameters, from a scenario or from your own readings.

    NETWORK is as for jdse simulate. After an interruption, run the same command again to resume.
    """
    with importing(cache):
        from jdse import tuning
        from jdse.io.output import check_outputs, staged, write_json
        from jdse.plots.files import check_plot_path, save_figure
        from jdse.tuning.budget import PAPER_BUDGET

    _drop_defaults(job, "scenario", "steps", "start_variance")
    if paper_budget:
        job |= {key: count for key, count in PAPER_BUDGET.items() if job[key] is None}
    job["checkpoint"] = job["checkpoint"] or _checkpoint_beside(output)
    job["bounds"] = {key: text.split(",") for key, text in job["bounds"].items()}
    read_options = options.take_read_options(job)
    files = "network", "scenario", "readings", "meters", "positions", "params"
    inputs = [job.get(key) for key in files] + [*job["plugins"]]
    with cluster.membership(job) as is_first, progress_bar(is_first) as progress:
        if is_first:
            check_outputs([output, plot, job["checkpoint"]], inputs)
            check_plot_path(plot)
        outcome = tuning.tune(options=read_options, keep_checkpoint=True, progress=progress, **job)
    if not is_first:
        return

    click.echo(_summary(outcome))
    with staged(output, plot) as (params_draft, plot_draft):
        write_json(outcome.as_dict(), params_draft)
        if plot_draft:
            from jdse.plots.convergence import plot_convergence

            save_figure(plot_convergence(outcome), plot_draft)
    if job["checkpoint"]:
        Path(job["checkpoint"]).unlink(missing_ok=True)


def _drop_defaults(job: dict[str, Any], *keys: str) -> None:
    """A scenario's defaults do not hold for a recording, so only what was typed is passed on."""
    for key in keys:
        if click.get_current_context().get_parameter_source(key) == click.ParameterSource.DEFAULT:
            del job[key]


def _checkpoint_beside(output: str) -> str | None:
    is_stream = output.startswith("/dev/std") or Path(output).parent == Path("/dev/fd")
    is_device = Path(output).exists() and not Path(output).is_file()
    return None if is_stream or is_device else f"{output}.checkpoint"


def _summary(outcome: "Tuning") -> str:
    source, score = outcome.source, outcome.score
    data = f"scenario {source['scenario']}" if "scenario" in source else source["readings"]
    runs = f"{outcome.budget.fresh_runs} fresh {'runs' if 'scenario' in source else 'folds'}"
    keys = [
        (key, *(f"{number:.4g}" for number in (outcome.start[key], value, *outcome.bounds[key])))
        for key, value in outcome.found.items()
    ]
    measures = [
        (
            label,
            *("{:.6f} ± {:.6f}".format(*each.figures[name]) for each in (score.start, score.tuned)),
            "{:+.2%} ± {:.2%}".format(*score.change[name]),
        )
        for name, label in _MEASURES.items()
        if name in score.change
    ]
    if score.start.diverged or score.tuned.diverged:
        measures.append(("diverged", str(score.start.diverged), str(score.tuned.diverged), ""))
    no_effect = f" No effect within their bounds: {', '.join(outcome.no_effect)}."
    return "\n\n".join(
        [
            f"{outcome.filter} on {source['network']}, {data}",
            aligned(("key", "start", "tuned", "from", "to"), keys),
            aligned((f"{runs}, 95 % intervals", "start", "tuned", "change"), measures),
            _VERDICTS[score.verdict] + (no_effect if outcome.no_effect else ""),
        ]
    )
