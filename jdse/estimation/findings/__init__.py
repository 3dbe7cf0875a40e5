"""What an estimate means to an engineer: violations, switching and faults, in plain sentences."""

from jdse.estimation.findings.review import Review
from jdse.estimation.findings.sentences import Finding, findings

__all__ = ["Finding", "Review", "findings"]
