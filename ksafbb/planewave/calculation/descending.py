"""Makes one descent of a plane-wave calculation, keeps it as the result, and hands its orbitals on to the next."""

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...core import progress
from ...core.options import Controls
from ...core.structure import Structure
from ...io.checkpoint.saver import Saver
from ...parallel.processes import world
from ...stiefel.state import State
from ...symmetry.space_group import Operations
from ..energy.kohn_sham import KohnSham
from ..guess.warm_start import WarmStart, shapes_of
from ..physics.settings import Settings
from ..postprocess.moments import has_left_its_axis
from . import search
from .analysis import AnalysedResult
from .run import Run, Solution

_LOST_MOMENT = 0.005


class DescendingResult(AnalysedResult):
    """Holds a problem, the options that steer its runs, and the result of the last descent."""

    init_guess: Any
    _is_scanner = _stops_on_residual = False

    def __init__(self, structure: Structure, settings: Settings) -> None:
        vars(self).update({entry.name: entry.default for entry in fields(Controls)})
        self._structure, self._settings = structure, settings
        self._saver: Saver | None = None
        self._previous: WarmStart | None = None

    def redefine(self, structure: Structure, settings: Settings) -> None:
        """Set what the next run solves."""
        self._structure, self._settings = structure, settings

    def discretise(self, operations: Operations | None = None, flips: bool = True) -> KohnSham:
        """Build the energy that the next run minimises, which checks all input."""
        controls = Controls.among(vars(self))
        return KohnSham.of(self._structure, self._settings, controls.solver, controls.max_memory, operations, flips)

    def _descend(
        self, ks: KohnSham, controls: Controls, found: search.Search, previous: WarmStart | None, resuming: bool = False
    ) -> Solution:
        """Make one run, and keep it as the result."""
        printer, scanning = progress.Printer(), self._is_scanner
        if scanning and not controls.max_memory and self._built and self._built.model.pseudos == ks.model.pseudos:
            ks.basis.grid.follow(self._built.basis.grid)
        with ks.working():
            is_other = not np.array_equal(ks.model.structure.moment_vectors, self._structure.moment_vectors)
            saved = found.saved() if found.pending or found.minima or found.orbital or is_other else None
            run = Run(ks, controls, self._saver, previous, scanning, saved, self._stops_on_residual)
            solution = run.execute(resuming, lambda *step: self._report(controls, printer, *step))
            self._keep(solution)
            self._keep_forces(solution)
            solution.ks.release()
        ks = solution.ks
        is_canted = self.converged and controls.max_cycle and has_left_its_axis(ks.model, self.magnetic_moments)
        if self.converged and not is_canted:
            found.add(self._minimum())
        self._previous = WarmStart.of(
            ks.model.structure,
            ks.basis.channels,
            ks.basis.kpoints.points,
            ks.basis.millers,
            coefficients=self._ground.orbitals.coefficients,
            levels=self._ground.orbitals.levels,
            gap=solution.gap_check.gap,
            secants=solution.state.secants,
            soft=solution.soft,
            corrections=solution.corrections,
            shapes=shapes_of(ks),
            history=(solution.snapshot,) if solution.snapshot else (),
        ).following(None if solution.was_misled else self._previous)
        if self._previous.has_spinors and abs(self.magnetic_moments).max(initial=0.0) < _LOST_MOMENT:
            self._previous = self._previous._replace(moments=None)  # so that a magnet is guessed anew
        return self._descend_canted(controls, found) if is_canted else solution

    def _descend_canted(self, controls: Controls, found: search.Search) -> Solution:
        """Start again from the final moments, since the GGA of parallel ones has false minima where they cant."""
        if world().rank == 0:
            warnings.warn(
                "the moments are no longer parallel, which the GGA took them for, so the run starts again from their "
                "new directions: hold_moments would keep them parallel",
                stacklevel=4,
            )
        start = search.Start(self.magnetic_moments.round(3).tolist(), self._ks.basis.settings.symmetry, controls.seed)
        ks = self._energy_of(start, controls)
        if self._is_scanner:
            self.redefine(ks.model.structure, ks.basis.settings)
        self._previous = None
        return self._descend(ks, replace(controls, init_guess="atomic"), found, None)

    def _energy_of(self, start: search.Start, controls: Controls) -> KohnSham:
        """Build the energy that a further start minimises."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first start has given them
            return KohnSham.of(*search.problem(self._ks, start), controls.solver, controls.max_memory)

    def _minimum(self) -> search.Minimum:
        return search.Minimum(
            self.e_tot, self.e_free, self.magnetic_moments, self.mo_energy, self.mo_occ, self.mo_coeff
        )

    def _report(self, controls: Controls, printer: progress.Printer, state: State, rounding: float) -> None:
        if controls.verbose < 4 and controls.callback is None:
            return
        self.history, step = progress.history_of(state.history), state.history[-1]
        if controls.verbose >= 4 and world().rank == 0:
            printer(self.history, rounding)
        if controls.callback:
            figures = {"cycle": state.iteration, "e_tot": step.value, "norm_gorb": step.residual, "rounding": rounding}
            controls.callback({"mf": self, "history": self.history, **figures})
