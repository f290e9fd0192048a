"""Runs PySCF's own DIIS loop with our history and checkpoints. It is the baseline in a Gaussian basis."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ...core.progress import history_of
from ...stiefel.state import State, Step
from ..checkpoint.recorder import SAME_ENERGY, Recorder
from ..orbitals.channels import ChannelLayout, is_smeared
from ..solver.run_state import RunState
from .guess import given_density, guessed_density, is_random_guess

ScfLoop = Callable[[Any], Any]  # takes dm0


def _first_density(mf: Any, dm0: Any) -> Any:
    dm0 = given_density(mf, dm0)
    return guessed_density(mf) if dm0 is None and is_random_guess(mf) else dm0


def _saved_density(mf: Any, recorder: Recorder, saved: RunState) -> Any:
    """Return the checkpoint's density matrix, after a check that a rebuilt mean field gives it the saved energy."""
    orbitals = recorder.load_orbitals()
    dm = np.asarray(ChannelLayout(mf).density_matrix(mf, orbitals["mo_coeff"], orbitals["mo_occ"]))
    # A run of no steps has saved the energy of another density.
    if recorder.was_rebuilt and saved.optimiser.history and abs(mf.energy_tot(dm) - saved.saved_e_tot) > SAME_ENERGY:
        raise recorder.mismatch_error()
    return dm


def report_without_steps(mf: Any, loop: ScfLoop, dm0: Any, recorder: Recorder | None, saved: RunState | None) -> None:
    """Handle max_cycle = 0: report the energy of the checkpoint's orbitals, or else of the starting density."""
    mf.converged = mf.converged and dm0 is None and mf.mo_coeff is not None
    mf.evaluations = 1
    mf.residual = np.nan  # a density alone has none
    if recorder and saved:
        dm0 = _saved_density(mf, recorder, saved)
        steps = saved.optimiser.history
        mf.set(**recorder.load_orbitals(), cycles=saved.optimiser.iteration, history=history_of(steps))
        mf.residual = steps[-1].residual if steps else np.nan
        change = abs(steps[-1].value - steps[-2].value) if len(steps) > 1 else 0.0
        meets_tolerances = change < mf.conv_tol and mf.residual < (mf.conv_tol_grad or mf.conv_tol**0.5)
        mf.converged = bool(saved.finished and meets_tolerances)
    if is_smeared(mf) and mf.mo_coeff is not None:
        mf.get_occ(mf.mo_energy, mf.mo_coeff)  # for the entropy
    loop(_first_density(mf, dm0))
    if is_smeared(mf) and mf.e_zero is None:  # a guess has no entropy
        mf.e_free = mf.e_zero = mf.e_tot
    if recorder:
        recorder.save(RunState([], State([]), finished=bool(mf.converged)), vars(mf))


def run_diis(mf: Any, loop: ScfLoop, dm0: Any, recorder: Recorder | None, saved: RunState | None) -> None:
    """Run PySCF's loop, and record each iteration through its callback."""
    state = saved.optimiser if saved else State([])
    dm0 = _saved_density(mf, recorder, saved) if recorder and saved else _first_density(mf, dm0)
    users_callback = mf.callback
    clock_origin = time.perf_counter() - state.seconds
    run = RunState([], state)
    state.evaluations += 1  # on the first density

    def callback(envs: dict[str, Any]) -> None:
        state.iteration += 1
        state.evaluations += 1
        energy = envs["e_tot"] if getattr(mf, "e_free", None) is None else mf.e_free
        seconds = time.perf_counter() - clock_origin
        state.history.append(Step(energy, envs["norm_gorb"], 0.0, state.evaluations, seconds))
        mf.history = history_of(state.history)
        if recorder and recorder.saver.is_due(0):
            recorder.save(run, envs)
        try:
            if callable(users_callback):
                users_callback(envs | {"history": mf.history})
        except BaseException:
            if recorder:
                recorder.save(run, envs)
            raise

    with lib.temporary_env(mf, callback=callback):
        loop(dm0)
    extra_builds = 1 if state.history and mf.converged and mf.conv_check else 0
    mf.cycles = state.iteration
    mf.evaluations = state.evaluations + extra_builds
    mf.history = history_of(state.history)
    mf.residual = state.history[-1].residual if state.history else np.nan
    if recorder:
        run.finished = bool(mf.converged)
        recorder.save(run, vars(mf))
