"""Mixtures of kernels for the solver `auto`, scaled so that an error of zero has a weight of one.

All are functions of the squared errors. The curvature is the derivative of weight × error.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np


class Kernel(ABC):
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


class Cauchy(Kernel):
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


class Gaussian(Kernel):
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
