"""Analyses a finished plane-wave run: its fields and their cube files, its work functions and its atoms' charges."""

import os
import warnings
from typing import Any

import numpy as np

from ...core import checks
from ...stiefel.algebra import Array
from ..postprocess import all_electron, cube, populations, potential
from ..postprocess.exchange_off_mesh import FilledOrbitals
from ..postprocess.spectra import Spectra
from .result import GroundState, Result

Path = str | os.PathLike


class AnalysedResult(Result):
    """Derives from a ground state what is looked at afterwards. Under MPI all processes must make each call."""

    @property
    def _solved(self) -> GroundState:
        if not hasattr(self, "_ground"):
            raise ValueError("there is no ground state to analyse: run kernel() first")
        return self._ground

    @property
    def is_metal(self) -> bool:
        """Whether smearing has left bands partly filled: there is no gap on the k-mesh, or one below its width."""
        if not self._settings.smearing or not hasattr(self, "_ground"):
            return False
        gap = Spectra(self._ks, self._ground.energy.density, self._ground.orbitals, self._fermi_level).own_gap()
        return gap is None or (gap.width or np.inf) < self._settings.smearing

    @property
    def _vacuum(self) -> potential.Vacuum:
        is_solved = hasattr(self, "_ground")
        return (
            potential.vacuum_of(self._ks, self._ground.energy.density) if is_solved else potential.Vacuum(None, False)
        )

    @property
    def work_function(self) -> tuple[float, float] | None:
        """The vacuum level less the Fermi level for a slab's lower and upper face, in hartree. None if it is no slab.

        Without smearing the highest filled level stands for the Fermi level.
        """
        levels, is_flat, remark = self._vacuum
        if remark:
            warnings.warn(remark, stacklevel=2)
        return (levels[0] - self._fermi_level, levels[1] - self._fermi_level) if levels and is_flat else None

    @property
    def work_function_remark(self) -> str | None:
        """Why a slab's work functions are rough or missing, if they are."""
        return self._vacuum.remark

    def potential(self) -> Array:
        """Return an electron's electrostatic energy on the mesh, in hartree, as pp.x's plot_num=11 defines it."""
        density = self._solved.energy.density
        return potential.electrostatic_potential(self._ks, density)

    def planar_potential(self, axis: int | None = None) -> tuple[Array, Array]:
        """Return the heights of the mesh's planes in bohr, and the mean of `potential` over each.

        Args:
            axis: the lattice vector that crosses the planes. By default a slab's normal, or the cell's longest way.
        """
        values, axis = self.potential(), self._axis_of_planes(axis)
        heights = np.linspace(0, potential.cell_height(self._ks, axis), values.shape[axis], endpoint=False)
        return heights, potential.planar_average(values, axis)

    def _axis_of_planes(self, axis: int | None) -> int:
        if axis is not None:
            return checks.axis("axis", axis)
        longest = max((2, 1, 0), key=lambda other: round(potential.cell_height(self._ks, other), 6))
        return longest if (normal := potential.slab_axis(self._ks)) is None else normal

    def populations(self) -> list[dict[str, Any]]:
        """Return Löwdin's populations: for each shell of each atom a dict.

        It holds `atom`, `symbol`, `shell`, `l`, `electrons`, `moment`, and in `m` each orbital's electrons by spin.
        """
        orbitals = self._solved.orbitals
        return populations.populations(self._ks, orbitals)

    def charges(self) -> Array:
        """Return Löwdin's net charge of each atom: its ion's charge, less the electrons in its orbitals."""
        shells = self.populations()
        return populations.net_charges(self._ks.model.charges, shells)

    def density(self) -> Array:
        """Return the electrons per bohr^3 on the mesh, with a leading axis for any spin: up and down, or n and m."""
        return _squeezed(self._solved.energy.density.field.values.copy())

    def _all_electron(self, refinement: int) -> Array:
        density = self._solved.energy.density
        return all_electron.all_electron_density(self._ks, density, checks.whole("refinement", refinement, 1))

    def all_electron_density(self, refinement: int = 2) -> Array:
        """Return PAW's density with the cores, as `density` does, on a mesh that is `refinement` times as fine."""
        return _squeezed(self._all_electron(refinement))

    def _write_density(self, path: Path, components: Array, spin: int | None, title: str) -> None:
        if spin is not None and self._settings.noncollinear:
            raise ValueError("spinors have no density of one spin: see write_magnetisation")
        total = self._ks.model.spin.total(components)
        cube.write_field(
            path, self._ks, total if spin is None else components[_index("spin", spin, len(components))], title
        )

    def write_density(self, path: Path, spin: int | None = None) -> None:
        """Write the total density, or that of spin 0 or 1, as a cube file."""
        self._write_density(path, self._solved.energy.density.field.values, spin, "electron density")

    def write_magnetisation(self, path: Path, axis: str | None = None) -> None:
        """Write the magnetisation as a cube file. Of a vector, write the length or the component "x", "y" or "z"."""
        components = self._solved.energy.density.field.values
        cube.check_magnetisation(self._ks.model.spin, axis)
        values: Any = self._ks.model.spin.magnetisation(components)
        if self._settings.noncollinear:
            values = values["xyz".index(axis)] if axis else np.linalg.norm(values, axis=0)
        cube.write_field(path, self._ks, values, "magnetisation" + f" along {axis}" * bool(axis))

    def write_all_electron_density(self, path: Path, spin: int | None = None, refinement: int = 2) -> None:
        """Write `all_electron_density`, or its part of spin 0 or 1, as a cube file for Bader's analysis."""
        self._write_density(path, self._all_electron(refinement), spin, "all-electron density")

    def write_potential(self, path: Path) -> None:
        """Write `potential` as a cube file."""
        values = self.potential()
        cube.write_field(path, self._ks, values, "electrostatic energy of an electron")

    def write_orbital(self, path: Path, index: int, spin: int = 0, kpoint: Any = 0) -> None:
        """Write an orbital as a cube file. A complex orbital is written as its modulus.

        Args:
            index: the band, counted from 0.
            kpoint: an index of `kpts`, for that column of `mo_coeff`. Or three fractions of the reciprocal vectors,
                at which the band is solved in the ground state's potential, even if it is empty.
        """
        density, ks = self._solved.energy.density, self._ks
        spin = _index("spin", spin, ks.model.spin.channels)
        if np.ndim(kpoint):
            filled = FilledOrbitals.of(ks, self._solved.orbitals)
            values = cube.solved_orbital(
                ks, density, cube.check_kpoint(ks, kpoint), spin, checks.whole("index", index, 0), filled
            )
        else:
            kpoint, block = _index("kpoint", kpoint, len(ks.basis.millers)), ks.model.spin.unnested(self.mo_coeff)[spin]
            block = block[kpoint] if self._settings.has_kpoints else block
            column = block[:, _index("index", index, block.shape[1])]
            values = cube.orbital_on_mesh(ks, ks.basis.millers[kpoint], column, self._settings.real)
        cube.write_field(path, ks, values, f"orbital {index}, spin {spin}, k-point {np.ravel(kpoint).tolist()}")


def _squeezed(components: Array) -> Array:
    """Drop the axis of a density's components if there is one alone."""
    return components[0] if len(components) == 1 else components


def _index(name: str, value: Any, count: int) -> int:
    if not -count <= checks.whole(name, value) < count:
        raise ValueError(f"{name}={value} is out of range: there are {count}, counted from 0")
    return int(value) % count
