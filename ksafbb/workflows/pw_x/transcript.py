"""Turns what a workflow reports into pw.x's text, line by line as the run goes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms, units

from ...core.convert import BOHR
from ...core.structure import Structure
from ...io.pw_input import PwInput
from ...io.pw_input.dynamics import TIME_UNIT
from ...io.pw_output import dynamics, electrons, frame, ions
from ...io.pw_output.summary import summary, symmetry_and_kpoints
from ...io.pw_save.clock import Clock
from ...io.pw_save.record import Control, Crystal, GroundState, Setup
from ...planewave.calculation.export import Export
from ...planewave.calculation.mean_field import PlaneWaveKS
from ...planewave.energy.kohn_sham import KohnSham
from ...planewave.espresso.describe import conventions_of, describe, on_their_grid
from ...symmetry.kpoints import KPoints
from ..defaults import Setup as Prepared
from ..request import Listener

if TYPE_CHECKING:
    from ..dynamics.frame import Frame
    from ..dynamics.integrator import Integrator
    from ..dynamics.protocol import Protocol
    from ..relaxation.step import Step

Write = Callable[[str], None]


def summary_of(control: Control, setup: Setup, ks: KohnSham) -> str:
    """Lay out the summary with the FFT grids that we use. Those in the XML are for the programs after us."""
    dense, smooth = setup.dense._replace(mesh=ks.basis.mesh), setup.smooth._replace(mesh=ks.basis.smooth_grid.mesh)
    return summary(control, replace(setup, dense=dense, smooth=dense if setup.smooth == setup.dense else smooth))


class Transcript(Listener):
    """Hears a ground state or a series of geometries on every process, and keeps what its prefix.save is to hold.

    Args:
        start: gives the mean field its first orbitals, and returns a line that says where they came from.
    """

    def __init__(
        self, pw: PwInput, control: Control, write: Write, clock: Clock, start: Callable[[PlaneWaveKS, KohnSham], str]
    ) -> None:
        self._control, self._write, self._clock, self._start = control, write, clock, start
        self._fixed = pw.geometry.fixed
        self.steps: list[tuple[Crystal, GroundState]] = []
        self._earlier_steps, self._iterations, self._is_solving = 0, 0, False
        self._held_back = ""  # the lines of an iteration that are left out if it turns out to be the last
        self._cycle = 0
        self._known: tuple[KPoints | None, Setup | None] = None, None  # the summary's k-points and set-up
        self._export: Export | None = None  # of the last geometry, until the next begins

    def prepared(self, setup: Prepared) -> None:
        mean_field = setup.mean_field
        ks = mean_field.discretise()
        described = describe(ks, conventions_of(ks.model, mean_field._conventions))
        if self._control.calculation != "vc-relax":  # whose grid follows the cell
            mean_field.redefine(mean_field.structure, on_their_grid(ks, described))
            ks = ks if mean_field.settings is ks.basis.settings else mean_field.discretise()
        self._first, self._sampling = replace(described.crystal, fixed=self._fixed), described.sampling
        self._operations = len(described.group.operations[0])
        self._write(summary_of(self._control, described, ks))
        self._write(self._start(mean_field, ks))
        if self._control.calculation == "scf":  # on a dense k-mesh, finding the k-points again takes a while
            mean_field.take_up(ks)
            self._known = ks.basis.kpoints, described

    def _begin(self, structure: Structure) -> None:
        """Print the geometry, unless it is the summary's. A restarted relaxation may begin at another."""
        crystal = replace(self._first, positions=structure.positions, cell=structure.cell)
        if self.steps:
            if self._control.calculation != "md":  # whose step has printed it
                self._write(ions.move(self._control, self.steps, self._earlier_steps, crystal))
        elif not (
            np.allclose(crystal.positions, self._first.positions) and np.allclose(crystal.cell, self._first.cell)
        ):
            self._write("\n" + ions.geometry(self._control, crystal))
        self._write(frame.time_spent(self._clock.seconds) + electrons.SCF_BEGINS)
        self._is_solving, self._iterations, self._export, self._held_back = True, 0, None, ""

    def iteration(self, envs: dict[str, Any]) -> None:
        mean_field = envs["mf"]
        if not self._is_solving:
            self._begin(mean_field.structure)
        is_new, self._cycle = envs["cycle"] != self._cycle, envs["cycle"]
        if not (is_new and self._cycle):  # the guess is no iteration, nor is the same point in double precision
            return
        self._iterations += 1
        error, heading = (
            envs["norm_gorb"] ** 2,
            electrons.iteration(self._iterations, mean_field.ecut, self._clock.seconds),
        )
        energy, may_be_last = electrons.iteration_energy(envs["e_tot"], error), bool(error <= mean_field.conv_tol)
        self._write(self._held_back + heading + energy * (not may_be_last))
        self._held_back = energy * may_be_last

    def _note_lower_symmetry(self, setup: Setup) -> None:
        """Say that the summary no longer holds, as after an orbital order. All steps must share their k-points."""
        if (count := len(setup.group.operations[0])) >= self._operations:
            return
        text = f"the ground state keeps {count} of the {self._operations} symmetry operations"
        self._operations = count
        if self._control.calculation == "scf":  # for ASE the last list counts
            self._sampling = setup.sampling
            self._write(frame.message(text) + symmetry_and_kpoints(self._control, setup))
        else:
            self._write(frame.message(f"{text}: the levels are printed at the k-points above, and the XML has all"))

    def _results(self, export: Export, crystal: Crystal, state: GroundState) -> str:
        """Lay a geometry's results out. Readers expect the summary's k-points, even if the symmetry has changed."""
        setup, levels = replace(export.setup, sampling=self._sampling), export.levels_at(self._sampling.used.points)
        # pw.x has the Hubbard occupations just before the levels, which ASE then cannot read.
        text = electrons.dipole(setup, state, self._control.verbose)
        text += electrons.hubbard_occupations(state) + electrons.site_moments(crystal, state) + electrons.SCF_ENDS
        text += electrons.levels_at_kpoints(setup, levels, self._control.verbose) + electrons.fermi_level(levels)
        text += electrons.total_energy(setup, state)
        text += "" if state.forces is None else electrons.forces(crystal, state.forces)
        return text + ("" if state.stress is None else electrons.stress(state.stress))

    def finish_geometry(self, mean_field: PlaneWaveKS, must_converge: bool = True) -> tuple[Export, GroundState]:
        """Print the results at the present geometry, unless that has been done, and return them."""
        if self._export:
            return self._export, self.steps[-1][1]
        if not self._is_solving:
            self._begin(mean_field.structure)
        control, counts = self._control, mean_field.converged or not must_converge
        if control.stress and mean_field.settings.is_molecule:
            warnings.warn("tstress is passed over, since an isolated system has no stress", stacklevel=2)
        is_known = mean_field._ks.basis.kpoints is self._known[0] and mean_field.settings.has_kpoints
        self._export = export = Export(mean_field, self._known[1] if is_known else None)
        if control.full_accuracy and control.calculation == "scf":  # of a relaxation, only the end is saved
            export.refine()
        state = export.figures(
            control.forces and counts, control.stress and counts and not mean_field.settings.is_molecule
        )
        state, crystal = (
            replace(state, iterations=max(self._iterations, 1)),
            replace(export.setup.crystal, fixed=self._fixed),
        )
        export.setup, self._is_solving = replace(export.setup, crystal=crystal), False
        self.steps.append((crystal, state))
        self._note_lower_symmetry(export.setup)
        failure = electrons.SCF_ENDS + electrons.not_converged(self._iterations)
        self._write(self._results(export, crystal, state) if counts else failure)
        return export, state

    def step(self, steps: list[Step], mean_field: Any) -> None:
        self.finish_geometry(mean_field)
        self._earlier_steps = len(steps) - len(self.steps)
        self._write(ions.BEGINS if len(self.steps) == 1 else "")

    def moving(self, start: Atoms, protocol: Protocol, with_stress: bool, earlier: int, journal: str | None) -> None:
        self._protocol = protocol

    def frame(self, frame: Frame, mean_field: Any, integrator: Integrator) -> None:
        export, state = self.finish_geometry(mean_field)
        crystal, protocol = export.setup.crystal, self._protocol
        text = "" if frame.step else dynamics.beginning(crystal, protocol.temperature, protocol.timestep, TIME_UNIT)
        following = replace(crystal, positions=integrator.next_positions(frame) / BOHR)
        text += dynamics.move(self._control, frame.step + 1, frame.time + protocol.timestep, following)
        self._write(text + dynamics.motion(frame.kinetic / units.Hartree, frame.temperature, state.free_energy))

    def relaxed(self, mean_field: PlaneWaveKS) -> None:
        """Print the final geometry. After a vc-relax pw.x solves that once more, and readers expect its results."""
        export, state = self.finish_geometry(mean_field)
        control, crystal = self._control, export.setup.crystal
        self._write(ions.converged(control, self._earlier_steps + len(self.steps), crystal, state))
        if control.calculation == "vc-relax":
            again = (
                summary_of(control, replace(export.setup, sampling=self._sampling), mean_field._ks)
                + electrons.SCF_BEGINS
            )
            self._write(ions.LAST_STEP_AGAIN + again + self._results(export, crystal, state))
