"""Descends from one start to a stationary point: first on the stand-in, if there is one, and then by exact steps."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from pyscf.lib import logger

from ...stiefel.algebra import Blocks
from ...stiefel.curvature import Mode
from ...stiefel.loop import Loop, Outcome
from ...stiefel.method import Method
from ...stiefel.state import Evaluation, Move, State
from ...stiefel.stopping import Rule, Stop
from ..fock.builder import FockBuilder
from ..fock.stand_in import StandIn, make_stand_in
from ..orbitals.channels import ChannelLayout, Orbitals, is_smeared
from ..orbitals.little_group import keeps_kpoint_symmetry
from ..orbitals.occupations import electron_counts
from ..orbitals.sectors import split_into_sectors
from . import first_orbitals, stability
from .minima import Minimum, describe_minimum
from .objective import Builder, FixedOccupations, Objective, SmearedOccupations
from .run_state import RunState

_FIXED_METHOD = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=0.7)
_SMEARED_METHOD = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=10.0)
_UNCORRECTED_RESIDUAL = 3e-3  # below which the error of an uncorrected stand-in dominates
_GAIN_PER_CORRECTION = 0.01  # the factor by which one correction can lower the residual
_MOST_CORRECTIONS = 12
_PATIENCE = 40  # steps on the stand-in without a new least residual
_PATIENCE_NEAR_GOAL = 6


class StoppingRules(Protocol):
    """Supplies the rules that see each step of a descent, and say when it ends. `save` allows checkpoints."""

    tolerance: float  # on the residual

    def exact_rule(self, run: RunState, tighter_tolerance: float, save: bool) -> Rule: ...

    def stand_in_rule(self, run: RunState, save: bool) -> Rule: ...


def _until_residual(goal: float, outer_rule: Rule) -> Rule:
    """Extend a rule, so that it also stops when the residual is below `goal` or no longer falls."""

    def rule(state: State, evaluation: Evaluation) -> Stop | None:
        residuals = [step.residual for step in state.leg]
        patience = _PATIENCE_NEAR_GOAL if min(residuals) < 3 * goal else _PATIENCE
        is_done = residuals[-1] < goal or len(residuals) - np.argmin(residuals) > patience
        return outer_rule(state, evaluation) or (Stop.GRADIENT if is_done else None)

    return rule


class Descent:
    """Runs the optimiser on one mean field. All starts of a run share it, and so share its caches and stand-in."""

    def __init__(self, builder: FockBuilder) -> None:
        mf = builder.mf
        self.builder = builder
        self.mf = mf
        self.layout = ChannelLayout(mf)
        self.x_orth = mf.check_linear_dependency(builder.s1e, logger.new_logger(mf))
        self.is_smeared = is_smeared(mf)
        self.is_complex = False
        self._preconditioned = mf.solver == "afbb"
        self._method = Method()
        if self._preconditioned:
            self._method = _SMEARED_METHOD if self.is_smeared else _FIXED_METHOD
        # PySCF's energy with k-point symmetry holds for symmetric orbitals alone.
        self.checks_stability = self._preconditioned and mf.saddle_search and not self.layout.has_kpoint_symmetry

    @cached_property
    def _stand_in(self) -> StandIn | None:
        return make_stand_in(self.builder) if self._preconditioned and self.mf.stand_in else None

    @property
    def stand_in(self) -> StandIn | None:
        return None if self.is_complex or self.builder.line_integral.replaces_energy else self._stand_in

    def objective(self, run: RunState, builder: Builder | None = None) -> Objective:
        """Make the objective over the run's sectors. It uses exact builds, unless `builder` is the stand-in."""
        builder = builder or self.builder
        if self.is_smeared:
            return SmearedOccupations(builder, self.layout, run.sectors, run.electrons, self._preconditioned)
        return FixedOccupations(builder, self.layout, run.sectors, self._preconditioned)

    def evaluate(self, run: RunState) -> Evaluation:
        """Make an exact build at the run's present point."""
        return self.objective(run)(run.optimiser.point)

    def aufbau_orbitals(self, hamiltonian: Any) -> list[Orbitals]:
        return first_orbitals.aufbau_orbitals(self.mf, self.layout, hamiltonian, self.builder.s1e, self.x_orth)

    def begin(self, channels: list[Orbitals], hamiltonian: Any) -> RunState:
        """Make the state of a run that starts at `channels`. Smearing also needs the `hamiltonian` that gave them."""
        electrons = []
        if self.is_smeared:
            channels = [orbitals._replace(occupations=0 * orbitals.occupations) for orbitals in channels]
            electrons = electron_counts(self.mf, self.layout)
        run = RunState(split_into_sectors(channels, self.mf.mol), State([]), electrons)
        run.optimiser.point = self.objective(run).first_point(hamiltonian)
        return run

    def keeps_kpoint_symmetry(self, evaluation: Evaluation) -> bool:
        if not self.layout.has_kpoint_symmetry:
            return True
        return keeps_kpoint_symmetry(self.mf, self.layout, evaluation.details.canonical_orbitals(), self.builder.s1e)

    def describe_minimum(self, evaluation: Evaluation) -> Minimum:
        details = evaluation.details
        e_tot = details.build.e_tot
        e_free = e_tot - self.mf.sigma * details.entropy if self.is_smeared else e_tot
        orbitals = self.layout.to_pyscf(details.canonical_orbitals())
        return describe_minimum(self.mf, self.builder.s1e, e_tot, e_free, *orbitals)

    def _run_loop(self, run: RunState, builder: Builder, rule: Rule, first: Evaluation | None) -> Outcome:
        """Take steps on one builder until the rule stops them. `first` is the present point's evaluation, if known."""
        state = run.optimiser
        objective = self.objective(run, builder)
        known = [first] if first else []

        def evaluate(point: Blocks) -> Evaluation:
            evaluation = known.pop() if known else objective(point)
            state.evaluations = self.builder.count - 1  # the loop adds this one
            return evaluation

        return Loop(evaluate, objective.space, self._method, state).run(rule)

    def _shift_to_exact(self, run: RunState, approximate: Evaluation, exact: Evaluation) -> None:
        """Add the jump between the two objectives to the last move and the history, so that no secant pair spans it."""
        state = run.optimiser
        jump = [new - old for new, old in zip(exact.gradient, approximate.gradient, strict=True)]
        if isinstance(move := state.move, Move):
            if not exact.is_tangent:
                jump = self.objective(run).space.descent(state.point, jump, self._method.rho)
            move.descent = [block + change for block, change in zip(move.descent, jump, strict=True)]
            if move.preconditioned and exact.preconditioned and approximate.preconditioned:
                triples = zip(move.preconditioned, exact.preconditioned, approximate.preconditioned, strict=True)
                move.preconditioned = [block + new - old for block, new, old in triples]
        offset = exact.value - approximate.value
        state.history[state.leg_start :] = [step._replace(value=step.value + offset) for step in state.leg]

    def _descend_on_stand_in(
        self, run: RunState, rules: StoppingRules, exact: Evaluation | None, save: bool
    ) -> Evaluation | None:
        """Alternate descents on the stand-in with exact builds that correct it, for as long as that helps.

        Return the last exact evaluation, or None if the rules drop the start.
        """
        stand_in = self.stand_in
        assert stand_in is not None
        state = run.optimiser
        last_residual = last_value = np.inf
        self.builder.line_integral.last_accepted = None
        for _ in range(_MOST_CORRECTIONS):
            goal = _UNCORRECTED_RESIDUAL
            if exact:
                assert exact.residual is not None
                has_gained = exact.residual < last_residual / 2 or exact.value < last_value - 1e-5
                if exact.residual < max(rules.tolerance, 2 * stand_in.least_residual) or not has_gained:
                    break
                stand_in.correct(exact.details.build)
                last_residual = exact.residual
                last_value = exact.value
                reachable = max(rules.tolerance / 3, _GAIN_PER_CORRECTION * exact.residual, stand_in.least_residual)
                goal = min(goal, reachable)
            state.begin_leg(state.point, keep_curvature=True)
            outcome = self._run_loop(run, stand_in, _until_residual(goal, rules.stand_in_rule(run, save)), exact)
            if outcome.stop is Stop.REQUESTED:
                return None
            exact = self.evaluate(run)
            self._shift_to_exact(run, outcome.evaluation, exact)
            state.begin_leg(state.point, keep_curvature=True)
            if not outcome.stop.converged:
                break
        return exact

    def descend(
        self,
        run: RunState,
        rules: StoppingRules,
        first: Evaluation | None = None,
        *,
        use_stand_in: bool = False,
        tighter_tolerance: float = np.inf,
        save: bool = True,
    ) -> Outcome:
        """Descend until the rules stop. A converged outcome rests on a full, exact Fock build."""
        if use_stand_in and self.stand_in:
            first = self._descend_on_stand_in(run, rules, first, save)
            if not first:
                return Outcome(Stop.REQUESTED, Evaluation(run.optimiser.history[-1].value, []))
        while True:
            if first and first.residual is not None and first.residual < min(rules.tolerance, tighter_tolerance):
                self.builder.request_full_build()  # the next build is likely to be the last
            outcome = self._run_loop(run, self.builder, rules.exact_rule(run, tighter_tolerance, save), first)
            if not outcome.stop.converged or not self.builder.increments:
                return outcome
            self.builder.request_full_build()
            first = None

    def softest_mode(self, run: RunState, evaluation: Evaluation, trust_stand_in: bool = False) -> Mode:
        """Find the Hessian's lowest mode. The stand-in's answer serves if it is clearly positive, or is trusted."""
        point = run.optimiser.point
        seed = [self.mf.seed, run.optimiser.iteration]
        estimate = None
        if self.stand_in and not np.iscomplexobj(evaluation.details.build.dm):
            self.stand_in.correct(evaluation.details.build)
            estimate = stability.softest_mode(self.objective(run, self.stand_in), point, evaluation, seed)
            if trust_stand_in or estimate.curvature > stability.STAND_IN_CURVATURE:
                return estimate
        return stability.softest_mode(self.objective(run), point, evaluation, seed, estimate)
