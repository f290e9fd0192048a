"""Molecules that trouble SCF, as PySCF mean fields."""

import json

from measure import MOLECULES
from pyscf import dft, gto, scf

NAMES = "hard_scf", "minima_tuning", "minima_held_out", "atoms_3d", "routine_complexes"
SETS = {name: MOLECULES / "reference" / f"{name}.json" for name in NAMES}


def cases_of(name: str) -> list[dict]:
    return json.loads(SETS[name].read_text())


CASES = cases_of("hard_scf")


def mean_field(case: dict):
    mol = gto.M(verbose=0, **{name: case[name] for name in ("atom", "unit", "charge", "spin", "basis", "ecp")})
    mf = (
        getattr(scf, case["method"] + "HF")(mol)
        if case["xc"] == "hf"
        else getattr(dft, case["method"] + "KS")(mol, xc=case["xc"])
    )
    if "grid_level" in case:
        mf.grids.level = case["grid_level"]
    return mf.set(init_guess=case["init_guess"] or mf.init_guess)


def is_stable(mf) -> bool:
    """Internally, by PySCF's own analysis."""
    return bool(mf.stability(return_status=True)[2])


def newton_with_stability(mf, rounds: int = 10):
    mf = mf.newton().run()
    for _ in range(rounds):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            break
        mf.kernel(orbitals, mf.mo_occ)
    return mf
