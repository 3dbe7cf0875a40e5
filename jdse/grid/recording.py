"""Readings over time, matched to a grid's ports."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

QUANTITIES = ("v", "va", "p", "q", "i")
METER_COLUMNS = ["measurement_type", "element_type", "element", "side"]


@dataclass(frozen=True, eq=False)
class Recording:
    """A frame per time and a column per meter, in per unit and radians.

    Power counts as positive into the network at a node, and into the branch at a branch end.

    Attributes:
        source: The file's name, for messages.
        times: Each frame's time as the user wrote it, in order of time.
        seconds: The same as numbers: seconds since 1970 for dates, else the number itself.
        meters: A row per column of `values`. `METER_COLUMNS` say what the user called the meter,
            with an empty `side` at a bus. `tag` is its name in a wide file, or empty. `repeat`
            counts from 0 among the meters of one quantity at one place. `port` is its place in
            the grid, and `scale` turns a value here into pandapower's unit and sign.
        values: NaN where a reading is missing.
        std: Standard deviations; 0 marks an exact reading.
        skipped: How many readings were left out, by reason.
    """

    source: str
    times: Shaped[np.ndarray, " frames"]
    seconds: Float[np.ndarray, " frames"]
    meters: pd.DataFrame
    values: Float[np.ndarray, "frames meters"]
    std: Float[np.ndarray, "frames meters"]
    skipped: dict[str, int] = field(default_factory=dict)


def meter_names(meters: pd.DataFrame) -> list[str]:
    """How messages speak of meters, such as `p at line 3 (from)`."""
    return [
        f"{meter.measurement_type} at {meter.element_type} {meter.element}"
        + "".join(f" ({detail})" for detail in (meter.side, meter.tag) if detail)
        for meter in meters.itertuples()
    ]
