"""Chooses the k-mesh and the smearing that the user of relax, bands or dos has left open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..core.convert import is_cell, is_mole, structure_of
from ..core.options import Physics
from ..core.vacuum import periodic_axes
from ..io.job import KPOINT_OPTIONS, MARK
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..symmetry.kmesh_choice import mesh_for
from .solve import prepare
from .statements import turned_off
from .system import System

_KPOINT_SPACING = 0.12  # 1/bohr
_SMEARING = {"smearing": 0.01, "smearing_method": "cold"}


@dataclass(frozen=True)
class Setup:
    """A mean field that is ready to run, and where its options came from."""

    mean_field: Any
    given: Mapping[str, Any] = field(default_factory=dict)
    chosen: Mapping[str, Any] = field(default_factory=dict)
    implies_fermi_dirac: bool = False  # a width was given without the kind of smearing

    @property
    def in_effect(self) -> dict[str, Any]:
        """The options that were given or chosen, and the density's cutoff, which a table may have set."""
        plane_waves = isinstance(self.mean_field, PlaneWaveKS)
        cutoff = {"ecut_density": self.mean_field.settings.ecut_density} if plane_waves else {}
        return {**cutoff, **self.chosen, **self.given}


def _is_crystal(system: System, options: Mapping[str, Any]) -> bool:
    content = system.content
    is_periodic = is_cell(content) and content.dimension if is_mole(content) else content.pbc.any()
    is_molecule = Physics(isolated=options.get("isolated", False)).is_molecule
    return bool(is_periodic and not is_molecule and periodic_axes(structure_of(content)).any())


def _choose(system: System, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a crystal needs and lacks. A pw.x input leaves nothing open."""
    if MARK in system.info or not _is_crystal(system, options):
        return {}
    chosen: dict[str, Any] = {} if {"smearing", "occupations"} & {*options} else dict(_SMEARING)
    if not {*KPOINT_OPTIONS} & {*options} and options.get("orbitals") != "real":
        cell = system.content
        if is_cell(cell) and any(getattr(cell, name) and name not in options for name in ("charge", "spin")):
            raise ValueError("PySCF counts a Cell's charge and spin over the cells of all k-points: give kmesh")
        chosen["kmesh"] = mesh_for(structure_of(system.content), _KPOINT_SPACING)
    return {name: value for name, value in chosen.items() if name not in options}


def set_up(system: System, options: Mapping[str, Any], choosing: bool = True) -> Setup:
    """Prepare the mean field, with the tasks' defaults if `choosing`."""
    chosen = _choose(system, options) if choosing else {}
    mean_field = prepare(system.content, chosen | dict(options))
    given = {name: value for name, value in options.items() if name not in turned_off(options)}
    stated = {**system.info, **given}
    if choosing and isinstance(mean_field, PlaneWaveKS) and "ecut" not in stated:
        chosen["ecut"] = mean_field.ecut  # the table's hint
    return Setup(mean_field, given, chosen, "smearing" in given and "smearing_method" not in stated)
