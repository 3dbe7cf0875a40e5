"""Readings over time, matched to a grid's elements."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jdse.errors import Meter

QUANTITIES = ("v", "va", "p", "q", "i")
MEASUREMENT_TYPES = (*QUANTITIES, "ia")
ANGLES = ("va", "ia")
POSITION_TYPES = ("status", "tap", "step")
METER_COLUMNS = ["measurement_type", "element_type", "element", "side"]

_CONSUMERS = ("load", "storage", "shunt", "ward", "motor", "svc", "converter")
APPLIANCE_TYPES = (*_CONSUMERS, "sgen", "gen", "ext_grid")


def direction(element_type: str) -> int:
    """-1 where the user counts power as positive out of the network, and otherwise 1."""
    return -1 if element_type in ("bus", *_CONSUMERS) else 1


def whole_turns(angle: np.ndarray) -> np.ndarray:
    """The nearest multiple of 2π. An angle less this lies within half a turn of 0."""
    return 2 * np.pi * np.round(angle / (2 * np.pi))


def position_table(
    frame: ArrayLike = (), seconds: ArrayLike = (), row: ArrayLike = (), value: ArrayLike = ()
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "frame": np.asarray(frame, int),
            "seconds": np.asarray(seconds, float),
            "row": np.asarray(row, int),
            "value": np.asarray(value, float),
        }
    )


# A table takes longer to make than a frame of a small grid to estimate.
_NO_POSITIONS = position_table()


@dataclass(frozen=True, eq=False)
class Recording:
    """A frame per time and a column per meter, in per unit and radians.

    Power counts as positive into the network at a bus or an appliance, and away from the bus at a
    branch end or a switch. A current's angle is in the user's direction. Nothing here depends on
    what is switched on.

    Attributes:
        source: The file's name, for messages.
        times: Each frame's time as the user wrote it, in order of time.
        seconds: The same as numbers: seconds since 1970 for dates, else the number itself.
        meters: A row per column of `values`. `METER_COLUMNS` say what the user called the meter,
            with an empty `side` at a bus. `tag` is its own name, or empty. `repeat`
            counts from 0 among the meters of one quantity at one place. `row` is that place's
            row in the grid's `buses`, `ends`, `appliances` or `switches`, and `scale` turns a
            value here into pandapower's unit and sign. `unit_scale` turns it into the user's,
            and `unit` is how the user wrote that, or empty.
        values: NaN where a reading is missing.
        std: Standard deviations; 0 marks an exact reading.
        skipped: How many readings were left out, by reason.
        positions: A row per change, in order of time. `frame` is the first in which it holds, or
            the number of frames if it comes after the last. `row` is that of the grid's
            `switchgear.table`, and `seconds` is -inf for a position with no time.
        withheld: The readings that were taken out of `values` because of their meters' own past.
    """

    source: str
    times: Shaped[np.ndarray, " frames"]
    seconds: Float[np.ndarray, " frames"]
    meters: pd.DataFrame
    values: Float[np.ndarray, "frames meters"]
    std: Float[np.ndarray, "frames meters"]
    skipped: dict[str, int] = field(default_factory=dict)
    positions: pd.DataFrame = field(default_factory=position_table)
    withheld: Float[np.ndarray, "frames meters"] | None = None

    def cut(self, frames: slice | np.ndarray) -> "Recording":
        """Some of the frames, with every meter but no positions."""
        parts = {key: getattr(self, key)[frames] for key in ("times", "seconds", "values", "std")}
        withheld = None if self.withheld is None else self.withheld[frames]
        return replace(self, positions=_NO_POSITIONS, withheld=withheld, **parts)


def meters_in(meters: pd.DataFrame) -> list[Meter]:
    """The rows of a table of meters, as findings hold them."""
    columns = [meters[name].tolist() for name in Meter._fields if name in meters]
    return [Meter(*row) for row in zip(*columns, strict=True)]


def meter_names(meters: pd.DataFrame) -> list[str]:
    """How messages speak of meters, such as `p at line 3 (from)`."""
    return [str(meter) for meter in meters_in(meters)]
