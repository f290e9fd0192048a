"""Solves for the unoccupied levels of the converged Hamiltonian."""

from functools import partial

import numpy as np

from ...stiefel.algebra import Array, Blocks, diagonal_matrix, in_single, squared_lengths
from ...stiefel.constraints import Grassmann, Stiefel
from ..basis.stacks import Stack
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from .eigensolver import lowest_states, smooth_noise
from .exact_span import ExactSpan, spare_bands
from .objective import Orbitals

_EMPTY = 1e-13  # electrons: an orbital that holds fewer can be replaced without a trace in the energy
_SPARE = 2  # states solved loosely above those wanted, which converge slowly from noise without them
_STEPS, _SINGLE_STEPS = 200, 60
_NOISE = 0.2  # beside a rough state: it brings in the lower ones that such states may lack
_CROWDED = 0.1  # states for each plane wave
# Residuals, whose square is about the error of a level. With smearing the empty states lie far above the Fermi level.
_TOLERANCE, _SMEARED_TOLERANCE = 1e-4, 2e-3


def empty_states(
    hamiltonian: Hamiltonian,
    stack: Stack,
    occupied: Array,
    count: int,
    tolerance: float,
    start: Array,
    rough: Array | None = None,
) -> tuple[Array, Array]:
    """Find the `count` lowest states orthogonal to `occupied`, starting from the columns of `start` and noise.

    Any `rough` states, such as those of the atomic guess, are mixed with that noise.
    """
    if not count:
        return np.zeros((len(start), 0)), start
    ks, size, held = hamiltonian.ks, stack.spheres.sizes.min(), occupied.shape[2]
    spare = 0 if start.shape[2] else min(_SPARE * stack.spheres.spinor, size - held - count)
    if missing := count + spare - start.shape[2]:
        noise, kinetic = smooth_noise(ks, stack, missing, seed=1 << 31), stack.spheres.kinetic[..., None]
        if held + count < _CROWDED * size:
            noise /= 1 + 4 * kinetic
            if rough is not None:
                lengths = np.sqrt(ks.basis.layout.pool.sum(squared_lengths(noise)))[:, None, : rough.shape[2]]
                noise[..., : rough.shape[2]] += rough[..., :missing] * lengths / _NOISE
            start = np.concatenate([start, noise], axis=2, dtype=occupied.dtype)
        else:  # so many smooth columns would be dependent
            algebra, start = (
                ks.basis.layout.algebra,
                np.concatenate([start, noise * (1 + kinetic**2)], axis=2, dtype=occupied.dtype),
            )
            overlaps = algebra.gram(ks.projectors.weighted(stack.spheres, occupied), start)
            start = Stiefel(algebra).restore(algebra.subtract_product(start, occupied, overlaps))
    tolerances = np.array([tolerance] * count + [100 * tolerance] * spare)
    if rough is not None and held + count < _CROWDED * size:  # single precision does all but the last step or two
        start = lowest_states(hamiltonian, stack, in_single(start), tolerances, _SINGLE_STEPS, in_single(occupied))[1]
    levels, states = lowest_states(hamiltonian, stack, start.astype(occupied.dtype), tolerances, _STEPS, occupied)
    return levels[:, :count], np.ascontiguousarray(states[..., :count])


def with_empty_states(
    hamiltonian: Hamiltonian, orbitals: Orbitals, bands: int, rough: Blocks | None = None
) -> Orbitals:
    """Return `bands` orbitals in each channel, of which the empty ones are eigenstates too. `rough` ones may help."""
    ks = hamiltonian.ks
    tolerance = _SMEARED_TOLERANCE if ks.model.smearing else _TOLERANCE
    if rough:
        ks.projectors.release()  # those in double precision would serve for single too

    def task(
        stack: Stack, constraint: Grassmann, x: Array, matrix: Array, f: Array, own: Array | None
    ) -> tuple[Array, ...]:
        solve = _with_exchange if ks.terms.exchange else partial(empty_states, rough=own)
        if (filled := _count_filled(f)) < bands:
            kept, start = (np.ascontiguousarray(part) for part in np.split(x, [filled], axis=2))
            levels, new = solve(hamiltonian, stack, kept, bands - filled, tolerance, start)
            x, inner = constraint.restore(np.concatenate([kept, new], axis=2)), matrix[:, :filled, :filled]
            matrix = diagonal_matrix(np.pad(levels, [(0, 0), (filled, 0)])).astype(matrix.dtype)
            matrix[:, :filled, :filled] = inner
        return x, matrix, np.pad(f, [(0, 0), (0, bands - f.shape[1])])

    solved = ks.basis.schedule.map(
        task, ks.basis.stacks, ks.constraints, *orbitals, rough or [None] * len(ks.constraints)
    )
    return Orbitals(*map(list, zip(*solved, strict=True)))


def _with_exchange(
    hamiltonian: Hamiltonian, stack: Stack, occupied: Array, count: int, tolerance: float, start: Array
) -> tuple[Array, Array]:
    """Do as `empty_states` does, while the ACE operator is made exact on those states."""
    exchange, size = hamiltonian.ks.terms.exchange, int(stack.spheres.sizes.min())
    assert exchange
    exchange.apply(stack, occupied, images := np.zeros_like(occupied))
    total = min(count + spare_bands(count), size - occupied.shape[2])

    def solve(states: Array, tolerances: Array) -> tuple[Array, Array]:
        if states.shape[2] < total:
            return empty_states(hamiltonian, stack, in_single(occupied), total, tolerances.max(), states)
        return lowest_states(hamiltonian, stack, states, tolerances, _STEPS, in_single(occupied))

    span = ExactSpan(hamiltonian.ks, stack, exchange.exact, occupied, images)
    levels, states = span.settle(solve, in_single(start[..., :total]), count, total, tolerance)
    return levels, states.astype(occupied.dtype)


def _count_filled(occupations: Array) -> int:
    """Count a stack's orbitals up to the last that holds any electrons."""
    return int(np.flatnonzero((abs(occupations) > _EMPTY).any(axis=0)).max(initial=-1)) + 1


def gap_between(ks: KohnSham, occupied: Blocks, empty: Blocks) -> float:
    """Return the gap from the highest occupied level to the lowest empty one, in the spin where it is least."""
    edges = [(s.spin, o.max(), e.min(initial=np.inf)) for s, o, e in zip(ks.basis.stacks, occupied, empty, strict=True)]
    spins, tops, bottoms = np.transpose(ks.basis.layout.across.join(edges))
    return float(min(bottoms[spins == spin].min() - tops[spins == spin].max() for spin in set(spins)))
