"""The small network of `jdse example`, and the files that it writes."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.io.example.day import make_day, make_recording
from jdse.io.example.metering import MeterFault
from jdse.io.example.operation import Change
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


def example_network() -> Net:
    """A 110 kV ring of four substations, one of which feeds a 20 kV loop that is run open."""
    with quietly():
        import pandapower as pp

        net = pp.create_empty_network("example", sn_mva=100)
        ring = pp.create_buses(net, 4, 110, name=["Grid", "North", "East", "South"])
        town = pp.create_buses(net, 5, 20, name=["Town", "Mill", "School", "Farm", "Harbour"])
        pp.create_ext_grid(net, ring[0], vm_pu=1.02)
        pp.create_lines(net, ring, np.roll(ring, -1), [32, 24, 28, 41], "243-AL1/39-ST1A 110.0")
        cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
        loop = pp.create_lines(net, town, np.roll(town, -1), [3.1, 2.4, 4.2, 2.8, 3.6], cable)
        pp.create_switch(net, town[3], loop[2], "l", closed=False)
        pp.create_transformer(net, ring[2], town[0], "25 MVA 110/20 kV", tap_pos=-2)
        power = np.array([38, 27, 3.2, 1.4, 0.9, 4.1])
        pp.create_loads(net, [ring[1], ring[3], *town[1:]], p_mw=power, q_mvar=0.3 * power)
        pp.create_gen(net, ring[3], p_mw=20, vm_pu=1.01)
        pp.create_sgen(net, town[3], p_mw=1.5)
    names = net.bus["name"]
    net.line["name"] = net.line["from_bus"].map(names) + " - " + net.line["to_bus"].map(names)
    net.trafo["name"] = "Town transformer"
    return net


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
