"""The measurement function and its Jacobian in sparse form, for grids of any size.

Every reading is the real part, the imaginary part, the magnitude or the angle of a complex
quantity: a voltage, or the current or the power at a port. Such a quantity is a site.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jdse.sparse.blocks import AnyArray, summed, take

# A Gauss–Newton step moves no |V| by more than this, and turns no branch by more.
_LONGEST_STEP, _WIDEST_TURN = 0.25, 0.6
_LEAST_VOLTAGE = 0.05


class Part(IntEnum):
    """What a row takes of its site. An ammeter's magnitude, unlike a voltmeter's, passes 0."""

    REAL, IMAGINARY, MAGNITUDE, CURRENT, ANGLE = range(5)


class Linearisation(NamedTuple):
    value: Float[Array, " rows"]
    gradient: Float[Array, "rows 2"]
    terms: Float[Array, "terms 2 2"]
    curvature: Float[Array, " rows"]
    sensitivity: Float[Array, " rows"]


class Coordinates(NamedTuple):
    """The unknowns are an angle and a magnitude for each node, with two exceptions.

    The angle of an island's reference is known, so its place holds the zero of the phasor units.
    And a node at the end of a very short line holds its difference from an `anchor` node. Without
    that, the line's huge admittance would round away everything else at both of its ends.

    Attributes:
        fixed_angle: The reference's, and 0 elsewhere.
        unit: The size of a node's unknowns, relative to the usual one.
    """

    is_reference: Bool[AnyArray, " nodes"]
    fixed_angle: Float[AnyArray, " nodes"]
    anchor: Int[AnyArray, " nodes"]
    is_anchored: Bool[AnyArray, " nodes"]
    unit: Float[AnyArray, " nodes"]

    def polar(self, x: Float[AnyArray, "... nodes 2"]) -> tuple[AnyArray, ...]:
        """Angles and magnitudes."""
        angle = x[..., 0] * ~self.is_reference + self.fixed_angle
        return tuple(
            part + self.is_anchored * part[..., self.anchor] for part in (angle, x[..., 1])
        )


class Sites(NamedTuple):
    """A site is Σ admittance × voltage: as it is, turned by its reference's zero, or as a power."""

    node: Int[AnyArray, " sites"]
    reference: Int[AnyArray, " sites"]
    is_power: Bool[AnyArray, " sites"]
    is_turned: Bool[AnyArray, " sites"]


class Terms(NamedTuple):
    """The summands of the sites. Each also has a block in the Jacobian.

    Attributes:
        anchored: Pairs of terms, of an anchored node and of its anchor; or None if there are none.
    """

    site: Int[AnyArray, " terms"]
    node: Int[AnyArray, " terms"]
    admittance: Complex[AnyArray, " terms"]
    anchored: Int[AnyArray, "pairs 2"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phasors:
    """The function. Site 0 is always 0, and serves as padding."""

    coordinates: Coordinates
    site: Sites
    term: Terms
    row_site: Int[AnyArray, " rows"]
    row_part: Int[AnyArray, " rows"]
    angle_rows: Int[AnyArray, " angles"]

    @property
    def sites(self) -> int:
        return len(self.site.node)

    @property
    def is_angle(self) -> Bool[Array, " rows"]:
        return self.row_part == Part.ANGLE.value

    @property
    def is_ambiguous(self) -> Bool[Array, " rows"]:
        return self.row_part == Part.CURRENT.value

    def linearise(self, x: Float[Array, "nodes 2"]) -> Linearisation:
        quantity, terms = self._sites(x)
        part, at_row = self.row_part, take(quantity, self.row_site)
        re, im = at_row.real, at_row.imag
        size = jnp.sqrt(re**2 + im**2 + 1e-30)
        angle = jnp.arctan2(take(im, self.angle_rows), take(re, self.angle_rows) + 1e-30)
        angle = jnp.zeros_like(re).at[self.angle_rows].set(angle)

        def by_part(
            real: Array | float, imaginary: Array | float, length: Array, turn: Array
        ) -> Array:
            linear = jnp.where(part == Part.REAL.value, real, imaginary)
            return jnp.where(
                part < Part.MAGNITUDE.value, linear, jnp.where(self.is_angle, turn, length)
            )

        along = by_part(1.0, 0.0, re / size, -im / size**2)
        across = by_part(0.0, 1.0, im / size, re / size**2)
        scaled = (
            jnp.sum(terms**2, axis=(1, 2)) / 2 * take(self.coordinates.unit, self.term.node) ** 2
        )
        sensitivity = take(summed(scaled, self.term.site, self.sites), self.row_site)
        return Linearisation(
            value=by_part(re, im, size, angle),
            gradient=jnp.stack([along, across], axis=1),
            terms=terms,
            curvature=jnp.where(self.is_ambiguous, 1 / size, 0),
            sensitivity=sensitivity * (along**2 + across**2),
        )

    def aligned(self, x: Float[Array, "nodes 2"], readings: Array, weight: Array) -> Array:
        """With each island's zero moved by the circular mean of its angles' residuals."""
        rows = slice(len(readings))
        counts = self.is_angle[rows] & ~jnp.isnan(readings)

        def turned() -> Array:
            residual = jnp.where(counts, readings - self.linearise(x).value[rows], 0)
            pointers = jnp.where(counts, weight * jnp.exp(1j * residual), 0)
            total = summed(pointers, take(self.site.reference, self.row_site[rows]), len(x))
            return x.at[:, 0].add(jnp.arctan2(total.imag, total.real + 1e-9))

        return jax.lax.cond(counts.any(), turned, lambda: x)

    def is_possible(self, x: Float[Array, "nodes 2"]) -> Bool[Array, ""]:
        return take(self.coordinates.polar(x)[1], self.term.node).min() > _LEAST_VOLTAGE

    def step_length(self, step: Float[Array, "nodes 2"]) -> Float[Array, ""]:
        angle, magnitude = self.coordinates._replace(fixed_angle=0.0).polar(step)
        turn = take(angle, self.term.node) - take(angle, take(self.site.node, self.term.site))
        turn = jnp.where(self.term.admittance != 0, jnp.abs(turn), 0)
        longest = jnp.maximum(jnp.abs(magnitude).max() / _LONGEST_STEP, turn.max() / _WIDEST_TURN)
        return 1 / jnp.maximum(longest, 1)

    def _sites(self, x: Float[Array, "nodes 2"]) -> tuple[Complex[Array, " sites"], Array]:
        """Each site's quantity, and its derivatives by the unknowns of each term's node."""
        site, term = self.site, self.term
        angle, magnitude = self.coordinates.polar(x)
        # Left to itself, XLA would work out a node's sines again for each term that gathers them.
        voltage, zeros, inverse = jax.lax.optimization_barrier(
            (_phasor(magnitude, angle), _phasor(1.0, x[:, 0]), 1 / magnitude)
        )
        summand = term.admittance * take(voltage, term.node)
        total = summed(summand, term.site, self.sites)
        zero = take(zeros, site.reference)
        factor = jnp.where(
            site.is_power, take(voltage, site.node), jnp.where(site.is_turned, zero, 1)
        )
        quantity = factor * jnp.where(site.is_power, total.conj(), total)

        is_power, whole = take(site.is_power, term.site), take(quantity, term.site)
        share = take(factor, term.site) * jnp.where(is_power, summand.conj(), summand)
        own = jnp.where(is_power & (term.node == take(site.node, term.site)), whole, 0)
        by_angle = 1j * (own + jnp.where(is_power, -share, share))
        derivative = jnp.stack([by_angle, (own + share) * take(inverse, term.node)], axis=1)
        if term.anchored is not None:
            derivative += summed(
                take(derivative, term.anchored[:, 0]), term.anchored[:, 1], len(own)
            )
        by_zero = jnp.where(take(site.is_turned, term.site), 1j * whole, 0)
        is_zero = take(self.coordinates.is_reference, term.node)[:, None] & (jnp.arange(2) == 0)
        derivative = jnp.where(is_zero, by_zero[:, None], derivative)
        return quantity, jnp.stack([derivative.real, derivative.imag], axis=1)


def _phasor(magnitude: Array | float, angle: Array) -> Complex[Array, "..."]:
    return jax.lax.complex(magnitude * jnp.cos(angle), magnitude * jnp.sin(angle))
