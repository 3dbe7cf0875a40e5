"""Checkpoints of `jdse tune`: JSON with the job, the answers it has had, and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from jdse import limits
from jdse.errors import InputError
from jdse.io.fields import Fields
from jdse.io.output import staged
from jdse.io.text import read_bytes

FORMAT = 1
Answers = list[list[float]]
_WAY_OUT = "delete it to start afresh, or name another checkpoint"


def write_checkpoint(path: Path, job: dict[str, Any], answers: Answers) -> None:
    """Replace the file in one move, so that a kill leaves either the old one or the new."""
    # As text, since JSON has no number for the infinite fitness of a diverged candidate.
    body = {"job": job, "answers": [[repr(number) for number in row] for row in answers]}
    with staged(path) as (draft,):
        draft.write_text(json.dumps({"format": FORMAT, "checksum": _checksum(body)} | body))


def read_checkpoint(path: Path) -> bytes | None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a checkpoint must be an ordinary file")
    return read_bytes(path, limits.FILE_BYTES) if path.exists() else None


def parse_checkpoint(content: bytes, job: dict[str, Any], place: str) -> Answers:
    """The answers on record, if the file is whole and was written for this very job."""
    damaged = InputError(f"{place}: this is a damaged checkpoint, or none at all; {_WAY_OUT}")
    try:
        file = json.loads(content)
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(file, dict) or "format" not in file:
        raise damaged
    Fields(file, place).require_format(FORMAT)
    body = {key: file.get(key) for key in ("job", "answers")}
    if file.get("checksum") != _checksum(body):
        raise damaged
    _require_same_job(Fields(file["job"], place).values, json.loads(json.dumps(job)), place)
    return [[float(number) for number in row] for row in file["answers"]]


def _require_same_job(saved: dict[str, Any], wanted: dict[str, Any], place: str) -> None:
    for key in wanted | saved:
        if saved.get(key) != wanted.get(key):
            values = f"{key} {saved.get(key, 'unset')}, not {wanted.get(key, 'unset')}"
            cause = "a different network, scenario or recording" if key == "data" else values
            raise InputError(
                f"{place}: this checkpoint is of another job, with {cause}; {_WAY_OUT}"
            )


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body).encode()).hexdigest()
