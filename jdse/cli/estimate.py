"""`jdse estimate`."""

from typing import TYPE_CHECKING, Any

import click

from jdse.cli import options
from jdse.cli.display import progress_bar, say
from jdse.runtime.cache import use_compile_cache

if TYPE_CHECKING:
    from jdse.estimation.result import Estimate

_EXAMPLE = "\b\nExample:\n  jdse estimate network.json readings.csv -o states.csv --flags flags.csv"
_WORST_METERS, _FIRST_EVENTS = 8, 20


@click.command(epilog=_EXAMPLE)
@click.argument("network")
@click.argument("readings", required=False)
@click.option("-o", "--output", required=True, metavar="STATES.csv", help="Where the states go.")
@click.option(
    "--filter",
    metavar="NAME",
    help="sparse-ckmmc (the default), wls, or a dense one: adaptive-ckmmc, ekf, ukf, mcc-ukf, "
    "ckmc-ukf or ckmmc-ukf.",
)
@click.option("--flags", metavar="FLAGS.csv", help="Write the suspect readings.")
@click.option("--bad-meters", metavar="FILE", help="Write each faulty meter, and its fault.")
@options.positions
@click.option("--events", metavar="FILE", help="Write the changes that were found, and not told.")
@click.option(
    "--search/--no-search", default=True, help="Look for changes that were not told (the default)."
)
@click.option("--undetermined", metavar="FILE", help="Write the unobservable times and buses.")
@click.option("--smooth", is_flag=True, help="Use the later readings too.")
@click.option("--plot", metavar="FILE", help="Plot the voltages and the flagged readings.")
@options.params
@options.settings
@options.reading
@options.device
@options.cache
def estimate(
    network: str,
    readings: str | None,
    output: str,
    flags: str | None,
    bad_meters: str | None,
    events: str | None,
    undetermined: str | None,
    plot: str | None,
    cache: bool,
    **job: Any,
) -> None:
    """Estimate every bus voltage from a recording.

    NETWORK is a pandapower, MATPOWER, IEEE CDF, RAW, CGMES or XIIDM file, or a name like ieee14.
    READINGS is a CSV, Excel or Parquet table; without it, the network's own measurement table.
    """
    from jdse.estimation import estimation
    from jdse.estimation.faults import bad_meters_file
    from jdse.io.output import check_outputs, staged, write_table
    from jdse.io.text import checked_path
    from jdse.plots.files import check_plot_path, save_figure

    outputs = (output, flags, bad_meters, events, undetermined, plot)
    inputs = (network, readings, job["meters"], job["positions"], *job["params"])
    for path in filter(None, outputs + inputs):
        checked_path(path)
    check_outputs(outputs, inputs)
    check_plot_path(plot)
    use_compile_cache(cache)
    read_options = options.take_read_options(job)
    with progress_bar() as progress:
        result = estimation.estimate(
            network, readings, options=read_options, progress=progress, **job
        )

    with staged(*outputs) as (*table_drafts, plot_draft):
        names = "states", "flags", "bad_meters", "events", "undetermined"
        for name, draft in zip(names, table_drafts, strict=True):
            if draft:
                table = getattr(result, name)
                write_table(bad_meters_file(table) if name == "bad_meters" else table, draft)
        if plot_draft:
            from jdse.plots.voltages import plot_estimate

            save_figure(plot_estimate(result), plot_draft)
    say(_summary(result))


def _summary(result: "Estimate") -> str:
    from jdse.estimation.faults import fault_sentences

    frames, meters = result.frames, result.bad_meters
    total = (
        f"{result.filter}: {_count(len(frames), 'frame')}, "
        f"{_count(frames['readings'].sum(), 'reading')}, "
        f"{frames['flagged'].sum():,} flagged"
    )
    if "chi2" in frames:
        tested = frames["p_value"].dropna()
        total += (
            f"; the χ² test fails at 1 % in {(tested < 0.01).sum():,} of {len(tested):,} frames"
        )
    for event in result.events.head(_FIRST_EVENTS).itertuples():
        what = f"{event.measurement_type} of {event.element_type} {event.element}"
        total += f"\nfound, though not told: the {what} is {event.value:g} from {event.time}"
    worst = fault_sentences(meters.head(_WORST_METERS))
    return "\n  ".join([total + "\nworst meters:" * bool(worst), *worst])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
