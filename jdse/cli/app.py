"""The command group, and how errors, warnings and Ctrl-C reach the user."""

import atexit
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

from jdse.cli.check import check
from jdse.cli.cluster import abandon
from jdse.cli.display import say
from jdse.cli.estimate import estimate
from jdse.cli.example import example
from jdse.cli.memory import shortage, watch_if_capped
from jdse.cli.reproduce import reproduce
from jdse.cli.simulate import simulate
from jdse.cli.tune import tune
from jdse.errors import ComputationError, InputError, JdseWarning
from jdse.filters.registry import FILTERS
from jdse.runtime.effort import expect_one_job

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


@click.group(
    commands=[estimate, check, example, simulate, tune, reproduce],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    epilog="\b\nExample:\n  jdse simulate ieee14",
)
@click.version_option(package_name="jdse")
def jdse() -> None:
    """Robust dynamic state estimation for power grids."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", JdseWarning)
        warnings.showwarning = _show_warning
        try:
            # A result records the arguments that made it.
            typed = sys.argv[1:] if arguments is None else arguments
            return jdse.main(arguments, "jdse", standalone_mode=False, obj=typed) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            say(error.format_message())
            return BAD_INPUT
        except click.UsageError as error:
            return _fail(error.format_message(), BAD_INPUT)
        except (click.Abort, KeyboardInterrupt):
            return _fail("interrupted", INTERRUPTED)
        except Exception as error:
            if message := shortage(error):
                return _fail(message, FAILED)
            if not isinstance(error, InputError | ComputationError | OSError):
                raise
            return _fail(error, BAD_INPUT if isinstance(error, InputError) else FAILED)


def main() -> None:
    watch_if_capped()
    expect_one_job()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Handlers run in reverse, so the libraries' own, which are registered later, come before it.
    ended: list[int] = []
    atexit.register(_exit_without_teardown, ended)
    ended.append(status := run())
    if status == INTERRUPTED or (status and abandon()):
        # An ordinary exit would wait for a compiled program or a process that is still running.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def _exit_without_teardown(ended: list[int]) -> None:
    """Freeing 1,500 modules takes a tenth of a second. Only a plugin may have left a file open."""
    if ended and not any(each.is_plugin for each in FILTERS.values()):
        # Python's own exit reports a stream that cannot be flushed.
        with suppress(OSError, ValueError, AttributeError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(ended[0])


def _fail(cause: object, status: int) -> int:
    say(f"jdse: error: {' '.join(str(cause).splitlines())}")
    return status


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"jdse: warning: {message}")
