"""Unoccupied levels, from the converged Hamiltonian."""

import numpy as np

from ...stiefel.algebra import Array, Blocks, diagonal_matrix
from ...stiefel.constraints import Grassmann, Stiefel
from ..basis.stacks import Stack
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from .eigensolver import lowest_states, smooth_noise
from .objective import Orbitals

_EMPTY = 1e-13  # electrons: an orbital that holds fewer can be replaced without a trace in the energy
_SPARE = 2  # states solved loosely above those wanted, which converge slowly from noise without them
_STEPS = 200
_EXCHANGE_BUILDS, _LEVEL_CHANGE = 30, 1e-4  # on the empty states, until their levels change less
_CROWDED = 0.1  # states for each plane wave
# Residuals, whose square is about the error of a level. With smearing the empty states lie far above the Fermi level.
_TOLERANCE, _SMEARED_TOLERANCE = 1e-4, 2e-3


def empty_states(
    hamiltonian: Hamiltonian, stack: Stack, occupied: Array, count: int, tolerance: float, start: Array
) -> tuple[Array, Array]:
    """The `count` lowest states orthogonal to `occupied`, starting from the columns of `start` and from noise."""
    if not count:
        return np.zeros((len(start), 0)), start
    ks, size, held = hamiltonian.ks, stack.spheres.sizes.min(), occupied.shape[2]
    spare = 0 if start.shape[2] else min(_SPARE, size - held - count)
    if missing := count + spare - start.shape[2]:
        noise, kinetic = smooth_noise(ks, stack, missing, seed=1 << 31), stack.spheres.kinetic[..., None]
        if held + count < _CROWDED * size:
            start = np.concatenate([start, noise / (1 + 4 * kinetic)], axis=2, dtype=occupied.dtype)
        else:  # so many smooth columns would be dependent
            algebra, start = (
                ks.basis.layout.algebra,
                np.concatenate([start, noise * (1 + kinetic**2)], axis=2, dtype=occupied.dtype),
            )
            overlaps = algebra.gram(ks.projectors.weighted(stack.spheres, occupied), start)
            start = Stiefel(algebra).restore(algebra.subtract_product(start, occupied, overlaps))
    tolerances = np.array([tolerance] * count + [100 * tolerance] * spare)
    levels, states = lowest_states(hamiltonian, stack, start, tolerances, _STEPS, occupied)
    return levels[:, :count], np.ascontiguousarray(states[..., :count])


def with_empty_states(hamiltonian: Hamiltonian, orbitals: Orbitals, bands: int) -> Orbitals:
    """`bands` orbitals in each channel, of which the empty ones are eigenstates too."""
    ks, found = hamiltonian.ks, _solve_empty(hamiltonian, orbitals, bands)
    some_empty = any((abs(f) <= _EMPTY).all(axis=0).any() for f in found.occupations)
    for _ in range(_EXCHANGE_BUILDS if any(ks.basis.layout.world.join([some_empty])) else 0):
        if not ks.terms.exchange:
            break
        ks.terms.exchange.extend(ks.basis.stacks, found.coefficients, found.occupations)
        before, found = found.levels, _solve_empty(hamiltonian, found, bands)
        changes = [abs(new - old).max() for new, old in zip(found.levels, before, strict=True)]
        if max(ks.basis.layout.world.join(changes)) < _LEVEL_CHANGE:
            break
    return found


def _solve_empty(hamiltonian: Hamiltonian, orbitals: Orbitals, bands: int) -> Orbitals:
    ks = hamiltonian.ks
    tolerance = _SMEARED_TOLERANCE if ks.model.smearing else _TOLERANCE

    def task(stack: Stack, constraint: Grassmann, x: Array, matrix: Array, occupations: Array) -> tuple[Array, ...]:
        held = int(np.flatnonzero((abs(occupations) > _EMPTY).any(axis=0)).max(initial=-1)) + 1
        if held < bands:
            kept, start = (np.ascontiguousarray(part) for part in np.split(x, [held], axis=2))
            levels, new = empty_states(hamiltonian, stack, kept, bands - held, tolerance, start)
            x, inner = constraint.restore(np.concatenate([kept, new], axis=2)), matrix[:, :held, :held]
            matrix = diagonal_matrix(np.pad(levels, [(0, 0), (held, 0)])).astype(matrix.dtype)
            matrix[:, :held, :held] = inner
        return x, matrix, np.pad(occupations, [(0, 0), (0, bands - occupations.shape[1])])

    return Orbitals(
        *map(list, zip(*ks.basis.schedule.map(task, ks.basis.stacks, ks.constraints, *orbitals), strict=True))
    )


def gap_between(ks: KohnSham, occupied: Blocks, empty: Blocks) -> float:
    """From the highest occupied level of all k-points to the lowest empty one, in the spin where that is least."""
    edges = [(s.spin, o.max(), e.min(initial=np.inf)) for s, o, e in zip(ks.basis.stacks, occupied, empty, strict=True)]
    spins, tops, bottoms = np.transpose(ks.basis.layout.across.join(edges))
    return float(min(bottoms[spins == spin].min() - tops[spins == spin].max() for spin in set(spins)))
