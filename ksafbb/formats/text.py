"""From a file's bytes to clean text."""

import codecs
import re
from pathlib import Path

LARGEST_FILE = 20_000_000  # bytes

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and web pages put in place of minus signs, quotes and spaces, and marks that cannot be seen.
_LOOKALIKES = str.maketrans(
    "\u2212\u2013\u201c\u201d\u2018\u2019\t\xa0\u2009\u202f", "--\"\"''    ", "\ufeff\u200b\x1a"
)
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")
_FORTRAN_EXPONENT = re.compile(r"(?:(?<=\d\.)|(?<=\.\d))[dD](?=[+-]?\d)|(?<=\d\d)[dD](?=[+-]\d)")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"the file looks like {encoding}, but is cut short or damaged") from None
        return data.decode("cp1252", errors="replace")  # only comments hold such letters


def line_of(match: re.Match) -> int:
    return match.string.count("\n", 0, match.start()) + 1


def without_fortran_exponents(text: str) -> str:
    return _FORTRAN_EXPONENT.sub("e", text)


def read_text(path: Path) -> str:
    with open(path, "rb") as stream:
        data = stream.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"the file is larger than the limit of {LARGEST_FILE // 10**6} MB")
    if data.startswith(b"\x89HDF"):
        raise ValueError("this is an HDF5 file, not a structure: a checkpoint goes to restart or to init_guess")
    text = re.sub(r"\r+\n|\r", "\n", _decode(data).rstrip("\0")).translate(_LOOKALIKES)
    text = _COLOUR_CODE.sub("", text)
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(f"line {line_of(control)} holds the control character {control[0]!r}: this is not a text file")
    if not text.strip():
        raise ValueError("the file is empty")
    return text
