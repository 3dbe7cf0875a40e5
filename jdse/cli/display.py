"""Messages and progress on standard error, and tables on standard output."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click
from tqdm import tqdm

from jdse.runtime.progress import Progress, silent

_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left  {desc}"
_SECONDS_BETWEEN_LOG_LINES = 5


def say(message: str) -> None:
    # tqdm draws its bar again under the message, which in a log would run into the next line.
    write = tqdm.write if sys.stderr.isatty() else print
    write(message, file=sys.stderr)


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A bar on a terminal, and a line now and then in a log. It starts at the first report."""
    bars: list[tqdm] = []
    on_terminal = sys.stderr.isatty()
    next_line_at = 0.0

    def report(done: float, total: float, note: str) -> None:
        nonlocal next_line_at
        if not bars:
            hidden = {} if on_terminal else {"delay": float("inf")}
            bars.append(tqdm(total=total, initial=done, bar_format=_BAR, leave=False, **hidden))
        bar = bars[0]
        bar.total, bar.n, bar.desc = total, done, note
        if on_terminal:
            bar.refresh()
        elif (elapsed := bar.format_dict["elapsed"]) >= next_line_at:
            next_line_at = elapsed + _SECONDS_BETWEEN_LOG_LINES
            click.echo(str(bar), err=True)

    try:
        yield report if shown else silent
    finally:
        for bar in bars:
            bar.close()


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """A table with its first columns to the left and its figures to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if place < text_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [header, *rows]))
