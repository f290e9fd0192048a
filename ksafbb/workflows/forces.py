"""The free energy and the forces on the atoms, in either basis, and a crystal's pressure."""

from typing import Any

import numpy as np
from ase import units

from ..core.vacuum import periodic_axes
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..stiefel.algebra import Array
from ..xc.functional import Functional

_NULL_PROJECTOR = [1.0, 1, [[0.0]]]  # a GTH table's s channel: its radius, one projector, and h = 0


def free_energy_of(mean_field: Any) -> float:
    """Return the energy whose slopes the forces are, in hartree. PySCF has `e_free` only with smearing."""
    return float(getattr(mean_field, "e_free", None) or mean_field.e_tot) + getattr(mean_field, "penalty", 0.0)


def forces_of(mean_field: Any) -> Array:
    """Return the forces of a solved mean field, in hartree/bohr."""
    gradients = mean_field.nuc_grad_method()
    tables = {} if isinstance(mean_field, PlaneWaveKS) else mean_field.mol._pseudo
    if tables and not any(channel[1] for table in tables.values() for channel in table[5:]):
        # PySCF's gradient fails if no atom has a projector, as with hydrogen alone. A null one changes nothing.
        gradients.mol = mean_field.mol.copy()
        gradients.mol._pseudo = {name: [*table[:4], 1, _NULL_PROJECTOR] for name, table in tables.items()}
    return -gradients.kernel()


def pressure_of(stress: Array) -> float:
    """Return the pressure in GPa, for a stress in hartree/bohr^3."""
    return float(-np.trace(stress) / 3 * units.Hartree / units.Bohr**3 / units.GPa)


def has_cheap_pressure(mean_field: Any) -> bool:
    """Tell whether this is a converged crystal whose stress adds little to the run. A hybrid's costs a build."""
    if not isinstance(mean_field, PlaneWaveKS) or not mean_field.converged:
        return False
    settings = mean_field.settings
    is_crystal = not settings.isolated and settings.external is None and periodic_axes(mean_field.structure).all()
    return bool(is_crystal) and not Functional(settings.xc).exact
