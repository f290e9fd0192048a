"""Our pressure with PseudoDojo beside published equations of state (Bosoni et al., Nat. Rev. Phys. 6, 45, 2024).

The protocol is PBE without spin and Fermi-Dirac smearing of 0.00225 Ha. The published k-mesh has a spacing of 0.06/Å.
Ours is refined towards that, until a step changes the pressure by less than 0.03% of the bulk modulus.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms, units
from measure import heading, row

import ksafbb

CRYSTALS = (
    "Li-X/BCC Be-X/FCC C-X/Diamond Al-X/FCC Si-X/Diamond Ge-X/Diamond Kr-X/FCC Xe-X/FCC Li-X2O Na-X2O K-X2O Rb-X2O "
    "Be-XO Mg-XO Ca-XO Zn-XO Sr-XO Ba-XO Pb-XO Si-XO2 Ti-XO2 Ge-XO2 Zr-XO2 Sn-XO2 Hf-XO2 W-XO3"
)
SPACINGS = (0.44, 0.33, 0.25, 0.19, 0.145, 0.11, 0.08, 0.06)  # 1/Å
SETTLED, TARGET = 3e-4, 1e-3  # of the bulk modulus
ENOUGH = 24  # crystals that agree
GPA = units.GPa / (units.Hartree / units.Bohr**3)


def crystal(prototype: dict, element: str, volume: float) -> Atoms:
    symbols = [element if symbol == "X" else symbol for symbol in prototype["symbols"]]
    return Atoms(
        symbols, scaled_positions=prototype["fractions"], cell=np.array(prototype["cell"]) * volume ** (1 / 3), pbc=True
    )


def check(name: str, data: dict, pseudo: str) -> bool:
    entry, (element, _, prototype) = data["crystals"][name], name.partition("-")
    atoms, modulus, pressures = crystal(data["prototypes"][prototype], element, entry["volume"]), entry["pw_x"][1], []
    for spacing in SPACINGS:
        mf = ksafbb.solve(atoms, pseudo=pseudo, kspacing=spacing * units.Bohr, smearing=0.00225, conv_tol=1e-10)
        pressures.append(-np.trace(mf.stress()) / 3 / GPA)
        if len(pressures) > 1 and abs(pressures[-1] - pressures[-2]) < SETTLED * modulus:
            break
    error = (pressures[-1] - entry["pw_x_pressure"]) / modulus
    # Murnaghan's equation leads from the listed volume to ours at no pressure.
    slope = entry["pw_x"][2]
    volume = entry["volume"] * (1 + slope * pressures[-1] / modulus) ** (1 / slope)
    shares = abs(pressures[-1] - pressures[-2]) / modulus, error, volume / entry["all_electron"][0] - 1
    row(
        name,
        f"{mf.ecut:g}",
        spacing,
        f"{pressures[-1]:.3f}",
        f"{entry['pw_x_pressure']:.3f}",
        *(f"{100 * s:.3f}" for s in shares),
    )
    return mf.converged and abs(error) < TARGET


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="acwf.json: the prototypes, and each crystal's fits and pressure")
    parser.add_argument("crystals", nargs="*", default=CRYSTALS.split(), help="such as Si-X/Diamond or Mg-XO")
    parser.add_argument("--pseudo", default="dojo")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    columns = "Last step / % of B0", "Difference / % of B0", "V0 against all-electron / %"
    heading("Pressure in GPa at the listed volume", "Crystal", "ecut", "Spacing / Å^-1", "ksafbb", "pw.x", *columns)
    published = json.loads(arguments.data.read_text())
    verdicts = [check(name, published, arguments.pseudo) for name in arguments.crystals]
    print(f"\n{sum(verdicts)} of {len(verdicts)} agree to {TARGET:.1%} of the bulk modulus.")
    raise SystemExit(sum(verdicts) < min(len(verdicts), ENOUGH))
