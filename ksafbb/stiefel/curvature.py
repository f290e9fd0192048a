"""Finds the Hessian's lowest mode and checks the gradient, both by finite differences along feasible curves."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .algebra import Blocks
from .loop import Objective
from .method import Method
from .space import Space
from .state import Evaluation


class Mode(NamedTuple):
    """An approximate eigenpair of the Hessian."""

    curvature: float  # an upper bound on the Hessian's least eigenvalue
    direction: Blocks  # of unit length
    residual: float  # |Hessian direction - curvature direction|
    evaluations: int


def moved(space: Space, point: Blocks, direction: Blocks, distance: float) -> Blocks:
    """Move `point` by `distance` along a tangent direction, and stay feasible."""
    return [c.curve(x, d, d, Method(), True).at(-distance) for c, x, d in space.each(point, direction)]


def random_like(point: Blocks, generator: np.random.Generator) -> Blocks:
    return [generator.standard_normal((*x.shape, 2)) @ ((1, 1j) if np.iscomplexobj(x) else (1, 0)) for x in point]


def _combination(vectors: list[Blocks], coefficients: np.ndarray) -> Blocks:
    return [np.tensordot(coefficients, np.array(blocks), 1) for blocks in zip(*vectors, strict=True)]


def lowest_mode(
    objective: Objective,
    space: Space,
    point: Blocks,
    evaluation: Evaluation,
    starts: Iterator[Blocks],
    precondition: Callable[[Blocks, float], Blocks],
    is_enough: Callable[[Mode], bool],
    probe: float,
    flat: tuple[float, float],
) -> Mode:
    """Find the Hessian's lowest mode by Davidson's method, until `is_enough` or until the directions run out.

    `precondition(vector, curvature)` approximates (Hessian - curvature)^-1, and must return a tangent vector.
    Gradients are differenced over steps of length `probe`. One start cannot tell apart modes of nearly equal curvature:
    while all that are found lie in the range `flat`, a further start seeks the next one.
    """
    base = space.project(point, evaluation.gradient)
    vectors: list[Blocks] = []
    images: list[Blocks] = []
    hessian = np.zeros((0, 0))
    new = next(starts)
    lowest = Mode(np.inf, new, 0.0, 0)
    root, before = 0, 0  # the index of the mode being sought, and the number of vectors before its start

    def ritz_pair(index: int) -> tuple[Mode, Blocks]:
        """Return a Ritz pair of the subspace, and its residual vector."""
        value, weights = float(values[index]), ritz[:, index]
        residual = _combination(images + vectors, np.concatenate([weights, -value * weights]))
        return Mode(value, _combination(vectors, weights), space.norm(residual), len(vectors) - before), residual

    while True:
        length = space.norm(new)
        for _ in range(2):
            new = _combination([new, *vectors], np.array([1.0, *(-space.inner(v, new) for v in vectors)]))
        if not space.norm(new) > 1e-7 * length:
            return lowest
        vectors.append([block / space.norm(new) for block in new])
        nearby = moved(space, point, vectors[-1], probe)
        gradient = space.project(nearby, objective(nearby).gradient)
        images.append(space.project(point, [(g - b) / probe for g, b in zip(gradient, base, strict=True)]))
        hessian = np.pad(hessian, (0, 1))
        hessian[-1] = [
            (space.inner(v, images[-1]) + space.inner(vectors[-1], h)) / 2 for v, h in zip(vectors, images, strict=True)
        ]
        values, ritz = np.linalg.eigh(hessian, UPLO="L")
        mode, residual = ritz_pair(root)
        lowest = ritz_pair(0)[0] if root else mode
        if not is_enough(mode):
            new = precondition(residual, mode.curvature)
        elif flat[0] <= lowest.curvature and mode.curvature < flat[1] and (new := next(starts, [])):
            root, before = root + 1, len(vectors)
        else:
            return lowest


def slope_mismatch(objective: Objective, space: Space, point: Blocks) -> float:
    """Compare the gradient with central differences along a random curve. Return the least relative error."""
    generator, gradient = np.random.default_rng(0), space.project(point, objective(point).gradient)
    direction = space.project(point, random_like(point, generator))
    # Half of the direction follows the gradient, or the slope would be lost among many dimensions.
    lengths = np.array([space.norm(direction), space.norm(gradient)])
    direction = _combination([direction, gradient], space.norm(point) / np.maximum(lengths, 1e-300) * (0.5, 1.0))
    slope, errors = space.inner(gradient, direction), []
    for step in (1e-3, 1e-5, 1e-7):
        ahead, behind = (objective(moved(space, point, direction, sign * step)).value for sign in (1, -1))
        measured = (ahead - behind) / (2 * step)
        errors.append(abs(measured - slope) / max(abs(measured), abs(slope), 1e-6 * abs(ahead), 1e-300))
    return min(errors)
