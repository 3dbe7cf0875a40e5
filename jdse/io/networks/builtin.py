"""The IEEE test grids, stored ready-made because importing pandapower takes seconds.

`python -m jdse.io.networks.regenerate` writes the files again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from jdse.grid.network import Grid

BUILT_IN = ("ieee14", "ieee30", "ieee57")
FOLDER = Path(__file__).parent / "data"


def read_built_in(name: str) -> Grid:
    stored = json.loads((FOLDER / f"{name}.json").read_text("utf-8"))
    nodes, ends = len(stored["role"]), pd.DataFrame(stored["ends"])
    entries = _complex(stored["admittance"]), (stored["row"], stored["column"])
    ports = sparse.csr_array(entries, shape=(nodes + len(ends), nodes))
    return Grid(
        name=name,
        base_mva=stored["base_mva"],
        voltage=_complex(stored["voltage"]),
        role=np.array(stored["role"]),
        passive=np.array(stored["passive"]),
        admittance=ports[:nodes],
        end_admittance=ports[nodes:],
        buses=pd.DataFrame(stored["buses"]).set_index("bus"),
        ends=ends,
    )


def write_built_in(grid: Grid) -> None:
    ports = grid.port_admittance.tocoo()
    stored = {
        "base_mva": grid.base_mva,
        "voltage": _pairs(grid.voltage),
        "role": grid.role.tolist(),
        "passive": grid.passive.tolist(),
        "row": ports.row.tolist(),
        "column": ports.col.tolist(),
        "admittance": _pairs(ports.data),
        "buses": grid.buses.reset_index().to_dict("list"),
        "ends": grid.ends.to_dict("list"),
    }
    fields = ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in stored.items())
    (FOLDER / f"{grid.name}.json").write_text(f"{{\n{fields}\n}}\n", "utf-8")


def _pairs(values: np.ndarray) -> list[list[float]]:
    return np.column_stack([values.real, values.imag]).tolist()


def _complex(pairs: list[list[float]]) -> np.ndarray:
    return np.array(pairs) @ [1, 1j]
