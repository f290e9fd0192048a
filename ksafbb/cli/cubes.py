"""Reads the flags that ask `run` and `restart` for cube files."""

from argparse import Namespace
from typing import Any

from ..core import checks
from ..io.text.words import number
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.physics.model import Model
from ..planewave.postprocess.all_electron import check_paw
from ..planewave.postprocess.cube import check_magnetisation

_DETAILS = {
    "orbital_kpoint": "orbital_cube",
    "orbital_spin": "orbital_cube",
    "refinement": "all_electron_cube",
    "magnetisation_axis": "magnetisation_cube",
}
CUBE_FLAGS = ("density_cube", "potential_cube", "all_electron_cube", "orbital_cube", "magnetisation_cube", *_DETAILS)


def _kpoint(words: list[str] | None) -> int | list[float]:
    if words is None or (len(words) == 1 and words[0].isdecimal()):
        return int(words[0]) if words else 0
    if len(words) != 3:
        raise ValueError(f"--orbital-kpoint takes an index or three fractions, not {' '.join(words)!r}")
    return [number(word) for word in words]


class Cubes:
    """Checks the flags as early as it can, and writes the files at the end."""

    def __init__(self, arguments: Namespace) -> None:
        for detail, flag in _DETAILS.items():
            if getattr(arguments, detail) is not None and not getattr(arguments, flag):
                raise ValueError(f"--{detail} needs --{flag}".replace("_", "-"))
        index, orbital_file = arguments.orbital_cube or ("0", None)
        if not index.isdecimal():
            raise ValueError(f"--orbital-cube takes the orbital's index first, not {index!r}")
        self._arguments = arguments
        self._orbital = int(index), arguments.orbital_spin or 0, _kpoint(arguments.orbital_kpoint)
        self._refinement = checks.whole("refinement", 2 if arguments.refinement is None else arguments.refinement, 1)
        self.names = [arguments.density_cube, arguments.potential_cube, arguments.all_electron_cube, orbital_file]
        self.names.append(arguments.magnetisation_cube)

    def check(self, mean_field: Any) -> None:
        """Refuse, before the run, what this mean field cannot give."""
        if any(self.names) and not isinstance(mean_field, PlaneWaveKS):
            raise ValueError("cube files are written in plane waves: in a Gaussian basis use pyscf.tools.cubegen")
        if self._arguments.all_electron_cube:
            check_paw(mean_field.settings.pseudopotentials(mean_field.structure))
        if self._arguments.magnetisation_cube:
            spin = Model.of(mean_field.structure, mean_field.settings).spin
            check_magnetisation(spin, self._arguments.magnetisation_axis)

    def write(self, mean_field: Any) -> None:
        density, potential, all_electron, orbital, magnetisation = self.names
        if magnetisation:
            mean_field.write_magnetisation(magnetisation, self._arguments.magnetisation_axis)
        if density:
            mean_field.write_density(density)
        if potential:
            mean_field.write_potential(potential)
        if all_electron:
            mean_field.write_all_electron_density(all_electron, refinement=self._refinement)
        if orbital:
            mean_field.write_orbital(orbital, *self._orbital)
