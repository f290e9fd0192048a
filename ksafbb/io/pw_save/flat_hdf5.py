"""Lays out an HDF5 file of a few whole arrays and their attributes, after the HDF5 File Format Specification 3.0.

prefix.save has such a file for each k-point and spin. Making them with h5py would add about a sixth to the time of a
simple metal's ground state. h5py still does all reading.
"""

import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ...stiefel.algebra import Array

Attributes = Mapping[str, Any]  # each an int, a float, bytes, or a tuple of three floats

_LAYOUT_SIZE = 32  # bytes of the message that says where an array lies
_NOWHERE = 2**64 - 1
_SUPERBLOCK = struct.Struct("<8s8B2HI4Q2Q2I16x")  # version 0, with the root group's entry
_DATASPACE, _LINK_INFO, _DATATYPE, _LINK, _LAYOUT, _GROUP_INFO, _ATTRIBUTE = 1, 2, 3, 6, 8, 10, 12  # kinds of message
# A datatype begins with its version and class, three bytes of flags, and its size.
_INT32 = struct.pack("<4BI2H", 0x10, 0x08, 0, 0, 4, 0, 32)
_FLOAT64 = struct.pack("<4BI2H4BI", 0x11, 0x20, 63, 0, 8, 0, 64, 52, 11, 0, 52, 1023)
_VECTOR = struct.pack("<4BIB3x2I", 0x2A, 0, 0, 0, 24, 1, 3, 0) + _FLOAT64


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def _message(kind: int, data: bytes) -> bytes:
    return struct.pack("<2H4x", kind, len(_padded(data))) + _padded(data)


def _object_header(messages: list[bytes]) -> bytes:
    return struct.pack("<BxH2I4x", 1, len(messages), 1, sum(map(len, messages))) + b"".join(messages)


def _dataspace(shape: tuple[int, ...]) -> bytes:
    return struct.pack(f"<2B6x{len(shape)}Q", 1, len(shape), *shape)


@lru_cache(maxsize=256, typed=True)  # most are the same in every file
def _attribute(name: str, value: Any) -> bytes:
    if isinstance(value, bytes):  # padded with blanks, as in Fortran
        kind, data = struct.pack("<4BI", 0x13, 2, 0, 0, len(value)), value
    elif isinstance(value, int):
        kind, data = _INT32, struct.pack("<i", value)
    else:
        kind, data = _FLOAT64 if isinstance(value, float) else _VECTOR, np.asarray(value, "<f8").tobytes()
    parts = name.encode() + b"\0", kind, _dataspace(())
    return _message(_ATTRIBUTE, struct.pack("<Bx3H", 1, *map(len, parts)) + b"".join(map(_padded, parts)) + data)


def _dataset_header(array: Array, attributes: Attributes, address: int) -> bytes:
    """Describe an array that follows its header, which begins at `address`."""
    messages = [
        _message(_DATASPACE, _dataspace(array.shape)),
        _message(_DATATYPE, _INT32 if array.dtype.kind == "i" else _FLOAT64),
        *(_attribute(*pair) for pair in attributes.items()),
    ]
    start = address + len(_object_header(messages)) + _LAYOUT_SIZE
    layout = struct.pack("<2B2Q", 3, 1, start, array.nbytes)  # version 3, contiguous
    return _object_header([*messages, _message(_LAYOUT, layout)])


def pieces(attributes: Attributes, datasets: Mapping[str, tuple[Array, Attributes]]) -> list[Any]:
    """Return the file's bytes in pieces. The arrays are contiguous, little-endian, and of int32 or float64."""
    body: list[Any] = []
    address, links = _SUPERBLOCK.size, []
    for name, (array, own) in datasets.items():
        links.append(_message(_LINK, struct.pack("<3B", 1, 0, len(name)) + name.encode() + struct.pack("<Q", address)))
        header, gap = _dataset_header(array, own, address), bytes(-array.nbytes % 8)
        body += [header, array.data, gap]
        address += len(header) + array.nbytes + len(gap)
    group = [_message(_LINK_INFO, struct.pack("<2x2Q", _NOWHERE, _NOWHERE)), _message(_GROUP_INFO, bytes(2)), *links]
    root = _object_header([*group, *(_attribute(*pair) for pair in attributes.items())])
    sizes = 0, 0, 0, 0, 0, 8, 8, 0, 4, 16, 0  # versions, the sizes of an address and a length, and B-trees' defaults
    places = 0, _NOWHERE, address + len(root), _NOWHERE, 0, address, 0, 0
    return [_SUPERBLOCK.pack(b"\x89HDF\r\n\x1a\n", *sizes, *places), *body, root]
