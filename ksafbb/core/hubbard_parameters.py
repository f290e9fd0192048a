"""Hands DFT+U's parameters out to the atoms and their pairs."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..stiefel.algebra import Array
from . import checks
from .options import HUBBARD_ON_SITE, Physics
from .shell_occupations import by_atom
from .structure import Structure

Cell = tuple[int, int, int]
HOME: Cell = (0, 0, 0)
_NEAREST = 1.2  # times an atom's shortest bond to a species
_AROUND = np.indices((5, 5, 5)).reshape(3, -1).T - 2  # cells
_LOOKS_LIKE_EV = 0.3  # hartree


class Pair(NamedTuple):
    """Joins an atom to another, which is moved by whole lattice vectors."""

    first: int
    second: int
    cell: Cell

    def reversed(self) -> "Pair":
        return Pair(self.second, self.first, (-self.cell[0], -self.cell[1], -self.cell[2]))

    @property
    def is_on_site(self) -> bool:
        return self.first == self.second and self.cell == HOME


def _atoms_named(structure: Structure, key: str) -> Array:
    atoms = np.flatnonzero([key in names for names in zip(structure.kinds, structure.symbols, strict=True)])
    if not atoms.size:
        hint = checks.suggestion(key, [*structure.kinds, *structure.symbols])
        raise ValueError(f"hubbard_v names {key!r:.20}, and there is no such atom{hint}")
    return atoms


def _images(structure: Structure, atom: int, others: Array) -> tuple[Array, Array]:
    """Return the cells of the other atoms' images around an atom, and their distances. Axes: (other, image)."""
    steps = (structure.fractions[others] - structure.fractions[atom])[:, None]
    cells = _AROUND - steps.round().astype(int)
    lengths = np.linalg.norm((steps + cells) @ structure.cell, axis=2)
    return cells, np.where(lengths > 0, lengths, np.inf)


def _nearest_pairs(structure: Structure, first: str, second: str) -> Iterator[Pair]:
    """Pair each atom of the first species with its nearest neighbours of the second."""
    others = _atoms_named(structure, second)
    for atom in _atoms_named(structure, first).tolist():
        cells, lengths = _images(structure, atom, others)
        for other, image in np.argwhere(lengths < _NEAREST * lengths.min()):
            yield Pair(atom, int(others[other]), tuple(cells[other, image].tolist()))


def _pairs(structure: Structure, rows: list[list]) -> dict[Pair, float]:
    """Return V for each pair in both its directions. A row for two atoms goes before one for their species."""
    by_species, by_atoms = dict[Pair, float](), dict[Pair, float]()
    for first, second, v, *cell in rows:
        if cell and max(first, second) >= len(structure.symbols):
            raise ValueError(f"hubbard_v names atom {max(first, second)}, and the last is {len(structure.symbols) - 1}")
        found = by_atoms if cell else by_species
        for pair in [Pair(first, second, tuple(cell))] if cell else _nearest_pairs(structure, first, second):
            if found.setdefault(pair, v) != v or found.setdefault(pair.reversed(), v) != v:
                raise ValueError(f"hubbard_v gives the pair of atoms {pair.first} and {pair.second} two values")
    return dict(sorted((by_species | by_atoms).items()))


def _warn_of_wrapped_atoms(structure: Structure, pairs: Mapping[Pair, float]) -> None:
    """Warn if V joins an atom to a far image of another, and passes over the nearest one."""
    listed = defaultdict[tuple[int, int], list[Cell]](list)
    for first, second, cell in pairs:
        if first < second:
            listed[first, second].append(cell)
    for (first, second), own in listed.items():
        (cells,), (lengths,) = _images(structure, first, np.array([second]))
        step, nearest = structure.fractions[second] - structure.fractions[first], lengths < 1.01 * lengths.min()
        farthest = np.linalg.norm((step + own) @ structure.cell, axis=1).max()
        if farthest > _NEAREST * lengths.min() and (missed := {*map(tuple, cells[nearest].tolist())} - {*own}):
            warnings.warn(
                f"hubbard_v joins atom {first} to atom {second} at {farthest:.2f} bohr, and not to its image at "
                f"{lengths.min():.2f} bohr in the cell {min(missed)}: has an atom been wrapped into the cell?",
                stacklevel=2,
            )
            return


def rows_of(pairs: Mapping[Pair, float]) -> list[list]:
    """Return the option `hubbard_v` that lists these pairs, each once."""
    return [[pair.first, pair.second, v, *pair.cell] for pair, v in pairs.items() if pair <= pair.reversed()]


def with_listed_pairs(structure: Structure, rows: list[list] | None) -> list[list] | None:
    """Replace the rows for species by the pairs that they stand for in this geometry."""
    return rows and rows_of(_pairs(structure, rows))


def stated_by_index(options: Physics) -> list[str]:
    """List the options beyond U that name an atom by its index."""
    names = [name for name in HUBBARD_ON_SITE if any(map(str.isdigit, getattr(options, name) or ()))]
    return names + ["hubbard_v"] * any(isinstance(row[0], int) for row in options.hubbard_v or ())


@dataclass(frozen=True, eq=False)
class HubbardParameters:
    """Holds each atom's U, J0, alpha and beta, and the V of each pair of sites in both directions, in hartree."""

    u: Array
    j0: Array
    alpha: Array
    beta: Array
    v: Mapping[Pair, float]
    has_own_u: bool  # whether an atom's U is not that of its species

    @classmethod
    def of(cls, structure: Structure, options: Physics) -> Self:
        shells, count = options.hubbard or {}, len(structure.symbols)
        entries = [
            shells.get(kind) or shells.get(symbol)
            for kind, symbol in zip(structure.kinds, structure.symbols, strict=True)
        ]
        of_species = np.array([entry[1] if entry else 0.0 for entry in entries])
        u, on_site = of_species.copy(), np.zeros((len(HUBBARD_ON_SITE), count))
        for name, values in zip(HUBBARD_ON_SITE, on_site, strict=True):
            for atom, value in by_atom(getattr(options, name), structure, name).items():
                values[atom] = value
            _warn_of_unit(name, values)
        pairs = _pairs(structure, options.hubbard_v or [])
        _warn_of_wrapped_atoms(structure, pairs)
        for pair in [pair for pair in pairs if pair.is_on_site]:
            u[pair.first] = pairs.pop(pair)
        _warn_of_unit("hubbard_v", np.array([*pairs.values()]))
        j0, alpha, beta = on_site
        return cls(u, j0, alpha, beta, {pair: v for pair, v in pairs.items() if v}, bool((u != of_species).any()))

    @property
    def on_site(self) -> Array:
        """Return U, J0, alpha and beta. Axes: (atom, parameter)."""
        return np.column_stack([self.u, self.j0, self.alpha, self.beta])

    @property
    def corrected(self) -> Array:
        """Mark the atoms that any parameter acts on."""
        return self.on_site.any(axis=1) | np.isin(np.arange(len(self.u)), [pair.first for pair in self.v])

    @property
    def is_extended(self) -> bool:
        """Whether pw.x needs its DFT+U+V for these, which alone has pairs and a U for each atom."""
        return bool(self.v) or self.has_own_u

    @property
    def is_beyond_u(self) -> bool:
        return self.is_extended or bool(self.on_site[:, 1:].any())

    def with_sites(self) -> dict[Pair, float]:
        """Return V as pw.x counts it: with U as the V of an atom and itself."""
        return {Pair(atom, atom, HOME): u for atom, u in enumerate(self.u.tolist()) if u} | dict(self.v)


def _warn_of_unit(name: str, values: Array) -> None:
    if (most := abs(values).max(initial=0.0)) >= _LOOKS_LIKE_EV:
        warnings.warn(f"{name} has {most:g} in hartree: if you meant eV, give {most / 27.211386:.4f}", stacklevel=2)
