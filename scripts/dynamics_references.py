"""Records pw.x's short trajectories with each thermostat that draws no random numbers, in tests/data/dynamics.json.

QE_BIN names the folder of pw.x 7.5.
"""

import gzip
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"
JOB = """\
&control
  calculation='md', dt=60, nstep={steps}, pseudo_dir='{pseudos}' {control}
/
&system
  ibrav=2, celldm(1)=10.3, nat=2, ntyp=1, ecutwfc=8, nosym=.true.
/
&electrons
  conv_thr=1e-10
/
&ions
  ion_velocities='from_input', {ions}
/
ATOMIC_SPECIES
Si1 20 si_nc.upf
ATOMIC_POSITIONS crystal
Si1 0 0 0 {flags}
Si1 0.24 0.25 0.26
ATOMIC_VELOCITIES a.u.
Si1 {first}
Si1 -3e-4 2e-4 -1e-4
K_POINTS automatic
1 1 2 0 0 0
"""
CASES = {
    "constant energy": "",
    "fixed": "ion_temperature='rescale-v', tempw=200",
    "rescaling": "ion_temperature='rescaling', tempw=600, tolp=150",
    "rescale-v": "ion_temperature='rescale-v', tempw=200, nraise=2",
    "rescale-T": "ion_temperature='rescale-T', tempw=900, delta_t=0.8",
    "reduce-T": "ion_temperature='reduce-T', tempw=900, delta_t=-200, nraise=2",
    "berendsen": "ion_temperature='berendsen', tempw=200, nraise=3",
    "nose": "ion_temperature='nose', tempw=200, fnosep=4",
}


def job(case: str, steps: int = 6, control: str = "", pseudos: str = "../pseudos") -> str:
    flags, first = ("0 1 0", "0 -2e-4 0") if case == "fixed" else ("", "3e-4 -2e-4 1e-4")
    return JOB.format(steps=steps, pseudos=pseudos, control=control, ions=CASES[case], flags=flags, first=first)


def figures(text: str) -> dict[str, list[float]]:
    """The energies in rydberg, the temperatures, and the second atom's crystal coordinates after each step."""
    patterns = {
        "energies": r"^! +total energy += +(\S+)",
        "temperatures": r"^ +temperature += +(\S+)",
        "positions": r"^ATOMIC_POSITIONS.*\n.*\nSi1(.*)",
    }
    found = {name: " ".join(re.findall(pattern, text, re.MULTILINE)) for name, pattern in patterns.items()}
    return {name: [float(word) for word in words.split()] for name, words in found.items()}


def of_pw_x(case: str) -> dict[str, list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "si_nc.upf").write_bytes(gzip.decompress((DATA / "pseudos" / "si_nc.upf.gz").read_bytes()))
        program = Path(os.environ["QE_BIN"], "pw.x")
        done = subprocess.run([program], input=job(case, pseudos="."), cwd=folder, capture_output=True, text=True)
    return figures(done.stdout)


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(of_pw_x(case))}" for case in CASES)
    (DATA / "dynamics.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
