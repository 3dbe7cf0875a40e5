"""Checkpoints of `jdse tune`: JSON with the job, the answers it has had, and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from jdse import limits
from jdse.errors import InputError
from jdse.io.fields import Fields
from jdse.io.output import staged
from jdse.io.text import read_bytes

FORMAT = 2
WAY_OUT = "delete it to start afresh, or name another checkpoint"


class Checkpoint(NamedTuple):
    """`defaults` are the filter's when the job began. Format 1 has none."""

    job: dict[str, Any]
    answers: list[list[float]]
    defaults: dict[str, Any]
    format: int = FORMAT


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one move, so that a kill leaves either the old one or the new."""
    # As text, since JSON has no number for the infinite fitness of a diverged candidate.
    answers = [[repr(number) for number in row] for row in checkpoint.answers]
    body = {"job": checkpoint.job, "answers": answers, "defaults": checkpoint.defaults}
    with staged(path) as (draft,):
        draft.write_text(json.dumps({"format": FORMAT, "checksum": _checksum(body)} | body))


def read_checkpoint(path: Path) -> bytes | None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a checkpoint must be an ordinary file")
    return read_bytes(path, limits.FILE_BYTES) if path.exists() else None


def parse_checkpoint(content: bytes, place: str) -> Checkpoint:
    damaged = InputError(f"{place}: this is a damaged checkpoint, or none at all; {WAY_OUT}")
    try:
        file = json.loads(content)
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(file, dict) or "format" not in file:
        raise damaged
    fields = Fields(file, place)
    fields.require_format(FORMAT)
    body = {key: file[key] for key in ("job", "answers", "defaults") if key in file}
    if file.get("checksum") != _checksum(body):
        raise damaged
    return Checkpoint(
        fields.table("job", None).values,
        [[float(number) for number in row] for row in fields.get("answers")],
        fields.table("defaults", None, {}).values,
        file["format"],
    )


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body).encode()).hexdigest()
