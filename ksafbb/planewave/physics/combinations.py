"""Refuses the options that do not go together, before any work."""

import warnings
from collections.abc import Mapping

import numpy as np

from ...core.options import BEYOND_U, EXCHANGE
from ...pseudo.description import Pseudopotential
from ...xc.functional import Functional
from ..electrostatics.boundary import Boundary
from .settings import Settings


def check(
    settings: Settings, functional: Functional, pseudos: Mapping[str, Pseudopotential], boundary: Boundary
) -> None:
    """Refuse a functional, pseudopotentials, a boundary and options that do not go together."""
    if settings.noncollinear:
        _check_spinors(settings, functional)
    augmented = [f"{kind}'s {p.name} is {p.kind}" for kind, p in pseudos.items() if p.augmentation]
    if functional.uses_tau and augmented:
        raise ValueError(
            f"the functional {settings.xc!r} needs the kinetic energy density, which as a meta-GGA is unsupported with "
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
    for name in ("hubbard_occupations", *BEYOND_U):
        if getattr(settings, name) and not settings.hubbard:
            raise ValueError(f"{name} needs hubbard, which names the shells")
    if settings.noncollinear and (stated := [name for name in BEYOND_U if getattr(settings, name)]):
        raise ValueError(f"{stated[0]} cannot go with noncollinear spin or spin_orbit")
    if settings.disp_parameters and not str(settings.disp).startswith("d2"):
        raise ValueError("disp_parameters needs disp='d2'")
    if settings.hold_strength and not settings.hold_moments:
        raise ValueError("hold_strength needs hold_moments")
    boundary.check_options(settings)
    if settings.dipole is not None and settings.charge:
        raise ValueError("dipole cannot go with a charge, whose dipole depends on the origin")
    if (sawtooth := settings.sawtooth) and sawtooth[3] and settings.field_axis != sawtooth[0]:
        raise ValueError(f"dipole={settings.dipole} cannot go with the job's field along lattice vector {sawtooth[0]}")


def _check_spinors(settings: Settings, functional: Functional) -> None:
    spinors = "spin_orbit" if settings.spin_orbit else "noncollinear spin"
    if functional.exact or functional.uses_tau:
        kind = "a hybrid" if functional.exact else "a meta-GGA"
        raise ValueError(f"the functional {settings.xc!r} is {kind}, which is unsupported with {spinors}")
    if settings.spin:
        raise ValueError(f"spin={settings.spin:g} fixes the moment, which {spinors} leaves free: give initial moments")
    lacking = {
        "occupancy=1": settings.occupancy == 1,
        "orbitals='real'": settings.orbitals == "real",
        "hubbard_occupations": settings.hubbard_occupations,
        "starting_ns_eigenvalue": settings.hubbard_eigenvalues,
    }
    for name, is_stated in lacking.items():
        if is_stated:
            raise ValueError(f"{name} cannot go with {spinors}")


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
