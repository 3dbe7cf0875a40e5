"""The recordings that the benchmarks share, and the error of an estimate."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from platformdirs import user_cache_path

from benchmarks.plan import Plan
from jdse.io import example as examples
from jdse.io.example import INTERVAL, START, Example, make_day
from jdse.io.networks.pandapower.library import Net, named_net

NETWORKS = ("case118", "case1354pegase", "case9241pegase")


def kept(name: str, write: Callable[[Path], object]) -> Path:
    """A folder in the user's cache. It is filled anew once the code that makes days changes."""
    sources = [Path(__file__), *sorted(Path(examples.__file__).parent.glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
    folder = user_cache_path("jdse") / "benchmarks" / f"{name}-{digest}"
    if not (done := folder / "complete").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder)
        done.touch()
    return folder


def metered_day(network: str, plan: Plan) -> tuple[Net, pd.DataFrame, pd.DataFrame]:
    """The network, its readings and the truth. Only |V|, P and Q, which every peer can take."""
    net = named_net(network)
    frames = plan.frames or plan.size(96 if len(net.bus) < 5000 else 24, 4)

    def write(folder: Path) -> None:
        # With gaps, power-grid-model fails on some frames: it takes P and Q only in pairs.
        readings, truth, *_ = make_day(net, frames, missing=0)
        readings[readings["measurement_type"] != "i"].to_parquet(folder / "readings.parquet")
        truth.to_parquet(folder / "truth.parquet")

    folder = kept(f"{network}-{frames}", write)
    readings, truth = (pd.read_parquet(folder / f"{n}.parquet") for n in ("readings", "truth"))
    return net, readings, truth


def year_of_readings(network: str, frames: int, days: int) -> Path:
    """A folder with readings.csv and truth.parquet: one day's power flows, with fresh noise."""

    def write(folder: Path) -> None:
        faultless = {"noise": False, "spikes": 0, "bias": False, "load_drop": False}
        day = examples.make_recording(named_net(network), frames, **faultless)  # type: ignore[arg-type]
        readings, truth, _ = _repeated(day, days)
        noise = readings["std_dev"] * np.random.default_rng(0).standard_normal(len(readings))
        readings["value"] = (readings["value"] + noise).round(6)
        readings.to_csv(folder / "readings.csv", index=False)
        truth.to_parquet(folder / "truth.parquet")

    return kept(f"{network}-{days}x{frames}", write)


def _repeated(example: Example, copies: int) -> Example:
    """The same recording again and again, with time running on."""
    times = pd.Index(example.truth["time"].unique())
    clock = pd.date_range(START, periods=copies * len(times), freq=INTERVAL)
    labels = clock.strftime("%Y-%m-%dT%H:%M:%S").to_numpy().reshape(copies, -1)

    def tiled(table: pd.DataFrame) -> pd.DataFrame:
        frame = times.get_indexer(table["time"])
        return pd.concat([table] * copies, ignore_index=True).assign(time=labels[:, frame].ravel())

    return Example(*map(tiled, example))


def rmse(states: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """NaN if any state is missing."""
    return np.sqrt(np.mean(errors(states, truth) ** 2, axis=0))


def errors(states: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """Of |V| in p.u. and of the angle in degrees, for each row of the states."""
    estimated, true = (
        table.set_index(["time", "bus"])[["vm_pu", "va_degree"]] for table in (states, truth)
    )
    error = estimated.to_numpy(float) - true.loc[estimated.index].to_numpy(float)
    error[:, 1] = (error[:, 1] + 180) % 360 - 180
    return error
