"""A command's network, without importing pandapower and solving it again if it is unchanged."""

import hashlib
import os
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jdse import limits
from jdse.grid.network import Grid
from jdse.io.networks import NetworkSource, load_grid
from jdse.runtime.results import stored_result


def load_stored_grid(source: NetworkSource) -> Grid:
    """As `load_grid`. Only pandapower's files and names are stored."""
    load = partial(load_grid, source)
    if not isinstance(source, str | os.PathLike):
        return load()
    if _is_readable_json(path := Path(source)):
        return stored_result("grid", lambda: (_versions(), str(source), _digest(path)), load)
    if isinstance(source, str) and source.isidentifier() and not os.path.exists(source):  # noqa: PTH110
        # A network that pandapower draws at random comes with a warning.
        return stored_result("grid", lambda: (_versions(), source), load, with_warnings=False)
    return load()


def _is_readable_json(path: Path) -> bool:
    """Anything else is left to `load_grid`, which says what is wrong, and reads a pipe once."""
    is_file = path.suffix.lower() == ".json" and os.path.isfile(path)  # noqa: PTH113
    return is_file and os.access(path, os.R_OK) and path.stat().st_size <= limits.NETWORK_BYTES


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _versions() -> list[Any]:
    return [version(package) for package in ("pandapower", "pandas")]
