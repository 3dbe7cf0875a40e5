"""Reading a user's file as bytes or as text, whichever program saved it."""

import codecs
import os
from pathlib import Path

from jdse.errors import InputError
from jdse.limits import require_at_most

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp874", "cp932", "gbk", "cp949"]
_SAMPLE_BYTES = 2**16


def read_text(path: str | Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` for every line end."""
    data = read_bytes(path, limit)
    return decode(data, encoding or detect_encoding(data), str(path))


def checked_path(path: str | os.PathLike[str]) -> Path:
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r}: a path cannot hold a NUL character")
    return Path(path)


def read_bytes(path: str | Path, limit: int) -> bytes:
    try:
        require_at_most(checked_path(path).stat().st_size, limit, "bytes", str(path))
        with Path(path).open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read() if Path(path).is_file() else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    require_at_most(len(data), limit, "bytes", str(path))
    return data


def decode(data: bytes, encoding: str, source: str) -> str:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'; try utf-8, utf-16 or cp1252") from None
    except UnicodeError as error:
        place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"{source}: not {encoding} text{place}; save it again as UTF-8") from None
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{source}: not a text file, or a damaged one; export it again")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def detect_encoding(data: bytes) -> str:
    """The Unicode encoding that `data` shows itself to have, or else its likeliest code page."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:_SAMPLE_BYTES]
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8" if data.isascii() or _is_utf8(data) else _likeliest_code_page(data)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _likeliest_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    matches = from_bytes(telling[:_SAMPLE_BYTES], cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None:
        return "latin-1"
    # A few accents fit many code pages equally well, and the Western one is the commonest.
    tied = (match for match in matches if match.chaos <= best.chaos)
    western = any(_WESTERN in match.could_be_from_charset for match in tied)
    return _WESTERN if western else best.encoding
