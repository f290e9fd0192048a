"""Makes a guess from the orbitals of another geometry, cell, cutoff, functional, spin or k-mesh."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array, Blocks, adjoint, in_double, in_single
from ...stiefel.constraints import Grassmann
from ...stiefel.multisecant import Multisecant
from ..basis.spheres import complex_from_real
from ..basis.stacks import Stack, stacked
from ..energy.kohn_sham import KohnSham
from ..solvers.eigensolver import independent_combinations, smooth_noise
from ..solvers.preconditioner import SoftStates
from .atomic import AtomicOrbitals, Guess, atomic_guess
from .extrapolation import MOST_GEOMETRIES, Snapshot, combine, fitted_weights, trajectory_weights

_NOISE_PER_BOHR = 0.01  # of an orbital's norm: a moved structure may have lost the symmetry of the old orbitals
_MOST_NOISE = 0.003
_LOST = 1e-4  # least eigenvalue of the overlap of orbitals that a lower cutoff has left usable
_WIDE_GAP = 0.1  # hartree
_UNPOLARISED = 3e-3  # in hartree between the spins' levels, and in electrons outside the other spin's orbitals
_SAME_CUTOFF = 0.05  # of the plane waves: with more, the old corrections may make the preconditioner indefinite
_SAME_CURVATURE = 0.5  # bohr that an atom may move before the secant pairs are forgotten


class WarmStart(NamedTuple):
    """Holds an earlier run's orbitals. Each row of `labels` has one channel, with all its plane waves."""

    symbols: tuple[str, ...]
    fractions: Array
    labels: Array  # (block, [spin, k-point])
    kpoints: Array
    millers: Blocks  # for each k-point
    coefficients: Blocks
    levels: Blocks
    moments: Array | None  # the initial ones
    gap: float = 0.0
    secants: Multisecant | None = None  # for this process's stacks
    soft: SoftStates | None = None  # likewise
    corrections: Blocks | None = None
    shapes: list[tuple[int, ...]] | None = None  # of those stacks
    history: tuple[Snapshot, ...] = ()  # of a scanner: this geometry, and then those before it

    @classmethod
    def of(cls, structure: Structure, labels: Any, kpoints: Array, millers: Blocks, **known: Any) -> "WarmStart":
        return cls(
            structure.symbols,
            structure.fractions,
            np.array(labels),
            kpoints,
            millers,
            moments=structure.moments,
            **known,
        )

    @property
    def has_spinors(self) -> bool:
        return len(self.coefficients[0]) == 2 * len(self.millers[self.labels[0, 1]])

    def has_basis(self, symbols: tuple[str, ...], labels: Any, kpoints: Array, millers: Blocks) -> bool:
        mine, theirs = (self.labels, self.kpoints, *self.millers), (labels, kpoints, *millers)
        return self.symbols == symbols and all(map(np.array_equal, mine, theirs))

    def following(self, last: "WarmStart | None") -> "WarmStart":
        """Add the history of `last` to this one's, if they share their plane waves and bands."""
        if (
            last is None
            or not self.history
            or not last.has_basis(self.symbols, self.labels, self.kpoints, self.millers)
        ):
            return self
        past = [one for one in last.history if last.shapes == self.shapes]
        is_again = np.array_equal(self.fractions, last.fractions)
        return self._replace(history=(*self.history, *past[is_again:])[:MOST_GEOMETRIES])


def shapes_of(ks: KohnSham) -> list[tuple[int, ...]]:
    """List the shapes of this process's blocks of orbitals."""
    return [(*stack.spheres.kinetic.shape, stack.bands) for stack in ks.basis.stacks]


def _keeps_magnetic_order(ks: KohnSham, previous: WarmStart) -> bool:
    """Tell whether the earlier run began with the moments that are asked for, and has not lost them."""
    moments = ks.model.structure.moments
    if moments is None or not moments.any() or previous.has_spinors:  # `in_spinors` has compared those
        return True
    if previous.moments is None or not np.array_equal(np.sign(moments), np.sign(previous.moments)):
        return False
    return is_magnetised(ks, previous)


def is_magnetised(ks: KohnSham, previous: WarmStart) -> bool:
    """Tell whether a collinear run's spins differ. Equal ones are a stationary point, which a descent never leaves."""
    up, *others = np.flatnonzero(previous.labels[:, 1] == 0)
    if not others or (ks.model.electrons.moment and not ks.model.electrons.free_moment):  # a fixed net moment
        return True
    filled, down = previous.coefficients[up][:, : max(int(ks.model.electrons.total) // 2, 1)], others[0]
    count = min(filled.shape[1], len(previous.levels[down]))
    outside = filled.shape[1] - np.linalg.norm(adjoint(previous.coefficients[down]) @ filled) ** 2
    return bool(max(outside, abs(previous.levels[up][:count] - previous.levels[down][:count]).max()) > _UNPOLARISED)


def _matching_block(previous: WarmStart, spin: int, k: Array) -> int | None:
    same_k = np.flatnonzero(abs(previous.kpoints[previous.labels[:, 1]] - k).max(axis=1) < 1e-9)
    return min(same_k.tolist(), key=lambda block: previous.labels[block, 0] != spin, default=None)


def _in_basis(stack: Stack, previous: WarmStart, channels: Blocks, blocks: list[int]) -> Array:
    """Copy an earlier channel into each member. The waves that both spheres hold keep their coefficients."""
    spheres = stack.spheres
    result = np.zeros((*spheres.kinetic.shape, stack.bands), spheres.dtype())
    for out, wanted, present, block in zip(
        result, spheres.miller[:, spheres.rows], spheres.present, blocks, strict=True
    ):
        coefficients, miller = channels[block][:, : stack.bands], previous.millers[previous.labels[block, 1]]
        if coefficients.dtype.kind != "c" and not spheres.real:
            coefficients = complex_from_real(coefficients)
        elif coefficients.dtype.kind == "c" and spheres.real:  # the real functions that best span the complex ones
            direct, mirrored = (1 + 1j) * coefficients, (1 - 1j) * coefficients[::-1]
            parts = np.hstack([(direct + mirrored).real, (direct + mirrored).imag])
            coefficients = np.linalg.svd(parts, full_matrices=False)[0][:, : coefficients.shape[1]]
        rows = np.repeat(miller, spheres.spinor, axis=0), wanted[present]
        keys = [
            indices @ np.array([1 << 42, 1 << 22, 2]) + np.arange(len(indices)) % spheres.spinor for indices in rows
        ]
        _, old, new = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
        out[new] = coefficients[old]
    return result


def all_orbitals(stack: Stack, previous: WarmStart) -> tuple[Array, Array]:
    """Return all the orbitals and levels of a run with the stack's k-points, however many bands the stack has."""
    blocks = [_matching_block(previous, stack.spin, k) or 0 for k in stack.spheres.kpoints]
    count = min(len(previous.levels[block]) for block in blocks)
    levels = np.array([previous.levels[block][:count] for block in blocks])
    return _in_basis(replace(stack, bands=count), previous, previous.coefficients, blocks), levels


def _dragged(ks: KohnSham, atomic: AtomicOrbitals, stack: Stack, orbitals: Array, old_fractions: Array) -> Array:
    """Move the part of the orbitals that lies in the atomic orbitals along with the atoms."""
    algebra = ks.basis.layout.algebra
    old, new = (in_double(atomic.functions(stack.spheres, f)) for f in (old_fractions, ks.model.structure.fractions))
    combinations = independent_combinations(algebra.gram(old, old))
    weights = combinations @ adjoint(combinations) @ algebra.gram(old, orbitals)
    return ks.projectors.constraint(stack.spheres).restore(algebra.subtract_product(orbitals, old - new, weights))


def _displacement(ks: KohnSham, fractions: Array, origin: Array) -> Array:
    shifts = fractions - origin
    return (shifts - shifts.round()) @ ks.model.structure.cell


def _with_noise(ks: KohnSham, stack: Stack, orbitals: Array, moved: float, seed: int) -> Array:
    return orbitals + min(_NOISE_PER_BOHR * moved, _MOST_NOISE) * smooth_noise(ks, stack, stack.bands, seed)


def with_snapshots(ks: KohnSham, previous: WarmStart) -> WarmStart:
    """Convert the history in a pickle of release 0.1.0, which has whole channels and lacks the last geometry."""
    if not previous.history or isinstance(previous.history[0], Snapshot):
        return previous
    if ks.model.is_ensemble or previous.shapes != shapes_of(ks):
        return previous._replace(history=())
    history = [
        Snapshot(fractions, [in_single(x) for x in stacked(ks.basis.stacks, ks.basis.layout.mine(channels))], None)
        for fractions, channels, *_ in ((previous.fractions, previous.coefficients), *previous.history)
    ]
    return previous._replace(history=tuple(history))


def mirrored(ks: KohnSham, at_rest: WarmStart, opposite: WarmStart) -> WarmStart:
    """Add the history that extrapolates from the opposite displacement through the geometry at rest.

    That start is right to first order in the displacement. `ks` is the opposite run's energy, whose bands may have
    grown. Without the same plane waves and enough bands, nothing is added.
    """
    basis = ks.basis
    is_alike = at_rest.has_basis(opposite.symbols, basis.channels, basis.kpoints.points, basis.millers)
    is_whole = all(x.shape[1] >= max(basis.bands) for x in at_rest.coefficients)
    if not (is_alike and is_whole):
        return at_rest

    def snapshot(source: WarmStart) -> Snapshot:
        orbitals, levels = [], []
        for stack in basis.stacks:
            blocks = [_matching_block(source, stack.spin, k) or 0 for k in stack.spheres.kpoints]
            orbitals.append(in_single(_in_basis(stack, source, source.coefficients, blocks)))
            levels.append(np.array([source.levels[block][: stack.bands] for block in blocks]))
        return Snapshot(source.fractions, orbitals, levels if ks.model.smearing else None)

    return at_rest._replace(history=(snapshot(at_rest), snapshot(opposite)), shapes=opposite.shapes)


def _extrapolated(ks: KohnSham, previous: WarmStart, moved: float, seed: int) -> Guess:
    """Extrapolate from the geometries in the history, which have these plane waves.

    Off a trajectory, each one's orbitals first move with the atoms, and the weights fit what that has missed.
    """
    history = previous.history
    moves = np.array([_displacement(ks, ks.model.structure.fractions, past.fractions) for past in history])
    along = trajectory_weights(moves, not ks.model.is_ensemble and previous.gap > _WIDE_GAP)
    weights, atomic = (fitted_weights(moves), AtomicOrbitals(ks)) if along is None else (along, None)
    history = history[: len(weights)]

    def task(block: int, stack: Stack, constraint: Grassmann) -> tuple[Array, Array]:
        orbitals = [past.orbitals[block] for past in history]
        if atomic:
            pairs = zip(orbitals, history, strict=True)
            orbitals = [_dragged(ks, atomic, stack, in_double(x), past.fractions) for x, past in pairs]
        levels = [past.levels[block] for past in history if past.levels]
        x, eta = combine(ks.basis.layout.algebra, weights, orbitals, levels)
        if eta is None:
            eta = np.array(
                [previous.levels[_matching_block(previous, stack.spin, k) or 0] for k in stack.spheres.kpoints]
            )
        return constraint.restore(_with_noise(ks, stack, x, moved, seed) if atomic else x), eta[..., : stack.bands]

    found = ks.basis.schedule.map(task, range(len(ks.constraints)), ks.basis.stacks, ks.constraints)
    orbitals, levels = map(list, zip(*found, strict=True))
    return Guess(orbitals, levels, previous.gap, corrections=previous.corrections, is_on_trajectory=not atomic)


def warm_guess(ks: KohnSham, previous: WarmStart, seed: int) -> Guess | None:
    """Make a guess from earlier orbitals, or return None if they are of no use.

    A channel that they cannot fill takes the atomic guess.
    """
    if not _keeps_magnetic_order(ks, previous):
        return None
    structure, world = ks.model.structure, ks.basis.layout.world
    moved = 0.0
    if structure.symbols and previous.symbols == structure.symbols:
        moved = float(np.linalg.norm(_displacement(ks, structure.fractions, previous.fractions), axis=1).max())
    alike = previous.has_basis(structure.symbols, ks.basis.channels, ks.basis.kpoints.points, ks.basis.millers)
    alike = all(world.join([alike and shapes_of(ks) == previous.shapes]))
    learnt: dict[str, Any] = (
        {"secants": previous.secants, "soft": previous.soft} if alike and moved < _SAME_CURVATURE else {}
    )
    if alike and moved and previous.history and (previous.history[0].levels is None) == (not ks.model.smearing):
        return _extrapolated(ks, previous, moved, seed)._replace(**learnt)
    atomic = AtomicOrbitals(ks) if moved else None

    def task(stack: Stack, constraint: Grassmann) -> tuple[Array, Array | None, Array | None]:
        """Return which members are filled, and their orbitals and levels. The others hold noise."""
        matches = [_matching_block(previous, stack.spin, k) for k in stack.spheres.kpoints]
        found = np.array([b is not None and previous.coefficients[b].shape[1] >= stack.bands for b in matches])
        if not found.any():
            return found, None, None
        blocks = [matches[member if filled else found.argmax()] or 0 for member, filled in enumerate(found)]
        x = _in_basis(stack, previous, previous.coefficients, blocks)
        found &= np.linalg.eigvalsh(ks.basis.layout.algebra.gram(x, x))[:, 0] > _LOST
        if not found.all():
            x[~found] = smooth_noise(ks, stack, stack.bands, seed)[~found]
        if atomic:
            x = _with_noise(ks, stack, _dragged(ks, atomic, stack, x, previous.fractions), moved, seed)
        return found, constraint.restore(x), np.array([previous.levels[block][: stack.bands] for block in blocks])

    found, orbitals, levels = map(list, zip(*ks.basis.schedule.map(task, ks.basis.stacks, ks.constraints), strict=True))
    if all(world.join([members.all() for members in found])):
        growth = len(ks.basis.millers[0]) / len(previous.millers[0]) - 1
        serve = previous.symbols == structure.symbols and abs(growth) < _SAME_CUTOFF
        corrections = previous.corrections if serve else None
        return Guess(orbitals, levels, previous.gap, corrections=corrections, **learnt)
    # With smearing, levels from two Hamiltonians would not share a Fermi level.
    if ks.model.is_ensemble or not any(world.join([members.any() for members in found])):
        return None
    guess = atomic_guess(ks, seed)
    for index, (members, x) in enumerate(zip(found, orbitals, strict=True)):
        if x is not None:
            guess.orbitals[index] = np.where(members[:, None, None], x, guess.orbitals[index])
    return guess
