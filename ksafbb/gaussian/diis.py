"""PySCF's own SCF driver, with our history and checkpoints: the baseline in a Gaussian basis."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ..common.progress import history_of
from ..stiefel.state import State, Step
from .record import Progress, Recorder


def run_diis(mf: Any, driver: Callable[[], Any], state: State, recorder: Recorder | None) -> None:
    """`state` holds the counts and the history of earlier runs."""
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
        if callable(users_callback):
            users_callback(envs | {"history": mf.history})

    with lib.temporary_env(mf, callback=callback):
        driver()
    checked = bool(state.history) and mf.converged and mf.conv_check
    mf.cycles, mf.evaluations = state.iteration, state.evaluations + checked
    mf.history, mf.residual = history_of(state.history), state.history[-1].residual if state.history else np.nan
    if recorder:
        progress.finished = bool(mf.converged)
        recorder.save(progress, vars(mf))
