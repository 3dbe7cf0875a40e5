"""Screening: from an anomaly to the few changes that are worth running the filter for.

One frame is linearised about its estimate, on the host, and a candidate adds columns A to it:

    r = H δx + A θ + e,    e ~ N(0, W⁻¹).

Let Ã be A less its weighted least-squares fit by H. Freeing θ reduces χ² by sᵀ F⁻¹ s, where
s = ÃᵀW r is the score and F = ÃᵀW Ã the information. For one column, that is the square of its
normalised Lagrange multiplier. See Clements and Simões Costa, *IEEE Transactions on Power Systems*
13 (1998), for topology errors, and Zhu and Abur, in volume 21 (2006), for parameter errors.

Taps and shunts, branches, and busbars each have their own columns. A loss of supply and a branch
without flow need none, as the meters that read 0 show them.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from jdse.estimation.metering import MeterPlacement
from jdse.estimation.runner import FilterRun
from jdse.estimation.topology.candidates import Candidates, Networks, is_switching, switches_of
from jdse.estimation.topology.changes import ChangeKind, Found, ModelChange, Proposal, with_proposal
from jdse.estimation.topology.detection import (
    CLUSTER,
    OUTLIER_SIGMAS,
    WINDOW,
    Anomaly,
)
from jdse.filters.sparse.assumptions import OUTLIER_COST, TIE
from jdse.filters.sparse.regression import TIGHTEST
from jdse.grid.jacobian import by_voltages, differentials
from jdse.grid.network import DEAD
from jdse.grid.parameters import X_STD
from jdse.grid.recording import Recording, whole_turns
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.topology import branch_entries

# A candidate is close to an anomaly within so many branches.
_CLOSE_BY = 2
# Of each family, the candidates that fill so many rows are screened, but at least so many.
_SCREENED_ROWS = 150_000
_FEWEST_SCREENED = 16
# The linear model's error, as a share. A proposal must promise as much of its penalty.
_ROUGH = 0.4
# The proposals of each sort for which a filter is run.
MOST_PROPOSALS = 5

# The PMUs' angle reference is held only this well, in radians.
_ZERO_STD = 0.03

# The most steps by which a tap or a shunt is proposed to have moved.
_MOST_STEPS = 32

# The factors that are tried on a line's impedance, from 1/18 to 18.
_FACTORS = np.exp(np.outer([-1, 1], np.linspace(0.1, 1.7, 33) ** 2).ravel())


class _Projection(NamedTuple):
    """Of k columns for each candidate, once the state has taken up all that it can of them.

    With θ of each, the cost falls by 2 θᵀ `score` - θᵀ `information` θ, and the state's own step
    by `steps` θ.
    """

    score: Float[np.ndarray, "candidates k"]
    information: Float[np.ndarray, "candidates k k"]
    steps: Float[np.ndarray, "unknowns k candidates"]

    def best_reduction(self) -> Float[np.ndarray, " candidates"]:
        """scoreᵀ information⁻¹ score, which is the Lagrange multiplier test's statistic."""
        size = np.trace(self.information, axis1=1, axis2=2)[:, None, None]
        damped = self.information + (1e-10 * size + 1e-30) * np.eye(self.score.shape[1])
        return np.sum(self.score * np.linalg.solve(damped, self.score[..., None])[..., 0], axis=1)


class _LinearisedFrame:
    """One frame as a weighted linear regression, to which candidates add columns.

    The rows are the channels, and then a pseudo-measurement of each node's two inputs as they were
    a frame earlier. Where that `is_vague`, it says only how large they are. `ignored` meters have
    no say.

    An outlier keeps just so much weight that explaining it saves what an outlier costs. But the
    readings at the `believed` nodes keep their own, short of the absurd.

    Attributes:
        by_current: Times a change of the ports' currents, its real part is that of the rows.
        is_unseen: Channels for which that does not hold.
        polar: Gives the change of the voltages from that of the angles and the magnitudes.
    """

    def __init__(
        self,
        run: FilterRun,
        frame: int,
        is_vague: bool,
        ignored: ArrayLike = (),
        believed: ArrayLike = (),
    ) -> None:
        (network, memory), read, outcome = run.state, run.channels, run.outcome
        grid, inputs, own = network.grid, network.inputs, np.arange(network.grid.nodes)
        quantity = np.r_[read.meters.quantity, np.char.replace(inputs.quantity, "ra", "va").ravel()]
        port, self.channels = np.r_[read.meters.port, own.repeat(2)], len(read.leader)
        assert outcome.parameters is not None
        change = network.dependence.change(outcome.parameters[frame, ..., 0])
        corrected = read.port_admittance + network.dependence.by_port(read.port_buses) @ change
        node, admittance = read.port_node[port], corrected[port]
        is_kind = [quantity == name for name in ("p", "q", "v", "va", "i", "ia")]

        def phasors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            angle, magnitude = network.coordinates.polar(x)
            voltage = magnitude * np.exp(1j * (angle + x[network.references, 0]))
            v, i = voltage[node], admittance @ voltage
            s = v * i.conj()
            values = [s.real, s.imag, np.abs(v), np.angle(v), np.abs(i), np.angle(i)]
            return voltage, i, np.select(is_kind, values)

        self.voltage, current, value = phasors(outcome.x[frame])
        earlier = np.asarray(memory.belief.mean)[: grid.nodes]
        if frame:
            earlier = phasors(outcome.x[frame - 1])[2][self.channels :].reshape(-1, 2)
        earlier = np.where(inputs.is_fixed, 0, earlier)
        is_zero = np.isin(inputs.quantity, ("va", "ra"))
        prior = inputs.step + np.sum((inputs.groups * earlier[..., None]) ** 2, axis=-1)
        prior = np.where(inputs.is_fixed | is_vague, inputs.spread, prior)
        stated = read.variance[frame] * outcome.scale[frame]
        variance = np.r_[stated, np.where(is_zero, _ZERO_STD**2, prior).ravel()]
        residual = np.r_[run.values[frame], earlier.ravel()] - value
        residual -= (is_kind[3] | is_kind[5]) * whole_turns(residual)
        residual[: self.channels][np.isin(read.leader, ignored)] = np.nan
        residual[self.channels :][is_zero.ravel()] = 0

        flows = np.abs(current) > 1e-9
        inverse = flows / np.where(flows, current, 1)
        of_current, self.of_voltage = differentials(quantity, self.voltage[node], current, inverse)
        self.is_voltage = is_kind[2] | is_kind[3]
        turns = [1j * self.voltage, self.voltage / np.abs(self.voltage)]
        self.polar = sparse.hstack([sparse.diags_array(each) for each in turns], "csr")
        by_voltage = by_voltages(of_current, self.of_voltage, node, admittance)
        self._jacobian = (by_voltage @ self.polar).real.tocsr()

        # A sum of currents within a node moves with the node's own, if it has all of its branches.
        ports, sizes = grid.nodes + len(grid.ends), np.diff(read.port_admittance.indptr)
        is_part = (port >= ports) & (sizes[port] != sizes[node])
        self.by_current = _one_per_row(
            of_current * ~is_part, np.where(port < ports, port, node), ports
        )
        self.is_unseen = (is_part | ((is_kind[4] | is_kind[5]) & ~flows))[: self.channels]

        floor = TIGHTEST**2 * self._jacobian.power(2).sum(axis=1) + 1e-30
        # A placeholder such as 1e300 would overflow.
        self._residual = np.clip(np.nan_to_num(residual), -1e30, 1e30)
        is_believed = np.isin(node, believed) & (np.abs(self._residual) < np.sqrt(floor) / TIGHTEST)
        is_believed[self.channels :] = False
        variance = np.maximum(
            np.maximum(variance, floor), ~is_believed * self._residual**2 / OUTLIER_COST
        )
        self._weight = ~np.isnan(residual) / variance
        self._weighted = sparse.csr_array((self._jacobian * self._weight[:, None]).T)
        gain = self._weighted @ self._jacobian
        gain += sparse.diags_array(1e-15 * gain.diagonal() + 1e-9)
        options = {"SymmetricMode": True}
        self.solve = splu(gain.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        self.step = self.solve(self._weighted @ self._residual)
        self._residual -= self._jacobian @ self.step

    @property
    def rows(self) -> int:
        return len(self._weight)

    def project(self, *columns: Complex[sparse.sparray, "rows candidates"]) -> _Projection:
        """The columns' real parts, less their weighted least-squares fit by the Jacobian."""
        stacked, shape = sparse.hstack(columns, "csc").real, (len(columns), columns[0].shape[1])
        steps = self.solve((self._weighted @ stacked).toarray("F"))
        left = stacked.toarray("C") - self._jacobian @ steps
        left *= np.sqrt(self._weight)[:, None]
        score = (np.sqrt(self._weight) * self._residual) @ left
        left = left.reshape(self.rows, *shape)
        information = np.einsum("rac,rbc->cab", left, left)
        return _Projection(score.reshape(shape).T, information, steps.reshape(len(steps), *shape))


def _one_per_row(values: np.ndarray, column: np.ndarray, columns: int) -> sparse.csr_array:
    """A matrix with one entry in each row."""
    shape = len(values), columns
    return sparse.csr_array((values, column, np.arange(len(values) + 1)), shape)


def screen(
    networks: Networks, run: FilterRun, anomaly: Anomaly, told: np.ndarray, found: Found, first: int
) -> list[Proposal]:
    """The changes that may explain an anomaly, in a run that begins with frame `first`."""
    network, number = run.state.network, first + anomaly.frame
    metering = networks.metering(network, run.recording)
    frame = run.recording.values[anomaly.frame, None]

    def with_islands(proposal: Proposal) -> Proposal:
        """What an opening cuts off may stay live."""
        if not is_switching(networks.grid, proposal.changes[-1], 0):
            return proposal
        islands = networks.islands(networks.at(told, with_proposal(found, proposal, told)))
        return reduce(Proposal.then, islands.proposals(metering, frame), proposal)

    ranked = _ranked(networks.candidates(network), metering, run, anomaly, found, number == 0)
    proposals = [*map(with_islands, ranked), *networks.islands(network).proposals(metering, frame)]
    if number < WINDOW:
        return proposals
    # An impedance does not change, so the frames so far vouch for each line that was closed.
    switchgear = networks.grid.switchgear
    switched = switchgear.targets.branch[network.grid.positions != switchgear.saved]
    return [
        each
        for each in proposals
        if each.changes[0].kind != ChangeKind.IMPEDANCE or each.changes[0].place in switched
    ]


def _ranked(
    candidates: Candidates,
    metering: MeterPlacement,
    run: FilterRun,
    anomaly: Anomaly,
    found: Found,
    is_first: bool,
) -> list[Proposal]:
    """The proposals whose reduction is near enough to their penalty, the best first."""
    frame = run.recording.cut(slice(anomaly.frame, anomaly.frame + 1))
    proposals = [*_supply_proposals(candidates, metering, frame)]
    # An anomaly that has lasted has biased the loads of the frame before.
    fit = _LinearisedFrame(run, anomaly.frame, is_first or anomaly.lasts, anomaly.known_bad)
    # Meters on what is switched off have no row in the regression, and are evidence for closing it.
    is_evidence = metering.is_dead & metering.reads_live(frame)[0]
    is_outlier = np.abs(run.outcome.normalised[anomaly.frame]) > OUTLIER_SIGMAS
    proposals += _no_flow_proposals(candidates, metering, frame, run.channels.leader[is_outlier])
    is_evidence[run.channels.leader[fit.is_unseen & is_outlier]] = True
    by_bus = np.bincount(metering.bus, is_evidence, len(candidates.grid.buses))
    unseen = OUTLIER_COST * (candidates.moves.buses @ by_bus)
    hops = dijkstra(candidates.links, indices=anomaly.nodes, unweighted=True, min_only=True)
    proposals += _linear_proposals(
        candidates, metering, run, hops, found, fit, unseen, anomaly.lasts
    )

    promising = [each for each in proposals if each.reduction > _ROUGH * each.penalty]
    promising.sort(key=lambda each: each.penalty - each.reduction)
    couplers = set(candidates.moves.row[candidates.is_coupler].tolist())
    of_couplers = [each for each in promising if _is_among(each, couplers)]
    others = [each for each in promising if not _is_among(each, couplers)]
    # A coupler's reduction is an upper limit, which must not crowd out the others.
    chosen = _leading(others, others)[:MOST_PROPOSALS]
    chosen += switches_of(candidates, chosen[0]) if chosen else []
    chosen += _leading(of_couplers, promising)[:MOST_PROPOSALS]

    # After a large change the robust fit may have rejected the wrong readings, and so mislead.
    near = hops[run.channels.port_node[run.channels.meters.port]] <= _CLOSE_BY
    is_sound = ~np.isin(run.channels.leader, anomaly.known_bad)
    if np.count_nonzero(is_outlier & near & is_sound) >= CLUSTER:
        believed = np.flatnonzero(hops <= _CLOSE_BY)
        fit = _LinearisedFrame(
            run, anomaly.frame, is_first or anomaly.lasts, anomaly.known_bad, believed
        )
        plain = _linear_proposals(candidates, metering, run, hops, found, fit, unseen, True)
        moves = [
            each
            for each in plain
            if each.changes[0].kind == ChangeKind.POSITION and not _is_among(each, couplers)
        ]
        moves = sorted(
            (each for each in moves if each.reduction > each.penalty),
            key=lambda each: each.penalty - each.reduction,
        )
        chosen += _leading(moves, moves)[:MOST_PROPOSALS]
        chosen += switches_of(candidates, moves[0]) if moves else []
    return chosen


def refined(candidates: Candidates, run: FilterRun, proposal: Proposal, found: Found) -> Proposal:
    """A line's factor, fitted again in a run of one frame that has the proposed one."""
    opens = candidates.is_branch & ~candidates.is_switch & (candidates.direction < 0)
    move = np.flatnonzero(opens & (candidates.targets.branch == proposal.changes[0].place))
    fit, unseen = _LinearisedFrame(run, 0, True), np.zeros(len(opens))
    opened, best = _branch_proposals(candidates, fit, move, unseen, found)
    if best.changes[0].value > _FACTORS.max() / 2:
        return opened
    return best._replace(penalty=proposal.penalty)


def _linear_proposals(
    candidates: Candidates,
    metering: MeterPlacement,
    run: FilterRun,
    hops: np.ndarray,
    found: Found,
    fit: _LinearisedFrame,
    unseen: np.ndarray,
    lasts: bool,
) -> Iterator[Proposal]:
    """From the regression, for the candidates of each family that are fewest `hops` away."""
    distance, most = candidates.distance(hops), max(_SCREENED_ROWS // fit.rows, _FEWEST_SCREENED)
    distance[unseen > 0] = 0

    def nearest(among: np.ndarray, distance: np.ndarray = distance) -> np.ndarray:
        places = np.flatnonzero(among)
        return places[np.argsort(distance[places], kind="stable")[:most]]

    moves, closes = candidates.moves, candidates.direction > 0
    steps = [nearest(candidates.has_terms & of) for of in (candidates.is_tap, candidates.is_shunt)]
    if len(some := np.concatenate(steps)):
        yield from _step_proposals(candidates, fit, some, unseen)
    branches = candidates.is_branch & candidates.has_terms
    # What may yet prove to be random outliers is worth only a look at what is close by.
    opens = branches & ~closes & (lasts | candidates.has_ring | (distance <= _CLOSE_BY))
    whole = nearest(opens & (~candidates.is_switch | candidates.returns))
    if len(some := np.r_[whole, nearest(branches & closes)]):
        yield from _branch_proposals(candidates, fit, some, unseen, found)

    touches_dead = moves.buses @ (candidates.grid.buses["node"].to_numpy() == DEAD)
    couplers = candidates.is_coupler & ~moves.keeps_nodes & ~touches_dead
    if len(some := nearest(couplers & ~closes)):
        yield from _split_proposals(candidates, fit, some, metering.bus[run.channels.leader])
    if len(some := nearest(couplers & closes)):
        for proposal, move in zip(_join_proposals(candidates, fit, some), some, strict=True):
            yield proposal._replace(reduction=proposal.reduction + unseen[move])
    if len(some := nearest(run.state.network.inputs.is_fixed[:, 0], hops)):
        yield from _load_proposals(candidates, fit, some)


def _is_among(proposal: Proposal, rows: set[int]) -> bool:
    return proposal.changes[0].kind == ChangeKind.POSITION and proposal.changes[0].place in rows


def _leading(some: list[Proposal], ranked: list[Proposal]) -> list[Proposal]:
    """Those that could still be the best of the `ranked`, given the linear model's error."""
    if not ranked:
        return []
    least = (1 - _ROUGH) * ranked[0].reduction - ranked[0].penalty - OUTLIER_COST / 2
    return [each for each in some if each.reduction - each.penalty > least]


def _step_proposals(
    candidates: Candidates, fit: _LinearisedFrame, moves: np.ndarray, unseen: np.ndarray
) -> Iterator[Proposal]:
    """Taps and shunts, whose effect is near enough proportional to the steps that they move.

    So n steps reduce χ² by 2 n s - n² F, which is greatest at a whole number next to s / F.
    Transformers in parallel are also tried together. `unseen` is evidence beside the fit's.
    """
    alike: dict[tuple[float, ...], list[int]] = {}
    taps = np.flatnonzero(candidates.is_tap[moves])
    for place, nodes in zip(taps, candidates.nodes_of(moves[taps]), strict=True):
        alike.setdefault((*nodes, candidates.direction[moves[place]]), []).append(int(place))
    groups = [[place] for place in range(len(moves))] + [g for g in alike.values() if len(g) > 1]
    column = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    together = sparse.csr_array((np.ones(len(column)), (np.concatenate(groups), column)))
    seen = fit.project(fit.by_current @ candidates.currents(moves, fit.voltage) @ together)
    score, information = seen.score[:, 0], seen.information[:, 0, 0]

    for group, linear, square in zip(groups, score, information, strict=True):
        members = moves[group]
        beside = unseen[members[0]] * candidates.is_shunt[members[0]]
        if linear <= 0 and not beside:
            continue
        best, most = linear / (square + 1e-30), min(candidates.room[members].min(), _MOST_STEPS)
        length = candidates.length[members[0]]
        near = (whole(1 + (best - 1) * length) for whole in (np.floor, np.ceil))
        for steps in {min(max(each, 1), int(most)) for each in near}:
            # The ratio is not quite proportional, so the fit may make a little more or less of it.
            size = 1 + (steps - 1) / length
            amount = np.clip(best, size * 0.98**steps, size * 1.02**steps)
            yield Proposal(
                tuple(candidates.change(move, steps) for move in members),
                2 * amount * linear - amount**2 * square + beside,
                candidates.penalty[members[0]] + TIE / 2 * min(steps - 1, 3),
            )


def _branch_proposals(
    candidates: Candidates,
    fit: _LinearisedFrame,
    moves: np.ndarray,
    unseen: np.ndarray,
    found: Found,
) -> Iterator[Proposal]:
    """For each move its change of status, and for a line the best factor on its impedance.

    Such a change is too large to linearise. But it is nearly of rank one: a current f passes
    through the branch's terminals, and must equal what the changed admittance draws at the new
    voltages. This is the compensation method: Alsaç, Stott and Tinney, *IEEE Transactions on Power
    Apparatus and Systems* 102 (1983).
    """
    # The status itself, then each factor on the series impedance, and then on the length.
    whole, share = np.r_[1, 0 * _FACTORS, 1 - _FACTORS], np.r_[1, np.tile(1 - 1 / _FACTORS, 2)]
    is_line = _is_line(candidates, moves)
    reductions, free = _reductions(candidates, fit, moves, is_line, whole, share)
    for move, reduction, most, line in zip(moves, reductions, free, is_line, strict=True):
        closes = candidates.direction[move] > 0
        # If the ring is opened elsewhere, a branch that closes may carry any current.
        status = max(reduction[0], (1 - _ROUGH) * most) + unseen[move] if closes else reduction[0]
        yield Proposal((candidates.change(move),), status, candidates.penalty[move])
        if closes or not line:
            continue
        branch, best = int(candidates.targets.branch[move]), int(np.argmax(reduction[1:]))
        factor = float(_FACTORS[best % len(_FACTORS)])
        changes = (
            ModelChange(
                ChangeKind.IMPEDANCE, branch, factor * found.get((ChangeKind.IMPEDANCE, branch), 1)
            ),
        )
        if (ChangeKind.IMPEDANCE, branch) in found:
            yield Proposal(changes, reduction[1 + best], candidates.impedance_penalty / 2)
        elif np.log(factor) ** 2 > OUTLIER_COST * X_STD**2:
            yield Proposal(changes, reduction[1 + best], candidates.impedance_penalty)


def _is_line(candidates: Candidates, moves: np.ndarray) -> np.ndarray:
    """A case file calls every branch a branch, but only a line looks the same from both ends."""
    y = candidates.topology.branches.admittance[candidates.targets.branch[moves]]
    kind = candidates.grid.switchgear.table["element_type"].to_numpy()[candidates.moves.row[moves]]
    is_even = np.isclose(y[:, 0, 0], y[:, 1, 1], 1e-9) & np.isclose(y[:, 0, 1], y[:, 1, 0], 1e-9)
    return np.isin(kind, ("line", "branch")) & is_even & (y[:, 0, 1] != 0)


def _reductions(
    candidates: Candidates,
    fit: _LinearisedFrame,
    moves: np.ndarray,
    is_line: np.ndarray,
    whole: np.ndarray,
    share: np.ndarray,
) -> tuple[Float[np.ndarray, "moves amounts"], Float[np.ndarray, " moves"]]:
    """The reduction of χ² for each amount of each move, and the one for an unconstrained f.

    An amount is `whole` times the move, but with `share` times its part of rank one. The current f
    is fitted by least squares, with its constraint as two more rows, whose covariance is that of
    the state carried through the constraint's Jacobian.
    """
    column, port, node, change = candidates.terms(moves)
    count, nodes = len(moves), len(fit.voltage)
    # Of a line, that part is its series admittance.
    is_own, across = candidates.grid.port_node[port] == node, np.zeros(count, complex)
    across[column[~is_own]] = change[~is_own]
    change = np.where(is_own & is_line[column], -across[column], change)
    size = np.abs(change) * (port == node)
    order = np.lexsort((-size, column))
    pivot = order[np.searchsorted(column[order], np.arange(count))]
    down, along = node == node[pivot][column], port == port[pivot][column]
    pattern = sparse.csr_array(
        ((change / change[pivot][column])[down], (port[down], column[down])),
        (candidates.ports, count),
    )
    draws = sparse.csr_array((change[along], (column[along], node[along])), (count, nodes))
    through = fit.by_current @ pattern
    exact = fit.by_current @ candidates.currents(moves, fit.voltage)
    score, information, steps = fit.project(exact, through, 1j * through)
    free = _Projection(score[:, 1:], information[:, 1:, 1:], steps[:, 1:]).best_reduction()

    jacobian = (draws @ fit.polar).toarray()
    jacobian = np.stack([jacobian.real, jacobian.imag], axis=1)
    solved = fit.solve(jacobian.reshape(2 * count, -1).T).T.reshape(jacobian.shape)
    covariance = jacobian @ solved.mT
    covariance += (1e-9 * np.trace(covariance, axis1=1, axis2=2)[:, None, None] + 1e-30) * np.eye(2)
    response = jacobian @ steps.transpose(2, 0, 1)

    # From here on, a small matrix's own axes come first, and then the moves and the amounts.
    score, step, information, response, precision = (
        np.moveaxis(each, 0, -1)[..., None]
        for each in (
            *(score[..., None], (jacobian @ fit.step)[..., None]),
            *(information, response, np.linalg.inv(covariance)),
        )
    )
    drawn = (draws @ fit.voltage)[:, None] * (share - whole)
    start = np.stack(np.broadcast_arrays(whole, drawn.real, drawn.imag))[:, None]
    factor = np.eye(2)[..., None, None] / share + response[:, 1:]
    target, weighted = step - _times(response, start), _times(factor.swapaxes(0, 1), precision)
    right_side = (score - _times(information, start))[1:] + _times(weighted, target)
    (a, b), (c, d) = information[1:, 1:] + _times(weighted, factor)
    flow = _times(np.array([[d, -b], [-c, a]]), right_side) / (a * d - b * c)
    start[1:] += flow
    miss = _times(factor, flow) - target
    explained = np.sum(start * (2 * score - _times(information, start)), axis=(0, 1))
    return explained - np.sum(miss * _times(precision, miss), axis=(0, 1)), free


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Matrices on the first two axes. For many small ones, that is far quicker than `@`."""
    return np.einsum("ij...,jk...->ik...", left, right)


def _split_proposals(
    candidates: Candidates, fit: _LinearisedFrame, moves: np.ndarray, channel_bus: np.ndarray
) -> Iterator[Proposal]:
    """A busbar splits: the buses on one side of a coupler take a voltage of their own."""
    topology, equipment = candidates.topology, candidates.equipment
    points, fusing = len(topology.node), np.flatnonzero(topology.couplers & topology.closed)
    sides = []
    for switch in candidates.targets.switch[moves]:
        start = topology.links[switch, 0]
        inside = fusing[topology.node[topology.links[fusing, 0]] == topology.node[start]]
        part = graphs.components(points, topology.links[inside[inside != switch]])
        sides.append(np.flatnonzero(part == part[start]))
    point, column = np.concatenate(sides), np.repeat(np.arange(len(moves)), [*map(len, sides)])
    voltage = fit.voltage[topology.node[point]]
    moved = sparse.csr_array((voltage, (point, column)), (points, len(moves)))

    own, admittance = np.where(topology.node == DEAD, DEAD, np.arange(points)), topology.branches[0]
    entries = branch_entries(equipment, own, np.arange(len(admittance)), admittance)
    _, port, point, value = candidates.at_ports(entries)
    by_point = fit.by_current @ sparse.csr_array((value, (port, point)), (candidates.ports, points))
    reads = fit.of_voltage * fit.is_voltage * (np.arange(fit.rows) < fit.channels)
    by_point += _one_per_row(reads, np.pad(channel_bus, (0, fit.rows - fit.channels)), points)
    yield from _with_free_phasor(candidates, fit, moves, by_point @ moved)


def _join_proposals(
    candidates: Candidates, fit: _LinearisedFrame, moves: np.ndarray
) -> Iterator[Proposal]:
    """Two busbars join: some current passes from one node to the other."""
    topology = candidates.topology
    ends = topology.node[topology.links[candidates.targets.switch[moves]]]
    start, end = (_one_per_row(np.ones(len(moves)), side, candidates.ports) for side in ends.T)
    yield from _with_free_phasor(candidates, fit, moves, fit.by_current @ (start - end).T)


def _load_proposals(
    candidates: Candidates, fit: _LinearisedFrame, nodes: np.ndarray
) -> Iterator[Proposal]:
    """A node's zero injection no longer holds, which frees its P and Q.

    It is named by its bus with an appliance.
    """
    rows = fit.channels + 2 * nodes
    columns = (_one_per_row(np.ones(len(nodes)), rows + part, fit.rows).T for part in (0, 1))
    appliances, node_of = candidates.equipment.appliances, candidates.topology.node
    listed = appliances["point"].to_numpy()[appliances["has_power"].to_numpy(bool)]
    buses = np.r_[listed, np.arange(len(candidates.grid.buses))]
    for node, reduction in zip(nodes, fit.project(*columns).best_reduction(), strict=True):
        first = np.argmax(node_of[buses] == node)
        penalty = candidates.load_penalties[int(first >= len(listed))]
        yield Proposal((ModelChange(ChangeKind.LOAD, int(buses[first]), 1.0),), reduction, penalty)


def _with_free_phasor(
    candidates: Candidates, fit: _LinearisedFrame, moves: np.ndarray, columns: sparse.sparray
) -> Iterator[Proposal]:
    """Each move's column may be multiplied by any complex number.

    That frees two quantities, so the reduction is an upper limit. Only a filter's run adds the
    constraints: no flow through an open coupler, and no voltage across a closed one.
    """
    reductions = fit.project(columns, 1j * columns).best_reduction()
    for move, reduction in zip(moves, reductions, strict=True):
        yield Proposal((candidates.change(move),), reduction, candidates.penalty[move])


def _supply_proposals(
    candidates: Candidates, metering: MeterPlacement, frame: Recording
) -> Iterator[Proposal]:
    """Moves that energise a section whose meters read live, or cut off one whose meters read dead.

    Each meter that a move would explain reduces χ² by the cost of an outlier.
    """
    topology, moves = candidates.topology, candidates.moves
    points, touched = len(topology.node), moves.buses.tocoo()
    reads_live, reads_dead = metering.reads_live(frame)[0], metering.reads_dead(frame.values[0])
    live, dead = (np.bincount(metering.bus, each, points) for each in (reads_live, reads_dead))
    has_supply, reduction = topology.node != DEAD, np.zeros(len(moves.row))

    if np.any(live[~has_supply]):
        section = graphs.components(points, topology.links[topology.joined])
        votes = (np.bincount(section, live - dead)[section] * ~has_supply)[touched.col]
        np.maximum.at(
            reduction, touched.row, OUTLIER_COST * votes * (candidates.direction > 0)[touched.row]
        )
    # With no voltage anywhere it is a blackout, or the telemetry has failed.
    if np.any(dead[has_supply]) and np.any(reads_live & metering.is_voltmeter):
        tried, votes = candidates.cut_off((dead - live) * has_supply)
        cuts = (candidates.direction[tried] < 0) & (votes > 0)
        # The loads of a section that is cut off vanish with it, which is evidence too.
        reduction[tried[cuts]] = OUTLIER_COST * (votes[cuts] + 1)
    for move in np.flatnonzero((reduction > 0) & ~moves.keeps_nodes):
        yield Proposal((candidates.change(int(move)),), reduction[move], candidates.penalty[move])


def _no_flow_proposals(
    candidates: Candidates, metering: MeterPlacement, frame: Recording, outlying: np.ndarray
) -> Iterator[Proposal]:
    """Branches whose meters read no flow, although some are `outlying`.

    This needs no regression, which faulty meters nearby can mislead. Before an island that a
    generator may hold, no flow is an outlier, so every such reading counts.
    """
    branch, size = candidates.equipment.ends["branch"].to_numpy(), np.abs(frame.values[0])
    counts, is_zero = (metering.end >= 0) & ~metering.is_angle, size < OUTLIER_SIGMAS * frame.std[0]
    branches = len(candidates.equipment.branches.points)
    opens = candidates.is_branch & ~candidates.is_switch & (candidates.direction < 0)
    for among, is_telling in (
        (candidates.has_terms, np.isin(np.arange(len(size)), outlying)),
        (candidates.leaves_generator, True),
    ):
        votes = np.where(is_zero, is_telling, -1.0 * ~np.isnan(size))
        votes = np.bincount(branch[metering.end[counts]], votes[counts], branches)
        for move in np.flatnonzero(opens & among):
            if (count := votes[candidates.targets.branch[move]]) > 0:
                reduction = OUTLIER_COST * (count + 1)
                yield Proposal((candidates.change(int(move)),), reduction, candidates.penalty[move])
