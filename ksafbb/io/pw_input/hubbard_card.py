"""Parses the card HUBBARD, which gives DFT+U's parameters since pw.x 7.1."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ..text.words import at_line
from .fortran import real
from .source import Source
from .species import Species


class HubbardU(NamedTuple):
    label: str  # of the species
    shell: str  # such as 3d
    u: float  # eV


@dataclass(frozen=True)
class HubbardCard:
    """Holds the projectors, the rows that give one shell a U, and the text of all other rows."""

    line: int
    projectors: str
    terms: tuple[HubbardU, ...]
    other_rows: tuple[str, ...]


def read_hubbard_card(source: Source, species: list[Species]) -> HubbardCard | None:
    if not (card := source.cards.get("HUBBARD")):
        return None
    labels, terms, others = {one.label.lower(): one.label for one in species}, [], []
    for row in card.rows:
        with at_line(row.line):
            kind, *rest = row.words
            target = re.fullmatch(r"(.+)-([1-7][spdf])", rest[0].lower()) if len(rest) == 2 else None
            has_several_shells = len(rest) > 2 or (len(rest) == 2 and rest[0].count("-") > 1)
            if kind.upper() != "U" or (has_several_shells and not target):
                others.append(row.text)
            elif target and target[1] in labels:
                terms.append(HubbardU(labels[target[1]], target[2], real(rest[1])))
            else:
                raise ValueError(f"expected U, a species with its shell as in Fe-3d, and a value, not {row.text!r:.60}")
    return HubbardCard(card.line, card.option, tuple(terms), tuple(others))
