"""Offers a plane-wave calculation with the interface of a PySCF mean field."""

import contextlib
import copy
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ... import old_pickles
from ...core import checks, progress
from ...core.options import Controls
from ...core.structure import Mesh, Structure
from ...io.checkpoint.saver import Saver
from ...io.checkpoint.stopping import Stopped
from ...parallel.processes import world
from ...stiefel.algebra import Array
from ...stiefel.state import State
from ...symmetry.space_group import Operations
from ..basis.choices import TOP_BAND_LIMIT
from ..energy.kohn_sham import KohnSham
from ..guess.choice import PERTURBED
from ..guess.warm_start import WarmStart, mirrored, shapes_of, with_snapshots
from ..physics.settings import Settings
from ..postprocess.moments import has_left_its_axis
from ..terms.moment_penalty import with_fixed_radii
from . import cautions, checkpointing, occupation_control, pickling, search
from .analysis import AnalysedResult
from .run import Run, Solution, claim

Follower = Callable[[Any, Structure, Settings], tuple[Structure, Settings]]  # from a new system, and the last one's
_OWN = {*Controls.declared(), "_structure", "_settings", "_saver"}  # attributes that are no part of a result
_LOST_MOMENT = 0.005


class PlaneWaveKS(AnalysedResult):
    """Runs a plane-wave calculation, and holds its result. docs/planewaves.md lists the attributes.

    The options that steer a run are attributes, which may be set before another `kernel()`.
    Those that define the energy are read-only.
    """

    init_guess: Any
    _stops_on_residual = False

    def __init__(self, structure: Structure, settings: Settings, follow: Follower) -> None:
        vars(self).update({entry.name: entry.default for entry in fields(Controls)})
        self._structure, self._settings, self._follow = structure, settings, follow
        self._saver: Saver | None = None
        self._previous: WarmStart | None = None

    def kernel(self) -> float:
        """Find the ground state, going on from the present orbitals if there are any. Returns `e_tot`."""
        with world().failing_together():
            controls, scanning = Controls.among(vars(self)), isinstance(self, Scanner)
            if controls.checkpoint is None or self._saver is None or self._saver.path != controls.checkpoint:
                self._saver = Saver(controls.checkpoint, checkpointing.KIND) if controls.checkpoint else None
            self.converged = False
            ks, resuming, found = self._open(controls, scanning)
            solution = self._descend(ks, controls, found, self._previous, resuming)
            if found.orbital and controls.starts != 1 and controls.max_cycle and solution.stop.converged:
                solution = self._search_orbital_orders(solution, controls, found, found.orbital)
            while found.pending and controls.max_cycle and solution.stop.converged:
                solution = self._try(found.pending.pop(0), controls, found) or solution
            self.minima = found.minima
        if world().rank == 0:
            self._comment(controls, solution)
        return self.e_tot

    def _open(self, controls: Controls, scanning: bool) -> tuple[KohnSham, bool, search.Search]:
        """Build the energy, tell whether the checkpoint holds an earlier run of it, and plan the further starts."""
        ks = first = vars(self).pop("_next", None) or self.discretise()
        saved = None
        if (resuming := claim(ks, controls, self._saver, scanning)) and self._saver:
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

    def _descend(
        self, ks: KohnSham, controls: Controls, found: search.Search, previous: WarmStart | None, resuming: bool = False
    ) -> Solution:
        """Make one run, and keep it as the result."""
        printer, scanning = progress.Printer(), isinstance(self, Scanner)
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
        if isinstance(self, Scanner):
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

    def _search_orbital_orders(
        self, first: Solution, controls: Controls, found: search.Search, record: occupation_control.Progress
    ) -> Solution:
        """Try other orbital orders than the result's, and descend into the lowest. Returns the new result."""
        if record.stage == occupation_control.DONE:
            return first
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
        record.stage, orbitals = occupation_control.DONE, transferred or orbitals
        if not record.best and not transferred:
            if record.tried:
                checkpointing.amend_search(self._saver, found.saved())
            return first
        ks = occupation_control.with_occupations(first.ks, record.best, controls.solver) if record.best else first.ks
        self._previous = None  # or a scanner would extrapolate from the higher state
        solution = self._descend(ks, replace(controls, init_guess="atomic"), found, orbitals)
        if solution.stop.converged and solution.free_energy > first.free_energy:  # SCF may leave the trial's basin
            return self._descend(first.ks, controls, found, first_orbitals)
        return solution

    def _try(self, start: search.Start, controls: Controls, found: search.Search) -> Solution | None:
        """Run a further start. Return the new result, if there is one."""
        ks = self._energy_of(start, controls)
        rival = PlaneWaveKS(ks.model.structure, ks.basis.settings, self._follow)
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

    def redefine(self, structure: Structure, settings: Settings) -> None:
        """Set what the next run solves."""
        self._structure, self._settings = structure, settings

    @contextlib.contextmanager
    def stopping_on_residual(self) -> Iterator[None]:
        """Let `conv_tol` bound the squared residual, and not the last change of the energy, along a trajectory."""
        self._stops_on_residual = True
        try:
            yield
        finally:
            del self._stops_on_residual

    def start_from(
        self,
        solved: "PlaneWaveKS",
        repeats: Mesh = (1, 1, 1),
        at_rest: Structure | None = None,
        opposite: "PlaneWaveKS | None" = None,
    ) -> None:
        """Let the run that follows at once start from another's orbitals, at any cutoff and k-points.

        This cell may hold `repeats` of the other. `at_rest` is that supercell, before any of its atoms was moved, and
        `opposite` the solved one whose atom was moved the other way.
        """
        from ..guess.zone_folding import folded

        ks = self._next = self.discretise()
        source, ground = solved._previous, solved._ground
        assert source
        if solved.settings.ecut != self._settings.ecut:  # they could make the preconditioner indefinite
            source = source._replace(corrections=None)
        if self._settings.noncollinear:  # spinors are not rotated, so they serve the same k-points alone
            self._previous = source if max(repeats) == 1 else None
            return
        pairs = zip(ground.orbitals.levels, ground.orbitals.occupations, strict=True)
        highest = max(levels.max(where=abs(f) > TOP_BAND_LIMIT / 100, initial=-np.inf) for levels, f in pairs)
        self._previous = folded(source, ground.operations, highest, ks, at_rest or self._structure, repeats)
        if opposite and opposite._previous:
            self._previous = mirrored(opposite._ks, self._previous, opposite._previous)

    def take_up(self, ks: KohnSham) -> None:
        """Let the run that follows at once minimise this energy, which `discretise` has built."""
        self._next = ks

    def discretise(self, operations: Operations | None = None, flips: bool = True) -> KohnSham:
        """Build the energy that the next run minimises, which checks all input."""
        controls = Controls.among(vars(self))
        return KohnSham.of(self._structure, self._settings, controls.solver, controls.max_memory, operations, flips)

    def _forces_and_stress(self, strained: bool = False) -> tuple[Array, Any]:
        with world().failing_together() if self._lacks_derivatives(strained) else contextlib.nullcontext():
            return super()._forces_and_stress(strained)

    def _attach(self, path: Path) -> None:
        self.checkpoint, self._saver = path, Saver(path, checkpointing.KIND, resuming=True)

    def run(self, **options: Any) -> "PlaneWaveKS":
        """Set the options that steer a run, and run."""
        for name, value in options.items():
            setattr(self, checks.one_of("an option of run", name, Controls.declared()), value)
        self.kernel()
        return self

    def _report(self, controls: Controls, printer: progress.Printer, state: State, rounding: float) -> None:
        if controls.verbose < 4 and controls.callback is None:
            return
        self.history, step = progress.history_of(state.history), state.history[-1]
        if controls.verbose >= 4 and world().rank == 0:
            printer(self.history, rounding)
        if controls.callback:
            figures = {"cycle": state.iteration, "e_tot": step.value, "norm_gorb": step.residual, "rounding": rounding}
            controls.callback({"mf": self, "history": self.history, **figures})

    def _comment(self, controls: Controls, solution: Solution) -> None:
        if controls.verbose >= 3:
            print(f"{'converged' if self.converged else 'not converged:'} energy = {self.e_tot:.12f}")
            if len(self.minima) > 1:
                rises = ", ".join(f"{minimum.e_free - self.e_free:.6f}" for minimum in self.minima[1:])
                print(f"the search found {len(self.minima)} minima: the others lie higher by {rises} Ha")
        if not self.converged:
            progress.warn_unconverged(solution.stop.value, self.cycles, self.residual)
        cautions.warn_of_doubts(self, controls, solution)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"_built": None}, memo))
        return twin

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle plain data alone, so that no private class is named."""
        return old_pickles.rebuild, ("plane-wave result", pickling.pack(vars(self), isinstance(self, Scanner)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the attributes of a pickle of release 0.1.0."""
        state.pop("_extras", None)
        state["_previous"] = state.pop("_donor")
        vars(self).update(state)
        if self._previous and self._previous.history:
            self._previous = with_snapshots(self._ks, self._previous)

    def write_espresso(self, path: str | os.PathLike) -> None:
        """Write the folder that pw.x would leave for ph.x, pp.x and their kin. `path` is outdir/prefix.save."""
        from .export import write_result  # most runs do without all that it imports

        write_result(self, checks.path("path", path))

    def nuc_grad_method(self) -> "Gradients":
        return Gradients(self)

    def as_scanner(self) -> "Scanner":
        """Return a copy to call with each new geometry, which starts from the orbitals of the last."""
        scanner = copy.copy(self)
        scanner.__class__ = Scanner
        assert isinstance(scanner, Scanner)
        scanner._settings = with_fixed_radii(self._structure, self._settings)
        return scanner


class Scanner(PlaneWaveKS):
    """Solves one geometry after another, each from the orbitals of the last."""

    def __call__(self, system: Any) -> float:
        """Return the energy of a Mole, a Cell or an ase.Atoms. What it does not state stays as it was."""
        with world().failing_together():
            self.converged = False
            self._structure, self._settings = self._follow(system, self._structure, self._settings)
            return self.kernel()


class Gradients:
    """Computes the nuclear gradient of the free energy, which is minus the forces, in hartree/bohr."""

    def __init__(self, base: PlaneWaveKS) -> None:
        self.base = base

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle plain data alone, as the mean field does."""
        return old_pickles.rebuild, ("plane-wave gradients", dict(vars(self)))

    def kernel(self) -> Array:
        self.de = -self.base._forces_and_stress()[0]
        return self.de

    def as_scanner(self) -> Callable[[Any], tuple[float, Array]]:
        """Return a function that gives a geometry's free energy and its gradient."""
        scanner = self.base.as_scanner()

        def scan(system: Any) -> tuple[float, Array]:
            scanner(system)
            return scanner.e_free + scanner.penalty, Gradients(scanner).kernel()

        return scan


def from_pickle(tree: dict[str, Any]) -> PlaneWaveKS:
    """Rebuild a mean field from the plain data of its pickle."""
    mean_field = object.__new__(Scanner if tree["is_scanner"] else PlaneWaveKS)
    vars(mean_field).update(pickling.unpack(tree))
    return mean_field


def gradients_from_pickle(tree: dict[str, Any]) -> Gradients:
    """Rebuild the nuclear gradient from the plain data of its pickle."""
    gradients = Gradients(tree["base"])
    vars(gradients).update(tree)
    return gradients
