"""Long recordings made from short ones, and the error of an estimate."""

import numpy as np
import pandas as pd

from jdse.io.example import INTERVAL, START, Example


def repeated(example: Example, copies: int) -> Example:
    """The same recording again and again, with time running on."""
    times = pd.Index(example.truth["time"].unique())
    clock = pd.date_range(START, periods=copies * len(times), freq=INTERVAL)
    labels = clock.strftime("%Y-%m-%dT%H:%M:%S").to_numpy().reshape(copies, -1)

    def tiled(table: pd.DataFrame) -> pd.DataFrame:
        frame = times.get_indexer(table["time"])
        return pd.concat([table] * copies, ignore_index=True).assign(time=labels[:, frame].ravel())

    return Example(*map(tiled, example))


def rmse(states: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """Of |V| in p.u. and of the angle in degrees. NaN if any state is missing."""
    estimated, true = (
        table.set_index(["time", "bus"])[["vm_pu", "va_degree"]] for table in (states, truth)
    )
    error = estimated.to_numpy(float) - true.loc[estimated.index].to_numpy(float)
    error[:, 1] = (error[:, 1] + 180) % 360 - 180
    return np.sqrt(np.mean(error**2, axis=0))
