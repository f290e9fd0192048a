"""Guesses the orbitals of another orbital order from those of a known state, without applying the Hamiltonian.

To first order only the Hubbard potential differs, and that acts within the known orbitals and those of the shells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, diagonal_matrix, in_single
from ...stiefel.constraints import Grassmann
from ...symmetry.unfolding import Unfolding
from ..basis import stacks
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.stacks import Stack
from ..energy.hamiltonian import Energy, Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..solvers.eigensolver import ritz_pairs
from ..solvers.objective import ensemble_of
from ..solvers.shell_preconditioner import charge_compliances
from ..solvers.soft_states import soft_states
from .atomic import Guess
from .warm_start import WarmStart, all_orbitals

_MOST_LINES, _BISECTIONS = 3, 7
_NEGLIGIBLE = 3e-4  # hartree of charging energy


class KnownState(NamedTuple):
    """Holds the eigenstates of a state at the irreducible k-points of its basis."""

    basis: PlaneWaveBasis
    orbitals: WarmStart
    occupations: Array  # the matrices n of all atoms


def with_empty_shells(ks: KohnSham, orbitals: WarmStart, energy: Energy) -> KnownState:
    """Diagonalise a state's Hamiltonian among its orbitals and those of the Hubbard shells, and keep all states."""
    basis, layout, hubbard = ks.basis, ks.basis.layout, ks.terms.hubbard
    assert hubbard

    def task(stack: Stack) -> tuple[Array, Array]:
        parts = all_orbitals(stack, orbitals)[0], hubbard.orbitals(stack.spheres)
        functions = np.concatenate([in_single(part) for part in parts], axis=2)
        no_waves = np.zeros((len(functions), 0), int)
        levels, combinations = ritz_pairs(*hamiltonian.subspace(stack, functions, no_waves))
        count = np.isfinite(levels).sum(axis=1).min()
        return layout.algebra.multiply(functions, combinations[..., :count]), levels[:, :count]

    with ks.working():
        hamiltonian = Hamiltonian(ks, energy.potential._replace(local=in_single(energy.potential.local)))
        states, levels = map(list, zip(*basis.schedule.map(task, basis.stacks), strict=True))
        extended = orbitals._replace(
            coefficients=layout.whole(stacks.by_channel(basis.stacks, states)),
            levels=layout.across.join(stacks.small_by_channel(levels)),
        )
    return KnownState(basis, extended, energy.density.auxiliary[hubbard.name])


def _unfolded(ks: KohnSham, known: KnownState) -> WarmStart:
    """Rotate a state's orbitals to the k-points of `ks`."""
    basis, previous, _ = known
    origins = Unfolding(basis.kpoints, basis.symmetry.operations, (1, 1, 1)).images_at(ks.basis.kpoints.points)
    blocks = {tuple(label): block for block, label in enumerate(previous.labels.tolist())}
    millers, coefficients, levels = {}, [], []
    for spin, k in ks.basis.channels:
        block = blocks[spin, origins[k].source]
        millers[k], moved = origins[k].of(previous.millers[origins[k].source], previous.coefficients[block])
        coefficients.append(moved)
        levels.append(previous.levels[block])
    return WarmStart.of(
        ks.model.structure,
        ks.basis.channels,
        ks.basis.kpoints.points,
        [*millers.values()],
        coefficients=coefficients,
        levels=levels,
    )


def _screening_shifts(charges: Callable[[Array], Array], compliances: Array) -> Array:
    """Solve compliance * shift = charges(shift), where the charges fall as the shifts rise.

    That is the top of a concave function, and so it is found by steepest ascent, with bisection along each line.
    """
    shifts = np.zeros(len(compliances))
    for _ in range(min(len(shifts), _MOST_LINES)):
        direction, share = charges(shifts) / compliances - shifts, 0.5
        if compliances @ direction**2 / 2 < _NEGLIGIBLE:
            break
        for width in 0.5 ** np.arange(2, _BISECTIONS + 2):
            trial = shifts + share * direction
            share += width * np.sign((charges(trial) - compliances * trial) @ direction)
        shifts = shifts + share * direction
    return shifts


def refilled_guess(ks: KohnSham, known: KnownState) -> Guess:
    """Give a known state the Hubbard potential of the occupations that `ks` states, and screen the shells' charges."""
    hubbard, basis, unfolded, occupations = ks.terms.hubbard, ks.basis, _unfolded(ks, known), known.occupations
    assert hubbard
    change, sets = hubbard.response(hubbard.with_stated(occupations) - occupations), hubbard.equivalent_shells()

    def take(stack: Stack) -> tuple[Array, Array, Array]:
        states, levels = all_orbitals(stack, unfolded)
        return (states := in_single(states)), levels, hubbard.overlaps(stack, states)

    states, known_levels, overlaps = zip(*basis.schedule.map(take, basis.stacks), strict=True)

    def eigenstates(shifts: Array) -> tuple[Blocks, Blocks]:
        def task(stack: Stack, levels: Array, own: Array) -> tuple[Array, Array]:
            potential = change[stack.spin] + np.diag(shifts @ sets)
            return np.linalg.eigh(diagonal_matrix(levels) + adjoint(own) @ potential @ own)

        levels, mixings = zip(*basis.schedule.map(task, basis.stacks, known_levels, overlaps), strict=True)
        return list(levels), list(mixings)

    def gained_charges(shifts: Array) -> Array:
        def part(stack: Stack, own: Array, mixing: Array, f: Array) -> Array:
            return np.einsum("k,kpi,ki->p", stack.weights, abs(own @ mixing[..., : stack.bands]) ** 2, f)

        levels, mixings = eigenstates(shifts)
        filled = filling_of(ks, [own[:, : stack.bands] for own, stack in zip(levels, basis.stacks, strict=True)])
        before = occupations.sum(axis=0).diagonal() / ks.model.spin.share_of_one_spin
        return sets @ (ks.over_stacks(part, list(overlaps), mixings, filled) - before)

    def task(stack: Stack, constraint: Grassmann, x: Array, levels: Array, mixing: Array) -> tuple[Array, ...]:
        algebra, count, kept = basis.layout.algebra, stack.bands, stack.bands * (1 + ks.plan.soft_states)
        lowest, above = (algebra.multiply(x, own) for own in (mixing[..., :count], mixing[..., count:kept]))
        return constraint.restore(lowest), levels[:, :count], above, levels[:, count:kept]

    shifts = _screening_shifts(gained_charges, charge_compliances(hubbard, sets))
    found = basis.schedule.map(task, basis.stacks, ks.constraints, states, *eigenstates(shifts))
    orbitals, levels, *soft = map(list, zip(*found, strict=True))
    unscreened = soft_states(basis, orbitals, levels, *soft).unscreened() if ks.plan.soft_states else None
    return Guess(orbitals, levels, soft=unscreened, corrections=known.orbitals.corrections)


def filling_of(ks: KohnSham, levels: Blocks) -> Blocks:
    """Return the occupations of bands with these levels."""
    if ks.model.is_ensemble:
        return ensemble_of(ks).fill_levels(levels).occupations
    return [np.full(own.shape, float(ks.model.electrons.capacity)) for own in levels]
