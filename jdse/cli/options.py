"""Options that several commands share."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import click

from jdse.errors import InputError
from jdse.filters.registry import FILTERS, Entry, tuned_names
from jdse.io.quality_codes import CONVENTIONS

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def pairs(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    """KEY=VALUE, given any number of times."""
    parsed: dict[str, str] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"{option.opts[0]} {text}: expected {option.metavar}")
        if parsed.setdefault(key, value) != value:
            raise InputError(f"{option.opts[0]}: {key} is given twice")
    return parsed


class _FromRegistry(click.Option):
    """Its help is written when it is shown, so that it lists the plugins' filters too."""

    def __init__(self, *names: Any, wording: Callable[[], str], **details: Any) -> None:
        super().__init__(*names, **details)
        self._wording = wording

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        from importlib.metadata import entry_points

        if ctx.params.get("plugins") or entry_points(group="jdse.filters"):
            from jdse.runtime.plugins import load_plugins

            load_plugins(ctx.params.get("plugins"))
        self.help = self._wording()
        return super().get_help_record(ctx)


def filter_option(
    *names: str, said: str, fits: Callable[[Entry], object] = bool, tuned: bool = False
) -> Decorator:
    """`--filter`, with a help that lists the filters which fit the command."""

    def wording() -> str:
        fitting = [name for name, each in FILTERS.items() if fits(each)]
        return f"{', '.join([*fitting, *(tuned_names() if tuned else ())])}. {said}"

    metavar = "NAME,NAME" if tuned else "NAME"
    return click.option("--filter", *names, cls=_FromRegistry, wording=wording, metavar=metavar)


def _keys() -> str:
    keys = dict.fromkeys(key for each in FILTERS.values() for key in each.settings)
    return f"A filter's setting: {', '.join(keys)}. Repeatable."


settings = together(
    click.option(
        "--set",
        "settings",
        cls=_FromRegistry,
        wording=_keys,
        multiple=True,
        callback=pairs,
        metavar="KEY=VALUE",
    ),
    click.option(
        "--forecast", metavar="holt|walk", help="For filters that take a transition; else holt."
    ),
    click.option(
        "--plugin",
        "plugins",
        multiple=True,
        is_eager=True,
        metavar="FILE.py",
        help="A file that registers a filter of your own. Repeatable.",
    ),
)
params = click.option(
    "--params", multiple=True, metavar="PARAMS.json", help="Parameters from jdse tune."
)
scenario = click.option(
    "--scenario",
    default="1",
    metavar="NAME|FILE.toml",
    help="The paper's 1, 2 or 3, moving-loads, or your own.",
)
simulated_runs = together(
    click.option("--steps", default=100, help="Steps in each run."),
    click.option("--seed", default=0, help="Fixes everything that is drawn at random."),
    click.option("--start-variance", default=1e-4, help="Variance of each run's first guess."),
)
device = click.option("--device", metavar="cpu|gpu", help="Where to run; a GPU if there is one.")
compute = together(
    click.option("--precision", default=64, metavar="64|32", help="Bits in each number."),
    device,
    click.option("--chunk", type=int, help="Runs that a device takes at once; else chosen for it."),
)
cache = click.option(
    "--cache/--no-cache",
    default=True,
    envvar="JDSE_CACHE",
    help="Keep compiled programs in your cache folder. JDSE_CACHE=0 also turns this off.",
)
reading = together(
    click.option("--meters", metavar="METERS.csv", help="What each column of a wide file is."),
    click.option("--date-order", metavar="dmy|mdy|ymd", help="Where the dates do not show it."),
    click.option("--timezone", help="Of times that name none, such as Europe/Berlin."),
    click.option("--decimal", metavar=".|,", help="The decimal mark, where it is in doubt."),
    click.option("--encoding", help="Of text files, such as cp1250."),
    click.option("--sheet", help="The Excel sheet that holds the readings."),
    click.option("--every", metavar="5min", help="Gather each device's own stamps into frames."),
    click.option("--time-numbers", metavar="plain|serial", help="serial: a spreadsheet's dates."),
    click.option(
        "--quality",
        metavar="PROTOCOL",
        help=f"Of the quality codes: {', '.join(CONVENTIONS)}.",
    ),
    click.option("--good-quality", metavar="CODE,...", help="Quality codes that mean good."),
    click.option("--bad-quality", metavar="CODE,...", help="Quality codes that mean bad."),
)
positions = click.option(
    "--positions", metavar="POSITIONS.csv", help="The statuses, taps and steps, as they change."
)


def take_read_options(options: dict[str, Any]) -> Any:
    """Take the options of `reading`, all but `--meters`, out of a command's as `ReadOptions`."""
    from jdse.io.readings import ReadOptions

    return ReadOptions(**{field.name: options.pop(field.name) for field in fields(ReadOptions)})
