"""One run of a solver: where it starts, what it saves, and what it leaves."""

import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..checkpoint.saver import Saver, fingerprint
from ..checkpoint.state import state_size
from ..common.controls import SAVED
from ..stiefel.loop import Outcome
from ..stiefel.method import Method
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import AbsoluteRule, Stop
from . import record
from .guess.choice import first_guess
from .guess.warm import Donor
from .model import Model
from .solvers import direct, scf
from .solvers.bands import with_empty_states
from .solvers.frontier import Frontier
from .solvers.objective import Details, Orbitals, make_objective
from .solvers.preconditioner import SoftStates

_CLEAR_CURVATURE = 3e-7  # hartree: the pairs of shorter steps hold too much rounding to serve the next geometry


class Solution(NamedTuple):
    stop: Stop
    state: State
    details: Details
    free_energy: float
    orbitals: Orbitals
    frontier: Frontier
    feasibility: float
    soft: SoftStates | None


class Run:
    """`controls` are the checked options of common.controls. `donor` takes the place of init_guess.

    A run that is `scanning` hands its secant pairs and soft states on to the next geometry.
    """

    def __init__(
        self, model: Model, controls: dict[str, Any], saver: Saver | None, donor: Donor | None, scanning: bool
    ) -> None:
        self._model, self._controls, self._saver, self._donor = model, controls, saver, donor
        self._solver, self._world = controls["solver"], model.layout.world
        self._scanning = scanning
        self._in_series = (
            scanning and self._solver == "afbb" and "max_memory" not in controls and not model.settings.smearing
        )
        self._objective = make_objective(model, preconditioned=self._solver != "afbb-plain")
        self._init_guess = controls.get("init_guess", "random" if self._solver == "afbb-plain" else "atomic")

    def _on_first(self, action: Callable[[], Any]) -> Any:
        """The first process alone looks at the file and the clock. The others get its answer or its error."""
        answer, error = None, None
        if self._world.rank == 0:
            try:
                answer = action()
            except ValueError as caught:
                error = caught
        answer, error = self._world.broadcast((answer, error))
        if error:
            raise error
        return answer

    def _begin(self) -> None:
        model, saver, started = self._model, self._saver, time.perf_counter()
        if saver:
            identity = fingerprint(record.describe(model), self._solver, self._controls["seed"])
            if self._on_first(lambda: saver.claim(identity, self._scanning)):
                self._state, self._frontier, self._densities, self._objective.soft = record.resume(model, saver.path)
                if model.settings.smearing:
                    model.widen(self._state.point[0].shape[1])
                return
        guess = first_guess(model, self._init_guess, self._donor, self._controls["seed"])
        self._objective.soft = guess.soft
        point = self._objective.point(guess.orbitals, guess.levels)
        self._state = State(self._objective.with_precision(point, single=self._solver != "afbb-plain"))
        self._state.secants = guess.secants if self._in_series else None
        self._state.seconds = time.perf_counter() - started
        self._frontier, self._densities = Frontier(guess.gap), scf.Densities(guess.density)

    def _save(self, finished: bool) -> None:
        assert self._saver
        densities = self._densities if self._solver == "scf" else None

        def build() -> dict[str, Any]:
            controls = json.dumps({name: self._controls.get(name) for name in SAVED})
            packed = record.pack(self._model, self._state, self._frontier, densities, self._objective.soft, finished)
            return {"system": record.describe(self._model), "controls": controls, "converged": finished, **packed}

        if self._world.rank == 0:
            self._saver.save(state_size(self._state), build)
        else:
            build()

    def _solve(self, report: Callable[[State], None]) -> Outcome:
        state, controls, saver = self._state, self._controls, self._saver
        tolerance = controls["conv_tol"]
        limit = state.iteration + controls["max_cycle"]
        rule = AbsoluteRule(tolerance, controls.get("conv_tol_grad", np.sqrt(tolerance)), limit)
        saved_at_limit = False

        def observe(state: State, evaluation: Evaluation) -> None:
            nonlocal saved_at_limit
            # At the limit the first state is saved, and not the best point that the run then falls back on.
            if saver and not saved_at_limit:
                saved_at_limit = state.iteration >= limit
                if saved_at_limit or self._on_first(lambda: saver.is_due(state_size(state))):
                    self._save(finished=False)
            try:
                report(state)
            except BaseException:
                if saver and not saved_at_limit and self._world.size == 1:
                    self._save(finished=False)
                raise

        if self._solver == "scf":
            return scf.iterate(self._objective, state, self._densities, rule, observe)
        method = direct.tuned_method(self._model, self._in_series) if self._solver == "afbb" else Method()
        return direct.minimise(self._objective, method, state, self._frontier, rule, observe)

    def execute(self, report: Callable[[State], None]) -> Solution:
        model, objective = self._model, self._objective
        self._begin()
        stop, evaluation = self._solve(report)
        state, details = self._state, evaluation.details
        state.move, state.best_point, state.secants = None, None, state.secants if self._in_series else None
        evaluation.gradient, evaluation.preconditioned = [], None
        objective.soft = objective.soft if self._in_series else None
        if stop.converged or state.iteration >= 100:  # the gap of a poor point says nothing
            self._frontier.examine(objective, state, evaluation)
        if self._saver and stop is not Stop.MAX_ITERATIONS:
            self._save(finished=stop.converged)
        orbitals = objective.orbitals(state.point, details)
        if state.secants:
            state.secants.forget_below(_CLEAR_CURVATURE)
            state.secants.rotate(list(map(model.layout.algebra.gram, state.point, orbitals.coefficients)))
        if model.settings.bands:
            orbitals = with_empty_states(model, orbitals, details.energy.potential, model.settings.bands)
        state.point = []
        feasibility = objective.orbital_space.error(orbitals.coefficients)
        return Solution(stop, state, details, evaluation.value, orbitals, self._frontier, feasibility, objective.soft)
