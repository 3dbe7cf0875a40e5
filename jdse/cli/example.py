"""`jdse example`."""

import shlex
from pathlib import Path

import click

from jdse.cli.display import say


@click.command(epilog="\b\nExample:\n  jdse example -o demo")
@click.option(
    "-o", "--output", default="jdse-example", metavar="FOLDER", help="Where the files go."
)
@click.option("--frames", default=96, help="Quarter hours to simulate.")
@click.option("--seed", default=0, type=click.IntRange(0), help="Fixes the loads and the noise.")
@click.option(
    "--eventful", is_flag=True, help="A day with a tap change, a tripped line and faulty meters."
)
def example(output: str, frames: int, seed: int, eventful: bool) -> None:
    """Write a small network, a day of readings and the truth."""
    from jdse.io.example.files import write_example

    network, readings, *others = write_example(output, frames=frames, seed=seed, eventful=eventful)
    say(f"Wrote {', '.join(path.name for path in (network, readings, *others))} to {output}. Try:")
    folder = Path(output)
    command = ["jdse", "estimate", network, readings, "-o", folder / "states.csv"]
    if eventful:
        command += ["--positions", others[-1], "--report", folder / "day.html"]
    else:
        command += ["--plot", folder / "states.png"]
    click.echo(shlex.join(map(str, command)))
