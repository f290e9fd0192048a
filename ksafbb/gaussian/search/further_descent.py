"""Descends from a further start, without reports, for as long as it may lead to a new low minimum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...stiefel.loop import Outcome
from ...stiefel.state import Evaluation, State
from ...stiefel.stopping import AbsoluteRule, Rule, Stop
from ..fock.line_integral import FockLineIntegral
from ..orbitals.occupations import why_invalid
from ..solver import stability
from ..solver.descent import Descent
from ..solver.minima import Minimum, SearchRecord
from ..solver.run_state import RunState

_ENERGY_WINDOW = 0.02  # hartree above the lowest minimum, beyond which a start is dropped
_LOOSE_RESIDUAL = 3e-4  # at which one minimum can be told from another
# The energy is assumed to fall by at most _FALL_FACTOR times what it fell in the last _RECENT_STEPS.
_RECENT_STEPS = 6
_FALL_FACTOR = 10
_MOST_SADDLES = 6
_CAPTURE_DISTANCE = 0.02  # sum of sin^2 over the principal angles, within which a descent ends in a known minimum


class _KnownBasins:
    """Recognises a descent that is about to end in a known minimum, which spares it the slow last steps."""

    def __init__(self, descent: Descent, record: SearchRecord) -> None:
        layout = descent.layout
        self._s1e = np.asarray(descent.builder.s1e)
        self._occupation = 2.0 if layout.is_closed_shell else 1.0  # of an orbital, in the density matrix
        # With smearing, minima can differ by a small part of an electron.
        known = [] if descent.is_smeared else record.minima
        self._densities = [
            (minimum.e_free, np.asarray(layout.density_matrix(descent.mf, minimum.mo_coeff, minimum.mo_occ)))
            for minimum in known
        ]
        self.reached_energy: float | None = None

    def captures(self, evaluation: Evaluation) -> bool:
        for energy, dm in self._densities:
            if energy < evaluation.value < energy + _ENERGY_WINDOW:
                change = (np.asarray(evaluation.details.build.dm) - dm) @ self._s1e / self._occupation
                if np.sum(change * change.swapaxes(-1, -2)).real / 2 < _CAPTURE_DISTANCE:
                    self.reached_energy = energy
                    return True
        return False


@dataclass
class _SilentRules:
    """Stops a descent that has converged, nears a known minimum or cannot get below the ceiling. It reports nothing."""

    energy_tolerance: float  # infinite if the residual alone decides
    tolerance: float
    most_steps: int
    ceiling: float
    line_integral: FockLineIntegral
    basins: _KnownBasins | None

    def stand_in_rule(self, run: RunState, save: bool) -> Rule:
        def rule(state: State, evaluation: Evaluation) -> Stop | None:
            values = [step.value for step in state.leg[-_RECENT_STEPS - 1 :]]
            possible_fall = _FALL_FACTOR * np.ptp(values) if len(values) > _RECENT_STEPS else np.inf
            if min(values) - possible_fall > self.ceiling or (self.basins and self.basins.captures(evaluation)):
                return Stop.REQUESTED
            return Stop.MAX_ITERATIONS if state.iteration >= self.most_steps else None

        return rule

    def exact_rule(self, run: RunState, tighter_tolerance: float, save: bool) -> Rule:
        convergence_rule = AbsoluteRule(self.energy_tolerance, self.tolerance, self.most_steps)
        ceiling_rule = self.stand_in_rule(run, save)

        def rule(state: State, evaluation: Evaluation) -> Stop | None:
            self.line_integral.last_accepted = evaluation.details.build if self.line_integral.replaces_energy else None
            if np.isinf(self.energy_tolerance) and state.history[-1].residual < self.tolerance:
                return Stop.GRADIENT
            return convergence_rule(state, evaluation) or ceiling_rule(state, evaluation)

        return rule


def _is_known(descent: Descent, outcome: Outcome, record: SearchRecord) -> bool:
    found = descent.describe_minimum(outcome.evaluation)
    index = record.index_of_equivalent(found, descent.mf.conv_tol)
    return index is not None and found.e_free > record.minima[index].e_free - 1e-7


def descend_from(
    descent: Descent, hamiltonian: Any, record: SearchRecord, tolerance: float
) -> tuple[float, Minimum | None]:
    """Return the energy at which the start ended, and its minimum unless it was dropped or is known already."""
    mf = descent.mf
    channels = descent.aufbau_orbitals(hamiltonian)
    if not descent.is_smeared and why_invalid(mf, descent.layout, channels, descent.builder.s1e):
        return np.inf, None
    run = descent.begin(channels, hamiltonian)
    line_integral = descent.builder.line_integral
    line_integral.last_accepted = None
    ceiling = record.minima[0].e_free + _ENERGY_WINDOW
    basins = _KnownBasins(descent, record)
    loose = _SilentRules(np.inf, max(_LOOSE_RESIDUAL, tolerance), mf.max_cycle, ceiling, line_integral, basins)
    for _ in range(_MOST_SADDLES):
        outcome = descent.descend(run, loose, use_stand_in=True)
        if basins.reached_energy is not None:
            return basins.reached_energy, None
        if not outcome.stop.converged or outcome.evaluation.value > ceiling or _is_known(descent, outcome, record):
            break
        lower = None
        if descent.checks_stability:
            mode = descent.softest_mode(run, outcome.evaluation, trust_stand_in=True)
            if mode.curvature < -stability.SOFT_CURVATURE:
                lower = stability.step_downhill(descent.objective(run), run.optimiser.point, outcome.evaluation, mode)
        if lower is None:
            tight = replace(loose, energy_tolerance=mf.conv_tol, tolerance=tolerance, basins=None)
            outcome = descent.descend(run, tight, outcome.evaluation, use_stand_in=True)
            is_minimum = outcome.stop.converged and descent.keeps_kpoint_symmetry(outcome.evaluation)
            return outcome.evaluation.value, descent.describe_minimum(outcome.evaluation) if is_minimum else None
        run.optimiser.begin_leg(lower, keep_curvature=False)
    return outcome.evaluation.value, None
