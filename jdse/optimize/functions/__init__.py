"""The 23 classical test functions (Yao, Liu and Lin, 1999), plain and with their optima moved."""

from jdse.optimize.functions.benchmark import Benchmark
from jdse.optimize.functions.catalogue import MOVED, PLAIN

Problem = Benchmark  # Its name in version 0.1.0.

__all__ = ["MOVED", "PLAIN", "Benchmark", "Problem"]
