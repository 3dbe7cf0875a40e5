"""Finished pieces of work on disk, so that none is done twice."""

import hashlib
import json
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jdse.errors import warn
from jdse.io.output import check_outputs, make_folder, staged, write_json
from jdse.tuning.checkpoint import first_release

FORMAT = 1
# Pieces of every version are named as the first release named them, so that any finds them all.
_NAMING = (1, first_release.VERSION)
Record = dict[str, Any]


class Store:
    """A JSON file for each piece. Its name holds a digest of its job, so budgets never mix.

    Attributes:
        machines: The hardware and versions behind the pieces that were asked for.
    """

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._folder = folder
        self.machines: set[str] = set()

    def path(self, name: str, job: Record, suffix: str = ".json") -> Path:
        return self._folder / f"{name}-{_digest([*_NAMING, job])[:12]}{suffix}"

    def recall(
        self, name: str, job: Record, work: Callable[[], Record], formerly: Record | None = None
    ) -> Record:
        """The result of `work`, which is done only if it is not on record. NaN becomes None.

        `formerly` is the same job as an earlier version wrote it down.
        """
        path = self.path(name, job)
        piece = _read(path, job)
        if piece is None and formerly and formerly != job:
            piece = _read(self.path(name, formerly), formerly)
        if piece is None:
            check_outputs([path], [])
            piece = _as_json({"job": job, "result": work(), "machine": _this_machine()})
            with staged(path) as (draft,):
                write_json({"format": FORMAT, "checksum": _digest(piece)} | piece, draft)
        self.machines.add(piece["machine"])
        return piece["result"]


def _read(path: Path, job: Record) -> Record | None:
    if not path.is_file():
        return None
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        file = json.loads(path.read_bytes())
        piece = {key: file[key] for key in ("job", "result", "machine")}
        if (file["format"], file["checksum"], piece["job"]) == (FORMAT, _digest(piece), job):
            return piece
    warn(f"{path}: this piece is damaged, so it is done again")
    return None


def _as_json(record: Record) -> Record:
    return json.loads(json.dumps(record), parse_constant=lambda _: None)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@cache
def _this_machine() -> str:
    devices = jax.devices()
    if devices[0].platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        hardware = f"{_processor()}, {cores} {'core' if cores == 1 else 'cores'}"
    else:
        hardware = f"{len(devices)} × {devices[0].device_kind}"
    packages = ", ".join(f"{name} {version(name)}" for name in ("jdse", "jax", "numpy", "scipy"))
    return f"{hardware}, {platform.system()}; Python {platform.python_version()}, {packages}"


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
