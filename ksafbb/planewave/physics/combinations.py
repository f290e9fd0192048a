"""Refuses the options that do not go together, before any work."""

import warnings
from collections.abc import Mapping

import numpy as np

from ...core.options import EXCHANGE
from ...pseudo.description import Pseudopotential
from ...xc.functional import Functional
from ..electrostatics.boundary import Boundary
from .settings import Settings


def check(
    settings: Settings, functional: Functional, pseudos: Mapping[str, Pseudopotential], boundary: Boundary
) -> None:
    """Refuse a functional, pseudopotentials, a boundary and options that do not go together."""
    need = "exact exchange" if functional.exact else "the kinetic energy density" if functional.uses_tau else None
    if need and (augmented := [f"{kind}'s {p.name} is {p.kind}" for kind, p in pseudos.items() if p.augmentation]):
        raise ValueError(
            f"the functional {settings.xc!r} needs {need}, which as a hybrid or a meta-GGA is unsupported with "
            f"ultrasoft and PAW potentials, and {', '.join(augmented)}: use norm-conserving ones"
        )
    if functional.uses_tau and (names := [pseudo.name for pseudo in pseudos.values() if pseudo.core]):
        warnings.warn(
            f"the core correction of {', '.join(names)} has no kinetic energy density, which a meta-GGA would need to "
            "be consistent: it adds to the density alone",
            stacklevel=2,
        )
    if functional.exact:
        _check_exchange(settings, functional)
    elif stated := [name for name in EXCHANGE if getattr(settings, name) is not None]:
        raise ValueError(f"{stated[0]} belongs to exact exchange, which the functional {settings.xc!r} does not have")
    if settings.hubbard_projectors != "ortho-atomic" and not settings.hubbard:
        raise ValueError("hubbard_projectors needs hubbard")
    if settings.hubbard_occupations and not settings.hubbard:
        raise ValueError("hubbard_occupations needs hubbard")
    if settings.disp_parameters and not str(settings.disp).startswith("d2"):
        raise ValueError("disp_parameters needs disp='d2'")
    boundary.check_options(settings)
    if settings.dipole is not None and settings.charge:
        raise ValueError("dipole cannot go with a charge, whose dipole depends on the origin")
    if (sawtooth := settings.sawtooth) and sawtooth[3] and settings.field_axis != sawtooth[0]:
        raise ValueError(f"dipole={settings.dipole} cannot go with the job's field along lattice vector {sawtooth[0]}")


def _check_exchange(settings: Settings, functional: Functional) -> None:
    assert functional.exact
    if settings.kpoints and len(settings.kpoints) > 1 and not settings.qmesh:
        raise ValueError("exact exchange on a list of kpoints needs qmesh")
    if settings.kpoints is None and np.mod(settings.kmesh, settings.exchange_mesh).any():
        raise ValueError(f"qmesh={settings.qmesh} must divide kmesh={settings.kmesh} along each axis")
    if settings.exxdiv == "spherical" and (functional.exact.short or settings.gamma_extrapolation):
        raise ValueError("exxdiv='spherical' cannot go with a range-separated functional, nor with gamma_extrapolation")
    if (settings.ecut_exchange or np.inf) < settings.ecut:
        raise ValueError(f"ecut_exchange={settings.ecut_exchange:g} must be at least ecut={settings.ecut:g}")
