"""Finds the RAW, CGMES or XIIDM network in a file, an archive or a folder, and reads a copy of it.

pypowsybl never opens the user's own archive, whose stated sizes may be false.
"""

import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from xml.parsers import expat

from jdse import limits
from jdse.errors import InputError
from jdse.grid.network import Grid
from jdse.io.formats import ARCHIVED, NETWORK_FORMATS
from jdse.io.networks.exchange.grid import exchange_grid
from jdse.io.networks.exchange.library import read_network
from jdse.io.networks.raw import read_raw
from jdse.io.text import checked_path, decode, detect_encoding, read_bytes

_SUFFIXES = {end for each in NETWORK_FORMATS if each.reader == ARCHIVED for end in each.suffixes}
_CHUNK_BYTES = 2**20
# CGMES is often sent as an archive of archives.
_DEEPEST = 3
_MOST_PARTS = 1000


def read_archived(name: str, source: Path) -> Grid:
    with _staged_network(name, source) as staged:
        if staged.suffix != ".raw":
            return exchange_grid(name, *read_network(name, staged))
        data = staged.read_bytes()
    return read_raw(name, decode(data, detect_encoding(data), name))


def holds_parts(path: Path) -> bool:
    """Whether it is a folder with a network's files in it, as CGMES is several."""
    is_folder = os.path.isdir(checked_path(path))  # noqa: PTH112  (Path raises for a long name)
    return is_folder and any(part.suffix.lower() in _SUFFIXES for part in path.glob("*"))


@contextmanager
def _staged_network(name: str, source: Path) -> Iterator[Path]:
    """One file that holds the network. Its suffix is `.raw`, `.xiidm`, or for CGMES `.zip`."""
    with tempfile.TemporaryDirectory(prefix="jdse-") as folder:
        try:
            staged = _Staging(name, Path(folder)).network_file(source)
        except OSError as error:
            raise InputError(f"{name}: cannot be unpacked ({error.strerror})") from None
        yield staged


class _Staging:
    """The files that a source unpacks to, in an empty `folder`. Each may unpack to one's limit."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder = name, folder
        self.unpacked, self.count = 0, 0

    def network_file(self, source: Path) -> Path:
        found: dict[str, list[Path]] = {}
        for label, part in self._parts(source):
            if kind := self._kind(label, part):
                found.setdefault(kind, []).append(part)
        if not found:
            raise InputError(f"{self.name}: holds no RAW, CGMES or XIIDM network")
        kind, parts = found.popitem()
        if found or (kind != "zip" and len(parts) > 1):
            raise InputError(f"{self.name}: holds more than one network; give one of them")
        staged = self.folder / f"network.{kind}"
        if kind == "zip":
            with zipfile.ZipFile(staged, "w") as archive:
                for part in parts:
                    archive.write(part, f"network_{part.name}.xml")
        else:
            parts[0].rename(staged)
        return staged

    def _parts(self, source: Path) -> Iterator[tuple[str, Path]]:
        paths = [source]
        if source.is_dir():
            paths = sorted(path for path in source.iterdir() if path.suffix.lower() in _SUFFIXES)
        for path in paths:
            copy = self._new_part()
            copy.write_bytes(read_bytes(path, limits.NETWORK_BYTES))
            self.unpacked = 0
            try:
                yield from self._unpacked(path.name, copy, _DEEPEST)
            except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError):
                problem = "the archive is damaged, encrypted or oddly packed; pack it again"
                raise InputError(f"{self.name}: {problem}") from None

    def _unpacked(self, label: str, part: Path, depth: int) -> Iterator[tuple[str, Path]]:
        suffix = Path(label).suffix.lower()
        if suffix not in (".zip", ".gz"):
            yield label, part
        elif depth == 0:
            raise InputError(f"{self.name}: its archives lie too deep in each other; unpack it")
        elif suffix == ".gz":
            with gzip.open(part) as stream:
                yield from self._unpacked(Path(label).stem, self._copied(stream), depth - 1)
        else:
            with zipfile.ZipFile(part) as archive:
                members = [member for member in archive.infolist() if _is_wanted(member.filename)]
                stated = self.unpacked + sum(member.file_size for member in members)
                limits.require_at_most(stated, limits.NETWORK_BYTES, "bytes unpacked", self.name)
                for member in members:
                    with archive.open(member) as packed:
                        yield from self._unpacked(member.filename, self._copied(packed), depth - 1)

    def _new_part(self) -> Path:
        self.count += 1
        limits.require_at_most(self.count, _MOST_PARTS, "files", self.name)
        return self.folder / str(self.count)

    def _count(self, size: int) -> None:
        self.unpacked += size
        limits.require_at_most(self.unpacked, limits.NETWORK_BYTES, "bytes unpacked", self.name)

    def _copied(self, stream: IO[bytes] | gzip.GzipFile) -> Path:
        part = self._new_part()
        with part.open("wb") as file:
            while chunk := stream.read(_CHUNK_BYTES):
                self._count(file.write(chunk))
        return part

    def _kind(self, label: str, part: Path) -> str | None:
        suffix = Path(label).suffix.lower()
        if suffix in (".raw", ".rawx"):
            return "raw"
        root = _root_element(f"{self.name}, {label!r}", part)
        return "xiidm" if "/iidm/" in root else "zip" if root.endswith(" RDF") else None


def _is_wanted(member: str) -> bool:
    """macOS packs a hidden twin beside each file."""
    return Path(member).suffix.lower() in _SUFFIXES and not Path(member).name.startswith("._")


def _root_element(place: str, part: Path) -> str:
    """Its namespace and name. A document type is refused, as it can name other files and hosts."""

    def refuse(*_: object) -> None:
        raise InputError(f"{place}: a DOCTYPE is not allowed in a network; remove it")

    elements: list[str] = []
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: elements.append(name)
    with part.open("rb") as file:
        try:
            while not elements and (chunk := file.read(2**12)):
                parser.Parse(chunk)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(f"{place}: not valid XML ({error}); export it again") from None
    return elements[0] if elements else ""
