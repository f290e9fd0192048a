"""Corrects the preconditioner along the lowest empty states of the guess, which lie low for their kinetic energy.

A step from the filled orbital i to the empty state a has the curvature e_a - e_i, and what the potential's change
adds to that. Most of the addition is the Hartree energy of the density's long waves w. Between those pairs, the Hessian
is then that of the random-phase approximation,

    1 / D + 2 f sum_w v_w M_w M_w*,   D = 1 / (e_a - e_i + shift),   M_w = <a|w|i>,   v = 4 pi / G^2,

for f electrons in an orbital. Woodbury's identity gives its inverse as D - sum_w Z_w Z_w*. Without the second part, the
shift must stand for the long waves too, and is far larger than a small gap.
"""

import numpy as np

from ...stiefel.algebra import Algebra, Array, Blocks, Rows, adjoint, as_real, flat, in_single, matrix_power
from ..basis.long_waves import LEAST_SMOOTH_NORM, SmoothPart, count_smooth_waves, long_waves
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.stacks import Stack
from .preconditioner import SHIFT, Screening, SoftStates, denominators

_SHIFT, _UNSCREENED_SHIFT = 0.03, 0.25  # hartree
_EXCHANGE_SHIFT = 0.4  # hartree: by how much exact exchange, all of it, widens the gap of the guess
_LARGEST_G = 2.0  # 1/bohr: beyond it the dielectric function is near 1
_MOST_WAVES = 200


def add_correction(soft: SoftStates, basis: PlaneWaveBasis, vectors: Blocks, factor: float, images: Blocks) -> None:
    """Add `factor` times the correction's images of `vectors` to `images`."""
    algebra, screening = basis.layout.algebra, soft.screening

    def project(block: int, stack: Stack, vector: Array) -> tuple[Array, Array | float]:
        overlaps = in_single(algebra.gram(soft.states[block], in_single(vector)))
        if not screening:
            return overlaps, 0.0
        return overlaps, stack.weights @ (flat(screening.modes[block]) @ flat(overlaps)[..., None])[..., 0]

    def expand(block: int, overlaps: Array, image: Array) -> None:
        amounts = in_single((screening or soft).weights[block] * overlaps)
        if screening:
            as_real(amounts)[...] -= (along @ flat(screening.modes[block])).reshape(as_real(amounts).shape)
        states, negative = soft.states[block], amounts * np.float32(-factor)
        algebra.over_rows(
            lambda rows: algebra.products.subtract_product(image[rows], states[rows], negative, image[rows]), image
        )

    blocks = range(len(basis.stacks))
    overlaps, parts = zip(*basis.schedule.map(project, blocks, basis.stacks, vectors), strict=True)
    along = in_single(basis.layout.across.sum(np.asarray(sum(parts))))
    basis.schedule.map(expand, blocks, overlaps, images)


def _kinetic_part(algebra: Algebra, stack: Stack, empty: Array, levels: Array) -> Array:
    """Return <a|K_i|a>, for the kinetic preconditioner K_i of each filled orbital."""

    def task(rows: Rows) -> Array:
        kinetic = stack.spheres.kinetic[:, rows[1]]
        inverses = 1 / denominators(kinetic, levels[:, -1:] - levels, empty.real.dtype)
        return (abs(empty[rows]) ** 2).swapaxes(1, 2) @ inverses

    return algebra.sum_over_rows(task, empty)


def _modes(basis: PlaneWaveBasis, orbitals: Blocks, states: Blocks, inverses: Blocks) -> Blocks:
    """Compute Z for each stack from D, the `inverses`. M comes from the smooth parts, made orthonormal again."""
    layout, spinor, fewest = basis.layout, basis.model.spin.spinor, min(map(len, basis.millers))
    most = min(_MOST_WAVES, spinor * fewest // max(*basis.bands, 1))  # so that Z is no larger than the states
    waves = long_waves(basis.model.structure.cell, basis.symmetry, _LARGEST_G, most)
    if not len(waves.g_squared):
        return [np.zeros((len(d), 0, *d.shape[1:]), x.dtype) for d, x in zip(inverses, states, strict=True)]
    count = spinor * count_smooth_waves(fewest, 2 * max(basis.bands) // spinor)
    mine = layout.pool.share(count)

    def respond(stack: Stack, x: Array, empty: Array, inverse: Array) -> tuple[Array, Array]:
        smooth = SmoothPart(stack.spheres, waves, count, mine)
        both = layout.pool.sum(np.dstack([in_single(stack.spheres.pick(own, smooth.rows)) for own in (x, empty)]))
        both = both @ in_single(matrix_power(adjoint(both) @ both + LEAST_SMOOTH_NORM * np.eye(both.shape[2]), -0.5))
        matrices = layout.pool.sum(
            smooth.matrices(both[:, mine, stack.bands :], both[..., : stack.bands], layout.threads)
        )
        matrices *= in_single(np.sqrt(inverse))[:, None]
        return matrices, np.tensordot(stack.weights, flat(matrices) @ flat(matrices).swapaxes(1, 2), 1)

    def combine(matrices: Array, inverse: Array) -> Array:
        modes = (root @ flat(matrices)).view(matrices.dtype).reshape(matrices.shape)
        return np.multiply(modes, in_single(np.sqrt(inverse))[:, None], out=modes)

    matrices, responses = zip(*basis.schedule.map(respond, basis.stacks, orbitals, states, inverses), strict=True)
    inverse_v = waves.g_squared / (4 * np.pi) / (2 * basis.model.electrons.capacity)
    root = in_single(matrix_power(layout.across.sum(sum(responses)) + np.diag(inverse_v), -0.5))
    return basis.schedule.map(combine, matrices, inverses)


def softest(levels: Array, kinetic: Array, count: int) -> Array:
    """Choose the empty states that the kinetic preconditioner underrates most, in the order of their levels.

    `levels` are all those of each member, and `kinetic` the empty states' kinetic energies. In a molecule's box the
    lowest states are plane waves, which need no correction.
    """
    filled, empty = np.split(levels, [-kinetic.shape[1]], axis=1)
    shortfalls = (empty - filled[:, -1:] + _UNSCREENED_SHIFT) / np.hypot(kinetic, SHIFT)
    return np.sort(np.argsort(shortfalls, axis=1)[:, :count], axis=1)


def soft_states(
    basis: PlaneWaveBasis, orbitals: Blocks, levels: Blocks, states: Blocks, empty_levels: Blocks
) -> SoftStates:
    """Prepare the correction from a guess: its orbitals and some empty `states`, each with their levels."""
    exact = basis.model.functional.exact
    shift = _SHIFT + (_EXCHANGE_SHIFT * (exact.full + exact.short) if exact else 0.0)

    def task(stack: Stack, empty: Array, filled: Array, above: Array) -> tuple[Array, Array, Array]:
        excitations, plain = (
            above[:, :, None] - filled[:, None],
            _kinetic_part(basis.layout.algebra, stack, empty, filled),
        )
        inverses = 1 / (excitations + shift)
        weights = np.maximum([1 / (excitations + _UNSCREENED_SHIFT) - plain, inverses - plain], 0.0).astype(np.float32)
        return weights[0], weights[1], inverses

    weights, screened, inverses = map(
        list, zip(*basis.schedule.map(task, basis.stacks, states, levels, empty_levels), strict=True)
    )
    return SoftStates(states, weights, Screening(screened, _modes(basis, orbitals, states, inverses)))
