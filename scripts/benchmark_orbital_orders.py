"""Compares the search for the lowest DFT+U state with one start, and with a scan of all diagonal occupations.

Usage: python scripts/benchmark_orbital_orders.py [--scan] [NAME ...]. KSAFBB_TEST_DATA names a folder with
pseudos/sssp. The cutoffs and k-meshes are the least that show the orbital orders. Times are CPU seconds.

The scans are costly, and so their free energies are kept in orbital_order_scans.json. --scan makes them anew.
"""

import argparse
import itertools
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from measure import heading, row

import ksafbb

SCANS = Path(__file__).with_name("orbital_order_scans.json")


class Compound(NamedTuple):
    atoms: Atoms  # the first one's element has the U
    shell: str
    electrons: int  # in the ion's shell
    u: float  # eV
    ecut: float = 14
    kmesh: tuple[int, int, int] = (2, 2, 2)


def magnet(atoms: Atoms, *moments: float) -> Atoms:
    atoms.set_initial_magnetic_moments(np.pad(moments, (0, len(atoms) - len(moments))))
    return atoms


def crystal(formula: str, cell: Any, *fractions: Any) -> Atoms:
    return Atoms(formula, scaled_positions=fractions, cell=cell, pbc=True)


def rhenium_trioxide(formula: str, a: float) -> Atoms:
    return crystal(formula, [a] * 3, [0] * 3, *np.eye(3) / 2)


def perovskite(formula: str, a: float) -> Atoms:
    """Return the cubic cell. The formula names the octahedral ion first."""
    return crystal(formula, [a] * 3, [0] * 3, [0.5] * 3, *np.eye(3) / 2)


def half_heusler(formula: str, a: float) -> Atoms:
    return crystal(formula, a * (1 - np.eye(3)) / 2, *np.outer([0, 0.25, 0.75], np.ones(3)))


def type_two(formula: str, a: float) -> Atoms:
    """Return rock salt in the cell of its antiferromagnetic order of type II."""
    return crystal(formula, a * (np.eye(3) + 1) / 2, *np.outer([0, 0.5, 0.25, 0.75], np.ones(3)))


def layered(formula: str, a: float, c: float, z: float) -> Atoms:
    """Return the structure of LiCoO2 in its rhombohedral cell. `a` and `c` are those of the hexagonal one."""
    angles = 2 * np.pi * np.arange(3) / 3
    cell = np.column_stack([a / 3**0.5 * np.cos(angles), a / 3**0.5 * np.sin(angles), [c / 3] * 3])
    return crystal(formula, cell, *np.outer([0, 0.5, z + 0.5, 0.5 - z], np.ones(3)))


def bismuth_trifluoride(formula: str, a: float) -> Atoms:
    return crystal(formula, a * (1 - np.eye(3)) / 2, *np.outer([0, 0.25, 0.5, 0.75], np.ones(3)))


def rutile(formula: str, a: float, c: float, x: float) -> Atoms:
    anions = [x, x, 0], [-x, -x, 0], [0.5 + x, 0.5 - x, 0.5], [0.5 - x, 0.5 + x, 0.5]
    return crystal(formula, [a, a, c], [0] * 3, [0.5] * 3, *anions)


TUNED_ON = {
    "FeO": Compound(magnet(bulk("FeO", "rocksalt", a=4.33), 4), "3d", 6, 5, ecut=18),
    "CoO": Compound(magnet(bulk("CoO", "rocksalt", a=4.26), 3), "3d", 7, 5),
    "CoO-AFM": Compound(magnet(type_two("Co2O2", 4.26), 3, -3), "3d", 7, 5),
    "TiF3": Compound(magnet(rhenium_trioxide("TiF3", 3.9), 1), "3d", 1, 4, ecut=12),
    "CeN": Compound(magnet(bulk("CeN", "rocksalt", a=5.1), 1), "4f", 1, 5),
    "TiO": Compound(magnet(bulk("TiO", "rocksalt", a=4.3), 2), "3d", 2, 5, ecut=12),
    "CrO": Compound(magnet(bulk("CrO", "rocksalt", a=4.3), 4), "3d", 4, 4, ecut=12, kmesh=(3, 3, 3)),
    "NiO-zincblende": Compound(magnet(bulk("NiO", "zincblende", a=4.5), 2), "3d", 8, 6),
    "CoF3": Compound(magnet(rhenium_trioxide("CoF3", 3.8), 4), "3d", 6, 5),
    "CeP": Compound(magnet(bulk("CeP", "rocksalt", a=5.93), 1), "4f", 1, 6),
    "FeF2-AFM": Compound(magnet(rutile("Fe2F4", 4.70, 3.31, 0.30), 4, -4), "3d", 6, 5, ecut=18, kmesh=(1, 1, 2)),
    "CrO-zincblende": Compound(magnet(bulk("CrO", "zincblende", a=4.65), 4), "3d", 4, 4, ecut=12),
    "CuO": Compound(magnet(bulk("CuO", "rocksalt", a=4.25), 1), "3d", 9, 7, ecut=18),
    "CrF2-fluorite": Compound(magnet(bulk("CrF2", "fluorite", a=5.3), 4), "3d", 4, 4, ecut=12),
    "FeF2-fluorite": Compound(magnet(bulk("FeF2", "fluorite", a=5.2), 4), "3d", 6, 5, ecut=18),
    "MnF3": Compound(magnet(rhenium_trioxide("MnF3", 3.85), 4), "3d", 4, 4, ecut=12),
    "NiF3": Compound(magnet(rhenium_trioxide("NiF3", 3.75), 3), "3d", 7, 6),
    "TiLiO2": Compound(magnet(layered("TiLiO2", 2.95, 14.5, 0.243), 1), "3d", 1, 4, ecut=12),
    "CeO": Compound(magnet(bulk("CeO", "rocksalt", a=5.15), 1), "4f", 1, 5),
    "CeAs": Compound(magnet(bulk("CeAs", "rocksalt", a=6.08), 1), "4f", 1, 6),
    "CeF3": Compound(magnet(bismuth_trifluoride("CeF3", 5.85), 1), "4f", 1, 5),
    "FeO-AFM": Compound(magnet(type_two("Fe2O2", 4.33), 4, -4), "3d", 6, 5, ecut=18),
}
# These were chosen after the search had been tuned on the others, and have led to no change in it.
HELD_OUT = {
    "ZrF3": Compound(magnet(rhenium_trioxide("ZrF3", 4.1), 1), "4d", 1, 4, ecut=12),
    "MnLiO2": Compound(magnet(layered("MnLiO2", 2.93, 14.4, 0.243), 4), "3d", 4, 4, ecut=12),
    "CrF2-AFM": Compound(magnet(rutile("Cr2F4", 4.75, 3.45, 0.30), 4, -4), "3d", 4, 4, ecut=12, kmesh=(1, 1, 2)),
    "NiF2-fluorite": Compound(magnet(bulk("NiF2", "fluorite", a=5.0), 2), "3d", 8, 6),
    "FeO-zincblende": Compound(magnet(bulk("FeO", "zincblende", a=4.6), 4), "3d", 6, 5, ecut=18),
    "CoNaF3": Compound(magnet(perovskite("CoNaF3", 3.95), 3), "3d", 7, 5),
    "CeS": Compound(magnet(bulk("CeS", "rocksalt", a=5.78), 1), "4f", 1, 6),
    "CeOF": Compound(magnet(half_heusler("CeOF", 5.7), 1), "4f", 1, 5),
}
COMPOUNDS = TUNED_ON | HELD_OUT


def solve(compound: Compound, **options: Any) -> tuple[float, float]:
    """Return the free energy and the CPU seconds."""
    began = time.process_time()
    mean_field = ksafbb.solve(
        compound.atoms,
        pseudo=Path(os.environ["KSAFBB_TEST_DATA"], "pseudos", "sssp"),
        ecut=compound.ecut,
        ecut_density=5 * compound.ecut,
        kmesh=compound.kmesh,
        smearing=0.0025,
        smearing_method="gaussian",
        hubbard={compound.atoms[0].symbol: (compound.shell, compound.u / units.Hartree)},
        **options,
    )
    return mean_field.e_free, time.process_time() - began


def scan(compound: Compound) -> list[float]:
    """Start from each diagonal high-spin occupation, the same on all ions, with no symmetry."""
    size, moments = {"d": 5, "f": 7}[compound.shell[-1]], compound.atoms.get_initial_magnetic_moments()
    full, rest = divmod(compound.electrons, size)
    energies = []
    for chosen in itertools.combinations(range(size), rest):
        partly = np.isin(range(size), chosen).astype(float)
        spins = [np.ones(size), partly] if full else [partly, np.zeros(size)]
        stated = {int(atom): spins[:: int(np.sign(moments[atom]))] for atom in np.flatnonzero(moments)}
        energies.append(solve(compound, hubbard_occupations=stated, symmetry=False, max_cycle=100)[0])
    return energies


def scan_of(name: str, anew: bool) -> list[float]:
    """Return a compound's scan from the file, after adding it there if need be."""
    scans = json.loads(SCANS.read_text())
    if anew or name not in scans:
        scans[name] = [round(energy, 8) for energy in scan(COMPOUNDS[name])]
        SCANS.write_text("{\n" + ",\n".join(f' "{key}": {json.dumps(own)}' for key, own in scans.items()) + "\n}\n")
    return scans[name]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*COMPOUNDS])
    parser.add_argument("--scan", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # of the low cutoffs
    columns = "Default / Ha", "One start / mHa above", "Scan / mHa above", "Scanned", "One start / s", "Times as long"
    heading("Orbital orders", "Compound", *columns)
    for name in arguments.names:
        compound = COMPOUNDS[name]
        solve(compound, starts=1, max_cycle=0)  # reads the files, so that neither side pays for it
        (one, seconds), (default, searching) = solve(compound, starts=1), solve(compound)
        scanned = scan_of(name, arguments.scan)
        above = (f"{1e3 * (energy - default):.3f}" for energy in (one, min(scanned)))
        row(name, f"{default:.6f}", *above, len(scanned), seconds, searching / seconds)


if __name__ == "__main__":
    main()
