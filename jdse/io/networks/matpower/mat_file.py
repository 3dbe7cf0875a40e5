"""MATPOWER cases saved as MATLAB `.mat` files."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdse import limits
from jdse.errors import InputError
from jdse.grid.network import Grid
from jdse.io.networks.matpower.matrices import FIELDS, matpower_grid, warn_of_unread

HEADER_BYTES = 128
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# Kinds of data element, then classes of array, as the MAT-file format numbers them.
MATRIX, COMPRESSED, PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, TEXT, SPARSE, NUMERIC = 1, 2, 4, 5, range(6, 16)
COMPLEX_FLAG = 0x800


def read_matpower_mat(name: str, data: bytes) -> Grid:
    order = BYTE_ORDERS.get(data[HEADER_BYTES - 4 : HEADER_BYTES])
    advice = "save the case alone in MATLAB with save(file, 'mpc', '-v7')"
    if order is None:
        raise InputError(f"{name}: not a MAT-file of version 5 to 7; {advice}")
    from scipy.io import loadmat  # Slow to import.

    try:
        _check_variables(name, memoryview(data)[HEADER_BYTES:], order)
        with warnings.catch_warnings(action="error"):
            contents = loadmat(io.BytesIO(data))
    except InputError:
        raise
    except Exception as error:  # SciPy has no one error for a damaged file.
        raise InputError(f"{name}: damaged, or holds more than plain data; {advice}") from error

    structs = [value for value in contents.values() if _is_case(value)]
    if len(structs) > 1:
        raise InputError(f"{name}: holds {len(structs)} cases; {advice}")
    # Version 1 of the format saves its tables one by one, in no struct.
    fields = (
        {key: structs[0][key].item() for key in structs[0].dtype.names} if structs else contents
    )
    case = {key: _numbers(name, key, fields[key]) for key in FIELDS if key in fields}
    tables = (key for key, value in fields.items() if key not in FIELDS and _is_table(value))
    warn_of_unread(name, tables)
    names = np.ravel(fields.get("bus_name", []))
    return matpower_grid(name, case, ["".join(map(str, np.ravel(text))).strip() for text in names])


def _is_case(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())


def _is_table(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 1 and value.dtype.kind in "iuf"


def _numbers(name: str, field: str, value: Any) -> np.ndarray:
    numeric = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufc"
    if not numeric or np.any(value.imag):
        raise InputError(f"{name}: mpc.{field} must be a full matrix of real numbers")
    return value.real.astype(float)


def _check_variables(name: str, data: memoryview, order: str) -> None:
    """SciPy trusts the sizes and kinds that a file states, and crashes on wrong ones."""
    unpacked = 0
    for kind, body in _elements(data, order):
        if kind == COMPRESSED:
            stream = zlib.decompressobj()
            tag = stream.decompress(body, 8)
            kind, size = struct.unpack(f"{order}II", tag)
            unpacked += size
            limits.require_at_most(unpacked, limits.NETWORK_BYTES, "bytes unpacked", name)
            body = memoryview(stream.decompress(stream.unconsumed_tail, size + 1))
        _check_array(kind, body, order)


def _check_array(kind: int, data: memoryview, order: str) -> None:
    if kind == MATRIX and not data:
        return
    parts = list(_elements(data, order))
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    size = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
    array_class, imaginary = flags & 0xFF, bool(flags & COMPLEX_FLAG)
    # Flags, shape and name come first, then the plain parts of each class, then inner arrays.
    if array_class == STRUCT:
        (name_length,) = struct.unpack(f"{order}I", parts[3][1])
        plain, inner = 5, size * (len(parts[4][1]) // name_length)
    elif array_class == CELL:
        plain, inner = 3, size
    else:
        counts = {TEXT: 4, SPARSE: 6 + imaginary} | dict.fromkeys(NUMERIC, 4 + imaginary)
        plain, inner = counts[array_class], 0
    fits = len(parts) == plain + inner and (size <= len(data) or array_class == SPARSE)
    if kind != MATRIX or not fits or any(part not in PLAIN for part, _ in parts[:plain]):
        raise ValueError("malformed array")
    for part, body in parts[plain:]:
        _check_array(part, body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        start = 8
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, size, start = kind & 0xFFFF, kind >> 16, 4
        end = start + size
        if end > len(data):
            raise ValueError("element is cut short")
        yield kind, data[start:end]
        data = data[end if kind == COMPRESSED else end + -end % 8 :]
