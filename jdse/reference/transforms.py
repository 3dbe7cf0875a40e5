"""Passing a Gaussian through a function. Functions take a matrix with a state in each row."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


class Unscented:
    """Sigma points and their images."""

    def __init__(
        self, function: Function, x: np.ndarray, P: np.ndarray, alpha: float, beta: float
    ) -> None:
        n = len(x)
        zeta = alpha**2 * n - n  # Eq. 12, with λ = 0
        columns = np.linalg.cholesky((n + zeta) * P).T
        points = np.vstack([x, x + columns, x - columns])  # Eqs. 11 and 18
        mean_weights = np.full(2 * n + 1, 1 / (2 * (n + zeta)))  # Eq. 17
        mean_weights[0] = zeta / (n + zeta)  # Eq. 15
        self._weights = mean_weights.copy()
        self._weights[0] += 1 - alpha**2 + beta  # Eq. 16

        images = function(points)
        self.mean = mean_weights @ images  # Eqs. 13 and 19
        self._spread, self._offsets = images - self.mean, points - x

    def cov(self) -> np.ndarray:
        return (self._spread.T * self._weights) @ self._spread  # Eq. 14

    def cross_cov(self) -> np.ndarray:
        return (self._offsets.T * self._weights) @ self._spread  # Eq. 20


class Extended:
    """A first-order expansion, with the Jacobian from five-point differences."""

    def __init__(
        self, function: Function, x: np.ndarray, P: np.ndarray, alpha: float, beta: float
    ) -> None:
        step = 1e-3
        shift = step * np.eye(len(x))
        near = function(x + shift) - function(x - shift)
        far = function(x + 2 * shift) - function(x - 2 * shift)
        self.mean = function(x[None])[0]
        self._jacobian, self._P = (8 * near - far).T / (12 * step), P

    def cov(self) -> np.ndarray:
        return self._jacobian @ self._P @ self._jacobian.T

    def cross_cov(self) -> np.ndarray:
        return self._P @ self._jacobian.T


class HoltSmoothing:
    """Eqs. 2–4, with the memory that they carry from step to step."""

    def __init__(self, x: np.ndarray, upsilon: float, theta: float) -> None:
        self._upsilon, self._theta = upsilon, theta
        self._level, self._trend = x, np.zeros_like(x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        level, trend = self._smooth(x)
        return level + trend  # Eq. 2

    @property
    def jacobian(self) -> float:
        """Eq. 2 is linear in the state, and this is its derivative."""
        return self._upsilon * (1 + self._theta)

    def awaits_trend(self) -> bool:
        """Whether the trend is still zero, as it is when the first two frames come."""
        rounding = 4 * np.finfo(float).eps * np.abs(self._level)
        return self._upsilon * self._theta > 0 and bool(np.all(np.abs(self._trend) <= rounding))

    def remember(self, x: np.ndarray) -> None:
        self._level, self._trend = self._smooth(x)

    def _smooth(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = self._upsilon * x + (1 - self._upsilon) * (self._level + self._trend)  # Eq. 3
        return level, self._theta * (level - self._level) + (1 - self._theta) * self._trend  # Eq. 4
