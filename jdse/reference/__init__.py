"""The paper's five filters in plain NumPy, equation by equation, to check the JAX ones against."""

from jdse.reference.filters import Coefficients, run
from jdse.reference.power import power_readings

__all__ = ["Coefficients", "power_readings", "run"]
