"""The 23 classical test functions (Yao, Liu and Lin, 1999), plain and with their optima moved."""

from jdse.optimize.functions.catalogue import MOVED, PLAIN
from jdse.optimize.functions.problem import Problem

__all__ = ["MOVED", "PLAIN", "Problem"]
