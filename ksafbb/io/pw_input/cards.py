"""Splits the cards that follow the namelists into rows of words."""

import re
from typing import NamedTuple

from ..text.words import fields
from .fortran import list_directed
from .namelist import Line

_NAMES = (
    *("ATOMIC_SPECIES", "ATOMIC_POSITIONS", "CELL_PARAMETERS", "K_POINTS", "ADDITIONAL_K_POINTS", "OCCUPATIONS"),
    *("CONSTRAINTS", "ATOMIC_VELOCITIES", "ATOMIC_FORCES", "SOLVENTS", "HUBBARD", "REF_CELL_PARAMETERS"),
    *("TOTAL_CHARGE", "AUTOPILOT", "KSOUT", "PLOT_WANNIER", "WANNIER_AC"),
)
# A name that goes on as an assignment, such as occupations = 'fixed', belongs to a namelist.
_HEADING = re.compile(rf" *+({'|'.join(_NAMES)})\b(?! *+=)([^!#]*)", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    text: str

    @property
    def words(self) -> list[str]:
        return fields(self.text)

    @property
    def values(self) -> list[str]:
        """Return the words as Fortran's list-directed input gives them, which most cards use."""
        return list_directed(self.text)


class Card(NamedTuple):
    name: str
    line: int
    option: str  # what follows the name, in lower case and without brackets
    rows: list[Row]

    def unit(self, known: tuple[str, ...]) -> str:
        """Return the first of `known` that the option holds, or nothing if there is no option."""
        unit = next((unit for unit in known if unit in self.option), "")
        if self.option and not unit:
            raise ValueError(f"line {self.line}: {self.name} takes {', '.join(known)}, not {self.option!r:.40}")
        return unit


def is_card(line: str) -> bool:
    return _HEADING.match(line) is not None


def split_cards(lines: list[Line]) -> tuple[dict[str, Card], list[Row]]:
    """Return the cards by name, and the rows before the first."""
    cards: dict[str, Card] = {}
    rows = before = list[Row]()
    for line_number, line in lines:
        if heading := _HEADING.match(line):
            name, rows = heading[1].upper(), []
            if name in cards:
                raise ValueError(f"line {line_number}: {name} comes a second time: keep the one that you mean")
            cards[name] = Card(name, line_number, re.sub(r"[(){}\[\],]", " ", heading[2]).strip().lower(), rows)
        elif (text := line.partition("!")[0].partition("#")[0]).strip(" ,;/"):
            rows.append(Row(line_number, text.strip()))
    return cards, before
