"""Searches for the lowest orbital order in DFT+U by occupation-matrix control (Dorado et al., PRB 79, 235125, 2009).

Each trial starts from stated occupation matrices, within the subgroup that leaves them. It descends in single
precision: for two steps at first, and if it is then among the leaders, until its energy can be ranked. The lowest is
left to the run's own solver.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.options import Controls
from ...core.structure import Structure
from ...io.checkpoint import file
from ...stiefel.algebra import Array
from ...stiefel.state import Step
from ..basis import stacks
from ..energy.kohn_sham import KohnSham
from ..guess.choice import check_init_guess
from ..guess.refilling import with_empty_shells
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from ..postprocess.moments import occupation_matrices
from ..solvers.objective import Details
from . import checkpointing, race, spin_transfer, turned_orbitals
from .open_shells import LEAST_U, OpenShell, open_shells
from .orbital_orders import OrbitalOrders, Order
from .run import Solution
from .trial_descent import (
    PARTLY,
    TrialDescent,
    flip_gap,
    keeps_moments,
    refilled_descent,
    trial_energy,
    with_occupations,
)

_GAP = 0.015  # hartree: the least that counts as an insulator's
_MOST_HELD = 3  # contenders that wait in memory
_STAGES = ("unplanned", *checkpointing.TRIAL_STAGES[:-1])
TURNING, DONE, DECLINED = checkpointing.TRIAL_STAGES[-1], "done", "declined"


@dataclass
class Progress:
    """Says how far the search has come, in plain data as a checkpoint holds it. Orders are as hubbard_occupations."""

    stage: str = "unplanned"  # then those of _STAGES, TURNING and DONE. DECLINED as long as starts is 1
    pending: list[dict[str, list]] = field(default_factory=list)
    best: dict[str, list] | None = None  # if any trial has been lower than the first start
    energy: float = 0.0  # the lowest so far
    tried: int = 0
    contenders: list[tuple[dict[str, list], race.Course]] = field(default_factory=list)  # screened, the lowest first
    paces: race.Paces = field(default_factory=dict)
    kpoints: int = 0  # the irreducible ones of the first start
    flip_gap: float | None = None  # of the lowest state so far

    @property
    def may_flip(self) -> bool:
        """Whether little energy takes an electron of the lowest state to the other spin."""
        return self.flip_gap is not None and self.flip_gap < spin_transfer.SHIFT


class Trial(NamedTuple):
    """Holds where a trial has ended."""

    end: Step
    orbitals: WarmStart | None  # None unless it is the lowest so far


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
    """Decide whether a new run may search. `last` is the problem of the settled orbitals that it goes on from.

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
            may_be_saddle = not last and controls.starts != 1 and _awaits_search(controls.init_guess)
            progress = Progress(TURNING if may_be_saddle else DONE, kpoints=len(ks.basis.kpoints.points))
            return with_occupations(ks, order, controls.solver), progress
        is_settled = sampling(earlier[1]) == sampling(settings) and (last or not _awaits_search(controls.init_guess))
        if is_settled and controls.starts in ("auto", 1):
            return ks, None
    if settings.hubbard_eigenvalues or settings.occupations:
        return ks, None
    return ks, Progress(DECLINED) if controls.starts == 1 else Progress()


def _has_clear_gap_in_each_spin(solution: Solution) -> bool:
    """Tell whether each spin fills the same whole number of bands at all k-points, with _GAP above them."""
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
    return bool(abs(shares - filled).max() < PARTLY) and all(by_spin)


def _open_shells(solution: Solution) -> tuple[list[OpenShell], bool]:
    ks, has_gap = solution.ks, _has_clear_gap_in_each_spin(solution)
    matrices = occupation_matrices(ks, solution.details.energy.density) or {}
    return ks.basis.layout.world.on_first(lambda: open_shells(ks.model, matrices, has_gap))


def _plain(orders: list[Order]) -> list[dict[str, list]]:
    return [{str(atom): (n.round(10) + 0.0).tolist() for atom, n in order.items()} for order in orders]


class _Trials:
    """Screens each pending order for a few steps, and then ranks the contenders. It keeps `progress` current."""

    def __init__(
        self,
        first: Solution,
        previous: WarmStart,
        controls: Controls,
        progress: Progress,
        orders: OrbitalOrders,
    ) -> None:
        self._known = with_empty_shells(first.ks, previous, first.details.energy)
        self._ks, self._controls, self._progress, self._shells = first.ks, controls, progress, len(orders.found())
        self._world, self._may_hold = first.ks.basis.layout.world, controls.max_memory is None
        self._orders, matrices = orders, occupation_matrices(first.ks, first.details.energy.density) or {}
        self._minima = [(float(first.free_energy), matrices)]  # that are known, with those of the ranked trials
        self._held: dict[str, TrialDescent] = {}  # by order. A contender that is not held starts again

    def _is_lost(self, order: Mapping[str, list], course: race.Course) -> bool:
        paces = self._progress.paces
        lowest = min([self._progress.energy, *(pace[-1] for pace in paces.values())])
        return race.is_lost(course, self._shells, paces.get(race.configuration(order), []), lowest)

    def _run(self, order: dict[str, list], descent: TrialDescent, may_wait: bool) -> Trial:
        """Descend until the trial is lost or ranked. If it `may_wait`, it joins the contenders once it is screened."""
        progress, shells, name = self._progress, self._shells, race.configuration(order)

        def is_over(course: race.Course) -> bool:
            return self._is_lost(order, course) or race.is_ranked(course, shells)

        def has_joined(details: Details) -> bool:
            """Tell whether the trial has come near a known minimum from above, and so will end there."""
            matrices, energy = occupation_matrices(descent.ks, details.energy.density) or {}, descent.course[-1][0]
            below = (known for lowest, known in self._minima if lowest < energy)
            return self._world.on_first(lambda: any(self._orders.is_near(matrices, known) for known in below))

        details = descent.advance(lambda course: is_over(course) or (may_wait and race.is_screened(course)), has_joined)
        matrices, orbitals = occupation_matrices(descent.ks, details.energy.density) or {}, None
        course, is_valid = self._world.on_first(lambda: (descent.course, keeps_moments(order, matrices)))
        is_own = is_valid and not has_joined(details)
        if is_own and race.is_ranked(course, shells):
            self._minima.append((course[-1][0], matrices))
        if is_own and may_wait and race.is_screened(course) and not is_over(course):
            progress.contenders = sorted(
                [*progress.contenders, (order, course)], key=lambda entry: race.lowest_energy(entry[1])
            )
            self._held[str(order)] = descent
        elif is_own and not self._is_lost(order, course) and course[-1][0] < progress.energy - race.LOWER * shells:
            progress.best, progress.energy = order, course[-1][0]
            orbitals, progress.flip_gap = descent.result(details)
        if is_valid:
            progress.paces[name] = race.with_course(progress.paces.get(name, []), course)
        progress.contenders = [entry for entry in progress.contenders if not self._is_lost(*entry)]
        kept = [str(order) for order, _ in progress.contenders[: _MOST_HELD * self._may_hold]]
        self._held = {key: held for key, held in self._held.items() if key in kept}
        return Trial(descent.state.history[-1], orbitals)

    def next(self) -> Trial:
        """Screen the next pending order, or else take up the leading contender."""
        progress, is_new = self._progress, bool(self._progress.pending)
        order = progress.pending[0] if is_new else progress.contenders.pop(0)[0]
        has_rivals = is_new and len(progress.pending) + len(progress.contenders) > 1
        descent = self._held.pop(str(order), None) or refilled_descent(self._known, self._ks, order, self._controls)
        with descent.ks.working():
            trial = self._run(order, descent, has_rivals)
        progress.pending, progress.tried = progress.pending[1:], progress.tried + is_new
        return trial


def trials(first: Solution, previous: WarmStart, controls: Controls, progress: Progress) -> Iterator[Trial]:
    """Try the orders that are left, if the first start shows a sign of other minima, and keep `progress` current.

    `previous` holds the first start's orbitals.
    """
    ks, world = first.ks, first.ks.basis.layout.world
    shells, are_whole = _open_shells(first)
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
        stage = _STAGES[_STAGES.index(progress.stage) + 1]
        if stage == "uniform":
            return stage, _plain(orders.uniform(are_whole))
        best = {int(atom): np.array(n) for atom, n in (progress.best or {}).items()} or orders.found()
        if stage == "reduced":
            return stage, _plain(orders.reduced(best) if progress.may_flip else [])
        return stage, _plain(orders.alternating(best))

    if progress.stage == "unplanned":
        progress.energy, progress.flip_gap = float(first.free_energy), flip_gap(ks, first.orbitals)
        progress.kpoints = len(ks.basis.kpoints.points)
    runner = _Trials(first, previous, controls, progress, orders)
    while progress.pending or progress.contenders or progress.stage != _STAGES[-1]:
        if progress.pending or progress.contenders:
            yield runner.next()
        else:
            progress.stage, progress.pending = world.on_first(next_stage)
            progress.paces = {}


def after_spin_transfer(
    first: Solution, previous: WarmStart, best: WarmStart | None, controls: Controls, progress: Progress
) -> WarmStart | None:
    """Move carriers of the lowest state to the other spin, after the trials. Returns the orbitals if they are lower.

    `previous` holds the first start's orbitals, and `best` the lowest trial's, unless a restart has lost them.
    """
    if progress.stage != _STAGES[-1] or not progress.may_flip:
        return None
    order = progress.best
    if order and best is None:
        descent = refilled_descent(
            with_empty_shells(first.ks, previous, first.details.energy), first.ks, order, controls
        )
        with descent.ks.working():
            best, _ = descent.result(descent.advance(lambda course: race.is_ranked(course, len(order))))
    shells: Mapping = order or occupation_matrices(first.ks, first.details.energy.density) or {}
    return spin_transfer.lower_state(trial_energy(first.ks, order), best or previous, shells, progress.energy, controls)


def after_turning(
    lowest: Solution, orbitals: WarmStart, controls: Controls, progress: Progress
) -> tuple[dict[str, list], WarmStart] | None:
    """Turn the orbitals of the converged lowest state. Returns the order and the orbitals of a lower one, if any."""
    ks, shells = lowest.ks, _open_shells(lowest)[0]
    matrices = occupation_matrices(ks, lowest.details.energy.density) or {}
    (order,) = ks.basis.layout.world.on_first(
        lambda: _plain([turned_orbitals.turned_order(shells, matrices, controls.seed)])
    )
    lower = turned_orbitals.lower_state(lowest, orbitals, order, progress.kpoints, controls) if order else None
    return (order, lower) if lower else None
