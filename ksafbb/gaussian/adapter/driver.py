"""Drives one run of AFBB on a mean field: descends to a minimum, searches for a lower one, and stores the results."""

import time
from typing import Any

import numpy as np
from pyscf.lib import logger

from ...parallel.threads import Threads
from ...stiefel.loop import Outcome
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import Stop
from ..checkpoint.recorder import SAME_ENERGY, Recorder
from ..fock.builder import FockBuilder
from ..orbitals.channels import Orbitals
from ..orbitals.occupations import BROKEN_SYMMETRY, electron_counts, why_invalid
from ..orbitals.sectors import electron_configuration
from ..search.multistart import MultistartSearch
from ..search.signs import is_routine_complex
from ..solver import first_orbitals, stability
from ..solver.descent import Descent
from ..solver.minima import SearchRecord, least_gain
from ..solver.run_state import RunState
from . import cautions
from .guess import Source
from .monitor import Monitor

_MOST_CONFIGURATIONS = 8
_FEWEST_AOS_FOR_STAND_IN = 40  # in the steps that the user sees


class Driver:
    """Takes the place of PySCF's SCF loop. Call `begin` or `resume`, and then `finish`."""

    def __init__(self, mf: Any, threads: Threads, recorder: Recorder | None, dump_chk: bool) -> None:
        self._mf = mf
        self._start_time = time.perf_counter()
        if mf.istype("_SGXHF"):  # PySCF's driver would move to this grid on the way
            mf.with_df.build(level=mf.with_df.grids_level_f)
        self._builder = FockBuilder(mf, threads, mf.get_hcore(mf.mol), mf.get_ovlp(mf.mol))
        self._descent = Descent(self._builder)
        self._layout = self._descent.layout
        self._monitor = Monitor(self._builder, recorder, dump_chk)
        self._uses_stand_in = (
            mf.mol.nao >= _FEWEST_AOS_FOR_STAND_IN and mf.max_cycle > 0 and not self._monitor.users_convergence_test()
        )
        self._first_evaluation: Evaluation | None = None  # at a given density, or at a checkpoint's point
        self._least_curvature = np.inf  # at the last minimum
        self._source: Source | None = None  # None for a resumed run
        self._given_state: tuple[list[Orbitals], float] | None = None  # the user's determinant, and its energy
        self._signs: list[str] = []  # of other minima, after the first descent

    def _first_fock(self, dm0: Any, guess_options: dict[str, Any]) -> Any:
        """Build the Fock matrix of `dm0`, or of the density that init_guess names."""
        mf = self._mf
        dm = dm0
        if dm is None and mf.init_guess == "random":
            dm = first_orbitals.random_density(mf, self._layout, self._builder.s1e, self._descent.x_orth, mf.seed)
        elif dm is None:
            dm = mf.get_init_guess(mf.mol, mf.init_guess, s1e=self._builder.s1e, **guess_options)
        self._descent.is_complex = np.iscomplexobj(dm)
        prunes_grid = getattr(mf, "small_rho_cutoff", 0) > 1e-20  # by the first density that PySCF meets
        stand_in = self._descent.stand_in if self._uses_stand_in and dm0 is None and not prunes_grid else None
        return (stand_in or self._builder)(np.asanyarray(dm)).fock

    def begin(self, dm0: Any, source: Source, **guess_options: Any) -> RunState:
        """Make the state of a new run, from a density matrix or from init_guess."""
        mf = self._mf
        descent = self._descent
        if dm0 is None and (not isinstance(mf.init_guess, str) or mf.init_guess.lower().startswith("chk")):
            dm0 = mf.get_init_guess(mf.mol, mf.init_guess, s1e=self._builder.s1e, **guess_options)
        descent.is_complex = np.iscomplexobj(dm0)
        fock = channels = None
        if dm0 is not None and not descent.is_smeared:
            channels = first_orbitals.natural_orbitals(self._builder, self._layout, dm0, descent.x_orth)
        is_stated_determinant = channels is not None and source in (Source.USER, Source.EXCITED_LEFTOVER)
        if channels is None:
            fock = self._first_fock(dm0, guess_options)
            channels = descent.aufbau_orbitals(fock)
        if not descent.is_smeared:
            channels = first_orbitals.with_valid_occupations(self._builder, self._layout, channels, descent.x_orth)
        run = descent.begin(channels, fock)
        if dm0 is not None:  # it may be as good as converged, which the stand-in would undo
            self._first_evaluation = descent.evaluate(run)
            if is_stated_determinant:
                self._given_state = channels, self._first_evaluation.details.build.e_tot
        self._source = source
        run.search.may_search = source in (Source.GUESS, Source.EXCITED_LEFTOVER)
        return run

    def resume(self, run: RunState) -> bool:
        """Take up a checkpoint's point. Return False if it has another energy here than it had there."""
        if run.sectors[0].bases.shape[1] != np.shape(self._builder.s1e)[-1]:
            return False
        state = run.optimiser
        first = self._descent.evaluate(run)
        build = first.details.build
        if run.one_electron_energy is not None:  # it was saved on the stand-in
            if abs(self._builder.one_electron_energy(build.dm) - run.one_electron_energy) > SAME_ENERGY:
                return False
            state.begin_leg(state.point, keep_curvature=True)
            state.move = None
        elif abs(build.e_tot - run.saved_e_tot) > SAME_ENERGY:
            return False
        self._descent.is_complex = np.iscomplexobj(build.dm)
        if run.uses_line_integral:
            offset = state.history[-1].value - first.value
            first.value += offset
            first.details = first.details._replace(build=build._replace(value=build.value + offset))
            self._builder.line_integral.replaces_energy = True
        self._first_evaluation = first
        if self._descent.is_smeared:
            electrons = electron_counts(self._mf, self._layout)
            if not np.allclose(run.electrons, electrons):  # the earliest checkpoints hold a rounded count
                run.electrons = electrons
                run.finished = False
                self._first_evaluation = None
                state.begin_leg(state.point, keep_curvature=False)
        return True

    def _descend(self, run: RunState, first: Evaluation | None, save: bool) -> Outcome:
        is_converged = first and first.residual is not None and first.residual < self._monitor.tolerance
        use_stand_in = self._uses_stand_in and not is_converged
        return self._descent.descend(run, self._monitor, first, use_stand_in=use_stand_in, save=save)

    def _leave_saddles(self, run: RunState, outcome: Outcome, save: bool) -> Outcome:
        """Follow each unstable mode downhill, until the point is a minimum."""
        mf = self._mf
        state = run.optimiser
        descent = self._descent
        tight = stability.TIGHT_RESIDUAL
        while outcome.stop.converged:
            mode = descent.softest_mode(run, outcome.evaluation)
            if abs(mode.curvature) < stability.SOFT_CURVATURE and state.history[-1].residual > tight:
                outcome = descent.descend(run, self._monitor, outcome.evaluation, tighter_tolerance=tight, save=save)
                if state.history[-1].residual <= tight:
                    continue
                # Rounding forbids more: the user's tolerances decide.
                outcome = descent.descend(run, self._monitor, save=save)
            lower = None
            if mode.curvature < stability.UNSTABLE_CURVATURE:
                lower = stability.step_downhill(descent.objective(run), state.point, outcome.evaluation, mode)
            if lower is None:
                logger.info(mf, "AFBB: the point is a minimum; its least curvature is about %.3g", mode.curvature)
                self._least_curvature = mode.curvature
                break
            energy = outcome.evaluation.value
            logger.note(mf, "AFBB: E = %.12g is a saddle (curvature %.3g): going on downhill", energy, mode.curvature)
            mf.saddles_left += 1
            run.search.has_left_saddle = True
            state.begin_leg(lower, keep_curvature=False)
            first = descent.objective(run)(lower) if self._uses_stand_in else None  # or the stand-in might climb back
            outcome = self._descend(run, first, save)
        return outcome

    def _continue_at(self, run: RunState, channels: list[Orbitals], hamiltonian: Any) -> RunState:
        """Make a state that has the run's history, but stands at `channels`, the lowest states of `hamiltonian`."""
        moved = self._descent.begin(channels, hamiltonian)
        point = moved.optimiser.point
        state = run.optimiser
        moved.search = run.search
        moved.optimiser = State([], state.iteration, seconds=state.seconds, history=list(state.history))
        moved.optimiser.begin_leg(point, keep_curvature=False)
        self._builder.line_integral.last_accepted = None
        return moved

    def _try_aufbau_configurations(self, run: RunState, outcome: Outcome) -> tuple[RunState, Outcome]:
        """Try the occupations that the final levels suggest. No descent moves an electron between sectors."""
        mf = self._mf
        descent = self._descent
        tried: set[tuple] = set()
        while outcome.stop.converged and len(tried) < _MOST_CONFIGURATIONS:
            details = outcome.evaluation.details
            tried.add(electron_configuration(details.canonical_orbitals()))
            channels = descent.aufbau_orbitals(details.build.fock)
            if electron_configuration(channels) in tried or why_invalid(mf, self._layout, channels, self._builder.s1e):
                break
            trial_run = self._continue_at(run, channels, details.build.fock)
            trial = self._descend(trial_run, None, save=False)
            if descent.checks_stability:
                trial = self._leave_saddles(trial_run, trial, save=False)
            e_tot = trial.evaluation.details.build.e_tot
            is_lower = trial.stop.converged and e_tot <= details.build.e_tot - mf.conv_tol
            if not is_lower or not descent.keeps_kpoint_symmetry(trial.evaluation):
                break
            logger.note(mf, "AFBB: another filling of the irreps or k-points lowers E to %.12g", e_tot)
            run = trial_run
            outcome = trial
        return run, outcome

    def _minimise(self, run: RunState, first: Evaluation | None) -> tuple[RunState, Outcome]:
        """Descend to a stable minimum. A checkpoint's point that has been tested before is not tested again."""
        descent = self._descent
        outcome = self._descend(run, first, save=True)
        is_within_search = bool(run.search.final_energies) and not run.search.is_finished
        needs_tests = not (run.finished or is_within_search or self._mf.max_cycle <= 0)
        if descent.checks_stability and needs_tests:
            outcome = self._leave_saddles(run, outcome, save=True)
        if outcome.stop.converged and not descent.keeps_kpoint_symmetry(outcome.evaluation):
            raise ValueError(BROKEN_SYMMETRY)
        if needs_tests and not descent.is_smeared:
            return self._try_aufbau_configurations(run, outcome)
        return run, outcome

    def _try_further_starts(self, search: MultistartSearch, run: RunState, evaluation: Evaluation) -> None:
        """Run the search, and save it between its starts and when it is interrupted."""
        state = run.optimiser
        run.search.is_finished = run.finished = False
        self._builder.line_integral.last_accepted = None
        clock_origin = time.perf_counter() - state.seconds

        def save(only_if_due: bool = True) -> None:
            state.evaluations = self._builder.count
            state.seconds = time.perf_counter() - clock_origin
            self._monitor.save_between_starts(run, evaluation, only_if_due)

        try:
            search.run(after_each_start=save)
        except BaseException:
            save(only_if_due=False)
            raise
        state.seconds = time.perf_counter() - clock_origin
        run.search.is_finished = True

    def _find_lowest(self, run: RunState, outcome: Outcome) -> tuple[RunState, Outcome]:
        """Go on from a minimum to the lowest one that further starts find."""
        mf = self._mf
        descent = self._descent
        record = run.search
        search = MultistartSearch(descent, record, self._monitor.tolerance)
        present = descent.describe_minimum(outcome.evaluation)
        record.add(present, mf.conv_tol, is_result=record.is_finished)
        if not record.final_energies:
            record.final_energies.append(present.e_free)
            if mf.starts == "auto":
                self._signs = search.signs_of_other_minima(present, self._least_curvature)
            signs = self._signs if record.may_search else []
            if signs:
                logger.info(mf, "AFBB: trying further starts, because of %s", ", ".join(signs))
                record.is_routine = is_routine_complex(mf.mol, signs)
            record.may_search = bool(signs)
            record.is_finished = not signs
        is_asked_for_more = mf.starts != "auto" and mf.starts > len(record.final_energies)
        if mf.max_cycle <= 0 or (record.is_finished and not is_asked_for_more):
            return run, outcome
        self._try_further_starts(search, run, outcome.evaluation)
        if record.minima[0].e_free < present.e_free - least_gain(mf.conv_tol):
            hamiltonian = search.pop_lowest()
            channels = first_orbitals.aufbau_orbitals_by_irrep(
                mf, self._layout, hamiltonian, self._builder.s1e, descent.x_orth
            )
            run = self._continue_at(run, channels, hamiltonian)
            self._monitor.renew_iteration_limit(run)
            run, outcome = self._minimise(run, descent.evaluate(run))
        if outcome.stop.converged:
            record.add(descent.describe_minimum(outcome.evaluation), mf.conv_tol, is_result=True)
        return run, outcome

    def finish(self, run: RunState) -> Stop:
        """Take the run to its end, and store the results on the mean field."""
        self._builder.count += run.optimiser.evaluations
        run.optimiser.seconds += time.perf_counter() - self._start_time
        self._monitor.begin(run)
        run, outcome = self._minimise(run, self._first_evaluation)
        if outcome.stop.converged:
            run, outcome = self._find_lowest(run, outcome)
        evaluation = outcome.evaluation
        if hasattr(self._mf, "with_solvent") and self._builder.count > run.optimiser.history[-1].evaluations:
            evaluation = self._descent.evaluate(run)  # a solvent keeps the state of the last density that it met
        if self._builder.line_integral.replaces_energy:
            logger.info(self._mf, "AFBB: the run followed the Fock matrix, which is not the energy's derivative")
        _log_minima(self._mf, run.search)
        run.optimiser.evaluations = self._builder.count
        self._monitor.store_results(run, outcome.stop, evaluation)
        return outcome.stop

    def warn_of_result(self) -> None:
        """Warn if the stored result has left a given state, may not be the lowest, or will not serve CASSCF."""
        mf = self._mf
        if not mf.converged:
            return
        if self._given_state and mf.starts in ("auto", 1):
            cautions.warn_if_state_was_left(mf, *self._given_state, self._builder.s1e)
        if self._source is Source.EARLIER_RUN and mf.starts_tried == 1:
            cautions.warn_of_new_signs(mf, self._signs)
        else:
            cautions.remember_signs(mf, self._signs)
        cautions.warn_of_unpaired_partners(mf, self._builder.s1e)


def _log_minima(mf: Any, record: SearchRecord) -> None:
    if len(record.minima) < 2:
        return
    starts = len(record.final_energies)
    logger.note(mf, "AFBB: %d starts found %d minima, which mf.minima lists", starts, len(record.minima))
    for minimum in record.minima:
        spin = "" if minimum.spin_square is None else f"  <S^2> = {minimum.spin_square:.4f}"
        logger.note(mf, "    E = %.10f%s", minimum.e_free, spin)
