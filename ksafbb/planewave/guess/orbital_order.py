"""Guesses orbitals that hold stated eigenvalues of the occupation matrices, as pw.x does."""

import itertools
import warnings

import numpy as np

from ...core import shell_occupations
from ...stiefel.algebra import Array
from ..basis.stacks import Stack
from ..energy.density import Density, potential_of
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..solvers.eigensolver import lowest_states
from .atomic import AtomicOrbitals, Guess, guess_in
from .refilling import filling_of

_TOLERANCE, _STEPS = 0.02, 6  # of the first diagonalisation
_TIED = 0.03  # between two eigenvalues whose order that diagonalisation does not settle


def _first_iteration(ks: KohnSham, guess: Guess, density: Density) -> Array:
    """Return the occupation matrices that the first iteration of SCF puts out."""
    hamiltonian, hubbard = Hamiltonian(ks, potential_of(ks, density)[1]), ks.terms.hubbard
    assert hubbard

    def task(stack: Stack, x: Array) -> tuple[Array, Array]:
        return lowest_states(hamiltonian, stack, x, _TOLERANCE, _STEPS)

    levels, orbitals = map(list, zip(*ks.basis.schedule.map(task, ks.basis.stacks, guess.orbitals), strict=True))
    return hubbard.auxiliary_density(orbitals, filling_of(ks, levels))


def _with_eigenvalues(matrix: Array, stated: dict[int, float]) -> Array:
    """Replace the eigenvalues at these places in ascending order.

    Nearly equal eigenvalues may change places, if the stated ones then split no degenerate set.
    """
    values, vectors = np.linalg.eigh(matrix)
    wanted = np.array([stated.get(place, np.nan) for place in range(len(values))])
    sets = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > 1e-5) + 1)
    orders = [np.concatenate(order) for order in itertools.permutations(sets)]

    def splits_a_set(order: Array) -> bool:
        return any(len(np.unique(wanted[np.isin(order, own)])) > 1 for own in sets)

    fitting = (order for order in orders if abs(values[order] - values).max() < _TIED and not splits_a_set(order))
    order = next(fitting, orders[0])
    return vectors[:, order] * np.where(np.isnan(wanted), values[order], wanted) @ vectors[:, order].T


def with_stated_eigenvalues(ks: KohnSham, guess: Guess, seed: int) -> Guess:
    """Guess anew after pw.x's starting_ns_eigenvalue, which replaces eigenvalues of the first iteration's matrices."""
    semilocal, stated = ks.semilocal(), ks.basis.settings.hubbard_eigenvalues
    atomic, hubbard = AtomicOrbitals(semilocal), semilocal.terms.hubbard
    density = atomic.density()
    assert hubbard
    matrices = _first_iteration(semilocal, guess, density)
    for atom, rows in shell_occupations.by_atom(stated, ks.model.structure, "starting_ns_eigenvalue").items():
        for spin, matrix in enumerate(matrices):
            block = np.ix_(hubbard.places[atom], hubbard.places[atom])
            matrix[block] = _with_eigenvalues(matrix[block], {int(m): n for s, m, n in rows if s == spin})
    symmetric = hubbard.symmetrised(matrices)
    if abs(symmetric - matrices).max() > _TIED and ks.basis.layout.world.rank == 0:
        warnings.warn(
            "starting_ns_eigenvalue splits orbitals that the symmetry makes equal, and so they are averaged, as in "
            "pw.x: set nosym, or leave it out to have the orbital order searched",
            stacklevel=2,
        )
    auxiliary = {**density.auxiliary, hubbard.name: hubbard.with_stated(symmetric)}
    guess = guess_in(atomic, density._replace(auxiliary=auxiliary), seed)
    return guess._replace(density=None) if ks.model.functional.uses_tau else guess
