"""Adds Grimme's D3 or D4 dispersion (JCP 132, 154104, 2010, and 150, 154122, 2019), from his group's libraries."""

import importlib
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ...core.dispersion_names import D3_DAMPINGS, Dispersion
from ...stiefel.algebra import Array
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..electrostatics.ewald import IonEnergy
from ..physics.model import Model
from .base import IonTerm

_D3_REACH = 9000**0.5, 40.0, 40.0  # bohr, for pairs, triples and coordination numbers, as in pw.x


def _library(correction: Dispersion) -> Any:
    package = "dftd4" if correction.version == "d4" else "dftd3"
    try:
        return importlib.import_module(f"{package}.interface")
    except ImportError:
        raise ValueError(f"the dispersion correction {correction.version} needs: pip install {package}") from None


def _damping(correction: Dispersion) -> Any:
    name = D3_DAMPINGS.get(correction.version, "") + "DampingParam"
    try:
        return getattr(_library(correction), name)(method=correction.method, atm=correction.three_body)
    except RuntimeError:
        raise ValueError(
            f"{correction.version} has no parameters for the functional {correction.method!r}: "
            f"name those to use, as in disp='{correction.version}:pbe'"
        ) from None


def _dispersion_energy(
    correction: Dispersion, symbols: tuple[str, ...], positions: Array, lattice: Array | None, charge: float
) -> IonEnergy:
    """Ask the library for the energy and its derivatives. An isolated system has no lattice."""
    if not symbols:
        return IonEnergy(0.0, positions, np.zeros((3, 3)))
    numbers, is_d4 = np.array([atomic_numbers[symbol] for symbol in symbols]), correction.version == "d4"
    options = {"lattice": lattice, "periodic": np.full(3, lattice is not None)} | ({"charge": charge} if is_d4 else {})
    try:
        model = _library(correction).DispersionModel(numbers, np.ascontiguousarray(positions), **options)
        if not is_d4:
            model.set_realspace_cutoff(*_D3_REACH)
        found = model.get_dispersion(_damping(correction), grad=True)
    except RuntimeError as error:
        raise ValueError(f"the dispersion correction {correction.version} fails: {error}") from None
    return IonEnergy(float(found["energy"]), -found["gradient"], found["virial"])


class DispersionCorrection(IonTerm):
    """Adds the dispersion energy, which depends on the ions alone."""

    name = "dispersion"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.dispersion is not None and model.dispersion.version != "d2"

    @classmethod
    def check(cls, model: Model) -> None:
        assert model.dispersion
        _damping(model.dispersion)

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        model, poisson = basis.model, basis.poisson
        assert model.dispersion
        self.result = _dispersion_energy(
            model.dispersion, model.structure.symbols, poisson.positions, poisson.lattice, model.net_charge
        )
