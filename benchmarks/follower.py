"""The default filter as some checkout of jdse runs it, in a process that waits between its turns.

The process is this file, run as a script among that checkout's own benchmarks.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd

ROOT = Path(__file__).parents[1]


class Pass(NamedTuple):
    """The time for each frame, and the process's peak so far, with reading and compiling."""

    seconds: float
    peak_megabytes: float


@contextmanager
def follower(checkout: Path, network: str, readings: pd.DataFrame) -> Iterator[Callable[[], Pass]]:
    """It has compiled, and been through the readings once."""
    with TemporaryDirectory() as folder:
        readings.to_parquet(path := Path(folder, "readings.parquet"))
        with subprocess.Popen(
            [sys.executable, "-P", __file__, network, path],
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:

            def follow() -> Pass:
                print(file=process.stdin, flush=True)
                if not (answer := process.stdout and process.stdout.readline()):
                    raise ChildProcessError(f"{checkout} ended with status {process.wait()}")
                return Pass(*json.loads(answer))

            follow()
            yield follow


def _serve(network: str, readings: str) -> None:
    from benchmarks.following import Prepared
    from benchmarks.isolation import _peak_bytes
    from jdse.io.networks import load_grid
    from jdse.io.readings import load_recording
    from jdse.runtime.devices import computing

    grid = load_grid(network)
    recording = load_recording(readings, grid)
    with computing(device="cpu"):
        prepared = Prepared.of(grid, recording, "sparse-ckmmc")
        for _ in sys.stdin:
            print(json.dumps([prepared.lap(recording).seconds, _peak_bytes() / 1e6]), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
