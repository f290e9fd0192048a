"""What the workflows for bands and for densities of states share. Energies are in eV."""

import warnings
from collections.abc import Sequence
from typing import Any

from ase import Atoms

from ..core import checks
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess.band_edges import Gap
from ..planewave.postprocess.for_ase import gap_in_ev
from ..planewave.postprocess.spectra import ELECTRON_VOLT
from ..symmetry.band_paths import Zone

_OF_GROUND_STATE = "converged", "e_tot", "e_free", "magnetic_moment", "xc", "ecut", "missing_pseudopotentials"


def check_window(window: Sequence[float] | None) -> list[float] | None:
    """Check the range of energies that a plot is to show."""
    if window is None:
        return None
    ends = [checks.number("window", end) for end in window]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("--window takes two energies, with the lower energy first")
    return ends


def warn_of_missing_states(window: list[float] | None, top: float) -> None:
    """Warn if the window reaches above `top`, up to which all bands have been solved."""
    if window and window[1] > top:
        warnings.warn(f"the window goes beyond {top:.1f} eV, where states begin to lack: raise --bands", stacklevel=2)


def summarise_ground_state(mean_field: PlaneWaveKS) -> dict[str, Any]:
    """Collect the figures that say which ground state a result is from, in atomic units."""
    formula = Atoms(mean_field.structure.symbols).get_chemical_formula("metal")
    return {name: getattr(mean_field, name) for name in _OF_GROUND_STATE} | {"formula": formula}


def summarise_edges(mean_field: PlaneWaveKS, reference: float, gap: Gap | None, zone: Zone | None) -> dict[str, Any]:
    """Collect the ground state's figures and the band edges, which are given from `reference`, in hartree."""
    edges = gap_in_ev(gap, zone)
    for edge in filter(None, (edges["vbm"], edges["cbm"])):
        edge["energy"] -= reference / ELECTRON_VOLT
    return summarise_ground_state(mean_field) | {"reference": reference / ELECTRON_VOLT, **edges}
