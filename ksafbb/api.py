"""`solve`: from a system and options to the mean field that fits them."""

import os
from dataclasses import fields
from typing import Any

from pyscf import gto

from .common import checks, controls
from .common.convert import built, is_cell, structure_of
from .common.structure import Structure
from .formats import read_atoms
from .formats.header import options_in_header
from .gaussian.build import OPTIONS as GAUSSIAN_OPTIONS
from .gaussian.build import gaussian_mean_field
from .planewave.meanfield import PlaneWaveKS
from .planewave.settings import Settings
from .planewave.space.box import boxed

_PLANE_WAVE_OPTIONS = [field.name for field in fields(Settings)]
_OPTIONS = [*dict.fromkeys([*_PLANE_WAVE_OPTIONS, *GAUSSIAN_OPTIONS, *controls.CONTROLS])]


def solve(system: Any, **options: Any) -> Any:
    """Find the Kohn-Sham ground state, and return the mean field that has run. Options are in atomic units.

    Args:
        system: a PySCF Mole or Cell, an ase.Atoms, or the path of a structure file. One with a cell is solved in
            plane waves. A molecule is solved in a Gaussian basis, or in plane waves if `ecut` is given.

    Keyword Args:
        xc: the functional, as PySCF names it. "lda,vwn" by default, and "hf" for Hartree-Fock in a Gaussian basis.
        basis: the Gaussian basis. By default the Mole's own, or def2-SVP.
        ecut: the plane waves' cutoff, |k + G|^2 / 2 <= ecut. By default the one in the file's header.
        mesh: points along each lattice vector. By default the fewest that hold the density.
        pseudo: a GTH table, or a dict of them by element. In plane waves "gth-pade" for an LDA and else "gth-pbe".
        charge, spin: the net charge, and 2S. With spin the calculation is unrestricted.
        kmesh: k-points along each reciprocal vector. The mesh contains Gamma.
        symmetry: whether the crystal's symmetry reduces the k-points. True by default.
        smearing: the Fermi-Dirac kT. The free energy `e_free` is then what is minimised.
        bands: orbitals for each spin and k-point, the empty ones included.
        isolated: whether the Coulomb interaction has no periodic images. True for a molecule.
        orbitals: "real", the default at Gamma, or "complex".
        external: a potential for the electrons: a function of positions (..., xyz), or its values on the mesh.
        occupancy: 1 puts one electron in each orbital of the spin-unpolarised functional, in place of 2.
        solver: "afbb" (the default), "afbb-plain" (the paper's algorithm as written) or "scf".
        init_guess: "random", a checkpoint, "atomic" in plane waves, or any of PySCF's in a Gaussian basis.
        seed: for all that is random. 0 by default.
        conv_tol: on the last change of the energy. 1e-8 in plane waves, and 1e-9 in a Gaussian basis.
        conv_tol_grad: on the residual. By default the square root of conv_tol.
        max_cycle: the most iterations.
        max_memory: in MB, for each process.
        checkpoint: an HDF5 file to save to. If it holds this same calculation, the run goes on from there.
        callback: called after each iteration with a dict that holds "cycle", "e_tot", "norm_gorb" and "history".
        verbose: PySCF's levels. 3 prints the result, and 4 every iteration too.

    Raises:
        ValueError: for bad input, such as an option that does not apply to the system.
        MemoryError: if the calculation cannot fit.
    """
    mean_field = prepare(system, options)
    mean_field.kernel()
    return mean_field


def check_option_names(options: dict[str, Any]) -> None:
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"there is no option {name!r}{checks.suggestion(name, _OPTIONS)}")


def prepare(system: Any, options: dict[str, Any]) -> Any:
    """The mean field, ready to run."""
    check_option_names(options)
    steering = controls.checked({name: value for name, value in options.items() if name in controls.CONTROLS})
    physics = {name: value for name, value in options.items() if name not in controls.CONTROLS and value is not None}
    if isinstance(system, str | os.PathLike):
        system = read_atoms(system)
    if isinstance(system, gto.MoleBase):
        system = built(system)
        plane_waves = is_cell(system) or "ecut" in physics
        physics = (_options_of_pyscf(system) if plane_waves else {}) | physics
        steering = _steering_of_pyscf(system) | steering
    else:
        structure = structure_of(system)
        header = options_in_header(system, structure)
        if "basis" in physics:
            header.pop("ecut", None)
        physics = header | physics
        plane_waves = structure.lattice is not None or "ecut" in physics
    _check_options_apply(physics, plane_waves)
    if plane_waves:
        mean_field = _plane_wave_mean_field(structure_of(system), physics)
    else:
        mean_field = gaussian_mean_field(system if isinstance(system, gto.MoleBase) else structure, physics, steering)
    for name, value in steering.items():
        setattr(mean_field, name, value)
    return mean_field


def _options_of_pyscf(mol: Any) -> dict[str, Any]:
    options = {"charge": mol.charge, "spin": mol.spin or None, "pseudo": mol.pseudo or None}
    if is_cell(mol) and mol.dimension != 3:
        if mol.dimension:
            raise ValueError(f"cell.dimension={mol.dimension} is unsupported: plane waves are periodic in 3 or in 0")
        options["isolated"] = True
    return options


def _steering_of_pyscf(mol: Any) -> dict[str, Any]:
    """PySCF's default limit on memory is for its caches, and would refuse large plane-wave jobs."""
    return {"verbose": mol.verbose} | (
        {"max_memory": mol.max_memory} if "max_memory" in vars(mol) and mol.max_memory != type(mol).max_memory else {}
    )


def _check_options_apply(physics: dict[str, Any], plane_waves: bool) -> None:
    for name in physics:
        if plane_waves and name not in _PLANE_WAVE_OPTIONS:
            raise ValueError(
                f"{name} does not apply in plane waves, which a cell or ecut selects: "
                "for a crystal in a Gaussian basis, pass one of PySCF's periodic mean fields to afbb"
            )
        if not plane_waves and name not in GAUSSIAN_OPTIONS:
            raise ValueError(f"{name} does not apply in a Gaussian basis: it needs plane waves, which ecut selects")


def _plane_wave_mean_field(structure: Structure, physics: dict[str, Any]) -> PlaneWaveKS:
    if "ecut" not in physics:
        raise ValueError(
            "a system with a cell is solved in plane waves, which need ecut: the orbitals' cutoff in hartree"
        )
    if structure.lattice is not None:
        return PlaneWaveKS(structure, Settings(**physics))
    if not structure.symbols:
        raise ValueError("the system has neither atoms nor a cell")
    physics.setdefault("isolated", True)
    settings = Settings(**physics)
    return PlaneWaveKS(boxed(structure, settings.charge), settings)
