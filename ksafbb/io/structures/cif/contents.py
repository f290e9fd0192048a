"""Checks the expanded structure against what a CIF says that its cell holds."""

import re
from collections import Counter
from typing import NamedTuple

from ...text.words import is_number, number, symbol_of
from ..orbits import Orbit
from .document import Block

_COUNT = r"(\d+\.?\d*|\.\d+)?"


class Objection(NamedTuple):
    text: str
    fatal: bool = False
    hydrogen: bool = False  # says nothing against the symmetry


def _formula(text: str, pattern: str) -> dict[str, float]:
    """Return the count of each element, or nothing unless all of the text is elements and their counts."""
    counts: dict[str, float] = {}
    for letters, count in re.findall(f"({pattern}){_COUNT}", text):
        symbol = symbol_of(letters) or ""
        counts[symbol] = counts.get(symbol, 0.0) + float(count or 1)
    is_whole = "" not in counts and not re.sub(f"{pattern}{_COUNT}| ", "", text)
    return {symbol: count for symbol, count in counts.items() if count > 1e-6} if is_whole else {}


class Contents:
    def __init__(self, block: Block, multiplicities: list[str]) -> None:
        self.text = " ".join(block.text("_chemical_formula_sum").split())[:300]
        # CO may be cobalt in capitals, or carbon and oxygen.
        readings = (_formula(self.text, pattern) for pattern in ("[A-Z][a-z]?", "[A-Za-z]{1,2}"))
        self.formulas = [formula for formula in readings if formula]
        units = block.text("_cell_formula_units_z")
        self.units = number(units) if is_number(units) else 0.0
        counts = [
            word[:-1].lstrip(".") if word[-1:].isalpha() else word for word in multiplicities
        ]  # as in Wyckoff's 8a
        self.multiplicities = [number(word) if is_number(word) else 0.0 for word in counts]

    @property
    def elements(self) -> set[str]:
        return {symbol for formula in self.formulas for symbol in formula}

    def objections(self, orbits: list[Orbit], symbols: list[str], labels: list[str]) -> list[Objection]:
        counts = Counter(symbols[orbit.site] for orbit in orbits for _ in orbit.operations)
        found = min((self._to_formula(counts, formula) for formula in self.formulas), key=len, default=[])
        if (self.formulas and self.units and not found) or set(self.multiplicities) <= {0, 1}:
            return found
        for orbit in orbits:
            stated = self.multiplicities[orbit.site]
            if stated not in (0, len(orbit.operations), len(orbit.stabiliser)):  # SHELXL-97 writes the latter
                text = f"the site {labels[orbit.site]:.40} gives {len(orbit.operations)} atoms"
                return [*found, Objection(f"{text}, but its multiplicity is stated as {stated:g}")]
        return found

    def _to_formula(self, counts: Counter[str], formula: dict[str, float]) -> list[Objection]:
        """Compare the atoms with the formula. Hydrogen is often not located, and fractions come from an analysis."""
        have = " ".join(f"{symbol}{count}" for symbol, count in sorted(counts.items()))
        text = f"the cell holds {have}, but _chemical_formula_sum is {self.text!r}"
        heavy = ({*counts, *formula} - {"H"}) or {"H"}
        units = sum(counts[symbol] for symbol in heavy) / (sum(formula.get(symbol, 0) for symbol in heavy) or 1)

        def agrees(symbol: str) -> bool:
            return abs(counts[symbol] - units * formula.get(symbol, 0)) <= 0.011 * units * (symbol in formula)

        if not units or not all(map(agrees, heavy)):
            return [Objection(text, fatal=all(count.is_integer() for count in formula.values()))]
        found = [] if agrees("H") else [Objection(f"{text}: the hydrogen atoms differ", hydrogen=True)]
        if self.units and abs(units - self.units) > 0.011 * units:
            found.append(Objection(f"{text} with Z = {self.units:g}"))
        return found
