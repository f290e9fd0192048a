"""Applies the Kohn-Sham Hamiltonian, and evaluates the energy of orbitals."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, diagonal_matrix, hermitian_part
from ...stiefel.constraints import Grassmann
from ...stiefel.low_rank import LowRankGrassmann
from ..basis.stacks import Stack
from .density import Density, Potential, density_of, potential_of
from .kohn_sham import KohnSham


class Energy(NamedTuple):
    """Holds the energy of each term, with the density and the potential that go with it."""

    terms: dict[str, float]
    density: Density
    potential: Potential


class Hamiltonian:
    """Applies the Kohn-Sham Hamiltonian H of one potential, and the overlap S, to a stack's orbitals."""

    def __init__(self, ks: KohnSham, potential: Potential) -> None:
        self.ks, self._potential = ks, potential
        self._algebra, self._projectors = ks.basis.layout.algebra, ks.projectors
        self._orbital_terms, self._auxiliary_terms = ks.terms.orbital, ks.terms.auxiliary
        self._nonlocal = ks.terms.nonlocal_pseudopotential
        self._local = ks.real_space.permuted(potential.local)

    def _without_projectors(self, stack: Stack, x: Array, reuse: bool = False) -> tuple[Array, list[Array]]:
        """Apply H without its nonlocal part. Return the image and the orbital terms' expectation values."""
        self.ks.orbitals_applied.append(x.shape[0] * x.shape[2])
        image = self.ks.real_space.apply(stack, x, self._local, reuse)
        self._add_auxiliary(stack, x, image)
        return image, [term.apply(stack, x, image) for term in self._orbital_terms]

    def _add_auxiliary(self, stack: Stack, x: Array, out: Array) -> None:
        for term in self._auxiliary_terms:
            term.apply(stack, x, self._potential.auxiliary[term.name], out)

    def _coupled(self, stack: Stack, overlaps: Array) -> Array:
        return self._projectors.weigh(self._potential.couplings[stack.spin], overlaps)

    def apply(self, stack: Stack, x: Array) -> tuple[Array, Array]:
        """Return H x and S x."""
        image, projectors = self._without_projectors(stack, x)[0], self._projectors
        overlaps, weighted = projectors.overlaps(stack.spheres, x), x.copy() if projectors.augmented else x
        projectors.add(stack.spheres, self._coupled(stack, overlaps), image)
        if projectors.augmented:
            projectors.add(stack.spheres, projectors.weigh(projectors.charges, overlaps), weighted)
        return image, weighted

    def residual(self, stack: Stack, constraint: Grassmann, x: Array, f: Array) -> tuple[Array, Array, Array]:
        """Return H X - S X X*HX, X*HX, and the energies of the orbital terms and the nonlocal one.

        X must be the orbitals that `density_of` has just transformed, since their fields are reused.
        """
        projectors, (image, expectations) = self._projectors, self._without_projectors(stack, x, reuse=True)
        overlaps = (
            constraint.reduced(x) if isinstance(constraint, LowRankGrassmann) else projectors.overlaps(stack.spheres, x)
        )
        amounts = self._coupled(stack, overlaps)
        expectations.append(self._nonlocal.expectations(overlaps, amounts))
        matrix = self._algebra.gram(x, image) + adjoint(overlaps) @ amounts
        if projectors.augmented:
            amounts = amounts - projectors.weigh(projectors.charges, overlaps) @ matrix
        self._algebra.subtract_product(image, x, matrix, in_place=True)
        projectors.add(stack.spheres, amounts, image)
        return image, hermitian_part(matrix), np.sum(np.array(expectations) * f, axis=2) @ stack.weights

    @cached_property
    def _local_waves(self) -> Blocks:
        """The local potential of each channel in Fourier space. Axes: (*mesh, spin, spin)."""
        spin, waves = self.ks.model.spin, np.fft.fftn(self._potential.local, axes=(1, 2, 3), norm="forward")
        return [spin.operator(channel, waves[..., None, None]) for channel in range(spin.channels)]

    def _between_waves(self, stack: Stack, waves: Array) -> Array:
        """Return the matrix of T + V between some plane waves, which needs no transform."""
        spheres, local = stack.spheres, self._local_waves[stack.spin]
        miller, spins = np.take_along_axis(spheres.miller, waves[..., None], axis=1), waves % spheres.spinor

        def at(indices: Array) -> Array:
            places = (indices[..., axis] % points for axis, points in enumerate(local.shape[:3]))
            return local[*places, spins[:, :, None], spins[:, None]]

        matrix = at(miller[:, :, None] - miller[:, None])
        if spheres.real:  # cas(a) cas(b) = cos(a - b) + sin(a + b)
            matrix = matrix.real - at(miller[:, :, None] + miller[:, None]).imag
        return matrix + diagonal_matrix(
            np.sum(((miller + spheres.kpoints[:, None]) @ spheres.reciprocal) ** 2, axis=2) / 2
        )

    def subspace(self, stack: Stack, x: Array, waves: Array) -> tuple[Array, Array]:
        """Return the matrices of H and S in the span of the columns of x and the plane waves in these rows."""
        spheres, projectors, image = stack.spheres, self._projectors, self._without_projectors(stack, x)[0]

        def bordered(tall: Array, corner: Array) -> Array:
            edge = self.ks.basis.layout.pool.sum(spheres.pick(tall, waves))
            return np.block([[self._algebra.gram(x, tall), adjoint(edge)], [edge, corner]])

        corner = self._between_waves(stack, waves)
        if self._auxiliary_terms and waves.size:
            units, further = np.zeros((2, *x.shape[:2], waves.shape[1]), x.dtype)
            spheres.add_at(units, waves, diagonal_matrix(np.ones(waves.shape)))
            self._add_auxiliary(stack, units, further)
            corner = corner + self.ks.basis.layout.pool.sum(spheres.pick(further, waves))
        hamiltonian = bordered(image, corner)
        overlap = bordered(x, diagonal_matrix(np.ones(waves.shape)))
        overlaps = np.concatenate([projectors.overlaps(spheres, x), projectors.on_waves(spheres, waves)], axis=2)
        if projectors.augmented:
            overlap = overlap + adjoint(overlaps) @ projectors.weigh(projectors.charges, overlaps)
        return hamiltonian + adjoint(overlaps) @ self._coupled(stack, overlaps), overlap


def energy_of(
    ks: KohnSham,
    orbitals: Sequence[Array],
    occupations: Blocks,
    use: Callable[[int, Array, Array], Any] = lambda *found: found[1:],
) -> tuple[Energy, list]:
    """Evaluate the Kohn-Sham energy of orbitals.

    `use` is called with each stack's index, residual and X*HX while those are in the processor's cache. Its results are
    returned beside the energy.
    """
    density = density_of(ks, orbitals, occupations)
    density_energies, potential = potential_of(ks, density)
    hamiltonian = Hamiltonian(ks, potential)

    def task(index: int) -> tuple[Array, Any]:
        stack, constraint = ks.basis.stacks[index], ks.constraints[index]
        residual, matrix, energies = hamiltonian.residual(stack, constraint, orbitals[index], occupations[index])
        return energies, use(index, residual, matrix)

    energies, results = zip(*ks.basis.schedule.map(task, range(len(orbitals))), strict=True)
    names = [term.name for term in (*ks.terms.orbital, ks.terms.nonlocal_pseudopotential)]
    terms = dict(zip(names, ks.basis.layout.across.sum(sum(energies)).tolist(), strict=True))
    terms |= {term.name: terms[term.name] + term.offset for term in ks.terms.orbital}
    terms |= density_energies | {term.name: term.result.energy for term in ks.terms.ion}
    return Energy(terms, density, potential), list(results)
