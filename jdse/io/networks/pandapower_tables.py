"""Which tables a pandapower network has, and how they refer to buses."""

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
INJECTORS = (
    "load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "asymmetric_load",
    "asymmetric_sgen",
)  # fmt: skip
BUS_COLUMNS = {
    **{kind: [f"{side}_bus" for side in sides] for kind, sides in SIDES.items()},
    **{kind: ["from_bus", "to_bus"] for kind in ("impedance", "dcline")},
    **{kind: ["bus"] for kind in (*INJECTORS, "shunt", "switch")},
}
# Their admittance follows their controls, or they belong to a DC grid.
UNMODELLED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip
