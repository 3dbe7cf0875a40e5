"""Population optimisers for any bounded function, behind one ask/tell interface."""

from jdse.optimize.driver import OPTIMIZERS, Minimum, minimize
from jdse.optimize.optimizer import Optimizer, State

__all__ = ["OPTIMIZERS", "Minimum", "Optimizer", "State", "minimize"]
