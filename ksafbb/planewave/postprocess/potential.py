"""Computes the electrostatic potential, and from it the vacuum level on each side of a slab."""

from typing import NamedTuple

import numpy as np

from ...core.vacuum import periodic_axes, vacuum_gaps
from ...stiefel.algebra import Array
from ..electrostatics.sheet import FarField, SheetPoisson
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.field import PotentialSum

_BLUR = 0.5  # bohr: a Gaussian of this width damps the ripples that the density's cutoff leaves in the vacuum
_IMAGE_PLANE = 4e-3  # electrons / bohr^3, about where a surface screens a field
_NOTABLE = 7e-4  # hartree, or 0.02 eV
_THINNEST_TAIL = 5e-5  # electrons / bohr^3: more in the middle of the vacuum moves its level notably
_MOST_CUT = 2e-5  # hartree of a sheet's cutoff felt by the mean electron: a work function errs by 20 to 100 times it


class Vacuum(NamedTuple):
    """Holds an electron's electrostatic energy below a slab and above it."""

    levels: tuple[float, float] | None
    is_flat: bool  # whether the potential levels off far from the slab, as a work function needs
    remark: str | None = None  # why it does not, or why the levels are rough


def _far_field(ks: KohnSham, density: Density) -> FarField | None:
    if not isinstance(poisson := ks.basis.poisson, SheetPoisson):
        return None
    return poisson.far_field(ks.model.spin.total(density.field.waves), ks.model.charges)


def electrostatic_potential(ks: KohnSham, density: Density) -> Array:
    """Return an electron's energy in the field of the ions, the electrons and any applied potential, on the mesh."""
    total = PotentialSum(density.field)
    for term in ks.terms.electrostatic:
        term.evaluate(density.field, total)
    far_field = _far_field(ks, density)
    return ks.model.spin.scalar_potential(total.on_mesh().values) + (far_field.change if far_field else 0.0)


def planar_average(values: Array, axis: int) -> Array:
    """Average a field over the planes that the other two lattice vectors span."""
    return np.moveaxis(values, axis, 0).mean(axis=(1, 2), dtype=float)


def cell_height(ks: KohnSham, axis: int) -> float:
    """Return the distance between the two faces of the cell that a lattice vector joins."""
    return float(2 * np.pi / np.linalg.norm(ks.basis.grid.reciprocal[axis]))


def slab_axis(ks: KohnSham) -> int | None:
    """Return the lattice vector that crosses a slab's vacuum, or None if the system is no slab."""
    if ks.terms.dipole:
        return ks.terms.dipole.sawtooth.axis
    if isinstance(ks.basis.poisson, SheetPoisson):
        return 2
    crossing = np.flatnonzero(~periodic_axes(ks.model.structure))
    return int(crossing[0]) if ks.model.boundary.is_periodic and len(crossing) == 1 else None


def _blurred(planes: Array, height: float, places: Array, derivative: int = 0) -> Array:
    """Evaluate a planar average, or its derivative, at any heights by its Fourier series."""
    g = 2 * np.pi * np.fft.fftfreq(len(planes), height / len(planes))
    waves = np.fft.fft(planes, norm="forward") * np.exp(-((_BLUR * g) ** 2) / 2) * (1j * g) ** derivative
    return (np.exp(1j * np.multiply.outer(places, g)) @ waves).real


def _beside_turn(planes: Array, start: float, width: float) -> tuple[float, float]:
    """Read the potential on both sides of the sawtooth's turn, which is as far as one can get from each face."""
    edges = np.ceil((start + width) * len(planes) - 1e-9), np.floor(start * len(planes) + 1e-9)
    below, above = (float(planes[int(edge) % len(planes)]) for edge in edges)
    return below, above


def _between_images(ks: KohnSham, density: Density, planes: Array, axis: int) -> Vacuum:
    """Find the levels of a slab whose dipole is not corrected.

    If its faces differ, a uniform field joins their levels. Each is then that ramp's value at the face's image plane.
    """
    height, charge = cell_height(ks, axis), planar_average(ks.model.spin.total(density.field.values), axis)
    middle, width = (height * part[axis] for part in vacuum_gaps(ks.model.structure.fractions))
    level, slope = (float(_blurred(planes, height, middle, derivative)) for derivative in (0, 1))
    steps = np.outer((1, -1), np.linspace(0, width / 2, 200))  # up to the lower face, and down to the upper one
    tails = np.maximum.accumulate(_blurred(charge, height, middle + steps), axis=1)
    below, above = (level + slope * float(np.interp(_IMAGE_PLANE, *face)) for face in zip(tails, steps, strict=True))
    remark = None
    if tails[0, 0] > _THINNEST_TAIL:
        remark = "the vacuum is too thin for the potential to level off, so the work functions are rough: widen it"
    elif abs(above - below) > _NOTABLE:
        remark = f"the slab is polar, so its work functions are estimates: correct its dipole with dipole={axis}"
    return Vacuum((below, above), True, remark)


def _beside_sheet(ks: KohnSham, density: Density, far_field: FarField) -> Vacuum:
    """Take a sheet's levels, with a remark if the Coulomb cutoff reaches its electrons."""
    electrons = planar_average(ks.model.spin.total(density.field.values), 2)
    is_cut = abs(far_field.change @ electrons) > _MOST_CUT * electrons.sum()
    remark = "the sheet's electrons do not fit in half the cell, so the work functions are too low: make it higher"
    return Vacuum(far_field.levels, True, remark if is_cut else None)


def vacuum_of(ks: KohnSham, density: Density) -> Vacuum:
    """Find a slab's vacuum levels. Any other system has none."""
    if (axis := slab_axis(ks)) is None:
        return Vacuum(None, False)
    model, sawtooth = ks.model, ks.terms.dipole and ks.terms.dipole.sawtooth
    planes = planar_average(electrostatic_potential(ks, density), axis)
    levels = _beside_turn(planes, sawtooth.start, sawtooth.width) if sawtooth else None
    if model.net_charge or (sawtooth and sawtooth.field):
        cause = "is charged" if model.net_charge else "lies in a field"
        return Vacuum(levels, False, f"the slab {cause}, so the potential does not level off: it has no work function")
    if not model.boundary.is_periodic:
        return Vacuum(levels, False)  # a molecule
    if model.external is None and (far_field := _far_field(ks, density)):
        return _beside_sheet(ks, density, far_field)
    return Vacuum(levels, True) if sawtooth and sawtooth.corrects else _between_images(ks, density, planes, axis)
