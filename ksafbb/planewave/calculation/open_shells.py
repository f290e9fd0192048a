"""Finds the Hubbard shells of a converged state that might be filled in a better way.

Their levels come from the angular overlap model (Schäffer and Jørgensen, Mol. Phys. 9, 401, 1965), which needs only
the positions. So a crystal whose shells are closed, or filled up to a gap of the ligand field, costs nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ...core.harmonics import of_l, solid_harmonics
from ...core.structure import Structure
from ...stiefel.algebra import Array
from ..physics.model import Model

_LIGAND_REACH = 1.35  # times the shortest bond
_CLOSE_LEVELS = 0.35  # of a d shell's whole splitting. All levels of an f shell count as close
_FULL = 0.75  # an occupation that covalency alone does not reach
_FRACTIONAL = 0.4  # one that it does not reach in an orbital that points between the ligands
_COVALENT = {2: 0.15, 3: 0.03}  # by l: what the ligands' bands put into an empty orbital
SAME_FILLING = 0.2  # electrons by which two fillings may differ. x^2 - y^2 and 3x^2 - r^2 differ by 0.25
_LOWEST_FILLING = 0.3  # by which a filling that was found may differ from the ligand field's
_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)
NO_MOMENT = 0.1
LEAST_U = 1e-3  # hartree. A smaller one only marks a shell, as for hp.x


class OpenShell(NamedTuple):
    """Describes the d or f shell of one atom."""

    atom: int
    l: int
    bonds: Array  # to the ligands, the shortest first. Axes: (ligand, xyz)
    field: Array  # the ligand field, with levels from 0 to 1. Axes: (m, m)
    occupations: Array  # as they were found, the majority spin first. Axes: (spin, m, m)
    counts: tuple[int, ...]  # the ion's electrons of each spin, in that order
    configurations: list[tuple[int, ...]]  # the counts that are worth a trial, the likeliest first
    is_down: bool  # whether the majority spin is down

    def frontier(self, count: int) -> tuple[Array, Array]:
        """Return the orbitals that this many electrons surely fill, and those among which the rest have a choice."""
        levels, orbitals = np.linalg.eigh(self.field)
        if count in (0, len(levels)):
            return orbitals[:, :count], orbitals[:, :0]
        close = _CLOSE_LEVELS if self.l == 2 else np.inf
        sure = levels < levels[count] - close
        return orbitals[:, sure], orbitals[:, ~sure & (levels < levels[count - 1] + close) & (sure.sum() < count)]

    def filling(self) -> Array:
        """Return the projectors on the most occupied orbitals of each spin."""
        orbitals = np.linalg.eigh(self.occupations)[1][..., ::-1]
        return np.array([own[:, :n] @ own[:, :n].T for own, n in zip(orbitals, self.counts, strict=True)])


def is_same_filling(first: Array, second: Array, within: float = SAME_FILLING) -> Array:
    """Compare projectors, whose last axes are (spin, m, m)."""
    return np.sum((first - second) ** 2, axis=(-3, -2, -1)) / 2 < within


def separations(structure: Structure, atom: int) -> Array:
    """Return the vectors from an atom to the near images of all atoms. Axes: (atom, image, xyz)."""
    steps = structure.fractions - structure.fractions[atom]
    return ((steps - steps.round())[:, None] + np.indices((5, 5, 5)).reshape(3, -1).T - 2) @ structure.cell


def _bonds(structure: Structure, atom: int) -> Array:
    """Find the nearest atoms of other elements, or of the same if there is no other."""
    others = np.array(structure.symbols) != structure.symbols[atom]
    vectors = separations(structure, atom)[others if others.any() else ~others].reshape(-1, 3)
    lengths = np.linalg.norm(vectors, axis=1)
    near = np.flatnonzero((lengths > 0) & (lengths < _LIGAND_REACH * lengths[lengths > 0].min()))
    return vectors[near[np.argsort(lengths[near].round(4), kind="stable")]]


def _ligand_field(bonds: Array, l: int) -> Array:
    """Raise the orbital that points at each ligand, by the bond's length to the power -5."""
    lengths = np.linalg.norm(bonds, axis=1)
    sigma = solid_harmonics(l, bonds / lengths[:, None])[of_l(l)]
    field = sigma * lengths**-5 @ sigma.T
    levels = np.linalg.eigvalsh(field)
    return (field - levels[0] * np.eye(len(field))) / max(np.ptp(levels), 0.1 * levels[-1])


def _counts_in_metal(occupations: Array) -> tuple[int, ...]:
    """Count each spin's electrons where orbitals are partly filled, less what covalency accounts for."""
    values, orbitals = np.linalg.eigh(occupations)
    opposite = np.einsum("smi,smn,sni->si", orbitals, occupations[::-1], orbitals)
    covalent = np.where(opposite < np.minimum(values - NO_MOMENT, _FRACTIONAL), opposite, 0.0)
    covalent = np.maximum(covalent, _COVALENT[values.shape[1] // 2])
    majority, minority = np.clip((values - covalent) / (1 - covalent), 0, 1).sum(axis=1).round().astype(int).tolist()
    return max(majority, int(values[0].sum() - values[1].sum() > NO_MOMENT)), minority


def outer_electrons(symbol: str, with_f: bool = False) -> int:
    """Count an atom's electrons beyond its noble-gas core and, unless `with_f`, beyond a full f shell."""
    z = atomic_numbers[symbol]
    outer = z - max(gas for gas in _NOBLE_GASES if gas < z)
    return outer if with_f or z < 57 or outer < 3 else max(outer - 14, 3)


def _formal_count(model: Model, symbol: str, l: int) -> int | None:
    """Count the electrons in the shell of an element's ions, if all other atoms have their usual oxidation states.

    Returns None where there is no anion or the count is not whole.
    """
    symbols, charges = model.structure.symbols, []
    has_oxygen_or_fluorine = bool({"O", "F"} & {*symbols})  # beside which N, P and S are cations
    for other in (other for other in symbols if other != symbol):
        z = atomic_numbers[other]
        missing = min(gas for gas in _NOBLE_GASES if gas >= z) - z
        is_anion = z > 2 and (missing <= (1 if has_oxygen_or_fluorine else 3) or other == "O")
        charges.append(-missing if is_anion else outer_electrons(other) % 10)
    count = outer_electrons(symbol, with_f=l == 3) - (model.net_charge - sum(charges)) / symbols.count(symbol)
    return int(count) if min(charges, default=0) < 0 and count == int(count) and 0 <= count <= 4 * l + 2 else None


def _configurations(model: Model, atom: int, l: int, counts: tuple[int, ...], is_whole: bool) -> list[tuple[int, ...]]:
    """List the counts of both spins to try. An ion whose moment may change also gets those of Hund's rule.

    Covalency blurs the counts in a metal, so the formal oxidation state is tried there too.
    """
    moments, formal = (
        model.structure.moments,
        None if is_whole else _formal_count(model, model.structure.symbols[atom], l),
    )
    is_magnetic = counts[0] > counts[1] or (not is_whole and moments is not None and moments[atom] != 0)
    totals = [formal] if formal is not None else []
    totals += [sum(counts)] if model.electrons.free_moment else []
    by_hund = [(min(total, 2 * l + 1), max(total - 2 * l - 1, 0)) for total in totals if is_magnetic]
    return [own for own in dict.fromkeys([*by_hund, counts]) if any(0 < count <= 2 * l for count in own)]


def _has_choice(shell: OpenShell) -> bool:
    """Tell whether a shell has close levels to choose from, or has not filled the lowest."""
    sure, close = zip(*map(shell.frontier, shell.counts), strict=True)
    lowest = np.array([orbitals @ orbitals.T for orbitals in sure])
    return any(orbitals.size for orbitals in close) or not is_same_filling(lowest, shell.filling(), _LOWEST_FILLING)


def _stated_moment(model: Model, atom: int) -> float:
    """Return an atom's initial moment. All are reversed if their sum opposes a fixed net moment."""
    if (moments := model.structure.moments) is None:
        return 0.0
    is_opposed = not model.electrons.free_moment and round(model.electrons.moment * moments.sum(), 6) < 0
    return -moments[atom] if is_opposed else moments[atom]


def open_shells(model: Model, matrices: Mapping[int, Array], has_gap: bool) -> tuple[list[OpenShell], bool]:
    """List the shells that show a sign of other minima, and tell whether all their orbitals are full or empty."""
    structure, shells, are_whole = model.structure, [], has_gap
    for atom, occupations in matrices.items():
        values, size = np.linalg.eigvalsh(occupations), occupations.shape[1]
        is_closed = ((values > _FULL).all(axis=1) | (values < _FRACTIONAL).all(axis=1)).all()
        if size < 5 or model.hubbard_parameters.u[atom] <= LEAST_U or (has_gap and is_closed):
            continue
        stated = _stated_moment(model, atom)
        is_found_down = values[1].sum() > values[0].sum()
        occupations, bonds = occupations[::-1] if is_found_down else occupations, _bonds(structure, atom)
        field, (values, orbitals) = _ligand_field(bonds, size // 2), np.linalg.eigh(occupations)
        is_nonbonding = np.einsum("smi,mn,sni->si", orbitals, field, orbitals) < _CLOSE_LEVELS
        is_whole = has_gap and not (((size > 5) | is_nonbonding) & (values > _FRACTIONAL) & (values < _FULL)).any()
        counts = tuple((values > _FULL).sum(axis=1).tolist()) if is_whole else _counts_in_metal(occupations)
        configurations = _configurations(model, atom, size // 2, counts, is_whole)
        is_down = bool(stated < 0 if stated else is_found_down)
        shell = OpenShell(atom, size // 2, bonds, field, occupations, counts, configurations, is_down)
        if configurations and (not is_whole or _has_choice(shell)):
            shells.append(shell)
            are_whole &= is_whole
    return shells, are_whole
