"""How plane-wave results converge with the cutoff and with the box: the tables of docs/planewaves.md."""

import ase.build
import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr
from measure import MOLECULES, heading, row

import ksafbb

CUTOFFS, CONVERGED_CUTOFF = (15, 25, 40, 60, 80), 160
MARGINS, CONVERGED_MARGIN = (4, 5, 7, 9), 13  # bohr from the outermost nuclei to the walls


def cutoff() -> None:
    heading(
        f"Error against ecut {CONVERGED_CUTOFF}: energy in mHa an atom / largest force in mHa/bohr",
        "System",
        *(f"ecut {ecut}" for ecut in CUTOFFS),
    )
    systems = {name: ase.build.molecule(name, vacuum=1.5, pbc=True) for name in ("CH4", "NH3", "H2O", "HF")}
    systems |= {"Si": ase.build.bulk("Si", a=5.43), "MgO": ase.build.bulk("MgO", "rocksalt", a=4.21)}
    for name, atoms in systems.items():
        atoms.rattle(0.05, seed=1)
        runs = (ksafbb.solve(atoms, ecut=ecut, conv_tol=1e-9) for ecut in (*CUTOFFS, CONVERGED_CUTOFF))
        *results, (energy, gradient) = [(mf.e_tot, mf.nuc_grad_method().kernel()) for mf in runs]
        errors = [(1e3 * (e - energy) / len(atoms), 1e3 * abs(g - gradient).max()) for e, g in results]
        row(name, *(f"{rounded(e)} / {rounded(g)}" for e, g in errors))


def rounded(value: float) -> str:
    return np.format_float_positional(round(value, 2), 2, fractional=False, trim="-")


def box() -> None:
    heading(
        f"Energy against a margin of {CONVERGED_MARGIN} bohr, in mHa, at ecut 40",
        "System",
        *(f"{margin} bohr" for margin in MARGINS),
    )
    hydronium = ase.io.read(MOLECULES / "hydronium.xyz")
    systems = {
        "H2O": (ase.build.molecule("H2O"), 0),
        "H3O+": (Atoms(hydronium.symbols, hydronium.positions), 1),
        "LiH": (ase.build.molecule("LiH"), 0),
        "Cl-": (Atoms("Cl"), -1),
    }
    for name, (atoms, charge) in systems.items():
        energies = []
        for margin in (*MARGINS, CONVERGED_MARGIN):
            atoms.center(vacuum=margin * Bohr)
            energies.append(ksafbb.solve(atoms, ecut=40, charge=charge).e_tot)
        row(name, *(f"{1e3 * (energy - energies[-1]):.2f}" for energy in energies[:-1]))


if __name__ == "__main__":
    cutoff()
    box()
