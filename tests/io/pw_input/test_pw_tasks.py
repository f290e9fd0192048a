"""What a pw.x input asks for beyond one ground state. The expected values are pw.x 7.5's."""

import json

import numpy as np
import pytest
from reading import DATA, options_of, read

from ksafbb.io.job import as_task
from ksafbb.io.task import Task
from ksafbb.workflows.relaxation.strains import free_strains

LETTERS = json.loads((DATA / "pw_x_letters.json").read_text())  # the fractions that pw.x prints


@pytest.mark.parametrize(
    ("keywords", "restart", "from_file"),
    [
        ("", False, False),
        ("ion_positions='from_file'", False, True),
        ("ion_positions='from_file', calculation='relax'", False, True),
        ("restart_mode='restart'", True, True),
        ("restart_mode='restart', calculation='relax'", True, True),
        ("restart_mode='restart', ion_positions='from_input'", True, False),
        ("calculation='nscf', ion_positions='from_input'", False, True),
        ("calculation='bands'", False, True),
    ],
)
def test_where_the_positions_come_from(keywords, restart, from_file, job):
    task = Task.of(job(keywords).info)
    assert (task.restart, task.positions_from_file) == (restart, from_file)


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ("", {}),
        ("prefix='a', disk_io='none'", {}),
        ("outdir='$SCRATCH/$UNSET', prefix='a'", {"checkpoint": "/scratch/$UNSET/a.ksafbb.h5"}),
        ("max_seconds=1.5d2", {"checkpoint": "pwscf.ksafbb.h5", "max_seconds": 150}),
        (
            "startingpot='file', disk_io='none'",
            {"checkpoint": "pwscf.ksafbb.h5", "read_only": True, "starts_from_file": True},
        ),
    ],
)
def test_where_the_state_is_kept(keywords, expected, job, monkeypatch):
    monkeypatch.setenv("SCRATCH", "/scratch")
    monkeypatch.delenv("UNSET", raising=False)
    assert Task.of(job(keywords).info) == Task("scf", **expected)


def test_both_folders_may_lie_in_the_home_folder(job, tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "Fe.upf").rename(tmp_path / "home" / "Fe.upf")
    for home in ("~", "${HOME}"):
        atoms = job(f"outdir='{home}/out', pseudo_dir='{home}'")
        assert Task.of(atoms.info).checkpoint == str(tmp_path / "home" / "out" / "pwscf.ksafbb.h5")
        assert atoms.info["pseudo"] == {"Fe": str(tmp_path.resolve() / "home" / "Fe.upf")}


def test_missing_files_stay_known_after_the_task_is_taken_off(job):
    atoms = job(species="Fe1 56 Fe.gone.upf\nFe2 56 Fe.upf\n")
    assert Task.of(as_task(atoms.info)).missing_pseudopotentials == ("Fe.gone.upf",)


@pytest.mark.parametrize("lattice", LETTERS)
def test_letters_are_pw_x_s_points(lattice, job):
    letters = Task.of(job("calculation='bands'", lattice=lattice).info).letters
    assert letters["G"] == [0, 0, 0]
    for name, point in LETTERS[lattice].items():
        assert letters[name.removeprefix("g")] == pytest.approx(point, abs=1e-5), name


@pytest.mark.parametrize("lattice", ["10, a=7, b=6.5, c=4", "11, a=5, b=4, c=6", "91, a=3, b=4, c=5"])
def test_letters_whose_points_are_not_known_say_so(lattice, job):
    task = Task.of(job("calculation='bands'", lattice=f"ibrav={lattice}").info)
    assert task.letters is None and f"ibrav={lattice[:2]}" in task.unknown_letters


def test_a_space_group_s_letters_are_those_of_its_ibrav(tmp_path):
    text = "&system calculation='bands', space_group=123, a=4, c=4, nat=1 /\nATOMIC_SPECIES\nH 1 H.upf\n"
    atoms = read(tmp_path, text + "ATOMIC_POSITIONS crystal_sg\nH 1a\n", "a.in")
    assert Task.of(atoms.info).letters["Z"] == [0, 0, 0.5]


X, Y, Z = (np.diag(axis) for axis in np.eye(3))
HEXAGONAL, ORTHORHOMBIC = "ibrav=4, a=3, c=5", "ibrav=8, a=3, b=4, c=5"


def strains_of(lattice, freedom, tmp_path):
    text = f"&system calculation='vc-relax', {lattice}, nat=1, cell_dofree='{freedom}' /\nATOMIC_SPECIES\nH 1 H.upf\n"
    atoms = read(tmp_path, text + "ATOMIC_POSITIONS crystal\nH 0 0 0\n", "a.in")
    task = Task.of(atoms.info)
    if task.refusal:
        raise ValueError(task.refusal)
    return free_strains(atoms, task.strains)


@pytest.mark.parametrize(
    ("lattice", "freedom", "strains"),
    [
        (HEXAGONAL, "ibrav+2Dxy", [X + Y]),
        (HEXAGONAL, "ibrav+xy", [X + Y]),
        (HEXAGONAL, "ibrav+c", [X + Y]),
        (HEXAGONAL, "ibrav+shape", [X + Y - 2 * Z]),
        (HEXAGONAL, "ibrav+volume", [X + Y + Z]),
        (HEXAGONAL, "ibrav+all", [X + Y, Z]),
        (HEXAGONAL, "ibrav+default", [X + Y, Z]),
        (HEXAGONAL, "epitaxial_ab", [Z]),
        (ORTHORHOMBIC, "ibrav+2Dxy", [X, Y]),
        (ORTHORHOMBIC, "ibrav+2Dshape", [X - Y]),
        (ORTHORHOMBIC, "ibrav+fixb", [X, Z]),
        (ORTHORHOMBIC, "epitaxial_bc", [X]),
        (ORTHORHOMBIC, "c", [X, Y, np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])]),
        ("ibrav=1, a=3", "epitaxial_ac", [Y]),
        ("ibrav=7, a=3, c=5", "ibrav+z", [Z]),
    ],
)
def test_cell_dofree_frees_these_strains(lattice, freedom, strains, tmp_path):
    expected = sum(np.outer(strain, strain) / np.sum(strain**2) for strain in strains)
    assert strains_of(lattice, freedom, tmp_path) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("lattice", "freedom", "cause"),
    [
        ("ibrav=1, a=3", "ibrav+2Dxy", "frees no strain"),
        ("ibrav=12, a=3, b=4, c=5, cosab=.2", "fixa", "shear along a held vector"),
        (HEXAGONAL, "b", "shear along a held vector"),
        (HEXAGONAL, "x", "other lattice vectors along those axes"),
        (HEXAGONAL, "ibrav+3D", "cell_dofree='ibrav.3D' .only"),
    ],
)
def test_other_freedoms_are_refused_by_name(lattice, freedom, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        strains_of(lattice, freedom, tmp_path)


@pytest.mark.parametrize(
    ("keywords", "lattice", "shift", "expected"),
    [
        ("tefield=T", HEXAGONAL, "1 1 0", {"symmetry": False}),
        ("tefield=T", "ibrav=1, a=3", "0 0 0", {}),
        ("tefield=T", ORTHORHOMBIC, "1 1 0", {"kstars": True}),  # the mesh holds its stars
        ("nosym_evc=T", ORTHORHOMBIC, "1 1 0", {"symmetry": False}),
        ("nosym_evc=T, nosym=T", HEXAGONAL, "1 1 0", {"symmetry": False}),
    ],
)
def test_a_mesh_that_pw_x_does_not_unfold_stays_as_it_is(keywords, lattice, shift, expected, job):
    options = options_of(job(keywords, f"K_POINTS automatic\n4 4 1 {shift}", lattice=lattice))
    assert {name: options[name] for name in ("symmetry", "kstars", "kpoints") if name in options} == expected
    assert options["kmesh"] == [4, 4, 1]


def test_nosym_evc_lists_the_stars(job):
    """pw.x finds 16 points: 12 of one star and 4 of another, with the weights 3/4 and 1/4 in all."""
    options = options_of(job("nosym_evc=T", "K_POINTS automatic\n2 2 2 1 1 1", lattice="ibrav=2, a=5"))
    assert options["symmetry"] is False and "kmesh" not in options
    assert np.array(options["kpoints"])[:, 3] == pytest.approx([1 / 16] * 16)
