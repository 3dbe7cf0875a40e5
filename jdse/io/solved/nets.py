"""A pandapower network at a grid's positions and with its estimated parameters, but no power yet.

The user's own net is copied and edited. For any other format, one is built from the equipment. Both
start from every branch as two-ports: closed, at its taps and corrected.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int

from jdse.grid.network import Grid, Role
from jdse.grid.parameters import quantities
from jdse.grid.switchgear.equipment import NONE, WHOLE, Equipment
from jdse.io.networks.pandapower.library import SIDES, Net, flags, numbers
from jdse.io.networks.pandapower.power_flow import separate_tap_tables, sorted_options

_THROUGH = np.array([[-1, 1], [1, -1]])
# With a larger admittance, in p.u., rounding alone exceeds pandapower's tolerance.
_STIFFEST = 1e7

# These would move a generator off its estimated power or voltage.
_REDISPATCHING = ("enforce_q_lims", "enforce_p_lims", "distributed_slack")

# pandapower needs a nominal voltage, and makes arrays as long as the highest index.
_UNKNOWN_KV, _HIGHEST_INDEX = 1.0, 10**7
# A two-port has a form if it differs from it by this share of its series admittance at most.
_ROUNDING = 1e-10
# pandapower divides by both shares of a transformer's leakage.
_NO_SHARE = 1e-12

Columns = dict[str, Any]


class NetIndex(NamedTuple):
    """Where a pandapower net has a grid's buses, and the table and index of each appliance."""

    bus: pd.Index
    table: np.ndarray
    element: np.ndarray


class TwoPorts(NamedTuple):
    """One for each branch, or three from the terminals to the star point.

    Attributes:
        log_impedance: The correction of each branch that is a two-winding transformer.
        log_turns: That of the turns at each terminal of each branch.
    """

    branch: Int[np.ndarray, " k"]
    winding: Int[np.ndarray, " k"]
    admittance: Complex[np.ndarray, "k 2 2"]
    log_impedance: Float[np.ndarray, " branches"]
    log_turns: Float[np.ndarray, "branches 3"]


@np.errstate(all="ignore")  # A faulty branch is out of service.
def two_ports(grid: Grid, parameters: Float[np.ndarray, "p 2"]) -> TwoPorts:
    """`parameters` are those of `grid/parameters.py`."""
    equipment = grid.switchgear.equipment
    branches, settings = equipment.branches, grid.switchgear.topology_at(grid.positions).settings
    first, second, charging, _ = parameters.reshape(-1, 4).T
    form, has_star = quantities(equipment)[::2, 0], branches.points[:, 2] != NONE
    log_impedance, log_turns = first * (form == "z"), np.zeros((len(form), 3))
    log_turns[:, 1] = np.select([form == "z", form == "ratio"], [-second, -first])
    log_turns[:, 2] = -second * (form == "ratio")

    branch, winding = np.nonzero(branches.windings != NONE)
    y = branches.two_ports[(branches.windings + settings.entries)[branch, winding]]
    at_star = np.c_[log_turns[branch, winding], np.zeros(len(branch))]
    corrected = np.where(has_star[branch, None], at_star, log_turns[branch, :2])
    inverse = np.exp(-settings.log_turns[branch, winding] - corrected)
    y *= inverse.conj()[:, :, None] * inverse[:, None, :]
    y *= np.exp(-log_impedance[branch, None, None])
    stars = has_star[branch]
    y[stars] = _easy_stars(y[stars].reshape(-1, 3, 2, 2), branches.star_shunt[has_star])

    is_line = form[branch] == "r"
    line, through = branch[is_line], y[is_line, :1, 1:] * _THROUGH
    impedance = 1 / through[:, 0, 0]
    resistive = impedance.real / impedance
    longer = np.exp(resistive * first[line] + (1 - resistive) * second[line])
    shunts = (y[is_line] - through) * np.exp(charging[line, None, None])
    y[is_line] = through / longer[:, None, None] + shunts
    return TwoPorts(branch, winding, y, log_impedance, log_turns)


def _easy_stars(
    y: Complex[np.ndarray, "stars 3 2 2"], shunt: Complex[np.ndarray, " stars"]
) -> Complex[np.ndarray, "3*stars 2 2"]:
    """The same transformers, as a power flow can solve them from a flat start.

    One winding often has almost no impedance. The star point is put on its side of every ratio.
    """
    size, star = np.abs(y[..., 0, 1]), np.arange(len(y))
    y *= np.fmin(_STIFFEST / size, 1)[..., None, None]
    y[star, size.argmin(axis=1), 1, 1] += shunt
    stiffest = y[star, size.argmax(axis=1)]
    scale = np.c_[np.ones(len(y)), np.abs(stiffest[:, 0, 0] / stiffest[:, 0, 1])]
    return (y * (scale[:, :, None] * scale[:, None, :])[:, None]).reshape(-1, 2, 2)


@np.errstate(all="ignore")
def _impedance_columns(y: Complex[np.ndarray, "k 2 2"]) -> dict[str, np.ndarray]:
    """Those of pandapower's `impedance`, which can be any two-port."""
    forward, backward = -1 / y[:, 0, 1], -1 / y[:, 1, 0]
    near, far = y.sum(axis=2).T
    return {
        "rft_pu": forward.real, "xft_pu": forward.imag, "rtf_pu": backward.real,
        "xtf_pu": backward.imag, "gf_pu": near.real, "bf_pu": near.imag, "gt_pu": far.real,
        "bt_pu": far.imag,
    }  # fmt: skip


# The user's own net


def edited_net(own: Net, saved: Equipment, grid: Grid, ports: TwoPorts) -> tuple[Net, NetIndex]:
    """`saved` is what was read from `own`, which is left unchanged."""
    net = copy.deepcopy(own)
    options = sorted_options(net)[0]
    net["user_pf_options"] = {k: v for k, v in options.items() if k not in _REDISPATCHING}
    _move(net, grid)
    for kind, ends in saved.ends.drop_duplicates("branch").groupby("element_type"):
        index, branch = pd.Index(ends["element"]), ends["branch"].to_numpy()
        y = ports.admittance[ports.winding == 0][branch]
        if kind == "line":
            before = saved.branches.two_ports[saved.branches.windings[branch, 0]]
            _correct_lines(net.line, index, before, y)
        elif kind == "impedance":
            on_own_base = y * net.sn_mva / numbers(net[kind].loc[index], "sn_mva")[:, None, None]
            for column, values in _impedance_columns(on_own_base).items():
                net[kind][column] = pd.Series(values, index).where(np.isfinite(values), 0)
        else:
            for side, log_turns in zip(SIDES[kind], ports.log_turns[branch].T, strict=False):
                _scale(net[kind], f"vn_{side}_kv", pd.Series(np.exp(log_turns), index))
        if kind == "trafo":
            _correct_impedances(net, pd.Series(np.exp(ports.log_impedance[branch]), index))
    appliances = saved.appliances
    return net, NetIndex(saved.buses.index, *appliances[["element_type", "element"]].to_numpy().T)


def _move(net: Net, grid: Grid) -> None:
    table = grid.switchgear.table.assign(value=grid.positions)
    for each in table[table["value"] != table["saved"]].itertuples():
        if each.measurement_type == "status":
            column = "closed" if each.element_type == "switch" else "in_service"
            net[each.element_type].at[each.element, column] = bool(each.value)
        else:
            column = "tap_pos" if each.measurement_type == "tap" else "step"
            net[each.element_type].at[each.element, column] = each.value


@np.errstate(all="ignore")
def _correct_lines(lines: pd.DataFrame, index: pd.Index, old: np.ndarray, new: np.ndarray) -> None:
    (old_z, old_y), (new_z, new_y) = ((-1 / y[:, 0, 1], y[:, 0].sum(axis=1)) for y in (old, new))
    charging = np.abs(new_y / old_y)
    factors = {
        "r_ohm_per_km": new_z.real / old_z.real,
        "x_ohm_per_km": new_z.imag / old_z.imag,
        "c_nf_per_km": charging,
        "g_us_per_km": charging,
    }
    for column, factor in factors.items():
        _scale(lines, column, pd.Series(factor, index))


def _correct_impedances(net: Net, factor: pd.Series) -> None:
    """Of two-winding transformers, also where a table gives them for each tap."""
    trafos = net.trafo
    for column in ("pfe_kw", "i0_percent"):
        _scale(trafos, column, 1 / factor)
    tables = [(trafos, factor)]
    if "trafo_characteristic_table" in net:
        separate_tap_tables(net)
        tabulated = trafos["id_characteristic_table"][flags(trafos, "tap_dependency_table")]
        by_number = dict(zip(tabulated, factor[tabulated.index], strict=True))
        table = net.trafo_characteristic_table
        tables.append((table, table["id_characteristic"].map(by_number)))
    for table, each in tables:
        for column in ("vk_percent", "vkr_percent"):
            _scale(table, column, each)


def _scale(table: pd.DataFrame, column: str, factor: pd.Series) -> None:
    """A value that is not corrected keeps its digits."""
    if column in table:
        changes = np.isfinite(factor) & ~np.isclose(factor, 1, rtol=1e-9)
        table[column] = numbers(table, column) * factor.where(changes, 1)[table.index]


# A new net


def built_net(grid: Grid, ports: TwoPorts) -> tuple[Net, NetIndex]:
    """With every element at the grid's positions, but no power yet."""
    import pandapower as pp

    equipment = grid.switchgear.equipment
    net = pp.create_empty_network(grid.name, sn_mva=grid.base_mva)
    buses = equipment.buses.assign(element=equipment.buses.index, element_type="bus")
    index = pp.create_buses(
        net,
        len(buses),
        buses["base_kv"].fillna(_UNKNOWN_KV).to_numpy(),
        in_service=equipment.points.in_service[: len(buses)],
        **{limit: buses[limit].to_numpy() for limit in ("min_vm_pu", "max_vm_pu")},
        **_labels(buses),
    )
    inner = _more_buses(net, index[:1].repeat(len(equipment.points.role) - len(index)), "source")
    bus = np.r_[index, inner]
    _add_branches(net, grid, ports, _add_switches(net, grid, bus))
    return net, NetIndex(pd.Index(index), *_add_appliances(net, grid, bus))


def _labels(elements: pd.DataFrame) -> Columns:
    """A number stays the index. Any other identifier becomes the name."""
    own, names = pd.Index(elements["element"].tolist()), elements["name"].to_numpy()
    if own.dtype.kind == "i" and own.is_unique and 0 <= own.min() <= own.max() < _HIGHEST_INDEX:
        return {"index": own.to_numpy(), "name": names}
    return {"index": np.arange(len(own)), "name": own.astype(str).to_numpy(), "description": names}


def _more_buses(net: Net, beside: np.ndarray, name: Any) -> np.ndarray:
    import pandapower as pp

    if not len(beside):
        return np.zeros(0, int)
    return pp.create_buses(net, len(beside), net.bus["vn_kv"].loc[beside].to_numpy(), name=name)


def _add_switches(net: Net, grid: Grid, bus: np.ndarray) -> np.ndarray:
    """Returns the bus at each terminal of each branch. A switch there gets a bus behind it."""
    import pandapower as pp

    equipment = grid.switchgear.equipment
    terminals, switches = bus[equipment.branches.points], equipment.switches
    switches = switches.assign(closed=grid.switches["closed"])
    # One with an impedance is a branch.
    switches = switches[(switches["other"] == NONE) != (switches["branch"] == NONE)]
    near, far = bus[switches["point"]], bus[switches["other"]]
    on_branch = np.flatnonzero(switches["branch"] != NONE)
    far[on_branch] = _more_buses(net, near[on_branch], "branch end")
    for row in on_branch:
        end = switches["branch"].iloc[row], switches["terminal"].iloc[row]
        near[row], terminals[end] = terminals[end], far[row]
    if len(switches):
        pp.create_switches(net, near, far, "b", switches["closed"].to_numpy(), **_labels(switches))
    return terminals


def _add_branches(net: Net, grid: Grid, ports: TwoPorts, terminals: np.ndarray) -> None:
    """Each two-port as a line or a transformer if it is exactly one, and else as an impedance."""
    import pandapower as pp

    is_sound = np.isfinite(ports.admittance).all(axis=(1, 2))
    table, y = _two_port_table(net, grid, ports, terminals)[is_sound], ports.admittance[is_sound]
    bus, mva = table[["near", "far"]].to_numpy(), table[["near_mva", "far_mva"]].to_numpy()
    kv, weakest = net.bus["vn_kv"].loc[bus.ravel()].to_numpy().reshape(-1, 2), np.fmin(*mva.T)
    is_even = np.abs(y - y[:, ::-1, ::-1]).max(axis=(1, 2)) <= _ROUNDING * np.abs(y[:, 0, 1])
    ohms = kv[:, 0] ** 2 / net.sn_mva
    series, shunt = -ohms / y[:, 0, 1], 2 * y[:, 0].sum(axis=1) / ohms
    line = {
        "from_buses": bus[:, 0], "to_buses": bus[:, 1], "length_km": np.ones(len(y)),
        "r_ohm_per_km": series.real, "x_ohm_per_km": series.imag, "g_us_per_km": 1e6 * shunt.real,
        "c_nf_per_km": 1e9 * shunt.imag / (2 * np.pi * net.f_hz),
        "max_i_ka": weakest / (np.sqrt(3) * kv[:, 0]),
    }  # fmt: skip
    own_mva = np.where(np.isnan(weakest), net.sn_mva, weakest)
    impedance = {"from_buses": bus[:, 0], "to_buses": bus[:, 1], "sn_mva": own_mva}
    impedance |= _impedance_columns(y * (net.sn_mva / own_mva)[:, None, None])

    rises = kv[:, 1] > kv[:, 0]
    bus, kv, mva = (np.where(rises[:, None], each[:, ::-1], each) for each in (bus, kv, mva))
    y = np.where(rises[:, None, None], y[:, ::-1, ::-1], y)
    is_trafo, trafo = _as_transformers(y, kv, mva, net.sn_mva)
    has_ratio = (kv[:, 0] != kv[:, 1]) | table["element_type"].isin(["trafo", "trafo3w"]).to_numpy()
    is_line, tap = is_even & ~(has_ratio & is_trafo), table["tap"].to_numpy()
    trafo |= {"hv_buses": bus[:, 0], "lv_buses": bus[:, 1], "tap_pos": tap, "tap_neutral": tap}
    common = {"in_service": table["in_service"].to_numpy()}
    limit = {"max_loading_percent": np.full(len(y), 100.0)}
    for create, chosen, columns in [
        (pp.create_lines_from_parameters, is_line, line | limit),
        (pp.create_transformers_from_parameters, is_trafo & ~is_line, trafo | limit),
        (pp.create_impedances, ~is_trafo & ~is_line, impedance),
    ]:
        if chosen.any():
            values = {key: column[chosen] for key, column in (columns | common).items()}
            create(net, **values, **_labels(table[chosen]))


def _two_port_table(net: Net, grid: Grid, ports: TwoPorts, terminals: np.ndarray) -> pd.DataFrame:
    """Each one's labels, buses, rated MVA at nominal voltage, tap and status."""
    switchgear, equipment = grid.switchgear, grid.switchgear.equipment
    topology, branch, winding = switchgear.topology_at(grid.positions), ports.branch, ports.winding
    rated = np.sqrt(3) * grid.ends["base_kv"] * grid.ends["rating_ka"]
    ends = equipment.ends.assign(mva=rated.fillna(grid.ends["rating_mva"]))
    ends = ends.set_index(["branch", "terminal"]).astype({"element": object})
    near, far = (ends.reindex([branch, side]) for side in (winding, np.ones_like(winding)))
    has_star = equipment.branches.points[branch, 2] != NONE
    element = near["element"].fillna(pd.Series([f"link {each}" for each in branch], near.index))
    element = element.where(~has_star, element.astype(str) + "/" + near["side"])

    stars, other = np.unique(branch[has_star]), terminals[:, 1].copy()
    names = [f"{each}/star" for each in ends["element"].reindex([stars, 0 * stars])]
    other[stars] = _more_buses(net, terminals[stars, 0], names)
    is_tap = switchgear.targets.tap != NONE
    taps = equipment.taps.iloc[switchgear.targets.tap[is_tap]].assign(at=grid.positions[is_tap])
    strides = taps.filter(like="stride").to_numpy() != 0
    taps["winding"] = np.where(strides.any(axis=1), strides.argmax(axis=1), taps["winding"])
    tap = taps.groupby(["branch", "winding"])["at"].first().reindex([branch, winding])
    is_on = topology.settings.breaks[branch, WHOLE] == 0
    if not equipment.open_branches_hang:
        is_on &= topology.branches.present[branch, winding]
    return pd.DataFrame(
        {
            "element_type": near["element_type"].to_numpy(),
            "element": element.to_numpy(),
            "name": near["name"].fillna("").to_numpy(),
            "near": terminals[branch, winding],
            "far": other[branch],
            "near_mva": near["mva"].to_numpy(),
            "far_mva": np.where(has_star, np.nan, far["mva"]),
            "tap": tap.to_numpy(),
            "in_service": is_on,
        }
    )


@np.errstate(all="ignore")
def _as_transformers(
    y: Complex[np.ndarray, "k 2 2"], kv: np.ndarray, rated_mva: np.ndarray, base_mva: float
) -> tuple[Bool[np.ndarray, " k"], Columns]:
    """Which are a ratio and a T, magnetised in the middle or at an end, and their columns."""
    (high, forward), (backward, low) = y.transpose(1, 2, 0)
    turn = np.sqrt(forward / backward)
    turn *= np.sign(np.real(-low * turn / forward))
    through = -forward / turn
    ratios = np.array([np.sqrt(low / high), low / through, through / high])
    ratio = ratios.real
    series = through * ratio
    impedances = np.array([2 / (low + series[0]), 1 / series[1], 1 / series[2]])
    shunts = np.array(
        [low**2 / series[0] - series[0], high * ratio[1] ** 2 - series[1], low - series[2]]
    )
    fits = (np.abs(ratios.imag) <= _ROUNDING) & (shunts.imag <= _ROUNDING * np.abs(series))
    form = fits.argmax(axis=0), np.arange(len(y))
    ratio, impedance, shunt = ratio[form], impedances[form], shunts[form]
    shunt = np.where(np.abs(shunt) > _ROUNDING * np.abs(through), shunt, 0) * base_mva
    rated = np.fmin(rated_mva[:, 0] * ratio, rated_mva[:, 1])
    mva = np.where(np.isnan(rated), base_mva, rated)
    percent, share = 100 * impedance * mva / base_mva, np.array([0.5, _NO_SHARE, 1 - _NO_SHARE])
    return fits.any(axis=0) & (np.abs(np.abs(turn) - 1) <= _ROUNDING), {
        "sn_mva": mva, "df": rated / rated, "vn_hv_kv": ratio * kv[:, 0], "vn_lv_kv": kv[:, 1],
        "vk_percent": np.copysign(np.abs(percent), percent.imag), "vkr_percent": percent.real,
        "pfe_kw": 1000 * shunt.real, "i0_percent": 100 * np.abs(shunt) / mva,
        "shift_degree": np.degrees(np.angle(turn)),
        "leakage_resistance_ratio_hv": share[form[0]], "leakage_reactance_ratio_hv": share[form[0]],
    }  # fmt: skip


def _add_appliances(net: Net, grid: Grid, bus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each one's table, and its index there."""
    import pandapower as pp

    switchgear, equipment = grid.switchgear, grid.switchgear.equipment
    topology, table = switchgear.topology_at(grid.positions), equipment.appliances
    point, own = table["point"].to_numpy(), table["element_type"].to_numpy()
    regulates = (table["role"] != Role.LOAD) | ((own == "gen") & (topology.role[point] > Role.LOAD))
    is_infeed = (own == "ext_grid") & (table["role"] == Role.SLACK)
    kinds = [~table["has_power"], is_infeed, regulates, table["sign"] < 0]
    kind = np.select(kinds, ["shunt", "ext_grid", "gen", "sgen"], "load").astype(object)
    index, power = np.zeros(len(table), int), table["power"].to_numpy() * net.sn_mva

    step, is_step = np.ones(len(table)), switchgear.targets.step != NONE
    step[switchgear.targets.appliance[is_step]] = grid.positions[is_step]
    per_step = topology.admittance / np.where(step == 0, 1, step)
    step[(step == 0) & (per_step != 0)] = 1
    steps = equipment.steps[per_step[equipment.steps["appliance"]] == 0]
    is_off = step[steps["appliance"]] == 0
    per_step[steps["appliance"][is_off]] = steps["per_step"][is_off].fillna(0)
    drawn = per_step.conj() * net.sn_mva
    shunts = {"p_mw": drawn.real, "q_mvar": drawn.imag, "step": step, "max_step": np.ceil(step)}
    shunts["max_step"][equipment.steps["appliance"]] = np.fmax(equipment.steps["highest"], 1)
    for create, chosen, columns in [
        (pp.create_shunts, (kind == "shunt") | (topology.admittance != 0), shunts),
        (pp.create_loads, kind == "load", {"p_mw": -power.real, "q_mvar": -power.imag}),
        (pp.create_sgens, kind == "sgen", {"p_mw": power.real, "q_mvar": power.imag}),
        (pp.create_gens, kind == "gen", {"p_mw": power.real}),
    ]:
        if chosen.any():
            values = {key: column[chosen] for key, column in columns.items()}
            values |= _labels(table[chosen]) | {"in_service": topology.in_service[chosen]}
            index[chosen] = create(net, bus[point[chosen]], **values)
    for row in np.flatnonzero(is_infeed):
        name, is_on = str(table["element"].iloc[row]), topology.in_service[row]
        index[row] = pp.create_ext_grid(net, bus[point[row]], name=name, in_service=is_on)
    # A generator cannot hold an angle other than 0.
    for slack in np.setdiff1d(np.flatnonzero(topology.role == Role.SLACK), point[is_infeed]):
        pp.create_ext_grid(net, bus[slack], name="slack")
    return kind, index
