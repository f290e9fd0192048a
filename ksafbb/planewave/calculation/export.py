"""Turns a ground state into pw.x's terms: eigenstates at its k-points, its terms of the energy, and its prefix.save."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...io.pw_save import folder, g_vectors, record, xml_writer
from ...io.pw_save.clock import Clock
from ...io.pw_save.folder import SavedDensity
from ...io.pw_save.record import Control, GroundState, Levels, Relaxation, Setup
from ...stiefel.algebra import Array, diagonal, hermitian_part, in_double, in_single
from ..basis import stacks
from ..basis.stacks import Stack
from ..energy.hamiltonian import Energy, Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..espresso import density
from ..espresso.describe import conventions_of, describe
from ..espresso.filling import fill
from ..espresso.orbitals import Targets, g_vectors_of
from ..espresso.site_moments import site_moments
from ..solvers.eigensolver import lowest_states, smooth_noise
from ..terms.dipole import Dipole
from ..terms.dispersion import DispersionCorrection
from ..terms.exact_exchange import ExactExchange
from ..terms.hartree import Hartree
from ..terms.hubbard import Hubbard
from ..terms.hubbard_v import HubbardV
from ..terms.ion_ion import IonIon
from ..terms.paw import PawOneCentre
from ..terms.xc import ExchangeCorrelation
from .result import Result

_THEIR_TERMS = {  # all others make the one-electron energy
    Hartree.name: "hartree",
    ExchangeCorrelation.name: "xc",
    ExactExchange.name: "fock",
    IonIon.name: "ewald",
    Dipole.name: "field",
    DispersionCorrection.name: "d3",
    Hubbard.name: "hubbard",
    HubbardV.name: "hubbard",
    PawOneCentre.name: "paw",
}
_NEARLY_EMPTY = 1e-3  # of a full orbital: the energy then says little of its shape
_NEGLIGIBLE = 1e-5  # likewise: such a band may be left out
_TOLERANCE, _SPARE_TOLERANCE = 1e-3, 3e-2  # of a residual, whose square is about the error of a level
_SPARE, _STEPS = 2, 200


class Eigenstates(NamedTuple):
    """Holds a stack's levels and orbitals, of which some may lie above the bands that are wanted."""

    stack: Stack
    levels: Array
    orbitals: Array
    held: int  # how many are well converged, since they hold electrons


def _diagonalised(ks: KohnSham, stack: Stack, x: Array, matrix: Array, occupations: Array) -> Eigenstates:
    """Diagonalise H among a stack's natural orbitals. Without smearing, the run has solved any empty ones."""
    if ks.model.occupations:  # they are eigenstates, and must keep their order
        return Eigenstates(stack, diagonal(matrix).real, x, x.shape[2])
    levels, rotation = np.linalg.eigh(hermitian_part(matrix))
    is_held = (abs(occupations) > _NEARLY_EMPTY * ks.model.electrons.capacity).any(axis=0)
    held = int(is_held.sum()) if ks.model.smearing else levels.shape[1]
    return Eigenstates(stack, levels, ks.basis.layout.algebra.multiply(x, rotation), held)


def _refined(hamiltonian: Hamiltonian, states: Eigenstates, bands: int) -> Eigenstates:
    """Solve for the nearly empty orbitals. Spare ones above them keep a level from being passed over."""
    ks, (stack, levels, x, held) = hamiltonian.ks, states
    if held >= bands:
        return states
    kept, start = (in_single(np.ascontiguousarray(part)) for part in (x[..., :held], x[..., held : bands + _SPARE]))
    if missing := min(bands + _SPARE, stack.spheres.sizes.min()) - held - start.shape[2]:
        noise = smooth_noise(ks, stack, missing, seed=0) / (1 + 4 * stack.spheres.kinetic[..., None])
        start = np.concatenate([start, noise], axis=2, dtype=start.dtype)
    tolerances = np.where(np.arange(start.shape[2]) < bands - held, _TOLERANCE, _SPARE_TOLERANCE)
    more, found = lowest_states(hamiltonian, stack, start, tolerances, _STEPS, kept if held else None)
    x = np.concatenate([x[..., :held], found[..., : bands - held]], axis=2)
    return Eigenstates(
        stack, np.hstack([levels[:, :held], more]), ks.projectors.constraint(stack.spheres).restore(x), bands
    )


def _empty_spin(ks: KohnSham, energy: Energy, stack: Stack, like: Array) -> Eigenstates:
    """Solve the levels of a spin without electrons, which feels no exact exchange."""
    hamiltonian = Hamiltonian(ks.semilocal() if ks.terms.exchange else ks, energy.potential)
    start = in_single(np.ascontiguousarray(like)) + 0.1 * smooth_noise(ks, stack, like.shape[2], seed=0)
    levels, states = lowest_states(hamiltonian, stack, start, _TOLERANCE / 10, _STEPS)
    return Eigenstates(stack, levels, ks.projectors.constraint(stack.spheres).restore(in_double(states)), like.shape[2])


class Export:
    """Holds a ground state as pw.x would. Each process works on its own part of the orbitals."""

    def __init__(self, result: Result, setup: Setup | None = None) -> None:
        ks, orbitals, energy = result._ks, result._ground.orbitals, result._ground.energy
        self._result, self._ks, self._energy, basis = result, ks, energy, ks.basis
        setup = setup or describe(ks, conventions_of(ks.model, result._conventions), energy.density)
        floor = _NEGLIGIBLE * ks.model.electrons.capacity
        in_use = max(int(np.flatnonzero(abs(f) > floor).max(initial=0)) + 1 for f in orbitals.occupations)
        self.setup = replace(setup, bands=min(max(setup.bands, in_use), *map(len, orbitals.occupations)))
        self._targets = Targets(self.setup, basis.kpoints.points, basis.spin_group or basis.symmetry.operations)
        with ks.working():
            tall = stacks.stacked(basis.stacks, basis.layout.mine(orbitals.coefficients))
            small = [stacks.small_stacked(basis.stacks, part[basis.layout.blocks]) for part in orbitals[1:]]
            solved = basis.schedule.map(partial(_diagonalised, ks), basis.stacks, tall, *small)
            others = [] if all(basis.bands) else [*solved]
            solved += [_empty_spin(ks, energy, replace(s, spin=1 - s.spin), x) for s, _, x, _ in others]
        self._take(solved)

    def _take(self, solved: list[Eigenstates]) -> None:
        basis, bands, sources = self._ks.basis, self.setup.bands, self._targets.sources
        energies = np.zeros((self._ks.model.spin.channels, len(basis.millers), bands))
        for spin, points, levels in basis.layout.across.join([(s.spin, s.kpoints, e) for s, e, *_ in solved]):
            energies[spin, points] = levels[:, :bands]
        sizes = np.array([len(miller) for miller in basis.millers])
        self._solved, self.levels = solved, fill(self.setup, energies[:, sources], sizes[sources])

    def levels_at(self, points: Array) -> Levels:
        """Return the levels at other k-points of the same stars."""
        known, wanted = (self.setup.group.star_keys(k).tolist() for k in (self.setup.sampling.used.points, points))
        places = {key: place for place, key in reversed([*enumerate(known)])}
        own, levels = [places[key] for key in wanted if key in places], self.levels
        return levels._replace(
            energies=levels.energies[:, own], occupations=levels.occupations[:, own], waves=levels.waves[own]
        )

    def refine(self) -> None:
        """Converge the orbitals that smearing has left nearly empty, on which the energy hardly depends."""
        ks, count = self._ks, len(self._ks.basis.stacks)
        if ks.model.smearing and not ks.terms.exchange:  # the exchange operator is gone by now
            with ks.working():
                task = partial(_refined, Hamiltonian(ks, self._energy.potential), bands=self.setup.bands)
                self._take(ks.basis.schedule.map(task, self._solved[:count]) + self._solved[count:])

    def figures(self, forces: bool, stress: bool) -> GroundState:
        """Collect the energy's terms under pw.x's names, the moments, DFT+U's matrices and any derivatives."""
        result, ks, terms = self._result, self._ks, {"one_electron": 0.0}
        for name, value in result.scf_summary.items():
            theirs = _THEIR_TERMS.get(name, "one_electron")
            theirs = "d2" if theirs == "d3" and self.setup.method.d2 else theirs
            terms[theirs] = terms.get(theirs, 0.0) + float(value)
        if ks.model.smearing:
            terms["smearing"] = float(result.e_free - sum(terms.values()))
        m = ks.model.spin.magnetisation(self._energy.density.field.values)
        lengths = 0.0 if m is None else np.linalg.norm(m.reshape(-1, *ks.basis.mesh), axis=0)
        total, absolute = result.magnetic_moment, float(np.sum(lengths) * ks.basis.grid.element)
        crystal, matrices = self.setup.crystal, density.occupation_matrices(ks, self._energy.density)
        matrices = {atom: block for atom, block in matrices.items() if crystal.species[crystal.kinds[atom]].hubbard}
        pressures = -result.stress() if stress else None
        pulls = result._forces_and_stress()[0] if forces else None
        return GroundState(
            converged=result.converged,
            iterations=result.cycles,
            error=float(result.residual) ** 2,
            free_energy=float(result.e_free),
            terms=terms,
            moments=(total, absolute),
            penalty=result.penalty if ks.basis.settings.hold_moments else None,
            site_moments=None if m is None else site_moments(ks, self._energy.density, crystal),
            occupation_matrices=matrices,
            forces=None if pulls is None else pulls - pulls.mean(axis=0),  # pw.x takes any net force away
            stress=pressures,
            dipole=record.Dipole(*term.figures(self._energy.density.field)) if (term := ks.terms.dipole) else None,
        )

    def write(
        self, path: Path, control: Control, state: GroundState, clock: Clock, relaxation: Relaxation | None = None
    ) -> None:
        """Write the folder, with as much in it as `control.disk_io` says."""
        ks, setup, layout = self._ks, self.setup, self._ks.basis.layout
        with folder.replacing(path, setup.crystal, layout.world) as draft:
            waves = g_vectors_of(setup) if control.saves_density else None
            for stack, _, block, _ in self._solved if control.saves_orbitals else ():
                assert waves
                self._targets.write(draft, waves, stack, block[..., : setup.bands], layout.pool)
            if layout.world.rank == 0:
                if waves:
                    draft.add_density(density.to_saved(ks, self._energy.density, waves.miller, setup.method.gamma_only))
                draft.add_xml(xml_writer.document(control, setup, self.levels, state, relaxation, clock.read(layout)))


def saved_density(result: Result, alat: float) -> SavedDensity:
    """Return a result's density as a folder with this unit of length would hold it."""
    ks, cell = result._ks, result._ks.model.structure.cell
    waves = g_vectors.GVectors(cell, alat, g_vectors.sphere(cell, ks.basis.settings.density_cutoff), gamma_only=False)
    return density.to_saved(ks, result._ground.energy.density, waves.miller, gamma_only=False)


def write_result(result: Result, path: Path) -> None:
    """Write a result's folder, with the forces and the stress if those have been computed."""
    if path.suffix != ".save":
        raise ValueError(f"Quantum ESPRESSO looks for outdir/prefix.save, and {path} does not end in .save")
    if not hasattr(result, "_ground"):
        raise ValueError("there is no ground state to write: run kernel() first")
    if not result.converged:
        warnings.warn(f"the ground state in {path} has not converged", stacklevel=3)
    has_forces, has_stress = (not result._lacks_derivatives(strained) for strained in (False, True))
    control = Control(
        prefix=path.stem, outdir=str(path.parent), pseudo_dir=f"{path}/", forces=has_forces, stress=has_stress
    )
    clock = Clock(result.history[-1]["seconds"])
    with result._ks.basis.layout.world.failing_together():
        export = Export(result)
        export.refine()
        export.write(path, control, export.figures(has_forces, has_stress), clock)
