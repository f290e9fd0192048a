"""Defines the state of a run, which a checkpoint saves."""

from dataclasses import dataclass, field

import numpy as np

from ...stiefel.state import State
from ..orbitals.sectors import Sector
from .minima import SearchRecord


@dataclass
class RunState:
    """Holds all that a run needs to go on."""

    sectors: list[Sector]  # empty under PySCF's own solver
    optimiser: State
    electrons: list[float] = field(default_factory=list)  # with smearing, for each Fermi level
    finished: bool = False  # converged, and searched for saddles
    uses_line_integral: bool = False  # whether the history holds the Fock matrix's line integral, and not the energy
    saved_e_tot: float = np.nan  # of the point in the file that this was read from
    one_electron_energy: float | None = None  # tr(h D) at a point on the stand-in, where no other term is exact
    search: SearchRecord = field(default_factory=SearchRecord)
