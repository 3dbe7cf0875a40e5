"""Gives each live island of a network a slack, and its buses their voltages."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jdse.grid.network import Role, Switchgear
from jdse.grid.power_flow import solved_if_need_be
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import Equipment


def energised(equipment: Equipment, named: list[int]) -> Equipment:
    """With slacks, and with the stated voltages unless they are missing or flat.

    `named` are the buses that the file would have as slacks, the best first. The appliances have a
    further column, with the `set_point` of those that hold their own bus's voltage.
    """
    topology, appliances = Switchgear(equipment).saved_topology, equipment.appliances
    count, switches = len(topology.node), len(topology.closed)
    couplers = topology.links[:switches][topology.joined[:switches]]
    fused = graphs.components(count, couplers)
    island = graphs.components(count, topology.links[topology.joined])
    voltage = _shared(equipment.points.voltage, fused)

    on = appliances[appliances["in_service"]]
    can_feed = on["element_type"].isin(["gen", "ext_grid", "storage", "converter"])
    sources = on[can_feed].assign(
        holds=on["role"] == Role.GENERATOR,
        # A solution that names no slack still shows which it had.
        at_zero=np.angle(voltage[on["point"][can_feed]]) == 0,
        size=np.abs(on["power"][can_feed]),
    )
    # A machine that stands alone behind its open breaker supplies nothing.
    has_branch = np.isin(island, island[topology.links[switches:][topology.joined[switches:]]])
    works = (sources["holds"] | (sources["power"].to_numpy().real > 0)) & has_branch[
        sources["point"]
    ]
    if not (named or works.any()):
        works[:] = True
    ranked = sources[works].sort_values(["holds", "at_zero", "size"], ascending=False)
    candidates = np.array([*named, *ranked["point"]], int)
    slacks = candidates[np.unique(island[candidates], return_index=True)[1]]
    # On the busbar, the slack outlasts the opening of any one bay.
    role = equipment.points.role.copy()
    role[graphs.nearest(count, couplers, equipment.busbars)[slacks]] = Role.SLACK

    asked = np.full(count, np.nan)
    holding = on[on["set_point"] > 0]
    asked[holding["point"]] = holding["set_point"]
    size = pd.Series(_shared(asked, fused)).fillna(pd.Series(np.abs(voltage))).fillna(1).to_numpy()
    set_point = size * np.exp(1j * np.nan_to_num(np.angle(voltage)))
    points = equipment.points._replace(voltage=voltage, role=role)
    return solved_if_need_be(replace(equipment, points=points), set_point)


def _shared(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Gives each group's members a value that one of them has."""
    common, known = np.full(len(values), np.nan, values.dtype), ~np.isnan(values)
    common[group[known]] = values[known]
    return common[group]
