"""The files of `jdse example`."""

import os
from pathlib import Path

from jdse import limits
from jdse.errors import InputError
from jdse.io.example import example_network, make_recording
from jdse.io.networks.pandapower.library import quietly
from jdse.io.output import check_outputs, make_folder, staged, write_table
from jdse.io.text import checked_path

_NAMES = ("network.json", "readings.csv", "truth.csv", "bad_readings.csv")


def write_example(folder: str | os.PathLike[str], *, frames: int = 96, seed: int = 0) -> list[Path]:
    """Write a network, its readings, the true states and the list of bad readings.

    Returns their paths in that order. Files that are already there are never replaced.
    """
    limits.require_at_most(frames, limits.STEPS, "frames")
    paths = [checked_path(folder) / name for name in _NAMES]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: this file is already there; choose another folder")
    make_folder(Path(folder))
    check_outputs(paths, [])
    net = example_network()
    tables = make_recording(net, frames, seed)
    with staged(*paths) as (network_draft, *table_drafts), quietly():
        import pandapower

        pandapower.to_json(net, str(network_draft))
        for table, draft in zip(tables, table_drafts, strict=True):
            write_table(table, draft)
    return paths
