"""Small systems and reference values for the tests."""

import json
from pathlib import Path

import ase.build
import numpy as np
from ase import Atoms
from pyscf import gto

ROOT = Path(__file__).resolve().parent.parent
MOLECULES = ROOT / "molecules"
PSEUDOS = ROOT / "tests" / "data" / "pseudos"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def reference(name):
    return json.loads((MOLECULES / "reference" / f"{name}.json").read_text())


def path_of(system):
    return MOLECULES / f"{system}.xyz"


def water(**options):
    return gto.M(**{"atom": WATER, "basis": "6-31g", "verbose": 0} | options)


def silicon(rattle=0.0):
    atoms = ase.build.bulk("Si", a=5.43)
    atoms.positions[1] += rattle * np.array([1.0, -0.6, 0.3])
    return atoms


def aluminium():
    return ase.build.bulk("Al", a=4.05)


def zirconium_phosphide():
    """Stretched rock salt with one d electron, which a cubic state shares among three orbitals."""
    return ase.Atoms("ZrP", [[0, 0, 0], [2.9, 0, 0]], cell=2.9 * (1 - np.eye(3)), pbc=True, magmoms=[1, 0])


ORBITAL_ORDER = {
    "ecut": 6,
    "kmesh": (2, 2, 2),
    "smearing": 0.003,
    "pseudo": {"Zr": "gth-pade-q4"},
    "hubbard": {"Zr": ("4d", 0.25)},
}


def boxed_water():
    positions = [[2.0, 2.1, 2.3], [2.1, 2.86, 1.7], [1.95, 1.3, 1.75]]
    return Atoms("OH2", positions, cell=[[4.2, 0, 0], [0.4, 4.5, 0], [0.2, -0.3, 4.0]], pbc=True)


def random_matrix(generator, shape, is_complex=False):
    return generator.standard_normal(shape) + (1j * generator.standard_normal(shape) if is_complex else 0)


def upf_files(**names):
    """By element, from those that tests/data/pseudos holds."""
    return {symbol: str(PSEUDOS / f"{name}.upf.gz") for symbol, name in names.items()}


def silicon_carbide(rattle=0.0):
    atoms = ase.build.bulk("SiC", "zincblende", a=4.36)
    atoms.positions[1] += rattle * np.array([1.0, -0.6, 0.3])
    return atoms


def gradient_of(mf):
    return mf.nuc_grad_method().kernel()


def silicon_job(
    calculation="scf",
    to="job.in",
    control="",
    x=0.255,
    alat=10.2,
    ecutwfc=6,
    points="automatic\n1 1 1 1 1 1",
    further="",
):
    """Write a small pw.x input, whose second atom is moved along [111] unless x is 0.25. Returns its name."""
    Path(to).parent.mkdir(exist_ok=True)
    Path(to).write_text(
        f"&control calculation='{calculation}', {control} /\n"
        f"&system ibrav=2, celldm(1)={alat}, nat=2, ntyp=1, ecutwfc={ecutwfc} /\n&electrons /\n{further}\n"
        f"ATOMIC_SPECIES\nSi 28 si_nc.upf\nATOMIC_POSITIONS crystal\nSi 0 0 0\nSi {x} {x} {x}\nK_POINTS {points}\n"
    )
    return to
