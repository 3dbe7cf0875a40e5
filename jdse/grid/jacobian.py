"""The measurement function's derivatives in NumPy, for analyses on the host."""

import numpy as np
from jaxtyping import Complex, Shaped

Rows = Complex[np.ndarray, " rows"]


def differentials(
    quantity: Shaped[np.ndarray, " rows"], voltage: Rows, current: Rows, reciprocal: Rows
) -> tuple[Rows, Rows]:
    """The a and b by which each quantity changes by Re(a dI + b dV), at its port's V and I.

    They follow from S = V I*, and from d log z = d log |z| + j d arg z. `reciprocal` is 1 / I,
    with whatever the caller puts in its place where no current flows.
    """
    v, i = voltage, current
    factors = {
        "p": (v.conj(), i.conj()),
        "q": (1j * v.conj(), -1j * i.conj()),
        "v": (0, np.abs(v) / v),
        "va": (0, -1j / v),
        "i": (reciprocal * np.abs(i), 0),
        "ia": (-1j * reciprocal, 0),
    }
    is_kind = [quantity == name for name in factors]
    a, b = (np.select(is_kind, each) for each in zip(*factors.values(), strict=True))
    return a, b
