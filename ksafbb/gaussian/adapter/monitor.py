"""Does what PySCF's driver does around its iterations: the hooks, the log, the chkfile, the convergence test."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf.lib import logger
from pyscf.scf import chkfile

from ...core.progress import history_of
from ...io.checkpoint.signals import signals_held
from ...io.checkpoint.state import state_size
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import AbsoluteRule, Rule, Stop
from ..checkpoint.recorder import Recorder
from ..fock.builder import FockBuilder
from ..orbitals.channels import ChannelLayout, is_smeared
from ..orbitals.occupations import aufbau_occupations
from ..orbitals.partners import with_paired_partners
from ..solver.run_state import RunState


class Monitor:
    """Supplies the stopping rules of the descents that the user sees. They also report each step, and save the run."""

    def __init__(self, builder: FockBuilder, recorder: Recorder | None, dump_chk: bool) -> None:
        self._mf = mf = builder.mf
        self._layout = ChannelLayout(mf)
        self._builder = builder
        self._recorder = recorder
        self._dump_chk = dump_chk
        self.tolerance = mf.conv_tol_grad or float(np.sqrt(mf.conv_tol))
        self._constant_envs = {
            "mf": mf,
            "mol": mf.mol,
            "h1e": builder.h1e,
            "s1e": builder.s1e,
            "conv_tol": mf.conv_tol,
            "conv_tol_grad": self.tolerance,
        }
        self._dm_last: Any = None
        self._last_e_tot: float | None = None
        self._last_accepted_iteration = -1
        self._last_reported_iteration = 0
        self._iteration_limit = 0
        self._has_saved_at_limit = False

    def begin(self, run: RunState) -> None:
        """Write the molecule to the chkfile, and call pre_kernel."""
        self._last_reported_iteration = run.optimiser.iteration
        self.renew_iteration_limit(run)
        if self._dump_chk and self._mf.chkfile:
            with signals_held():
                chkfile.save_mol(self._mf.mol, self._mf.chkfile)
        self._mf.pre_kernel(dict(self._constant_envs))

    def renew_iteration_limit(self, run: RunState) -> None:
        """Allow max_cycle steps from here on."""
        self._iteration_limit = run.optimiser.iteration + max(self._mf.max_cycle, 0)

    def _limit_stop(self, state: State) -> Stop | None:
        return Stop.MAX_ITERATIONS if state.iteration >= self._iteration_limit else None

    def _envs(self, state: State, evaluation: Evaluation, converged: bool = False) -> dict[str, Any]:
        """Collect the local variables of PySCF's driver, which are its interface to hooks."""
        build = evaluation.details.build
        channels = evaluation.details.canonical_orbitals()
        if converged:
            channels = with_paired_partners(self._layout, channels, self._mf.mol, self._builder.s1e)
        mo_coeff, mo_energy, mo_occ = self._layout.to_pyscf(channels)
        dm_last = build.dm if self._dm_last is None else self._dm_last
        change = state.history[-1].value - state.history[max(len(state.history) - 2, 0)].value
        if self._builder.line_integral.replaces_energy and self._last_e_tot is not None and not is_smeared(self._mf):
            change = build.e_tot - self._last_e_tot
        return self._constant_envs | {
            "dm": build.dm,
            "vhf": build.vhf,
            "fock": build.fock,
            "e_tot": build.e_tot,
            "cycle": state.iteration - 1,
            "last_hf_e": build.e_tot - change,
            "norm_gorb": state.history[-1].residual,
            "norm_ddm": np.linalg.norm(np.asarray(build.dm) - dm_last),
            "dm_last": dm_last,
            "mo_energy": self._layout.with_spin_levels(mo_energy, mo_coeff, build.fock),
            "mo_coeff": mo_coeff,
            "mo_occ": mo_occ,
            "scf_conv": converged,
        }

    def users_convergence_test(self) -> Callable | None:
        """Return check_convergence if the user has set it. The one that smearing sets says what ours does."""
        test = self._mf.check_convergence
        return test if callable(test) and getattr(test, "__module__", "") != "pyscf.scf.smearing" else None

    def stand_in_rule(self, run: RunState, save: bool) -> Rule:
        """Make the rule for steps on the stand-in, which are reported but never count as converged."""

        def rule(state: State, evaluation: Evaluation) -> Stop | None:
            run.one_electron_energy = self._builder.one_electron_energy(evaluation.details.build.dm)
            self._save_and_report(run, self._envs(state, evaluation), save, at_limit=False)
            return self._limit_stop(state)

        return rule

    def exact_rule(self, run: RunState, tighter_tolerance: float, save: bool) -> Rule:
        """Make the rule for exact steps, which applies PySCF's convergence test or the user's."""
        conv_tol = self._mf.conv_tol
        users_test = self.users_convergence_test()
        standard_rule = AbsoluteRule(conv_tol, min(self.tolerance, tighter_tolerance), self._iteration_limit)
        line_integral = self._builder.line_integral

        def rule(state: State, evaluation: Evaluation) -> Stop | None:
            stop = standard_rule(state, evaluation)
            if state.iteration > self._last_accepted_iteration:
                self._last_e_tot = line_integral.last_accepted.e_tot if line_integral.last_accepted else None
            line_integral.last_accepted = evaluation.details.build
            self._last_accepted_iteration = state.iteration
            run.uses_line_integral = line_integral.replaces_energy
            run.one_electron_energy = None
            envs = self._envs(state, evaluation)
            energy_still_moves = abs(envs["e_tot"] - envs["last_hf_e"]) >= conv_tol
            if stop is Stop.GRADIENT and line_integral.replaces_energy and energy_still_moves:
                stop = self._limit_stop(state)
            if users_test and len(state.leg) > 1:
                stop = Stop.GRADIENT if users_test(envs) else self._limit_stop(state)
            if tighter_tolerance < self.tolerance and not stop and _has_stalled(state, max(conv_tol, evaluation.noise)):
                stop = Stop.SMALL_STEP
            envs["scf_conv"] = stop is Stop.GRADIENT
            self._save_and_report(run, envs, save, at_limit=stop is Stop.MAX_ITERATIONS)
            return stop

        return rule

    def _save_and_report(self, run: RunState, envs: dict[str, Any], save: bool, at_limit: bool) -> None:
        """Save the run if that is due, or if the user's callback raises an exception."""
        recorder = self._recorder if save and not self._has_saved_at_limit else None
        if recorder:
            self._has_saved_at_limit = at_limit
            if at_limit or recorder.saver.is_due(state_size(run.optimiser)):
                recorder.save(run, envs)
        try:
            self._report(run.optimiser, envs)
        except BaseException:
            if recorder:
                recorder.save(run, envs)
            raise

    def save_between_starts(self, run: RunState, evaluation: Evaluation, only_if_due: bool) -> None:
        if only_if_due and self._recorder and (stop_if_due := self._recorder.saver.stop_if_due):
            stop_if_due()
        if self._recorder and (not only_if_due or self._recorder.saver.is_due(state_size(run.optimiser))):
            self._recorder.save(run, self._envs(run.optimiser, evaluation))

    def _write_chkfile(self, envs: dict[str, Any]) -> None:
        if self._dump_chk and self._mf.chkfile:
            with signals_held():
                self._mf.dump_chk(envs)

    def _report(self, state: State, envs: dict[str, Any]) -> None:
        """Log the iteration, write the chkfile and call the callback, once for each iteration."""
        mf = self._mf
        self._dm_last = envs["dm"]
        if state.iteration <= self._last_reported_iteration:
            return
        self._last_reported_iteration = state.iteration
        figures = envs["e_tot"], envs["e_tot"] - envs["last_hf_e"], envs["norm_gorb"], envs["norm_ddm"]
        logger.info(mf, "cycle= %d E= %.15g  delta_E= %4.3g  |g|= %4.3g  |ddm|= %4.3g", state.iteration, *figures)
        self._write_chkfile(envs)
        if callable(mf.callback):
            mf.history = history_of(state.history)
            mf.callback(envs | {"history": mf.history})

    def store_results(self, run: RunState, stop: Stop, evaluation: Evaluation) -> None:
        """Set the results on the mean field, write them to its files, and call post_kernel."""
        mf = self._mf
        state = run.optimiser
        build = evaluation.details.build
        envs = self._envs(state, evaluation, stop.converged)
        aufbau_occupations(mf, self._layout, envs["mo_energy"], envs["mo_coeff"])  # for the gap in scf_summary
        if hasattr(mf, "entropy"):
            mf.entropy = evaluation.details.entropy
        mf.e_tot = mf.energy_tot(build.dm, self._builder.h1e, build.vhf)  # and for its other entries
        mf.mo_coeff = envs["mo_coeff"]
        mf.mo_energy = envs["mo_energy"]
        mf.mo_occ = envs["mo_occ"]
        mf.converged = stop.converged
        mf.cycles = state.iteration
        mf.evaluations = state.evaluations
        mf.exact_builds = self._builder.exact_count
        mf.history = history_of(state.history)
        mf.residual = state.history[-1].residual
        mf.minima = list(run.search.minima)
        mf.starts_tried = max(len(run.search.final_energies), 1)
        self._write_chkfile(envs)
        if self._recorder and not self._has_saved_at_limit:
            run.finished = stop.converged
            self._recorder.save(run, envs)
        mf.post_kernel(envs)


def _has_stalled(state: State, least_fall: float, window: int = 30) -> bool:
    """Tell whether rounding halts the descent. Along a flat valley the gradient may grow, but the energy falls."""
    earlier = state.leg[:-window]
    recent = state.leg[-window:]
    return (
        bool(earlier)
        and min(step.residual for step in recent) >= min(step.residual for step in earlier)
        and min(step.value for step in recent) > min(step.value for step in earlier) - least_fall
    )
