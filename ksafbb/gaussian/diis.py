"""PySCF's own SCF driver, with our history and checkpoints: the baseline in a Gaussian basis."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ..core.progress import history_of
from ..stiefel.state import State, Step
from .form import Form, is_smeared
from .guess import given_density, named_density
from .record import SAME_ENERGY, Progress, Recorder

Driver = Callable[[Any], Any]  # takes dm0


def _first_density(mf: Any, dm0: Any) -> Any:
    dm0 = given_density(mf, dm0)
    is_random = dm0 is None and isinstance(mf.init_guess, str) and mf.init_guess.lower() == "random"
    return named_density(mf) if is_random else dm0


def _saved_density(mf: Any, recorder: Recorder, saved: Progress) -> Any:
    """If it has the energy here that it had there. A run of no steps saved the energy of another density."""
    orbitals = recorder.orbitals()
    dm = np.asarray(Form(mf).density(mf, orbitals["mo_coeff"], orbitals["mo_occ"]))
    if recorder.was_rebuilt and saved.state.history and abs(mf.energy_tot(dm) - saved.e_tot) > SAME_ENERGY:
        raise recorder.mismatch()
    return dm


def report_without_steps(mf: Any, driver: Driver, dm0: Any, recorder: Recorder | None, saved: Progress | None) -> None:
    """For max_cycle = 0: the energy of the checkpoint's orbitals, or else of the starting density."""
    mf.converged, mf.evaluations = mf.converged and dm0 is None and mf.mo_coeff is not None, 1
    mf.residual = np.nan  # a density alone has none
    if recorder and saved:
        dm0, steps = _saved_density(mf, recorder, saved), saved.state.history
        mf.set(**recorder.orbitals(), cycles=saved.state.iteration, history=history_of(steps))
        mf.residual = steps[-1].residual if steps else np.nan
        change = abs(steps[-1].value - steps[-2].value) if len(steps) > 1 else 0.0
        within = change < mf.conv_tol and mf.residual < (mf.conv_tol_grad or mf.conv_tol**0.5)
        mf.converged = bool(saved.finished and within)
    if is_smeared(mf) and mf.mo_coeff is not None:
        mf.get_occ(mf.mo_energy, mf.mo_coeff)  # for the entropy
    driver(_first_density(mf, dm0))
    if is_smeared(mf) and mf.e_zero is None:  # a guess has no entropy
        mf.e_free = mf.e_zero = mf.e_tot
    if recorder:
        recorder.save(Progress([], State([]), finished=bool(mf.converged)), vars(mf))


def run_diis(mf: Any, driver: Driver, dm0: Any, recorder: Recorder | None, saved: Progress | None) -> None:
    state = saved.state if saved else State([])
    dm0 = _saved_density(mf, recorder, saved) if recorder and saved else _first_density(mf, dm0)
    users_callback, clock_origin = mf.callback, time.perf_counter() - state.seconds
    progress = Progress([], state)
    state.evaluations += 1  # on the first density

    def callback(envs: dict[str, Any]) -> None:
        state.iteration, state.evaluations = state.iteration + 1, state.evaluations + 1
        energy = envs["e_tot"] if getattr(mf, "e_free", None) is None else mf.e_free
        state.history.append(
            Step(energy, envs["norm_gorb"], 0.0, state.evaluations, time.perf_counter() - clock_origin)
        )
        mf.history = history_of(state.history)
        if recorder and recorder.saver.is_due(0):
            recorder.save(progress, envs)
        try:
            if callable(users_callback):
                users_callback(envs | {"history": mf.history})
        except BaseException:
            if recorder:
                recorder.save(progress, envs)
            raise

    with lib.temporary_env(mf, callback=callback):
        driver(dm0)
    checked = bool(state.history) and mf.converged and mf.conv_check
    mf.cycles, mf.evaluations = state.iteration, state.evaluations + checked
    mf.history, mf.residual = history_of(state.history), state.history[-1].residual if state.history else np.nan
    if recorder:
        progress.finished = bool(mf.converged)
        recorder.save(progress, vars(mf))
