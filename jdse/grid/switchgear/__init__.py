"""A network with its switches and taps, and the `Grid` that it makes at any of their positions."""

from jdse.grid.switchgear.moves import Moves
from jdse.grid.switchgear.switchgear import Switchgear

__all__ = ["Moves", "Switchgear"]
