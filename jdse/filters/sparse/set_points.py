"""Set points that all lie near their plan, which then check the meters' lasting errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.sparse.fit import Fit, Rows
from jdse.filters.sparse.model import Model

# They keep to it within this many times the scatter seen, but for a common shift of this σ.
_SCATTERS, _SHIFT, _FEWEST = 1.5, 0.1, 4


def with_set_points(model: Model, rows: Rows, plan: Float[Array, "nodes 2"], alone: Fit) -> Rows:
    """With a prior on the outputs where `plan` is not NaN. The shift is the rows's first factor.

    Its variance comes from `alone`, the fit to this frame's readings. So a plan that is not kept
    has no weight.
    """
    apart = model.outputs(alone.linear.value) - plan
    is_set = ~jnp.isnan(apart)
    count, own = is_set.sum(), jnp.mean(model.outputs(alone.posterior.variance), where=is_set)
    # The scatter of a few set points may be small by chance.
    scatter = jnp.nanvar(apart) * (1 + 8 / count) + own / 4
    none = model.readings(jnp.zeros_like(rows.may_reject))
    is_planned = model.join(none, False, is_set & (count >= _FEWEST))
    return rows._replace(
        target=jnp.where(is_planned, model.join(1.0 * none, 0.0, plan), rows.target),
        variance=jnp.where(is_planned, _SCATTERS**2 * scatter, rows.variance),
        loadings=jnp.c_[_SHIFT * is_planned, rows.loadings],
        may_widen=rows.may_widen | is_planned,
    )
