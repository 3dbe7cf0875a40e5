"""Resuming a search by playing back what it measured.

An optimiser's moves follow from its seed and the answers that it got, so those answers are all
that a checkpoint has to hold.
"""

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

from jdse.io.checkpoint import parse_checkpoint, read_checkpoint, write_checkpoint
from jdse.io.output import check_outputs

# Writing takes longer as the record grows, and may take no more than this share of the time.
_WRITING_SHARE = 0.05


class Journal:
    """The answers so far. Of several processes, only the first touches the file."""

    def __init__(self, path: str | os.PathLike[str] | None, job: dict[str, Any]) -> None:
        self._file = Path(path) if path is not None and jax.process_index() == 0 else None
        self._job, self._played, self._next_write = job, 0, 0.0
        check_outputs([self._file], [])
        content = _from_first_process(read_checkpoint(self._file) if self._file else None)
        self._answers = [] if content is None else parse_checkpoint(content, job, str(path))
        self.resumed_at = len(self._answers)

    def recall(self, measure: Callable[[], np.ndarray]) -> np.ndarray:
        """The next answer, which is measured only if it is not on record."""
        if self._played == len(self._answers):
            self._answers.append(measure().tolist())
            self._save()
        self._played += 1
        return np.array(self._answers[self._played - 1])

    def discard(self) -> None:
        if self._file:
            self._file.unlink(missing_ok=True)

    def _save(self) -> None:
        if self._file and (began := time.monotonic()) >= self._next_write:
            write_checkpoint(self._file, self._job, self._answers)
            self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE


def fingerprint(arrays: Any) -> str:
    """Tells one job's data from another's. Rounding hides the last bits, where machines differ."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        digest.update(np.asarray(leaf, np.float32).tobytes())
    return digest.hexdigest()


def _from_first_process(content: bytes | None) -> bytes | None:
    """Processes need not share a file system, but must all resume from the same place."""
    if jax.process_count() == 1:
        return content
    size = int(broadcast_one_to_all(np.int32(-1 if content is None else len(content))))
    if size <= 0:
        return None if size < 0 else b""
    own = np.frombuffer(content or bytes(size), np.uint8)
    return np.asarray(broadcast_one_to_all(own), np.uint8).tobytes()
