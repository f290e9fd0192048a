"""Guesses orbitals: at random, or by diagonalising H of superposed atoms among their orbitals (LCAO)."""

import math
from typing import NamedTuple

import numpy as np

from ...core.vacuum import vacuum_widths
from ...pseudo.radial import Radials
from ...stiefel.algebra import Array, Blocks, Rows, adjoint, in_double, in_single
from ...stiefel.constraints import Grassmann
from ...stiefel.multisecant import Multisecant
from ..basis.atom_centred import AtomCentred, Group
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..energy.density import Density, potential_of
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..fields.field import Field
from ..fields.superposition import Form, Superposition, spherical
from ..solvers.eigensolver import ritz_pairs, smooth_noise
from ..solvers.empty_states import gap_between
from ..solvers.preconditioner import SoftStates
from ..solvers.projector_preconditioner import projector_corrections
from ..solvers.soft_states import soft_states, softest
from ..terms.paw import free_occupancies

_OUTER_SHELL = 1.8  # bohr: the width of a Gaussian
_PERTURBATION, _PERTURBATION_LENGTH = 0.05, 0.7  # hartree and bohr
_WAVES_PER_BAND = 4  # in the guess of full orbitals, whose empty states need them
_BOX = 7.0  # bohr of vacuum along every axis, which make a molecule in a box
_NOISE = 0.003  # of an orbital's norm: it breaks the symmetry that could hold the descent on a saddle


class Guess(NamedTuple):
    """Holds starting orbitals and levels, with whatever else is known that speeds up the run."""

    orbitals: Blocks
    levels: Blocks  # or for each member a whole pseudo-Hamiltonian
    gap: float = 0.0  # an estimate, or zero where nothing is known
    density: Density | None = None  # a better one than the orbitals' own, for SCF to begin with
    secants: Multisecant | None = None  # the curvature learnt at a nearby geometry
    soft: SoftStates | None = None
    corrections: Blocks | None = None  # the preconditioner's correction for each species
    spectrum: Blocks | None = None  # all the levels that are known, those above the bands included
    is_on_trajectory: bool = False  # whether it is extrapolated from the steps of one


def random_guess(ks: KohnSham, seed: int) -> Guess:
    """Draw smooth random orbitals, and make them orthonormal."""

    def task(stack: Stack, constraint: Grassmann) -> Array:
        return constraint.restore(in_double(smooth_noise(ks, stack, stack.bands, seed)))

    levels = [np.zeros((len(stack.kpoints), stack.bands)) for stack in ks.basis.stacks]
    return Guess(ks.basis.schedule.map(task, ks.basis.stacks, ks.constraints), levels)


def _neutral(density: Radials, charge: float) -> Form:
    """Return a neutral atom's density. A file may hold an ion's, whose missing electrons are spread widely."""
    form = spherical(density)
    missing = charge - float(form(np.zeros(1))[0])
    return lambda g_squared: form(g_squared) + missing * np.exp(-(_OUTER_SHELL**2) / 2 * g_squared)


class AtomicOrbitals:
    """Provides the free pseudo-atoms' orbitals and densities in a basis."""

    def __init__(self, ks: KohnSham) -> None:
        atoms = ks.basis.free_atoms
        self.ks, self._groups = (
            ks,
            [Group(atoms[kind].orbitals, at) for kind, at in ks.model.structure.species().items()],
        )
        self.densities = Superposition(
            ks.basis.grid,
            ks.model.structure,
            {kind: _neutral(atoms[kind].density, p.charge) for kind, p in ks.model.pseudos.items()},
        )
        for radials in [group.radials for group in self._groups + ks.projectors.groups]:
            radials.prepare(np.sqrt(2 * ks.basis.settings.ecut))

    def density(self, orbital_order: np.random.Generator | None = None) -> Density:
        """Superpose the atoms' densities with their initial moments. A generator fills Hubbard shells at random."""
        ks = self.ks
        structure, per_spin = ks.model.structure, np.array(ks.model.electrons.per_spin)
        moments, counted = structure.moment_vectors / ks.model.charges[:, None], ks.model.spin.electrons_of_channels
        amounts = ks.model.spin.atomic_shares(moments)
        waves = np.array([self.densities.waves(row) for row in amounts])
        if not structure.symbols:
            waves[:, 0, 0, 0] = 1.0
        waves *= (per_spin / (ks.basis.grid.volume * counted(waves)[:, 0, 0, 0].real))[:, None, None, None]
        amounts *= (per_spin / np.maximum(counted(amounts) @ ks.model.charges, 1e-30))[:, None]
        groups, pseudos = ks.projectors.groups, ks.projectors.pseudos
        occupancies = [
            amounts[:, groups[i].atoms, None, None] * free_occupancies(pseudos[i]) for i in ks.projectors.augmented
        ]
        auxiliary = {}
        if ks.terms.hubbard:
            signs = moments if moments.any() else moments + np.array([0, 0, ks.model.electrons.moment])
            auxiliary[ks.terms.hubbard.name] = ks.terms.hubbard.first_occupations(signs, orbital_order)
        if ks.terms.hubbard_v:
            auxiliary[ks.terms.hubbard_v.name] = ks.terms.hubbard_v.first_occupations()
        return Density(Field(ks.basis.grid, waves=waves.astype(np.complex64)), occupancies, auxiliary)

    def functions(self, spheres: Spheres, fractions: Array) -> Array:
        """Return the atomic orbitals as columns, in single precision."""
        centred = AtomCentred(spheres.scalar, self._groups, fractions)
        functions = np.empty((*spheres.scalar.kinetic.shape, centred.count), spheres.dtype(single=True))

        def task(rows: Rows) -> None:
            functions[rows] = adjoint(centred.bras(functions.dtype, rows[1]))

        self.ks.basis.layout.algebra.over_rows(task, functions)
        return spheres.for_each_spin(functions)


def _kinetic_energies(ks: KohnSham, spheres: Spheres, functions: Array, waves: Array, combinations: Array) -> Array:
    """Return the kinetic energy of each combination of the functions and of the plane waves in these rows."""
    layout, kinetic = ks.basis.layout, in_single(spheres.kinetic)[..., None]
    first, second = np.split(in_single(combinations), [functions.shape[2]], axis=1)

    def task(rows: Rows) -> Array:
        scaled = functions[rows] * np.sqrt(kinetic[rows])
        return layout.algebra.products.gram(scaled, scaled)

    between = in_single(layout.algebra.sum_over_rows(task, functions))
    on_waves, energies = (layout.pool.sum(spheres.pick(tall, waves)) for tall in (functions, kinetic))
    crossed = energies * second.conj() * (second + 2 * on_waves @ first)
    return (np.sum(first.conj() * (between @ first), axis=1) + crossed.sum(axis=1)).real


def _lowest_states(hamiltonian: Hamiltonian, stack: Stack, atomic: AtomicOrbitals) -> tuple[Array, ...]:
    """Return the stack's orbitals and all levels, and any soft states that the memory plan keeps, with theirs."""
    ks, spheres = hamiltonian.ks, stack.spheres
    functions = atomic.functions(spheres, ks.model.structure.fractions)
    # Atomic orbitals may be too few, and they miss the nearly free states that smearing fills. Plane waves also
    # let the orbitals swell and shrink, and give true conduction bands. DFT+U keeps the shells that it has filled.
    # Around a molecule they would leave a haze in the vacuum, which a descent clears slowly.
    is_spared = ks.terms.hubbard or (vacuum_widths(ks.model.structure) > _BOX).all()
    needs_waves = ks.model.smearing or functions.shape[2] < stack.bands
    per_band = 16 if not ks.model.structure.symbols else 2 if ks.model.smearing else _WAVES_PER_BAND
    most = min(per_band * stack.bands, spheres.sizes.min())
    for count in (most,) if needs_waves or not is_spared else (0, most):
        waves = spheres.lowest(count) if count else np.zeros((len(functions), 0), int)
        levels, combinations = ritz_pairs(*hamiltonian.subspace(stack, functions, waves))
        if np.isfinite(levels).sum(axis=1).min() >= stack.bands:
            break

    def states(columns: Array) -> Array:
        result = ks.basis.layout.algebra.multiply(functions, columns[:, : functions.shape[2]])
        spheres.add_at(result, waves, columns[:, functions.shape[2] :])
        return result

    finite = np.isfinite(levels).sum(axis=1).min()
    levels, above = levels[:, :finite], combinations[..., stack.bands : finite if ks.plan.soft_states else 0]
    chosen = np.tile(np.arange(above.shape[2]), (len(above), 1))
    if above.shape[2] > stack.bands:
        chosen = softest(levels, _kinetic_energies(ks, spheres, functions, waves, above), stack.bands)
    soft = states(np.take_along_axis(above, chosen[:, None], axis=2))
    return (
        states(combinations[..., : stack.bands]),
        levels,
        soft,
        np.take_along_axis(levels, stack.bands + chosen, axis=1),
    )


def _random_potential(ks: KohnSham, seed: int) -> Array:
    grid, spins = ks.basis.smooth_grid, ks.model.spin.components
    waves = grid.to_fourier(np.random.default_rng([seed, 1]).standard_normal((spins, *grid.mesh)))
    values = grid.to_real(waves * np.exp(-(_PERTURBATION_LENGTH**2) / 2 * grid.g_squared) * (grid.g_squared > 0))
    return (values * (_PERTURBATION / (values.std() or 1.0))).astype(np.float32)


def atomic_guess(ks: KohnSham, seed: int, perturbed: bool = False) -> Guess:
    """Make the LCAO guess. A `perturbed` one feels a random potential, and fills any Hubbard shells at random."""
    atomic = AtomicOrbitals(ks.semilocal())
    density = atomic.density(np.random.default_rng(seed) if perturbed else None)
    guess = guess_in(atomic, density, seed, perturbed)
    return guess._replace(density=None) if ks.model.functional.uses_tau else guess


def guess_in(atomic: AtomicOrbitals, density: Density, seed: int, perturbed: bool = False) -> Guess:
    """Diagonalise the Hamiltonian of a density among the atomic orbitals."""
    ks = atomic.ks
    potential = potential_of(ks, density)[1]
    if perturbed:
        potential = potential._replace(local=potential.local + _random_potential(ks, seed))
    hamiltonian = Hamiltonian(ks, potential)

    def task(stack: Stack, constraint: Grassmann) -> tuple[Array, ...]:
        states, spectrum, *soft = _lowest_states(hamiltonian, stack, atomic)
        states += _NOISE * smooth_noise(ks, stack, stack.bands, seed)
        levels, empty = np.split(spectrum, [stack.bands], axis=1)
        return constraint.restore(states), levels, empty if empty.size else levels[:, -1:], spectrum, *soft

    found = ks.basis.schedule.map(task, ks.basis.stacks, ks.constraints)
    orbitals, levels, empty, spectrum, *soft = map(list, zip(*found, strict=True))
    gap = gap_between(ks, levels, empty)
    corrections = None
    if ks.projectors.augmented:
        count = math.ceil(ks.model.electrons.per_spin[ks.basis.stacks[0].spin] / ks.model.electrons.capacity)
        corrections = projector_corrections(hamiltonian, float(levels[0][:, :count].max(axis=1).mean()))
    return Guess(
        orbitals,
        levels,
        gap,
        None if perturbed else density,
        soft=soft_states(ks.basis, orbitals, levels, *soft) if ks.plan.soft_states else None,
        corrections=corrections,
        spectrum=spectrum,
    )
