"""H for a potential, and the energy of orbitals."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks, Rows, adjoint, diagonal_matrix, hermitian_part
from ...stiefel.constraints import Grassmann
from ...stiefel.low_rank import LowRankGrassmann
from ..basis.stacks import Stack
from .density import Density, Potential, density_of, potential_of
from .kohn_sham import Model


class Energy(NamedTuple):
    terms: dict[str, float]
    density: Density
    potential: Potential


class Hamiltonian:
    def __init__(self, model: Model, potential: Potential) -> None:
        self.model, self._potential = model, potential
        self._algebra, self._projectors = model.layout.algebra, model.projectors
        self._local = model.real_space.permuted(potential.local)

    def _without_projectors(self, stack: Stack, x: Array, reuse: bool = False) -> tuple[Array, list[Array]]:
        """The image, and the orbital terms' expectation values."""
        self.model.orbitals_applied.append(x.shape[0] * x.shape[2])
        image = self.model.real_space.apply(stack, x, self._local, reuse)
        self._add_responses(stack, x, image)
        return image, [term.apply(stack, x, image) for term in self.model.orbital_terms]

    def _add_responses(self, stack: Stack, x: Array, out: Array) -> None:
        for term in self.model.responsive_terms:
            term.apply(stack, x, self._potential.responses[term.name], out)

    def _coupled(self, stack: Stack, overlaps: Array) -> Array:
        return self._projectors.weigh(self._potential.couplings[stack.spin], overlaps)

    def apply(self, stack: Stack, x: Array) -> tuple[Array, Array]:
        """H x and S x."""
        image, projectors = self._without_projectors(stack, x)[0], self._projectors
        overlaps, weighted = projectors.overlaps(stack.basis, x), x.copy() if projectors.augmented else x
        projectors.add(stack.basis, self._coupled(stack, overlaps), image)
        if projectors.augmented:
            projectors.add(stack.basis, projectors.weigh(projectors.charges, overlaps), weighted)
        return image, weighted

    def residual(self, stack: Stack, constraint: Grassmann, x: Array, f: Array) -> tuple[Array, Array, Array]:
        """H X - S X X*HX, X*HX, and the energies of the orbital terms and the projectors, for what `density_of` met."""
        projectors, (image, expectations) = self._projectors, self._without_projectors(stack, x, reuse=True)
        overlaps = (
            constraint.reduced(x) if isinstance(constraint, LowRankGrassmann) else projectors.overlaps(stack.basis, x)
        )
        amounts = bare = self._coupled(stack, overlaps)
        matrix = self._algebra.gram(x, image) + adjoint(overlaps) @ amounts
        if projectors.augmented:
            bare = projectors.weigh(projectors.bare, overlaps)
            amounts = amounts - projectors.weigh(projectors.charges, overlaps) @ matrix
        small = matrix.astype(x.dtype)

        def subtract(rows: Rows) -> None:
            image[rows] -= x[rows] @ small

        self._algebra.over_rows(subtract, x)
        projectors.add(stack.basis, amounts, image)
        expectations.append(np.sum(overlaps.conj() * bare, axis=1).real)
        return image, hermitian_part(matrix), np.sum(np.array(expectations) * f, axis=2) @ stack.weights

    @cached_property
    def _local_waves(self) -> Array:
        return np.fft.fftn(self._potential.local, axes=(1, 2, 3), norm="forward")

    def _between_waves(self, stack: Stack, waves: Array) -> Array:
        """T + V between some plane waves, which needs no transform."""
        basis, local = stack.basis, self._local_waves[stack.spin]
        miller = np.take_along_axis(basis.miller, waves[..., None], axis=1)

        def at(indices: Array) -> Array:
            return local[tuple(indices[..., axis] % points for axis, points in enumerate(local.shape))]

        matrix = at(miller[:, :, None] - miller[:, None])
        if basis.real:  # cas(a) cas(b) = cos(a - b) + sin(a + b)
            matrix = matrix.real - at(miller[:, :, None] + miller[:, None]).imag
        return matrix + diagonal_matrix(np.sum(((miller + basis.kpoints[:, None]) @ basis.reciprocal) ** 2, axis=2) / 2)

    def subspace(self, stack: Stack, x: Array, waves: Array) -> tuple[Array, Array]:
        """The matrices of H and of S among the columns of x and then the plane waves with these rows."""
        basis, projectors, image = stack.basis, self._projectors, self._without_projectors(stack, x)[0]

        def bordered(tall: Array, corner: Array) -> Array:
            edge = self.model.layout.pool.sum(basis.pick(tall, waves))
            return np.block([[self._algebra.gram(x, tall), adjoint(edge)], [edge, corner]])

        corner = self._between_waves(stack, waves)
        if self.model.responsive_terms and waves.size:
            units, further = np.zeros((2, *x.shape[:2], waves.shape[1]), x.dtype)
            basis.add_at(units, waves, diagonal_matrix(np.ones(waves.shape)))
            self._add_responses(stack, units, further)
            corner = corner + self.model.layout.pool.sum(basis.pick(further, waves))
        hamiltonian = bordered(image, corner)
        overlap = bordered(x, diagonal_matrix(np.ones(waves.shape)))
        overlaps = np.concatenate([projectors.overlaps(basis, x), projectors.on_waves(basis, waves)], axis=2)
        if projectors.augmented:
            overlap = overlap + adjoint(overlaps) @ projectors.weigh(projectors.charges, overlaps)
        return hamiltonian + adjoint(overlaps) @ self._coupled(stack, overlaps), overlap


def energy_of(
    model: Model,
    orbitals: Sequence[Array],
    occupations: Blocks,
    use: Callable[[int, Array, Array], Any] = lambda *found: found[1:],
) -> tuple[Energy, list]:
    """Also `use` of each stack's index, its residual and X*HX, which it meets while they are in the cache."""
    density = density_of(model, orbitals, occupations)
    density_energies, potential = potential_of(model, density)
    hamiltonian = Hamiltonian(model, potential)

    def task(index: int) -> tuple[Array, Any]:
        stack, constraint = model.stacks[index], model.constraints[index]
        residual, matrix, energies = hamiltonian.residual(stack, constraint, orbitals[index], occupations[index])
        return energies, use(index, residual, matrix)

    energies, results = zip(*model.layout.map(task, range(len(orbitals))), strict=True)
    names = [*(term.name for term in model.orbital_terms), "nonlocal"]
    terms = dict(zip(names, model.layout.across.sum(sum(energies)).tolist(), strict=True))
    terms |= {term.name: terms[term.name] + term.offset for term in model.orbital_terms}
    terms |= density_energies | {name: term.energy for name, term in model.ion_terms.items()}
    return Energy(terms, density, potential), list(results)
