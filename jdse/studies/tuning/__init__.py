"""Finding a filter's parameters, from a simulated scenario or from a recording."""

from jdse.studies.tuning.result import Tuning
from jdse.studies.tuning.study import tune

__all__ = ["Tuning", "tune"]
