"""Damps the long waves of the density, which the Hartree energy makes stiff in a metal (Kerker preconditioning).

Let P be the plain preconditioner, J the map from a step to the change in those waves, and v = 4 pi / G^2. Then
(1/P + J* v J)^-1 = P - P J* (1/v + J P J*)^-1 J P. That is Kerker's damping with the orbitals' own response in place
of the electron gas's, so it holds beside a vacuum and in a gap too. J is taken from the orbitals' smooth part alone.
"""

from typing import NamedTuple

import numpy as np

from ...core.ensemble import Ensemble, Filling
from ...stiefel.algebra import Array, Blocks, Rows, adjoint, flat, in_single, matrix_power
from ...stiefel.space import Space
from ..basis.long_waves import LEAST_SMOOTH_NORM, MOST_LONG_WAVES, SmoothPart, count_smooth_waves, long_waves
from ..energy.kohn_sham import KohnSham
from .preconditioner import denominators

_LARGEST_G = 1.0  # 1/bohr: about the screening wavenumber of a metal
# How far eta moves towards H for a unit step of the orbitals, over the least G that is not damped, and at least.
_LEVEL_STEP, _LEAST_LEVEL_STEP = 0.5, 0.12


class _Response(NamedTuple):
    """Holds one stack's density response. The potentials are the long waves, and a constant for each reservoir."""

    system: Array  # its part of J P J*, and of J P gradient as a last column
    orbitals: Array  # P J*, with axes (member, wave, smooth row, natural orbital)
    levels: Array  # P J*, with axes (member, potential, natural orbital, natural orbital)


def _dots(first: Array, second: Array) -> Array:
    """Return the inner products between two lists of matrices, for each member."""
    return flat(first) @ flat(second).swapaxes(1, 2)


class KerkerPreconditioner:
    """Corrects preconditioned steps for the Hartree energy of long waves. `space` has orbitals, then etas."""

    def __init__(self, ks: KohnSham, ensemble: Ensemble, space: Space) -> None:
        self._ks, self._ensemble, self._space = ks, ensemble, space
        self._waves = long_waves(ks.model.structure.cell, ks.basis.symmetry, _LARGEST_G, MOST_LONG_WAVES)
        self.level_step = max(_LEVEL_STEP * self._waves.next_g, _LEAST_LEVEL_STEP)
        spinor = ks.model.spin.spinor
        self._count = spinor * count_smooth_waves(min(map(len, ks.basis.millers)), max(ks.basis.bands) // spinor)
        self._mine = ks.basis.layout.pool.share(self._count)
        bases = {stack.spheres for stack in ks.basis.stacks if len(self._waves.miller)}
        self._smooth = {spheres: SmoothPart(spheres, self._waves, self._count, self._mine) for spheres in bases}

    def _multiplied(self, block: int, x: Array) -> tuple[Array, Array]:
        """Multiply the smooth orbitals by each long wave. Return the part outside their span, and the matrix within.

        For that matrix they are made orthonormal, which gives back the charge of the hard waves and of augmentation.
        """
        layout, own = self._ks.basis.layout, x[:, None, self._mine]
        products = self._smooth[self._ks.basis.stacks[block].spheres].products(x, layout.threads)
        root = in_single(matrix_power(adjoint(x) @ x + LEAST_SMOOTH_NORM * np.eye(x.shape[2]), -0.5))[:, None]
        frame = own @ root
        bras = adjoint(frame)
        inside = in_single(layout.algebra.sum_over_rows(lambda rows: bras[..., rows[1]] @ products[rows], products))

        def task(rows: Rows) -> None:
            products[rows] -= frame[rows] @ inside

        layout.algebra.over_rows(task, products)
        return products, inside @ root

    def _respond(self, block: int, point: Blocks, steps: Blocks, filling: Filling, slopes: Blocks) -> _Response:
        layout, stack, reservoir = self._ks.basis.layout, self._ks.basis.stacks[block], self._ensemble.reservoirs[block]
        smooth, u, f = self._smooth[stack.spheres], in_single(filling.rotations[block]), abs(filling.occupations[block])
        x, step = (layout.pool.sum(in_single(stack.spheres.pick(v[block], smooth.rows))) @ u for v in (point, steps))
        outside, matrices = self._multiplied(block, x)
        depths = filling.fermi_levels[reservoir] - filling.levels[block]
        moves = np.empty((len(x), outside.shape[1] + 1, *outside.shape[2:]), x.dtype)
        inverses = 1 / denominators(smooth.kinetic, depths, np.dtype(np.float32))
        np.multiply(outside, inverses[:, None], out=moves[:, :-1])
        moves[:, -1] = step[:, self._mine]
        outside *= in_single(2 * f * (f > 1e-9))[:, None, None]  # denormal numbers are slow

        constants = np.zeros((len(x), len(self._ensemble.electrons), *u.shape[1:]), x.dtype)
        constants[:, reservoir] = np.eye(x.shape[2])
        matrices = -np.hstack([matrices, constants])  # a level that rises loses charge
        level_step = adjoint(u) @ in_single(steps[len(self._ks.basis.stacks) + block]) @ u
        levels = np.hstack([self.level_step * matrices, level_step[:, None]])
        system = _dots(matrices * slopes[block][:, None], levels.astype(np.result_type(x, float)))
        waves, by_orbitals = outside.shape[1], layout.pool.sum(_dots(outside, moves))
        system[:, :waves, [*range(waves), -1]] += by_orbitals
        return _Response(np.tensordot(stack.weights, system, 1), moves[:, :-1], levels[:, :-1])

    def _subtract(self, potential: Array, responses: list[_Response], filling: Filling, steps: Blocks) -> None:
        layout, stacks = self._ks.basis.layout, self._ks.basis.stacks

        def task(block: int, response: _Response, u: Array) -> None:
            spheres, (members, waves, rows, bands) = stacks[block].spheres, response.orbitals.shape
            own = in_single(potential[:waves]) @ response.orbitals.reshape(members, waves, rows * bands)
            whole = np.zeros((members, self._count, bands), own.dtype)
            whole[:, self._mine] = own.reshape(members, rows, bands) @ in_single(adjoint(u))
            spheres.add_at(steps[block], self._smooth[spheres].rows, -layout.pool.sum(whole))
            steps[len(stacks) + block] -= u @ np.tensordot(potential, response.levels, (0, 1)) @ adjoint(u)

        self._ks.basis.schedule.map(task, range(len(stacks)), responses, filling.rotations)

    def correct(self, steps: Blocks, point: Blocks, gradient: Blocks, filling: Filling, slopes: Blocks) -> None:
        """Change `steps`, which are P gradient, in place. `slopes` are LevelGradient's."""
        if not self._smooth:
            return
        ks, layout = self._ks, self._ks.basis.layout
        responses = self._ks.basis.schedule.map(
            lambda block: self._respond(block, point, steps, filling, slopes), range(len(slopes))
        )
        system = layout.across.sum(sum(response.system for response in responses))
        # A constant holds its reservoir's count, as an infinite v would.
        inverse_v = np.append(self._waves.g_squared / (4 * np.pi), [1e-12] * len(self._ensemble.electrons))
        potential = np.linalg.solve(system[:, :-1] + np.diag(inverse_v), system[:, -1])
        self._subtract(potential, responses, filling, steps)
        # P J* leaves out the correction in projector_preconditioner.py, so with that the result is not sure to descend.
        if ks.projectors.augmented and self._space.inner(gradient, steps) <= 0:
            self._subtract(-potential, responses, filling, steps)
