"""The measurement function's derivatives in NumPy, for analyses on the host."""

import numpy as np
from jaxtyping import Complex, Int, Shaped
from scipy import sparse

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


def by_voltages(
    a: Rows, b: Rows, node: Int[np.ndarray, " rows"], admittance: sparse.csr_array
) -> sparse.csr_array:
    """The C by which the rows change by Re(C dV), where each one's current is `admittance` V."""
    own = sparse.csr_array((b, (np.arange(len(node)), node)), admittance.shape)
    return sparse.csr_array(admittance * a[:, None] + own)


def polar_jacobian(
    quantity: Shaped[np.ndarray, " rows"],
    node: Int[np.ndarray, " rows"],
    admittance: sparse.csr_array,
    voltage: Complex[np.ndarray, " nodes"],
) -> sparse.csr_array:
    """By each node's log |V|, and then by its angle. A current of 0 has no derivative."""
    current = admittance @ voltage
    reciprocal = current.conj() / (np.abs(current) ** 2 + 1e-18)
    a, b = differentials(quantity, voltage[node], current, reciprocal)
    # dV = V (d log |V| + j dθ)
    rows = by_voltages(a, b, node, admittance) @ sparse.diags_array(voltage)
    return sparse.hstack([rows.real, -rows.imag], "csr")
