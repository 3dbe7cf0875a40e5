"""Calling a function in a fresh process, so that it can hang, crash or fill memory alone."""

import contextlib
import importlib
import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Finished(NamedTuple):
    """`seconds` include starting Python and importing."""

    value: Any
    seconds: float
    peak_megabytes: float


def isolated(timeout: float, function: Callable[..., Any], *arguments: Any) -> Finished:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, function, arguments))
    began = time.perf_counter()
    process.start()
    sender.close()
    try:
        if not receiver.poll(timeout):
            raise TimeoutError(f"it did not finish in {timeout} s")
        value, peak = receiver.recv()
        finished = Finished(value, time.perf_counter() - began, peak)
        process.join(timeout)
    except EOFError:
        process.join(timeout)
        raise ChildProcessError(f"its process ended with status {process.exitcode}") from None
    finally:
        if process.is_alive():
            _kill_with_descendants(psutil.Process(process.pid))
        process.join()
    return finished


def run_jdse(checkout: Path, arguments: list[str]) -> None:
    """For `isolated`. It stands here, as a section's module would import this checkout's jdse."""
    sys.path.insert(0, str(checkout))
    app = importlib.import_module("jdse.cli.app")
    if not Path(str(app.__file__)).is_relative_to(checkout):
        raise ImportError(f"jdse came from {app.__file__}, and not from {checkout}")
    if status := app.run(arguments):
        sys.exit(status)


def _answer(sender: Connection, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    sender.send((function(*arguments), _peak_bytes() / 1e6))


def _peak_bytes() -> int:
    # On Linux, getrusage would count the peak of the parent too.
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(peak[1]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _kill_with_descendants(process: psutil.Process) -> None:
    for member in [process, *process.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
