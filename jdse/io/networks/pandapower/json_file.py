"""pandapower's `.json` files, read as plain data.

pandapower's own decoder imports whichever modules a file names, and lets it point pandas at other
files. So it never sees the text: the tables are built here, and it only brings them up to date.
"""

import functools
import json
import re
from typing import Any

import pandas as pd

from jdse.errors import InputError, listed, warn
from jdse.io.networks.pandapower.library import Net, as_input_error, quietly

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")
_OPTIONAL_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table")
_UNNEEDED_TABLES = ("controller", "group", "poly_cost", "pwl_cost")
# What an ordinary network keeps beside its tables. All of it is left unread.
_ORDINARY_PACKAGES = {
    "pandapower",
    "pandas",
    "geopandas",
    "numpy",
    "networkx",
    "shapely",
    "geojson",
}
_CONTAINERS = {"tuple", "set", "frozenset", "complex"}

_NUMERIC = re.compile(r"(?i)(u?int|float)(8|16|32|64)")
_UNNEEDED_COLUMNS = ("coords",)


# A network and its own measurements are asked for one after the other.
@functools.lru_cache(maxsize=1)
def read_net(name: str, text: str) -> Net:
    """The network in a file. It is shared between callers, who must not change it."""
    saved = _entries(name, text)
    with quietly():
        import pandapower

        net = pandapower.create_empty_network()
    known = {key for key, value in net.items() if hasattr(value, "columns")} | {*_OPTIONAL_TABLES}
    unmodelled = []
    for key, value in saved.items():
        with as_input_error(f"{name}, {key!r}", "damaged"):
            if key in _SETTINGS:
                net[key] = _plain(name, value)
            elif key in _UNNEEDED_TABLES or key.startswith(("res_", "_")):
                continue
            elif key in known:
                net[key] = _saved_table(f"{name}, {key}", value)
            else:
                _require_ordinary(name, key, value)
                unmodelled += [key] if _lists_elements(value) else []
    if unmodelled:
        warn(f"{name}: left out {listed(map(repr, unmodelled))}, which pandapower does not model")
    with as_input_error(name, "pandapower cannot bring this network up to date"):
        pandapower.convert_format(net)
    with as_input_error(f"{name}, 'characteristic'", "damaged"):
        _restore_curves(name, net, saved.get("characteristic"))
    return net


def _entries(name: str, text: str) -> dict[str, Any]:
    """The saved network's tables and settings by name, in any of the layouts since version 1."""
    try:
        saved = json.loads(text)
        if _class_of(saved) == ("pandapower", "pandapowerNet"):
            saved = saved.get("_object", saved)
            saved = json.loads(saved) if isinstance(saved, str) else saved
    except (ValueError, RecursionError) as error:
        line = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{name}{line}: not valid JSON; save the network again") from None
    if not isinstance(saved, dict) or "bus" not in saved:
        raise InputError(f"{name}: holds no pandapower network; save one with pandapower.to_json")
    match saved:
        case {"parameters": {"parameter": dict(settings)}}:
            saved = saved | settings
    if "version" not in saved:
        # The version settles the units and signs, and which columns the tables have.
        raise InputError(f"{name}: does not say which pandapower saved it; save it again")
    return saved


def _require_ordinary(name: str, key: str, value: Any) -> None:
    package, kind = _class_of(value)
    if package and package not in _ORDINARY_PACKAGES and kind not in _CONTAINERS:
        problem = f"{key!r} is a Python object from {package!r}, which is not allowed in a network"
        raise InputError(f"{name}: {problem}; delete it and save again")


def _lists_elements(value: Any) -> bool:
    if _class_of(value) != ("pandas", "DataFrame") or "in_service" not in value.get("dtype", {}):
        return False
    at_buses = any(column.endswith("bus") for column in value["dtype"])
    return at_buses and bool(json.loads(value["_object"]).get("index", True))


# Tables, numbers and curves, rebuilt from plain data


def _class_of(value: Any) -> tuple[str, str]:
    """The package and class that a saved Python object names; empty for plain data."""
    if not isinstance(value, dict) or "_module" not in value:
        return "", ""
    return str(value["_module"]).split(".")[0], str(value.get("_class"))


def _plain(place: str, value: Any) -> Any:
    """`value` with its saved NumPy numbers and sequences as Python's. Other objects are refused."""
    match _class_of(value):
        case ("", _) if isinstance(value, dict):
            return {key: _plain(place, item) for key, item in value.items()}
        case ("", _):
            return [_plain(place, item) for item in value] if isinstance(value, list) else value
        case ("numpy", "bool" | "bool_"):
            return value["_object"] in (True, "true")
        case ("numpy", kind) if _NUMERIC.fullmatch(kind):
            return (float if kind.startswith("float") else int)(value["_object"])
        case ("numpy", "array") | ("builtins", "tuple" | "set" | "frozenset"):
            return _plain(place, list(value["_object"]))
        case package, kind:
            problem = f"the Python object {package + '.' + kind!r} is not allowed in a network"
            raise InputError(f"{place}: {problem}; delete it and save again")


def _saved_table(place: str, saved: Any) -> pd.DataFrame:
    frame = _frame(saved)
    types = saved.get("dtype", {}) if "_module" in saved else {}
    for column in frame:
        if column in _UNNEEDED_COLUMNS:
            frame[column] = None
            continue
        if column == "geo":
            frame[column] = [_geojson(cell) for cell in frame[column]]
            continue
        cells = [None if pd.isna(cell) is True else _plain(place, cell) for cell in frame[column]]
        values = pd.Series(cells, frame.index, dtype=object)
        frame[column] = _typed(values, str(types[column])) if column in types else _guessed(values)
    return frame


def _restore_curves(name: str, net: Net, saved: Any) -> None:
    """Rebuilds the curves by which pandapower 2 makes a transformer's impedance follow its tap."""
    from pandapower.control import Characteristic, SplineCharacteristic

    wanted: set[int] = set()
    for transformers in (net.trafo, net.trafo3w):
        if "tap_dependent_impedance" in transformers:
            dependent = transformers[transformers["tap_dependent_impedance"].eq(True)]
            numbers = dependent.filter(regex="^vk.*_characteristic$").to_numpy().ravel()
            wanted |= {int(number) for number in numbers if pd.notna(number)}
    curves = {}
    for index in wanted:
        curve = _frame(saved).loc[index, "object"]
        state = _plain(name, _nested(curve["_object"]))
        x, y = state["x_vals"], state["y_vals"]
        if _class_of(curve) == ("pandapower", "Characteristic"):
            curves[index] = Characteristic(net, x, y)
        elif _class_of(curve) == ("pandapower", "SplineCharacteristic"):
            given = state.get("kwargs", state)
            options = {key: given[key] for key in ("kind", "fill_value") if key in given}
            if isinstance(options.get("fill_value"), list):
                options["fill_value"] = tuple(options["fill_value"])
            method = state.get("interpolator_kind", "interp1d")
            curves[index] = SplineCharacteristic(net, x, y, method, **options)
        else:
            problem = f"characteristic {index} is of a kind that is not read"
            raise InputError(f"{name}: {problem}; use a trafo_characteristic_table")
    if curves:
        net["characteristic"] = pd.DataFrame({"object": curves})


def _geojson(cell: Any) -> str | None:
    """Geodata stay text, whichever object a file would make of them."""
    if isinstance(cell, dict):
        cell = cell.get("_object", cell)
    return json.dumps(cell) if isinstance(cell, dict) else cell if isinstance(cell, str) else None


def _frame(saved: Any) -> pd.DataFrame:
    content = _nested(saved["_object"]) if "_module" in saved else saved
    if "_module" in saved and _class_of(saved) != ("pandas", "DataFrame"):
        raise ValueError("not a table")
    if saved.get("orient") == "split":
        if any(len(row) != len(content["columns"]) for row in content["data"]):
            raise ValueError("rows of unequal length")
        frame = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        frame = pd.DataFrame(content, dtype=object)
    return frame.set_axis([int(str(index)) for index in frame.index] or pd.Index([], dtype=int))


def _nested(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _typed(values: pd.Series, dtype: str) -> pd.Series:
    """As saved, unless that would change a value: what is wrong stays so, to be named later."""
    if dtype.lower().startswith("float"):
        dtype = "float64"
    elif dtype.lower().startswith(("int", "uint")):
        dtype = "Int64" if dtype[0].isupper() else "int64"
    elif dtype not in ("bool", "boolean"):
        return values
    try:
        typed = values.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return _guessed(values)
    unchanged = typed.isna().equals(values.isna()) and (typed.dropna() == values.dropna()).all()
    return typed if unchanged else _guessed(values)


def _guessed(values: pd.Series) -> pd.Series:
    numbers = len(values) > 0 and all(type(cell) in (int, float) for cell in values.dropna())
    return pd.to_numeric(values) if numbers else values.infer_objects()
