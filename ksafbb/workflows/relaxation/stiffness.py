"""A model Hessian from springs for bonds and angles, after Lindh et al. (Chem. Phys. Lett. 241, 423, 1995).

Covalent radii set its scale, so that it serves any elements, and a strain stretches the same springs.
"""

import itertools

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ...stiefel.algebra import Array

_STRETCH = 60.0  # eV, over the squared sum of the radii: Badger's rule, roughly
_DECAY = 6.0  # of a spring with its length, in sums of the radii
_REACH, _SHORTEST = 1.7, 0.8  # in those sums
_BONDED = 0.2  # the least order of a bond that has angles
_BEND, _SHEAR = 0.07, 0.02  # of an angle, and across a bond, against the stretch
_FULL_SHELL = 4.0  # bonds: an atom with more shares its electrons among them
_STRAIGHT = 0.3  # sine
_LEAST, _LEAST_MODULUS = 0.4, 0.03  # eV/Å^2 and eV/Å^3

Bonds = tuple[Array, Array, Array]  # of one atom: the other atoms, the vectors to them, and the orders


def _orders(lengths: Array) -> Array:
    """Return the orders of bonds, from their lengths in sums of the radii."""
    return np.exp(_DECAY * (1 - np.maximum(lengths, _SHORTEST)))


def _bonds(atoms: Atoms) -> list[Bonds]:
    radii, periodic, found = covalent_radii[atoms.numbers], atoms.pbc.any(), []
    cell = atoms.cell.array if periodic else np.eye(3)
    inverse = np.linalg.inv(cell)
    counts = (2 * _REACH * radii.max() * np.linalg.norm(inverse, axis=0) + 0.5).astype(int) * periodic
    images = np.array(list(itertools.product(*(range(-n, n + 1) for n in counts)))) @ cell
    for position, radius in zip(atoms.positions, radii, strict=True):
        nearest = atoms.positions - position
        vectors = nearest - periodic * (nearest @ inverse).round() @ cell + images[:, None]
        lengths = np.linalg.norm(vectors, axis=2) / (radii + radius)
        near = (lengths < _REACH) & (lengths > 0)
        found.append((near.nonzero()[1], vectors[near], _orders(lengths[near])))
    return found


def _between_bonds(vectors: Array, springs: Array, bends: Array) -> Array:
    """Return the Hessian by one atom's bond vectors, with half of each stretch. Axes: (bond, xyz, bond, xyz)."""
    lengths = np.linalg.norm(vectors, axis=1)
    units, result = vectors / lengths[:, None], np.zeros((len(vectors), 3, len(vectors), 3))
    for bond, (unit, spring) in enumerate(zip(units, springs, strict=True)):
        result[bond, :, bond] = spring / 2 * (np.outer(unit, unit) + _SHEAR * np.eye(3))
    for a, b in itertools.combinations(np.flatnonzero(bends), 2):
        cosine = units[a] @ units[b]
        if (sine := np.sqrt(max(1 - cosine**2, 0.0))) > _STRAIGHT:
            slopes = [(cosine * units[i] - units[j])[None] / (sine * lengths[i]) for i, j in ((a, b), (b, a))]
        else:  # it bends in two directions
            slopes = [(np.eye(3) - np.outer(units[i], units[i])) / lengths[i] for i in (a, b)]
            slopes[1] *= -np.sign(cosine)
        for (i, first), (j, second) in itertools.product(zip((a, b), slopes, strict=True), repeat=2):
            result[i, :, j] += bends[a] * bends[b] * lengths[a] * lengths[b] * first.T @ second
    return result


def _springs(atoms: Atoms, bonds: list[Bonds]) -> list[tuple[Array, Array]]:
    """Return the stretching constants of each atom's bonds, and the factors whose products are the bends."""
    radii, found = covalent_radii[atoms.numbers], []
    shares = np.array([_FULL_SHELL / max(np.sum(np.minimum(2 * orders, 1)), _FULL_SHELL) for *_, orders in bonds])
    for radius, share, (others, _, orders) in zip(radii, shares, bonds, strict=True):
        springs = _STRETCH * orders / (radius + radii[others]) ** 2 * np.sqrt(share * shares[others])
        found.append((springs, np.sqrt(_BEND * springs) * share * (orders > _BONDED)))
    return found


def restoring_forces(atoms: Atoms, move: Array) -> Array:
    """Return the pull of the bonds that a straight move stretches in second order, as in a group that turns.

    Each spring is as stiff as it is after the move, where the Hessian that bears this pull is taken.
    """
    bonds, forces, radii = _bonds(atoms), np.zeros(move.shape), covalent_radii[atoms.numbers]
    for atom, ((others, vectors, orders), (springs, _)) in enumerate(zip(bonds, _springs(atoms, bonds), strict=True)):
        moved = vectors + move[others] - move[atom]
        lengths = np.linalg.norm(moved, axis=1)
        excess = lengths - np.sum(moved * vectors, axis=1) / np.linalg.norm(vectors, axis=1)
        reduced = lengths / (radii[atom] + radii[others])
        forces[atom] = springs * _orders(reduced) * (reduced < _REACH) / orders * excess / lengths @ moved
    return forces


def model_hessian(atoms: Atoms) -> Array:
    """Return the springs' Hessian by the positions, and by the nine components of a strain that moves the atoms."""
    bonds, size = _bonds(atoms), 3 * len(atoms)
    volume = atoms.cell.volume if atoms.pbc.any() else 0.0
    hessian = np.diag([_LEAST] * size + [_LEAST_MODULUS * volume] * 9)
    for atom, ((others, vectors, _), (springs, bends)) in enumerate(zip(bonds, _springs(atoms, bonds), strict=True)):
        count = len(others)
        moves = np.kron(np.hstack([np.eye(count), -np.ones((count, 1))]), np.eye(3))
        slopes = np.hstack([moves, np.einsum("xy,bz->bxyz", np.eye(3), vectors).reshape(3 * count, 9)])
        places = np.append(3 * np.append(others, atom)[:, None] + np.arange(3), size + np.arange(9))
        local = _between_bonds(vectors, springs, bends).reshape(3 * count, 3 * count)
        np.add.at(hessian, np.ix_(places, places), slopes.T @ local @ slopes)
    return hessian
