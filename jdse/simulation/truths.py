"""The two kinds of truth: a random walk of the state, and the power flow of moving loads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jdse.grid.dense.state import free_nodes
from jdse.grid.network import Grid, Role
from jdse.grid.newton import Polar, PowerFlow
from jdse.io.scenario import LoadCurves, Scenario
from jdse.simulation.events import load_effects, solved_power, specified_effects
from jdse.simulation.noise import NoiseMixture, Purpose, autoregression, gaussian, uniforms


class RandomWalk(NamedTuple):
    """The paper's truth: xₜ = (xₜ₋₁ + wₜ) ∘ factorₜ + shiftₜ, where events set the last two."""

    noise: NoiseMixture
    factor: Float[Array, "steps n"]
    shift: Float[Array, "steps n"]

    def states(self, solved: Array, key: Array, uniform: Array) -> tuple[Array, Array]:
        """The state at each step, and how many steps had no power flow."""
        steps = self.noise.drawn(key, Purpose.PROCESS_TAILS, uniform[:, 0], uniform[:, 1])

        def advance(state: Array, change: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            noise, factor, shift = change
            state = (state + noise) * factor + shift
            return state, state

        return jax.lax.scan(advance, solved, (steps, self.factor, self.shift))[1], jnp.int32(0)


class MovingLoads(NamedTuple):
    """Each node's power is its solved one times a curve, and the generators keep the balance.

    A curve is a daily cycle, which starts at its peak, times the exponential of two
    autoregressions: one that all nodes share, and the node's own, which also jumps. So
    Sₜ = S₀ (1 - swing sin²(πt / period)) exp(commonₜ + ownₜ), and the truth is its power flow.

    Attributes:
        participation: Each generator's share of what the nodes' own moves leave unbalanced.
        factor: What events make of each node's power, and of its voltage set point.
    """

    curves: LoadCurves
    power_flow: PowerFlow
    voltage: Polar
    power: Complex[Array, " nodes"]
    participation: Float[Array, " nodes"]
    free: Int[Array, " angles"]
    factor: Float[Array, "steps nodes 2"]

    def powers(self, key: Array) -> Complex[Array, "steps nodes"]:
        """The specified injections. The slacks take the losses."""
        curves, (steps, nodes, _) = self.curves, self.factor.shape
        move, chance, jump = uniforms(key, Purpose.LOADS, (steps, 3, 1 + nodes)).swapaxes(0, 1)
        innovation = jnp.sqrt(1 - curves.correlation**2) * gaussian(move).astype(float)
        jumps = (chance < curves.jump_probability) * curves.jump_std * gaussian(jump)
        common = autoregression(curves.common_std * innovation[:, :1], curves.correlation)
        own = autoregression((curves.own_std * innovation + jumps)[:, 1:], curves.correlation)

        phase = jnp.pi * jnp.arange(1, steps + 1)[:, None] / curves.period
        level = (1 - curves.swing * jnp.sin(phase) ** 2) * jnp.exp(common)
        apart = self.power * jnp.expm1(own) * self.power_flow.is_free[:, 0]
        balanced = apart - self.participation * apart.real.sum(axis=1, keepdims=True)
        return level * (self.power + balanced) * self.factor[..., 0]

    def states(self, solved: Array, key: Array, uniform: Array) -> tuple[Array, Array]:
        """As `RandomWalk.states`. A step that has no power flow keeps the state before it."""

        def advance(last: Array, inputs: Any) -> tuple[Array, Any]:
            power, set_point = inputs
            magnitude = jnp.where(self.power_flow.is_free[:, 1], last[:, 1], set_point)
            found, converged = self.power_flow.solve(power, last.at[:, 1].set(magnitude))
            voltage = jnp.where(converged, found, last)
            return voltage, (voltage, ~converged)

        inputs = self.powers(key), self.voltage[:, 1] * self.factor[..., 1]
        _, (voltage, failed) = jax.lax.scan(advance, self.voltage, inputs)
        return jnp.hstack([voltage[:, self.free, 0], voltage[..., 1]]), failed.sum(dtype="int32")


def make_truth(grid: Grid, scenario: Scenario, steps: int) -> RandomWalk | MovingLoads:
    if scenario.loads is None:
        effects = jax.device_put(load_effects(grid, scenario, steps))
        return RandomWalk(NoiseMixture.of(scenario.process_noise), *effects)
    power = np.where(grid.zero_injection, 0, solved_power(grid))
    output = np.maximum(power.real, 0) * (grid.role != Role.LOAD)
    truth = MovingLoads(
        curves=LoadCurves(*np.array(scenario.loads)),
        power_flow=PowerFlow.of(grid),
        voltage=jnp.asarray(np.c_[np.angle(grid.voltage), np.abs(grid.voltage)]),
        power=jnp.asarray(power),
        participation=jnp.asarray(output / (output.sum() or 1)),
        free=jnp.asarray(free_nodes(grid)),
        factor=jnp.asarray(specified_effects(grid, scenario, steps)),
    )
    return jax.tree.map(jnp.asarray, truth)
