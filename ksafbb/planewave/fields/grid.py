"""Defines the FFT grid of densities and potentials, and its Fourier space."""

import itertools
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...core.structure import Mesh
from ...parallel.threads import Threads
from ...stiefel.algebra import Array, Blocks, as_real
from .mesh_transforms import MeshTransforms, mesh_transforms

T = TypeVar("T")

_LONGEST_AXIS = 100_000


def smooth_size(least: int) -> int:
    """Return the least number from `least` up that has no prime factor but 2, 3 and 5."""
    return next(n for n in itertools.count(least) if 30 ** n.bit_length() % n == 0)


def exact_mesh(lattice: Array, cutoff: float) -> Array:
    """Count the points along each lattice vector that hold the waves with G^2 / 2 <= cutoff."""
    reach = np.sqrt(2 * cutoff) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    if reach.max() > _LONGEST_AXIS / 2:
        raise ValueError(f"this ecut in this cell needs more than the limit of {_LONGEST_AXIS} points on an axis")
    return 2 * reach.astype(int) + 1


def default_mesh(lattice: Array, cutoff: float) -> Mesh:
    """Return the least mesh that holds the cutoff and suits an FFT."""
    first, second, third = (smooth_size(int(size)) for size in exact_mesh(lattice, cutoff))
    return first, second, third


def sphere_indices(lattice: Array, ecut: float, kpoints: Array) -> Blocks:
    """List the Miller indices (wave, 3) within the cutoff at each k-point, which is given in fractions."""
    reach = np.sqrt(2 * ecut) * np.linalg.norm(lattice, axis=1) / (2 * np.pi)
    reciprocal, whole = 2 * np.pi * np.linalg.inv(lattice).T, kpoints.round().astype(np.int32)
    first, second = (int(r + 0.51) for r in reach[:2])
    columns = np.mgrid[-first : first + 1, -second : second + 1, :1].reshape(3, -1).T.astype(np.int32)
    feet, step, spheres = columns @ reciprocal, reciprocal[2], []
    for shift, offset in zip((kpoints - whole) @ reciprocal, whole, strict=True):
        # Each column's l lie on a chord of the sphere. With the margin, a shell is never split by rounding.
        middles = (feet + shift) @ step / -(step @ step)
        nearest = feet + shift + middles[:, None] * step
        room = 2 * ecut * (1 + 1e-12) - np.einsum("cx,cx->c", nearest, nearest)
        halves = np.sqrt(np.maximum(room, 0) / (step @ step))
        lowest = np.ceil(middles - halves).astype(np.int32)
        counts = (np.floor(middles + halves).astype(np.int32) + 1 - lowest) * (room >= 0)
        starts = columns - offset
        starts[:, 2] += lowest - (counts.cumsum() - counts)
        spheres.append(miller := np.repeat(starts, counts, axis=0))
        miller[:, 2] += np.arange(len(miller), dtype=np.int32)
    return spheres


class Grid:
    """Transforms fields, f(r) = sum_G f(G) exp(iG.r). Fourier arrays hold the half space of NumPy's rfftn."""

    _kept: dict[Hashable, Any] | None = None  # form factors and stars that serve several geometries
    threads: Threads | None = None  # which a copy, or a grid in an old pickle, lacks

    def __init__(self, lattice: Array, mesh: Mesh, cutoff: float, threads: Threads | None = None) -> None:
        self.lattice, self.mesh, self.cutoff = lattice, mesh, cutoff
        self.reciprocal = 2 * np.pi * np.linalg.inv(lattice).T  # (vector, xyz)
        self.volume = abs(float(np.linalg.det(lattice)))
        self.size = int(np.prod(mesh))
        self.threads = threads
        self.element = self.volume / self.size
        self.miller = [np.fft.fftfreq(n, 1 / n).round() for n in mesh[:2]] + [np.arange(mesh[2] // 2 + 1.0)]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the threads and the transforms out of a copy, since they hold addresses."""
        return {name: value for name, value in vars(self).items() if name not in ("threads", "_transforms")}

    def follow(self, last: "Grid") -> None:
        """Share what is `kept` with the last geometry's grid, if it has the same waves."""
        if np.array_equal(self.lattice, last.lattice) and (self.mesh, self.cutoff) == (last.mesh, last.cutoff):
            self._kept, self.g_squared, self.sphere = last._kept or {}, last.g_squared, last.sphere

    def wavevector(self, xyz: int) -> Array:
        h, k, l = np.ix_(*(index * b for index, b in zip(self.miller, self.reciprocal[:, xyz], strict=True)))
        return h + k + l

    @cached_property
    def g_squared(self) -> Array:
        (h, k, l), metric = np.ix_(*self.miller), self.reciprocal @ self.reciprocal.T
        plane = metric[0, 0] * h**2 + 2 * metric[0, 1] * h * k + metric[1, 1] * k**2
        return plane + l * (2 * metric[0, 2] * h + 2 * metric[1, 2] * k + metric[2, 2] * l)

    @cached_property
    def sphere(self) -> Array:
        """The mask of the waves with G^2/2 <= cutoff, without any Nyquist plane, whose waves lack a partner."""
        h, k, l = (2 * abs(index) < n for index, n in zip(np.ix_(*self.miller), self.mesh, strict=True))
        return (self.g_squared <= 2 * self.cutoff * (1 + 1e-12)) & (h & k) & l

    @cached_property
    def sphere_miller(self) -> Array:
        """The Miller indices of the waves in `sphere`. Axes: (wave, 3)."""
        places = zip(self.miller, np.nonzero(self.sphere), strict=True)
        return np.stack([index.astype(np.int32)[at] for index, at in places], axis=1)

    def flat_index(self, miller: Array) -> Array:
        """Locate waves with l >= 0 in a flattened Fourier array."""
        return np.ravel_multi_index(tuple(np.moveaxis(miller, -1, 0)), self.sphere.shape, mode="wrap")

    def on_sphere(self, form: Callable[[Array], Array]) -> Array:
        """Evaluate a function of G^2 within the cutoff, and put zero beyond it."""
        values = np.zeros_like(self.g_squared)
        values[self.sphere] = form(self.g_squared[self.sphere])
        return values

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Make something once for all grids that follow one another."""
        if self._kept is None:
            return make()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def kept_on_sphere(self, form: Callable[[Array], Array]) -> Array:
        """Do as `on_sphere` does, and keep the values. Equal forms must compare equal."""
        return self.kept(form, lambda: self.on_sphere(form))

    @cached_property
    def multiplicity(self) -> Array:
        """The number of waves of the full space that each entry of the half space stands for."""
        return np.where(self.miller[2] == 0, 1.0, 2.0)

    def points(self) -> Array:
        """Return the positions of the grid's points. Axes: (*mesh, xyz)."""
        return np.moveaxis(np.indices(self.mesh), 0, -1) / self.mesh @ self.lattice

    @cached_property
    def _transforms(self) -> dict[tuple[bool, bool], MeshTransforms]:
        return {}

    def transforms(self, dtype: np.dtype, within_cutoff: bool) -> MeshTransforms:
        """Return transforms in this precision. Those `within_cutoff` take other waves as zero, and are quicker."""
        single = dtype in (np.float32, np.complex64)
        if (single, within_cutoff) not in self._transforms:
            wanted, real = self.sphere if within_cutoff else None, np.dtype(np.float32 if single else float)
            self._transforms[single, within_cutoff] = mesh_transforms(
                self.mesh, self.reciprocal, wanted, real, self.threads
            )
        return self._transforms[single, within_cutoff]

    def to_fourier(self, field: Array, within_cutoff: bool = False) -> Array:
        return self.transforms(field.dtype, within_cutoff).to_fourier(field)

    def to_real(self, fourier: Array, within_cutoff: bool = False) -> Array:
        return self.transforms(fourier.dtype, within_cutoff).to_real(fourier)

    def integrate(self, first: Array, second: Array) -> float:
        """Integrate a product of two fields, line by line so that single precision keeps its digits."""
        return float(np.einsum("...i,...i->...", first, second).sum(dtype=float)) * self.element

    def integrate_waves(self, first: Array, second: Array) -> float:
        """Integrate a product of two fields from their waves, by Parseval's theorem."""
        lines = np.einsum("...i,...i->...", as_real(first), as_real(second)).sum(dtype=float)
        plane = (first[..., 0].conj() * second[..., 0]).real.sum(dtype=float)
        return float(2 * lines - plane) * self.volume

    def _axis_phases(self, fractions: Array) -> list[Array]:
        return [np.exp(-2j * np.pi * np.outer(index, f)) for index, f in zip(self.miller, fractions.T, strict=True)]

    def structure_factor(self, fractions: Array, amounts: Array | float = 1.0) -> Array:
        """Return the structure factor sum_a amount_a exp(-iG.R_a)."""
        h, k, l = self._axis_phases(fractions)
        return (h[:, None] * k * amounts) @ l.T

    def sum_at(self, fractions: Array, coupling: Array) -> Array:
        """Return sum_G coupling(G) exp(-iG.R_a) for each atom."""
        h, k, l = self._axis_phases(fractions)
        return np.einsum("hka,ha,ka->a", (coupling * self.multiplicity) @ l, h, k).real

    def pull_on(self, fractions: Array, coupling: Array) -> Array:
        """Return the forces -dE/dR_a of E = sum_a sum_G coupling(G) exp(-iG.R_a). Axes: (atom, xyz)."""
        h, k, l = self._axis_phases(fractions)
        factors = self.multiplicity[:, None] * np.hstack([l, self.miller[2][:, None] * l])
        plain, along = np.split((coupling.reshape(-1, len(l)) @ factors).reshape(len(h), len(k), -1), 2, axis=2)
        first, second = self.miller[0][:, None] * h, self.miller[1][:, None] * k
        sums = [np.einsum("hka,ha,ka->a", *parts) for parts in ((plain, first, k), (plain, h, second), (along, h, k))]
        return -np.transpose(sums).imag @ self.reciprocal

    def second_moment(self, weight: Array) -> Array:
        """Sum weight(G) G_a G_b over the waves within the cutoff."""
        vectors = self.sphere_miller.astype(float) @ self.reciprocal
        return (vectors.T * (weight * self.multiplicity)[self.sphere]) @ vectors
