"""Fixed-interval smoothing, which lets later readings improve each frame's estimate.

A dense filter gets a backward pass. That needs full covariances, so a sparse one gets a two-filter
smoother.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jdse.estimation.fitted import Fitted
from jdse.estimation.runner import FilterRun, Runner, filled, frame_counter
from jdse.filters import smoother
from jdse.filters.sparse.model import Frame
from jdse.filters.sparse.problem import Refits
from jdse.filters.sparse.process import Belief
from jdse.filters.types import State
from jdse.grid.dense.state import split_state, state_size
from jdse.grid.recording import Recording
from jdse.gridmodel.memory import resized
from jdse.gridmodel.models import Models, Network
from jdse.runtime.devices import free_host_memory, require_memory
from jdse.runtime.programs import StoredJit
from jdse.runtime.progress import Progress

_Stretches = list[tuple[slice, Callable[[], Network]]]
"""The frames in order, with the network as it stood."""

# A forecast is nearly twice a belief, and there is one from each side and one from both.
_COPIES_OF_BELIEFS = 6
# The states are held as blocks, joined, and on the device.
_COPIES_OF_STATES = 3


_rauch_tung_striebel = StoredJit(smoother.smooth)


def smoothing_runner(models: Models) -> Runner:
    """One whose steps keep what `smooth` needs."""
    if models.entry.sparse:
        return Runner(models, _with_forecast, partial(_forecasts, None))
    return Runner(models, _keeping_state)


def smooth(
    runner: Runner,
    recording: Recording,
    elapsed: Float[np.ndarray, " frames"],
    stretches: _Stretches,
    progress: Progress,
) -> Fitted:
    method = _two_filters if runner.entry.sparse else _backward_pass
    return method(runner, recording, elapsed, stretches, progress)


def _backward_pass(
    runner: Runner, recording: Recording, elapsed: np.ndarray, _: _Stretches, progress: Progress
) -> Fitted:
    """xₖ|ₙ = xₖ + Gₖ (xₖ₊₁|ₙ - xₖ₊₁|ₖ), with the gain Gₖ = Cov(xₖ, xₖ₊₁) Pₖ₊₁|ₖ⁻¹.

    Rauch, Tung and Striebel, *AIAA Journal* 3 (1965). The pass itself is in `filters/smoother.py`.
    """
    network, done = runner.models.saved, 0

    def report(frames: int) -> None:
        nonlocal done
        done += frames
        progress(done, len(elapsed), runner.entry.name if done < len(elapsed) else "smoothing")

    # A state holds about two covariances.
    each = 2 * 8 * state_size(network.grid) ** 2
    require_memory(_COPIES_OF_STATES * len(elapsed) * each, free_host_memory(), "to smooth")
    run = runner.run(runner.start(network), recording, elapsed, report)
    filter, params = run.built.filter.filter, runner.models.params
    mean, std = jax.device_get(_rauch_tung_striebel(filter, params, run.kept, elapsed))
    expected = run.channels.read_at(*split_state(network.grid, mean))
    expected[np.isnan(run.outcome.expected)] = np.nan
    outcome = run.outcome._replace(x=mean, std=std, expected=expected)
    return runner.fitted(run._replace(outcome=outcome))


def _keeping_state(filter: Any, params: Any, state: State, frame: Frame, _: None) -> Any:
    state, outcome = filter.step(params, state, frame)
    return state, outcome, jax.tree.map(_without_key, state)


def _without_key(leaf: jax.Array) -> jax.Array | None:
    """NumPy cannot hold a random key, and the backward pass draws nothing."""
    return None if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def _two_filters(
    runner: Runner,
    recording: Recording,
    elapsed: np.ndarray,
    stretches: _Stretches,
    progress: Progress,
) -> Fitted:
    """Filter forwards, then backwards, and fit each frame to the forecasts from both sides.

    The two rest on different readings, so their information adds: P⁻¹ = P₁⁻¹ + P₂⁻¹. Fraser and
    Potter, *IEEE Transactions on Automatic Control* 14 (1969), page 387.
    """
    report = frame_counter(progress, 3 * len(elapsed), "smoothing")
    until_next = np.r_[elapsed[1:], 1]
    state, earlier, later = runner.start(stretches[0][1]()), [], []
    kept = _COPIES_OF_BELIEFS * len(elapsed) * sum(part.nbytes for part in state.memory.belief)
    require_memory(kept, free_host_memory(), "to smooth")
    for frames, network in stretches:
        run = runner.run(
            runner.moved(state, network()), recording.cut(frames), elapsed[frames], report
        )
        state = run.state
        earlier.append(_unpadded(run))

    # What was learned of the meters and of the noise is kept, but nothing of the state.
    fresh = runner.start(state.network).memory
    learned = resized(state.memory, len(fresh.x))
    state = state._replace(memory=learned._replace(belief=fresh.belief))
    # Nor is it learned again from the same readings.
    run_again = partial(runner.run, refits=Refits.IF_STALE)
    for frames, network in reversed(stretches):
        rows = np.arange(frames.start, frames.stop)[::-1]
        run = run_again(
            runner.moved(state, network()), recording.cut(rows), until_next[rows], report
        )
        state = run.state
        later.append(jax.tree.map(lambda array: array[::-1], _unpadded(run)))

    parts = []
    for (frames, network), before, after in zip(stretches, earlier, reversed(later), strict=True):
        both, some = jax.device_get(_combined(before, after)), recording.cut(frames)
        given = partial(_forecasts, both)
        run = run_again(runner.moved(state, network()), some, elapsed[frames], report, given=given)
        state = run.state
        parts.append(runner.fitted(run))
    return Fitted.joined(parts)


def _with_forecast(filter: Any, params: Any, state: State, frame: Frame, given: Any) -> Any:
    """`given` is a forecast, and whether to use it. The filter's own forecast is kept."""
    own = filter.forecast(state.memory, frame.elapsed)
    used = jax.tree.map(partial(jnp.where, given[0]), given[1], own)
    return *filter.step(params, state, frame, used), own


def _forecasts(
    forecasts: Belief | None, rows: slice, size: int, before: State
) -> tuple[np.ndarray, Belief]:
    nodes, _, factors = before.memory.belief.loadings.shape
    shapes = [(size, nodes, 2), (size, nodes, 2), (size, nodes, 2, 2 * factors)]
    if forecasts is None:
        return np.zeros(size, bool), Belief(*map(np.zeros, shapes))
    parts = (part[rows] for part in forecasts)
    return np.ones(size, bool), Belief(*map(filled, parts, shapes, (0, 1, 0)))


def _unpadded(run: FilterRun) -> Belief:
    return jax.tree.map(lambda array: array[:, : run.state.network.grid.nodes], run.kept)


@jax.jit
@jax.default_matmul_precision("highest")
def _combined(before: Belief, after: Belief) -> Belief:
    def one(pair: tuple[Belief, Belief]) -> Belief:
        both = pair[0].combined(pair[1])
        return both.compressed(pair[0].loadings.shape[-1], both.own)

    return jax.lax.map(one, (before, after))
