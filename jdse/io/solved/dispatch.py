"""Setting a pandapower network to an operating point, and checking that its power flow agrees.

Each node's estimated injection, S = V (Y V)*, is shared among its loads and generators.
"""

import copy
import os
import warnings
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int

from jdse.errors import InputError, listed, warn
from jdse.grid.inputs import references
from jdse.grid.network import DEAD, Grid, Role
from jdse.grid.powers import bus_shares
from jdse.grid.switchgear.equipment import Equipment
from jdse.io.networks.pandapower.grid import pandapower_grid
from jdse.io.networks.pandapower.library import Net, flags, quietly
from jdse.io.networks.sources import NetworkSource, pandapower_net
from jdse.io.solved.nets import NetIndex, built_net, edited_net, two_ports

# The power flow should give each complex voltage to the first, in p.u. Beyond the second it warns.
_CLOSE, _FAR = 1e-6, 1e-5
# Power at an empty bus is mostly rounding. It gets a load if it is this share of the largest,
# and the voltages need it.
_SHARES_KEPT = (np.inf, 0.01, 0)

# The columns that take P and Q, and the sign with which they count an injection.
_COLUMNS = {
    "load": ("p_mw", "q_mvar", -1),
    "storage": ("p_mw", "q_mvar", -1),
    "sgen": ("p_mw", "q_mvar", 1),
    "gen": ("p_mw", None, 1),
    "ward": ("ps_mw", "qs_mvar", -1),
    "xward": ("ps_mw", "qs_mvar", -1),
}
_HOLDING_VOLTAGE = ("ext_grid", "gen", "dcline_from", "dcline_to")


class OperatingPoint(NamedTuple):
    """One frame of an estimate, in per unit.

    Attributes:
        grid: At that frame's positions, and corrected by `parameters`.
        metered: The P and Q that each appliance was read to inject, or NaN.
    """

    grid: Grid
    voltage: Complex[np.ndarray, " nodes"]
    parameters: Float[np.ndarray, "p 2"]
    metered: Float[np.ndarray, "appliances 2"]


def kept_source(source: NetworkSource) -> NetworkSource | None:
    """What `base_case` needs of a source, safe from the user's later edits and change of folder."""
    if isinstance(source, dict):
        kept = copy.copy(source)
        kept.update({k: v.copy() for k, v in source.items() if isinstance(v, pd.DataFrame)})
        return kept
    if not isinstance(source, str | os.PathLike):
        return None
    if not os.path.exists(source):  # noqa: PTH110  (Path would raise for too long a name)
        return source
    return Path(source).absolute() if Path(source).is_file() else None


def base_case(source: NetworkSource | None, saved: Grid, point: OperatingPoint) -> Net:
    """The user's own pandapower net if there is one, and otherwise a new one. It is solved."""
    grid, equipment = point.grid, saved.switchgear.equipment
    own, ports = _own_net(source, equipment), two_ports(grid, point.parameters)
    with quietly():
        if own is None:
            net, places = built_net(grid, ports)
        else:
            net, places = edited_net(own, equipment, grid, ports)
            point = point._replace(voltage=_with_idle_sources(net, point))
        error = _settle(net, places, point)
    if own is None and len(net.impedance):
        names = listed(
            net.impedance["name"].where(net.impedance["name"] != "", net.impedance.index)
        )
        warn(
            f"{grid.name}: no line or transformer of pandapower is like branch {names}, so the "
            "solved network has an impedance there, whose loading pandapower does not check",
            "unrated_branch",
        )
    if not error < _FAR:
        how = f"is up to {error:.1g} p.u. off the estimate" if error < np.inf else "fails"
        warn(f"{grid.name}: pandapower's power flow on the solved network {how}", "unsolved")
    return net


def _own_net(source: NetworkSource | None, saved: Equipment) -> Net | None:
    """A file is read again, so it must still hold what was estimated."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        if source is None or (net := pandapower_net(source)) is None:
            return None
        now = pandapower_grid(saved.name, net).switchgear.equipment
        tables = ("buses", "ends", "appliances", "switches", "taps", "steps")
        if all(getattr(now, name).equals(getattr(saved, name)) for name in tables) and all(
            np.array_equal(*parts, equal_nan=True)
            for parts in zip(now.branches, saved.branches, strict=True)
        ):
            return net
    warn(
        f"{saved.name}: it is no longer as it was read, so the solved network is built from what "
        "was read, without the rest of its tables",
        "network_changed",
    )
    return None


def _with_idle_sources(net: Net, point: OperatingPoint) -> Complex[np.ndarray, " nodes"]:
    """An extended ward's source gives no P in pandapower. Turned so, it leaves that to the ward."""
    grid, voltage = point.grid, point.voltage.copy()
    inner = grid.switchgear.topology_at(grid.positions).node[len(grid.buses) :]
    for ward, node in zip(net.xward.index.sort_values(), inner, strict=True):
        if node != DEAD:
            size, own = np.abs(voltage[node]), grid.admittance[node, node]
            fed = own * voltage[node] - (grid.admittance[[node]] @ voltage)[0]
            angle = np.angle(fed) + np.arccos(np.clip(own.real * size / np.abs(fed), -1, 1))
            voltage[node], net.xward.at[ward, "vm_pu"] = size * np.exp(1j * angle), size
    return voltage


def _settle(net: Net, places: NetIndex, point: OperatingPoint) -> float:
    """Gives the net its powers and set points, solves it, and returns the largest error."""
    import pandapower as pp

    grid, node = point.grid, point.grid.buses["node"].to_numpy()
    bus, live, reference = places.bus[node != DEAD], node[node != DEAD], references(grid)
    voltage = pd.Series(point.voltage[live], bus)
    _hold_voltages(net, voltage, pd.Series(reference[live] == live, bus))
    is_first = bus_shares(grid) == 1
    home = np.zeros(grid.nodes, int)
    home[node[is_first]] = places.bus[is_first]
    # The sources inside equivalents come last, and have buses only in a net that was built.
    inner = grid.switchgear.topology_at(grid.positions).node[len(node) :]
    sources = net.bus.index[len(node) : len(node) + len(inner)]
    injected = point.voltage * (grid.admittance @ point.voltage).conj()
    if len(sources):
        home[inner[inner != DEAD]] = sources[inner != DEAD]
    else:
        injected[inner[inner != DEAD]] = 0

    def error_of_power_flow() -> float:
        try:
            pp.runpp(net, numba=False)
        except (pp.LoadflowNotConverged, FloatingPointError):
            return np.inf
        found = net.res_bus.loc[bus]
        ratio = found["vm_pu"] * np.exp(1j * np.radians(found["va_degree"])) / voltage
        turn = np.exp(1j * np.angle(ratio.loc[home[reference[live]]]))
        return float(np.nan_to_num(np.abs(ratio.to_numpy() / turn - 1), nan=np.inf).max())

    factors = np.ones((grid.nodes, 2))
    if net.load.filter(like="const_").any(axis=None):
        error_of_power_flow()
        factors = _voltage_dependence(net, home, np.abs(point.voltage))
    left = -_dispatch(net, places, grid, injected, point.metered, factors) * grid.base_mva
    loads = net.load
    for from_estimate, share in product((False, True), _SHARES_KEPT):
        net.load = loads.copy()
        if (kept := np.abs(left) > share * max(np.abs(left).max(), 1e-300)).any():
            pp.create_loads(net, home[kept], left[kept].real, left[kept].imag, name="unassigned")
        if from_estimate:
            _start_from(net, voltage)
        error = error_of_power_flow()
        if error < (_CLOSE if share else _FAR):
            break
    return error


def _voltage_dependence(
    net: Net, bus: np.ndarray, size: np.ndarray
) -> Float[np.ndarray, "nodes 2"]:
    """The factors on P and Q. pandapower gives all but a bus's generators those of its loads."""
    from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q

    shares = net._ppc["bus"][net._pd2ppc_lookups["bus"][bus]].T
    change = shares[[CID_P, CID_Q]] * (size - 1) + shares[[CZD_P, CZD_Q]] * (size**2 - 1)
    return 1 + change.T * net._options["voltage_depend_loads"]


def _start_from(net: Net, voltage: pd.Series) -> None:
    """For a network that pandapower cannot solve from its usual start. It keeps the option."""
    start = pd.DataFrame({"vm_pu": voltage.abs(), "va_degree": np.degrees(np.angle(voltage))})
    start = start.reindex(index=net.bus.index, columns=net.res_bus.columns)
    net.res_bus = start.fillna({"vm_pu": 1.0, "va_degree": 0.0})
    net.user_pf_options["init"] = "results"


# Sharing each node's power among its appliances


def _dispatch(
    net: Net,
    places: NetIndex,
    grid: Grid,
    injected: Complex[np.ndarray, " nodes"],
    metered: Float[np.ndarray, "appliances 2"],
    factors: Float[np.ndarray, "nodes 2"],
) -> Complex[np.ndarray, " nodes"]:
    """Gives the appliances their powers, and returns what none could take. All is in per unit.

    `factors` are what the power flow will put on P and Q, for their dependence on the voltage.
    """
    appliances = grid.appliances
    node = grid.buses["node"].loc[appliances["bus"]].to_numpy()
    live = np.flatnonzero(appliances["in_service"] & appliances["has_power"] & (node != DEAD))
    node, table, stated = node[live], places.table[live], appliances["power"].to_numpy()[live]
    can_move = np.isin(table, [*_COLUMNS, *_HOLDING_VOLTAGE])
    is_slack = (grid.role[node] == Role.SLACK) & _first_of(
        node, table == "ext_grid", table == "gen"
    )
    holds_voltage, powers, left = np.isin(table, _HOLDING_VOLTAGE), [], []
    for total, before, read, regulates, factor in [
        (injected.real, stated.real, metered[live, 0], is_slack, factors[:, 0]),
        (injected.imag, stated.imag, metered[live, 1], holds_voltage, factors[:, 1]),
    ]:
        is_read, own = can_move & ~np.isnan(read), np.where(holds_voltage, 1, factor[node])
        takes = _first_of(node, regulates & ~is_read, can_move & ~is_read, regulates, can_move)
        start = np.select([is_read, can_move], [read, before], before * own)
        power = _shared(total, node, start, takes)
        powers.append(power / own)
        left.append((total - np.bincount(node, power, grid.nodes)) / factor)
    written = (powers[0] + 1j * powers[1]) * grid.base_mva
    _write(net, table, places.element[live].astype(int), written)
    is_served = (np.bincount(node, can_move, grid.nodes) > 0) | (grid.role == Role.SLACK)
    return np.where(is_served, 0, left[0] + 1j * left[1])


def _first_of(node: Int[np.ndarray, " k"], *choices: np.ndarray) -> Bool[np.ndarray, " k"]:
    """At each node, the appliances of the first choice that has any there."""
    chosen = np.zeros(len(node), bool)
    for choice in choices:
        chosen |= choice & ~np.isin(node, node[chosen])
    return chosen


def _shared(
    total: Float[np.ndarray, " nodes"], node: np.ndarray, power: np.ndarray, takes: np.ndarray
) -> Float[np.ndarray, " k"]:
    """Those that take the difference share it by size. None turns round while another can help."""

    def missing(power: np.ndarray) -> np.ndarray:
        return (total - np.bincount(node, power, len(total)))[node]

    def per_weight(power: np.ndarray, weight: np.ndarray) -> np.ndarray:
        whole = np.bincount(node, weight, len(total))[node]
        return missing(power) / np.where(whole > 0, whole, np.inf)

    size = np.abs(power) * takes
    agrees = takes & (power * missing(power) > 0)
    power = power + size * per_weight(power, size).clip(-1, 1)
    weight = np.where(size > 0, size, 1) * _first_of(node, agrees, takes & (size == 0), takes)
    return power + weight * per_weight(power, weight)


def _write(net: Net, table: np.ndarray, index: np.ndarray, injected: np.ndarray) -> None:
    for kind, (p, q, sign) in _COLUMNS.items():
        rows, power = index[table == kind], sign * injected[table == kind]
        for column, values in {p: power.real, q: power.imag, "scaling": 1.0}.items():
            if column in net[kind] and len(rows):
                net[kind][column] = net[kind][column].astype(float)
                net[kind].loc[rows, column] = values
    ends = [pd.Series(injected.real, index)[table == f"dcline_{side}"] for side in ("from", "to")]
    for line, (first, second) in pd.concat(ends, axis=1).dropna().iterrows():
        sent, received = -min(first, second), max(first, second)
        loss = sent * (1 - net.dcline.at[line, "loss_percent"] / 100) - received
        net.dcline.loc[line, ["p_mw", "loss_mw"]] = sent if first < second else -sent, loss


def _hold_voltages(net: Net, voltage: pd.Series, is_reference: pd.Series) -> None:
    """Sets every set point. Both arguments go by bus, and leave out those without supply."""
    size, angle = voltage.abs(), pd.Series(np.degrees(np.angle(voltage)), voltage.index)
    for kind, bus, column, values in [
        ("ext_grid", "bus", "vm_pu", size),
        ("ext_grid", "bus", "va_degree", angle),
        ("gen", "bus", "vm_pu", size),
        ("dcline", "from_bus", "vm_from_pu", size),
        ("dcline", "to_bus", "vm_to_pu", size),
    ]:
        net[kind][column] = net[kind][bus].map(values).astype(float).fillna(net[kind][column])
    # A slack generator holds the angle 0, which only one in an island can have.
    is_further = net.gen["bus"].isin(is_reference.index[~is_reference])
    net.gen["slack"] = flags(net.gen, "slack") & ~is_further
