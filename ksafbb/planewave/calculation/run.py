"""Makes one run of a solver: chooses its start, saves its progress and collects its solution."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.options import SAVED, Controls
from ...io.checkpoint.file import Tree
from ...io.checkpoint.origin import describe_guess
from ...io.checkpoint.saver import Saver, fingerprint
from ...io.checkpoint.state import state_size
from ...io.checkpoint.stopping import Stopped
from ...io.reuse import Start
from ...parallel.gathering import Courier
from ...stiefel.algebra import Blocks, in_single, is_single
from ...stiefel.loop import Loop, Outcome
from ...stiefel.method import Method
from ...stiefel.multisecant import Multisecant
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import AbsoluteRule, Rule, Stop
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..guess.choice import PERTURBED, first_guess
from ..guess.extrapolation import Snapshot
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from ..solvers import direct, exchange_loop, scf
from ..solvers.empty_states import with_empty_states
from ..solvers.gap_check import GapCheck
from ..solvers.objective import Details, Objective, Orbitals, make_objective
from ..solvers.preconditioner import SoftStates
from . import checkpointing

_CLEAR_CURVATURE = 3e-7  # hartree: the pairs of shorter steps hold too much rounding to serve the next geometry
_LONG_DESCENT, _RELAPSE = 8, 0.6  # steps, and the share of the first residual


class Solution(NamedTuple):
    ks: KohnSham  # with as many bands as the run took
    stop: Stop
    state: State
    details: Details
    free_energy: float
    orbitals: Orbitals
    gap_check: GapCheck
    feasibility: float
    soft: SoftStates | None
    corrections: Blocks | None
    snapshot: Snapshot | None
    is_on_trajectory: bool
    was_misled: bool  # by the earlier geometries, which are then forgotten


def _init_guess(controls: Controls, settings: Settings) -> Any:
    has_occupations = settings.hubbard_occupations or settings.hubbard_eigenvalues
    if controls.init_guess is not None:
        return controls.init_guess
    return "random" if controls.solver == "afbb-plain" and not has_occupations else "atomic"


def has_relapsed(residuals: list[float]) -> bool:
    """Tell whether a descent was long, and had a later residual near its first one or above it."""
    first, *later = residuals
    return len(later) >= _LONG_DESCENT and max(later) > _RELAPSE * first


def claim(ks: KohnSham, controls: Controls, saver: Saver | None, scanning: bool) -> bool:
    """Tell whether the checkpoint holds an earlier run of this calculation. Refuse processes that differ in it."""
    world = ks.basis.layout.world
    if saver is None and world.size == 1:
        return False
    identity = fingerprint(checkpointing.describe(ks), controls.solver, controls.seed)
    guess = os.path.basename(str(controls.init_guess))  # each node may have a folder of its own
    steering = controls.conv_tol, controls.conv_tol_grad, controls.max_cycle, guess, saver is None
    if len(set(world.join([(identity, steering)]))) > 1:
        raise ValueError(
            "the MPI processes hold different structures or options, and they all work on one calculation: "
            "seed whatever is random, or start independent jobs"
        )
    if saver is None:
        return False
    starts = controls.starts if isinstance(controls.starts, int) else 1
    guess = _init_guess(controls, ks.basis.settings)
    return world.on_first(lambda: saver.claim(identity, scanning, Start(describe_guess(guess, saver.files), starts)))


class Run:
    """Runs one solver from a guess or a checkpoint.

    `previous` takes the place of init_guess. A run that is `scanning` hands what it learns on to the next geometry.
    `search` is what its checkpoint is to hold of other starts.
    """

    def __init__(
        self,
        ks: KohnSham,
        controls: Controls,
        saver: Saver | None,
        previous: WarmStart | None,
        scanning: bool,
        search: Tree | None,
        stops_on_residual: bool = False,
    ) -> None:
        self._ks, self._controls, self._saver, self._previous = ks, controls, saver, previous
        self._solver, self._world, self._is_cold = controls.solver, ks.basis.layout.world, False
        self._search, self._stops_on_residual = {"search": search} if search else {}, stops_on_residual
        self._keeps_history, self._is_on_trajectory = scanning and not controls.max_memory, False
        self._in_series = self._keeps_history and self._solver == "afbb" and not ks.model.is_ensemble

    def _begin(self, resuming: bool) -> None:
        """Take the state from the checkpoint, or else make it from a guess."""
        started, init_guess = time.perf_counter(), _init_guess(self._controls, self._ks.basis.settings)
        preconditioned, plain = self._solver == "afbb", self._solver == "afbb-plain"
        if resuming and self._saver:
            if saved := checkpointing.resume(self._ks, self._saver.path):
                self._ks, self._state = saved.ks, saved.state
                self._gap_check, self._densities = saved.gap_check, saved.mixing
                self._objective = make_objective(self._ks, preconditioned)
                self._objective.soft, self._objective.corrections = saved.soft, saved.corrections
                return
            init_guess, self._previous = self._saver.path, None
        seed, read = self._controls.seed, checkpointing.read_warm_start
        self._ks, guess = first_guess(self._ks, init_guess, self._previous, seed, read)
        self._objective = make_objective(self._ks, preconditioned)
        self._objective.soft, self._objective.corrections = guess.soft, guess.corrections
        point = self._objective.point(guess.orbitals, guess.levels)
        self._state = State(self._objective.with_precision(point, single=not plain))
        self._is_on_trajectory = guess.is_on_trajectory
        if guess.is_on_trajectory and preconditioned and self._ks.model.smearing:
            self._in_series = True  # a metal's pairs serve only after such short moves
        if guess.is_on_trajectory:
            for term in self._ks.terms.density:
                term.expects_forces = True
        self._state.secants = guess.secants if self._in_series else None
        self._state.seconds = time.perf_counter() - started
        self._is_cold = self._previous is None and init_guess in ("atomic", "random", PERTURBED)
        self._gap_check, self._densities = GapCheck(guess.gap), scf.MixingState()
        if guess.density and self._solver == "scf":
            self._densities.take(guess.density)

    def _save(self, finished: bool) -> None:
        assert self._saver
        if self._saver.dormant:
            return
        ks, densities = self._ks, self._densities if self._solver == "scf" else None
        courier = Courier(self._world)

        def build() -> Tree:
            controls = json.dumps({name: getattr(self._controls, name) for name in SAVED} | self._search)
            packed = checkpointing.pack(self._state, self._gap_check, densities, self._objective, finished, courier)
            system = checkpointing.describe(ks) | {"pseudopotentials": checkpointing.carried_files(ks) or None}
            return {"system": system, "controls": controls, "converged": finished, **packed}

        with courier.delivering():
            if self._world.rank == 0:
                self._saver.save(state_size(self._state), build)
            else:
                build()

    def _is_end_worth_saving(self) -> bool:
        saver, size = self._saver, state_size(self._state)
        return saver is not None and (not saver.skips_ends or self._world.on_first(lambda: saver.is_due(size)))

    def _solve(self, report: Callable[[State, float], None]) -> Outcome:
        state, controls, saver = self._state, self._controls, self._saver
        limit = state.iteration + controls.max_cycle
        rule = AbsoluteRule(controls.conv_tol, controls.conv_tol_grad or np.sqrt(controls.conv_tol), limit)
        saved_at_limit = False

        def observe(state: State, evaluation: Evaluation) -> None:
            nonlocal saved_at_limit
            # At the limit the first state is saved, and not the best point that the run then falls back on.
            if saver and not saver.dormant and not saved_at_limit and (controls.max_cycle or not self._resumed):
                saved_at_limit = state.iteration >= limit
                if saved_at_limit or self._world.on_first(lambda: saver.is_due(state_size(state))):
                    self._save(finished=False)
            try:
                report(state, evaluation.noise if is_single(state.point[0]) else 0.0)
            except Stopped:  # by all processes, so they can save together
                if saver and not saved_at_limit:
                    self._save(finished=False)
                self._world.join([])  # none may end before the file is whole
                raise
            except BaseException:
                if saver and not saved_at_limit and self._world.size == 1:
                    self._save(finished=False)
                raise

        def loop_on(objective: Objective) -> Loop:
            return Loop(objective, objective.space, direct.fit_pairs_to_tolerance(method, self._ks, state, rule), state)

        def descend(objective: Objective, leg: Rule, shown: bool) -> Outcome:
            if self._solver == "scf":
                self._densities = scf.MixingState()
                return scf.iterate(objective, state, self._densities, leg, observe if shown else None, False)
            return loop_on(objective).run(leg, observe if shown else None)

        def stride(objective: Objective, evaluation: Evaluation) -> None:
            loop_on(objective).stride(evaluation)

        method = direct.tuned_method(self._ks, self._in_series) if self._solver == "afbb" else Method()
        if self._ks.terms.exchange:
            descent = exchange_loop.Descent(descend, stride if self._solver == "afbb" else None)
            if self._is_cold and controls.max_cycle:
                exchange_loop.approach(self._objective, state, descent)
            return exchange_loop.minimise(self._objective, state, rule, descent)
        if self._solver == "scf":
            return scf.iterate(self._objective, state, self._densities, rule, observe)
        by_residual = self._stops_on_residual and self._is_on_trajectory and self._solver == "afbb"
        return direct.minimise(self._objective, method, state, self._gap_check, rule, observe, by_residual)

    def _one_step_on(self, evaluation: Evaluation) -> Blocks | None:
        """Take one more step along an insulator's trajectory, without an evaluation, for later geometries alone.

        Extrapolation magnifies what the descents have left undone. In a metal its own error is the larger.
        """
        ks, objective, state = self._ks, self._objective, self._state
        if not (self._is_on_trajectory and self._in_series) or ks.model.is_ensemble or ks.terms.exchange:
            return None
        ahead = replace(state, point=objective.with_precision(state.point, single=True))
        Loop(objective, objective.space, direct.tuned_method(ks, in_series=True), ahead).stride(evaluation)
        state.secants = ahead.secants
        return ahead.point

    def _was_misled(self) -> bool:
        """Tell whether errors that a descent hardly corrects are growing along a metal's trajectory."""
        is_watched = self._is_on_trajectory and self._in_series and self._ks.model.is_ensemble
        return is_watched and has_relapsed([step.residual for step in self._state.history])

    def _snapshot(self, coefficients: Blocks, details: Details) -> Snapshot | None:
        """Keep what later geometries are extrapolated from."""
        if not self._keeps_history:
            return None
        model, pairs = self._ks.model, zip(coefficients, self._ks.basis.stacks, strict=True)
        levels = details.filling.levels if details.filling and model.smearing else None
        return Snapshot(model.structure.fractions, [in_single(x[..., : stack.bands]) for x, stack in pairs], levels)

    def execute(self, resuming: bool, report: Callable[[State, float], None]) -> Solution:
        """Run the solver. `report` gets each step, and its energy's rounding error if that is in single precision."""
        self._resumed = resuming
        self._begin(resuming)
        ks, objective = self._ks, self._objective
        stop, evaluation = self._solve(report)
        state, details = self._state, evaluation.details
        ahead = self._one_step_on(evaluation) if stop.converged else None
        state.move, state.best_point, state.secants = None, None, state.secants if self._in_series else None
        evaluation.gradient, evaluation.preconditioned = [], None
        rough = objective.soft.states if objective.soft and ks.basis.settings.bands else None
        objective.soft = objective.soft.unscreened() if objective.soft and self._in_series else None
        if stop.converged or state.iteration >= 100:  # the gap of a poor point says nothing
            self._gap_check.examine(objective, state, evaluation)
        if stop is not Stop.MAX_ITERATIONS and self._is_end_worth_saving():
            self._save(finished=stop.converged)
        orbitals = objective.orbitals(state.point, details)
        kept = orbitals.coefficients
        if (was_misled := self._was_misled()) or not isinstance(state.secants, Multisecant):
            state.secants = None
        if state.secants:
            state.secants.forget_below(_CLEAR_CURVATURE)
            pairs = state.point[: len(ks.constraints)], orbitals.coefficients
            rotations = objective.orbital_space.map(lambda c, x, y: c.gram(x, y), *pairs)
            state.secants.rotate(objective.space, rotations)
            kept = objective.space.map(lambda c, x, u: c.algebra.multiply(x, u), ahead, rotations) if ahead else kept
        snapshot = self._snapshot(kept, details)
        del ahead, kept  # orbital-sized
        state.point = []
        settings, counts = ks.basis.settings, ks.basis.bands
        if bands := settings.bands or (settings.polarised and min(counts) < max(counts)) * max(counts):  # as in pw.x
            orbitals = with_empty_states(Hamiltonian(ks, details.energy.potential), orbitals, bands, rough)
        feasibility = objective.orbital_space.error(orbitals.coefficients)
        return Solution(
            ks,
            stop,
            state,
            details,
            evaluation.value,
            orbitals,
            self._gap_check,
            feasibility,
            objective.soft,
            objective.corrections,
            snapshot,
            self._is_on_trajectory,
            was_misled,
        )
