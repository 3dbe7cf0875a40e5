"""Sparse symmetric algebra on 2×2 blocks, in JAX, with C for the inner loops on a CPU.

A plan is made once on the host, from the pattern alone. It is a pytree of index arrays, so the
work on the device runs under `jit` and `vmap`, and patterns of one size share a compilation.
Every array of a plan may be padded with zeros, which changes no result.
"""

from jdse.sparse.cholesky import Factor, factorise, selected_inverse, solve
from jdse.sparse.design import Design, Linearisation, make_design
from jdse.sparse.plan import Plan, Slots, make_plan

__all__ = [
    "Design",
    "Factor",
    "Linearisation",
    "Plan",
    "Slots",
    "factorise",
    "make_design",
    "make_plan",
    "selected_inverse",
    "solve",
]
