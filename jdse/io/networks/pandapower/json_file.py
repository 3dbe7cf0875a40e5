"""pandapower's `.json` files, read as plain data.

pandapower's own decoder imports whichever modules a file names, and lets it point pandas at other
files. So it never sees the text: the tables are built here, and it only brings them up to date.
"""

import functools
import json
from typing import Any

from jdse.errors import InputError, listed, warn
from jdse.io.networks.pandapower.library import Net, as_input_error, quietly
from jdse.io.networks.pandapower.values import class_of, plain, restore_curves, table

SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")
OPTIONAL_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table")
UNNEEDED_TABLES = ("controller", "group", "poly_cost", "pwl_cost")
# What an ordinary network keeps beside its tables. All of it is left unread.
ORDINARY_PACKAGES = {"pandapower", "pandas", "geopandas", "numpy", "networkx", "shapely", "geojson"}
CONTAINERS = {"tuple", "set", "frozenset", "complex"}


# A network and its own measurements are asked for one after the other.
@functools.lru_cache(maxsize=1)
def read_net(name: str, text: str) -> Net:
    """The network in a file. It is shared between callers, who must not change it."""
    saved = _entries(name, text)
    with quietly():
        import pandapower

        net = pandapower.create_empty_network()
    known = {key for key, value in net.items() if hasattr(value, "columns")} | {*OPTIONAL_TABLES}
    unmodelled = []
    for key, value in saved.items():
        with as_input_error(f"{name}, {key!r}", "damaged"):
            if key in SETTINGS:
                net[key] = plain(name, value)
            elif key in UNNEEDED_TABLES or key.startswith(("res_", "_")):
                continue
            elif key in known:
                net[key] = table(f"{name}, {key}", value)
            else:
                _require_ordinary(name, key, value)
                unmodelled += [key] if _lists_elements(value) else []
    if unmodelled:
        warn(f"{name}: left out {listed(map(repr, unmodelled))}, which pandapower does not model")
    with as_input_error(name, "pandapower cannot bring this network up to date"):
        pandapower.convert_format(net)
    with as_input_error(f"{name}, 'characteristic'", "damaged"):
        restore_curves(name, net, saved.get("characteristic"))
    return net


def _entries(name: str, text: str) -> dict[str, Any]:
    """The saved network's tables and settings by name, in any of the layouts since version 1."""
    try:
        saved = json.loads(text)
        if class_of(saved) == ("pandapower", "pandapowerNet"):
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
    package, kind = class_of(value)
    if package and package not in ORDINARY_PACKAGES and kind not in CONTAINERS:
        problem = f"{key!r} is a Python object from {package!r}, which is not allowed in a network"
        raise InputError(f"{name}: {problem}; delete it and save again")


def _lists_elements(value: Any) -> bool:
    if class_of(value) != ("pandas", "DataFrame") or "in_service" not in value.get("dtype", {}):
        return False
    at_buses = any(column.endswith("bus") for column in value["dtype"])
    return at_buses and bool(json.loads(value["_object"]).get("index", True))
