"""Quantities, their units and their signs."""

import math

from jdse.errors import InputError, unknown
from jdse.grid.recording import QUANTITIES
from jdse.io.readings.places import Place
from jdse.io.tables.cells import is_empty, keyword, quoted, whole_number

_SYNONYMS = {"u": "v", "vm": "v", "voltage": "v", "angle": "va", "current": "i"}
_DEGREES = dict.fromkeys(["degree", "degrees", "deg", "°"], 1.0)
_RADIANS = dict.fromkeys(["rad", "radian", "radians"], math.degrees(1))
# Multiples of kV, degrees, MW, Mvar and kA.
_UNITS = {
    "v": {"kV": 1.0, "V": 1e-3},
    "va": _DEGREES | _RADIANS,
    "p": {"MW": 1.0, "kW": 1e-3, "W": 1e-6, "GW": 1e3},
    "q": {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "Gvar": 1e3},
    "i": {"kA": 1.0, "A": 1e-3},
}
_SIGNS = {"+": 1, "positive": 1, "-": -1, "−": -1, "–": -1, "negative": -1}


def parse_quantity(text: str) -> str:
    quantity = _SYNONYMS.get(keyword(text), keyword(text))
    if quantity not in QUANTITIES:
        raise unknown("measurement_type", quoted(text)[1:-1], QUANTITIES)
    return quantity


def parse_sign(text: str, quantity: str) -> int:
    sign = _SIGNS.get(text.lower(), 1 if is_empty(text) else None)
    if sign is None and whole_number(text[1:] if text[0] in _SIGNS else text, None) == 1:
        sign = _SIGNS.get(text[0], 1)
    if sign is None:
        raise InputError(f"the sign is {quoted(text)}; give 1, or -1 to reverse the readings")
    if sign < 0 and quantity in ("v", "i"):
        raise InputError(f"'{quantity}' is a magnitude and cannot be reversed; give it sign 1")
    return sign


def scale_of(quantity: str, place: Place, base_mva: float) -> float:
    """One per unit (or radian) in pandapower's unit and sign."""
    if quantity == "v":
        return 1.0
    if quantity == "va":
        return math.degrees(1)
    if quantity == "i":
        return base_mva / (math.sqrt(3) * _base_kv(place, "a current"))
    return -base_mva if place.element_type == "bus" else base_mva


def unit_size(unit: str, quantity: str, place: Place, base_mva: float) -> float:
    """One `unit` in pandapower's unit."""
    if is_empty(unit):
        return 1.0
    word = keyword(unit).strip("[]()")
    if word in ("pu", "perunit") and quantity != "va":
        return abs(scale_of(quantity, place, base_mva))
    if word == "%" and quantity == "v":
        return 0.01
    for name, size in _UNITS[quantity].items():
        if word == name.lower():
            return size / _base_kv(place, f"a voltage in {name}") if quantity == "v" else size
    choices = ", ".join([*_UNITS[quantity], *(["pu"] if quantity != "va" else [])])
    raise InputError(f"{quoted(unit)} is not a unit of '{quantity}'; choose from {choices}")


def _base_kv(place: Place, purpose: str) -> float:
    if not place.base_kv > 0:
        raise InputError(
            f"{purpose} at {place} needs the base kV of bus {place.bus}, which the network "
            "lacks; add it to the network"
        )
    return place.base_kv
