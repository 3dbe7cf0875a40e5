"""The kinds of noise that a scenario may name, each a `NoiseLaw` with a scale of 1.

To add one, write its `NoiseLaw` in a file here, and give it a line in `KINDS`.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

KINDS = {
    "gaussian": "jdse.noises.classical:GAUSSIAN",
    "laplace": "jdse.noises.classical:LAPLACE",
    "uniform": "jdse.noises.classical:UNIFORM",
    "student-t": "jdse.noises.classical:STUDENT_T",
    "alpha-stable": "jdse.noises.classical:ALPHA_STABLE",
}


class Uniforms(NamedTuple):
    """Random numbers for every entry of a noise. All filters and sweep points get the same ones.

    Attributes:
        signed: Uniform in (-1, 1).
        spare: Uniform in (0, 1), and independent of `signed`.
        key: For a law that needs more. It is this kind's own, so it changes no other's numbers.
    """

    signed: Array
    spare: Array
    key: Array


class NoiseLaw(NamedTuple):
    """A distribution that is centred on 0. Its functions take the shape parameter last.

    Attributes:
        draw: In JAX, with the shape and dtype of the `Uniforms`. The shape parameter is traced.
        variance: Infinite if there is none.
        density: In NumPy, for the Cramér–Rao bound; NaN where it is not known. None if it has a
            step, which makes its Fisher information infinite.
        size_key: The scenario's name for the scale, or `variance` if it gives the scale's square.
        shape_key: Its name for the shape parameter, if there is one. That lies above 0.
    """

    draw: Callable[[Uniforms, Any], Array]
    variance: Callable[[float], float]
    density: Callable[[np.ndarray, float], np.ndarray] | None
    size_key: str = "scale"
    shape_key: str | None = None
    largest_shape: float = np.inf


def noise_law(kind: str) -> NoiseLaw:
    return resolve_name(KINDS[kind])
