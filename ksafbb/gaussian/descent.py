"""From one start to a minimum: steps on the stand-in, exact steps, and the way down from saddles."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from pyscf.lib import logger

from ..stiefel.algebra import Blocks
from ..stiefel.curvature import Mode
from ..stiefel.loop import Loop, Outcome
from ..stiefel.method import Method
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import Rule, Stop
from . import filling, saddle, start
from .fock import FockBuilder
from .form import Form, Orbitals, is_smeared
from .little_group import keeps_symmetry
from .minima import Minimum, described
from .objective import Builder, FixedOccupations, Objective, SmearedOccupations
from .record import Progress
from .sectors import divide
from .stand_in import StandIn, stand_in_for

_TUNED = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=0.7)
_TUNED_SMEARED = Method(memory=30, first_step=0.7, bounded_start=True, shortest_move=1e-14, longest_move=10.0)
_UNCORRECTED = 3e-3  # the residual below which the stand-in's own error leads
_GAIN = 0.01  # by which one correction can lower the residual
_MOST_CORRECTIONS = 12
_PATIENCE = {False: 40, True: 6}  # steps on the stand-in without a new least residual, by whether that is near the goal


class Watch(Protocol):
    """Who sees the steps, and says when they end."""

    tolerance: float  # on the residual

    def rule(self, progress: Progress, tighter: float, save: bool) -> Rule: ...

    def rough_rule(self, progress: Progress, save: bool) -> Rule: ...


def _until(goal: float, watch: Rule) -> Rule:
    def judge(state: State, evaluation: Evaluation) -> Stop | None:
        residuals = [step.residual for step in state.leg]
        patience = _PATIENCE[min(residuals) < 3 * goal]
        is_done = residuals[-1] < goal or len(residuals) - np.argmin(residuals) > patience
        return watch(state, evaluation) or (Stop.GRADIENT if is_done else None)

    return judge


class Descent:
    def __init__(self, builder: FockBuilder) -> None:
        self.builder, self.mf, self.form = builder, builder.mf, Form(builder.mf)
        self.x_orth = self.mf.check_linear_dependency(builder.s1e, logger.new_logger(self.mf))
        self.tuned, self.smeared = self.mf.solver == "afbb", is_smeared(self.mf)
        self._method = (_TUNED_SMEARED if self.smeared else _TUNED) if self.tuned else Method()
        # PySCF's energy with k-point symmetry holds for symmetric orbitals alone.
        self.seeks_saddles = self.tuned and self.mf.saddle_search and not self.form.has_kpoint_symmetry
        self.is_complex = False

    @cached_property
    def _stand_in(self) -> StandIn | None:
        return stand_in_for(self.builder) if self.tuned and self.mf.stand_in else None

    @property
    def stand_in(self) -> StandIn | None:
        return None if self.is_complex or self.builder.work.replaces_energy else self._stand_in

    def objective(self, progress: Progress, builder: Builder | None = None) -> Objective:
        builder = builder or self.builder
        if self.smeared:
            return SmearedOccupations(builder, self.form, progress.sectors, progress.electrons, self.tuned)
        return FixedOccupations(builder, self.form, progress.sectors, self.tuned)

    def filled(self, hamiltonian: Any) -> list[Orbitals]:
        return start.filled(self.mf, self.form, hamiltonian, self.builder.s1e, self.x_orth)

    def begin(self, channels: list[Orbitals], hamiltonian: Any) -> Progress:
        """`channels` are the eigenvectors of `hamiltonian`, which smearing alone needs."""
        if self.smeared:
            channels = [c._replace(occupations=0 * c.occupations) for c in channels]
        electrons = filling.electrons(self.mf, self.form) if self.smeared else []
        progress = Progress(divide(channels, self.mf.mol), State([]), electrons)
        progress.state.point = self.objective(progress).start(hamiltonian)
        return progress

    def is_sound(self, evaluation: Evaluation) -> bool:
        if not self.form.has_kpoint_symmetry:
            return True
        return keeps_symmetry(self.mf, self.form, evaluation.details.orbitals(), self.builder.s1e)

    def minimum(self, evaluation: Evaluation) -> Minimum:
        details = evaluation.details
        e_tot, orbitals = details.build.e_tot, self.form.arrays(details.orbitals())
        e_free = e_tot - self.mf.sigma * details.entropy if self.smeared else e_tot
        return described(self.mf, self.builder.s1e, e_tot, e_free, *orbitals)

    def _leg(self, progress: Progress, builder: Builder, rule: Rule, first: Evaluation | None) -> Outcome:
        """`first` is the evaluation at the present point, if that is known."""
        state, objective, known = progress.state, self.objective(progress, builder), [first]

        def evaluate(point: Blocks) -> Evaluation:
            evaluation = (known.pop() if known else None) or objective(point)
            state.evaluations = self.builder.count - 1  # the loop adds this one
            return evaluation

        return Loop(evaluate, objective.space, self._method, state).run(rule)

    def _carry_over(self, progress: Progress, rough: Evaluation, exact: Evaluation) -> None:
        """Keep the last secant pair and the history clear of the jump between the two objectives."""
        state, space = progress.state, self.objective(progress).space
        jump = [new - old for new, old in zip(exact.gradient, rough.gradient, strict=True)]
        if move := state.move:
            jump = jump if exact.is_tangent else space.descent(state.point, jump, self._method.rho)
            move.descent = [d + j for d, j in zip(move.descent, jump, strict=True)]
            if move.preconditioned and exact.preconditioned and rough.preconditioned:
                triples = zip(move.preconditioned, exact.preconditioned, rough.preconditioned, strict=True)
                move.preconditioned = [p + new - old for p, new, old in triples]
        offset = exact.value - rough.value
        state.history[state.leg_start :] = [step._replace(value=step.value + offset) for step in state.leg]

    def _approach(self, progress: Progress, watch: Watch, exact: Evaluation | None, save: bool) -> Evaluation | None:
        """Descend on the stand-in for as long as corrections help. None if the watch gives the start up."""
        stand_in, state, last = self.stand_in, progress.state, (np.inf, np.inf)
        assert stand_in is not None
        self.builder.work.anchor = None
        for _ in range(_MOST_CORRECTIONS):
            goal = _UNCORRECTED
            if exact:
                assert exact.residual is not None
                has_gained = exact.residual < last[0] / 2 or exact.value < last[1] - 1e-5
                if exact.residual < max(watch.tolerance, 2 * stand_in.least_residual) or not has_gained:
                    break
                stand_in.correct(exact.details.build)
                last = exact.residual, exact.value
                goal = min(goal, max(watch.tolerance / 3, _GAIN * exact.residual, stand_in.least_residual))
            state.begin_leg(state.point, keep_curvature=True)
            outcome = self._leg(progress, stand_in, _until(goal, watch.rough_rule(progress, save)), exact)
            if outcome.stop is Stop.REQUESTED:
                return None
            exact = self.objective(progress)(state.point)
            self._carry_over(progress, outcome.evaluation, exact)
            state.begin_leg(state.point, keep_curvature=True)
            if not outcome.stop.converged:
                break
        return exact

    def descend(
        self,
        progress: Progress,
        watch: Watch,
        first: Evaluation | None = None,
        *,
        cheaply: bool = False,
        tighter: float = np.inf,
        save: bool = True,
    ) -> Outcome:
        """The outcome is that of a full, exact build, unless the watch asked to stop."""
        if cheaply and self.stand_in and not (first := self._approach(progress, watch, first, save)):
            return Outcome(Stop.REQUESTED, Evaluation(progress.state.history[-1].value, []))
        while True:
            if first and first.residual is not None and first.residual < min(watch.tolerance, tighter):
                self.builder.start_afresh()  # the next build is likely to be the last
            outcome = self._leg(progress, self.builder, watch.rule(progress, tighter, save), first)
            if not outcome.stop.converged or not self.builder.increments:
                return outcome
            self.builder.start_afresh()
            first = None

    def softest_mode(self, progress: Progress, evaluation: Evaluation, roughly: bool = False) -> Mode:
        """The stand-in's answer if that is clearly positive, or if `roughly` will do."""
        point, seed, hint = progress.state.point, [self.mf.seed, progress.state.iteration], None
        if self.stand_in and not np.iscomplexobj(evaluation.details.build.dm):
            self.stand_in.correct(evaluation.details.build)
            hint = saddle.softest_mode(self.objective(progress, self.stand_in), point, evaluation, seed)
            if roughly or hint.curvature > saddle.ROUGH:
                return hint
        return saddle.softest_mode(self.objective(progress), point, evaluation, seed, hint)
