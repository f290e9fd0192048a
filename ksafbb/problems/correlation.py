"""The nearest correlation matrix of low rank: min |H o (V^T V - C)|^2 / 2 over V with unit columns."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..stiefel.algebra import Array, Blocks
from ..stiefel.arguments import check_tolerances
from ..stiefel.constraints import UnitColumns, column_inner
from ..stiefel.loop import Loop
from ..stiefel.method import Method
from ..stiefel.space import Space
from ..stiefel.state import Evaluation, State
from ..stiefel.stopping import PaperRule, Rule, Stop
from .correlation_input import FixedEntries, fixed_entries, symmetric_matrix
from .pca import modified_pca

# The preconditioner inverts half of the Gauss-Newton Hessian, so the first step is half of a Newton step.
_METHOD = Method(memory=10, first_step=0.25, bounded_start=True, shortest_move=1e-15)
_FIXED_TOLERANCE = 1e-8
_FIXED_LIMIT = 1e-7  # for entries on the edge of what is possible, such as 1, which no finite multiplier meets
_PERTURBATION = 1e-3  # of the start, which has the symmetry of C and may lead to a saddle
_FLAT = 1e-3  # squared gradient over value
_ROUGH = 1e-6  # the tolerance under capped weights
_NEGLIGIBLE_GRADIENT = 1e-5  # relative to |C|
_FIRST_PENALTY, _LAST_PENALTY, _MOST_ROUNDS = 10.0, 1e12, 60

Distance = Callable[[Array], tuple[float, Array]]  # the value and the gradient at V, which has axes (rank, n)


class NearestCorrelation(NamedTuple):
    matrix: Array
    factor: Array  # (n, rank), with matrix = factor @ factor.T
    residual: float  # |weights * (matrix - C)|
    nfev: int
    success: bool


def _distance(target: Array, weights: Array | None) -> Distance:
    """Return the function that gives half the squared weighted distance to `target`, and its gradient."""
    if weights is None:
        constant = np.vdot(target, target)

        def expanded(v: Array) -> tuple[float, Array]:  # never forms the n by n product
            small, image = v @ v.T, v @ target
            return (np.sum(small**2) + constant) / 2 - np.vdot(v, image), 2 * (small @ v - image)

        return expanded
    squares = weights**2

    def weighted(v: Array) -> tuple[float, Array]:
        difference = v.T @ v - target
        scaled = squares * difference
        return np.vdot(scaled, difference) / 2, 2 * v @ scaled

    return weighted


def _gauss_newton(v: Array, shift: float) -> Callable[[Blocks], Blocks]:
    """Return the Gauss-Newton preconditioner, which inverts V V^T + shift on each column's tangent space.

    V V^T is the Hessian's stiff part.
    """
    inverse = np.linalg.inv(v @ v.T + shift * np.eye(len(v)))
    normal = inverse @ v
    normal_squared = column_inner(v, normal)
    return lambda vector: [inverse @ vector[0] - normal * (column_inner(normal, vector[0]) / normal_squared)]


def _descend(distance: Distance, v: Array, rule: Rule, scale: float, stiffening: float = 0.0) -> tuple[State, Stop]:
    """Minimise `distance` from v until `rule` stops the run.

    `scale` is the size of the terms in the value, and `stiffening` the curvature that a penalty adds.
    """

    def objective(point: Blocks) -> Evaluation:
        value, gradient = distance(point[0])
        shift = 1e-3 * np.sqrt(abs(value) / scale) * v.shape[1] + stiffening + 1e-8
        return Evaluation(float(value), [gradient], precondition=_gauss_newton(point[0], shift), noise=4e-15 * scale)

    state = State([v])
    return state, Loop(objective, Space([UnitColumns()]), _METHOD, state).run(rule).stop


def _free_rule(tol: float, maxiter: int, floor: float) -> Rule:
    """Return the stopping rule for a problem without fixed entries.

    A small change counts only beside a small gradient, since one heavy weight makes every step short.
    """
    small_change = PaperRule(1e-12, np.inf, tol, maxiter, value_floor=floor)

    def rule(state: State, evaluation: Evaluation) -> Stop | None:
        if state.history[-1].residual ** 2 <= _FLAT * (abs(evaluation.value) + floor):
            return small_change(state, evaluation)
        return Stop.MAX_ITERATIONS if state.iteration >= maxiter else None

    return rule


def _ramp_up_weights(target: Array, weights: Array | None, v: Array, rule: Rule, scale: float) -> tuple[Array, int]:
    """Raise heavy weights tenfold at a time. At their full size, rounding decides which minimum the descent finds."""
    cap, evaluations = 3.0, 0
    while weights is not None and weights.max() > 10 * cap and cap < 1e4:
        state, _ = _descend(_distance(target, np.minimum(weights, cap)), v, rule, scale)
        v, evaluations, cap = state.point[0], evaluations + state.evaluations, 10 * cap
    return v, evaluations


def _with_penalty(distance: Distance, fixed: FixedEntries, multipliers: Array, penalty: float) -> Distance:
    """Add the fixed entries to `distance` as an augmented Lagrangian, without its constant term."""

    def augmented(v: Array) -> tuple[float, Array]:
        value, gradient = distance(v)
        violations = fixed.violations(v)
        pull = scipy.sparse.csr_array(
            (penalty * violations - multipliers, (fixed.rows, fixed.columns)), (v.shape[1],) * 2
        )
        value += float(violations @ (penalty / 2 * violations - multipliers))
        return value, gradient + (pull @ v.T + pull.T @ v.T).T

    return augmented


def _perturbed(v: Array, size: float) -> Array:
    """Add seeded noise to the unit columns."""
    return UnitColumns().restore(v + size / np.sqrt(len(v)) * np.random.default_rng(0).standard_normal(v.shape))


def _with_fixed_signs(v: Array, fixed: FixedEntries) -> Array:
    """Flip signs until the fixed entries hold at rank 1, where the vectors are +1 or -1 and no path joins them."""
    v, groups = v.copy(), np.arange(v.shape[1])
    for i, j, value in zip(*fixed, strict=True):
        if groups[i] != groups[j]:
            members = groups == groups[j]
            v[:, members] *= np.copysign(1, value * v[0, i] * v[0, j])
            groups[members] = groups[i]
    return v


def _round_rule(negligible: float, maxiter: int) -> Rule:
    """Return the rule that ends a round: the gradient falls a thousandfold, or tenfold once it is `negligible`."""
    thorough = PaperRule(gtol=1e-3, xtol=1e-12, ftol=1e-15, max_iterations=min(maxiter, 2000))

    def rule(state: State, evaluation: Evaluation) -> Stop | None:
        enough = state.history[-1].residual <= min(negligible, state.history[0].residual / 10)
        return Stop.GRADIENT if enough else thorough(state, evaluation)

    return rule


def _meet_fixed_entries(
    distance: Distance, v: Array, fixed: FixedEntries, scale: float, maxiter: int
) -> tuple[Array, int, Stop]:
    """Meet the fixed entries by the augmented Lagrangian method, as in the paper's outer iteration.

    The penalty grows tenfold only when the violation has not fallen fourfold.
    """
    multipliers, penalty, violation, evaluations = np.zeros(len(fixed.values)), _FIRST_PENALTY, np.inf, 0
    v = (
        _with_fixed_signs(v, fixed) if len(v) == 1 else _perturbed(v, _PERTURBATION)
    )  # parallel vectors cannot be pulled apart
    rule = _round_rule(_NEGLIGIBLE_GRADIENT * scale**0.5, maxiter)
    for _ in range(_MOST_ROUNDS):
        state, stop = _descend(_with_penalty(distance, fixed, multipliers, penalty), v, rule, scale, penalty / 4)
        v, evaluations = state.point[0], evaluations + state.evaluations
        violations = fixed.violations(v)
        previous, violation = violation, abs(violations).max()
        if violation <= _FIXED_TOLERANCE and (stop is not Stop.MAX_ITERATIONS or evaluations >= maxiter):
            break
        multipliers -= penalty * violations
        penalty *= 10 if violation > max(previous / 4, _FIXED_TOLERANCE) else 1
        if penalty > _LAST_PENALTY * v.shape[1]:
            break
    if violation <= _FIXED_LIMIT:
        return v, evaluations, stop
    worst = int(abs(violations).argmax())
    raise ValueError(
        f"the fixed entries cannot be met at rank {len(v)}: ({fixed.rows[worst]}, {fixed.columns[worst]}) stays "
        f"{violation:.1e} from its value. They may contradict each other, or need a higher rank"
    )


def nearest_correlation(
    C: Any, rank: int, weights: Any = None, fixed: Any = None, *, tol: float = 1e-9, maxiter: int = 10000
) -> NearestCorrelation:
    """Find the correlation matrix of at most `rank` that is nearest to C, as a local minimum.

    Args:
        C: a symmetric matrix, which need not be positive semidefinite.
        rank: from 1 to the order of C.
        weights: a symmetric matrix H that is not negative, for the distance |H * (X - C)|.
        fixed: entries that X must have: a dict {(i, j): value}, a list of (i, j, value), or an array that is NaN
            where X is free.
        tol: stop when a step lowers the squared distance by less than this share. With `fixed`, the run stops
            once those entries are met.
        maxiter: the most iterations.

    Returns:
        `matrix`, its `factor`, the distance `residual`, `nfev` and `success`.
    """
    target = symmetric_matrix("C", C)
    if not isinstance(rank, numbers.Integral) or isinstance(rank, bool) or not 1 <= rank <= len(target):
        raise ValueError(f"rank must be a whole number from 1 to {len(target)}, not {rank!r}")
    check_tolerances(tol=tol, maxiter=maxiter)
    relative_weights = None
    if weights is not None:
        weights = symmetric_matrix("weights", weights, len(target))
        if (weights < 0).any():
            raise ValueError("weights must not be negative")
        relative_weights = weights / (np.median(weights[weights > 0]) if weights.any() else 1.0)
    entries = fixed_entries(fixed, len(target))
    distance, scale = _distance(target, relative_weights), float(np.vdot(target, target)) + len(target)
    v = modified_pca(target, int(rank))
    if entries is None:
        v = _perturbed(v, min(_PERTURBATION, abs(distance(v)[0] / scale) ** 0.5))  # an exact fit stays
        floor = 1e-6 * scale / len(target)
        v, evaluations = _ramp_up_weights(
            target, relative_weights, v, _free_rule(_ROUGH, min(maxiter, 300), floor), scale
        )
        state, stop = _descend(distance, v, _free_rule(tol, maxiter, floor), scale)
        v, evaluations = state.point[0], evaluations + state.evaluations
    else:
        v, evaluations, stop = _meet_fixed_entries(distance, v, entries, scale, maxiter)
    factor = np.ascontiguousarray(UnitColumns().restore(v).T)
    matrix = factor @ factor.T
    matrix.clip(-1.0, 1.0, out=matrix)
    np.fill_diagonal(matrix, 1.0)
    residual = float(np.linalg.norm(matrix - target if weights is None else (matrix - target) * weights))
    return NearestCorrelation(matrix, factor, residual, evaluations, stop.converged)
