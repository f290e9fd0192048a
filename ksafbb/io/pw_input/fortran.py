"""Reads numbers, logicals and list-directed rows in the forms that Fortran accepts."""

import re

from ..text import words

# Before a signed exponent the letter may be left out, and Q marks quadruple precision.
_RARE_EXPONENT = re.compile(r"([+-]?(?:\d++(?:\.\d*+)?|\.\d++))(?:q|(?=[+-]))([+-]?\d+)", re.IGNORECASE | re.ASCII)
_REPEATED = re.compile(r"([1-9]\d{0,8})\*(.+)", re.ASCII)
_END_OF_ROW = re.compile(r"/(?![\d.(]).*")  # the slash of a fraction stays, so that its word is refused
_LONGEST_ROW = 20  # values: no card needs more


def _with_usual_exponent(word: str) -> str:
    match = _RARE_EXPONENT.fullmatch(word)
    return f"{match[1]}e{match[2]}" if match else word


def is_real(word: str) -> bool:
    return words.is_number(_with_usual_exponent(word))


def real(word: str) -> float:
    """Convert a number such as 0.25, 2.5d-1, 2.5q-1 or 2.5-1."""
    return words.number(_with_usual_exponent(word))


def logical(word: str) -> bool:
    """Convert a logical. Only its first letter counts, after an optional full stop."""
    if not re.fullmatch(r"\.?[tf][\w.]*", word, re.IGNORECASE):
        raise ValueError(f"{word!r:.40} is neither .true. nor .false.")
    return word.lstrip(".")[0] in "tT"


def list_directed(row: str) -> list[str]:
    """Split a row into its values. A repeat count such as 3*0 is spelt out, and a slash ends the row."""
    values: list[str] = []
    for word in words.fields(_END_OF_ROW.sub("", row)):
        repeated = _REPEATED.fullmatch(word)
        count, value = (min(int(repeated[1]), _LONGEST_ROW), repeated[2]) if repeated else (1, word)
        values += [_with_usual_exponent(value)] * count
    return values
