"""An ASE calculator."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ase import Atoms, units
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, SCFError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from .api import prepare
from .common.convert import structure_of
from .common.options import check_names
from .formats.header import KEYS
from .planewave.meanfield import Scanner

__all__ = ["AFBB"]


def _setup(atoms: Atoms) -> list[Any]:
    return [atoms.cell.rank, *(atoms.info.get(key) for key in KEYS)]


class AFBB(Calculator):
    """Takes the options of `ksafbb.solve`, in atomic units, and gives results in ASE's.

    Each geometry starts from the orbitals of the last. `mean_field` is the latest calculation.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress", "magmom"]  # type: ignore[misc]

    def __init__(self, **options: Any) -> None:
        self.mean_field: Any = None
        super().__init__(**options)

    def set(self, **options: Any) -> dict[str, Any]:
        check_names(options)
        changed = super().set(**options)
        if changed:
            self.reset()
            self.mean_field = None
        return changed

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE's changes, and "setup" if the options in `info` have changed or a cell has come or gone."""
        changed = self.atoms is not None and _setup(self.atoms) != _setup(atoms)
        return [*super().check_state(atoms, tol), *["setup"] * changed]

    def _solve(self, atoms: Atoms, changes: Sequence[str]) -> None:
        if self.mean_field is None or {"numbers", "pbc", "initial_magmoms", "setup"} & set(changes):
            self.mean_field = prepare(atoms, dict(self.parameters)).as_scanner()
        mf = self.mean_field
        mf(atoms if isinstance(mf, Scanner) else structure_of(atoms).positions)
        if not mf.converged:
            raise SCFError(f"the ground state has not converged after {mf.cycles} cycles: raise max_cycle")
        self.results = {
            "energy": mf.e_tot * units.Hartree,
            "free_energy": (getattr(mf, "e_free", None) or mf.e_tot) * units.Hartree,
            "magmom": mf.magnetic_moment if isinstance(mf, Scanner) else float(mf.mol.spin),
        }

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, list(properties), list(system_changes))
        assert self.atoms is not None
        if system_changes or not self.results:
            self.results = {}
            self._solve(self.atoms, system_changes)
        if "forces" in properties:
            self.results["forces"] = -self.mean_field.nuc_grad_method().kernel() * (units.Hartree / units.Bohr)
        if "stress" in properties:
            if not isinstance(self.mean_field, Scanner) or self.mean_field.isolated:
                raise PropertyNotImplementedError("a molecule has no stress")
            self.results["stress"] = full_3x3_to_voigt_6_stress(self.mean_field.stress()) * (
                units.Hartree / units.Bohr**3
            )
