"""Repeats a cell and all that is stated for it, so that the supercell is the same crystal on the same k-points."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.hubbard_parameters import with_listed_pairs
from ...core.options import HUBBARD_ON_SITE
from ...core.structure import Mesh, Structure
from ...core.vacuum import periodic_axes
from ...planewave.basis.choices import with_fixed_kpoints
from ...planewave.physics.settings import Settings
from ...stiefel.algebra import Array
from ...xc.functional import Functional

_EXTENSIVE = "charge", "spin", "bands"
_BY_ATOM = "hubbard_occupations", "hubbard_eigenvalues", *HUBBARD_ON_SITE


def repeating_axes(structure: Structure, settings: Settings) -> Array:
    """Tell for each lattice vector whether the material goes on along it."""
    periodic = periodic_axes(structure) & (settings.isolated is not True)
    if settings.isolated:  # a sheet
        periodic[2] = False
    if settings.field_axis is not None:
        periodic[settings.field_axis] = False
    return periodic


def check_repeats(structure: Structure, settings: Settings, repeats: Mesh) -> None:
    """Refuse what a supercell cannot take over."""
    if settings.external is not None:
        raise ValueError("phonons cannot go with an external potential, since they impose the acoustic sum rule")
    for axis in np.flatnonzero(~repeating_axes(structure, settings) & (np.array(repeats) > 1)):
        raise ValueError(f"supercell must be 1 along lattice vector {axis + 1} of 3, which crosses a vacuum")
    if max(repeats) > 1 and settings.kpoints:
        raise ValueError("a list of kpoints does not carry over to a supercell: give kmesh or kspacing")
    if max(repeats) > 1 and settings.occupations:
        raise ValueError("occupations are stated for the bands of one cell, and do not carry over to a supercell")
    if max(repeats) > 1 and (settings.hold_moments or "").startswith("net"):
        raise ValueError("hold_moments holds the net moment of one cell here: for a supercell, hold the atoms' moments")


def commensurate(structure: Structure, settings: Settings, repeats: Mesh) -> Settings:
    """Return the cell's settings with the k-points that the supercells will have, whichever atom is moved.

    Each count of the mesh is raised to a multiple of the repeats.
    """
    kmesh: Any = tuple(n * math.ceil(count / n) for count, n in zip(settings.kmesh, repeats, strict=True))
    if settings.qmesh and (np.mod(settings.qmesh, repeats).any() or np.mod(kmesh, settings.qmesh).any()):
        raise ValueError(f"qmesh={settings.qmesh} must be a multiple of supercell={repeats}, and divide kmesh={kmesh}")
    if settings.orbitals == "real" and max(repeats) > 1:
        raise ValueError("orbitals='real' is not for a cell with k-points: a supercell at Gamma has real ones anyway")
    fixed = with_fixed_kpoints(structure, replace(settings, kmesh=kmesh), bool(Functional(settings.xc).exact))
    if not fixed.krotations:
        return fixed
    is_shared = (_in_supercell(fixed.krotations, repeats) % 1 == 0).all(axis=1)
    return replace(fixed, krotations=np.array(fixed.krotations)[is_shared].tolist())


def _in_supercell(rotations: Any, repeats: Mesh) -> Array:
    """Express rotations, as rows of nine, in the supercell's vectors. Those that it lacks get fractions."""
    return (np.reshape(rotations, (-1, 3, 3)) * repeats / np.array(repeats)[:, None]).reshape(-1, 9)


class Supercell:
    """Holds the repeated structure, with its atoms in a given order.

    Args:
        fractions: of the supercell's atoms, which lattice vectors may have shifted.
        origins: the atom of the cell that each of them repeats.
    """

    def __init__(self, cell: Structure, repeats: Mesh, fractions: Array, origins: Array) -> None:
        self._cell, self.repeats, self.origins = cell, repeats, origins
        self._shifts = (fractions * repeats - cell.fractions[origins]).round().astype(int) % repeats
        self.structure = replace(
            cell,
            symbols=tuple(cell.symbols[atom] for atom in origins),
            positions=cell.positions[origins] + self._shifts @ cell.cell,
            lattice=cell.cell * np.array(repeats)[:, None],
            moments=None if cell.moments is None else cell.moments[origins],
            labels=tuple(cell.labels[atom] for atom in origins) if cell.labels else (),
        )

    def displaced(self, atom: int, step: Array) -> Structure:
        """Return the structure with one atom moved by a step in bohr."""
        positions = self.structure.positions.copy()
        positions[atom] += step
        return replace(self.structure, positions=positions)

    def _for_each_copy(self, by_atom: Any) -> dict[str, Any]:
        """Give every copy of an atom what is stated under its index. Elements and species keep their keys."""
        copies = {str(new): by_atom[str(old)] for new, old in enumerate(self.origins) if str(old) in by_atom}
        return {key: value for key, value in by_atom.items() if not key.isdigit()} | copies

    def _repeated_pairs(self, rows: list[list]) -> list[list]:
        """Give every copy of an atom its partners in DFT+U+V. A row is two atoms, V and the second one's cell."""
        sites = [(origin, *shift) for origin, shift in zip(self.origins.tolist(), self._shifts.tolist(), strict=True)]
        places, repeated = {site: atom for atom, site in enumerate(sites)}, []
        for first, second, v, *cell in rows:
            for atom in np.flatnonzero(self.origins == first).tolist():
                outer, inner = np.divmod(self._shifts[atom] + cell, self.repeats)
                repeated.append([atom, places[second, *inner.tolist()], v, *outer.tolist()])
        return repeated

    def settings(self, own: Settings, mesh: Mesh) -> Settings:
        """Convert the cell's commensurate settings. Its FFT `mesh` is repeated too, so that all copies are alike."""
        changes: dict[str, Any] = {
            name: value * math.prod(self.repeats) for name in _EXTENSIVE if (value := getattr(own, name))
        }
        changes |= {
            name: np.floor_divide(value, self.repeats).tolist()
            for name in ("kmesh", "qmesh")
            if (value := getattr(own, name))
        }
        changes["mesh"] = np.multiply(mesh, self.repeats).tolist()
        if own.krotations:
            changes["krotations"] = _in_supercell(own.krotations, self.repeats).astype(int).tolist()
        changes |= {name: self._for_each_copy(value) for name in _BY_ATOM if (value := getattr(own, name))}
        if own.hold_targets and max(self.repeats) > 1:
            changes["hold_targets"] = [own.hold_targets[atom] for atom in self.origins]
        if rows := with_listed_pairs(self._cell, own.hubbard_v):
            changes["hubbard_v"] = self._repeated_pairs(rows)
        return replace(own, **changes)
