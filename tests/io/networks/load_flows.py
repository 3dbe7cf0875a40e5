"""Readings from pypowsybl's own load flow, under the identifiers that pypowsybl reports."""

import warnings

import numpy as np
import pandas as pd
import pypowsybl as pp

# By default, up to 1 MW is left over at the slack bus, even if nothing is connected there.
EXACT = pp.loadflow.Parameters(
    use_reactive_limits=False,
    voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusPMaxMismatch": "1e-3"},
)
FORMATS = {"raw": "PSS/E", "zip": "CGMES", "xiidm": "XIIDM"}
COLUMNS = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
BRANCHES = {
    "lines": ("line", "12"),
    "2_windings_transformers": ("trafo", "12"),
    "3_windings_transformers": ("trafo3w", "123"),
}


def table(network, what):
    with warnings.catch_warnings(action="ignore"):
        return getattr(network, f"get_{what}")(all_attributes=True)


def solved(network):
    results = pp.loadflow.run_ac(network, EXACT)
    assert {result.status.name for result in results} == {"CONVERGED"}
    return network


def voltages(network):
    """In p.u., by the identifier of each busbar section, and of each bus that a file lists."""
    levels = table(network, "voltage_levels")
    buses = table(network, "bus_breaker_view_buses")
    listed = buses["voltage_level_id"].map(levels["topology_kind"]) == "BUS_BREAKER"
    busbars = table(network, "busbar_sections").rename(columns={"v": "v_mag", "angle": "v_angle"})
    both = pd.concat([part for part in (buses[listed], busbars) if len(part)])
    size = both["v_mag"] / both["voltage_level_id"].map(levels["nominal_v"])
    return (size * np.exp(1j * np.radians(both["v_angle"]))).dropna()


def flow_readings(network):
    """|V| at every bus, and P and Q at every branch end."""
    buses, levels = table(network, "buses"), table(network, "voltage_levels")
    size = buses["v_mag"] / buses["voltage_level_id"].map(levels["nominal_v"])
    rows = [("v", "bus", bus, "", value, 0.002) for bus, value in size.items()]
    for what, (kind, sides) in BRANCHES.items():
        for label, branch in table(network, what).iterrows():
            names = ["from", "to"]
            if kind != "line":
                by_kv = sorted(sides, key=lambda side: -branch[f"rated_u{side}"])
                ranks = ["hv", "lv"] if kind == "trafo" else ["hv", "mv", "lv"]
                names = [ranks[by_kv.index(side)] for side in sides]
            for side, name in zip(sides, names, strict=True):
                rows += [(part, kind, label, name, branch[part + side], 0.5) for part in "pq"]
    for label, line in table(network, "boundary_lines").iterrows():
        rows += [(part, "line", label, "from", line[part], 0.5) for part in "pq"]
    return pd.DataFrame(rows, columns=COLUMNS).dropna()


def errors(states, network):
    """The largest in p.u., and in degrees. Each island's angles have a zero of their own."""
    true = voltages(network)
    found = states.set_index("bus").loc[true.index.str.strip()]
    turn = pd.Series(found["va_degree"].to_numpy() - np.angle(true, deg=True), true.index)
    parts = [table(network, what) for what in ("bus_breaker_view_buses", "busbar_sections")]
    merged = pd.concat([part["bus_id"] for part in parts])[true.index]
    turn -= turn.groupby(merged.map(table(network, "buses")["synchronous_component"])).transform(
        "first"
    )
    return np.abs(found["vm_pu"].to_numpy() - np.abs(true.to_numpy())).max(), np.abs(
        turn.to_numpy()
    ).max()
