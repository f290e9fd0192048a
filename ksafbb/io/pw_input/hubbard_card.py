"""Parses the card HUBBARD, which gives DFT+U's parameters since pw.x 7.1."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ..text.words import at_line
from .fortran import is_real, real
from .source import Source
from .species import Species

_ON_SITE = ("U", "J0", "ALPHA")
_OF_LIECHTENSTEIN = ("J", "B", "E2", "E3")  # which leave Dudarev's form as long as they are zero


class Shell(NamedTuple):
    label: str  # of the species
    name: str  # such as 3d


class OnSite(NamedTuple):
    parameter: str  # U, J0 or ALPHA
    shell: Shell
    value: float  # eV


class BetweenSites(NamedTuple):
    line: int
    shells: tuple[Shell, Shell]
    atoms: tuple[int, int]  # from 1, and the second in the 3 x 3 x 3 supercell
    value: float  # eV


@dataclass(frozen=True)
class HubbardCard:
    """Holds the projectors, the rows for one shell or for a pair of shells, and the text of all other rows."""

    line: int
    projectors: str
    on_site: tuple[OnSite, ...]
    between_sites: tuple[BetweenSites, ...]
    other_rows: tuple[str, ...]


def read_hubbard_card(source: Source, species: list[Species]) -> HubbardCard | None:
    if not (card := source.cards.get("HUBBARD")):
        return None
    labels, on_site, between, others = {one.label.lower(): one.label for one in species}, [], [], []

    def shell(word: str) -> Shell | None:
        found = re.fullmatch(r"(.+)-([1-7][spdf])", word.lower())
        return Shell(labels[found[1]], found[2]) if found and found[1] in labels else None

    for row in card.rows:
        with at_line(row.line):
            kind, *rest = row.words
            kind, shells = kind.upper(), [shell(word) for word in rest[:2]]
            has_several_shells = any(re.search(r"-[1-7][spdf]-", word.lower()) for word in rest[:2])
            if kind in _OF_LIECHTENSTEIN and len(rest) == 2 and is_real(rest[1]) and not real(rest[1]):
                continue
            if kind not in (*_ON_SITE, "V") or has_several_shells or (kind != "V" and len(rest) > 2):
                others.append(row.text)
            elif kind != "V":
                if len(rest) != 2 or not shells[0]:
                    raise ValueError(
                        f"expected {kind}, a species with its shell as in Fe-3d, and a value, not {row.text!r:.60}"
                    )
                on_site.append(OnSite(kind, shells[0], real(rest[1])))
            elif (
                len(rest) == 5
                and shells[0]
                and shells[1]
                and re.fullmatch("[0-9]{1,9} [0-9]{1,9}", " ".join(rest[2:4]))
            ):
                between.append(
                    BetweenSites(row.line, (shells[0], shells[1]), (int(rest[2]), int(rest[3])), real(rest[4]))
                )
            else:
                raise ValueError(
                    f"expected V, two species with shells as in Fe-3d, two atoms and a value, not {row.text!r:.60}"
                )
    return HubbardCard(card.line, card.option, tuple(on_site), tuple(between), tuple(others))
