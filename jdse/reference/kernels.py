"""Mixtures of kernels for the solver `auto`, scaled so that an error of zero has a weight of one.

All are functions of the squared errors. The curvature is the derivative of weight × error.
"""

import numpy as np


class Cauchy:
    def __init__(self, sigma: np.ndarray, delta: np.ndarray) -> None:
        self._rate, peak = 1 / sigma[:, None], delta @ (1 / sigma)
        self._heights, self._shares = delta / peak, delta / sigma / peak

    def similarity(self, squared: np.ndarray) -> np.ndarray:
        return self._heights @ (1 / (1 + self._rate * squared))

    def weight_and_curvature(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = 1 / (1 + self._rate * squared)
        weights = kernel * kernel
        return self._shares @ weights, self._shares @ (weights * (4 * kernel - 3))


class Gaussian:
    def __init__(self, eta: np.ndarray, delta: np.ndarray) -> None:
        rate = 0.5 / eta**2
        self._rate, peak = -rate[:, None], delta @ rate
        self._heights, self._shares = delta / peak, delta * rate / peak

    def similarity(self, squared: np.ndarray) -> np.ndarray:
        return self._heights @ np.exp(self._rate * squared)

    def weight_and_curvature(self, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponent = self._rate * squared
        weights = np.exp(exponent)
        return self._shares @ weights, self._shares @ (weights * (1 + 2 * exponent))


Kernel = Cauchy | Gaussian
