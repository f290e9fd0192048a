"""Converts words to elements and numbers, with errors that name the word and its line."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ase.data import atomic_numbers, chemical_symbols

MOST_ATOMS = 20_000
LAST_IN_CRYSTALS = 98  # so that the names NH4 and NO3 stand for no heavier element

_NUMBER = re.compile(r"[+-]?(\d++(\.\d*+)?|\.\d++)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([ed][+-]?\d+)?", re.IGNORECASE)
_ISOTOPES = {"D": "H", "T": "H"}


@contextmanager
def at_line(line_number: int | None) -> Iterator[None]:
    """Put the line's number before an error that has none yet."""
    try:
        yield
    except ValueError as error:
        known = not line_number or str(error).startswith("line ")
        raise ValueError(str(error) if known else f"line {line_number}: {error}") from None


def check_atom_count(count: int) -> None:
    if count > MOST_ATOMS:
        raise ValueError(f"{count} atoms are more than the limit of {MOST_ATOMS}")


def refuse_partial(site: str, occupancy: float) -> None:
    if not abs(occupancy - 1) <= 1e-3:
        raise ValueError(f"{site:.40} has the partial occupancy {occupancy:g}: choose one ordered structure")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def refuse_decimal_comma(word: str) -> None:
    if _DECIMAL_COMMA.fullmatch(word):
        raise ValueError(f"{word!r:.40} has a decimal comma: write {word.replace(',', '.'):.40}")


def number(word: str) -> float:
    """Convert a finite number, Fortran's 1.0D-01 included."""
    if not is_number(word) or not math.isfinite(value := float(word.lower().replace("d", "e"))):
        refuse_decimal_comma(word)
        raise ValueError(f"{word!r:.40} is not a finite number")
    return value


def numbers(words: Sequence[str], count: int) -> list[float]:
    """Convert the first `count` words."""
    values = [number(word) for word in words[:count]]
    if len(values) < count:
        raise ValueError(f"expected {count} numbers, not {' '.join(words)!r:.60}")
    return values


def integer(word: str) -> int:
    value = number(word)
    if value != int(value):
        raise ValueError(f"{word!r:.40} is not a whole number")
    return int(value)


def fields(line: str) -> list[str]:
    """Split a line at spaces, and at commas that cannot be decimal: 0,5 and C,0,5,1,5,2,5 stay whole."""
    words = [word.strip(",") for word in line.replace(";", " ").split() if word.strip(",")]
    if "," not in line or any(map(_DECIMAL_COMMA.fullmatch, words)):
        return words
    parts = " ".join(words).replace(",", " ").split()
    return parts if "." in line or len(parts) <= 4 else words


def symbol_of(letters: str) -> str | None:
    """Return the element that these letters spell, in any case."""
    symbol = _ISOTOPES.get(letters.upper(), letters.capitalize())
    return symbol if atomic_numbers.get(symbol) else None


def element(word: str) -> str:
    """Return the element of a symbol in any case, a label such as C1, or an atomic number."""
    if is_number(word) and number(word) in range(1, len(chemical_symbols)):
        return chemical_symbols[int(number(word))]
    label = re.fullmatch(r"([A-Za-z]{1,2})([-_:(\d].*)?", word)
    symbol = label and symbol_of(label[1])
    if not symbol:
        raise ValueError(f"{word!r:.40} is not an element")
    return symbol


def elements_beginning(label: str) -> list[str]:
    """List the elements that a free label such as FeA or CA1 may stand for, the longer symbol first."""
    letters = re.split("[^A-Za-z]", label[:2])[0]
    return [symbol for symbol in map(symbol_of, dict.fromkeys([letters, letters[:1]])) if symbol]
