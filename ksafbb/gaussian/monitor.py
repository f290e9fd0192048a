"""What PySCF's driver does around its iterations: hooks, the log, the chkfile, the verdict, and the results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf.lib import logger
from pyscf.scf import chkfile

from ..core.progress import history_of
from ..io.checkpoint.signals import signals_held
from ..io.checkpoint.state import state_size
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import AbsoluteRule, Rule, Stop
from .filling import occupations, untied
from .fock import FockBuilder
from .form import Form, is_smeared
from .record import Progress, Recorder


class Monitor:
    def __init__(self, mf: Any, form: Form, builder: FockBuilder) -> None:
        self._mf, self._form, self._builder = mf, form, builder
        self.recorder: Recorder | None = None
        self.dump_chk = True
        self.tolerance = mf.conv_tol_grad or float(np.sqrt(mf.conv_tol))
        self._fixed = {"mf": mf, "mol": mf.mol, "h1e": builder.h1e, "s1e": builder.s1e}
        self._fixed |= {"conv_tol": mf.conv_tol, "conv_tol_grad": self.tolerance}
        self._dm_last: Any = None
        self._last_e_tot: float | None = None
        self._anchored_at = -1
        self._reported = 0
        self._limit = 0
        self._saved_at_limit = False

    def open(self, progress: Progress) -> None:
        self._reported = progress.state.iteration
        self.allow_steps(progress)
        if self.dump_chk and self._mf.chkfile:
            with signals_held():
                chkfile.save_mol(self._mf.mol, self._mf.chkfile)
        self._mf.pre_kernel(dict(self._fixed))

    def allow_steps(self, progress: Progress) -> None:
        self._limit = progress.state.iteration + max(self._mf.max_cycle, 0)

    def _envs(self, state: State, evaluation: Evaluation, converged: bool) -> dict[str, Any]:
        """The local variables of PySCF's driver, which are its interface to hooks."""
        build = evaluation.details.build
        mo_coeff, mo_energy, mo_occ = self._form.arrays(evaluation.details.orbitals())
        dm_last = build.dm if self._dm_last is None else self._dm_last
        change = state.history[-1].value - state.history[max(len(state.history) - 2, 0)].value
        if self._builder.work.replaces_energy and self._last_e_tot is not None and not is_smeared(self._mf):
            change = build.e_tot - self._last_e_tot
        return self._fixed | {
            **{name: getattr(build, name) for name in ("dm", "vhf", "fock", "e_tot")},
            "cycle": state.iteration - 1,
            "last_hf_e": build.e_tot - change,
            "norm_gorb": state.history[-1].residual,
            "norm_ddm": np.linalg.norm(np.asarray(build.dm) - dm_last),
            "dm_last": dm_last,
            "mo_energy": self._form.with_spin_levels(mo_energy, mo_coeff, build.fock),
            "mo_coeff": mo_coeff,
            "mo_occ": mo_occ,
            "scf_conv": converged,
        }  # fmt: skip

    def own_test(self) -> Callable | None:
        """The user's convergence test. Smearing's says what ours does."""
        test = self._mf.check_convergence
        return test if callable(test) and getattr(test, "__module__", "") != "pyscf.scf.smearing" else None

    def rough_rule(self, progress: Progress, save: bool) -> Rule:
        """For steps on the stand-in, which are reported but give no verdict."""

        def judge(state: State, evaluation: Evaluation) -> Stop | None:
            progress.e_core = self._builder.core_energy(evaluation.details.build.dm)
            self._observe(progress, self._envs(state, evaluation, False), save, at_limit=False)
            return Stop.MAX_ITERATIONS if state.iteration >= self._limit else None

        return judge

    def rule(self, progress: Progress, tighter: float, save: bool) -> Rule:
        mf, own_test = self._mf, self.own_test()
        standard = AbsoluteRule(mf.conv_tol, min(self.tolerance, tighter), self._limit)

        def judge(state: State, evaluation: Evaluation) -> Stop | None:
            stop, work = standard(state, evaluation), self._builder.work
            if state.iteration > self._anchored_at:
                self._last_e_tot = work.anchor.e_tot if work.anchor else None
            work.anchor, self._anchored_at = evaluation.details.build, state.iteration
            progress.follows_potential, progress.e_core = work.replaces_energy, None
            envs = self._envs(state, evaluation, False)
            at_limit = Stop.MAX_ITERATIONS if state.iteration >= self._limit else None
            if stop is Stop.GRADIENT and work.replaces_energy and abs(envs["e_tot"] - envs["last_hf_e"]) >= mf.conv_tol:
                stop = at_limit
            if own_test and len(state.leg) > 1:
                stop = Stop.GRADIENT if own_test(envs) else at_limit
            if tighter < self.tolerance and not stop and _stalled(state, max(mf.conv_tol, evaluation.noise)):
                stop = Stop.SMALL_STEP
            envs["scf_conv"] = stop is Stop.GRADIENT
            self._observe(progress, envs, save, at_limit=stop is Stop.MAX_ITERATIONS)
            return stop

        return judge

    def _observe(self, progress: Progress, envs: dict[str, Any], save: bool, at_limit: bool) -> None:
        recorder = self.recorder if save and not self._saved_at_limit else None
        if recorder:
            self._saved_at_limit = at_limit
            if at_limit or recorder.saver.is_due(state_size(progress.state)):
                recorder.save(progress, envs)
        try:
            self._report(progress.state, envs)
        except BaseException:
            if recorder:
                recorder.save(progress, envs)
            raise

    def save(self, progress: Progress, evaluation: Evaluation, if_due: bool) -> None:
        """Between two starts of a search."""
        if self.recorder and (not if_due or self.recorder.saver.is_due(state_size(progress.state))):
            self.recorder.save(progress, self._envs(progress.state, evaluation, False))

    def _write_chkfile(self, envs: dict[str, Any]) -> None:
        if self.dump_chk and self._mf.chkfile:
            with signals_held():
                self._mf.dump_chk(envs)

    def _report(self, state: State, envs: dict[str, Any]) -> None:
        mf, self._dm_last = self._mf, envs["dm"]
        if state.iteration <= self._reported:
            return
        self._reported = state.iteration
        figures = envs["e_tot"], envs["e_tot"] - envs["last_hf_e"], envs["norm_gorb"], envs["norm_ddm"]
        logger.info(mf, "cycle= %d E= %.15g  delta_E= %4.3g  |g|= %4.3g  |ddm|= %4.3g", state.iteration, *figures)
        self._write_chkfile(envs)
        if callable(mf.callback):
            mf.history = history_of(state.history)
            mf.callback(envs | {"history": mf.history})

    def close(self, progress: Progress, stop: Stop, evaluation: Evaluation) -> None:
        mf, state, details = self._mf, progress.state, evaluation.details
        envs = self._envs(state, evaluation, stop.converged)
        occupations(mf, untied(self._form, envs["mo_energy"]), envs["mo_coeff"])  # for the gap in scf_summary
        if hasattr(mf, "entropy"):
            mf.entropy = details.entropy
        mf.e_tot = mf.energy_tot(details.build.dm, self._builder.h1e, details.build.vhf)  # and for its other entries
        mf.mo_coeff, mf.mo_energy, mf.mo_occ = envs["mo_coeff"], envs["mo_energy"], envs["mo_occ"]
        mf.converged, mf.cycles, mf.evaluations = stop.converged, state.iteration, state.evaluations
        mf.history, mf.residual = history_of(state.history), state.history[-1].residual
        mf.minima, mf.exact_builds = list(progress.ledger.minima), self._builder.exact_count
        mf.starts_tried = max(len(progress.ledger.outcomes), 1)
        self._write_chkfile(envs)
        if self.recorder and not self._saved_at_limit:
            progress.finished = stop.converged
            self.recorder.save(progress, envs)
        mf.post_kernel(envs)


def _stalled(state: State, least_fall: float, window: int = 30) -> bool:
    """Whether rounding halts the descent. Along a flat valley the gradient grows for a while, but the energy falls."""
    earlier, recent = state.leg[:-window], state.leg[-window:]
    return (
        bool(earlier)
        and min(step.residual for step in recent) >= min(step.residual for step in earlier)
        and min(step.value for step in recent) > min(step.value for step in earlier) - least_fall
    )
