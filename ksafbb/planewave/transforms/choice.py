"""Chooses the transforms that suit a basis and this installation."""

from ..basis.plane_wave_basis import PlaneWaveBasis
from ..spin import Noncollinear
from . import compiled
from .noncollinear import CompiledNoncollinearRealSpace, NoncollinearRealSpace
from .real_space import RealSpace


def real_space_of(basis: PlaneWaveBasis, stored: float) -> RealSpace:
    """Build the compiled transforms if they are available, and else those in NumPy."""
    mixes_spins = isinstance(basis.model.spin, Noncollinear)
    if compiled.library():
        return (CompiledNoncollinearRealSpace if mixes_spins else compiled.CompiledRealSpace)(basis.smooth_grid, basis.layout)
    return (NoncollinearRealSpace if mixes_spins else RealSpace)(basis.smooth_grid, basis.layout, stored)
