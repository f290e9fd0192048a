"""`solve`: from a system and options to the mean field that fits them."""

import os
import textwrap
from collections.abc import Mapping
from typing import Any

from ..core import options as declared
from ..core.convert import built, is_cell, is_mole, structure_of
from ..core.options import Controls, Physics
from ..io.header import parse_option
from ..io.job import conventions_of, missing_pseudopotentials
from ..io.read import read_atoms
from ..io.task import Task
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from . import statements
from .saving import Saving


def solve(system: Any, **options: Any) -> Any:
    """Find the Kohn-Sham ground state, and return the mean field that has run. Options are in atomic units.

    Args:
        system: a PySCF Mole or Cell, an ase.Atoms, or the path of a structure file or a pw.x input. One with a cell
            is solved in plane waves. A molecule is solved in a Gaussian basis, or in plane waves if `ecut` or UPF
            pseudopotentials are given.

    Keyword Args:
        OPTIONS

    Raises:
        ValueError: for bad input, such as an option that does not apply to the system.
        MemoryError: if the calculation cannot fit.
    """
    with failing_together():
        mean_field = prepare(system, options)
        with Saving(mean_field, Task(), None).watching(mean_field):  # with a checkpoint, SIGTERM saves first
            mean_field.kernel()
    return mean_field


solve.__doc__ = (solve.__doc__ or "").replace(
    "OPTIONS",
    textwrap.indent("\n".join(f"{name}: {option.help}." for name, option in declared.PUBLIC.items()), 8 * " ").lstrip(),
)


def _names_files(pseudo: Any) -> bool:
    names = pseudo.values() if isinstance(pseudo, Mapping) else [pseudo] if pseudo else []
    return any(isinstance(name, str) and not name.lower().startswith("gth") for name in names)


def _selects_plane_waves(options: Mapping[str, Any]) -> bool:
    return "ecut" in options or ("basis" not in options and _names_files(options.get("pseudo")))


def uses_plane_waves(system: Any, options: Mapping[str, Any]) -> bool:
    """Tell whether a Mole, a Cell or an ase.Atoms is solved in plane waves with these options."""
    if is_mole(system):
        return is_cell(system) or _selects_plane_waves(options)
    stated = {name: parse_option(name, system.info[name]) for name in ("ecut", "pseudo") if name in system.info}
    if "basis" in options:
        stated.pop("ecut", None)
    return bool(system.cell.array.any() or system.pbc.any()) or _selects_plane_waves(stated | dict(options))


def prepare(system: Any, options: Mapping[str, Any]) -> Any:
    """Build the mean field that fits a system and its options, ready to run."""
    declared.check_names(options)
    turned_off = statements.turned_off(options)
    options = {**options, "smearing": None} if turned_off else options
    pseudo = options.get("pseudo")  # a Gaussian basis also takes PySCF's own tables of numbers
    numeric = isinstance(pseudo, Mapping) and any(isinstance(entry, list) for entry in pseudo.values())
    given = declared.checked({**options, "pseudo": None if numeric else pseudo}) | (
        {"pseudo": pseudo} if numeric else {}
    )
    if isinstance(system, str | os.PathLike):
        system = read_atoms(system)
    if is_mole(system):
        system = built(system)
        plane_waves = is_cell(system) or _selects_plane_waves(given)
        stated = _steering_of_pyscf(system) | (statements.of_pyscf(system, given) if plane_waves else {})
        joined = stated | given
    else:
        structure = structure_of(system)
        stated = statements.of_atoms(system, structure, given)
        stated = {name: value for name, value in stated.items() if name not in turned_off}
        if "basis" in given:
            stated.pop("ecut", None)
        joined = statements.merged(stated, given)
        plane_waves = structure.lattice is not None or _selects_plane_waves(joined)
    _check_options_apply(joined, plane_waves)
    steering = declared.checked({name: value for name, value in joined.items() if name in Controls.declared()})
    if plane_waves:
        follower = statements.Follower.after(system, joined, {*given, *turned_off})
        mean_field = PlaneWaveKS(*statements.plane_wave_problem(system, joined, given), follower)
        mean_field._conventions = None if is_mole(system) else conventions_of(system.info)
        if not is_mole(system) and "pseudo" not in given:
            mean_field.missing_pseudopotentials = missing_pseudopotentials(system.info)
    else:
        from ..gaussian.adapter.from_options import MolecularPhysics, gaussian_mean_field  # PySCF is slow to import

        physics = MolecularPhysics.among(joined)
        mean_field = gaussian_mean_field(system if is_mole(system) else structure, physics, Controls.among(steering))
    for name, value in steering.items():
        setattr(mean_field, name, value)
    return mean_field


def _steering_of_pyscf(mol: Any) -> dict[str, Any]:
    """Take a Mole's verbosity and its limit on memory, but not PySCF's default, which large jobs exceed."""
    return {"verbose": mol.verbose} | (
        {"max_memory": mol.max_memory} if "max_memory" in vars(mol) and mol.max_memory != type(mol).max_memory else {}
    )


def _check_options_apply(options: Mapping[str, Any], plane_waves: bool) -> None:
    if plane_waves and "basis" in options:
        raise ValueError(
            "basis does not apply in plane waves, which a cell or ecut selects: "
            "for a crystal in a Gaussian basis, pass one of PySCF's periodic mean fields to afbb"
        )
    for name, option in Physics.declared().items():
        if name in options and not plane_waves and not option.gaussian:
            raise ValueError(f"{name} does not apply in a Gaussian basis: it needs plane waves, which ecut selects")
