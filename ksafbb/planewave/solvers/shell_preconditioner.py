"""Preconditions the softest and the stiffest modes of a Hubbard shell: the rotations of its orbitals, and its charge.

U opens the gap between filled and empty orbitals, but costs nothing when they turn into each other. Let chi be the
response of the occupation n_ia to the potential |i><a| + |a><i|. U feeds the share s = U chi of each change back, and
Dyson's equation makes the step 1 / (1 - s) times as long.

Charge that flows into a shell raises its levels. That is damped as kerker.py damps the long waves.
"""

import numpy as np

from ...core.ensemble import Ensemble, Filling
from ...stiefel.algebra import Array, Blocks, adjoint
from ..basis.stacks import Stack
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..terms.hubbard import Hubbard

_MOST_FEEDBACK = 0.9  # since s leaves out the Hartree and exchange-correlation kernels, it is not known more closely
_COULOMB = 0.5  # hartree: about the repulsion within a d or f shell, less that from the orbitals around it
_CONTRASTS = 0.3, 0.6  # between two occupations: from which a pair counts in part, and in full


def charge_compliances(hubbard: Hubbard, sets: Array) -> Array:
    """Return the charge of each of these sets of equivalent shells that raises their levels by one hartree."""
    return np.array([sum(members[places[0]] for places in hubbard.places.values()) for members in sets]) / _COULOMB


class ShellPreconditioner:
    """Corrects the preconditioned steps of eta, within whose bands a shell's empty orbitals mostly lie.

    `level_step` is how far those steps move eta towards H.
    """

    def __init__(self, ks: KohnSham, ensemble: Ensemble, level_step: float) -> None:
        assert ks.terms.hubbard
        self._ks, self._hubbard, self._ensemble, self._level_step = ks, ks.terms.hubbard, ensemble, level_step
        self._sets = self._hubbard.equivalent_shells()
        self._compliances = charge_compliances(self._hubbard, self._sets)

    def _natural_orbitals(self, occupations: Array) -> tuple[Array, Array]:
        """Return each shell's natural orbitals, and how far each pair counts as one filled and one empty orbital."""
        orbitals, weights = np.zeros((2, *occupations.shape))
        for manifold in self._hubbard.manifolds:
            blocks = manifold.blocks()
            values, orbitals[blocks] = np.linalg.eigh(occupations[blocks])
            weights[blocks] = np.interp(abs(values[..., None] - values[..., None, :]), _CONTRASTS, (0, 1))
        return orbitals, weights

    def _turning_potential(self, overlaps: Blocks, gradient: Blocks, slopes: Blocks, occupations: Array) -> Array:
        """Return the potential that lengthens the rotations. All blocks are between natural orbitals."""
        ks, hubbard = self._ks, self._hubbard
        orbitals, weights = self._natural_orbitals(occupations)

        def part(stack: Stack, own: Array, by_eta: Array, slope: Array) -> Array:
            """Return the stack's share of the energy's derivative by a shell's potential, and of chi."""
            squares = abs(orbitals[stack.spin].T @ own) ** 2
            both = (own @ by_eta @ adjoint(own)).real, squares @ slope @ adjoint(squares)
            return ks.model.spin.from_channel(stack.spin, np.tensordot(stack.weights, both, (0, 1)))

        total = ks.over_stacks(part, overlaps, gradient, slopes)
        pulls, chi = hubbard.symmetrised(total[:, 0]), np.maximum(total[:, 1], 1e-12)
        feedback = np.clip(hubbard.effective_u[:, None] * chi * ks.model.spin.share_of_one_spin, 0.0, _MOST_FEEDBACK)
        potential = weights * feedback / (1 - feedback) * (adjoint(orbitals) @ pulls @ orbitals) / chi
        return hubbard.symmetrised(orbitals @ potential @ adjoint(orbitals))

    def _charging_potential(self, overlaps: Blocks, steps: Blocks, slopes: Blocks) -> Array:
        """Return the shift of each p's level that the step's change of its shell's charge brings about."""
        count = len(self._ensemble.electrons)
        reservoirs = [np.eye(count)[own] for own in self._ensemble.reservoirs]

        def part(stack: Stack, own: Array, step: Array, slope: Array, reservoir: Array) -> Array:
            shifts = [adjoint(own[:, members]) @ own[:, members] for members in self._sets]
            shifts += [np.broadcast_to(one * np.eye(step.shape[-1]), step.shape) for one in reservoir]
            matrices = np.reshape([*shifts, step / self._level_step], (len(shifts) + 1, -1))
            return (matrices[:-1].conj() * (stack.weights[:, None, None] * slope).ravel() @ matrices.T).real

        system = self._level_step * self._ks.over_stacks(part, overlaps, steps, slopes, reservoirs)
        compliances = np.append(self._compliances, [1e-12] * count)  # a constant holds its reservoir's count
        shifts = np.linalg.solve(system[:, :-1] + np.diag(compliances), system[:, -1])
        return self._level_step * np.diag(shifts[: len(self._sets)] @ self._sets)

    def correct(
        self, steps: Blocks, point: Blocks, gradient: Blocks, filling: Filling, slopes: Blocks, density: Density
    ) -> None:
        """Change `steps` in place. `slopes` are LevelGradient's."""
        stacks, count, rotations = self._ks.basis.stacks, len(slopes), filling.rotations
        overlaps = self._ks.basis.schedule.map(self._hubbard.overlaps, stacks, point[:count])
        natural = [own @ u for own, u in zip(overlaps, rotations, strict=True)]
        by_eta, level_steps = (
            [adjoint(u) @ matrix @ u for matrix, u in zip(blocks[count:], rotations, strict=True)]
            for blocks in (gradient, steps)
        )
        potential = self._turning_potential(natural, by_eta, slopes, density.auxiliary[self._hubbard.name])
        potential -= self._charging_potential(natural, level_steps, slopes)
        for step, stack, own in zip(steps[count:], stacks, overlaps, strict=True):
            step += adjoint(own) @ potential[stack.spin] @ own
