"""The files of `jdse example`."""

import json
import os
from pathlib import Path

import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.io.example.day import make_day
from jdse.io.example.faults import MeterFault
from jdse.io.example.network import example_network
from jdse.io.example.recording import make_recording
from jdse.io.example.switching import Change
from jdse.io.networks.pandapower.library import Net, quietly
from jdse.io.output import check_outputs, make_folder, staged, write_table
from jdse.io.text import checked_path

_NAMES = ("network.json", "readings.csv", "truth.csv", "bad_readings.csv")
_EVENTFUL_NAMES = (*_NAMES, "faulty_meters.csv", "positions.csv")
# A diagram of the buses for the report's map, with North at the top.
_PLACES = ((0, 0), (2, 2), (4, 0), (2, -2), (6, 0), (8, -2), (11, -1), (11, 1), (8, 2))


def write_example(
    folder: str | os.PathLike[str], *, frames: int = 96, seed: int = 0, eventful: bool = False
) -> list[Path]:
    """Write a network, its readings, the true states and the list of bad readings.

    Returns their paths in that order. Files that are already there are never replaced.

    An `eventful` day has a tap change, a line whose trip overloads another, and three faulty
    meters. Two more files then follow, which list those meters and the switching.
    """
    limits.require_at_most(frames, limits.STEPS, "frames")
    paths = [checked_path(folder) / name for name in (_EVENTFUL_NAMES if eventful else _NAMES)]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: this file is already there; choose another folder")
    make_folder(Path(folder))
    check_outputs(paths, [])
    net = example_network()
    if eventful:
        # The rating of a weak span, which the evening's load passes once the ring is open.
        net.line.loc[3, "max_i_ka"] = 0.24
        net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": xy}) for xy in _PLACES]
    tables = _eventful_day(net, frames, seed) if eventful else make_recording(net, frames, seed)
    with staged(*paths) as (network_draft, *table_drafts), quietly():
        import pandapower

        pandapower.to_json(net, str(network_draft))
        for table, draft in zip(tables, table_drafts, strict=True):
            write_table(table, draft)
    return paths


def _eventful_day(net: Net, frames: int, seed: int) -> tuple[pd.DataFrame, ...]:
    def at(hour: float) -> int:
        return int(frames * hour / 24)

    switching = [Change(at(7), "tap", "trafo", 0, -3), Change(at(14.5), "status", "line", 0, 0)]
    faults = [
        MeterFault("stuck", ("p", "line", 3, "from"), at(4)),
        MeterFault("reversed", ("p", "line", 8, "from"), at(10), at(18)),
        MeterFault("ratio", ("p", "bus", 3, ""), at(17), size=1.5),
    ]
    return make_day(net, frames, seed, spikes=0.002, faults=faults, switching=switching)
