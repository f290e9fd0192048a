"""Decodes a file's bytes into clean text."""

import codecs
import re

_MOST_LINES = 1_000_000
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


def clean_text(data: bytes) -> str:
    if data.startswith(b"\x89HDF"):
        raise ValueError("this is an HDF5 file, not a structure: a checkpoint goes to restart or to init_guess")
    text = _decode(data).rstrip("\0").translate(_LOOKALIKES)
    if "\r" in text:
        text = re.sub(r"\r{1,3}\n|\r", "\n", text)
    text = _COLOUR_CODE.sub("", text)
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(f"line {line_of(control)} holds the control character {control[0]!r}: this is not a text file")
    if text.count("\n") > _MOST_LINES:
        raise ValueError(f"the file has more lines than the limit of {_MOST_LINES}")
    if not text.strip():
        raise ValueError("the file is empty")
    return text
