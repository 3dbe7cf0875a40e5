"""A table's values, each with its row and its meter."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.io.readings.meters.describe import series_of
from jdse.io.tables.cells import text_of


@dataclass(frozen=True, eq=False)
class Entries:
    """An entry per reading or position, in the user's units.

    Attributes:
        meters: A row per `Meter`.
        row: The entry's row in the table.
        meter: Its row in `meters`.
        names: The table's column of names, if any, as `Table.distinct` gives it.
        skipped: How many entries were left out, by reason.
    """

    meters: pd.DataFrame
    row: np.ndarray
    meter: np.ndarray
    value: np.ndarray
    std: np.ndarray
    names: tuple[np.ndarray, list[Any]] | None = None
    skipped: dict[str, int] = field(default_factory=dict)

    def only(self, kept: np.ndarray) -> "Entries":
        parts = {name: getattr(self, name)[kept] for name in ("row", "meter", "value", "std")}
        return replace(self, **parts)

    def skipping(self, unused: np.ndarray, reason: str) -> "Entries":
        if not unused.any():
            return self
        return replace(self.only(~unused), skipped=self.skipped | {reason: int(unused.sum())})

    def of_meters(self, column: str) -> np.ndarray:
        return self.meters[column].to_numpy()[self.meter]

    def series(self) -> np.ndarray:
        return series_of(self.meters)[self.meter]

    def name_codes(self) -> np.ndarray | None:
        """A number for each entry's name, in alphabetical order."""
        if self.names is None:
            return None
        codes, cells = self.names
        texts = np.array([text_of(cell) for cell in cells], object)
        return pd.factorize(texts, sort=True)[0][codes[self.row]]
