"""Chooses the FFT grids, the symmetry operations, the k-points and the number of bands, and checks the cutoffs."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core import shell_occupations
from ...core.hubbard_parameters import HubbardParameters
from ...core.options import BEYOND_U
from ...core.structure import Mesh, Structure
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array, Blocks
from ...symmetry import kpoints, orbital_order, pairs, space_group
from ...symmetry.kpoints import KPoints
from ...symmetry.magnetic import SpinGroup, spin_group
from ...symmetry.space_group import Operations
from ..fields.grid import Grid, default_mesh, exact_mesh
from ..physics.electrons import Electrons
from ..physics.held_moments import HeldMoments
from ..physics.settings import Settings

TOP_BAND_LIMIT = 1e-4  # share of a full orbital that smearing may put in the top band
_INDEFINITE = -0.2  # an eigenvalue of S. A few published files go a little below 0, and still have a minimum
_LOST_AUGMENTATION = 0.0015  # electrons that a pair's augmentation charge may have left at the density's cutoff


def count_bands(electrons: Electrons, settings: Settings) -> tuple[int, ...]:
    """Return how many orbitals of each spin are minimised at first. With smearing the guess may add more."""
    per_spin, capacity, stated = electrons.per_spin, electrons.capacity, settings.bands
    if settings.occupations:
        needed = max(len(np.trim_zeros(row, "b")) for row in settings.occupations)
        if not stated or stated < needed:
            raise ValueError(f"bands={stated} is fewer than the {needed} that occupations fills")
        return tuple(stated if count else 0 for count in per_spin)
    if not settings.smearing:
        occupied = tuple(int(count) // capacity for count in per_spin)
        if stated is not None and stated < max(occupied):
            raise ValueError(f"bands={stated} is fewer than the {max(occupied)} occupied orbitals")
        return occupied
    filled = (sum(per_spin) / 2 if electrons.free_moment else max(per_spin)) / capacity
    if stated is not None and stated < filled - 1e-9:
        raise ValueError(f"bands={stated} is fewer than the {filled:g} orbitals that the electrons fill")
    most = max(per_spin) / capacity
    spinor = 2 if settings.noncollinear else 1  # so that no Kramers pair is split
    bands = stated or spinor * max(math.ceil(1.25 * most / spinor), math.ceil(most / spinor) + 4)
    return tuple(bands if count or electrons.free_moment else 0 for count in per_spin)


def meshes(structure: Structure, settings: Settings) -> tuple[Mesh, Mesh | None]:
    """Choose the sizes of the dense FFT grid, and of the smooth one if the orbitals have their own.

    Any grid that holds a product of two orbitals gives the same energy. With k-points the least one is worth the
    interpolation.
    """
    dense, needed = settings.mesh or default_mesh(structure.cell, settings.density_cutoff), 4 * settings.ecut
    if settings.density_cutoff < needed or (dense < exact_mesh(structure.cell, needed)).any():
        return dense, None
    smooth = default_mesh(structure.cell, needed)
    return dense, smooth if settings.density_cutoff > needed or (settings.has_kpoints and smooth != dense) else None


def aliases(structure: Structure, settings: Settings) -> bool:
    """Tell whether a stated mesh is too coarse for the density's cutoff."""
    return settings.mesh is not None and bool(
        (settings.mesh < exact_mesh(structure.cell, settings.density_cutoff)).any()
    )


def _uses_symmetry(structure: Structure, settings: Settings) -> bool:
    # pw.x averages a partly filled shell over the group at Gamma too, unless its k-points are "gamma".
    gains = settings.has_kpoints or bool(settings.occupations and settings.kstars)
    return settings.symmetry and gains and settings.external is None and bool(structure.symbols)


def _keeps_plane(rotations: Array) -> Array:
    """Mark the rotations that map the plane of the first two lattice vectors onto itself."""
    return (rotations[:, 2, 0] == 0) & (rotations[:, 2, 1] == 0)


def _respected(operations: Operations, settings: Settings, exact: bool) -> Array:
    """Mark the operations that the k-mesh, a sheet, a sawtooth potential and the q-mesh of `exact` exchange respect."""
    rotations, translations = operations
    kept = np.ones(len(rotations), bool)
    if settings.kpoints is None and not any(settings.kshift) and not settings.kstars:
        kept &= space_group.maps_mesh(rotations.swapaxes(1, 2), settings.kmesh)
    if settings.krotations:
        allowed = {tuple(sign * entry for entry in row) for row in settings.krotations for sign in (1, -1)}
        kept &= [tuple(rotation.ravel()) in allowed for rotation in rotations]
    if exact:
        kept &= space_group.maps_mesh(rotations.swapaxes(1, 2), settings.exchange_mesh)
    if settings.isolated == "2d":
        kept &= _keeps_plane(rotations)
    if (axis := settings.field_axis) is not None:
        kept &= (rotations[:, axis] == np.eye(3)[axis]).all(axis=1) & (
            np.cos(2 * np.pi * translations[:, axis]) > 1 - 1e-9
        )
    return kept


def _spin_group(structure: Structure, settings: Settings, candidates: Operations | None = None) -> SpinGroup:
    """Find the group of the initial moments. A penalty that is fixed in space ties the spins to the lattice."""
    held = HeldMoments.of(structure, settings)
    if not held or not (held.is_polar or settings.hold_targets):
        return spin_group(structure, structure.moment_vectors, settings.spin_orbit, candidates)
    group = spin_group(structure, structure.moment_vectors, True, candidates)
    return group.where(held.is_kept_by(group.on_moments, space_group.atom_images(structure, group.operations)))


def crystal_operations(structure: Structure, settings: Settings, exact: bool) -> Operations:
    """Find the space group's operations that the discretisation respects.

    An unshifted k-mesh keeps those that map it onto itself. Any other k-points stand for their stars, and keep all.
    """
    if not _uses_symmetry(structure, settings):
        return space_group.IDENTITY
    if settings.noncollinear:
        operations = _spin_group(structure, settings).operations
    else:
        operations = space_group.operations_of(structure)
    operations = operations.where(_respected(operations, settings, exact))
    if settings.mesh and aliases(structure, settings):
        operations = space_group.on_mesh(operations, structure.cell, settings.mesh)
    return operations


def _stated_shells(structure: Structure, settings: Settings) -> dict[int, Array]:
    """Return the occupation matrices that atoms start from. Stated eigenvalues only tell atoms and spins apart."""
    eigenvalues = shell_occupations.by_atom(settings.hubbard_eigenvalues, structure, "starting_ns_eigenvalue")
    by_spin = {atom: [rows[rows[:, 0] == spin, 1:].tolist() for spin in (0, 1)] for atom, rows in eigenvalues.items()}
    kinds = [rows for pair in by_spin.values() for rows in pair]
    marks = {atom: np.reshape([kinds.index(rows) for rows in pair], (2, 1, 1)) for atom, pair in by_spin.items()}
    return marks | shell_occupations.by_atom(settings.hubbard_occupations, structure)


def find_operations(structure: Structure, settings: Settings, exact: bool) -> Operations:
    """Find the operations that the run may use: those of the crystal that leave DFT+U's parameters and occupations."""
    parameters = HubbardParameters.of(structure, settings)
    operations = pairs.with_parameters(structure, crystal_operations(structure, settings, exact), parameters)
    if not (stated := _stated_shells(structure, settings)):
        return operations
    return space_group.subgroup(operations, orbital_order.preserves(structure, operations, stated))


def find_spin_group(structure: Structure, settings: Settings, operations: Operations) -> SpinGroup | None:
    """Find what the run's operations do to spinors, or return None if there are none."""
    if not settings.noncollinear:
        return None
    group = _spin_group(structure, settings, operations)
    is_free = structure.moment_vectors.any() and not _uses_symmetry(structure, settings)  # to leave the moments' plane
    return group._replace(spin_only=None, axis=group.axis if settings.symmetry else None) if is_free else group


def find_flip(
    structure: Structure, settings: Settings, exact: bool, operations: Operations, points: KPoints
) -> Operations | None:
    """Find an operation that exchanges an antiferromagnet's spins. Without it a descent may leave the order."""
    if not _uses_symmetry(structure, settings) or settings.spin or aliases(structure, settings):
        return None
    if len(set(settings.occupations or ())) > 1 or settings.noncollinear:  # a spin group has such operations already
        return None
    flips = space_group.spin_flips(structure)
    if not len(flips.rotations):
        return None
    stated = _stated_shells(structure, settings)
    flips = flips.where(_respected(flips, settings, exact) & orbital_order.preserves(structure, flips, stated, True))
    flips = flips.where(pairs.keeps_parameters(structure, flips, HubbardParameters.of(structure, settings), True))
    for index, rotation in enumerate(flips.rotations):
        if kpoints.is_invariant(points, operations.rotations, rotation):
            return flips.where(np.array([index]))
    return None


def _unfolding_rotations(
    structure: Structure, settings: Settings, exact: bool, known: Array | None = None
) -> Array | None:
    """Return the rotations whose stars the listed k-points stand for, if those are not just the crystal's own.

    `known` are rotations of the crystal, which may save a search for the lattice's.
    """
    if settings.krotations:
        return np.reshape(settings.krotations, (-1, 3, 3))
    if not _uses_symmetry(structure, settings):
        return None
    if not settings.kstars:  # DFT+U's lower symmetry must not change the k-points, or energies could not be compared
        may_be_lower = any(getattr(settings, name) for name in ("hubbard_occupations", *BEYOND_U))
        is_changed = may_be_lower and (settings.kpoints or any(settings.kshift))
        return np.unique(crystal_operations(structure, settings, exact).rotations, axis=0) if is_changed else None
    rotations = space_group.lattice_rotations(structure.cell, known)
    return rotations[space_group.maps_mesh(rotations.swapaxes(1, 2), settings.exchange_mesh)] if exact else rotations


def with_fixed_kpoints(structure: Structure, settings: Settings, exact: bool) -> Settings:
    """Return settings that sample the same k-points as this structure does, whatever symmetry a later one has."""
    is_plain_mesh = settings.kpoints is None and not any(settings.kshift) and not settings.kstars
    if is_plain_mesh or not _uses_symmetry(structure, settings):
        return settings
    rotations = _unfolding_rotations(structure, settings, exact)
    if rotations is None:
        rotations = np.unique(find_operations(structure, settings, exact).rotations, axis=0)
    return replace(settings, krotations=tuple(map(tuple, rotations.reshape(-1, 9).tolist())))


def find_kpoints(structure: Structure, settings: Settings, operations: Operations, exact: bool) -> KPoints:
    """Return the irreducible k-points and their weights."""
    if settings.kpoints is None:
        listed = kpoints.regular(settings.kmesh, settings.kshift)
    else:
        listed = KPoints(np.array(settings.kpoints)[:, :3], np.array(settings.kpoints)[:, 3])
        if not settings.symmetry and not settings.krotations:
            return listed._replace(weights=listed.weights / listed.weights.sum())
    rotations = _unfolding_rotations(structure, settings, exact, operations.rotations)
    if (group := find_spin_group(structure, settings, operations)) and group.spin_only is None:
        if rotations is not None:
            listed = kpoints.with_stars(listed, np.unique(np.concatenate([rotations, -rotations]), axis=0))
        return kpoints.irreducible(listed, group.on_kpoints, time_reversal=False)
    if rotations is not None:
        own = {matrix.tobytes() for matrix in (*operations.rotations, *-operations.rotations)}
        # If the crystal has them all, each star would only shrink to its point again.
        is_new = any(matrix.tobytes() not in own for matrix in rotations)
        listed = kpoints.with_stars(listed, rotations if is_new else space_group.IDENTITY.rotations)
    return kpoints.irreducible(listed, operations.rotations)


def check_meshes(structure: Structure, settings: Settings, grid: Grid, millers: Blocks, orbitals: int) -> None:
    """Refuse a cutoff or a mesh that cannot hold the orbitals, and warn of one that aliases the density."""
    lattice, cutoff, waves = structure.cell, settings.density_cutoff, min(map(len, millers))
    if orbitals > waves * (2 if settings.noncollinear else 1):
        raise ValueError(
            f"there are more orbitals ({orbitals}) than plane waves ({waves}): raise ecut={settings.ecut:g}"
        )
    if settings.mesh is not None or cutoff < 4 * settings.ecut:
        default = default_mesh(lattice, max(cutoff, 4 * settings.ecut))
        if (grid.mesh < np.max([np.ptp(miller, axis=0) + 1 for miller in millers], axis=0)).any():
            raise ValueError(f"mesh={grid.mesh} cannot hold the orbitals: the default is {default}")
        if cutoff < 4 * settings.ecut * (1 - 1e-9):
            warnings.warn(f"ecut_density={cutoff:g} is below 4 ecut, and cuts the density short", stacklevel=2)
        elif (grid.mesh < exact_mesh(lattice, cutoff) - 2).any():
            warnings.warn(f"mesh={grid.mesh} aliases the density: the default is {default}", stacklevel=2)


def check_augmentation(pseudos: Mapping[str, Pseudopotential], settings: Settings) -> None:
    """Refuse an indefinite overlap S, and warn of a density cutoff that cuts the augmentation charges short."""
    for kind, pseudo in pseudos.items():
        if not pseudo.augmentation:
            continue
        if (least := pseudo.least_overlap(settings.ecut)) <= 0:
            message = (
                f"the overlap of {kind}'s pseudopotential {pseudo.name} is not positive definite at ecut="
                f"{settings.ecut:g}: its least eigenvalue is {least:.2g}"
            )
            if least < _INDEFINITE:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)
        if pseudo.lost_augmentation(settings.density_cutoff) > _LOST_AUGMENTATION:
            warnings.warn(
                f"ecut_density={settings.density_cutoff:g} is too low for the augmentation charges of {kind} "
                f"({pseudo.name}): 8 to 12 times ecut is usual",
                stacklevel=2,
            )
