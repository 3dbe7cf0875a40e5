"""`sparse-ckmmc`: a robust filter whose inputs walk at random, at a pace that it learns.

Each frame is fitted twice. The first fit has only a vague prior, so that nothing but other
readings can count against a reading. The second adds the forecast, which may clear a suspect but
never accuses one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdse.filters.adaptive.process_noise import NoiseScale, ScoreTest
from jdse.filters.kernels import Mixture, cauchy
from jdse.filters.sparse.belief import Belief
from jdse.filters.sparse.meter_errors import MeterMemory, Shares, learn_errors
from jdse.filters.sparse.model import Model, Unknowns
from jdse.filters.sparse.outcome import Outcome
from jdse.filters.sparse.robust import Fit, Task, robust_fit
from jdse.filters.types import Params, Reading
from jdse.sparse.blocks import take

# The first fit starts without the readings that moved by this many of their usual swings. Until a
# meter's swing is known, it is its expected value and this many σ.
_SUDDEN, _FIRST_SWING, _SWING_RATE = 4.0, 50.0, 0.2
# A reading of an input whose σ is over this share of its node's inputs is a forecast, not a
# meter. Nearly all its error lasts, so what is carried over counts as this many σ at best.
_FORECAST_SHARE, _FORECAST_CARRIED = 0.15, 2.0
# A frame is given up if the linear model still misses by this many σ, or this share is rejected.
_HOPELESS_MISMATCH, _HOPELESS_SHARE = 3.0, 0.75
REJECTION_COST = 16.0


class Process(NamedTuple):
    """How the inputs are first thought to move.

    Attributes:
        spread: The variance of each input over all time.
        step: The variance of its own step between two frames.
        groups: The relative step that it shares with others, for each common factor.
        is_fixed: Inputs that are known, within `spread`.
        scales: Inputs whose spread is at least their own size.
    """

    spread: Float[Array, "nodes 2"]
    step: Float[Array, "nodes 2"]
    groups: Float[Array, "nodes 2 k"]
    is_fixed: Bool[Array, "nodes 2"]
    scales: Bool[Array, "nodes 2"]


class Memory(NamedTuple):
    """All that one frame hands to the next. `lasting_std` is that of the outputs' lasting error."""

    x: Unknowns
    belief: Belief
    noise: NoiseScale
    lasting_std: Float[Array, "nodes 2"]
    common_noise: NoiseScale
    shares: Shares
    meters: MeterMemory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tracker:
    """The filter.

    Attributes:
        member: The class of each reading and output, whose lasting share is learned as one.
        reads_input: For a reading of an input, that input's place when flattened; else -1.
        meter: Each reading's place in the memory of meters.
    """

    model: Model
    process: Process
    member: Bool[Array, "rows classes"]
    reads_input: Int[Array, " m"]
    meter: Int[Array, " m"]

    def forecast(self, memory: Memory, elapsed: Array) -> Belief:
        """The factors carried over come first, and then those of this step."""
        belief = memory.belief
        own, common = memory.noise.variance * elapsed, memory.common_noise.variance * elapsed
        grown = belief.own + own * self.process.step
        bounded = jnp.minimum(grown, jnp.maximum(self._spread(belief.mean), belief.own))
        fresh = self.process.groups * belief.mean[..., None] * jnp.sqrt(common)
        return Belief(belief.mean, bounded, jnp.concatenate([belief.loadings, fresh], axis=-1))

    @jax.default_matmul_precision("highest")
    def step(
        self, params: Params, memory: Memory, frame: Reading, forecast: Belief | None = None
    ) -> tuple[Memory, Outcome]:
        """Take one frame. A smoother gives its own `forecast`."""
        elapsed = jnp.asarray(frame.elapsed, memory.x.dtype)
        forecast = self.forecast(memory, elapsed) if forecast is None else forecast
        whole, memory = (
            memory,
            memory._replace(
                meters=jax.tree.map(lambda kept: take(kept, self.meter), memory.meters)
            ),
        )
        kernels = Mixture(cauchy, params.widths, params.mixture).normalised()
        alone, innovation = self._fit_readings(params, kernels, memory, frame, forecast)
        shares, meters = self._learn_meters(memory, frame, alone, innovation)
        is_forecast = self._is_forecast(frame, forecast.mean)
        offset = memory.meters.offset(shares)
        task = self._tracking_task(frame, forecast, shares, offset, is_forecast, alone)
        fit = self._fit_with_forecast(params, kernels, task, forecast, alone)

        noise, common_noise = self._learn_noise(params, memory, elapsed, forecast, fit)
        belief = self._belief(frame, is_forecast, noise, fit)
        std, lasting_std = self._output_std(memory, shares, alone, fit)
        place = jnp.where(jnp.isnan(frame.value), len(whole.meters.last), self.meter)
        meters = jax.tree.map(
            lambda kept, now: kept.at[place].set(now, mode="drop"), whole.meters, meters
        )
        new = Memory(fit.x, belief, noise, lasting_std, common_noise, shares, meters)
        outcome = self._outcome(frame, forecast, memory.shares, shares, offset, alone, fit, std)

        # A frame that cannot be fitted is reported as unconverged, and leaves the forecast.
        read = jnp.sum(~jnp.isnan(frame.value))
        usable = (
            (jnp.maximum(alone.mismatch, fit.mismatch) < _HOPELESS_MISMATCH)
            & ((fit.rejected.sum() <= _HOPELESS_SHARE * read) | (read < 4))
            & jnp.isfinite(std.sum() + belief.loadings.sum() + noise.variance.sum())
        )
        coasted = whole._replace(belief=forecast.compressed(self._factors, forecast.own))
        new = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, coasted)
        return new, outcome.unless(~usable, memory.x)

    @property
    def _factors(self) -> int:
        return self.process.groups.shape[-1]

    def _spread(self, mean: Array) -> Array:
        return jnp.maximum(self.process.spread, self._size(mean) * self.process.scales)

    def _size(self, mean: Array) -> Array:
        return jnp.sum(mean**2 * self.process.scales, axis=1, keepdims=True)

    def _task(self, value: Array, variance: Array, prior: Belief, **more: Array | int) -> Task:
        join = self.model.join
        no_loadings = jnp.zeros((len(value), prior.loadings.shape[-1]), value.dtype)
        return Task(
            target=join(value, prior.mean, jnp.nan),
            variance=join(variance, prior.own, 1.0),
            loadings=join(no_loadings, prior.loadings, 0.0),
            may_widen=join(jnp.zeros(len(value), bool), ~self.process.is_fixed, False),
            **more,  # type: ignore[arg-type]
        )

    def _fit_readings(
        self, params: Params, kernels: Mixture, memory: Memory, frame: Reading, forecast: Belief
    ) -> tuple[Fit, Array]:
        model, (value, stated, _) = self.model, frame
        assert stated is not None
        vague = Belief(forecast.mean, self._spread(forecast.mean), forecast.loadings[..., :0])
        may_reject = model.join(~jnp.isnan(value) & (stated > 0), False, False)
        more = {"share": 1.0, "may_reject": may_reject, "appeals": 2}
        task = self._task(value, stated * memory.shares.scale, vague, **more)

        x = model.function.aligned(memory.x, value, 1 / (stated + 1e-8))
        linear = model.function.linearise(x)
        innovation, expected = (
            model.split(a)[0] for a in (model.residual(task.target, linear), linear.value)
        )
        unknown = expected**2 + _FIRST_SWING**2 * stated
        swing = jnp.where(memory.meters.swing > 0, memory.meters.swing, unknown)
        usual = jnp.maximum(swing * jnp.maximum(frame.elapsed, 1), stated * memory.shares.scale)
        sudden = model.join(innovation**2 > _SUDDEN**2 * usual, False, False)
        suspect = may_reject & (sudden | model.function.is_ambiguous)
        ones = jnp.ones_like(task.target)
        return robust_fit(
            model, task, kernels, params, (x, linear), ones, suspect, suspect
        ), innovation

    def _learn_meters(
        self, memory: Memory, frame: Reading, alone: Fit, innovation: Array
    ) -> tuple[Shares, MeterMemory]:
        posterior, split = alone.posterior, self.model.split
        is_sound = ~jnp.isnan(frame.value) & (frame.variance > 0) & ~split(alone.rejected)[0]
        redundancy = is_sound * split(posterior.redundancy(alone.linear.sensitivity))[0]
        normalised = split(alone.normalised)[0] * jnp.sqrt(memory.shares.scale)
        member, residual = split(self.member)[0], split(posterior.residual)[0]
        shares, meters = learn_errors(
            memory.shares, memory.meters, member, redundancy, normalised, residual
        )
        squared = jnp.where(is_sound, innovation, 0) ** 2
        swing = jnp.where(
            meters.swing > 0, meters.swing + _SWING_RATE * (squared - meters.swing), squared
        )
        return shares, meters._replace(swing=jnp.where(is_sound, swing, meters.swing))

    def _is_forecast(self, frame: Reading, mean: Array) -> Bool[Array, " m"]:
        place = jnp.maximum(self.reads_input, 0)
        size = take(self._size(mean)[:, 0], place // 2)
        is_load = (self.reads_input >= 0) & take(self.process.scales.ravel(), place)
        return is_load & ~jnp.isnan(frame.value) & (frame.variance > _FORECAST_SHARE**2 * size)

    def _tracking_task(
        self,
        frame: Reading,
        forecast: Belief,
        shares: Shares,
        offset: Array,
        is_forecast: Array,
        alone: Fit,
    ) -> Task:
        """Only the fresh part of an error averages out, so only it sets the readings' weights."""
        share = jnp.where(is_forecast, 1, shares.fresh_variance / shares.scale)
        more = {
            "share": self.model.join(share, 1.0, 1.0),
            "may_reject": alone.rejected,
            "appeals": 1,
        }
        return self._task(frame.value - offset, frame.variance * shares.scale, forecast, **more)

    def _fit_with_forecast(
        self, params: Params, kernels: Mixture, task: Task, forecast: Belief, alone: Fit
    ) -> Fit:
        # A jump that the readings show plainly is allowed for at once, which saves rounds.
        moved = jnp.where(task.may_widen, self.model.residual(task.target, alone.linear), 0) ** 2
        usual = task.variance + jnp.sum(task.loadings**2, axis=1) + alone.posterior.variance
        widening = jnp.where(moved > params.jump**2 * usual, 1 + moved / task.variance, 1)
        inflation = jnp.where(task.may_widen, widening, alone.inflation)
        start, none = (alone.x, alone.linear), jnp.zeros_like(alone.rejected)
        return robust_fit(self.model, task, kernels, params, start, inflation, alone.rejected, none)

    def _learn_noise(
        self, params: Params, memory: Memory, elapsed: Array, forecast: Belief, fit: Fit
    ) -> tuple[NoiseScale, NoiseScale]:
        posterior, fresh = fit.posterior, slice(-self._factors, None)
        weight, residual, variance = (
            self.model.split(part)[1]
            for part in (posterior.weight, posterior.residual, posterior.variance)
        )
        step = jnp.where(self.process.is_fixed, 0, self.process.step)
        own_score = -jnp.sqrt(step) * weight * residual
        own_information = step * weight * jnp.maximum(1 - weight * variance, 0)
        used = memory.common_noise.variance * elapsed * fit.factor_inflation[fresh]
        score = jnp.r_[own_score.ravel(), posterior.factors[fresh] / jnp.sqrt(used)]
        common_information = jnp.maximum(1 - posterior.factor_variance[fresh], 0) / used
        information = jnp.r_[own_information.ravel(), common_information]
        noise = jax.tree.map(lambda a, b: jnp.r_[a.ravel(), b], memory.noise, memory.common_noise)
        is_real = information * noise.variance > 1e-9
        evidence = ScoreTest(score, score * is_real, information * is_real)
        noise = noise.learned(evidence, jnp.ones_like(elapsed), elapsed, params)
        own = jax.tree.map(lambda part: part[: -self._factors].reshape(-1, 2), noise)
        return own, jax.tree.map(lambda part: part[fresh], noise)

    def _belief(self, frame: Reading, is_forecast: Array, noise: NoiseScale, fit: Fit) -> Belief:
        posterior = fit.posterior
        parts = fit.linear.value, posterior.own_variance, posterior.loadings
        mean, own, loadings = (self.model.split(part)[1] for part in parts)
        spread, fixed = self._spread(mean), self.process.is_fixed
        carried = jnp.where(is_forecast, _FORECAST_CARRIED**2 * frame.variance, 0)
        floor = jnp.zeros(own.size, own.dtype).at[self.reads_input].max(carried)
        own = jnp.maximum(own, jnp.minimum(floor.reshape(own.shape), spread))
        own = jnp.where(fixed, spread, own)
        belief = Belief(jnp.where(fixed, 0, mean), own, loadings * ~fixed[..., None])
        scale = own + noise.variance * self.process.step
        return belief.compressed(self._factors, scale)

    def _output_std(
        self, memory: Memory, shares: Shares, alone: Fit, fit: Fit
    ) -> tuple[Array, Array]:
        """Lasting errors pass through a filter as they do through a fit to one frame."""
        tracked, single = (self.model.split(each.posterior.variance)[2] for each in (fit, alone))
        single /= memory.shares.scale
        gain = jnp.minimum(tracked / (shares.fresh_variance * single + 1e-60), 1)
        gain = jnp.where(memory.lasting_std > 0, gain, 1)
        lasting_std = memory.lasting_std + gain * (jnp.sqrt(single + 1e-60) - memory.lasting_std)
        lasting = self.model.split(self.member)[2] @ shares.lasting_variance
        return jnp.sqrt(tracked + lasting * lasting_std**2), lasting_std

    def _outcome(
        self,
        frame: Reading,
        forecast: Belief,
        before: Shares,
        shares: Shares,
        offset: Array,
        alone: Fit,
        fit: Fit,
        std: Array,
    ) -> Outcome:
        split, posterior = self.model.split, fit.posterior
        rejected, missing = split(fit.rejected)[0], jnp.isnan(frame.value)
        error = split(self.model.residual(self.model.join(frame.value, 0.0, 0.0), fit.linear))[0]
        normalised = split(jnp.where(alone.rejected, fit.normalised, alone.normalised))[0]
        misfit = jnp.where(missing | (frame.variance == 0), 0, error) ** 2 / (
            frame.variance * before.scale + 1e-60
        )
        misfit = jnp.where(rejected, REJECTION_COST, jnp.minimum(misfit, REJECTION_COST))
        jump = jnp.where(self.process.is_fixed, 0, split(posterior.residual)[1]) ** 2 / forecast.own
        surprise = jnp.r_[jump.ravel(), posterior.factors**2 * fit.factor_inflation]
        return Outcome(
            x=fit.x,
            std=std,
            expected=split(fit.linear.value)[0],
            normalised=jnp.where(missing, jnp.nan, normalised),
            rejected=rejected,
            jump=jump,
            cost=misfit.sum() + 4 * jnp.log1p(surprise / 4).sum(),
            freedom=split((alone.posterior.weight > 0) * alone.posterior.redundancy(0.0))[0].sum(),
            scale=shares.scale,
            lasting=shares.lasting_variance.min() / shares.scale,
            iterations=alone.rounds + fit.rounds,
            converged=alone.settled & fit.settled,
        )
