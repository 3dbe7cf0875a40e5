"""A user's function at one step: given its inputs, checked, and with its angles made continuous."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelFunction:
    """A function from a state to `size` numbers. `name` is the argument that it was given as."""

    function: Callable[..., Any]
    inputs: Any
    name: str = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    angles: tuple[int, ...] = field(default=(), metadata={"static": True})
    reference: Float[Array, " size"] | None = None

    @property
    def takes_columns(self) -> bool:
        return getattr(self.function, "takes_columns", False) and not self.angles

    def __call__(self, state: Float[Array, "n *points"]) -> Float[Array, "size *points"]:
        value = jnp.atleast_1d(self._evaluated(state))
        if value.shape != (self.size, *state.shape[1:]):
            wanted = "each step's readings have" if self.name == "measure" else "the state has"
            raise InputError(
                f"{self.name} returns shape {value.shape}, but {wanted} shape ({self.size},)"
            )
        if jnp.iscomplexobj(value):
            raise InputError(f"{self.name} must return real numbers; split a phasor in two")
        value = value.astype(state.dtype)
        return value if self.reference is None else self.unwrapped(value, self.reference)

    def near(self, reference: Float[Array, " size"]) -> "ModelFunction":
        """The same function, with each angle given within π of the reference's."""
        return replace(self, reference=jnp.nan_to_num(reference)) if self.angles else self

    def unwrapped(self, value: Array, reference: Array) -> Float[Array, " size"]:
        """The values, with whole turns added to bring each angle within π of the reference's."""
        if not self.angles:
            return value
        if not all(-self.size <= place < self.size for place in self.angles):
            raise InputError(f"angles is {list(self.angles)}, but there are {self.size} readings")
        is_angle = np.isin(np.arange(self.size), np.mod(self.angles, self.size))
        turns = jnp.round(jax.lax.stop_gradient(reference - value) / (2 * np.pi))
        return jnp.where(is_angle, value + 2 * np.pi * turns, value)

    def _evaluated(self, state: Array) -> Array:
        arguments = (state,) if self.inputs is None else (state, self.inputs)
        try:
            return jnp.asarray(self.function(*arguments))
        except (TypeError, ValueError, LookupError) as error:
            call = f"{self.name}(x)" if self.inputs is None else f"{self.name}(x, inputs[t])"
            cause = str(error).partition("\n")[0]
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                cause = "write it with jax.numpy, and with jnp.where in place of an `if` on x"
            raise InputError(f"{call} fails for x of shape {state.shape[:1]}: {cause}") from error
