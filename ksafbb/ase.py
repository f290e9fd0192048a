"""Offers the solver as an ASE calculator."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import (
    Calculator,
    PropertyNotImplementedError,
    PropertyNotPresent,
    SCFError,
    all_changes,
    compare_atoms,
)
from ase.stress import full_3x3_to_voigt_6_stress

from .core.convert import MOMENT_AXIS, structure_of
from .core.options import check_names
from .io.checkpoint.saver import Saver
from .io.header import stated
from .parallel.processes import failing_together
from .planewave.calculation import checkpointing
from .planewave.calculation.mean_field import Scanner
from .workflows.forces import forces_of, free_energy_of
from .workflows.solve import prepare

__all__ = ["AFBB"]

_ANOTHER_SYSTEM = {"numbers", "pbc", "initial_magmoms", "initial_charges", "setup"}


def _setup(atoms: Atoms) -> list[Any]:
    axis = np.ravel(atoms.info.get(MOMENT_AXIS, ())).tolist()
    return [atoms.cell.rank, stated(atoms), list(atoms.arrays.get("species", ())), axis]


def _changes(old: Atoms | None, new: Atoms, tol: float = 1e-15) -> list[str]:
    """List ASE's changes, and "setup" if the options in `info` have changed or a cell has come or gone."""
    return [*compare_atoms(old, new, tol), *["setup"] * (old is not None and _setup(old) != _setup(new))]


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_data = value is None or isinstance(value, str | int | float | np.ndarray | np.generic)
    return value if is_data else f"<{getattr(value, '__name__', type(value).__name__)}>"


def _detached(value: Any) -> Any:
    """Copy the containers, so that the caller's later changes to them can be seen."""
    if isinstance(value, dict):
        return {key: _detached(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _same(first: Any, second: Any) -> bool:
    """Compare two options. ASE's `equal` fails on ragged lists, such as a basis."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(np.all(first == second)) and isinstance(first, list | tuple) == isinstance(second, list | tuple)


class AFBB(Calculator):
    """Takes the options of `ksafbb.solve`, in atomic units, and gives results in ASE's.

    Each geometry starts from the orbitals of the last. `mean_field` is the latest calculation.
    A `checkpoint` that is a bare file name lies in `directory`.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]  # type: ignore[misc]

    mean_field: Any = None
    _solved: Atoms | None = None  # what `mean_field` was made for, or last met
    _saver: Saver | None = None  # lets the next system replace this calculator's own checkpoint

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)

    def set(self, **options: Any) -> dict[str, Any]:
        check_names(options)
        changed = {
            name: _detached(value)
            for name, value in options.items()
            if name not in self.parameters or not _same(value, self.parameters[name])
        }
        if changed:
            self.parameters.update(changed)
            self.reset()
            self.mean_field, self._solved = None, None
        return changed

    def __copy__(self) -> Self:
        """Copy the calculator with a calculation of its own, which the other's next geometry cannot change."""
        twin = object.__new__(type(self))
        own = {name: copy.copy(getattr(self, name)) for name in ("parameters", "results", "_saver")}
        vars(twin).update(vars(self), **own, mean_field=copy.deepcopy(self.mean_field))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Describe the hold on the checkpoint as plain data, so that a pickle names no private class."""
        return vars(self) | {"_saver": self._saver and self._saver.claims()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(claims := state.get("_saver"), dict):  # release 0.1.0 pickled the saver itself
            self._saver = Saver.with_claims(claims, checkpointing.KIND)

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Return the options as JSON holds them, for trajectories and databases. A function goes by its name."""
        return _as_json(super().todict(skip_default))

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        return _changes(self.atoms, atoms, tol)

    def _plane_waves(self) -> Scanner:
        if not isinstance(self.mean_field, Scanner) or not self.results:
            raise PropertyNotPresent("levels need a finished calculation in plane waves: ask for the energy first")
        return self.mean_field

    def _of_channel(self, values: Any, kpt: int, spin: int) -> np.ndarray:
        """Pick one spin and k-point from values in PySCF's nesting."""
        by_kpoint = (values if self.get_spin_polarized() else [values])[spin]
        return np.array((by_kpoint if self._plane_waves().settings.has_kpoints else [by_kpoint])[kpt])

    def get_number_of_spins(self) -> int:
        return 2 if isinstance(self._plane_waves().mo_energy, tuple) else 1

    def get_spin_polarized(self) -> bool:
        return self.get_number_of_spins() == 2

    def get_number_of_bands(self) -> int:
        return len(self.get_eigenvalues())

    def get_ibz_k_points(self) -> np.ndarray:
        """Return the irreducible k-points, in fractions of the reciprocal vectors."""
        mean_field = self._plane_waves()
        return mean_field.kpts @ mean_field.structure.cell.T / (2 * np.pi)

    def get_k_point_weights(self) -> np.ndarray:
        return self._plane_waves().kweights.copy()

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Return the levels at an irreducible k-point, in eV. Empty ones need smearing, or the option `bands`."""
        return self._of_channel(self._plane_waves().mo_energy, kpt, spin) * units.Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Return the electrons in each of those levels, which without spin is up to 2."""
        return self._of_channel(self._plane_waves().mo_occ, kpt, spin)

    def get_fermi_level(self) -> float:
        """Return the Fermi level in eV: the higher of two for a fixed moment, and without smearing the gap's middle."""
        mean_field = self._plane_waves()
        edges = [level for level in (mean_field.homo, mean_field.lumo) if level is not None]
        return float(np.mean(edges) if mean_field.mu is None else np.max(mean_field.mu)) * units.Hartree

    def _checkpoint(self) -> Any:
        name = self.parameters.get("checkpoint")
        is_bare = isinstance(name, str | os.PathLike) and os.fspath(name) and not os.path.dirname(name)
        return os.path.join(self.directory, name) if is_bare else name

    def _solve(self, atoms: Atoms, changes: Sequence[str]) -> None:
        if self.mean_field is None or _ANOTHER_SYSTEM & set(changes):
            self.mean_field, self._solved = None, None
            self.mean_field = prepare(atoms, dict(self.parameters)).as_scanner()
        mf, self._solved = self.mean_field, atoms.copy()
        mf.checkpoint, mf.callback = self._checkpoint(), self.parameters.get("callback")  # a copy has lost its callback
        mf._saver = self._saver and self._saver.for_kind(checkpointing.KIND if isinstance(mf, Scanner) else "gaussian")
        try:
            mf(atoms if isinstance(mf, Scanner) else structure_of(atoms).positions)
        finally:
            self._saver = mf._saver or self._saver
        if not mf.converged:
            raise SCFError(f"the ground state has not converged after {mf.cycles} cycles: raise max_cycle")
        self.results = {
            "energy": mf.e_zero * units.Hartree,
            "free_energy": free_energy_of(mf) * units.Hartree,
            "magmom": mf.magnetic_moment if isinstance(mf, Scanner) else float(np.sum(mf.magnetic_moments).round(8)),
            "magmoms": np.array(mf.magnetic_moments),
        }

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Compute the properties. `system_changes` is not trusted, since some callers always pass every change."""
        with failing_together():
            os.makedirs(self.directory, exist_ok=True)  # ASE takes the processes' race for two calculators' clash
            super().calculate(atoms, list(properties), list(system_changes))
            self._calculate(properties)

    def _calculate(self, properties: Sequence[str]) -> None:
        assert self.atoms is not None
        if (changes := _changes(self._solved, self.atoms)) or not self.results:
            self.results = {}
            self._solve(self.atoms, changes)
        if "forces" in properties:
            self.results["forces"] = forces_of(self.mean_field) * (units.Hartree / units.Bohr)
        if "stress" in properties:
            if not isinstance(self.mean_field, Scanner) or self.mean_field.settings.is_molecule:
                raise PropertyNotImplementedError("a molecule has no stress")
            stress = self.mean_field.stress() * (units.Hartree / units.Bohr**3)
            self.results["stress"] = full_3x3_to_voigt_6_stress(stress)
