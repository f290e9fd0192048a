"""One run of AFBB on a mean field: descend, check that the point is a minimum, and go on if it is not."""

import time
from typing import Any

import numpy as np
from pyscf.lib import logger

from ..parallel.threads import Threads
from ..stiefel.loop import Loop, Outcome
from ..stiefel.method import Method
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import Stop
from . import filling, saddle, start
from .fock import FockBuilder
from .form import Form, is_smeared
from .little_group import keeps_symmetry
from .monitor import Monitor
from .objective import FixedOccupations, SmearedOccupations
from .record import SAME_ENERGY, Progress
from .sectors import configuration, divide

_TUNED = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=0.7)
_TUNED_SMEARED = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=10.0)
_MOST_REFILLS = 8


class Run:
    def __init__(self, mf: Any, threads: Threads) -> None:
        self._mf, self._form, self._started = mf, Form(mf), time.perf_counter()
        if mf.istype("_SGXHF"):  # PySCF's driver would move to this grid on the way
            mf.with_df.build(level=mf.with_df.grids_level_f)
        self._builder = FockBuilder(mf, threads, mf.get_hcore(mf.mol), mf.get_ovlp(mf.mol))
        self._x_orth = mf.check_linear_dependency(self._builder.s1e, logger.new_logger(mf))
        self._tuned, self._smeared = mf.solver == "afbb", is_smeared(mf)
        self._method = (_TUNED_SMEARED if self._smeared else _TUNED) if self._tuned else Method()
        self.monitor = Monitor(mf, self._form, self._builder)

    def _objective(self, progress: Progress) -> Any:
        if self._smeared:
            return SmearedOccupations(self._builder, self._form, progress.sectors, progress.electrons, self._tuned)
        return FixedOccupations(self._builder, self._form, progress.sectors, self._tuned)

    def begin(self, dm0: Any, **kwargs: Any) -> Progress:
        mf, form, builder = self._mf, self._form, self._builder
        if dm0 is None and (not isinstance(mf.init_guess, str) or mf.init_guess.lower().startswith("chk")):
            dm0 = mf.get_init_guess(mf.mol, mf.init_guess, s1e=builder.s1e, **kwargs)
        channels = None if dm0 is None or self._smeared else start.natural_orbitals(builder, form, dm0, self._x_orth)
        if channels is None:
            dm = dm0
            if dm is None and mf.init_guess == "random":
                dm = start.random_density(mf, form, builder.s1e, self._x_orth, mf.seed)
            elif dm is None:
                dm = mf.get_init_guess(mf.mol, mf.init_guess, s1e=builder.s1e, **kwargs)
            fock = builder(dm if isinstance(dm, np.ndarray) else np.asarray(dm)).fock
            channels = start.filled(mf, form, fock, builder.s1e, self._x_orth)
        if not self._smeared:
            progress = Progress(divide(start.sound_filling(builder, form, channels, self._x_orth), mf.mol), State([]))
            progress.state.point = self._objective(progress).start()
            return progress
        unfilled = [c._replace(occupations=0 * c.occupations) for c in channels]
        progress = Progress(divide(unfilled, mf.mol), State([]), filling.electrons(mf, form))
        progress.state.point = self._objective(progress).start(fock)
        return progress

    def resume(self, progress: Progress) -> bool:
        """Take up a checkpoint's point, if it has the energy here that it had there."""
        if progress.sectors[0].bases.shape[1] != np.shape(self._builder.s1e)[-1]:
            return False
        state, first = progress.state, self._objective(progress)(progress.state.point)
        build = first.details.build
        if abs(build.e_tot - progress.e_tot) > SAME_ENERGY:
            return False
        if progress.follows_potential:
            offset = state.history[-1].value - first.value
            first.value += offset
            first.details = first.details._replace(build=build._replace(value=build.value + offset))
            self._builder.work.replaces_energy = True
        self._first = first
        if self._smeared and not np.allclose(progress.electrons, count := filling.electrons(self._mf, self._form)):
            progress.electrons, progress.finished, self._first = count, False, None  # release 0.1 rounded the count
            state.begin_leg(state.point, keep_curvature=False)
        return True

    _first: Evaluation | None = None  # at the point from which the next descent starts

    def _descend(self, progress: Progress, tight: bool = False, trial: bool = False) -> Outcome:
        builder, state, objective = self._builder, progress.state, self._objective(progress)

        def evaluate(point: list) -> Evaluation:
            known, self._first = self._first, None
            evaluation = known or objective(point)
            state.evaluations = builder.count - 1  # the loop adds this one
            return evaluation

        loop = Loop(evaluate, objective.space, self._method, state)
        while True:
            outcome = loop.run(self.monitor.rule(progress, saddle.TIGHT if tight else np.inf, save=not trial))
            if not outcome.stop.converged or not builder.increments:
                return outcome
            builder.start_afresh()  # the verdict rests on a full build

    def _leave_saddles(self, progress: Progress, outcome: Outcome, trial: bool) -> Outcome:
        mf, state, objective = self._mf, progress.state, self._objective(progress)
        while outcome.stop.converged:
            mode = saddle.softest_mode(objective, state.point, outcome.evaluation, [mf.seed, state.iteration])
            if abs(mode.curvature) < saddle.SOFT and state.history[-1].residual > saddle.TIGHT:
                self._first = outcome.evaluation
                outcome = self._descend(progress, tight=True, trial=trial)
                if state.history[-1].residual <= saddle.TIGHT:
                    continue
                outcome = self._descend(progress, trial=trial)  # rounding forbids more: the user's tolerances decide
            lower = None
            if mode.curvature < saddle.UNSTABLE:
                lower = saddle.downhill(objective, state.point, outcome.evaluation, mode)
            if lower is None:
                logger.info(mf, "AFBB: the point is a minimum; its least curvature is about %.3g", mode.curvature)
                break
            logger.note(
                mf,
                "AFBB: E = %.12g is a saddle (curvature %.3g): going on downhill",
                outcome.evaluation.value,
                mode.curvature,
            )
            mf.saddles_left += 1
            state.begin_leg(lower, keep_curvature=False)
            outcome = self._descend(progress, trial=trial)
        return outcome

    def _minimise(self, progress: Progress, trial: bool = False) -> Outcome:
        outcome = self._descend(progress, trial=trial)
        # PySCF's energy with k-point symmetry holds for symmetric orbitals alone.
        searchable = self._tuned and not self._smeared and not self._form.has_kpoint_symmetry
        if searchable and self._mf.saddle_search and not progress.finished and self._mf.max_cycle > 0:
            return self._leave_saddles(progress, outcome, trial)
        return outcome

    def _refill(self, progress: Progress, outcome: Outcome) -> tuple[Progress, Outcome]:
        """No descent moves an electron to another irrep or k-point. Try the filling that the levels now suggest."""
        mf, form = self._mf, self._form
        tried: set[tuple] = set()
        while outcome.stop.converged and len(tried) < _MOST_REFILLS:
            details, state = outcome.evaluation.details, progress.state
            tried.add(configuration(details.orbitals()))
            channels = start.filled(mf, form, details.build.fock, self._builder.s1e, self._x_orth)
            if configuration(channels) in tried or filling.flaw(mf, form, channels, self._builder.s1e):
                break
            other = Progress(
                divide(channels, mf.mol), State([], state.iteration, seconds=state.seconds, history=list(state.history))
            )
            other.state.begin_leg(self._objective(other).start(), keep_curvature=False)
            self._builder.work.anchor = None
            result = self._minimise(other, trial=True)
            e_tot = result.evaluation.details.build.e_tot
            if not result.stop.converged or e_tot > details.build.e_tot - mf.conv_tol or not self._is_sound(result):
                break
            logger.note(mf, "AFBB: another filling of the irreps or k-points lowers E to %.12g", e_tot)
            progress, outcome = other, result
        return progress, outcome

    def _is_sound(self, outcome: Outcome) -> bool:
        if not self._form.has_kpoint_symmetry:
            return True
        return keeps_symmetry(self._mf, self._form, outcome.evaluation.details.orbitals(), self._builder.s1e)

    def finish(self, progress: Progress) -> Stop:
        """Run from `progress` to the end, and leave the results on the mean field."""
        self._builder.count += progress.state.evaluations
        progress.state.seconds += time.perf_counter() - self._started
        self.monitor.open(progress)
        outcome = self._minimise(progress)
        if outcome.stop.converged and not self._is_sound(outcome):
            raise ValueError(filling.BROKEN_SYMMETRY)
        if not self._smeared and not progress.finished and self._mf.max_cycle > 0:
            progress, outcome = self._refill(progress, outcome)
        evaluation = outcome.evaluation
        if hasattr(self._mf, "with_solvent") and self._builder.count > progress.state.evaluations:
            evaluation = self._objective(progress)(progress.state.point)  # the solvent keeps the last density's state
        if self._builder.work.replaces_energy:
            logger.info(self._mf, "AFBB: the run followed the Fock matrix, which is not the energy's derivative")
        progress.state.evaluations = self._builder.count
        self.monitor.close(progress, outcome.stop, evaluation)
        return outcome.stop
