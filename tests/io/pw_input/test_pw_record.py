"""The typed record of a pw.x input, and the files that are none."""

import dataclasses

import pytest
from ase.units import Bohr
from reading import read

from ksafbb.io.pw_input import parse_input

TEXT = """&control prefix='si', outdir='out', pseudo_dir='ps', disk_io='Low', verbosity='high', tstress=T /
&system ibrav=0, celldm(1)=10, nat=1, ntyp=1, ecutwfc=20, nspin=2, starting_magnetization(1)=.5 /
&electrons conv_thr=1d-9, startingpot='file' /
ATOMIC_SPECIES
Si 28.086 Si.upf
CELL_PARAMETERS
1 0 0
0 1 0
0 0 2
ATOMIC_POSITIONS bohr
Si 1 0 0
K_POINTS
"""


def test_the_record_keeps_pw_x_s_names_and_units(tmp_path):
    pw = parse_input((TEXT + "2\n0 0 .25 1\n.5 0 0 3\n").replace("\n", "\r\n").encode(), tmp_path)
    assert (pw.prefix, pw.outdir, pw.control.pseudo_dir, pw.control.disk_io) == ("si", "out", "ps", "low")
    assert (pw.control.verbosity, pw.control.tstress, pw.control.tprnfor) == ("high", True, False)
    assert (pw.electrons.conv_thr, pw.electrons.startingpot, pw.electrons.startingwfc) == (1e-9, "file", None)
    assert (pw.system.ecutwfc, pw.system.starting_magnetization) == (20, {1: 0.5})
    assert pw.species == (("Si", "Si", 28.086, "Si.upf", None),)
    assert (pw.geometry.ibrav, pw.geometry.cell_unit, pw.geometry.position_unit) == (0, "alat", "bohr")
    assert pw.geometry.alat == pytest.approx(10 * Bohr)
    assert (pw.kpoints.kind, pw.kpoints.points, pw.kpoints.weights) == ("tpiba", ((0, 0, 0.25), (0.5, 0, 0)), (1, 3))
    with pytest.raises(dataclasses.FrozenInstanceError):
        pw.system.ecutwfc = 30


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        ("automatic\n3*2 3*1", {"mesh": (2, 2, 2), "shift": (1, 1, 1)}),
        ("automatic\n2*4,1,3*0", {"mesh": (4, 4, 1), "shift": (0, 0, 0)}),
        ("automatic\n2 2 2 1 1 1/", {"shift": (1, 1, 1)}),
        ("automatic\n2 3 4 /", {"mesh": (2, 3, 4), "shift": (0, 0, 0)}),
        ("automatic\n2,3,4,,,,", {"mesh": (2, 3, 4), "shift": (0, 0, 0)}),
        ("tpiba\n2\n3*0.25 1\n2*.1 2.5-1 1q0", {"points": ((0.25,) * 3, (0.1, 0.1, 0.25)), "weights": (1, 1)}),
        ("crystal_b\n2\n3*0 10\nX 1", {"points": ((0, 0, 0), "X"), "weights": (10, 1)}),
        ("crystal\n1\n1/3 1/3 0 1", {"fault": "line 14: '1/3' is not a finite number"}),  # pw.x stops at the slash
    ],
)
def test_k_points_in_fortran_s_forms(card, expected):
    kpoints = parse_input(TEXT.replace("K_POINTS\n", f"K_POINTS {card}\n")).kpoints
    assert {name: getattr(kpoints, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("ecutwfc=20", "ecutwfc=.2+2"),
        ("ecutwfc=20", "ecutwfc=2Q1"),
        ("ecutwfc=20", "ecutwfc ! in Ry\n = 20"),
        ("ecutwfc=20", "ecutwfc=20, nbnd=1*, tot_charge=,"),
        ("tstress=T", "tstress=Truly, tprnfor=.f"),
        ("outdir='out'", "outdir='o\nut'"),
        ("/\n&electrons", "/ &electrons"),
        ("n(1)=.5", "n(:)=.5"),
        ("n(1)=.5", "n(1:3:2)=.5 1*"),
    ],
)
def test_namelists_in_fortran_s_forms(old, new):
    plain, typed = parse_input(TEXT), parse_input(TEXT.replace(old, new))
    assert old in TEXT
    assert (typed.control, typed.system, typed.electrons) == (plain.control, plain.system, plain.electrons)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("phonons\n&inputph\n prefix='a'\n/\n0 0 0\n", "an input of ph.x"),
        ("&DOS\n prefix='a'\n/\n", "dos.x.*ksafbb dos"),
        ("&inputpp\n/\n&plot\n/\n", "pp.x"),
        (f"BEGIN\nBEGIN_PATH_INPUT\n&PATH\n/\nEND_PATH_INPUT\n{TEXT}", "neb.x"),
        ("\n     Program PWSCF v.7.5 starts on  1Jan2026\n", "an output of Quantum ESPRESSO's PWSCF"),
        ("&GLOBAL\n PROJECT water\n&END\n", "pw.x input: the namelist &system is missing"),
    ],
)
def test_the_files_of_other_programs_are_named(text, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        read(tmp_path, text, "job.in")
