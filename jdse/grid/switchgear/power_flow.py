"""Voltages for a network that was saved without them."""

import numpy as np
from jaxtyping import Complex

from jdse.grid.network import Role
from jdse.grid.switchgear.equipment import Equipment
from jdse.grid.switchgear.switchgear import Switchgear
from jdse.grid.switchgear.topology import point_voltages


def unloaded_voltage(equipment: Equipment) -> Complex[np.ndarray, " points"]:
    """Set points or 1 p.u., at the slack's angle turned by each transformer on the way."""
    topology, saved = Switchgear(equipment).saved_topology, equipment.points.voltage
    role = np.zeros(topology.nodes + 1, int)
    np.maximum.at(role, topology.node, topology.role)
    role = role[topology.node]
    turned = point_voltages(np.where(role == Role.SLACK, saved, np.nan), topology, topology)
    return np.where(role == Role.LOAD, 1, np.abs(saved)) * np.exp(1j * np.angle(turned))
