"""Parses the card K_POINTS, and keeps the points as they are given."""

import re
from dataclasses import dataclass

from ..text.words import at_line, integer, numbers
from .cards import Card, Row
from .source import Source

_KINDS = ("automatic", "gamma", "crystal_b", "crystal_c", "crystal", "tpiba_b", "tpiba_c", "tpiba")
_MOST_LISTED = 100_000
_LETTER = re.compile("g?([A-Z][0-9]?)")  # g makes it Greek: gG is Gamma


@dataclass(frozen=True)
class KPointsCard:
    """Holds a Monkhorst-Pack mesh, or a list of points in units of 2 pi / alat or of the reciprocal vectors."""

    kind: str = "gamma"  # the card's option
    mesh: tuple[int, ...] = ()
    shift: tuple[int, ...] = ()  # 1 for half a step
    points: tuple[tuple[float, ...] | str, ...] = ()  # in a path, a letter may stand for the three coordinates
    weights: tuple[float, ...] = ()  # in a path, the number of steps to the next point
    fault: str | None = None  # why the card cannot be read, which matters only if the user does not replace it

    @property
    def is_path(self) -> bool:
        return self.kind.endswith("_b")


def read_kpoints_card(source: Source) -> KPointsCard:
    """Parse the card. Without one, the Gamma point is meant."""
    card = source.cards.get("K_POINTS")
    try:
        return _parse(source, card) if card else KPointsCard()
    except ValueError as error:
        return KPointsCard(fault=str(error))


def _parse(source: Source, card: Card) -> KPointsCard:
    kind = card.unit(_KINDS) or "tpiba"
    if kind == "gamma":
        source.stray_rows += card.rows[:1]
        return KPointsCard()
    if not card.rows:
        raise ValueError(f"line {card.line}: nothing follows K_POINTS")
    if kind == "automatic":
        return _mesh(source, card)
    points, weights = zip(*(_point(row, kind.endswith("_b")) for row in _listed_rows(source, card)), strict=True)
    return KPointsCard(kind, points=points, weights=weights)


def _mesh(source: Source, card: Card) -> KPointsCard:
    (row,) = source.rows(card, 1, "the mesh takes one row")
    with at_line(row.line):
        values = [integer(word) for word in row._replace(text=row.text.replace(",", " ")).values[:6]]
        if len(values) >= 3 and row.text.replace(" ", "").endswith(("/", ",,")):  # Fortran's null values
            values += [0] * (6 - len(values))
        if len(values) < 6 or min(values[:3]) < 1 or not set(values[3:]) <= {0, 1}:
            raise ValueError(
                f"expected three positive numbers of k-points and three shifts of 0 or 1, not {row.text!r:.60}"
            )
    return KPointsCard("automatic", tuple(values[:3]), tuple(values[3:]))


def _listed_rows(source: Source, card: Card) -> list[Row]:
    first = card.rows[0]
    with at_line(first.line):
        count = integer("".join(first.values[:1]))
        if not 0 < count <= _MOST_LISTED:
            raise ValueError(f"the number of k-points, {count}, is not from 1 to {_MOST_LISTED}")
        if len(first.values) == 6 and not card.option:
            raise ValueError("a mesh needs the heading K_POINTS automatic")
    return source.rows(card, count, f"the number of k-points is {count}", skip=1)


def _point(row: Row, in_path: bool) -> tuple[tuple[float, ...] | str, float]:
    """Return a row's letter or coordinates, and its weight."""
    words = row.values
    letter = _LETTER.fullmatch(words[0]) if in_path and words else None
    with at_line(row.line):
        *coordinates, weight = numbers(words[1:], 1) if letter else numbers(words, 4)
        if in_path and not 0 <= weight <= _MOST_LISTED:
            raise ValueError(f"the number of steps, {weight:g}, is not from 0 to {_MOST_LISTED}")
    return letter[1] if letter else tuple(coordinates), weight
