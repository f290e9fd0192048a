"""Makes a run's start from the orbitals of another run: at another cutoff, at other k-points or in a smaller cell."""

import numpy as np

from ...core.structure import Mesh, Structure
from ..basis.choices import TOP_BAND_LIMIT
from ..energy.kohn_sham import KohnSham
from ..guess.warm_start import WarmStart
from ..guess.zone_folding import folded
from .result import GroundState


def borrowed_start(
    ks: KohnSham, source: WarmStart, ground: GroundState, repeats: Mesh, at_rest: Structure
) -> WarmStart | None:
    """Fold the orbitals of a ground state into the supercell `at_rest`, which holds `repeats` of its cell."""
    if ground.settings.ecut != ks.basis.settings.ecut:  # they could make the preconditioner indefinite
        source = source._replace(corrections=None)
    if ks.basis.settings.noncollinear:  # spinors are not rotated, so they serve the same k-points alone
        return source if max(repeats) == 1 else None
    pairs = zip(ground.orbitals.levels, ground.orbitals.occupations, strict=True)
    highest = max(levels.max(where=abs(f) > TOP_BAND_LIMIT / 100, initial=-np.inf) for levels, f in pairs)
    return folded(source, ground.operations, highest, ks, at_rest, repeats)
