"""Drives the searches of a plane-wave calculation for a lower minimum: orbital orders, and then further starts."""

import warnings
from dataclasses import replace

import numpy as np

from ...core import progress
from ...core.options import Controls
from ...core.structure import Structure
from ...io.checkpoint.stopping import Stopped
from ...parallel.processes import world
from ..energy.kohn_sham import KohnSham
from ..guess.choice import PERTURBED
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from . import checkpointing, occupation_control, search
from .descending import DescendingResult
from .occupation_control import DONE, TURNING
from .run import Solution, claim
from .trial_descent import with_occupations

_OWN = {*Controls.declared(), "_structure", "_settings", "_saver"}  # attributes that are no part of a result


class SearchingResult(DescendingResult):
    """Plans the searches or recalls them from a checkpoint, and keeps the lowest minimum as the result."""

    def _open(self, controls: Controls) -> tuple[KohnSham, bool, search.Search]:
        """Build the energy, tell whether the checkpoint holds an earlier run of it, and plan the further starts."""
        ks = first = vars(self).pop("_next", None) or self.discretise()
        saved = None
        if (resuming := claim(ks, controls, self._saver, self._is_scanner)) and self._saver:
            self._saver.sealed, path = not controls.max_cycle, self._saver.path
            operations, flips = checkpointing.saved_symmetry(ks, path)
            same = all(map(np.array_equal, operations, ks.basis.symmetry.operations))
            if saved := checkpointing.saved_search(path):  # it may have led to another magnetic order
                ks = KohnSham.of(
                    *checkpointing.saved_problem(path), controls.solver, controls.max_memory, operations, flips
                )
            elif not same or flips != bool(ks.basis.symmetry.flip):
                ks = self.discretise(operations, flips)
        found = search.Search.recalled(saved, controls.seed) if saved else search.Search()
        if not resuming:
            ks, found.orbital = occupation_control.begin(ks, controls, self._settled_problem())
        elif found.orbital and found.orbital.stage == occupation_control.DECLINED and controls.starts != 1:
            found.orbital = occupation_control.Progress()
        found.extend(first, controls.starts - 1 if isinstance(controls.starts, int) else 0, controls.seed)
        return ks, resuming, found

    def _settled_problem(self) -> tuple[Structure, Settings] | None:
        """Return the problem of the present orbitals, if they have converged or have been given an orbital order."""
        if not self._previous or "_ground" not in vars(self):
            return None
        is_settled = getattr(self, "minima", None) or self.solved_problem[1].hubbard_occupations
        return self.solved_problem if is_settled else None

    def _search(self, solution: Solution, controls: Controls, found: search.Search) -> Solution:
        """Try what is left of the orbital orders and the further starts, after a descent. Returns the lowest."""
        if (record := found.orbital) and controls.starts != 1 and controls.max_cycle:
            if record.stage not in (TURNING, DONE) and solution.stop.converged:
                solution = self._search_orbital_orders(solution, controls, found, record)
            if record.stage == TURNING and solution.stop.converged:
                solution = self._turn_orbitals(solution, controls, found, record)
        while found.pending and controls.max_cycle and solution.stop.converged:
            solution = self._try(found.pending.pop(0), controls, found) or solution
        self.minima = found.minima
        return solution

    def _search_orbital_orders(
        self, first: Solution, controls: Controls, found: search.Search, record: occupation_control.Progress
    ) -> Solution:
        """Try other orbital orders than the result's, and descend into the lowest. Returns the new result."""
        history, shown, orbitals = self.history, replace(first.state, history=list(first.state.history)), None
        printer, first_orbitals = progress.Printer(), self._previous
        assert first_orbitals
        try:
            for trial in occupation_control.trials(first, first_orbitals, controls, record):
                orbitals = trial.orbitals or orbitals
                checkpointing.amend_search(self._saver, found.saved())
                shown.iteration, shown.history = shown.iteration + 1, [*shown.history, trial.end]
                self._report(controls, printer, shown, 0.0)
        except Stopped:  # the file may not have been wanted until now
            self._descend(self._ks, replace(controls, callback=None), found, self._previous)
            self.converged = False
            world().join([])  # none may end before the file is whole
            raise
        finally:
            self.history = history
        transferred = occupation_control.after_spin_transfer(first, first_orbitals, orbitals, controls, record)
        record.stage, orbitals = DONE if record.stage == "unplanned" else TURNING, transferred or orbitals
        if not record.best and not transferred:
            return first
        ks = with_occupations(first.ks, record.best, controls.solver) if record.best else first.ks
        return self._descend_below(first, ks, orbitals, controls, found)

    def _turn_orbitals(
        self, lowest: Solution, controls: Controls, found: search.Search, record: occupation_control.Progress
    ) -> Solution:
        """Leave the result's orbital order if it is a saddle. Returns the new result."""
        assert self._previous
        lower, record.stage = occupation_control.after_turning(lowest, self._previous, controls, record), DONE
        if not lower:
            checkpointing.amend_search(self._saver, found.saved())
            return lowest
        record.best, orbitals = lower
        ks = with_occupations(lowest.ks, record.best, controls.solver)
        return self._descend_below(lowest, ks, orbitals, controls, found)

    def _descend_below(
        self, known: Solution, ks: KohnSham, orbitals: WarmStart | None, controls: Controls, found: search.Search
    ) -> Solution:
        """Converge a trial's orbitals. Go back to the `known` result if that ends no lower, as SCF may."""
        known_orbitals, self._previous = self._previous, None  # or a scanner would extrapolate from the higher state
        solution = self._descend(ks, replace(controls, init_guess="atomic"), found, orbitals)
        if not solution.stop.converged or solution.free_energy < known.free_energy - search.SAME:
            return solution
        if controls.solver == "scf" and world().rank == 0:
            warnings.warn(
                "the search has found a lower orbital order, which SCF has left again: solver='afbb' would keep it",
                stacklevel=2,
            )
        return self._descend(known.ks, controls, found, known_orbitals)

    def _try(self, start: search.Start, controls: Controls, found: search.Search) -> Solution | None:
        """Run a further start. Return the new result, if there is one."""
        ks = self._energy_of(start, controls)
        rival = DescendingResult(ks.model.structure, ks.basis.settings)
        guess = PERTURBED if start.moments is None else "atomic"
        try:
            solution = rival._descend(ks, replace(controls, init_guess=guess, seed=start.seed), search.Search(), None)
        except Stopped:  # the file takes the lowest minimum so far, and this start is left to the next run
            found.pending.insert(0, start)
            self._descend(self._ks, replace(controls, callback=None), found, self._previous)
            world().join([])  # none may end before the file is whole
            raise
        lower = rival.converged and found.add(rival._minimum())
        if self._saver:  # the file takes the lowest minimum, and the starts that are left
            best = rival if lower else self
            return self._descend(best._ks, controls, found, best._previous)
        if lower:
            vars(self).update({name: value for name, value in vars(rival).items() if name not in _OWN})
        return solution if lower else None
