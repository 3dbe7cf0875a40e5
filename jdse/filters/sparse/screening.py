"""A frame's first fit, in which nothing but other readings can count against a reading."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jdse.filters.kernels import Mixture
from jdse.filters.sparse.belief import Belief
from jdse.filters.sparse.fit import REJECTION_COST, Fit, Rows, Start
from jdse.filters.sparse.meter_errors import MeterMemory, Shares
from jdse.filters.sparse.model import Frame, Model, Unknowns
from jdse.filters.sparse.process import Process
from jdse.filters.sparse.robust import robust_fit
from jdse.filters.types import Params

# The fit starts without readings that moved by this many of their usual changes, and would move
# the unknowns by this much. All others take part, so that the prior can give way to them.
_SUDDEN, _WILD = 4.0, 0.1
# Until a meter's usual change is known, it is its expected value and this many σ.
_FIRST_CHANGE = 50.0
# An unchecked reading that moved by this many usual changes may be a spike. The prior log odds
# that it is real are this.
_UNUSUAL, _REAL_LOG_ODDS = 3.0, -1.5
# A second start is tried if an ammeter has this leverage, and some reading this normalised
# residual. Its prior is this much wider, and it must lower the cost by this much.
_LEADS, _DISAGREES, _LEADING_INFLATION, _BETTER = 0.4, 2.0, 400.0, 1.0


class Screening(NamedTuple):
    """Arrays have an entry for each reading.

    Attributes:
        innovation: The reading less what the last estimate gave for it.
        unconfirmed: Sudden readings that the others neither contradict nor confirm.
        others: The variance with which the other readings predict it.
        chance: That it is true, if it is sudden.
    """

    fit: Fit
    innovation: Float[Array, " m"]
    unconfirmed: Bool[Array, " m"]
    others: Float[Array, " m"]
    chance: Float[Array, " m"]


def screen(
    model: Model,
    process: Process,
    kernels: Mixture,
    params: Params,
    last: Unknowns,
    mean: Float[Array, "nodes 2"],
    shares: Shares,
    meters: MeterMemory,
    frame: Frame,
) -> Screening:
    """The prior is only as tight as the inputs' spread over all time, about their `mean`."""
    (value, stated, elapsed), readings = frame, model.readings
    x = model.function.aligned(last, value, 1 / (stated + 1e-8))
    linear, variance = model.function.linearise(x), stated * shares.scale
    innovation = readings(model.residual(model.join(value, 0.0, 0.0), linear))
    unknown = readings(linear.value) ** 2 + _FIRST_CHANGE**2 * stated
    usual_change = jnp.where(meters.usual_change > 0, meters.usual_change, unknown) * jnp.maximum(
        elapsed, 1
    )
    usual_change = jnp.maximum(usual_change, variance)

    vague = Belief(mean, process.spread_at(mean), process.groups[..., :0])
    may_reject = ~jnp.isnan(value) & (stated > 0)
    rows = Rows.of(model, value, variance, vague, ~process.is_fixed, may_reject, retests=2)
    rows = rows._replace(
        innovation=model.join(jnp.nan_to_num(innovation), 0.0, 0.0),
        usual_change=model.join(usual_change, 1.0, 1.0),
        usual_others=model.join(meters.others, 0.0, 0.0),
    )
    is_sudden = innovation**2 > _SUDDEN**2 * usual_change + _WILD**2 * readings(linear.sensitivity)
    prefiltered = model.join(may_reject & is_sudden & ~meters.is_faulty, False, False)
    rejected = prefiltered | model.join(may_reject & meters.is_faulty, False, False)
    start = Start(x, linear, jnp.ones_like(rows.target), rows.loadings[0], rejected, prefiltered)
    fit = _best_of_two_starts(model, rows, kernels, params, start, ~jnp.any(meters.readings > 0))

    # The log-likelihood ratio of "the quantity moved" to "it stayed", from the other readings.
    miss, others = map(readings, fit.posterior.left_out(fit.linear.sensitivity))
    log_ratio = ((miss - innovation) ** 2 - miss**2) / (2 * (variance + others) + 1e-60)
    log_odds = log_ratio + _REAL_LOG_ODDS
    unusual = may_reject & ~readings(fit.rejected) & (innovation**2 > _UNUSUAL**2 * usual_change)
    unconfirmed = unusual & (log_odds < 0) & meters.was_sound
    # Where no spikes have been seen, or too much moves at once for spikes, the readings are true.
    unconfirmed &= shares.explains(unusual.sum(), may_reject.sum())
    return Screening(fit, innovation, unconfirmed, others, 1 / (1 + jnp.exp(-log_odds)))


def _best_of_two_starts(
    model: Model, rows: Rows, kernels: Mixture, params: Params, start: Start, is_first: Array
) -> Fit:
    """An ammeter fits a flow in either direction, so a fit from the last state may be a false one.

    Where an ammeter leads and another reading disagrees, the other readings lead a second fit.
    """
    ambiguous = model.function.is_ambiguous & rows.may_reject
    unled = start._replace(
        inflation=jnp.where(rows.may_widen, _LEADING_INFLATION, 1),
        rejected=ambiguous,
        prefiltered=ambiguous,
    )

    def cost(fit: Fit) -> Array:
        squared = fit.posterior.residual**2 / (rows.variance + 1e-60)
        misfit = jnp.where(fit.rejected, REJECTION_COST, jnp.minimum(squared, REJECTION_COST))
        whole = rows.may_reject @ misfit + rows.may_widen @ jnp.log1p(squared)
        return jnp.where(fit.mismatch < 1, whole, jnp.inf)

    def attempt(last: tuple[Array, Fit]) -> tuple[Array, Fit]:
        number, best = last
        begun = jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), start, unled)
        fit = robust_fit(model, rows, kernels, params, begun)
        is_better = (number == 0) | (cost(fit) < cost(best) - _BETTER)
        chosen = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), fit, best)
        return number + 1, chosen._replace(rounds=fit.rounds + best.rounds)

    def is_open(last: tuple[Array, Fit]) -> Array:
        number, (posterior, normalised) = last[0], (last[1].posterior, last[1].normalised)
        leads = ambiguous & (posterior.weight * posterior.variance > _LEADS)
        disagrees = rows.may_reject & (jnp.abs(normalised) > _DISAGREES)
        return (number == 0) | ((number == 1) & leads.any() & (disagrees.any() | is_first))

    return lax.while_loop(is_open, attempt, (jnp.int32(0), Fit.first(model, rows, start)))[1]
