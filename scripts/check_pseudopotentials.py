"""A cheap run with each UPF file, beside pw.x: two atoms in a skew cell, smeared. It prints a Markdown table."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pw_x
from ase.data import atomic_numbers, covalent_radii
from measure import heading, row

import ksafbb
from ksafbb.pseudo import upf

CELL = np.array([[0.0, 0.52, 0.5], [0.5, 0.0, 0.49], [0.5, 0.5, 0.03]])
JOB = """&control
pseudo_dir='{folder}', tprnfor=.true., tstress=.true.
/
&system
ibrav=0, nat=2, ntyp=1, ecutwfc={ecut}, ecutrho={ecutrho}, occupations='smearing', degauss=0.06, nbnd={bands}
/
&electrons
conv_thr=1e-10, mixing_beta=0.4
/
ATOMIC_SPECIES
{symbol} 1.0 {name}
CELL_PARAMETERS angstrom
{cell}
ATOMIC_POSITIONS crystal
{symbol} 0 0 0
{symbol} 0.47 0.5 0.52
K_POINTS crystal
1
0.25 0.125 0.375 1
"""
TOLERANCES = {False: (1e-5, 1e-4, 3e-6), True: (5e-5, 2e-4, 5e-6)}  # by whether the file is augmented


def check(path: Path, ecut: float) -> bool:
    try:
        pseudo = upf.read(path)
        side = 4.2 * max(covalent_radii[atomic_numbers[pseudo.symbol]], 0.8) ** 0.8
        text = JOB.format(
            folder=path.parent,
            name=path.name,
            symbol=pseudo.symbol,
            ecut=2 * ecut,
            ecutrho=ecut * (16 if pseudo.augmentation else 8),
            bands=int(1.2 * pseudo.charge) + 10,
            cell="\n".join(pw_x.numbers(*vector) for vector in side * CELL),
        )
        with tempfile.TemporaryDirectory() as folder:
            (job := Path(folder, "job.in")).write_text(text)
            mf = ksafbb.solve(job)
            theirs = pw_x.run_job(job, ranks=1)
    except (ValueError, RuntimeError) as error:
        row(
            path.name,
            "",
            "",
            "",
            "",
            "",
            f"{'refused' if isinstance(error, ValueError) else 'pw.x fails'}: {error!s:.200}",
        )
        return isinstance(error, ValueError)
    ours = {"e_free": mf.e_free, "forces": -mf.nuc_grad_method().kernel(), "stress": mf.stress()}
    errors = pw_x.differences(ours, theirs)
    agrees = mf.converged and all(np.abs(errors) < TOLERANCES[bool(pseudo.augmentation)])
    row(
        path.name, pseudo.kind, mf.evaluations, *(f"{error:.0e}" for error in errors), "agrees" if agrees else "DIFFERS"
    )
    return agrees


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--ecut", type=float, default=15.0, help="in hartree")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    heading("Against pw.x, in atomic units", "File", "Kind", "Evaluations", "Energy of an atom", "Force", "Stress", "")
    verdicts = [check(path.resolve(), arguments.ecut) for path in arguments.files]
    raise SystemExit(not all(verdicts))
