"""Algorithm 1 and the four filters it is compared with. Single letters are the paper's symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jdse.errors import unknown
from jdse.reference import quasi_newton
from jdse.reference.quasi_newton import CauchyKernels, GaussianKernels
from jdse.reference.transforms import Extended, Function, HoltSmoothing, Unscented

_TABLE_II = {"ekf": (), "ukf": (), "mcc-ukf": (5.0,), "ckmc-ukf": (1.8,), "ckmmc-ukf": (1.5, 1.5)}


@dataclass(frozen=True)
class Coefficients:
    """Widths default to the paper's Table II, and the mixture to equal shares."""

    alpha: float = 1.0
    beta: float = 0.1
    widths: Sequence[float] | None = None
    mixture: Sequence[float] | None = None
    tol: float = 1e-6
    max_iter: int = 100
    holt_level: float = 0.5
    holt_trend: float = 0.1


class Estimates(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    iterations: np.ndarray


def run(
    name: str,
    measure: Function,
    x: np.ndarray,
    P: np.ndarray,
    readings: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    transition: Function | None = None,
    coefficients: Coefficients | None = None,
    solver: str = "pinv",
) -> Estimates:
    """Filter a row of readings per step, from the start `x` with covariance `P`.

    `measure` and `transition` take a matrix with a state in each row; Holt's forecast is the
    default transition. `P` and `Q` are matrices, and `R` holds each reading's variance.
    `solver` is `pinv` for Algorithm 1 as printed, or `auto` for the JAX filters' default.
    """
    if name not in _TABLE_II:
        raise unknown("filter", name, _TABLE_II)
    if solver not in ("auto", "pinv"):
        raise unknown("solver", solver, ("auto", "pinv"))
    c = coefficients or Coefficients()
    if solver == "auto" and _TABLE_II[name]:
        return _run_auto(name, measure, x, P, readings, Q, R, transition, c)
    transform = Extended if name == "ekf" else Unscented
    holt = HoltSmoothing(x, c.holt_level, c.holt_trend)
    steps = []
    for y in readings:
        forecast = transform(transition or holt, x, P, c.alpha, c.beta)
        holt.remember(x)
        x, P = forecast.mean, forecast.cov() + Q  # Eqs. 13 and 14

        seen = ~np.isnan(y)
        expected = transform(measure, x, P, c.alpha, c.beta)
        innovation, Pxy = (y - expected.mean)[seen], expected.cross_cov()[:, seen]
        if name in ("ekf", "ukf"):
            Pyy = expected.cov()[np.ix_(seen, seen)] + np.diag(R[seen])
            K = np.linalg.solve(Pyy, Pxy.T).T
            x, P, iterations = x + K @ innovation, P - K @ Pyy @ K.T, 1
        else:
            x, P, iterations = _correntropy_update(name, x, P, innovation, Pxy, R[seen], c)
        steps.append((x, np.sqrt(np.diag(P)), iterations))
    return Estimates(*map(np.array, zip(*steps, strict=True)))


def _run_auto(
    name: str,
    measure: Function,
    x: np.ndarray,
    P: np.ndarray,
    readings: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    transition: Function | None,
    c: Coefficients,
) -> Estimates:
    """`run` for a correntropy filter, with BFGS in place of the fixed-point iteration."""
    kernel = (GaussianKernels if name == "mcc-ukf" else CauchyKernels)(
        *_widths_and_mixture(name, c)
    )
    holt, steps = HoltSmoothing(x, c.holt_level, c.holt_trend), []
    for y in readings:
        if transition is None:
            forecast, P, sets_trend = holt(x), holt.jacobian**2 * P + Q, holt.awaits_trend()
            holt.remember(x)
        else:
            moved = Unscented(transition, x, P, c.alpha, c.beta)
            forecast, P, sets_trend = moved.mean, moved.cov() + Q, False
        x, P, iterations = quasi_newton.update(
            measure, forecast, P, y, R, kernel, c.alpha, c.tol, c.max_iter, sets_trend
        )
        steps.append((x, np.sqrt(P.diagonal()), iterations))
    return Estimates(*map(np.array, zip(*steps, strict=True)))


def _widths_and_mixture(name: str, c: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    sigma = np.array(_TABLE_II[name] if c.widths is None else c.widths, float)
    return sigma, np.full(len(sigma), 1 / len(sigma)) if c.mixture is None else np.array(c.mixture)


def _correntropy_update(
    name: str,
    forecast: np.ndarray,
    P: np.ndarray,
    innovation: np.ndarray,
    Pxy: np.ndarray,
    R: np.ndarray,
    c: Coefficients,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Algorithm 1's fixed-point iteration: the estimate, its covariance and the iterations."""
    n = len(forecast)
    U = np.linalg.solve(P, Pxy).T  # Eq. 21
    BP_inverse, BR_inverse = np.linalg.inv(np.linalg.cholesky(P)), 1 / np.sqrt(R)  # Eq. 25
    L = np.concatenate([BP_inverse @ forecast, BR_inverse * (innovation + U @ forecast)])  # Eq. 27
    D = np.vstack([BP_inverse, BR_inverse[:, None] * U])  # Eq. 28
    widths, delta = _widths_and_mixture(name, c)
    sigma = widths[:, None]

    x, iterations, settled = forecast, 0, False
    while not settled and iterations < c.max_iter:
        e = L - D @ x
        if name == "mcc-ukf":
            theta = delta @ np.exp(-(e**2) / (2 * sigma**2))
        else:
            theta = delta @ (1 / (sigma * (1 + e**2 / sigma) ** 2))  # Eq. 34
        weighted = D.T * theta
        Z_plus = np.linalg.pinv(weighted @ D, hermitian=True)  # Eq. 54
        x, before = Z_plus @ (weighted @ L), x  # Eq. 55
        settled = bool(np.linalg.norm(x - before) <= c.tol * np.linalg.norm(before))  # Eq. 43
        iterations += 1

    K = Z_plus @ (weighted[:, n:] * BR_inverse)  # Eq. 40, by the matrix inversion lemma
    kept = np.eye(n) - K @ U
    return x, kept @ P @ kept.T + (K * R) @ K.T, iterations  # Eq. 44
