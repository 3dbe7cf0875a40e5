"""A user's `build(measure, transition)` behind the interface of the built-in filters."""

import pickle
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.errors import InputError
from jdse.filters.arguments import as_gaussian
from jdse.filters.catalog import Parts
from jdse.filters.compiling import full_precision
from jdse.filters.kalman.predict import Forecaster, HoltMemory, Link
from jdse.filters.model import ModelFunction
from jdse.filters.plugins.fingerprint import Fingerprint
from jdse.filters.readings import step_arguments
from jdse.filters.registry import FORECAST
from jdse.filters.regression.linalg import as_matrix
from jdse.filters.rivals.ckf import CubatureFilter
from jdse.filters.types import Function, Gaussian, Info, NamedParams, Reading, State

_HOLT = {key: each.default for key, each in FORECAST.items() if not each.is_static}
_TRACED = (
    "a Python `if`, `while` or `range`, or NumPy, was given a traced value; use jax.numpy, with "
    "jnp.where or jax.lax.cond to choose, and jax.lax.fori_loop to repeat"
)


@dataclass(frozen=True, eq=False)
class Plugin:
    """What a user registered, and in which file."""

    name: str
    build: Callable[[Function, Function], Any]
    keys: tuple[str, ...]
    smooths: bool
    file: str
    fingerprint: Fingerprint

    def __call__(self, parts: Parts) -> "UsersFilter":
        kind = UsersSmoothingFilter if self.smooths else UsersFilter
        return kind(parts.forecaster, parts.measure, parts.angles, self, self.fingerprint())

    def __reduce__(self) -> NoReturn:
        """So that no program which holds a user's code is ever stored."""
        raise pickle.PicklingError(f"{self.name} may change unseen")

    def error(self, cause: str, place: str | None = None) -> InputError:
        return InputError(f"{place or self.file}: {self.name}: {cause}")

    @contextmanager
    def running(self, what: str) -> Iterator[None]:
        """Whatever the user's code raises becomes one line, with the place and the cause."""
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [each for each in frames if self.fingerprint.is_users(each.filename)]
            place = f"{own[-1].filename}, line {own[-1].lineno}" if own else None
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                cause = _TRACED
            raise self.error(f"{what} failed: {cause}", place) from error
        finally:
            self.fingerprint.settle()


class PluginMemory(NamedTuple):
    """With Holt's forecast, its memory stands beside the filter's own."""

    forecast: HoltMemory
    own: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersFilter:
    """The user's filter is built afresh in each step, around that step's transition.

    `code` changes with the user's code, so that JAX never reuses a program from before an edit.
    """

    forecaster: Forecaster
    measure: Function
    angles: tuple[int, ...] = field(metadata={"static": True})
    plugin: Plugin = field(metadata={"static": True})
    code: str = field(metadata={"static": True})

    @full_precision
    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = as_gaussian(mean, cov)
        holt = self.forecaster.remember(start.mean)
        constants: Any = NamedParams(**_HOLT)
        transition, _ = self.forecaster.as_function(constants, State(*start, holt), None)
        built = self._built(lambda x: jnp.atleast_1d(self.measure(x)), transition)
        with self.plugin.running("init"):
            state = built.init(*start)
        state = self._checked_state("init", state, start)
        return state._replace(
            memory=state.memory if holt is None else PluginMemory(holt, state.memory)
        )

    @full_precision
    def step(
        self, params: Any, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(self._checked_params(params), state, reading)
        forecasting, own = self._split(state)
        transition, holt = self.forecaster.as_function(self._holt(params), forecasting, inputs)
        measure = ModelFunction(self.measure, inputs, "measure", len(frame.value), self.angles)
        if self.angles:
            expected = measure(transition(state.mean))
            measure = measure.near(expected)
            frame = frame._replace(value=measure.unwrapped(frame.value, expected))
        frame, reading_cov = _with_finite_cov(frame)
        given = NamedParams(
            process_cov=frame.elapsed * as_matrix(params.process_cov, state.mean),
            reading_cov=reading_cov,
            **{key: getattr(params, key) for key in self.plugin.keys},
        )

        # Plain functions, which the user may hand to anything that wants to hash them.
        built = self._built(lambda x: measure(x), lambda x: transition(x))
        with self.plugin.running("step"):
            returned = built.step(given, own, frame.value)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self.plugin.error(
                f"step must return a jdse.State and a jdse.Info or None, not {_kind(returned)}"
            )
        new = self._checked_state("step", returned[0], Gaussian(state.mean, state.cov))
        memory = self._checked_memory(new.memory, own.memory)
        # Divergence is judged by the mean.
        mean = jnp.where(jnp.isnan(new.cov).any(), jnp.nan, new.mean)
        if (info := returned[1]) is None:
            residual = (frame.value - measure(mean)) * jax.lax.rsqrt(jnp.diag(reading_cov))
            residual = jnp.where(jnp.diag(reading_cov) > 0, residual, 0)
            info = Info(jnp.int32(1), jnp.bool_(True), jnp.ones_like(residual), residual)
        new = State(mean, new.cov, memory if holt is None else PluginMemory(holt, memory))
        return new, self._checked_info(info, frame.value).masked(frame, mean)

    def _built(self, measure: Function, transition: Function) -> Any:
        with self.plugin.running("build"):
            built = self.plugin.build(measure, transition)
        if not all(callable(getattr(built, method, None)) for method in ("init", "step")):
            raise self.plugin.error(
                f"build must return an object with init and step, not {_kind(built)}"
            )
        return built

    def _split(self, state: State) -> tuple[State, State]:
        """The state as the forecaster sees it, and as the user's filter does."""
        holt, own = state.memory if isinstance(state.memory, PluginMemory) else (None, state.memory)
        return state._replace(memory=holt), state._replace(memory=own)

    def _holt(self, params: NamedParams) -> Any:
        """Q, R and Holt's constants. A user's setting of the same name is not one of those."""
        given = {key: getattr(params, key) for key in _HOLT if key not in self.plugin.keys}
        return NamedParams(
            **_HOLT | given, process_cov=params.process_cov, reading_cov=params.reading_cov
        )

    def _checked_params(self, params: Any) -> Any:
        if not (isinstance(params, NamedParams) and set(self.plugin.keys) <= vars(params).keys()):
            raise InputError(f"params must come from make_params('{self.plugin.name}', ...)")
        return params

    def _checked_state(self, what: str, state: Any, like: Gaussian) -> State:
        if not isinstance(state, State):
            raise self.plugin.error(f"{what} must return a jdse.State, not {_kind(state)}")
        mean, cov = (
            self._checked_array(f"{what} returns a {key}", getattr(state, key), getattr(like, key))
            for key in Gaussian._fields
        )
        try:
            return State(mean, cov, jax.tree.map(jnp.asarray, state.memory))
        except (TypeError, ValueError):
            raise self.plugin.error(f"the memory from {what} must be a pytree of arrays") from None

    def _checked_memory(self, new: Any, old: Any) -> Any:
        forms: Any = jax.tree.structure(new), jax.tree.structure(old)
        if forms[0] != forms[1]:
            raise self.plugin.error(
                "step returns a memory of the form {}, and init one of {}".format(*forms)
            )
        return jax.tree.map(
            lambda *two: self._checked_array("step returns a memory", *two), new, old
        )

    def _checked_info(self, info: Any, value: Array) -> Info:
        if not isinstance(info, Info):
            raise self.plugin.error(f"step must return a jdse.Info or None, not {_kind(info)}")
        like = Info(jnp.int32(0), jnp.bool_(True), value, value)
        return Info._make(
            self._checked_array(f"step returns an info.{key}", part, blank, may_round=True)
            for key, part, blank in zip(Info._fields, info, like, strict=True)
        )

    def _checked_array(self, said: str, value: Any, like: Array, may_round: bool = False) -> Array:
        try:
            array, like = jnp.asarray(value), jnp.asarray(like)
        except (TypeError, ValueError):
            raise self.plugin.error(f"{said} that is {_kind(value)}, and no array") from None
        if array.shape != like.shape:
            raise self.plugin.error(f"{said} of shape {array.shape}, not {like.shape}")
        if array.dtype == like.dtype:
            return array
        if not (may_round or jnp.can_cast(array.dtype, like.dtype, "same_kind")):
            raise self.plugin.error(f"{said} of {array.dtype}, not {like.dtype}")
        return array.astype(like.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersSmoothingFilter(UsersFilter):
    """For a filter whose forecast is the transition's, which a cubature filter can then repeat."""

    def log_density(self, params: Any, state: State, reading: Reading, inputs: Any) -> Array:
        return self._cubature.log_density(
            self._holt(params), self._split(state)[0], reading, inputs
        )

    def belief(self, state: State) -> Gaussian:
        return Gaussian(state.mean, state.cov)

    def forecast_between(
        self, params: Any, before: State, after: State, elapsed: Array, inputs: Any
    ) -> tuple[Gaussian, Link]:
        holt, state = self._holt(params), self._split(before)[0]
        return self._cubature.forecast_between(holt, state, after, elapsed, inputs)

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        return belief

    @property
    def _cubature(self) -> CubatureFilter:
        return CubatureFilter(self.forecaster, self.measure, self.angles)


def _with_finite_cov(frame: Reading) -> tuple[Reading, Float[Array, "m m"]]:
    """R as a matrix. A reading with no finite variance is missing, and gets a variance of 1."""
    cov = as_matrix(jnp.asarray(frame.variance), frame.value)
    is_known = jnp.isfinite(jnp.diag(cov))
    cov = jnp.where(jnp.outer(is_known, is_known), cov, jnp.eye(len(cov), dtype=cov.dtype))
    return frame._replace(value=jnp.where(is_known, frame.value, jnp.nan)), cov


def _kind(value: Any) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
