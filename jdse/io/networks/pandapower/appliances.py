"""The loads, generators and shunts of a pandapower network."""

import numpy as np
import pandas as pd

from jdse.grid.network import Role
from jdse.grid.switchgear.equipment import APPLIANCES, STEPS, table_of
from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import INJECTORS, flags, labels, numbers, stated_range

GENERATING = ("sgen", "gen", "ext_grid", "asymmetric_sgen")


def read_appliances(net: Net, work: Net, solved: bool) -> pd.DataFrame:
    """Shunts come first. Their admittances are those of their steps."""
    parts = []
    for kind, side in [*((kind, "") for kind in ("shunt", *INJECTORS)), *_DC_ENDS]:
        table = work[kind].iloc[: len(net[kind])]  # A failed power flow leaves gens of its own.
        point = table[f"{side}_bus" if side else "bus"].to_numpy(int)
        sign, in_service = -1 if kind in GENERATING else 1, table["in_service"].to_numpy(bool)
        power = _stated_power(table, kind, side)
        role = np.full(len(table), _ROLES.get(kind, Role.LOAD), int)
        role[flags(table, "slack") & (kind == "gen")] = Role.SLACK
        if solved and len(table) and kind not in ("shunt", "ward", "xward"):
            live = in_service & work.res_bus["vm_pu"].notna().to_numpy()[point]
            result = _complex(work[f"res_{kind}"], f"_{side}" if side else "")
            power = np.where(live, result[: len(table)], power)
            role[live & _is_load_bus(work)[point]] = Role.LOAD  # It is at a limit of its Q.
        columns = {
            "element_type": f"{kind}_{side}" if side else kind,
            "point": point,
            "in_service": in_service,
            "sign": sign,
            "has_power": kind != "shunt",
            "role": role,
            "power": -sign * power / work.sn_mva,
            "admittance": _complex(table, "z").conj() / work.sn_mva,
        }
        parts.append(labels(net, kind) | columns)
    return table_of(APPLIANCES, *parts)


_DC_ENDS = (("dcline", "from"), ("dcline", "to"))
_ROLES = {"ext_grid": Role.SLACK, "gen": Role.GENERATOR, "dcline": Role.GENERATOR}


def _complex(table: pd.DataFrame, part: str = "") -> np.ndarray:
    return numbers(table, f"p{part}_mw", 0) + 1j * numbers(table, f"q{part}_mvar", 0)


def _is_load_bus(work: Net) -> np.ndarray:
    from pandapower.pypower.idx_bus import BUS_TYPE, PQ

    return work._ppc["bus"][work._pd2ppc_lookups["bus"][: len(work.bus)], BUS_TYPE] == PQ


def _stated_power(table: pd.DataFrame, kind: str, side: str) -> np.ndarray:
    """In MW and Mvar, signed as in the element's results."""
    match kind:
        case "shunt":
            power = np.zeros(len(table), complex)
        case "ward" | "xward":
            power = _complex(table, "s")
        case "asymmetric_load" | "asymmetric_sgen":
            power = np.sum([_complex(table, f"_{phase}") for phase in "abc"], axis=0)
        case "motor":
            load = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
            lag = np.tan(np.arccos(numbers(table, "cos_phi")))
            power = numbers(table, "pn_mech_mw") * load * (1 + 1j * lag)
        case "dcline":
            power = _complex(table) * (1 if side == "from" else -1)
        case _:
            power = _complex(table)
    return np.where(np.isfinite(power), power, 0) * numbers(table, "scaling", 1)


def read_steps(work: Net) -> tuple[pd.DataFrame, np.ndarray]:
    """The steps of the shunts, and the admittances of those that are tabulated."""
    shunts = work.shunt
    ratio = numbers(work.bus, "vn_kv")[shunts["bus"].to_numpy(int)] / numbers(shunts, "vn_kv")
    per_unit = np.where(np.isfinite(ratio), ratio, 1) ** 2 / work.sn_mva
    columns = {
        "appliance": np.arange(len(shunts)),
        "saved": numbers(shunts, "step", 0),
        "lowest": 0,
        "highest": numbers(shunts, "max_step"),
        "per_step": _complex(shunts).conj() * per_unit,
    }
    steps, admittances = table_of(STEPS, columns), [np.zeros(0, complex)]
    numbered = numbers(shunts, "id_characteristic_table")
    for row in np.flatnonzero(flags(shunts, "step_dependency_table") & np.isfinite(numbered)):
        table, saved = work.shunt_characteristic_table, steps.at[row, "saved"]
        own = table[table["id_characteristic"] == numbered[row]].drop_duplicates("step")
        # Step 0 is off, unless the table says otherwise.
        own = own.set_index("step").reindex(np.union1d(numbers(own, "step"), [0, saved]))
        listed = pd.DataFrame({"id_characteristic": 0, "step": own.index})
        (low,), (high,) = stated_range(listed, pd.Series([0]), np.array([saved]))
        entry = sum(map(len, admittances)) + int(saved - low)
        steps.loc[row, ["lowest", "highest", "entry"]] = low, high, entry
        admittances.append(_complex(own.loc[np.arange(low, high + 1)]).conj() * per_unit[row])
    return steps, np.concatenate(admittances)
