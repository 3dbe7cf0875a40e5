"""Quantities, their units and their signs."""

import math

from jdse.errors import InputError, unknown
from jdse.grid.recording import ANGLES, MEASUREMENT_TYPES, POSITION_TYPES, direction
from jdse.io.readings.meters.places import Place
from jdse.io.tables.cells import is_empty, keyword, quoted, whole_number

_SYNONYMS = {"u": "v", "vm": "v", "voltage": "v", "angle": "va", "current": "i"} | {
    "tappos": "tap",
    "tapposition": "tap",
}
_ANGLES = dict.fromkeys(["degree", "degrees", "deg", "°"], 1.0) | dict.fromkeys(
    ["rad", "radian", "radians"], math.degrees(1)
)
# Multiples of kV, degrees, MW, Mvar and kA.
_UNITS = {
    "v": {"kV": 1.0, "V": 1e-3},
    "va": _ANGLES,
    "p": {"MW": 1.0, "kW": 1e-3, "W": 1e-6, "GW": 1e3},
    "q": {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "Gvar": 1e3},
    "i": {"kA": 1.0, "A": 1e-3},
    "ia": _ANGLES,
}
_SIGNS = {"+": 1, "positive": 1, "-": -1, "−": -1, "–": -1, "negative": -1}


def parse_quantity(text: str) -> str:
    quantity = _SYNONYMS.get(keyword(text), keyword(text))
    if quantity not in (known := MEASUREMENT_TYPES + POSITION_TYPES):
        raise unknown("measurement_type", quoted(text)[1:-1], known)
    return quantity


def parse_sign(text: str, quantity: str) -> int:
    sign = _SIGNS.get(text.lower(), 1 if is_empty(text) else None)
    if sign is None and whole_number(text[1:] if text[0] in _SIGNS else text, None) == 1:
        sign = _SIGNS.get(text[0], 1)
    if sign is None:
        raise InputError(f"the sign is {quoted(text)}; give 1, or -1 to reverse the readings")
    if sign < 0 and quantity in ("v", "i", *POSITION_TYPES):
        what = "position" if quantity in POSITION_TYPES else "magnitude"
        raise InputError(f"'{quantity}' is a {what} and cannot be reversed; give it sign 1")
    return sign


def scale_of(quantity: str, place: Place, base_mva: float) -> float:
    """One per unit (or radian) in pandapower's unit and sign."""
    if quantity == "v":
        return 1.0
    if quantity in ANGLES:
        return math.degrees(1)
    if quantity == "i":
        return base_mva / (math.sqrt(3) * _base_kv(place, "a current"))
    return direction(place.element_type) * base_mva


def unit_size(unit: str, quantity: str, place: Place, base_mva: float, to_neutral: bool) -> float:
    """One `unit` in pandapower's unit."""
    if is_empty(unit):
        return 1.0
    word = _word(unit)
    if word == "pu" and quantity not in ANGLES:
        return abs(scale_of(quantity, place, base_mva))
    if word == "%" and quantity == "v":
        return 0.01
    for name, size in _UNITS[quantity].items():
        if word == name.lower() and quantity == "v":
            return (
                size * math.sqrt(3 if to_neutral else 1) / _base_kv(place, f"a voltage in {name}")
            )
        if word == name.lower():
            return size
    choices = ", ".join([*_UNITS[quantity], *(["pu"] if quantity not in ANGLES else [])])
    raise InputError(f"{quoted(unit)} is not a unit of '{quantity}'; choose from {choices}")


def one_per_cent(unit: str, quantity: str) -> float:
    """What a cell that shows 1 % is in `unit`, or NaN if it could be a share of anything."""
    word = "pu" if is_empty(unit) and quantity == "v" else _word(unit)
    return {"%": 1.0, "pu": 0.01}.get(word, math.nan)


def _word(unit: str) -> str:
    word = keyword(unit).strip("[]()")
    return {"perunit": "pu", "percent": "%"}.get(word, word)


def _base_kv(place: Place, purpose: str) -> float:
    if not place.base_kv > 0:
        raise InputError(
            f"{purpose} at {place} needs the base kV of bus {place.bus}, which the network "
            "lacks; add it to the network"
        )
    return place.base_kv
