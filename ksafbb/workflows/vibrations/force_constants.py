"""Lets phonopy choose the displacements, and turn their forces into force constants. Units are eV, ångström and amu."""

import os
import warnings
from typing import Any

import numpy as np

from ...core.convert import BOHR
from ...core.structure import Mesh, Structure
from ...core.vacuum import vacuum_gaps
from ...io.born import Born
from ...stiefel.algebra import Array

_SYMMETRY_TOLERANCE = 1e-3  # Å
_COULOMB = 14.399645  # e^2 / (4 pi epsilon_0), in eV Å
_UNLIKE = 0.1  # between the entries of tensors that should be equal
_LINEAR = 1e-3  # the least singular value of a rotation, over the largest: below it a molecule counts as linear


def import_phonopy() -> Any:
    """Import the optional package, or say how to get it."""
    try:
        import phonopy
    except ImportError as error:
        raise ValueError(f"phonons need phonopy ({error}): pip install 'ksafbb[phonons]'") from None
    return phonopy


def _marks(structure: Structure, masses: Array, spins_are_alike: bool) -> Array | None:
    """Return moments that give phonopy the crystal's symmetry, since it tells atoms apart by element and moment alone.

    They are the true ones, unless an element has several species or masses, or no operation may exchange the spins.
    """
    moments = np.zeros(len(masses)) if structure.moments is None else structure.moments.round(6)
    is_plain = len({*zip(structure.kinds, masses, strict=True)}) == len({*structure.symbols})
    if is_plain and spins_are_alike:
        return moments if moments.any() else None
    kinds = list(zip(structure.kinds, masses, moments.tolist(), strict=True))
    marks = np.array([1.0 + kinds.index(kind) for kind in kinds])
    return marks if moments.ndim == 1 else moments * marks[:, None]


def make_phonopy(structure: Structure, masses: Array, repeats: Mesh, symmetric: bool, spins_are_alike: bool) -> Any:
    """Build phonopy's object. Its primitive cell is the cell as it is given."""
    phonopy = import_phonopy()
    from phonopy.structure.atoms import PhonopyAtoms

    cell = PhonopyAtoms(
        symbols=structure.symbols,
        cell=structure.cell * BOHR,
        scaled_positions=structure.fractions,
        masses=masses,
        magnetic_moments=_marks(structure, masses, spins_are_alike),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than its cell, and spglib's notices
        return phonopy.Phonopy(cell, np.diag(repeats), np.eye(3), symprec=_SYMMETRY_TOLERANCE, is_symmetry=symmetric)


def origins_of(phonon: Any) -> Array:
    """Return the atom of the cell that each atom of phonopy's supercell repeats."""
    return np.array([phonon.supercell.u2u_map[first] for first in phonon.supercell.s2u_map])


def _for_all_atoms(born: Born, phonon: Any) -> Array:
    """Check that the charges are this cell's, and give those of a BORN file to the equivalent atoms too."""
    from phonopy.file_IO import parse_BORN_from_strings
    from phonopy.structure.symmetry import Symmetry

    symbols = list(phonon.primitive.symbols)
    if born.species is not None:
        pairs = zip(born.species, symbols, strict=False)
        if len(born.species) != len(symbols) or not all(label.lower().startswith(s.lower()) for label, s in pairs):
            raise ValueError(f"its atoms are {' '.join(born.species):.60}, and the cell's {' '.join(symbols):.60}")
    if len(born.charges) == len(symbols):
        return born.charges
    distinct = len(Symmetry(phonon.primitive, symprec=_SYMMETRY_TOLERANCE).get_independent_atoms())
    if len(born.charges) != distinct:
        raise ValueError(
            f"it has {len(born.charges)} charges, and the cell {len(symbols)} atoms, of which {distinct} are distinct"
        )
    rows = [" ".join(map(str, tensor.ravel())) for tensor in (born.dielectric, *born.charges)]
    return parse_BORN_from_strings("\n".join(["1", *rows]), phonon.primitive, symprec=_SYMMETRY_TOLERANCE)["born"]


def set_born_charges(phonon: Any, born: Born, name: str | os.PathLike) -> None:
    """Give phonopy the non-analytic term that splits the LO and TO modes, with charges that sum to zero."""
    from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # phonopy's own, of the same faults
        try:
            stated = _for_all_atoms(born, phonon)
        except ValueError as error:
            raise ValueError(f"{name} does not fit this cell: {error}") from None
        neutral = stated - stated.mean(axis=0)
        charges, dielectric = symmetrize_borns_and_epsilon(
            neutral, born.dielectric, phonon.primitive, symprec=_SYMMETRY_TOLERANCE
        )
    if max(abs(charges - neutral).max(), abs(dielectric - born.dielectric).max()) > _UNLIKE:
        raise ValueError(f"the tensors in {name} lack this crystal's symmetry: its axes or its atoms' order may differ")
    if (excess := abs(stated - neutral).max()) > _UNLIKE:
        warnings.warn(
            f"the charges in {name} are shifted by {excess:.2f} to sum to zero: they may need more k-points",
            stacklevel=2,
        )
    phonon.nac_params = {"born": charges, "dielectric": dielectric, "factor": _COULOMB}


def _without_rigid_motions(constants: Array, structure: Structure, masses: Array) -> Array:
    """Project a molecule's translations and rotations out of its force constants, in mass-weighted coordinates."""
    fractions = structure.fractions
    positions = (fractions - vacuum_gaps(fractions)[0]) % 1 @ structure.cell  # in one piece
    positions -= np.average(positions, axis=0, weights=masses)
    motions = [motion for axis in np.eye(3) for motion in (np.tile(axis, (len(masses), 1)), np.cross(axis, positions))]
    roots = np.repeat(np.sqrt(masses), 3)
    vectors, sizes, _ = np.linalg.svd((np.reshape(motions, (6, -1)) * roots).T, full_matrices=False)
    rigid = vectors[:, sizes > _LINEAR * sizes.max()]
    projector = np.eye(len(roots)) - (rigid / roots[:, None]) @ (rigid.T * roots)
    matrix = projector.T @ constants.swapaxes(1, 2).reshape(len(roots), -1) @ projector
    return np.ascontiguousarray(matrix.reshape(len(masses), 3, len(masses), 3).swapaxes(1, 2))


def fit_force_constants(phonon: Any, forces: Array, molecule: Structure | None) -> None:
    """Find the force constants from each displacement's forces, and impose the acoustic sum rule."""
    phonon.forces = forces
    phonon.produce_force_constants(calculate_full_force_constants=False)
    phonon.symmetrize_force_constants(level=3)
    if molecule:
        phonon.force_constants = _without_rigid_motions(phonon.force_constants, molecule, phonon.primitive.masses)
