"""A year of 15-minute frames on 14 buses, from a CSV file to a CSV file."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import jdse
from benchmarks.isolation import isolated, run_jdse
from benchmarks.plan import Plan
from benchmarks.recorded import rmse, year_of_readings
from benchmarks.report import pair, table

_ABOUT = """\
One day's power flows on 14 buses, repeated with fresh Gaussian noise. `jdse estimate` runs once, \
with its default filter, and its time includes starting, reading, compiling and writing."""
_NETWORK = "case14"


def report(plan: Plan) -> Iterator[str]:
    yield f"## A year of readings\n\n{_ABOUT}"
    folder = year_of_readings(_NETWORK, plan.size(96, 8), plan.size(365, 3))
    readings, truth = folder / "readings.csv", pd.read_parquet(folder / "truth.parquet")
    size = truth["time"].nunique(), readings.stat().st_size / 1e6
    rows = []
    for checkout in filter(None, (Path(jdse.__file__).parents[1], plan.against)):
        with TemporaryDirectory() as scratch:
            states = Path(scratch, "states.csv")
            command = ["estimate", _NETWORK, str(readings), "-o", str(states), "--no-cache"]
            done = isolated(plan.timeout, run_jdse, checkout, command + plan.device_option)
            error = pair(rmse(pd.read_csv(states), truth))
        rows.append((f"`{checkout.name}`", *size, done.seconds, done.peak_megabytes, error))
    header = ("checkout", "frames", "file, MB", "seconds", "peak, MB", "RMSE, p.u. / degrees")
    yield table(header, rows)
