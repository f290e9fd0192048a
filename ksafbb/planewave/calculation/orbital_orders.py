"""Lists the orbital orders that are worth a trial: ways to fill the open shells, distinct under the space group.

The energy is stationary where the filled orbitals are quantised along an axis of the site, and its minima mostly lie
there. So these take the place of a scan over all diagonal occupation matrices.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core.harmonics import of_l, rotation_matrix
from ...core.structure import Structure
from ...stiefel.algebra import Array
from ...symmetry import orbital_order, space_group
from ...symmetry.pairs import with_parameters
from ...symmetry.space_group import Operations
from ..basis.choices import crystal_operations
from ..energy.kohn_sham import KohnSham
from .open_shells import SAME_FILLING, OpenShell, is_same_filling, outer_electrons, separations

Order = dict[int, Array]  # by atom, the projectors on the filled orbitals. Axes: (up and down, m, m)
_MOST_ORDERS, _MOST_ALTERNATING = 8, 2
_AXIAL_FIELD, _DEGENERATE = 0.2, 1e-4  # in units of the ligand field's splitting
_NEARLY_CUBIC = 0.02  # in the same units: the spread of three levels if the bonds are a few degrees off
_OXIDISING = 3  # the least charge of an ion that may leave a hole on its ligands
_NEAR = 0.02  # electrons: what a turn of 0.14 radians moves
_TURN = 0.1  # radians


def _face_normals(directions: Array) -> Array:
    """Return the normal of one face of the ligands' polyhedron, and for an octahedron those of all four kinds."""
    face = [0]
    for _ in range(2):
        face.append(next(i for i in np.argsort(-directions @ directions[face].sum(axis=0)) if i not in face))
    signs = np.vstack([np.ones(3), 1 - 2 * np.eye(3)])[: 4 if len(directions) == 6 else 1]
    normals = signs @ directions[face]
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)


def _axes(shell: OpenShell, rotations: Array) -> list[Array]:
    """List the direction of the shortest bond, and the axes of these Cartesian rotations and mirrors.

    Nearly cubic ligands add their own threefold axes, which the crystal may lack.
    """
    directions = shell.bonds / np.linalg.norm(shell.bonds, axis=1, keepdims=True)
    proper, levels = rotations * np.linalg.det(rotations)[:, None, None], np.linalg.eigvalsh(shell.field)
    candidates = [np.linalg.eigh(rotation + rotation.T)[1][:, -1] for rotation in proper if np.trace(rotation) < 2.99]
    is_cubic = len(directions) > 3 and (levels[2:] - levels[:-2]).min() < _NEARLY_CUBIC
    if is_cubic and (len(directions) == 6 or abs(np.trace(proper, axis1=1, axis2=2)).min() > 0.01):
        candidates += list(_face_normals(directions))
    axes = [directions[0]]
    for axis in candidates:
        if abs(np.array(axes) @ axis).max() < 0.999:
            axes.append(axis)
    return axes


def _axial_field(l: int, axis: Array) -> Array:
    """Return a field that rises from 0 to 1 with |m| about an axis."""
    cross = np.cross(np.eye(3), axis)
    turn = rotation_matrix(l, np.eye(3) + np.sin(_TURN) * cross + (1 - np.cos(_TURN)) * cross @ cross)[of_l(l), of_l(l)]
    return (np.eye(len(turn)) - (turn + turn.T) / 2) / (1 - np.cos(l * _TURN))  # the turn's levels are cos(m _TURN)


def _fillings_of_spin(shell: OpenShell, count: int, field: Array) -> list[Array]:
    """List the ways to fill this field's orbitals near the frontier that split no degenerate set."""
    sure, close = shell.frontier(count)
    levels, mixing = np.linalg.eigh(close.T @ field @ close)
    fillings = []
    for chosen in map(list, itertools.combinations(range(len(levels)), count - sure.shape[1])):
        if not (abs(np.subtract.outer(levels[chosen], np.delete(levels, chosen))) < _DEGENERATE).any():
            filled = np.hstack([sure, close @ mixing[:, chosen]])
            fillings.append(filled @ filled.T)
    return fillings


class OrbitalOrders:
    """Plans the orders of some open shells. Sites that differ only in their moments or labels are filled alike."""

    def __init__(self, ks: KohnSham, shells: list[OpenShell]) -> None:
        self._model, self._shells = ks.model, {shell.atom: shell for shell in shells}
        structure, settings = ks.model.structure, replace(ks.basis.settings, symmetry=True)
        chemical = space_group.operations_of(replace(structure, labels=(), moments=None))
        plain_first = np.argsort(-abs(np.trace(chemical.rotations, axis1=1, axis2=2)), kind="stable")
        self._chemical = _Action(structure, chemical.where(plain_first), shells)
        own = crystal_operations(structure, settings, False) if settings.has_kpoints else None
        own = with_parameters(structure, own or space_group.operations_of(structure), ks.model.hubbard_parameters)
        self._own = _Action(structure, own, shells)
        self._sets: dict[int, dict[int, int]] = {}  # by a set's first site: the operation that takes it to each site
        for shell in shells:
            if not any(shell.atom in sites for sites in self._sets.values()):
                sites = self._sets[shell.atom] = {}
                for operation, image in enumerate(self._chemical.images[:, shell.atom].tolist()):
                    if image in self._shells and self._shells[image].counts == shell.counts:
                        sites.setdefault(image, operation)

    def _site_operations(self, atom: int) -> Array:
        return np.flatnonzero(self._chemical.images[:, atom] == atom)

    def _fillings(self, shell: OpenShell) -> list[Array]:
        """List a site's distinct fillings: the most symmetric first, and then the nearest to what was found."""
        own = self._own.turns[shell.l][self._own.images[:, shell.atom] == shell.atom][:, None]
        axes = _axes(shell, self._chemical.cartesian[self._site_operations(shell.atom)])
        fields = [shell.field + _AXIAL_FIELD * _axial_field(shell.l, axis) for axis in axes]
        fields.append(shell.field - shell.occupations.sum(axis=0))
        ranked = []
        for (rank, counts), field in itertools.product(enumerate(shell.configurations), fields):
            spins = [_fillings_of_spin(shell, count, field) for count in counts]
            pairs = zip(*spins, strict=True) if counts[0] == counts[1] else itertools.product(*spins)
            for filling in map(np.array, pairs):
                images = own @ filling @ own.swapaxes(2, 3)
                symmetry = np.sum(abs(images - filling).max(axis=(1, 2, 3)) < _DEGENERATE)
                ranked.append(((rank, -symmetry, -np.sum(filling * shell.occupations).round(3)), filling, images))
        distinct: list[Array] = []
        for _, filling, images in sorted(ranked, key=lambda entry: entry[0]):
            if len(distinct) < _MOST_ORDERS and not any(is_same_filling(images, known).any() for known in distinct):
                distinct.append(filling)
        return distinct

    def _spread(self, first: int, filling: Array) -> Order:
        """Copy a filling, the majority spin first, from the first site of a set to all its sites."""
        turns, order = self._chemical.turns[self._shells[first].l], {}
        for site, operation in self._sets[first].items():
            moved = turns[operation] @ filling @ turns[operation].T
            order[site] = moved[::-1] if self._shells[site].is_down else moved
        return order

    def _new(self, orders: list[Order], known: list[Order]) -> list[Order]:
        """Drop each order that the space group turns into a known or an earlier one."""
        kept = list(known)
        for order in orders:
            if not any(self._own.relates(order, other) for other in kept):
                kept.append(order)
        return kept[len(known) :]

    def is_near(self, first: Mapping[int, Array], second: Mapping[int, Array]) -> bool:
        """Tell whether two states' open shells have nearly the same occupation matrices, but for an operation."""
        return self._own.relates({atom: first[atom] for atom in self._shells}, dict(second), _NEAR)

    def uniform(self, are_whole: bool) -> list[Order]:
        """List orders in which equivalent sites are alike. If the shells `are_whole`, their own order is left out."""
        orders = self._in_step({first: self._shells[first] for first in self._sets})
        return self._new(orders, [self.found()] * are_whole)

    def _in_step(self, shells: dict[int, OpenShell]) -> list[Order]:
        """Make orders of the first filling of each set of sites, of the second, and so on."""
        fillings = {first: own for first, shell in shells.items() if (own := self._fillings(shell))}
        orders: list[Order] = [{} for _ in range(max(map(len, fillings.values()), default=0))]
        for (index, order), (first, own) in itertools.product(enumerate(orders), fillings.items()):
            order |= self._spread(first, own[index % len(own)])
        return orders

    def reduced(self, order: Order) -> list[Order]:
        """List orders in which a highly charged ion with a full majority spin takes an electron from its ligands."""
        shells = {}
        for first in filter(order.__contains__, self._sets):
            shell = self._shells[first]
            minority, majority = sorted(np.trace(order[first], axis1=1, axis2=2).round().astype(int).tolist())
            counts = majority, minority + 1
            charge = outer_electrons(self._model.structure.symbols[first], with_f=shell.l == 3) - majority - minority
            is_oxidising = charge >= _OXIDISING and minority + 1 < majority == 2 * shell.l + 1
            if is_oxidising and counts not in shell.configurations:
                shells[first] = shell._replace(configurations=[counts])
        return self._new([order | changed for changed in self._in_step(shells)], [])

    def found(self) -> Order:
        """Return the order of the most occupied orbitals."""
        return {atom: shell.filling()[:: -1 if shell.is_down else 1] for atom, shell in self._shells.items()}

    def _every_other(self, sites: list[int]) -> list[int]:
        """Choose sites so that nearest neighbours differ, as far as one pass achieves it."""
        signs = np.zeros(len(sites))
        for index, site in enumerate(sites):
            distances = np.linalg.norm(separations(self._model.structure, site)[sites], axis=2)
            signs[index] = -1 if np.round(np.exp(-distances).sum(axis=1) @ signs, 12) > 0 else 1
        return [site for site, sign in zip(sites, signs, strict=True) if sign < 0]

    def alternating(self, order: Order) -> list[Order]:
        """List antiferro-orbital variants of an order: every other site is turned by one of its own operations.

        If they all leave its filling as it is, and there is just one other, as in an e_g pair, it gets that.
        """
        variants = [dict(order) for _ in range(_MOST_ALTERNATING)]
        for first, sites in self._sets.items():
            if first not in order or not (turned := self._every_other(list(sites))):
                continue
            own = self._chemical.turns[self._shells[first].l][self._site_operations(first)][:, None]
            filling = order[first][:: -1 if self._shells[first].is_down else 1]
            partners = own @ filling @ own.swapaxes(2, 3)
            if is_same_filling(partners, filling).all() and len(pair := self._fillings(self._shells[first])) == 2:
                partners = np.array(pair)
            overlaps = np.sum(partners * filling, axis=(1, 2, 3)).round(3)
            for variant, index in zip(variants, np.unique(overlaps, return_index=True)[1], strict=False):
                variant |= {site: n for site, n in self._spread(first, partners[index]).items() if site in turned}
        return self._new(variants, [order])


class _Action:
    """Holds what a group's operations do to the atoms and to their shells."""

    def __init__(self, structure: Structure, operations: Operations, shells: list[OpenShell]) -> None:
        self.images = space_group.atom_images(structure, operations)  # axes: (operation, atom)
        self.cartesian = space_group.in_cartesian(structure.cell, operations)
        self.turns = {l: orbital_order.shell_rotations(structure, operations, l) for l in {shell.l for shell in shells}}

    def relates(self, first: Order, second: Order, within: float = SAME_FILLING) -> bool:
        """Tell whether an operation turns one order into nearly the other."""

        def fits(operation: int, atom: int) -> bool:
            turn, target = self.turns[first[atom].shape[1] // 2][operation], second.get(self.images[operation, atom])
            return target is not None and bool(is_same_filling(turn @ first[atom] @ turn.T, target, within))

        return any(all(fits(operation, atom) for atom in first) for operation in range(len(self.images)))
