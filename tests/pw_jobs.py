"""Small pw.x jobs, and ksafbb-pw to run them."""

import contextlib
import io
import re
import shutil
from xml.etree import ElementTree

import numpy as np
from systems import ROOT

from ksafbb.interfaces.pw_command import main

SAVES = ROOT / "tests" / "data" / "saves"
SILICON = """\
&control
  pseudo_dir='../pseudos' {control}
/
&system
  ibrav=2, celldm(1)=10.3, nat=2, ntyp=1, ecutwfc=8 {system}
/
&electrons
  {electrons}
/
&ions
/
&cell
/
ATOMIC_SPECIES
Si 28 si_nc.upf
ATOMIC_POSITIONS crystal
Si 0 0 0 0 0 0
Si {x} {x} {x}
K_POINTS {kpoints}
"""
PATH = "crystal_b\n3\n0 0 0 2\n0.5 0 0 0\n0.5 0.5 0 1"


def silicon(control="", system="", electrons="", kpoints="automatic\n2 2 2 0 0 0", x=0.25):
    return SILICON.format(control=control, system=system, electrons=electrons, kpoints=kpoints, x=x)


def run(text, status=0, flags=("-in",)):
    """Run a job in the working folder, and return its text."""
    with open("job.in", "w") as stream:
        stream.write(text)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*flags, "job.in"]) == status, output.getvalue()[-1500:]
    return output.getvalue()


def copy_of_pw_x(name):
    """Put pw.x's folder into the working one, and return its input."""
    shutil.copytree(SAVES / f"{name}.save", f"{name}.save")
    return (SAVES / f"{name}.in").read_text()


def figures(pattern, text):
    return np.array([float(word) for found in re.findall(pattern, text, re.MULTILINE) for word in found.split()])


def energies(text):
    return figures(r"^! +total energy += +(\S+) Ry", text)


def levels(text):
    return figures(r"bands \(ev\):\n\n(.*)", text)


def in_xml(folder, path):
    """The numbers of all such elements of the output."""
    elements = ElementTree.parse(f"{folder}/data-file-schema.xml").findall(f"output/{path}")
    assert elements
    return np.array([float(word) for element in elements for word in element.text.split()])
