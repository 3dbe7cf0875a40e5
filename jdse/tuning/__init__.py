"""Finding a filter's parameters, from a simulated scenario or from a recording."""

from jdse.tuning.result import Tuning
from jdse.tuning.study import tune

__all__ = ["Tuning", "tune"]
