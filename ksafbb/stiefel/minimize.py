"""`minimize`: the loop behind an interface like scipy.optimize's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .algebra import Blocks
from .arguments import build_constraints, build_method, check_tolerances, checked_like, starting_blocks
from .curvature import slope_mismatch
from .loop import Loop
from .space import Space
from .state import Evaluation, State
from .stopping import PaperRule, Stop

_STATUS = {Stop.MAX_ITERATIONS: 1, Stop.LINE_SEARCH: 2, Stop.REQUESTED: 99}
_RESTORE_ABOVE = 1e-14  # feasibility error of the result, as in the paper
_ROUNDING = 1e-14  # of the constrained gradient, relative to the Euclidean one
_WRONG_GRADIENT = 1e-4  # relative error of the slope


def minimize(
    fun: Callable[..., tuple[float, Any]],
    x0: Any,
    args: Any = (),
    *,
    metric: Any = None,
    gram: Any = None,
    constraint: str | Sequence[str] = "orthonormal",
    precondition: Callable[[Any, Any], Any] | None = None,
    gtol: float = 1e-8,
    xtol: float = 1e-10,
    ftol: float = 1e-14,
    maxiter: int = 10000,
    rho: float = 0.25,
    g: str = "linear",
    curve: str = "afbb",
    feasibility_control: bool = True,
    memory: int = 0,
    check_gradient: bool = False,
    callback: Callable[[OptimizeResult], object] | None = None,
) -> OptimizeResult:
    """Minimise a function of a matrix X, real or complex, subject to X*HX = K.

    Args:
        fun: `fun(X, *args)` returns the value and the Euclidean gradient G, such that dF = Re tr(G* dX).
        x0: the start, which is made feasible: an n by p matrix, a vector, or a list of such arrays for a product of
            constraints. X is then a list too, and `metric`, `gram` and `constraint` may be lists of the same length.
        metric: H, positive semidefinite: an array, a sparse matrix or a LinearOperator. The identity by default.
        gram: K, positive definite. The identity by default.
        constraint: "orthonormal", or "unit_columns" for columns of length one that need not be orthogonal.
        precondition: `precondition(X, V)` applies a positive definite estimate of the inverse Hessian to V.
        gtol: stop once the constrained gradient has fallen by this factor.
        xtol, ftol: or once a step changes X and the value by less than both, as the paper measures them, or the
            last five do by less than ten times as much on average.
        maxiter: the most iterations.
        rho: picks the direction D_rho. 1/4 is steepest descent in the Euclidean metric, and 1/2 in the canonical.
        g: "linear" for g(tau) = tau/2 in the curve, or "damped" for tau exp(-tau)/2.
        curve: "afbb", "rank-2", "geodesic", "wen-yin", "projection", "polar" or "qr".
        feasibility_control: whether to keep rounding errors in the constraint from growing.
        memory: 0 for the paper's Barzilai-Borwein steps, or the number of L-BFGS pairs that bend the direction.
        check_gradient: compare the gradient with finite differences first, and raise ValueError if they differ.
        callback: called after each iteration with the result so far. It may raise StopIteration.

    Returns:
        `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`, `optimality` (the norm of the constrained
        gradient) and `feasibility` (the norm of X*HX - K). A run that has not converged returns its best point.
    """
    starts, shapes, is_product = starting_blocks(x0)
    space = Space(build_constraints(starts, is_product, metric, gram, constraint))
    if precondition is not None and (not callable(precondition) or hasattr(precondition, "shape")):
        raise ValueError("precondition must be a function of X and V: for a matrix M, give lambda X, V: M @ V")
    method = build_method(space, rho, g, curve, feasibility_control, memory, precondition is not None)
    check_tolerances(gtol=gtol, xtol=xtol, ftol=ftol, maxiter=maxiter)
    args = args if isinstance(args, tuple) else (args,)
    state = State(space.restore([x.astype(np.result_type(x, c.dtype)) for c, x in space.each(starts)]))
    # Steps are measured against X and have no absolute bound, so that the units of X and of the value do not matter.
    length = space.norm(state.point) / sum(x.shape[1] for x in state.point) ** 0.5
    method = replace(method, length=length, longest_step=np.inf)
    paper_rule = PaperRule(gtol, xtol * length, ftol, maxiter)

    def outward(blocks: Blocks) -> Any:
        shaped = [block.reshape(shape).copy() for block, shape in zip(blocks, shapes, strict=True)]
        return shaped if is_product else shaped[0]

    def objective(point: Blocks) -> Evaluation:
        answer = fun(outward(point), *args)
        if not isinstance(answer, tuple | list) or len(answer) != 2 or np.size(answer[0]) != 1:
            raise ValueError("fun must return a pair: the value, and its gradient")
        value = complex(np.ravel(answer[0])[0])
        if abs(value.imag) > 1e-8 * max(abs(value.real), 1):
            raise ValueError(f"fun must return a real value, not {value}")

        def apply(vector: Blocks) -> Blocks:
            assert precondition
            return checked_like(
                "the preconditioner's result", precondition(outward(point), outward(vector)), point, shapes, is_product
            )

        gradient = checked_like("the gradient", answer[1], point, shapes, is_product)
        return Evaluation(value.real, gradient, precondition=precondition and apply)

    def result(state: State, evaluation: Evaluation) -> OptimizeResult:
        return OptimizeResult(
            x=outward(state.point),
            fun=evaluation.value,
            jac=outward(evaluation.gradient),
            nit=state.iteration,
            nfev=state.evaluations,
            optimality=state.history[-1].residual,
            feasibility=space.error(state.point),
        )

    def rule(state: State, evaluation: Evaluation) -> Stop | None:
        try:
            if callback and state.iteration:
                callback(result(state, evaluation))
        except StopIteration:
            return Stop.REQUESTED
        if gtol and rho == 0.25 and state.history[-1].residual <= _ROUNDING * space.norm(evaluation.gradient):
            return Stop.GRADIENT
        return paper_rule(state, evaluation)

    if check_gradient and (mismatch := slope_mismatch(objective, space, state.point)) > _WRONG_GRADIENT:
        raise ValueError(
            f"the gradient is wrong: its slope differs from finite differences by {mismatch:.1e}, relatively"
        )
    stop, evaluation = Loop(objective, space, method, state).run(rule)
    if space.error(state.point) >= _RESTORE_ABOVE:
        state.point = space.restore(state.point)
        evaluation = objective(state.point)
        state.evaluations += 1
    return OptimizeResult(
        result(state, evaluation), success=stop.converged, status=_STATUS.get(stop, 0), message=stop.value
    )
