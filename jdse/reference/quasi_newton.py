"""The solver `auto` in NumPy: the JAX filters' algorithm, with BLAS and LAPACK called directly.

The state is forecast + z @ chol. The errors of the forecast and of the readings, in σ, form one
vector: target - z @ design.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from jdse.reference.transforms import Function

_TRUST_RADIUS, _LEAST_CURVATURE, _MOST_SELF_SCALING = 0.3, 0.2, 1.3
_VAGUE, _GATE, _ROUGH_TOLERANCE, _SIGMAS_PER_TOL = 10.0, 5.0, 0.1, 3e4
_LARGEST_SMALL, _REWEIGHTINGS = 40, 20
_SINGLE_TOL, _SINGLE_SIGMAS, _SINGLE_VARIANCE = 1e-6, 100.0, 1e4
_LEAST_PRIOR_WEIGHT = np.finfo(float).eps ** 0.5


class Kernels(ABC):
    """A mixture, scaled so that an error of zero has a weight of one.

    All are functions of the squared errors. The curvature is the derivative of weight × error.
    """

    def __init__(self, widths: np.ndarray, delta: np.ndarray) -> None:
        self._given = widths, delta

    @cached_property
    def single(self) -> Self:
        """The same in float32."""
        return type(self)(*(each.astype(np.float32) for each in self._given))

    @abstractmethod
    def similarity(self, squared: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def weight_and_curvature(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class CauchyKernels(Kernels):
    def __init__(self, sigma: np.ndarray, delta: np.ndarray) -> None:
        super().__init__(sigma, delta)
        self._rate, peak = 1 / sigma[:, None], delta @ (1 / sigma)
        self._heights, self._shares = delta / peak, delta / sigma / peak

    def similarity(self, squared: np.ndarray) -> np.ndarray:
        return self._heights @ (1 / (1 + self._rate * squared))

    def weight_and_curvature(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = 1 / (1 + self._rate * squared)
        weights = kernel * kernel
        return self._shares @ weights, self._shares @ (weights * (4 * kernel - 3))


class GaussianKernels(Kernels):
    def __init__(self, eta: np.ndarray, delta: np.ndarray) -> None:
        super().__init__(eta, delta)
        rate = 0.5 / eta**2
        self._rate, peak = -rate[:, None], delta @ rate
        self._heights, self._shares = delta / peak, delta * rate / peak

    def similarity(self, squared: np.ndarray) -> np.ndarray:
        return self._heights @ np.exp(self._rate * squared)

    def weight_and_curvature(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponent = self._rate * squared
        weights = np.exp(exponent)
        return self._shares @ weights, self._shares @ (weights * (1 + 2 * exponent))


def update(
    measure: Function,
    forecast: np.ndarray,
    P: np.ndarray,
    y: np.ndarray,
    R: np.ndarray,
    kernel: Kernels,
    alpha: float,
    tol: float,
    max_iter: int,
    sets_trend: bool,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The estimate, its covariance (Eq. 44), and the number of iterations."""
    n, chol = len(forecast), np.linalg.cholesky(P).T
    spread = alpha * math.sqrt(n)
    offsets = spread * chol
    images = measure(np.vstack([forecast + offsets, forecast - offsets, forecast]))
    y_hat = images[-1] + (images[:-1].mean(axis=0) - images[-1]) / alpha**2
    whitener = np.where(np.isnan(y), 0, R**-0.5)
    design = np.hstack([np.eye(n), (images[:n] - images[n:-1]) * (whitener * (0.5 / spread))])
    target = np.concatenate([np.zeros(n), np.nan_to_num(y - y_hat) * whitener])

    size = forecast @ forecast + chol[0] @ chol[0]
    z, iterations = _solve(design, target, kernel, chol, tol, size, max_iter, sets_trend)

    weight = kernel.weight_and_curvature((target - z @ design) ** 2)[0]
    weight[:n] += _LEAST_PRIOR_WEIGHT
    information, noise = (_normal_matrix(design, w) for w in (weight, weight**2))
    response = lapack.dposv(information, chol)[1]
    return forecast + z @ chol, response.T @ (noise @ response), iterations


def _normal_matrix(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    n = len(design)
    scaled = design[:, n:] * np.sqrt(weight[n:])
    normal = scaled @ scaled.T  # NumPy sees the symmetry, and does half the work.
    normal.flat[:: n + 1] += weight[:n]
    return normal


def _solve(
    design: np.ndarray,
    target: np.ndarray,
    kernel: Kernels,
    chol: np.ndarray,
    tol: float,
    size: float,
    max_iter: int,
    sets_trend: bool,
) -> tuple[np.ndarray, int]:
    """A large model goes most of the way in float32, unless a number is too large for that."""
    n, reweightings = len(design), min(_REWEIGHTINGS, max_iter - 1) if sets_trend else 0
    squares = design * design
    variance, given = squares[:, n:].sum(axis=0), (design, target, chol, squares)
    if n <= _LARGEST_SMALL:
        return _ascend(*given, variance, kernel, tol, size, max_iter, reweightings)[:2]
    if variance.max() < _SINGLE_VARIANCE and max_iter > 1:
        with np.errstate(over="ignore", invalid="ignore"):
            single = [each.astype(np.float32) for each in (design, target, chol)]
            least_size = _SINGLE_SIGMAS**2 * (chol.diagonal() @ chol.diagonal())
            rough = kernel.single, max(tol, _SINGLE_TOL), max(size, least_size), max_iter - 1
            z, done, inverse = _ascend(single[0], single[1], single[2], squares, variance, *rough)
            is_sound = np.isfinite(z @ inverse @ z)
        if is_sound:
            start = inverse.astype(float), z.astype(float), max_iter - done
            z, used, _ = _bfgs(design, target, kernel, None, *start, *_limits(tol, size, chol))
            return z, done + used
    return _ascend(*given, variance, kernel, tol, size, max_iter)[:2]


def _ascend(
    design: np.ndarray,
    target: np.ndarray,
    chol: np.ndarray,
    squares: np.ndarray,
    variance: np.ndarray,
    kernel: Kernels,
    tol: float,
    size: float,
    max_iter: int,
    reweightings: int = 0,
) -> tuple[np.ndarray, int, np.ndarray]:
    """BFGS, after whichever start the step calls for."""
    if 2 * np.sum(variance > 1) >= np.sum(variance > 0) or variance.max() > _VAGUE**2:
        z, done, first = _anneal(design, target, kernel, variance, max_iter)
    elif reweightings > 0:
        z, done, first = _reweight(design, target, kernel, reweightings, chol, tol**2 * size)
    else:
        jacobi = 1 / (squares @ kernel.weight_and_curvature(target**2)[0])
        z, done, first = (
            np.zeros(len(design), design.dtype),
            0,
            np.diag(jacobi.astype(design.dtype)),
        )
    limits = max_iter - done, *_limits(tol, size, chol)
    z, used, inverse = _bfgs(design, target, kernel, None, first, z, *limits)
    return z, done + used, inverse


def _limits(tol: float, size: float, chol: np.ndarray) -> tuple[float, tuple[np.ndarray, float]]:
    return (tol * _SIGMAS_PER_TOL) ** 2, (chol, tol**2 * size)  # Eq. 43


def _inverse_normal(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weight[: len(design)] += _LEAST_PRIOR_WEIGHT
    return np.linalg.inv(_normal_matrix(design, weight))


def _reweight(
    design: np.ndarray,
    target: np.ndarray,
    kernel: Kernels,
    count: int,
    chol: np.ndarray,
    in_state: float,
) -> tuple[np.ndarray, int, np.ndarray]:
    """Iterations of Algorithm 1, and the inverse of their last normal matrix."""
    z, done, is_settled = np.zeros(len(design)), 0, False
    while done < count and not is_settled:
        weight = kernel.weight_and_curvature((target - z @ design) ** 2)[0]
        inverse = _inverse_normal(design, weight)
        z, before, done = inverse @ (design @ (weight * target)), z, done + 1
        is_settled = (move := (z - before) @ chol) @ move <= in_state
    return z, done, inverse


def _anneal(
    design: np.ndarray, target: np.ndarray, kernel: Kernels, variance: np.ndarray, max_iter: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """From a vague forecast, the kernels start wide and narrow in stages."""
    n, widening = len(design), np.ones_like(target)
    widening[n:] += variance * (target[n:] ** 2 < _GATE**2 * (1 + variance))
    widening[:n] = widening.max()
    first = _inverse_normal(design, kernel.weight_and_curvature(target**2 / widening)[0])

    z, done, stages = np.zeros(n, design.dtype), 0, math.ceil(math.log10(widening.max()))
    for left in range(stages, 0, -1):
        scale = widening ** (-0.5 * left / stages)
        limit = max_iter - left * (max_iter // (stages + 1)) - done
        z, used, _ = _bfgs(design, target, kernel, scale, first, z, limit, _ROUGH_TOLERANCE)
        done += used
    return z, done, first


def _bfgs(
    design: np.ndarray,
    target: np.ndarray,
    kernel: Kernels,
    scale: np.ndarray | None,
    preconditioner: np.ndarray,
    z: np.ndarray,
    max_iter: int,
    in_sigmas: float,
    in_state: tuple[np.ndarray, float] | None = None,
) -> tuple[np.ndarray, int, np.ndarray]:
    """Self-scaling BFGS, in the precision of its arguments.

    The inverse Hessian is `size` times the upper triangle of `matrix`, and is the last result.
    """
    symv, syr2 = (blas.dsymv, blas.dsyr2) if z.dtype == float else (blas.ssymv, blas.ssyr2)

    def squared(errors: np.ndarray) -> np.ndarray:
        return np.square(errors if scale is None else scale * errors)

    def gains(after: np.ndarray, before: np.ndarray) -> bool:
        change = kernel.similarity(squared(after)) - kernel.similarity(squared(before))
        return (change.sum() if scale is None else change @ scale**-2) > 0

    n, errors = len(z), target - z @ design
    matrix, size = np.array(preconditioner, order="F"), 1.0
    step = last_gradient = direction = np.zeros_like(z)
    least_curvature, tiny = 0.0, np.finfo(z.dtype).tiny
    for iteration in range(1, max_iter + 1):
        weight, curvature = kernel.weight_and_curvature(squared(errors))
        gradient = design @ (weight * errors)  # Eq. 32
        uphill, y = symv(size, matrix, gradient), last_gradient - gradient
        met = step @ y
        if met > least_curvature:
            mapped = direction - uphill
            expected = y @ mapped
            scaling = min(max(met / expected, 1), _MOST_SELF_SCALING)
            u = (1 + scaling * expected / met) / (2 * met) * step - scaling / met * mapped
            size *= scaling
            matrix = syr2(1 / size, u, step, a=matrix, overwrite_a=True)
            uphill = symv(size, matrix, gradient)
        direction, last_gradient = uphill, gradient

        effect = direction @ design
        squares = effect * effect
        rise, bound, newton = gradient @ direction, weight @ squares + tiny, curvature @ squares
        length = rise / max(newton, bound / 2)
        longer = min(rise / max(newton, bound / 1e3), _TRUST_RADIUS / math.sqrt(bound))
        if longer > length and gains(errors - longer * effect, errors):
            length = longer
        step, least_curvature = length * direction, _LEAST_CURVATURE * length**2 * bound
        z, errors = z + step, errors - length * effect

        if length**2 * squares[n:].sum() <= in_sigmas and (
            in_state is None
            or (rise / bound) ** 2 * ((move := direction @ in_state[0]) @ move) <= in_state[1]
        ):
            return z, iteration, size * matrix
    return z, max(max_iter, 0), size * matrix
