"""Describes the physics of a calculation. Nothing here depends on a cutoff, a grid, k-points or processes."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from ...core.dispersion_names import Dispersion
from ...core.hubbard_parameters import HubbardParameters
from ...core.structure import Structure
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array
from ...xc.functional import Functional
from ..electrostatics.boundary import Boundary
from ..electrostatics.isolated import IsolatedBoundary
from ..electrostatics.periodic import PeriodicBoundary
from ..electrostatics.sheet import SheetBoundary
from ..spin import Collinear, KramersPairs, Noncollinear, SpinLayout, Unpolarised
from . import combinations
from .electrons import Electrons, count_electrons
from .held_moments import HeldMoments
from .settings import Settings

_BOUNDARIES: dict[bool | str, Boundary] = {False: PeriodicBoundary(), True: IsolatedBoundary(), "2d": SheetBoundary()}


def _spin_layout(structure: Structure, settings: Settings, electrons: Electrons) -> SpinLayout:
    if settings.noncollinear:
        return Noncollinear() if structure.moment_vectors.any() else KramersPairs()
    return Collinear() if len(electrons.per_spin) == 2 else Unpolarised()


@dataclass(frozen=True, eq=False)
class Model:
    """Defines a Kohn-Sham energy. `PlaneWaveBasis` discretises it."""

    structure: Structure
    pseudos: Mapping[str, Pseudopotential]  # by species
    charges: Array  # of each ion
    net_charge: float
    electrons: Electrons
    spin: SpinLayout
    boundary: Boundary
    functional: Functional
    smearing: float | None  # its width
    smearing_method: str
    occupations: tuple[tuple[float, ...], ...] | None  # as stated, by spin and band
    hubbard: Mapping[str, tuple[str, float]] | None  # a shell and U, by species or element
    hubbard_projectors: str
    hubbard_parameters: HubbardParameters
    held_moments: HeldMoments | None
    dispersion: Dispersion | None
    dispersion_parameters: Mapping[str, Any]  # those of D2 that are stated
    dipole_axis: int | None  # of a dipole correction whose place in the vacuum is left to us
    sawtooth: tuple[int, float, float, float, bool] | None  # as a pw.x input states it
    external: Any  # a potential, as a function or as values on the grid

    @property
    def is_ensemble(self) -> bool:
        """Whether the orbitals of a channel differ in their occupations, so that each has a pseudo-Hamiltonian."""
        return bool(self.smearing or self.occupations)

    @classmethod
    def of(cls, structure: Structure, settings: Settings) -> Self:
        """Take the physics from the settings, and refuse what does not go together."""
        if structure.has_vector_moments and not settings.noncollinear:
            raise ValueError("initial magnetic moments that are vectors need noncollinear=True")
        pseudos = settings.pseudopotentials(structure)
        has_core = any(pseudo.core for pseudo in pseudos.values())
        functional = Functional(settings.xc, has_core or any(p.augmentation for p in pseudos.values()), has_core)
        boundary = _BOUNDARIES[settings.isolated]
        combinations.check(settings, functional, pseudos, boundary)
        charges = np.array([pseudos[kind].charge for kind in structure.kinds], float)
        charges.flags.writeable = False
        electrons = count_electrons(float(charges.sum()), structure, settings, boundary)
        return cls(
            structure=structure,
            pseudos=MappingProxyType(pseudos),
            charges=charges,
            net_charge=settings.charge or 0,
            electrons=electrons,
            spin=_spin_layout(structure, settings, electrons),
            boundary=boundary,
            functional=functional,
            smearing=settings.smearing,
            smearing_method=settings.smearing_method,
            occupations=settings.occupations,
            hubbard=settings.hubbard and MappingProxyType(settings.hubbard),
            hubbard_projectors=settings.hubbard_projectors,
            hubbard_parameters=HubbardParameters.of(structure, settings),
            held_moments=HeldMoments.of(structure, settings),
            dispersion=Dispersion.named(settings.disp, settings.xc) if isinstance(settings.disp, str) else None,
            dispersion_parameters=MappingProxyType(settings.disp_parameters or {}),
            dipole_axis=settings.dipole,
            sawtooth=settings.sawtooth,
            external=settings.external,
        )
