"""A written structure reads back as the same job, at its new geometry."""

import gzip
import os
import re
import subprocess
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from reading import options_of, read
from systems import ROOT

import ksafbb
from ksafbb.io.job import as_task
from ksafbb.io.structures.constraints import free_directions
from ksafbb.io.task import Task
from ksafbb.io.write import StructureWriter

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:calculation=")

JOB = """&control calculation='vc-relax', title='it''s', pseudo_dir='{folder}', restart_mode='restart', nstep=0 /
&system {lattice}, nat=2, ntyp=2, ecutwfc=8, occupations='smearing', degauss=.02, smearing='mv'
 nspin=2, starting_magnetization=.25, -.125 /
&electrons mixing_beta=.3 /
&cell cell_dofree='{freedom}', press=10 /
ATOMIC_SPECIES
A 28 Si.upf
Si 28 Si.upf
ATOMIC_POSITIONS alat
A 0 0 0 0 0 0
Si .25 .25 .3 1 0 1
K_POINTS {points}
HUBBARD atomic
U A-3p 2.0
"""
MESH, LIST = "automatic\n1 1 2 0 0 1", "tpiba\n2\n0 0 0 1\n.1 .2 .3 3"


@pytest.fixture
def pseudos(tmp_path):
    folder = tmp_path.resolve() / 'donn\u00e9es \\ "in bohr"'
    folder.mkdir()
    (folder / "Si.upf").write_text('<PP_HEADER element="Si" z_valence="4"/>')
    return folder


def job_in(tmp_path, folder, lattice="ibrav=2, a=5.4", freedom="all", points=MESH):
    return read(tmp_path, JOB.format(folder=folder, lattice=lattice, freedom=freedom, points=points), "job.in")


def moved(start, strain):
    atoms = start.copy()
    atoms.info = as_task(atoms.info)
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    atoms.positions[-1] += [0.01, 0, 0.02]
    return atoms


def written(path, start, frame, source=None, **options):
    StructureWriter(path.name, start, False, source, options).write(path, [frame])
    return ksafbb.read(path)


def assert_same_atoms(found, expected):
    assert found.get_chemical_symbols() == expected.get_chemical_symbols()
    assert found.cell.array == pytest.approx(expected.cell.array, abs=1e-7)
    assert found.positions == pytest.approx(expected.positions, abs=1e-7)
    assert found.get_initial_magnetic_moments() == pytest.approx(expected.get_initial_magnetic_moments())
    assert free_directions(found) == pytest.approx(free_directions(expected))


@pytest.mark.parametrize("name", ["next.xyz", "next.traj", "next.in", "next.pwi.gz"])
@pytest.mark.parametrize("points", [MESH, LIST])
def test_labels_paths_and_options_are_kept(name, points, pseudos, tmp_path):
    start = job_in(tmp_path, pseudos, points=points)
    frame = moved(start, [[0.01, 0.02, 0], [0.02, 0, 0], [0, 0, 0]])
    again = written(tmp_path / name, frame, frame, tmp_path / "job.in")
    assert_same_atoms(again, frame)
    assert again.arrays["species"].tolist() == ["Si_A", "Si"]
    found, expected = options_of(again), options_of(start)
    assert np.array(found.pop("kpoints", 0)) == pytest.approx(np.array(expected.pop("kpoints", 0)))
    assert found.pop("hubbard").keys() == expected.pop("hubbard").keys() and found == expected
    assert again.info["hubbard"]["Si_A"][1] == pytest.approx(start.info["hubbard"]["Si_A"][1])


def test_ase_s_own_xyz_keeps_an_accent_in_a_path(tmp_path):
    atoms = ase.Atoms("H", info={"pseudo": {"H": "/donn\u00e9es/H.upf"}})
    atoms.write(tmp_path / "a.xyz")
    assert ksafbb.read(tmp_path / "a.xyz").info == atoms.info


@pytest.mark.parametrize(
    ("lattice", "strain"),
    [
        ("ibrav=2, a=5.4", [0.01, 0.01, 0.01]),
        ("ibrav=4, a=3, c=6", [0.01, 0.01, -0.02]),
        ("ibrav=5, a=4, cosab=.3", [0.01, 0.01, -0.02]),
        ("ibrav=-13, a=4, b=5, c=6, cosac=.2", [0.01, 0.03, -0.02]),
    ],
)
def test_the_next_input_keeps_its_task_and_an_ibrav_that_still_fits(lattice, strain, pseudos, tmp_path):
    start = job_in(tmp_path, pseudos, lattice, "ibrav")
    frame = moved(start, np.diag(strain))
    again = written(tmp_path / "next.in", start, frame, tmp_path / "job.in")
    assert_same_atoms(again, frame)
    old, new = Task.of(start.info), Task.of(again.info)
    assert (new.calculation, new.strains, new.pressure) == ("vc-relax", old.strains, 1.0)
    assert old.positions_from_file and not new.positions_from_file
    assert "mixing_beta = .3" in (tmp_path / "next.in").read_text()


def test_flags_replace_the_job_s_keywords(pseudos, tmp_path):
    start, given = job_in(tmp_path, pseudos), {"ecut": 7.0, "kmesh": [3, 3, 3], "xc": "lda,pz", "smearing": 0.02}
    found = options_of(written(tmp_path / "next.in", start, start, tmp_path / "job.in", **given))
    assert found | given == found and found["smearing_method"] == "cold" and "kshift" not in found


def test_a_structure_becomes_an_scf_job_with_a_species_for_each_moment(pseudos, tmp_path):
    start = ase.build.bulk("Si")
    start.set_initial_magnetic_moments([2, -0.5])
    given = {"ecut": 6, "kmesh": [2, 2, 2], "smearing": 0.01, "pseudo": {"Si": str(pseudos / "Si.upf")}, "disp": "d3bj"}
    again = written(tmp_path / "si.in", start, start, **given, hubbard={"Si": ("p", 0.1)}, verbose=3)
    assert_same_atoms(again, start)
    found = options_of(again)
    assert found | given == found and found["smearing_method"] == "fermi"
    assert found["hubbard"] == {"Si": ("3p", pytest.approx(0.1))} and found["hubbard_projectors"] == "ortho-atomic"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pseudo": "gth-pbe"}, "needs a UPF file for Si"),
        ({"dipole": 2}, "dipole=2"),
        ({"xc": "wb97x"}, "wb97x"),
        ({"xc": "x3lyp"}, "another functional"),
    ],
)
def test_what_a_pw_x_input_cannot_say_is_refused_at_once(change, cause, pseudos):
    with pytest.raises(ValueError, match=cause):
        StructureWriter(
            "si.in", ase.build.bulk("Si"), False, None, {"ecut": 6, "pseudo": str(pseudos / "Si.upf")} | change
        )


@pytest.mark.parametrize(
    ("given", "line"),
    [
        ({"xc": "hse06"}, "screening_parameter = 0.11"),
        ({"kmesh": (2, 1, 1)}, "nosym = .true."),
        ({"hubbard": {"Si": ("p", 0.1)}}, "K_POINTS automatic\n1 1 1 0 0 0"),  # pw.x stops at K_POINTS gamma
    ],
)
def test_the_next_input_states_what_pw_x_would_do_otherwise(given, line, pseudos, tmp_path):
    start, common = ase.build.bulk("Si"), {"ecut": 6, "pseudo": str(pseudos / "Si.upf")}
    written(tmp_path / "plain.in", start, start, **common, kmesh=(2, 2, 2))
    written(tmp_path / "si.in", start, start, **common, **given)
    assert line in (tmp_path / "si.in").read_text() and line not in (tmp_path / "plain.in").read_text()


@pytest.mark.parametrize("smearing", [None, 0.01])
def test_a_moment_of_minus_one_stays_fixed(smearing, pseudos, tmp_path):
    start, given = ase.build.bulk("Si"), {"ecut": 6, "pseudo": str(pseudos / "Si.upf"), "charge": 1, "spin": -1}
    assert options_of(written(tmp_path / "si.in", start, start, **given, smearing=smearing))["spin"] == -1


def test_values_follow_their_species_and_a_free_moment_stays_free(pseudos, tmp_path):
    text = JOB.format(folder=pseudos, lattice="ibrav=2, a=5.4", freedom="all", points=MESH)
    text = text.replace("nspin=2", "nspin=2, tot_magnetization=-1, starting_charge(2)=.3")
    start = read(tmp_path, text.replace("A 28 Si.upf\nSi 28 Si.upf", "Si 28 Si.upf\nA 28 Si.upf"), "job.in")
    written(tmp_path / "next.in", start, start, tmp_path / "job.in")
    text = (tmp_path / "next.in").read_text()
    assert "ATOMIC_SPECIES\nA " in text and re.findall("starting_charge.*", text) == ["starting_charge(1) = .3"]
    assert "tot_magnetization" not in text


def test_the_goal_of_a_relaxation_replaces_the_job_s(pseudos, tmp_path):
    start, goal = job_in(tmp_path, pseudos), {"fmax": 0.02, "smax": 0.3, "pressure": 5.0, "max_steps": 7}
    task = Task.of(written(tmp_path / "next.in", start, start, tmp_path / "job.in", **goal).info)
    assert {name: getattr(task, name) for name in goal} == pytest.approx(goal)
    fixed = written(tmp_path / "fixed.in", start, start, tmp_path / "job.in", cell=False)
    free = written(tmp_path / "free.in", fixed, fixed, tmp_path / "fixed.in", cell=True)
    assert [Task.of(atoms.info).calculation for atoms in (fixed, free)] == ["relax", "vc-relax"]


def test_a_format_without_labels_says_so(pseudos, tmp_path):
    start = job_in(tmp_path, pseudos)
    start.set_constraint()
    with pytest.warns(UserWarning, match="cannot state the labels"):
        StructureWriter("a.cif", start, False, None, {})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the magnetic order")
@pytest.mark.parametrize(("freedom", "points", "shear"), [("ibrav", MESH, 0), ("all", LIST, 0.02)])
def test_pw_x_runs_the_next_input_to_our_energy(freedom, points, shear, tables, tmp_path):
    if not (programs := os.environ.get("QE_BIN")):
        pytest.skip("QE_BIN names no folder with pw.x")
    start = job_in(tmp_path, tables / "pseudos" / "dojo", freedom=freedom, points=points)
    frame = moved(start, 0.01 * np.eye(3) + shear * np.eye(3)[::-1])
    path = tmp_path / "next.in"
    gaussian = {"smearing_method": "gaussian"}  # cold smearing can have several Fermi levels on so few k-points
    written(path, start, frame, tmp_path / "job.in", **gaussian)
    path.write_text(path.read_text().replace("nstep = 0", "nstep = 1"))
    log = subprocess.run([Path(programs, "pw.x"), "-in", path], cwd=tmp_path, capture_output=True, text=True).stdout
    energy = float(re.search(r"^! +total energy += +(\S+)", log, re.MULTILINE)[1]) / 2
    assert ksafbb.solve(frame, **gaussian).e_free == pytest.approx(energy, abs=1e-5)


def test_a_folder_s_file_is_named_in_the_next_input(tmp_path):
    folder = tmp_path.resolve() / "table"
    folder.mkdir()
    (folder / "Si.upf").write_bytes(gzip.decompress((ROOT / "tests/data/pseudos/si_nc.upf.gz").read_bytes()))
    start = ase.build.bulk("Si")
    again = written(tmp_path / "si.in", start, start, ecut=6, pseudo=str(folder))
    assert again.info["pseudo"] == {"Si": str(folder / "Si.upf")}
