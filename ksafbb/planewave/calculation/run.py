"""One run of a solver: where it starts, what it saves, and what it leaves."""

import json
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.options import SAVED, Controls
from ...io.checkpoint.file import Tree
from ...io.checkpoint.saver import Saver, fingerprint
from ...io.checkpoint.state import state_size
from ...stiefel.algebra import Blocks, is_single
from ...stiefel.loop import Loop, Outcome
from ...stiefel.method import Method
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import AbsoluteRule, Rule, Stop
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import Model
from ..guess.choice import STIRRED, first_guess
from ..guess.warm import Donor
from ..solvers import direct, exchange_loop, scf
from ..solvers.empty_states import with_empty_states
from ..solvers.gap_check import Frontier
from ..solvers.objective import Details, Orbitals, make_objective
from ..solvers.preconditioner import SoftStates
from . import checkpointing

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
    cores: Blocks | None


def claim(model: Model, controls: Controls, saver: Saver | None, scanning: bool) -> bool:
    """Whether the checkpoint holds an earlier run of this calculation, which must be the same in every process."""
    world = model.layout.world
    if saver is None and world.size == 1:
        return False
    identity = fingerprint(checkpointing.describe(model), controls.solver, controls.seed)
    steering = controls.conv_tol, controls.conv_tol_grad, controls.max_cycle, str(controls.init_guess), saver is None
    if len(set(world.join([(identity, steering)]))) > 1:
        raise ValueError(
            "the MPI processes hold different structures or options, and they all work on one calculation: "
            "seed whatever is random, or start independent jobs"
        )
    return saver is not None and world.on_first(lambda: saver.claim(identity, scanning))


class Run:
    """`donor` takes the place of init_guess. A run that is `scanning` hands what it learns on to the next geometry.

    `search` is what its checkpoint is to hold of other starts.
    """

    def __init__(
        self,
        model: Model,
        controls: Controls,
        saver: Saver | None,
        donor: Donor | None,
        scanning: bool,
        search: Tree | None,
    ) -> None:
        self._model, self._controls, self._saver, self._donor = model, controls, saver, donor
        self._solver, self._world, self._is_cold = controls.solver, model.layout.world, False
        self._search = {"search": search} if search else {}
        self._in_series = (
            scanning and self._solver == "afbb" and not controls.max_memory and not model.settings.smearing
        )

    def _begin(self, resuming: bool) -> None:
        model, controls, started, plain = self._model, self._controls, time.perf_counter(), self._solver == "afbb-plain"
        init_guess = ("random" if plain else "atomic") if controls.init_guess is None else controls.init_guess
        preconditioned = self._solver == "afbb"
        if resuming and self._saver:
            if saved := checkpointing.resume(model, self._saver.path):
                self._objective = make_objective(model, preconditioned)
                self._state, self._frontier, self._densities, self._objective.soft, self._objective.cores = saved
                return
            init_guess, self._donor = self._saver.path, None
        guess = first_guess(model, init_guess, self._donor, controls.seed, checkpointing.read_donor)
        self._objective = make_objective(model, preconditioned)
        self._objective.soft, self._objective.cores = guess.soft, guess.cores
        point = self._objective.point(guess.orbitals, guess.levels)
        self._state = State(self._objective.with_precision(point, single=not plain))
        self._state.secants = guess.secants if self._in_series else None
        self._state.seconds = time.perf_counter() - started
        self._is_cold = self._donor is None and init_guess in ("atomic", "random", STIRRED)
        self._frontier, self._densities = Frontier(guess.gap), scf.Densities()
        if guess.density and self._solver == "scf":
            self._densities.take(guess.density)

    def _save(self, finished: bool) -> None:
        assert self._saver
        model, densities = self._model, self._densities if self._solver == "scf" else None

        def build() -> Tree:
            controls = json.dumps({name: getattr(self._controls, name) for name in SAVED} | self._search)
            packed = checkpointing.pack(model, self._state, self._frontier, densities, self._objective, finished)
            system = checkpointing.describe(model) | {"pseudopotentials": checkpointing.carried_files(model) or None}
            return {"system": system, "controls": controls, "converged": finished, **packed}

        if self._world.rank == 0:
            self._saver.save(state_size(self._state), build)
        else:
            build()

    def _solve(self, report: Callable[[State, float], None]) -> Outcome:
        state, controls, saver = self._state, self._controls, self._saver
        limit = state.iteration + controls.max_cycle
        rule = AbsoluteRule(controls.conv_tol, controls.conv_tol_grad or np.sqrt(controls.conv_tol), limit)
        saved_at_limit = False

        def observe(state: State, evaluation: Evaluation) -> None:
            nonlocal saved_at_limit
            # At the limit the first state is saved, and not the best point that the run then falls back on.
            if saver and not saved_at_limit and (controls.max_cycle or not self._resumed):
                saved_at_limit = state.iteration >= limit
                if saved_at_limit or self._world.on_first(lambda: saver.is_due(state_size(state))):
                    self._save(finished=False)
            try:
                report(state, evaluation.noise if is_single(state.point[0]) else 0.0)
            except BaseException:
                if saver and not saved_at_limit and self._world.size == 1:
                    self._save(finished=False)
                raise

        def descend(rule: Rule, shown: bool) -> Outcome:
            if self._solver == "scf":
                self._densities = scf.Densities()
                return scf.iterate(self._objective, state, self._densities, rule, observe if shown else None, False)
            return Loop(self._objective, self._objective.space, method, state).run(rule, observe if shown else None)

        method = direct.tuned_method(self._model, self._in_series) if self._solver == "afbb" else Method()
        if self._model.exchange:
            if self._is_cold and controls.max_cycle:
                exchange_loop.approach(self._objective, state, descend)
            return exchange_loop.minimise(self._objective, state, rule, descend)
        if self._solver == "scf":
            return scf.iterate(self._objective, state, self._densities, rule, observe)
        return direct.minimise(self._objective, method, state, self._frontier, rule, observe)

    def execute(self, resuming: bool, report: Callable[[State, float], None]) -> Solution:
        """`report` gets each step, and the rounding error of its energy if that is in single precision."""
        self._resumed = resuming
        self._begin(resuming)
        model, objective = self._model, self._objective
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
            state.secants.rotate(objective.space.map(lambda c, x, y: c.gram(x, y), state.point, orbitals.coefficients))
        state.point = []
        settings, counts = model.settings, model.electrons.bands
        if bands := settings.bands or (settings.polarised and min(counts) < max(counts)) * max(counts):  # as in pw.x
            orbitals = with_empty_states(Hamiltonian(model, details.energy.potential), orbitals, bands)
        feasibility = objective.orbital_space.error(orbitals.coefficients)
        return Solution(
            stop,
            state,
            details,
            evaluation.value,
            orbitals,
            self._frontier,
            feasibility,
            objective.soft,
            objective.cores,
        )
