"""Makes molecules/reference/atoms_3d.json: the 3d atoms and monocations, solved by PySCF with fixed occupations.

Each has the spin of its observed ground state. Its valence electrons go into 4s and the five real 3d orbitals in every
inequivalent way, and the maximum overlap method holds them there. The lowest energy is the reference. A minimiser
may end lower, since it can mix those orbitals.
"""

import json
from itertools import combinations, product

import numpy as np
from hard_cases import SETS, mean_field
from pyscf import scf
from pyscf.scf import atom_hf

SPINS = {
    0: {"Sc": 1, "Ti": 2, "V": 3, "Cr": 6, "Mn": 5, "Fe": 4, "Co": 3, "Ni": 2, "Cu": 1, "Zn": 0},
    1: {"Sc": 2, "Ti": 3, "V": 4, "Cr": 5, "Mn": 6, "Fe": 5, "Co": 2, "Ni": 1, "Cu": 0, "Zn": 1},
}
METHODS = {"uhf": ("U", "hf"), "rohf": ("RO", "hf"), "pbe": ("U", "pbe")}
VALENCE = "4s", "3dxy", "3dyz", "3dz2", "3dxz", "3dx2-y2"


def core_kinds(mol) -> tuple[str, ...]:
    """Name the 3s and 3p orbitals. For zinc they are within LANL2DZ's core potential."""
    return ("s", "px", "py", "pz") if mol.atom_nelec_core(0) == 10 else ()


def spherical_orbitals(mol):
    """Return the orbitals of the neutral spherical atom: the core, those of VALENCE, and the rest."""
    neutral = mol.copy().set(charge=0, spin=None).build()
    (_, levels, orbitals, _), *_ = atom_hf.get_atm_nrhf(neutral).values()
    orbitals = orbitals[:, np.argsort(levels, kind="stable")]
    labels = [shell[-1] + m for *_, shell, m in mol.ao_labels(fmt=False)]
    kinds = [labels[row] for row in abs(orbitals).argmax(axis=0)]
    rest = list(range(len(kinds)))
    chosen = []
    for kind in (*core_kinds(mol), "s", "dxy", "dyz", "dz^2", "dxz", "dx2-y2"):
        chosen.append(next(index for index in rest if kinds[index] == kind))
        rest.remove(chosen[-1])
    return orbitals[:, chosen + rest]


def fillings(mol, orbitals, is_restricted: bool):
    """Return occupations with axes (spin, orbital). Those of equal Hartree-Fock energy count as one.

    A 3d electron of the minority spin always shares its orbital. Without restriction, a 4s electron need not.
    """
    plain = scf.UHF(mol)
    core = len(core_kinds(mol))
    distinct = {}
    for up, down in product(*(combinations(range(len(VALENCE)), count - core) for count in mol.nelec)):
        if set(down) <= ({*up} if is_restricted else {0, *up}):
            occupations = np.zeros((2, orbitals.shape[1]))
            occupations[:, :core] = 1
            occupations[0, core + np.array(up, int)] = occupations[1, core + np.array(down, int)] = 1
            distinct.setdefault(round(plain.energy_tot(plain.make_rdm1([orbitals] * 2, occupations)), 6), occupations)
    return distinct.values()


def lowest_filling(case: dict) -> dict:
    mol = mean_field(case).mol
    orbitals = spherical_orbitals(mol)
    core = len(core_kinds(mol))
    ends = []
    for occupations in fillings(mol, orbitals, case["method"] == "RO"):
        mf = mean_field(case).set(chkfile=None, conv_tol=1e-8, max_cycle=30)
        scf.addons.mom_occ(mf, orbitals if case["method"] == "RO" else [orbitals] * 2, occupations)
        mf.kernel(scf.uhf.make_rdm1([orbitals] * 2, occupations))
        if mf.converged:
            names = [" ".join(np.compress(own[core : core + len(VALENCE)], VALENCE)) for own in occupations]
            ends.append((round(mf.e_tot, 8), names))
    return dict(zip(("e_lowest", "filling"), min(ends), strict=True))


def cases():
    for name, (method, xc) in METHODS.items():
        for charge, spins in SPINS.items():
            for symbol, spin in spins.items():
                case = {"name": f"{symbol.lower()}{'_cation' * charge}_{name}", "atom": symbol, "unit": "Angstrom"}
                case |= {"charge": charge, "spin": spin, "basis": "lanl2dz", "ecp": "lanl2dz"}
                yield case | {"xc": xc, "method": method, "init_guess": None}


if __name__ == "__main__":
    lines = [json.dumps(case | lowest_filling(case)) for case in cases()]
    SETS["atoms_3d"].write_text("[\n" + ",\n".join(lines) + "\n]\n")
