"""Write the plane-wave samples in tests/data/pickles. Release 0.1.0 must be the ksafbb that Python imports.

Each sample is a pickle of an object and of what that release computed from it. The runs name their files from
tests/data, so that a sample holds no path of the machine that made it.
"""

import contextlib
import copy
import lzma
import pickle
import tempfile
from pathlib import Path

import ase.build
from ase import Atoms

import ksafbb
from ksafbb.ase import AFBB

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"
SOLVED = {"conv_tol": 1e-11}


def silicon(shift: float) -> Atoms:
    atoms = ase.build.bulk("Si", a=5.43)
    atoms.positions[1] += shift, -shift / 2, 0.0
    return atoms


def hydrogen_chain(shift: float) -> Atoms:
    return Atoms("H2", [[0, 0, 0], [0, 0, 2.2 + shift]], cell=[2.6, 2.6, 4.6], pbc=True, magmoms=[1, -1])


def scanner():
    scan = ksafbb.solve(silicon(0.0), ecut=2, **SOLVED).as_scanner()
    for shift in (0.02, 0.04):
        scan(silicon(shift))
    return scan


def with_checkpoint():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        mf = ksafbb.solve(silicon(0.04), ecut=2, smearing=0.02, checkpoint="run.h5", **SOLVED)
    mf.checkpoint = mf._saver.path = Path("run.h5")
    return mf


def findings(mf, next_geometry: Atoms) -> dict:
    """Compute what the tests compare, on a copy, so that the sample does not hold the derivatives."""
    mf = copy.deepcopy(mf)
    mf.checkpoint = None
    names = "e_tot e_free e_zero homo magnetic_moments mo_energy mo_occ kpts kweights mesh ecut scf_summary"
    found = {name: getattr(mf, name) for name in names.split()}
    found |= {"gradient": mf.nuc_grad_method().kernel(), "stress": mf.stress(), "density": mf.density().ravel()[::97]}
    found["bands"] = mf.band_structure([[0.1, 0.2, 0.3]], bands=6).energies
    found["next_geometry"] = next_geometry.todict()
    return found | {"next_energy": mf.as_scanner()(next_geometry)}


def samples():
    paw = {"pseudo": {"H": "pseudos/h_paw.upf.gz"}, "ecut": 4, "ecut_density": 24, "smearing": 0.005}
    results = {
        "gth_insulator": (ksafbb.solve(silicon(0.0), ecut=2, kmesh=(2, 2, 2), bands=5, **SOLVED), silicon(0.0)),
        "paw_magnet": (ksafbb.solve(hydrogen_chain(0.0), kmesh=(1, 1, 2), **paw, **SOLVED), hydrogen_chain(0.05)),
        "hubbard": (ksafbb.solve(silicon(0.04), ecut=2, hubbard={"Si": ("3p", 0.1)}, **SOLVED), silicon(0.06)),
        "meta_gga": (ksafbb.solve(silicon(0.04), ecut=2, xc="r2scan", **SOLVED), silicon(0.06)),
        "scanner": (scanner(), silicon(0.06)),
        "checkpointed": (with_checkpoint(), silicon(0.06)),
    }
    results["gth_insulator"][1].set_cell(1.01 * silicon(0.0).cell, scale_atoms=True)
    for name, (mf, next_geometry) in results.items():
        yield name, mf, findings(mf, next_geometry)
    atoms = silicon(0.04)
    atoms.calc = AFBB(ecut=2, **SOLVED)
    atoms.get_potential_energy()
    yield "ase_calculator", atoms, findings(atoms.calc.mean_field, silicon(0.06))


if __name__ == "__main__":
    if ksafbb.__version__ != "0.1.0":
        raise SystemExit(f"the samples are those of release 0.1.0, and Python has imported {ksafbb.__version__}")
    with contextlib.chdir(DATA):
        for name, sample, found in samples():
            Path("pickles", f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps((sample, found))))
