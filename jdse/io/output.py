"""Writing results whole or not at all, and never over an input."""

import errno
import json
import math
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jdse.errors import InputError, listed
from jdse.io.tables.files import write_table

__all__ = ["check_outputs", "staged", "write_json", "write_net", "write_table"]

PathName = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}


def check_outputs(outputs: Iterable[PathName | None], inputs: Iterable[object]) -> None:
    """Refuse, before any work is done, outputs that cannot or must not be written."""
    sources = [path for path in inputs if isinstance(path, str | os.PathLike)]
    earlier: list[Path] = []
    for name in outputs:
        if name is None:
            continue
        path = Path(name)
        with _failure_reported(path):
            if path.is_dir() or os.fspath(name).endswith(("/", os.sep)):
                raise InputError(f"{name}: this is a folder; name a file in it")
            if path.is_char_device() and str(path) not in _STANDARD_STREAMS:
                continue
            if any(_same_file(path, Path(source)) for source in sources) and path.is_file():
                raise InputError(f"{path}: this is also an input; write to another file")
            if any(_same_file(path, other) for other in earlier):
                raise InputError(f"{path}: two outputs would go here; give each its own file")
            _try_writing(path)
        earlier.append(path)


def make_folder(folder: Path) -> None:
    with _failure_reported(folder):
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def staged(*paths: PathName | None) -> Iterator[tuple[Any, ...]]:
    """Yield a temporary `Path` for each path (None for None), to take its place on success."""
    targets = [None if path is None else Path(path) for path in paths]
    with ExitStack() as cleanup:
        drafts = tuple(target and _draft(target, cleanup) for target in targets)
        try:
            yield drafts
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            names = listed(filter(None, targets))
            raise InputError(f"{names}: cannot be written ({os.strerror(error.errno)})") from None
        written = [(d, t) for d, t in zip(drafts, targets, strict=True) if d and t and d.exists()]
        # Streams go first, since they can fail and a rename hardly can.
        for draft, target in sorted(written, key=lambda pair: not is_stream(pair[1])):
            with _failure_reported(target):
                _deliver(draft, target)


def write_json(data: object, path: PathName) -> None:
    """Write strict JSON, with null for NaN and infinities."""
    text = json.dumps(_plain(data), indent=2, ensure_ascii=False, allow_nan=False)
    Path(path).write_text(text + "\n", encoding="utf-8")


def write_net(net: Any, path: PathName) -> None:
    """Write a pandapower network as JSON."""
    import pandapower

    Path(path).write_text(pandapower.to_json(net), encoding="utf-8")


def _plain(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {_plain(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    if hasattr(data, "__array__"):
        return _plain(np.asarray(data).tolist())
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other)


def is_stream(path: Path) -> bool:
    """Whether the path is a device or pipe, which is written to and never replaced."""
    return str(path) in _STANDARD_STREAMS or (path.exists() and not path.is_file())


def open_stream(path: Path) -> BinaryIO:
    sys.stdout.flush()
    # Opening /dev/stdout anew would empty a file that the shell is appending to.
    descriptor = _STANDARD_STREAMS.get(str(path))
    return os.fdopen(os.dup(descriptor), "wb") if descriptor else path.open("wb")


def _try_writing(path: Path) -> None:
    if str(path) in _STANDARD_STREAMS:
        return
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: the file is read-only; write to another")
    if not is_stream(path):
        with ExitStack() as cleanup:
            _draft(path, cleanup).touch()


def _draft(target: Path, cleanup: ExitStack) -> Path:
    """A file of the same name in a hidden folder, so that suffixes and permissions are usual."""
    folder = None if is_stream(target) else Path(os.path.realpath(target)).parent
    if folder and not folder.is_dir():
        raise InputError(f"{target}: there is no folder {folder}; create it first")
    with _failure_reported(target):
        hidden = tempfile.TemporaryDirectory(prefix=".jdse-", dir=folder)
        return Path(cleanup.enter_context(hidden), target.name)


def _deliver(draft: Path, target: Path) -> None:
    if is_stream(target):
        with open_stream(target) as sink, draft.open("rb") as content:
            shutil.copyfileobj(content, sink)
        return
    if target.exists():
        draft.chmod(stat.S_IMODE(target.stat().st_mode))
    draft.replace(os.path.realpath(target))


@contextmanager
def _failure_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); try another") from None
