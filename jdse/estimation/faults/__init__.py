"""What is wrong with each meter, from a log whose size does not grow with the frames.

`log.py` keeps the outliers that show a lasting fault, `table.py` names the kind of each fault, and
`groups.py` finds the meters that may be the wrong one instead.
"""

from jdse.estimation.faults.log import FaultLog
from jdse.estimation.faults.table import (
    DatedLog,
    MeterFaults,
    bad_meters_file,
    fault_table,
    own_units,
)

__all__ = ["DatedLog", "FaultLog", "MeterFaults", "bad_meters_file", "fault_table", "own_units"]
