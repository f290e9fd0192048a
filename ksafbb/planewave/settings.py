"""The options that define a plane-wave energy, checked."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyscf.data.elements import ELEMENTS

from ..common import checks
from ..stiefel.algebra import Array
from .space.grid import Mesh

_LOOKS_LIKE_EV = 200.0  # hartree; the hardest GTH potentials converge below this


@dataclass(frozen=True, eq=False)
class Settings:
    """`ksafbb.solve` documents the fields."""

    ecut: float
    xc: str = "lda,vwn"
    mesh: Mesh | None = None
    pseudo: str | Mapping[str, str] | None = None
    charge: int = 0
    spin: int | None = None
    kmesh: Mesh = (1, 1, 1)
    smearing: float | None = None
    bands: int | None = None
    isolated: bool = False
    orbitals: str | None = None
    symmetry: bool = True
    external: Callable[[Array], Array] | Array | None = None
    occupancy: int = 2

    def __post_init__(self) -> None:
        checkers: dict[str, Callable[[str, Any], Any]] = {
            "ecut": checks.positive,
            "mesh": checks.triple,
            "pseudo": _check_pseudo,
            "charge": checks.whole,
            "spin": checks.whole,
            "kmesh": checks.triple,
            "smearing": checks.positive,
            "bands": lambda name, value: checks.whole(name, value, 1),
            "isolated": checks.flag,
            "orbitals": lambda name, value: checks.one_of(name, value, ("real", "complex")),
            "symmetry": checks.flag,
            "occupancy": checks.whole,
        }
        for name, check in checkers.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))
        if self.occupancy not in (1, 2):
            raise ValueError(f"occupancy is the number of electrons in an orbital, 1 or 2, not {self.occupancy}")
        if self.occupancy == 1 and self.spin:
            raise ValueError("occupancy=1 belongs to the spin-unpolarised functional, and cannot go with spin")
        if self.has_kpoints and self.orbitals == "real":
            raise ValueError("orbitals='real' holds at the Gamma point alone, and cannot go with kmesh")
        if self.has_kpoints and self.isolated:
            raise ValueError("kmesh does not apply to an isolated system")
        if self.ecut >= _LOOKS_LIKE_EV:
            warnings.warn(
                f"ecut={self.ecut:g} is in hartree: if you meant eV, give {self.ecut / 27.211386:.1f}", stacklevel=2
            )

    @property
    def has_kpoints(self) -> bool:
        return self.kmesh != (1, 1, 1)

    @property
    def real(self) -> bool:
        return self.orbitals != "complex" and not self.has_kpoints

    def pseudo_name(self, symbol: str, uses_gradient: bool) -> str:
        default = "gth-pbe" if uses_gradient else "gth-pade"
        if isinstance(self.pseudo, Mapping):
            return self.pseudo.get(symbol, self.pseudo.get("default", default))
        return self.pseudo or default


def _check_pseudo(name: str, value: Any) -> str | dict[str, str]:
    if isinstance(value, str):
        return value
    if not isinstance(value, Mapping) or not all(isinstance(entry, str) for entry in value.values()):
        raise ValueError(f"{name} must be the name of a GTH table, or a dict of such names by element")
    for key in value:
        if key != "default" and key not in ELEMENTS:
            raise ValueError(f"{name} has the key {key!r}, which is no element{checks.suggestion(key, ELEMENTS)}")
    return dict(value)
