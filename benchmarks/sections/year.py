"""A year of 15-minute frames on 14 buses, from a CSV file to a CSV file."""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.isolation import isolated
from benchmarks.plan import Plan
from benchmarks.recorded import repeated, rmse
from benchmarks.report import pair, table
from jdse.cli.app import run
from jdse.io.example import make_recording
from jdse.io.networks import load_grid
from jdse.io.networks.pandapower.library import named_net
from jdse.io.readings import load_recording

_ABOUT = """\
One day's power flows on 14 buses, repeated with fresh Gaussian noise. Each job runs once, in a \
fresh process. The time of `jdse estimate` includes starting, reading, compiling and writing."""
_NETWORK = "case14"


def report(plan: Plan) -> Iterator[str]:
    yield f"## A year of readings\n\n{_ABOUT}"
    with TemporaryDirectory() as folder:
        readings, states = Path(folder, "readings.csv"), Path(folder, "states.csv")
        truth, count = _write_readings(readings, plan.size(96, 8), plan.size(365, 3))
        size = truth["time"].nunique(), count, readings.stat().st_size / 1e6
        read = isolated(plan.timeout, _seconds_to_read, readings)
        command = ["estimate", _NETWORK, str(readings), "-o", str(states), "--no-cache"]
        estimated = isolated(plan.timeout, run, command + plan.device_option)
        if estimated.value:
            raise ChildProcessError(f"jdse estimate ended with status {estimated.value}")
        error = pair(rmse(pd.read_csv(states), truth))
    yield table(
        ("job", "frames", "rows", "file, MB", "seconds", "peak, MB", "RMSE, p.u. / degrees"),
        [
            ("reading", *size, read.value, read.peak_megabytes, None),
            ("`jdse estimate`", *size, estimated.seconds, estimated.peak_megabytes, error),
        ],
    )


def _write_readings(path: Path, frames: int, days: int) -> tuple[pd.DataFrame, int]:
    """Returns the truth, and the number of rows."""
    net = named_net(_NETWORK)
    day = make_recording(net, frames, noise=False, spikes=0, bias=False, load_drop=False)
    readings, truth, _ = repeated(day, days)
    noise = readings["std_dev"] * np.random.default_rng(0).standard_normal(len(readings))
    readings.assign(value=(readings["value"] + noise).round(6)).to_csv(path, index=False)
    return truth, len(readings)


def _seconds_to_read(path: Path) -> float:
    grid = load_grid(_NETWORK)
    began = time.perf_counter()
    load_recording(path, grid)
    return time.perf_counter() - began
