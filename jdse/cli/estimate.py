"""`jdse estimate`."""

import sys
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from jdse.cli import options
from jdse.cli.display import progress_bar, say
from jdse.cli.startup import importing
from jdse.errors import Finding, InputError, listed
from jdse.filters.registry import DEFAULT
from jdse.io.formats import NETWORK_FORMATS, TABLE_FORMATS, names_of

if TYPE_CHECKING:
    from jdse.estimation.result import Estimate

_WAIT = 5.0
_STANDARD_INPUT, _STANDARD_OUTPUT = "/dev/stdin", "/dev/stdout"
_EXAMPLE = "\b\nExample:\n  jdse estimate network.json readings.csv -o states.csv --flags flags.csv"
_HELP = f"""Estimate every bus voltage from a recording.

NETWORK is a {names_of(NETWORK_FORMATS)} file, or a name like ieee14.
READINGS is a {names_of(TABLE_FORMATS)} table; without it, the network's own measurement table.
A - stands for standard input or output.
"""


@click.command(help=_HELP, epilog=_EXAMPLE)
@click.argument("network")
@click.argument("readings", required=False)
@click.option("-o", "--output", required=True, metavar="STATES.csv", help="Where the states go.")
@options.filter_option(said=f"Else {DEFAULT.name}.")
@click.option("--flows", metavar="FILE", help="Write each branch end's flow, loading and loss.")
@click.option("--powers", metavar="FILE", help="Write the power that each bus consumes.")
@click.option("--solved", metavar="FILE.json", help="Write a solved pandapower network.")
@click.option("--at", metavar="TIME|peak", help="The time of --solved; else the last.")
@click.option("--flags", metavar="FLAGS.csv", help="Write the suspect readings.")
@click.option("--bad-meters", metavar="FILE", help="Write each faulty meter, and its fault.")
@options.positions
@click.option("--events", metavar="FILE", help="Write the changes that were found, and not told.")
@click.option(
    "--search/--no-search", default=True, help="Look for changes that were not told (the default)."
)
@click.option("--priors", metavar="FILE", help="How well impedances and ratios are known.")
@click.option("--parameter-errors", metavar="FILE", help="Write those that the readings refute.")
@click.option("--undetermined", metavar="FILE", help="Write the unobservable times and buses.")
@click.option("--smooth", is_flag=True, help="Use the later readings too.")
@click.option("--live", is_flag=True, help="Write each frame's results as its rows come.")
@click.option("--checkpoint", metavar="FILE.npz", help="With --live: save here, and go on from it.")
@click.option(
    "--wait",
    type=click.FloatRange(0, 86_400),
    metavar="SECONDS",
    help=f"With --live: the silence that ends a frame which lacks rows; else {_WAIT:g}.",
)
@click.option("--plot", metavar="FILE", help="Plot the voltages and the flagged readings.")
@click.option("--report", metavar="FILE.html", help="Write the day at a glance, as one web page.")
@options.params
@options.settings
@options.reading
@options.device
@options.cache
def estimate(
    network: str,
    readings: str | None,
    output: str,
    flows: str | None,
    powers: str | None,
    solved: str | None,
    at: str | None,
    flags: str | None,
    bad_meters: str | None,
    events: str | None,
    parameter_errors: str | None,
    undetermined: str | None,
    live: bool,
    checkpoint: str | None,
    wait: float | None,
    plot: str | None,
    report: str | None,
    cache: bool,
    **job: Any,
) -> None:
    with importing(cache):
        from jdse.estimation import estimation
        from jdse.estimation.faults import bad_meters_file
        from jdse.io.output import check_outputs, staged, write_net, write_table
        from jdse.io.text import checked_path
        from jdse.plots.files import check_plot_path, save_figure
        from jdse.plots.report import check_report_path, render_report

    wanted = {
        "states": output, "flows": flows, "powers": powers, "flags": flags,
        "bad_meters": bad_meters, "events": events, "parameter_errors": parameter_errors,
        "undetermined": undetermined,
    }  # fmt: skip
    wanted = {name: _STANDARD_OUTPUT if path == "-" else path for name, path in wanted.items()}
    readings = _STANDARD_INPUT if readings == "-" else readings
    outputs = (*wanted.values(), solved, plot, report)
    tables = job["meters"], job["positions"], job["priors"]
    inputs = (network, readings, *tables, *job["params"], *job["plugins"])
    for path in filter(None, outputs + inputs):
        checked_path(path)
    check_outputs((*outputs, checkpoint and checked_path(checkpoint)), inputs)
    if not live and (checkpoint is not None or wait is not None):
        raise InputError("--checkpoint and --wait are for a feed; give --live too")
    whole = {"--smooth": job["smooth"], "--plot": plot, "--report": report, "--at": at}
    if live and (refused := [option for option, value in whole.items() if value]):
        raise InputError(f"{listed(refused)}: that takes a whole recording, so leave out --live")
    if at is not None and not solved:
        raise InputError("--at is the time of the solved network; give --solved FILE.json too")
    if solved and Path(solved).suffix.lower() not in ("", ".json"):
        raise InputError(f"{solved}: a solved network is pandapower's JSON; name it .json")
    check_plot_path(plot)
    check_report_path(report)
    read_options = options.take_read_options(job)
    if live:
        job |= {"network": network, "options": read_options}
        paths = {name: path for name, path in wanted.items() if path}
        _follow(job, readings, paths, solved, checkpoint, _WAIT if wait is None else wait)
        return
    with progress_bar() as progress:
        result = estimation.estimate(
            network, readings, at=at, options=read_options, progress=progress, **job
        )

    with staged(*outputs) as (*table_drafts, net_draft, plot_draft, report_draft):
        for name, draft in zip(wanted, table_drafts, strict=True):
            if draft:
                table = getattr(result, name)
                write_table(bad_meters_file(table) if name == "bad_meters" else table, draft)
        if net_draft:
            net = result.to_pandapower(at)
            write_net(net, net_draft)
        if plot_draft:
            from jdse.plots.voltages import plot_estimate

            save_figure(plot_estimate(result), plot_draft)
        if report_draft:
            report_draft.write_bytes(render_report(result))
    say(_summary(result))
    if solved:
        say(f"{solved} is the network at {net['estimated_at']}")


def _follow(
    job: dict[str, Any],
    readings: str | None,
    tables: dict[str, str],
    solved: str | None,
    checkpoint: str | None,
    wait: float,
) -> None:
    from jdse.estimation.findings.wording import counted
    from jdse.estimation.live import Session
    from jdse.runtime.devices import computing

    def announce(finding: Finding, time: Any) -> None:
        say(f"jdse: warning: {finding}" if time is None else f"{time}: {finding}")

    if readings is None:
        raise InputError("--live needs READINGS: a - for standard input, or a named pipe")
    del job["smooth"]
    with ExitStack() as cleanup:
        cleanup.enter_context(computing(device=job.pop("device")))
        session = Session(job, tables, solved, checkpoint, announce)
        if readings == _STANDARD_INPUT:
            session.run(cast("BufferedIOBase", sys.stdin.buffer), "standard input", wait)
        elif Path(readings).is_dir() or not Path(readings).exists():
            raise InputError(f"{readings}: no such file; check the path")
        else:
            session.run(cleanup.enter_context(Path(readings).open("rb")), readings, wait)
    say(f"the feed ended after {counted(session.frames, 'frame')}")


def _summary(result: "Estimate") -> str:
    from jdse.estimation.findings.sentences import totals_in_words
    from jdse.estimation.findings.wording import counted

    frames = result.frames
    total = (
        f"{result.filter}: {counted(len(frames), 'frame')}, "
        f"{counted(frames['readings'].sum(), 'reading')}, "
        f"{frames['flagged'].sum():,} flagged"
    )
    if "chi2" in frames:
        tested = frames["p_value"].dropna()
        total += (
            f"; the χ² test fails at 1 % in {(tested < 0.01).sum():,} of {len(tested):,} frames"
        )
    return "\n".join(filter(None, [*result.findings, totals_in_words(result._review), total]))
