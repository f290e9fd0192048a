"""What follows a ground state with spinors, against pw.x 7.5 and the programs after it."""

import csv
import json
import os
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from pw_jobs import copy_of_pw_x, figures, in_xml, run
from spinor_chains import BANDS, CHAINS, POINTS, at_points, chain, levels_in, of_scf
from systems import upf_files

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.cli import main
from ksafbb.io.pw_save.reader import SavedJob
from ksafbb.symmetry.espresso import find_images
from ksafbb.symmetry.magnetic import spin_group

pytestmark = [
    pytest.mark.usefixtures("beside_pseudos"),
    pytest.mark.filterwarnings("ignore:ecut_density", "ignore:the functionals are mixed"),
]
PW_X = json.loads((CHAINS / "pw_x.json").read_text())
TOLERANCES = {"energy": 1e-4, "operations": 0, "kpoints": 1e-6, "moment": 0.011, "last_atom": 5e-3}
TOLERANCES |= {"charges": 3e-4, "levels": 1e-3, "spins": 5e-3, "spread": 5e-4}


def job_of(name):
    return (CHAINS / f"{name}.in").read_text()


def assert_agrees(found, name):
    for key in found.keys() & TOLERANCES:
        assert np.array(found[key]) == pytest.approx(np.array(PW_X[name][key]), abs=TOLERANCES[key]), key


@pytest.fixture
def qe():
    return os.environ.get("QE_BIN") or pytest.skip("QE_BIN names no folder with Quantum ESPRESSO's programs")


@pytest.fixture(scope="module")
def magnet():
    """Ferrimagnetic AsH without inversion, so that k and -k differ."""
    return ksafbb.solve(CHAINS / "magnet.in", pseudo=upf_files(As="as_so_us", H="h_us"))


@pytest.mark.parametrize("name", ["magnet", "zincblende", "triangle"])
def test_the_text_and_a_later_job_are_pw_xs(name):
    text = run(job_of(name))
    assert_agrees(of_scf(text), name)
    assert in_xml("pwscf.save", "magnetization/total_vec") == pytest.approx(PW_X[name]["moment"] or 3 * [0], abs=0.01)
    again = run(job_of(name).replace("conv_thr", "startingwfc='file', conv_thr"))
    assert "Starting wfcs from file" in again and figures(r"achieved in +(\d+)", again) < 4
    assert_agrees({"levels": levels_in(run(at_points(job_of(name))))}, name)


@pytest.mark.parametrize(("name", "band"), [("magnet", 2), ("zincblende", 4), ("triangle", 0)])
def test_saved_spinors_that_symmetry_gives_are_those_that_are_solved(name, band):
    """The folder's k-points are pw.x's, which differ from ours by rotations and time reversal."""
    job = job_of(name).replace("&system", "&system noinv=.true.").replace("3 3 3 0 0 0", "2 2 2 1 1 1")
    run(job)
    saved = SavedJob.read(Path("pwscf.save"))
    turned = [saved.orbitals(0, k).values[band].ravel() for k in range(len(saved.kpoints))]
    run(at_points(job, "bands", saved.kpoints.tolist()))
    solved = SavedJob.read(Path("pwscf.save"))
    for k, state in enumerate(turned):
        same_level = solved.orbitals(0, k).values[abs(solved.levels[0, k] - saved.levels[0, k, band]) < 1e-4]
        assert np.linalg.lstsq(same_level.reshape(-1, len(state)).T, state)[1] < 1e-4


def test_each_operation_of_a_magnetic_group_turns_a_spinor_into_the_one_solved_there(magnet):
    group = spin_group(magnet.structure, magnet.structure.moments, spin_orbit=True)
    star = POINTS[0] @ group.on_kpoints
    magnet.write_espresso("pwscf.save")
    run(at_points(job_of("magnet"), "bands", star.tolist()))
    saved = SavedJob.read(Path("pwscf.save"))
    source = saved.orbitals(0, 0)
    assert len(star) == 8
    for k, image in enumerate(find_images(star[:1], group, star)):
        miller, state = image.of(source.miller, source.values[2].T)
        solved = saved.orbitals(0, k)
        overlap = np.vdot(state[np.lexsort(miller.T)], solved.values[2].T[np.lexsort(solved.miller.T)])
        assert abs(overlap) == pytest.approx(np.vdot(state, state).real, rel=1e-4)


def test_pw_xs_density_with_paw_and_u_gives_its_levels_and_is_the_one_that_we_save():
    job = copy_of_pw_x("spinors")
    theirs = SavedJob.read(Path("spinors.save"))
    density, orbitals = theirs.density(True, True), theirs.orbitals(0, 0).values[:2].reshape(2, -1)
    run(at_points(job, "bands", theirs.kpoints[:2].tolist()))
    ours = SavedJob.read(Path("spinors.save"))
    assert ours.levels[0, :, :8] == pytest.approx(theirs.levels[0, :2, :8], abs=5e-5)
    assert np.linalg.lstsq(ours.orbitals(0, 0).values[:2].reshape(2, -1).T, orbitals.T)[1].max() < 1e-6
    assert "initial density is read" in run(job.replace("conv_thr", "startingpot='file', conv_thr"))
    saved = SavedJob.read(Path("spinors.save")).density(True, True)
    assert saved.hubbard == pytest.approx(density.hubbard, abs=2e-3)
    assert saved.paw == pytest.approx(density.paw, abs=5e-3)


def test_the_force_theorem_turns_a_collinear_magnetisation():
    """Without spin-orbit coupling the levels are those of both spins, whatever the axis."""
    collinear = job_of("triangle").replace("noncolin=.true.", "nspin=2").replace("(3)=0.8", "(3)=-0.8")
    run(collinear)
    run(at_points(collinear))
    both = np.sort(np.hstack(SavedJob.read(Path("pwscf.save")).levels), axis=1)
    run(at_points(job_of("triangle"), "nscf", keywords="lforcet=.true., nosym=.true., angle2(1)=45"))
    saved = SavedJob.read(Path("pwscf.save"))
    assert saved.levels[0, :, :6] == pytest.approx(both[:, :6], abs=2e-5)
    _, x, y, z = saved.density(False, False).charge.values
    assert abs(x).max() > 1e-3 and x == pytest.approx(y) and abs(z).max() < 1e-12
    assert "magnetisation is noncollinear" in run(at_points(collinear), status=1)


def test_the_force_theorem_gives_pw_xs_band_energies_and_their_anisotropy():
    job = (
        "&control pseudo_dir='../pseudos' /\n&system ibrav=6, celldm(1)=8, celldm(3)=1.2, nat=1, ntyp=1, ecutwfc=10,\n"
        "starting_magnetization=0.3, occupations='smearing', degauss=0.05, nspin=2, nbnd=6 /\n"
        "&electrons conv_thr=1e-10 /\nATOMIC_SPECIES\nBr 1 br_so_nc.upf\nATOMIC_POSITIONS crystal\nBr 0 0 0\n"
        "K_POINTS automatic\n2 2 2 1 1 1\n"
    )
    turned = job.replace("&control", "&control calculation='nscf',")
    energies = []
    for angle in (0, 90):
        run(job)
        spinors = f"noncolin=T, lspinorb=T, lforcet=T, nosym=T, angle1={angle}, nbnd=12"
        energies.append(figures(r"eband, Ef \(eV\) = +(\S+)", run(turned.replace("nspin=2, nbnd=6", spinors))))
    assert np.ravel(energies) == pytest.approx([-58.673503, -58.673600], abs=5e-4)
    assert np.diff(np.ravel(energies)) == pytest.approx(-9.675e-5, abs=3e-6)


def test_an_odd_count_without_smearing_has_pw_xs_even_number_of_bands():
    text = run(
        "&control pseudo_dir='../pseudos' /\n&system ibrav=6, celldm(1)=8, celldm(3)=1.1, nat=1, ntyp=1, ecutwfc=10,\n"
        "noncolin=T, lspinorb=T, input_dft='pz', starting_magnetization=0.2 /\n&electrons conv_thr=1e-9 /\n"
        "ATOMIC_SPECIES\nBr 1 br_so_nc.upf\nATOMIC_POSITIONS crystal\nBr 0 0 0\nK_POINTS automatic\n1 1 1 0 0 0\n"
    )
    levels = SavedJob.read(Path("pwscf.save")).levels.ravel() * 27.211386
    assert len(levels) == 8
    assert figures(r"lowest unoccupied level \(ev\):(.*)", text) == pytest.approx(levels[6:], abs=1e-3)
    # pw.x ends on a saddle, and a descent may go on to a state without a net moment that is 1.3 mRy lower.
    assert -26.621 < figures(r"! +total energy += +(\S+)", text)[0] < -26.61843973 + 1e-6


@pytest.mark.parametrize(
    "name", ["magnet", *(pytest.param(name, marks=pytest.mark.slow) for name in PW_X if name != "magnet")]
)
def test_projwfc_x_bands_x_and_wannier90_follow(name, qe):
    assert_agrees(chain(qe, run, name), name)


def test_spin_and_j_of_the_bands_are_those_of_bands_x_and_projwfc_x(magnet):
    spins = magnet.band_structure(path=POINTS, colour="spin").weights
    assert_agrees({"spins": [spins[f"spin {axis}"][0, :, :BANDS] / 2 for axis in "xyz"]}, "magnet")
    shares = magnet.band_structure(path=POINTS, colour="j").weights
    assert shares.keys() == PW_X["magnet"]["shares"].keys()
    for label, expected in PW_X["magnet"]["shares"].items():
        assert shares[label][0, :, :BANDS] == pytest.approx(np.array(expected), abs=1e-3)


def test_charges_are_projwfc_xs_and_their_moments_add_up(magnet):
    assert_agrees({"charges": [5, 1] - magnet.charges()}, "magnet")
    moments = [shell["moment"] for shell in magnet.populations()]
    assert np.sum(moments, axis=0) == pytest.approx(magnet.magnetic_moment, abs=0.01)


def test_a_magnets_density_of_states_does_not_assume_time_reversal(magnet):
    """The mesh has as many irreducible points as pw.x's, and its filled states hold the electrons."""
    found = ksafbb.dos(magnet, dos_kmesh=(3, 3, 3), resolve_j=True, name="d")
    summary = json.loads(Path("d.json").read_text())
    assert 4 * len(summary["kpoints"]) == len(PW_X["magnet"]["kpoints"])
    assert summary["electrons"] == pytest.approx(6, abs=1e-3)
    assert [series.info["j"] for series in found.select(symbol="As", l="p")] == ["1/2", "3/2"]


def test_the_commands_report_vectors_and_write_their_files(capsys):
    Path("job.in").write_text(job_of("triangle"))
    cube = ["--magnetisation-cube", "m.cube", "--magnetisation-axis", "y"]
    assert main(["run", "job.in", "--json", "--checkpoint", "c.h5", "--charges", *cube]) == 0
    moments = np.array(json.loads(capsys.readouterr().out)["magnetic_moments"])
    assert main(["restart", "c.h5", "--charges"]) == 0
    assert np.degrees(np.arctan2(moments[:, 1], moments[:, 0])) == pytest.approx([0, 120, -120], abs=0.1)
    assert "{:16.4f}{:16.4f}".format(*moments[1, :2]) in capsys.readouterr().out
    values, _ = read_cube_data("m.cube")
    assert values[len(values) // 3, 2 * len(values) // 3, 0] == pytest.approx(values.max()) and values.max() > 0.01
    assert main(["bands", "c.h5", "--path", "GK", "--npoints", "3", "--colour", "sx", "--name", "b"]) == 0
    assert "band 1 spin x" in next(csv.reader(Path("b.csv").read_text().splitlines())) and Path("b.png").exists()


def test_ase_gives_and_takes_vectors():
    atoms = Atoms("H", cell=[4, 4, 4], pbc=True, magmoms=[[0.6, 0, 0.8]], calculator=AFBB(ecut=5))
    assert atoms.get_magnetic_moment() == pytest.approx([0.6, 0, 0.8], abs=1e-3)
    atoms.set_initial_magnetic_moments([[0, 1, 0]])
    atoms.get_potential_energy()
    atoms.write("h.traj")
    assert ase.io.read("h.traj").get_magnetic_moments() == pytest.approx(np.array([[0, 1, 0]]), abs=1e-3)
    assert atoms.calc.get_number_of_spins() == 1 and atoms.calc.get_occupation_numbers().sum() == pytest.approx(1)


def test_ase_solves_again_for_another_axis():
    atoms = Atoms("H", cell=[4, 4, 4], pbc=True, magmoms=[1], calculator=AFBB(ecut=5, noncollinear=True))
    assert atoms.get_magnetic_moment() == pytest.approx([0, 0, 1], abs=1e-3)
    atoms.info["moment_axis"] = np.array([1, 0, 0])
    assert atoms.get_magnetic_moment() == pytest.approx([1, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mf: mf.band_structure(colour=["spin", "element"]), "cannot go with other"),
        (lambda mf: mf.write_density("n.cube", spin=0), "write_magnetisation"),
        (lambda mf: mf.write_magnetisation("m.cube", "r"), "one of x, y, z"),
        (lambda mf: ksafbb.dos(mf, resolve_m=True, resolve_j=True), "give one of them"),
    ],
)
def test_what_has_no_meaning_is_refused(call, cause, magnet):
    with pytest.raises(ValueError, match=cause):
        call(magnet)
