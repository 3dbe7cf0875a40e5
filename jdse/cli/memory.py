"""Failing in one line when memory runs out.

Under a cap such as `ulimit -v`, a native library may abort where no handler can catch it, so there
a second process watches.
"""

import os
import re
import signal
import sys
import threading
import traceback
from typing import Any

from jdse.errors import InputError

_SHORTAGE = re.compile(
    "MemoryError|bad_alloc|RESOURCE_EXHAUSTED|out of memory|(cannot|failed to|unable to) allocate"
    "|allocation (still )?failed|failed to map segment|cannot map zero-fill|pthread_create"
    "|(start new|launch worker) thread",
    re.IGNORECASE,
)
_PR_SET_PDEATHSIG = 1
_STOPS = (signal.SIGINT, signal.SIGTERM)
_is_watched = False


def shortage(error: BaseException | None) -> str | None:
    """The message, if the error or its cause is a lack of memory. A watcher gives its own."""
    while error:
        said = "" if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if isinstance(error, MemoryError) or _SHORTAGE.search(said):
            if _is_watched:
                _give_up()
            return "ran out of memory; use a smaller job or a larger machine"
        error = error.__cause__
    return None


def _give_up() -> None:
    os.write(2, b"out of memory\n")
    # An ordinary exit could wait for ever for threads that never started.
    os._exit(1)


def watch_if_capped() -> None:
    """Under a cap, return in a child process, and end this one as the child ends."""
    cap = _cap()
    if cap is None:
        return
    read_end, write_end = os.pipe()
    # A signal must wait until each process has its handlers, or it could be lost.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    if child := os.fork():
        os.close(write_end)
        os._exit(_watch(child, read_end, cap))
    os.close(read_end)
    _be_watched(write_end)


def _cap() -> int | None:
    if sys.platform != "linux":
        return None
    import resource

    caps = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    return min(caps - {resource.RLIM_INFINITY}, default=None)


def _be_watched(write_end: int) -> None:
    """jdse's own messages go to the user, and crashes and libraries' complaints to the watcher."""
    global _is_watched
    import ctypes

    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    # The watcher passes Ctrl-C on, and a second one would cut the cleaning up short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    watched = sys.stderr
    sys.stderr = os.fdopen(os.dup(2), "w", 1, watched.encoding, watched.errors)
    os.dup2(write_end, 2)
    os.close(write_end)

    def report(kind: Any, error: Any, trace: Any, *_: Any) -> None:
        shortage(error)
        traceback.print_exception(kind, error, trace, file=watched)

    sys.excepthook = report
    threading.excepthook = lambda failure: report(*failure)
    # Such as those of the libraries' own tidying up at the exit.
    sys.unraisablehook = lambda failure: (
        None if isinstance(failure.exc_value, MemoryError) else sys.__unraisablehook__(failure)
    )
    _is_watched = True


def _watch(child: int, read_end: int, cap: int) -> int:
    for number in _STOPS:
        signal.signal(number, lambda *_: os.kill(child, signal.SIGTERM))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    with os.fdopen(read_end, "rb") as pipe:
        said = pipe.read()
    for number in _STOPS:
        signal.signal(number, signal.SIG_IGN)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    crashed = -status in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS)
    is_short = status != 0 and _SHORTAGE.search(said.decode(errors="replace"))
    if is_short or crashed:
        cause = "ran out of memory" if is_short else "crashed, probably for want of memory,"
        advice = "raise it, or use a smaller job"
        start = "\r\x1b[K" if sys.stderr.isatty() else ""
        said = f"{start}jdse: error: {cause} under a cap of {cap / 1e9:.1f} GB; {advice}\n".encode()
        status = 1
    sys.stderr.buffer.write(said)
    sys.stderr.flush()
    return status if status >= 0 else 128 - status
