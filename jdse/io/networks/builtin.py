"""The IEEE test grids, stored ready-made because importing pandapower takes seconds.

`python -m jdse.io.networks.regenerate` writes the files again.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.network import Grid, Switchgear
from jdse.grid.switchgear.equipment import Branches, Equipment, Points

BUILT_IN = ("ieee14", "ieee30", "ieee57")
_FOLDER = Path(__file__).parent / "ieee"
_GROUPS: dict[str, Any] = {
    "DataFrame": lambda **columns: pd.DataFrame(columns),
    "Points": Points,
    "Branches": Branches,
}


def read_built_in(name: str) -> Grid:
    stored = json.loads((_FOLDER / f"{name}.json").read_text("utf-8"), object_hook=_decoded)
    stored["buses"] = stored["buses"].set_index("bus")
    stored["locked"] = {tuple(key): reason for key, reason in stored["locked"]}
    return Switchgear(Equipment(**stored)).saved_grid()


def write_built_in(equipment: Equipment) -> None:
    stored = {field.name: getattr(equipment, field.name) for field in fields(equipment)}
    stored |= {"buses": equipment.buses.reset_index(), "locked": list(equipment.locked.items())}
    lines = ",\n".join(f' "{key}": {json.dumps(_encoded(value))}' for key, value in stored.items())
    (_FOLDER / f"{equipment.name}.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")


def _encoded(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | Points | Branches):
        parts = value.items() if isinstance(value, pd.DataFrame) else value._asdict().items()
        arrays = {key: _encoded(np.asarray(part)) for key, part in parts}
        return {"group": type(value).__name__} | arrays
    if isinstance(value, np.ndarray):
        data = (
            {"real": value.real, "imag": value.imag} if value.dtype == complex else {"real": value}
        )
        return {"dtype": value.dtype.name} | {key: part.tolist() for key, part in data.items()}
    return value


def _decoded(stored: dict[str, Any]) -> Any:
    if "dtype" in stored:
        array = np.array(stored["real"], stored["dtype"])
        return array + 1j * np.array(stored["imag"]) if "imag" in stored else array
    return _GROUPS[stored.pop("group")](**stored) if "group" in stored else stored
