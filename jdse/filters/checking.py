"""A check for authors: a filter on a linear Gaussian model, where the Kalman filter is exact."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import toeplitz

from jdse.errors import InputError, warn
from jdse.filters.catalog import make_filter
from jdse.filters.plugins.loading import find_entry, registered_for_now
from jdse.filters.registry import Entry, built
from jdse.filters.settings import as_params, has_effect, resolve, static_settings
from jdse.filters.sparse.problem import linear_problem

_STATES, _METERS, _STEPS, _RUNS = 4, 9, 20, 3
# How far apart two results may lie, as a share of a standard deviation.
_SAME, _SAME_IN_FLOAT32 = 1e-4, 1e-2


class Trial(NamedTuple):
    """`gap` is the largest difference of a mean or a standard deviation, in standard deviations."""

    name: str
    agrees: bool
    gap: float
    said: str


@dataclass(frozen=True, repr=False)
class FilterCheck:
    """What `check_filter` found. It is true if nothing differs, and prints a line a trial."""

    filter: str
    trials: list[Trial]

    @property
    def differences(self) -> list[str]:
        return [f"{trial.name}: {trial.said}" for trial in self.trials if not trial.agrees]

    def __bool__(self) -> bool:
        return not self.differences

    def __repr__(self) -> str:
        lines = (f"  {trial.name}: {trial.said}" for trial in self.trials)
        return "\n".join([f"{self.filter} on a linear Gaussian model", *lines])


class _Model(NamedTuple):
    """xₜ = A xₜ₋₁ + w and yₜ = H xₜ + v, from x₀ ~ N(0, P), where w ~ N(0, Q) and v ~ N(0, R)."""

    A: np.ndarray
    H: np.ndarray
    P: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator, entry: Entry) -> "_Model":
        # A static filter may take a σ of 1 to mean that nothing is known.
        n, is_walk, unit = _STATES, not entry.forecasts, 1e-3 if entry.is_static else 1.0
        sizes = rng.uniform(0.5, 1.5, n) * unit
        mixed = np.eye(n) if is_walk else toeplitz(0.4 ** np.arange(n))
        moves = np.eye(n) if is_walk else 0.9 * np.eye(n) + 0.2 * np.eye(n, k=1)
        noise = np.diag(rng.uniform(0.5, 2, _METERS) * unit)
        cov = mixed * np.outer(sizes, sizes)
        return cls(moves, rng.normal(size=(_METERS, n)), 9 * cov, cov, noise**2)

    def readings(self, rng: np.random.Generator) -> np.ndarray:
        def noise(cov: np.ndarray) -> np.ndarray:
            return rng.multivariate_normal(np.zeros(len(cov)), cov)

        x, rows = noise(self.P), []
        for _ in range(_STEPS):
            x = self.A @ x + noise(self.Q)
            rows.append(self.H @ x + noise(self.R))
        return np.array(rows)

    def kalman(self, readings: np.ndarray, is_static: bool) -> np.ndarray:
        """Each step's mean and standard deviations. With no forecast, it is least squares."""
        mean, cov, kept = np.zeros(_STATES), self.P, []
        for reading in readings:
            read = ~np.isnan(reading)
            prior = np.linalg.inv(self.A @ cov @ self.A.T + self.Q) * (not is_static)
            weighted = np.linalg.solve(self.R[read][:, read], self.H[read]).T
            cov = np.linalg.inv(prior + weighted @ self.H[read])
            mean = cov @ (prior @ self.A @ mean + weighted @ reading[read])
            kept.append([mean, np.sqrt(np.diag(cov))])
        return np.array(kept)


Run = Callable[[_Model], Callable[[Any], Any]]
"""For a model, the function from its readings to each step's mean and standard deviations."""


def check_filter(
    filter: str | Callable[..., Any], settings: Mapping[str, Any] | None = None, seed: int = 0
) -> FilterCheck:
    """Try a filter against the Kalman filter, with missing readings, under `vmap` and in float32.

    What differs also raises a `JdseWarning`. A robust filter differs from the Kalman filter by
    design, so give it settings that widen its kernels until they reject nothing.

    Args:
        filter: A name, or a `build` as `register_filter` takes it.
        settings: Overrides, or for a `build` all its settings.
    """
    if callable(filter):
        with registered_for_now(filter, settings) as name:
            return check_filter(name, seed=seed)
    entry, resolved = find_entry(filter), resolve(filter, settings)
    if idle := [key for key in settings or () if not has_effect(key, filter, resolved)]:
        raise InputError(f"{filter} has no setting {idle[0]}")
    trials: list[Trial] = []
    if entry.dense:
        trials += _trials(entry, _dense_run(entry, resolved), seed, is_sparse=False)
    if entry.sparse:
        sparse = _trials(entry, _sparse_run(entry, resolved), seed, is_sparse=True)
        trials += [
            each._replace(name=each.name + ", sparse" * bool(entry.dense)) for each in sparse
        ]
    if not (check := FilterCheck(filter, trials)):
        warn(f"{filter} differs. " + ". ".join(check.differences))
    return check


def _trials(entry: Entry, run: Run, seed: int, is_sparse: bool) -> Iterator[Trial]:
    """The sparse filters take neither correlated readings nor float32."""
    rng = np.random.default_rng(seed)
    model = _Model.drawn(rng, entry)
    runs = np.array([model.readings(rng) for _ in range(_RUNS)])
    # Two readings are missing at each step, and once all are, if a forecast can bridge that.
    gaps = np.where(
        rng.permuted(np.tile(np.arange(_METERS) < 2, (_STEPS, 1)), axis=1), np.nan, runs[0]
    )
    gaps[_STEPS // 2] *= 1 if entry.is_static else np.nan
    yardstick = "least squares" if entry.is_static else "the Kalman filter"

    with jax.enable_x64(True):
        follow = jax.jit(run(model))
        each = np.array([follow(readings) for readings in runs])
        whole = _compared(
            "all readings", each[0], model.kalman(runs[0], entry.is_static), yardstick
        )
        yield whole
        yield _compared(
            "missing readings", follow(gaps), model.kalman(gaps, entry.is_static), yardstick
        )
        if not whole.agrees:
            # It is no Kalman filter, but a meter that is never read must still not count.
            fewer = model._replace(H=model.H[1:], R=model.R[1:, 1:])
            silent = follow(np.c_[np.full(_STEPS, np.nan), runs[0, :, 1:]])
            without = jax.jit(run(fewer))(runs[0, :, 1:])
            yield _compared("a silent meter", silent, without, "the run without that meter")
        if not is_sparse:
            std = np.sqrt(np.diag(model.R))
            tied = model._replace(R=toeplitz(0.5 ** np.arange(_METERS)) * np.outer(std, std))
            readings = tied.readings(rng)
            exact = tied.kalman(readings, entry.is_static)
            yield _compared("correlated noise", jax.jit(run(tied))(readings), exact, yardstick)
        batch = jax.jit(jax.vmap(run(model)))(runs)
        yield _compared(
            "vmap", np.concatenate(batch), np.concatenate(each), "the same runs one by one"
        )
    if not is_sparse:
        with jax.enable_x64(False):
            single = jax.jit(run(model))(runs[0].astype(np.float32))
        yield _compared("float32", single, each[0], "float64", _SAME_IN_FLOAT32)


def _compared(name: str, found: Any, right: Any, other: str, same: float = _SAME) -> Trial:
    found, right = np.asarray(found, float), np.asarray(right, float)
    if len(lost := np.flatnonzero(~np.isfinite(found).all(axis=(1, 2)))):
        return Trial(name, False, np.inf, f"its estimate is not finite at step {lost[0] % _STEPS}")
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = np.where(found == right, 0, np.abs(found - right) / right[:, 1:])
        ratio = found[:, 1] / right[:, 1]
    of_mean, of_std = np.nan_to_num(gaps, nan=np.inf).max(axis=(0, 2))
    parts = [f"its mean is up to {of_mean:.2g} σ away"] if of_mean > same else []
    if of_std > same:
        parts.append(
            f"its standard deviations are {ratio.min():.5g} to {ratio.max():.5g} times those"
        )
    gap = float(max(of_mean, of_std))
    if not parts:
        return Trial(name, True, gap, f"agrees with {other}")
    first = np.flatnonzero(~(gaps <= same).all(axis=(1, 2)))[0] % _STEPS
    return Trial(
        name, False, gap, f"differs from {other} from step {first}: {', and '.join(parts)}"
    )


def _dense_run(entry: Entry, settings: dict[str, Any]) -> Run:
    def run(model: _Model) -> Callable[[Any], Any]:
        moves, sees = jnp.asarray(model.A), jnp.asarray(model.H)
        transition = (lambda x: moves @ x) if entry.forecasts else None
        shaping = {
            k: v for k, v in static_settings(entry.name, settings).items() if k != "forecast"
        }
        filter = make_filter(entry.name, lambda x: sees @ x, transition, **shaping)
        params = as_params(entry.name, settings, model.Q, model.R)
        return _following(filter, params, filter.init(np.zeros(_STATES), model.P))

    return run


def _sparse_run(entry: Entry, settings: dict[str, Any]) -> Run:
    def run(model: _Model) -> Callable[[Any], Any]:
        problem = linear_problem(model.H, np.diag(model.P), np.diag(model.Q))
        filter = jax.device_put(built(entry.sparse, problem))
        params = as_params(entry.name, settings, 1.0, np.diag(model.R))
        start = filter.init(jnp.zeros((_STATES // 2, 2)), np.diag(model.P).reshape(-1, 2))
        return _following(filter, params, start)

    return run


def _following(filter: Any, params: Any, start: Any) -> Callable[[Any], Any]:
    def step(state: Any, reading: Any) -> tuple[Any, Any]:
        state = filter.step(params, state, reading)[0]
        return state, jnp.stack([state.mean.ravel(), jnp.sqrt(state.variance).ravel()])

    return lambda readings: jax.lax.scan(step, start, readings)[1]
