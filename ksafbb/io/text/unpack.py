"""Reads a file's bytes and decompresses them, within a limit on their size."""

import bz2
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

LARGEST_FILE = 20_000_000  # bytes, before and after decompression
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_MOST_STREAMS = 1000
_DECOMPRESSORS: dict[bytes, tuple[str, Callable[[], Any]]] = {
    b"\x1f\x8b": ("gzip", lambda: zlib.decompressobj(zlib.MAX_WBITS | 16)),
    b"BZh": ("bzip2", bz2.BZ2Decompressor),
    b"\xfd7zXZ\0": ("xz", lambda: lzma.LZMADecompressor(memlimit=2**28)),
}
_ARCHIVES = {b"PK\x03\x04": "zip", b"\x1f\x9d": "compress", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7-Zip"}


def read_bytes(path: Path) -> bytes:
    """Read and decompress a file. Its content tells how, since browsers unpack files and keep their names."""
    with open(path, "rb") as stream:
        data = stream.read(LARGEST_FILE + 1)
    for magic, (name, decompressor) in _DECOMPRESSORS.items():
        if data.startswith(magic) and len(data) <= LARGEST_FILE:
            data = _decompressed(data, name, decompressor)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"the content is larger than the limit of {LARGEST_FILE // 10**6} MB")
    archive = next((name for magic, name in _ARCHIVES.items() if data.startswith(magic)), None)
    if archive or data[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"this is a {archive or 'tar'} archive: unpack it first")
    return data


def _decompressed(data: bytes, name: str, decompressor: Callable[[], Any]) -> bytes:
    """Decompress up to one byte past the limit. Parallel compressors write several streams."""
    content = bytearray()
    for _ in range(_MOST_STREAMS):
        stream = decompressor()
        try:
            content += stream.decompress(data, LARGEST_FILE + 1 - len(content))
        except (OSError, zlib.error, lzma.LZMAError):
            break
        data = stream.unused_data.lstrip(b"\0")
        if len(content) > LARGEST_FILE or (stream.eof and not data):
            return bytes(content)
        if not stream.eof:
            break
    raise ValueError(f"the {name} data are cut short or damaged")
