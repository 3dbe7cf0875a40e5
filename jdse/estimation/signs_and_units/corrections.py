"""The usual mistakes in what a reading means, each with the correction that undoes it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse.grid.channels.wiring import wiring_of
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES, direction

_UNITS = {
    "v": [(0.01, "per cent", "p.u.")],
    "va": [(180 / np.pi, "radians", "degrees")],
    "ia": [(180 / np.pi, "radians", "degrees")],
    "p": [(1e-3, "kW", "MW"), (1e-6, "W", "MW")],
    "q": [(1e-3, "kvar", "Mvar"), (1e-6, "var", "Mvar")],
    "i": [(1e-3, "A", "kA")],
}
_SHUNT = (
    "the bus's shunt taken off: unlike pandapower's res_bus, a bus reading must leave out shunts "
    "and wards' impedances"
)
# On a base nearer to 1 MVA, per unit is too like MW to be told from it.
_LEAST_DISTINCT_BASE = 3


class Correction(NamedTuple):
    """The values times `factor` plus `offset` would be right. Both may differ by meter."""

    cause: str
    factor: Float[np.ndarray, " meters"] | float = 1.0
    offset: Float[np.ndarray, " meters"] | float = 0.0


def kinds_of(meters: pd.DataFrame) -> dict[tuple[str, str], np.ndarray]:
    """The meters of each quantity at a `bus`, at a `branch`, or at each type of appliance."""
    types = meters["element_type"]
    place = types.where(types.isin(("bus", *APPLIANCE_TYPES)), "branch")
    return meters.groupby([meters["measurement_type"], place]).indices


def scale_corrections(quantity: str, place: str, base_mva: float) -> list[Correction]:
    """Those that are the same for every meter of a kind."""
    corrections = [_unit(*unit) for unit in _UNITS[quantity]]
    if quantity in ("p", "q") and not 1 / _LEAST_DISTINCT_BASE < base_mva < _LEAST_DISTINCT_BASE:
        wanted = "MW" if quantity == "p" else "Mvar"
        cause = _unit(base_mva, "per unit", wanted).cause
        corrections.append(Correction(f"{cause}; give them the unit pu", base_mva))
    if quantity in ("v", "i"):
        return corrections
    if quantity in ("va", "ia"):
        rule = "an angle must be negative where it lags the slack"
    elif place == "branch":
        rule = "branch power must be positive into the branch"
    else:
        sense = "consumption" if direction(place) < 0 else "generation"
        rule = f"{place} power must be positive for {sense}"
    return [Correction(f"the sign flipped: {rule}", -1.0), *corrections]


def corrections_of(grid: Grid, meters: pd.DataFrame, quantity: str, place: str) -> list[Correction]:
    """All that these meters of one kind may have. NaN marks a meter that cannot have one."""
    corrections, wiring = scale_corrections(quantity, place, grid.base_mva), wiring_of(grid)
    node = wiring.sites.node[wiring.places_of(meters)]
    if quantity == "v":
        kv = grid.buses.groupby("node")["base_kv"].first().reindex(node).to_numpy()
        kv = np.where(kv > 0, kv, np.nan)
        return [_unit(1 / kv, "kV", "p.u."), _unit(1e-3 / kv, "V", "p.u."), *corrections]
    if quantity in ("p", "q") and place == "bus":
        return [*corrections, shunt_correction(grid, meters, quantity)]
    if quantity == "ia":
        return [
            *corrections,
            Correction("the current reversed: its angle is 180° out", offset=np.pi),
        ]
    return corrections


def shunt_correction(grid: Grid, meters: pd.DataFrame, quantity: str) -> Correction:
    """For meters of power at buses."""
    shunt = np.zeros(len(grid.buses), complex)
    host = grid.buses.index.get_indexer(grid.appliances["bus"])
    np.add.at(shunt, host, grid.appliances["admittance"].to_numpy(complex))
    drawn = (shunt.conj() * np.abs(grid.voltage[grid.buses["node"]]) ** 2)[meters["row"]]
    offset = drawn.real if quantity == "p" else drawn.imag
    return Correction(_SHUNT, offset=np.where(offset != 0, offset, np.nan))


def _unit(factor: np.ndarray | float, given: str, wanted: str) -> Correction:
    return Correction(
        f"another unit: the values look like {given}, where {wanted} is expected", factor
    )
