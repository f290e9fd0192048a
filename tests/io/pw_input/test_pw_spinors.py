"""Noncollinear spin in pw.x's input, read and written."""

import numpy as np
import pytest
from reading import options_of

import ksafbb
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
