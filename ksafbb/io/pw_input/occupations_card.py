"""Reads and writes the card OCCUPATIONS, which gives the electrons in each band."""

from collections.abc import Sequence

from .arithmetic import value_of
from .record import PwInput

_IN_A_ROW = 10


def read_occupations(pw: PwInput) -> list[list[float]]:
    """Return nbnd numbers for each spin. As in pw.x, a spin starts a new row, and any more are passed over."""
    card, bands = pw.cards.get("OCCUPATIONS"), pw.system.nbnd
    if card is None or not bands:
        raise ValueError(f"occupations='from_input' needs {'nbnd' if card else 'the card OCCUPATIONS'}")
    rows, spins = iter(card.rows), []
    for _ in range(2 if pw.system.nspin == 2 else 1):
        values: list[float] = []
        while len(values) < bands:
            if (row := next(rows, None)) is None:
                raise ValueError(f"line {card.line}: OCCUPATIONS needs nbnd={bands} numbers for each spin")
            try:
                values += map(value_of, row.words[: bands - len(values)])
            except ValueError as error:
                raise ValueError(f"line {row.line}: in OCCUPATIONS, {error}") from None
        spins.append(values)
    return spins


def occupations_card(occupations: Sequence[Sequence[float]], bands: int) -> list[str]:
    """Lay out the card, with zeros up to `bands`."""
    lines = ["OCCUPATIONS"]
    for stated in occupations:
        values = [*stated, *[0.0] * (bands - len(stated))]
        lines += [" ".join(f"{f:.15g}" for f in values[i : i + _IN_A_ROW]) for i in range(0, bands, _IN_A_ROW)]
    return lines
