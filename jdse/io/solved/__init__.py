"""An estimate as a pandapower network, whose power flow gives that estimate back."""

from jdse.io.solved.dispatch import OperatingPoint, base_case, kept_source

__all__ = ["OperatingPoint", "base_case", "kept_source"]
