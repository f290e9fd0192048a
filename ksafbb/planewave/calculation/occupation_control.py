"""Searches for the lowest orbital order in DFT+U by occupation-matrix control (Dorado et al., PRB 79, 235125, 2009).

Each trial starts from stated occupation matrices, within the subgroup that leaves them. It descends in single precision
only until its energy can be ranked. The lowest is then left to the run's own solver.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.options import Controls
from ...core.structure import Structure
from ...io.checkpoint import file
from ...stiefel.algebra import Array
from ...stiefel.loop import Loop
from ...stiefel.state import Evaluation, State, Step
from ...stiefel.stopping import Stop
from ..basis import stacks
from ..energy.kohn_sham import KohnSham
from ..guess.choice import check_init_guess
from ..guess.orbital_order import refilled_guess
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from ..postprocess.moments import occupation_matrices
from ..solvers import direct
from ..solvers.objective import make_objective
from . import checkpointing
from .open_shells import LEAST_U, NO_MOMENT, open_shells
from .orbital_orders import OrbitalOrders, Order
from .run import Solution

_GAP = 0.015  # hartree: the least that counts as an insulator's
_PARTLY = 0.02  # electrons in a band
_RANKED, _ROUGH = 0.01, 0.1  # residuals for one open shell: at which a trial ends, and at which it may be given up
_FALL = 3.0  # times the squared residual: more than a trial still falls. About 0.5 is usual
_LOWER = 2e-5  # hartree for each open shell, which single precision resolves
_MOST_STEPS = 25
DONE, DECLINED = "done", "declined"


@dataclass
class Progress:
    """Says how far the search has come, in plain data as a checkpoint holds it. Orders are as hubbard_occupations."""

    stage: str = "unplanned"  # then "uniform", "alternating" and DONE. DECLINED as long as starts is 1
    pending: list[dict[str, list]] = field(default_factory=list)
    best: dict[str, list] | None = None  # if any trial has been lower than the first start
    energy: float = 0.0  # the lowest so far
    tried: int = 0


class Trial(NamedTuple):
    """Holds where a trial has ended."""

    end: Step
    orbitals: WarmStart | None  # None unless it is the lowest so far


def with_occupations(ks: KohnSham, order: Mapping[str, list], solver: str) -> KohnSham:
    """Build the same energy, to start from these occupations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first start has given them
        settings = replace(ks.basis.settings, hubbard_occupations=order)
        return KohnSham.of(ks.model.structure, settings, solver, ks.max_memory)


def _earlier_start(init_guess: Any, last: tuple[Structure, Settings] | None) -> tuple[Structure, Settings] | None:
    """Return the problem whose orbitals a run will start from, if any."""
    if last or init_guess is None or check_init_guess(init_guess) in ("atomic", "random"):
        return last
    path = checks.path("init_guess", init_guess)
    return checkpointing.saved_problem(path) if file.read_together(path)[0] == checkpointing.KIND else None


def _awaits_search(checkpoint: Any) -> bool:
    """Tell whether the run in a checkpoint was to search, and has not been through its trials."""
    saved = (checkpointing.saved_search(checks.path("init_guess", checkpoint)) or {}).get("orbital")
    return bool(saved and saved["stage"] not in (DONE, DECLINED))


def _check_guess(settings: Settings, earlier: Settings, may_warn: bool) -> None:
    """Refuse or warn of a stated start that a checkpoint's orbitals would override."""
    if settings.hubbard_occupations not in (None, earlier.hubbard_occupations):
        raise ValueError("init_guess names a run that did not start from these hubbard_occupations: give one of them")
    if may_warn and settings.hubbard_eigenvalues not in (None, earlier.hubbard_eigenvalues):
        warnings.warn("starting_ns_eigenvalue has no effect on a run from saved orbitals, as in pw.x", stacklevel=2)


def begin(
    ks: KohnSham, controls: Controls, last: tuple[Structure, Settings] | None
) -> tuple[KohnSham, Progress | None]:
    """Decide whether a new run may search. `last` is the problem of the converged orbitals that it goes on from.

    A run that starts from a DFT+U state of the same atoms keeps that state's orbital order, and so its symmetry.
    If that state has no order of its own, the run searches only where its orbitals would not choose a minimum.
    """
    settings, structure = ks.basis.settings, ks.model.structure
    if not settings.hubbard or settings.noncollinear:
        return ks, None
    earlier = _earlier_start(controls.init_guess, last)
    if earlier and not last:
        _check_guess(settings, earlier[1], ks.basis.layout.world.rank == 0)
    if settings.hubbard_occupations or (settings.hubbard_eigenvalues and not earlier):
        return ks, None

    def traits(structure: Structure, settings: Settings) -> tuple:
        shells = {kind: shell[-1] for kind, (shell, u) in (settings.hubbard or {}).items() if u > LEAST_U}
        signs = None if structure.moments is None else np.sign(structure.moments).tolist()
        return structure.kinds, shells, signs, settings.charge, settings.spin, settings.polarised

    def sampling(settings: Settings) -> tuple:
        return settings.kmesh, settings.kshift, settings.kpoints, settings.bands

    if earlier and traits(*earlier) == traits(structure, settings):
        if order := earlier[1].hubbard_occupations:
            return with_occupations(ks, order, controls.solver), Progress(DONE)
        is_settled = sampling(earlier[1]) == sampling(settings) and (last or not _awaits_search(controls.init_guess))
        if is_settled and controls.starts in ("auto", 1):
            return ks, None
    if settings.hubbard_eigenvalues or settings.occupations:
        return ks, None
    return ks, Progress(DECLINED) if controls.starts == 1 else Progress()


def _has_gap(solution: Solution) -> bool:
    """Tell whether each spin fills the same whole number of bands at all k-points, with a gap above them."""
    ks, orbitals = solution.ks, solution.orbitals
    if not ks.model.smearing:
        return solution.gap_check.measured_at < 0 or solution.gap_check.gap > _GAP
    levels, occupations = (
        np.array(ks.basis.layout.across.join(stacks.small_by_channel(blocks)))
        for blocks in (orbitals.levels, orbitals.occupations)
    )
    shares = occupations / ks.model.electrons.capacity
    filled, spins = shares > 0.5, np.array([spin for spin, _ in ks.basis.channels])

    def is_insulating(levels: Array, filled: Array) -> bool:
        gap = levels[~filled].min(initial=np.inf) - levels[filled].max(initial=-np.inf)
        return np.ptp(filled.sum(axis=1)) == 0 and gap > _GAP

    by_spin = (is_insulating(levels[spins == spin], filled[spins == spin]) for spin in set(spins))
    return bool(abs(shares - filled).max() < _PARTLY) and all(by_spin)


def _plain(orders: list[Order]) -> list[dict[str, list]]:
    return [{str(atom): (n.round(10) + 0.0).tolist() for atom, n in order.items()} for order in orders]


def _keeps_moments(ks: KohnSham, matrices: Mapping[int, Array]) -> bool:
    """Tell whether each shell that began with a moment still has one of that sign."""
    for atom, stated in (ks.basis.settings.hubbard_occupations or {}).items():
        began, ended = (np.trace(np.subtract(*spins)) for spins in (stated, matrices[int(atom)]))
        if abs(began) > NO_MOMENT and np.sign(began) * ended < NO_MOMENT:
            return False
    return True


def _try(ks: KohnSham, first: Solution, previous: WarmStart, controls: Controls, lowest: float, shells: int) -> Trial:
    """Descend from the stated occupations until the energy can be compared with the `lowest` so far."""

    def rule(state: State, evaluation: Evaluation) -> Stop | None:
        residual = state.history[-1].residual
        is_lost = residual < _ROUGH * shells**0.5 and evaluation.value - _FALL * residual**2 > lowest
        is_over = state.iteration >= min(controls.max_cycle, _MOST_STEPS)
        return Stop.GRADIENT if is_lost or is_over or residual < _RANKED * shells**0.5 else None

    ks = ks.with_bands(max(first.ks.basis.bands)) if ks.model.smearing else ks
    with ks.working():
        guess = refilled_guess(ks, first.ks, previous, first.details.energy.density, controls.seed)
        objective = make_objective(ks)
        objective.soft, objective.corrections = guess.soft, guess.corrections
        state = State(objective.with_precision(objective.point(guess.orbitals, guess.levels), single=True))
        del guess  # orbital-sized
        end = Loop(objective, objective.space, direct.tuned_method(ks, False), state).run(rule).evaluation
        basis, orbitals = ks.basis, None
        matrices = occupation_matrices(ks, end.details.energy.density) or {}
        if basis.layout.world.on_first(lambda: end.value < lowest - _LOWER * shells and _keeps_moments(ks, matrices)):
            found = objective.orbitals(state.point, end.details)
            orbitals = WarmStart.of(
                ks.model.structure,
                basis.channels,
                basis.kpoints.points,
                basis.millers,
                coefficients=basis.layout.whole(stacks.by_channel(basis.stacks, found.coefficients)),
                levels=basis.layout.across.join(stacks.small_by_channel(found.levels)),
                soft=objective.soft,
                corrections=objective.corrections,
                shapes=[x.shape for x in found.coefficients],
            )
        ks.release()
    return Trial(state.history[-1], orbitals)


def trials(first: Solution, previous: WarmStart, controls: Controls, progress: Progress) -> Iterator[Trial]:
    """Try the orders that are left, if the first start shows a sign of other minima, and keep `progress` current.

    `previous` holds the first start's orbitals.
    """
    ks, world = first.ks, first.ks.basis.layout.world
    matrices, has_gap = occupation_matrices(ks, first.details.energy.density) or {}, _has_gap(first)
    shells, are_whole = world.on_first(lambda: open_shells(ks.model, matrices, has_gap))
    if not shells:
        return
    if ks.terms.exchange:
        if world.rank == 0:
            warnings.warn(
                "another orbital order may lie lower, and starts='auto' does not search with exact exchange: state "
                "hubbard_occupations, such as the occupation_matrices of a semilocal run",
                stacklevel=2,
            )
        return
    orders = OrbitalOrders(ks, shells)

    def next_stage() -> tuple[str, Any]:
        if progress.stage == "unplanned":
            return "uniform", _plain(orders.uniform(are_whole))
        best = {int(atom): np.array(n) for atom, n in (progress.best or {}).items()}
        return "alternating", _plain(orders.alternating(best or orders.found()))

    if progress.stage == "unplanned":
        progress.energy = float(first.free_energy)
    while progress.pending or progress.stage != "alternating":
        if not progress.pending:
            progress.stage, progress.pending = world.on_first(next_stage)
            continue
        stated = with_occupations(ks, progress.pending[0], "afbb")
        trial = _try(stated, first, previous, controls, progress.energy, len(shells))
        order, progress.tried = progress.pending.pop(0), progress.tried + 1
        if trial.orbitals:
            progress.best, progress.energy = order, float(trial.end.value)
        yield trial
