"""Computes the Coulomb energy of the point ions among themselves, which is Ewald's sum in a crystal."""

from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from .base import IonTerm


class IonIon(IonTerm):
    """Asks the boundary for the ions' energy."""

    name = "ewald"

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        self.result = basis.poisson.ion_energy(basis.model.charges)
