"""Computes the point ions' energy: by Ewald's sum in a uniform background, or by the plain sum if isolated."""

from typing import NamedTuple

import numpy as np

from ...core.special import erfc
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array
from ..fields.grid import sphere_indices

_DECAY = 5.9  # erfc and the Gaussian are below 1e-15 here
_PAIRS = 1 << 14  # of ions, that are summed at a time


class IonEnergy(NamedTuple):
    """Holds an energy of the ions alone, with its derivatives."""

    energy: float
    forces: Array
    strain_derivative: Array


def _pair_sum(separations: Array, charges: Array, alpha: float) -> IonEnergy:
    """Sum 1/2 Z_a Z_b erfc(alpha r) / r over the separations R_a - R_b, which have axes (image, a, b, xyz)."""
    squares = np.einsum("iabx,iabx->iab", separations, separations)
    image, a, b = np.nonzero((squares > 0) & (alpha**2 * squares < _DECAY**2))
    vectors, r, products = separations[image, a, b], np.sqrt(squares[image, a, b]), charges[a] * charges[b]
    energies = products * erfc(alpha * r) / r
    pushes = vectors.T * ((energies + products * 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))) / r**2)
    forces = np.transpose([np.bincount(a, push, len(charges)) for push in pushes])
    return IonEnergy(energies.sum() / 2, forces, -pushes @ vectors / 2)


class WaveKernel:
    """Evaluates the Coulomb interaction in Fourier space, 4 pi / G^2. A subclass may cut it off."""

    has_background = True  # uniform and neutralising, in place of G = 0

    def __call__(self, g: Array) -> Array:
        """Return the kernel at wave vectors with axes (wave, xyz)."""
        return 4 * np.pi / np.einsum("gx,gx->g", g, g)

    def strain_derivative(self, g: Array, weights: Array) -> Array:
        """Sum the weights times d(kernel)/d(strain)."""
        return (g.T * (weights * self(g) ** 2 / (2 * np.pi))) @ g


def _wave_sum(
    coulomb: WaveKernel, g: Array, positions: Array, charges: Array, alpha: float, volume: float
) -> IonEnergy:
    """Sum the reciprocal-space part of Ewald's energy over the waves g and their opposites."""
    gaussians = np.exp(-np.einsum("gx,gx->g", g, g) / (4 * alpha**2)) / volume
    kernel, phases = gaussians * coulomb(g), np.exp(1j * (g @ positions.T))
    structure_factor = phases @ charges
    energies = kernel * abs(structure_factor) ** 2
    forces = 2 * charges[:, None] * ((phases.T * (kernel * structure_factor.conj())).imag @ g)
    stretch = coulomb.strain_derivative(g, gaussians * abs(structure_factor) ** 2) + (g.T * energies) @ g / (
        2 * alpha**2
    )
    return IonEnergy(energies.sum(), forces, stretch - energies.sum() * np.eye(3))


def isolated_ions(positions: Array, charges: Array) -> IonEnergy:
    """Sum the Coulomb energy of point charges without images."""
    return _pair_sum((positions[:, None] - positions)[None], charges, 0.0)


def periodic_ions(
    lattice: Array, positions: Array, charges: Array, coulomb: WaveKernel | None = None, least_alpha: float = 0.0
) -> IonEnergy:
    """Sum the Coulomb energy of periodic point charges by Ewald's method, by default in a uniform background."""
    coulomb = coulomb or WaveKernel()
    volume, inverse = abs(np.linalg.det(lattice)), np.linalg.inv(lattice)
    alpha = max(3.0 * (max(len(charges), 30) / volume**2) ** (1 / 6), least_alpha)  # balances the two sums
    background = -np.pi * charges.sum() ** 2 / (2 * volume * alpha**2) * coulomb.has_background
    self_energy = -alpha / np.sqrt(np.pi) * (charges @ charges)
    parts = [IonEnergy(background + self_energy, np.zeros_like(positions), -background * np.eye(3))]

    fractions = (positions[:, None] - positions) @ inverse
    nearest = (fractions - fractions.round()) @ lattice
    reach = (_DECAY / alpha * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    images = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ lattice
    for piece in bounded_slices(len(images), _PAIRS // max(len(charges), 1) ** 2):
        parts.append(_pair_sum(nearest + images[piece, None, None], charges, alpha))

    miller = sphere_indices(lattice, 2 * (alpha * _DECAY) ** 2, np.zeros((1, 3)))[0]
    half = miller[: len(miller) // 2] @ (2 * np.pi * inverse.T)
    parts += [
        _wave_sum(coulomb, half[piece], positions, charges, alpha, volume) for piece in bounded_slices(len(half), 2048)
    ]
    energy, forces, strain_derivative = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
    return IonEnergy(float(energy), forces, strain_derivative)
