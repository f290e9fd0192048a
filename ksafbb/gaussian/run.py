"""One run of AFBB on a mean field: descend to a minimum, search for a lower one, and leave the results."""

import time
from typing import Any

import numpy as np
from pyscf.lib import logger

from ..parallel.threads import Threads
from ..stiefel.loop import Outcome
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import Stop
from . import filling, saddle, start
from .descent import Descent
from .fock import FockBuilder
from .form import Form, Orbitals
from .minima import Ledger, least_gain
from .monitor import Monitor
from .record import SAME_ENERGY, Progress
from .search import Search
from .sectors import configuration

_MOST_REFILLS = 8
_WORTH_A_STAND_IN = 40  # basis functions, for the steps that the user sees


class Run:
    def __init__(self, mf: Any, threads: Threads) -> None:
        self._mf, self._form, self._started = mf, Form(mf), time.perf_counter()
        if mf.istype("_SGXHF"):  # PySCF's driver would move to this grid on the way
            mf.with_df.build(level=mf.with_df.grids_level_f)
        self._builder = FockBuilder(mf, threads, mf.get_hcore(mf.mol), mf.get_ovlp(mf.mol))
        self._descent = Descent(self._builder)
        self.monitor = Monitor(mf, self._form, self._builder)
        self._cheaply = mf.mol.nao >= _WORTH_A_STAND_IN and mf.max_cycle > 0 and not self.monitor.own_test()
        self._first: Evaluation | None = None  # at a checkpoint's point
        self._curvature = np.inf  # the least, at the last minimum

    def begin(self, dm0: Any, **kwargs: Any) -> Progress:
        mf, form, builder, descent = self._mf, self._form, self._builder, self._descent
        if dm0 is None and (not isinstance(mf.init_guess, str) or mf.init_guess.lower().startswith("chk")):
            dm0 = mf.get_init_guess(mf.mol, mf.init_guess, s1e=builder.s1e, **kwargs)
        descent.is_complex = np.iscomplexobj(dm0)
        fock, x_orth = None, descent.x_orth
        channels = None if dm0 is None or descent.smeared else start.natural_orbitals(builder, form, dm0, x_orth)
        if channels is None:
            dm = dm0
            if dm is None and mf.init_guess == "random":
                dm = start.random_density(mf, form, builder.s1e, x_orth, mf.seed)
            elif dm is None:
                dm = mf.get_init_guess(mf.mol, mf.init_guess, s1e=builder.s1e, **kwargs)
            descent.is_complex = np.iscomplexobj(dm)
            # PySCF may prune its grid by the first density that it meets.
            is_cheap = self._cheaply and dm0 is None and not getattr(mf, "small_rho_cutoff", 0) > 1e-20
            fock = ((is_cheap and descent.stand_in) or builder)(
                dm if isinstance(dm, np.ndarray) else np.asarray(dm)
            ).fock
            channels = descent.filled(fock)
        progress = descent.begin(
            channels if descent.smeared else start.sound_filling(builder, form, channels, x_orth), fock
        )
        if dm0 is not None:  # it may be as good as converged, which the stand-in would undo
            self._first = descent.objective(progress)(progress.state.point)
        return progress

    def resume(self, progress: Progress) -> bool:
        """Take up a checkpoint's point, if it has the energy here that it had there."""
        if progress.sectors[0].bases.shape[1] != np.shape(self._builder.s1e)[-1]:
            return False
        state, first = progress.state, self._descent.objective(progress)(progress.state.point)
        build = first.details.build
        if progress.e_core is not None:
            if abs(self._builder.core_energy(build.dm) - progress.e_core) > SAME_ENERGY:
                return False
            state.begin_leg(state.point, keep_curvature=True)
            state.move = None
        elif abs(build.e_tot - progress.e_tot) > SAME_ENERGY:
            return False
        self._descent.is_complex = np.iscomplexobj(build.dm)
        if progress.follows_potential:
            offset = state.history[-1].value - first.value
            first.value += offset
            first.details = first.details._replace(build=build._replace(value=build.value + offset))
            self._builder.work.replaces_energy = True
        self._first = first
        if self._descent.smeared and not np.allclose(
            progress.electrons, count := filling.electrons(self._mf, self._form)
        ):
            progress.electrons, progress.finished, self._first = count, False, None  # release 0.1 rounded the count
            state.begin_leg(state.point, keep_curvature=False)
        return True

    def _descend(self, progress: Progress, trial: bool, first: Evaluation | None = None) -> Outcome:
        is_there = first and first.residual is not None and first.residual < self.monitor.tolerance
        cheaply = self._cheaply and not is_there
        return self._descent.descend(progress, self.monitor, first, cheaply=cheaply, save=not trial)

    def _leave_saddles(self, progress: Progress, outcome: Outcome, trial: bool) -> Outcome:
        mf, state, descent = self._mf, progress.state, self._descent
        while outcome.stop.converged:
            mode = descent.softest_mode(progress, outcome.evaluation)
            if abs(mode.curvature) < saddle.SOFT and state.history[-1].residual > saddle.TIGHT:
                outcome = descent.descend(
                    progress, self.monitor, outcome.evaluation, tighter=saddle.TIGHT, save=not trial
                )
                if state.history[-1].residual <= saddle.TIGHT:
                    continue
                # Rounding forbids more: the user's tolerances decide.
                outcome = descent.descend(progress, self.monitor, save=not trial)
            lower = None
            if mode.curvature < saddle.UNSTABLE:
                lower = saddle.downhill(descent.objective(progress), state.point, outcome.evaluation, mode)
            if lower is None:
                logger.info(mf, "AFBB: the point is a minimum; its least curvature is about %.3g", mode.curvature)
                self._curvature = mode.curvature
                break
            logger.note(
                mf,
                "AFBB: E = %.12g is a saddle (curvature %.3g): going on downhill",
                outcome.evaluation.value,
                mode.curvature,
            )
            mf.saddles_left += 1
            progress.ledger.has_left_saddle = True
            state.begin_leg(lower, keep_curvature=False)
            first = descent.objective(progress)(lower) if self._cheaply else None  # or the stand-in might climb back
            outcome = self._descend(progress, trial, first)
        return outcome

    def _following(self, progress: Progress, channels: list[Orbitals], hamiltonian: Any) -> Progress:
        """At `channels`, the lowest states of `hamiltonian`, with the history so far."""
        other, state = self._descent.begin(channels, hamiltonian), progress.state
        point, other.ledger = other.state.point, progress.ledger
        other.state = State([], state.iteration, seconds=state.seconds, history=list(state.history))
        other.state.begin_leg(point, keep_curvature=False)
        self._builder.work.anchor = None
        return other

    def _refill(self, progress: Progress, outcome: Outcome) -> tuple[Progress, Outcome]:
        """No descent moves an electron to another irrep or k-point. Try the filling that the levels now suggest."""
        mf, descent = self._mf, self._descent
        tried: set[tuple] = set()
        while outcome.stop.converged and len(tried) < _MOST_REFILLS:
            details = outcome.evaluation.details
            tried.add(configuration(details.orbitals()))
            channels = descent.filled(details.build.fock)
            if configuration(channels) in tried or filling.flaw(mf, self._form, channels, self._builder.s1e):
                break
            other = self._following(progress, channels, details.build.fock)
            result = self._descend(other, trial=True)
            result = self._leave_saddles(other, result, trial=True) if descent.seeks_saddles else result
            e_tot = result.evaluation.details.build.e_tot
            is_lower = result.stop.converged and e_tot <= details.build.e_tot - mf.conv_tol
            if not is_lower or not descent.is_sound(result.evaluation):
                break
            logger.note(mf, "AFBB: another filling of the irreps or k-points lowers E to %.12g", e_tot)
            progress, outcome = other, result
        return progress, outcome

    def _minimise(self, progress: Progress, first: Evaluation | None) -> tuple[Progress, Outcome]:
        descent, ledger = self._descent, progress.ledger
        outcome = self._descend(progress, False, first)
        is_proved = progress.finished or (bool(ledger.outcomes) and not ledger.is_settled) or self._mf.max_cycle <= 0
        if descent.seeks_saddles and not is_proved:
            outcome = self._leave_saddles(progress, outcome, trial=False)
        if outcome.stop.converged and not descent.is_sound(outcome.evaluation):
            raise ValueError(filling.BROKEN_SYMMETRY)
        return (progress, outcome) if descent.smeared or is_proved else self._refill(progress, outcome)

    def _search(self, progress: Progress, outcome: Outcome) -> tuple[Progress, Outcome]:
        """From a minimum to the lowest that further starts find."""
        mf, ledger = self._mf, progress.ledger
        search = Search(self._descent, ledger, self.monitor.tolerance)
        present = self._descent.minimum(outcome.evaluation)
        ledger.add(present, mf.conv_tol, overrule=ledger.is_settled)
        if not ledger.outcomes:
            ledger.outcomes.append(present.e_free)
            signs = search.signs(present, self._curvature) if ledger.is_open and mf.starts == "auto" else []
            if signs:
                logger.info(mf, "AFBB: trying further starts, because of %s", ", ".join(signs))
            ledger.is_open = bool(signs)
            ledger.is_settled = not signs
        is_asked = mf.starts != "auto" and mf.starts > len(ledger.outcomes)
        if mf.max_cycle <= 0 or (ledger.is_settled and not is_asked):
            return progress, outcome
        ledger.is_settled = progress.finished = False
        self._builder.work.anchor, began = None, time.perf_counter() - progress.state.seconds

        def save(if_due: bool = True) -> None:
            progress.state.evaluations, progress.state.seconds = self._builder.count, time.perf_counter() - began
            self.monitor.save(progress, outcome.evaluation, if_due)

        try:
            search.run(after_each=save)
        except BaseException:
            save(if_due=False)
            raise
        progress.state.seconds, ledger.is_settled = time.perf_counter() - began, True
        if ledger.minima[0].e_free < present.e_free - least_gain(mf.conv_tol):
            hamiltonian = search.take_lowest()
            channels = start.filled_apart(mf, self._form, hamiltonian, self._builder.s1e, self._descent.x_orth)
            progress = self._following(progress, channels, hamiltonian)
            self.monitor.allow_steps(progress)
            progress, outcome = self._minimise(progress, self._descent.objective(progress)(progress.state.point))
        if outcome.stop.converged:
            ledger.add(self._descent.minimum(outcome.evaluation), mf.conv_tol, overrule=True)
        return progress, outcome

    def finish(self, progress: Progress) -> Stop:
        """Run from `progress` to the end, and leave the results on the mean field."""
        self._builder.count += progress.state.evaluations
        progress.state.seconds += time.perf_counter() - self._started
        self.monitor.open(progress)
        progress, outcome = self._minimise(progress, self._first)
        if outcome.stop.converged:
            progress, outcome = self._search(progress, outcome)
        evaluation = outcome.evaluation
        if hasattr(self._mf, "with_solvent") and self._builder.count > progress.state.history[-1].evaluations:
            evaluation = self._descent.objective(progress)(progress.state.point)  # it keeps the last density's state
        if self._builder.work.replaces_energy:
            logger.info(self._mf, "AFBB: the run followed the Fock matrix, which is not the energy's derivative")
        _log_minima(self._mf, progress.ledger)
        progress.state.evaluations = self._builder.count
        self.monitor.close(progress, outcome.stop, evaluation)
        return outcome.stop


def _log_minima(mf: Any, ledger: Ledger) -> None:
    if len(ledger.minima) < 2:
        return
    logger.note(mf, "AFBB: %d starts found %d minima, which mf.minima lists", len(ledger.outcomes), len(ledger.minima))
    for minimum in ledger.minima:
        spin = "" if minimum.spin_square is None else f"  <S^2> = {minimum.spin_square:.4f}"
        logger.note(mf, "    E = %.10f%s", minimum.e_free, spin)
