"""Population optimisers for any bounded function, behind one ask/tell interface."""

from jdse.optimize.driver import OPTIMIZERS, Minimum, minimize
from jdse.optimize.optimizer import Optimizer, SearchState

State = SearchState

__all__ = ["OPTIMIZERS", "Minimum", "Optimizer", "State", "minimize"]
