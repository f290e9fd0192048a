"""Finds the vacuum level on each side of a slab."""

import numpy as np

from ..electrostatics.sheet import SheetPoisson
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.field import PotentialSum


def vacuum_levels(ks: KohnSham, density: Density) -> tuple[float, float] | None:
    """Return an electron's electrostatic energy below and above the slab, beside the sawtooth's turn.

    A sheet has them far from its faces, unless a charge or a field makes the potential go on changing.
    """
    if isinstance(poisson := ks.basis.poisson, SheetPoisson):
        is_level = not (ks.model.net_charge or ks.terms.dipole or ks.model.external is not None)
        return poisson.vacuum_levels(ks.model.spin.total(density.field.values), ks.model.charges) if is_level else None
    if not ks.terms.dipole:
        return None
    (axis, start, width, *_), total = ks.terms.dipole.sawtooth, PotentialSum(density.field)
    for term in ks.terms.electrostatic:
        term.evaluate(density.field, total)
    planes = np.moveaxis(total.on_mesh().values[0], axis, 0).mean(axis=(1, 2))
    edges = np.ceil((start + width) * len(planes) - 1e-9), np.floor(start * len(planes) + 1e-9)
    below, above = (float(planes[int(edge) % len(planes)]) for edge in edges)
    return below, above
