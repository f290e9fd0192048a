"""Noncollinear spin in pw.x's input, read and written."""

import numpy as np
import pytest
from ase import Atoms
from reading import options_of

import ksafbb
from ksafbb.core.convert import structure_of
from ksafbb.io.write import StructureWriter

CANTED = "starting_magnetization=.25, -.125, angle1=90, 30, angle2(1)=120"
MOMENTS = np.array([[-2, 2 * 3**0.5, 0], [-1, 0, -(3**0.5)]])  # of a valence of 16


@pytest.mark.parametrize("switch", ["noncolin=.true.", "nspin=4", "noncolin=T, lspinorb=T, starting_spin_angle=T"])
def test_angles_give_vector_moments(switch, job):
    atoms = job(f"{switch}, {CANTED}")
    options = options_of(atoms)
    assert atoms.get_initial_magnetic_moments() == pytest.approx(MOMENTS)
    assert options["noncollinear"] and options.get("spin_orbit", False) == ("lspinorb" in switch)


def test_angles_do_not_count_in_a_collinear_job(job):
    assert job(f"nspin=2, {CANTED}").get_initial_magnetic_moments() == pytest.approx([4, -2])


@pytest.mark.parametrize("keyword", ["nspin=2", "tot_magnetization=0"])
def test_what_pw_x_does_not_take_with_spinors_is_refused(keyword, job):
    with pytest.raises(ValueError, match=f"{keyword}.*noncollinear"):
        options_of(job(f"noncolin=.true., {keyword}"))


@pytest.mark.parametrize("name", ["new.in", "new.xyz", "new.traj"])
def test_a_written_job_has_the_same_moments(name, job, tmp_path):
    atoms = job(f"noncolin=.true., lspinorb=.true., {CANTED}")
    StructureWriter(name, atoms, False, tmp_path / "job.in", {}).write(tmp_path / name, [atoms])
    again = ksafbb.read(tmp_path / name)
    assert again.get_initial_magnetic_moments() == pytest.approx(MOMENTS, abs=1e-7) and options_of(again)["spin_orbit"]


def test_a_collinear_job_is_written_with_spin_orbit_coupling(job, tmp_path):
    atoms = job("nspin=2, starting_magnetization=.25, -.125")
    StructureWriter("a.in", atoms, False, tmp_path / "job.in", {"spin_orbit": True}).write(tmp_path / "a.in", [atoms])
    again = ksafbb.read(tmp_path / "a.in")
    assert again.get_initial_magnetic_moments() == pytest.approx(np.array([[0, 0, 4], [0, 0, -2]]))
    assert options_of(again)["spin_orbit"] and "gamma" not in (tmp_path / "a.in").read_text()


def test_a_written_job_holds_the_same_moments(job, tmp_path):
    atoms = job("noncolin=T, starting_magnetization=2, -3, angle1=90, 30, constrained_magnetization='atomic'")
    StructureWriter("a.in", atoms, False, tmp_path / "job.in", {}).write(tmp_path / "a.in", [atoms])
    assert ksafbb.read(tmp_path / "a.in").info["hold_targets"] == atoms.info["hold_targets"]


def test_a_written_job_has_the_strength_that_was_given(job, tmp_path):
    atoms = job("noncolin=T, starting_magnetization=2, -3, constrained_magnetization='atomic', lambda=0.1")
    StructureWriter("a.in", atoms, False, tmp_path / "job.in", {"hold_strength": 0.4}).write(tmp_path / "a.in", [atoms])
    assert "lambda = 0.8" in (tmp_path / "a.in").read_text()


def test_two_whole_angles_are_no_decimal_comma(job):
    atoms = job("noncolin=T, starting_magnetization=2*0.25, angle1=90,90, angle2=0,180")
    assert atoms.get_initial_magnetic_moments() == pytest.approx(np.array([[4, 0, 0], [-4, 0, 0]]))
    with pytest.raises(ValueError, match="decimal comma"):
        job("noncolin=T, angle1(1)=54,7")


@pytest.mark.parametrize(("moment", "count"), [(0.5, 6), (0, 3)])
def test_a_magnet_has_k_and_minus_k_with_nosym_evc(moment, count, job):
    system = f"noncolin=T, nosym_evc=T, starting_magnetization={moment}"
    atoms = job(system, "K_POINTS crystal\n1\n0.2 0 0 1\n", lattice="ibrav=1, celldm(1)=10")
    assert len(options_of(atoms)["kpoints"]) == count


@pytest.mark.parametrize("axis", [[0.6, 0, -0.8], np.array([0.6, 0, -0.8]), (3, 0, -4), np.array([3, 0, -4])])
def test_the_axis_of_collinear_moments_is_read_as_ase_writes_it(axis, tmp_path):
    Atoms("H", cell=[3, 3, 3], pbc=True, magmoms=[1], info={"moment_axis": axis}).write(tmp_path / "h.xyz")
    assert structure_of(ksafbb.read(tmp_path / "h.xyz"), True).moments[0] == pytest.approx([0.6, 0, -0.8])
