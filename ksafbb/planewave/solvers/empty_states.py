"""Solves for the unoccupied levels of the converged Hamiltonian."""

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, diagonal_matrix
from ...stiefel.constraints import Grassmann, Stiefel
from ..basis.atom_centred import AtomCentred, Group
from ..basis.stacks import Stack
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..terms.exact_exchange import ExactExchange
from .eigensolver import independent_combinations, lowest_states, smooth_noise
from .objective import Orbitals

_EMPTY = 1e-13  # electrons: an orbital that holds fewer can be replaced without a trace in the energy
_SPARE = 2  # states solved loosely above those wanted, which converge slowly from noise without them
_SPARE_WITH_EXCHANGE = 4  # bands, and a quarter of the empty ones more
_STEPS = 200
_EXCHANGE_BUILDS, _LEVEL_CHANGE = 30, 1e-4  # on the empty states, until their levels change less
_CROWDED = 0.1  # states for each plane wave
# Residuals, whose square is about the error of a level. With smearing the empty states lie far above the Fermi level.
_TOLERANCE, _SMEARED_TOLERANCE = 1e-4, 2e-3


def empty_states(
    hamiltonian: Hamiltonian, stack: Stack, occupied: Array, count: int, tolerance: float, start: Array
) -> tuple[Array, Array]:
    """Find the `count` lowest states orthogonal to `occupied`, starting from the columns of `start` and noise."""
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
    """Return `bands` orbitals in each channel, of which the empty ones are eigenstates too."""
    if hamiltonian.ks.terms.exchange:
        return _with_exchange(hamiltonian, hamiltonian.ks.terms.exchange, orbitals, bands)
    return _solve_empty(hamiltonian, orbitals, [bands] * len(orbitals.coefficients))


def _with_exchange(hamiltonian: Hamiltonian, exchange: ExactExchange, orbitals: Orbitals, bands: int) -> Orbitals:
    """Solve the empty states and rebuild the ACE operator on them in turn, until their levels settle.

    That operator puts every state outside its span too high, so a level that exchange pulls below its neighbours would
    never be found. So the span first takes in the atoms' orbitals, which exchange lowers most, and then spare bands.
    """
    stacks, world, counts = hamiltonian.ks.basis.stacks, hamiltonian.ks.basis.layout.world, []
    for stack, occupations in zip(stacks, orbitals.occupations, strict=True):
        empty = bands - _count_filled(occupations)
        spare = _SPARE_WITH_EXCHANGE + empty // 4 if empty else 0
        counts.append(min(bands + spare, int(stack.spheres.sizes.min())))
    if some_empty := any(world.join([_count_filled(occupations) < bands for occupations in orbitals.occupations])):
        exchange.extend(stacks, *_with_atomic_orbitals(hamiltonian.ks, orbitals))
    found = _solve_empty(hamiltonian, orbitals, counts)
    for _ in range(_EXCHANGE_BUILDS if some_empty else 0):
        exchange.extend(stacks, found.coefficients, found.occupations)
        before, found = found.levels, _solve_empty(hamiltonian, found, counts)
        changes = [abs(new - old)[:, :bands].max() for new, old in zip(found.levels, before, strict=True)]
        if max(world.join(changes)) < _LEVEL_CHANGE:
            break
    return Orbitals(
        [np.ascontiguousarray(x[..., :bands]) for x in found.coefficients],
        [matrix[:, :bands, :bands] for matrix in found.hamiltonians],
        [occupations[:, :bands] for occupations in found.occupations],
    )


def _with_atomic_orbitals(ks: KohnSham, orbitals: Orbitals) -> tuple[Blocks, Blocks]:
    """Return the orbitals and their occupations, followed by what the atoms' orbitals add to their span."""
    structure, algebra = ks.model.structure, ks.basis.layout.algebra
    if not structure.symbols:
        return orbitals.coefficients, orbitals.occupations
    groups = [Group(ks.basis.free_atoms[kind].orbitals, atoms) for kind, atoms in structure.species().items()]
    for group in groups:
        group.radials.prepare(np.sqrt(2 * ks.basis.settings.ecut))

    def task(stack: Stack, x: Array, f: Array) -> tuple[Array, Array]:
        atomic = AtomCentred(stack.spheres, groups, structure.fractions).bras(x.dtype, slice(None))
        atomic = np.ascontiguousarray(adjoint(atomic))
        new = algebra.subtract_product(atomic, x, algebra.gram(ks.projectors.weighted(stack.spheres, x), atomic))
        new = algebra.multiply(new, independent_combinations(algebra.gram(new, new)))
        return np.concatenate([x, new], axis=2), np.pad(f, [(0, 0), (0, new.shape[2])])

    pairs = ks.basis.schedule.map(task, ks.basis.stacks, orbitals.coefficients, orbitals.occupations)
    return [x for x, _ in pairs], [f for _, f in pairs]


def _count_filled(occupations: Array) -> int:
    """Count a stack's orbitals up to the last that holds any electrons."""
    return int(np.flatnonzero((abs(occupations) > _EMPTY).any(axis=0)).max(initial=-1)) + 1


def _solve_empty(hamiltonian: Hamiltonian, orbitals: Orbitals, counts: list[int]) -> Orbitals:
    """Keep each stack's filled orbitals, and add eigenstates until it has its count."""
    ks = hamiltonian.ks
    tolerance = _SMEARED_TOLERANCE if ks.model.smearing else _TOLERANCE

    def task(stack: Stack, constraint: Grassmann, bands: int, x: Array, matrix: Array, f: Array) -> tuple[Array, ...]:
        if (filled := _count_filled(f)) < bands:
            kept, start = (np.ascontiguousarray(part) for part in np.split(x, [filled], axis=2))
            levels, new = empty_states(hamiltonian, stack, kept, bands - filled, tolerance, start)
            x, inner = constraint.restore(np.concatenate([kept, new], axis=2)), matrix[:, :filled, :filled]
            matrix = diagonal_matrix(np.pad(levels, [(0, 0), (filled, 0)])).astype(matrix.dtype)
            matrix[:, :filled, :filled] = inner
        return x, matrix, np.pad(f, [(0, 0), (0, bands - f.shape[1])])

    solved = ks.basis.schedule.map(task, ks.basis.stacks, ks.constraints, counts, *orbitals)
    return Orbitals(*map(list, zip(*solved, strict=True)))


def gap_between(ks: KohnSham, occupied: Blocks, empty: Blocks) -> float:
    """Return the gap from the highest occupied level to the lowest empty one, in the spin where it is least."""
    edges = [(s.spin, o.max(), e.min(initial=np.inf)) for s, o, e in zip(ks.basis.stacks, occupied, empty, strict=True)]
    spins, tops, bottoms = np.transpose(ks.basis.layout.across.join(edges))
    return float(min(bottoms[spins == spin].min() - tops[spins == spin].max() for spin in set(spins)))
