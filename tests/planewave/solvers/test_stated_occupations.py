"""Occupations that the user states, against pw.x 7.5's occupations='from_input'."""

import pickle
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from ase import Atoms, units
from systems import gradient_of, silicon

import ksafbb
from ksafbb.cli import main
from ksafbb.core.stated_ensemble import largest_crossing
from ksafbb.interfaces import pw_command
from ksafbb.io.pw_input.writer import PwInputWriter

ATOM = "ATOMIC_SPECIES\nSi 28 si_nc.upf\nATOMIC_POSITIONS bohr\nSi 0 0 0\n"
PAIR = "ATOMIC_SPECIES\nSi 28 si_nc.upf\nC 12 c_paw.upf\nATOMIC_POSITIONS crystal\nSi 0 0 0\nC 0.29 0.25 0.22\n"
BOX, CRYSTAL = "ibrav=1, celldm(1)=9, nat=1, ntyp=1, ecutwfc=10", "ibrav=2, celldm(1)=9, nat=2, ntyp=2, ecutwfc=16"
JOBS = {
    "spherical": (f"{BOX}, nbnd=4", f"{ATOM}K_POINTS gamma\nOCCUPATIONS\n2 2/3\n2/3 2/3 0 0"),
    "averaged": (f"{BOX}, nbnd=4", f"{ATOM}K_POINTS automatic\n1 1 1 0 0 0\nOCCUPATIONS\n2 1 1 0"),
    "one spin": (f"{BOX}, nbnd=4, nspin=2", f"{ATOM}K_POINTS gamma\nOCCUPATIONS\n1 1 1 1\n0 0 0 0"),
    "excited": (
        f"{CRYSTAL}, ecutrho=128, nbnd=5, nspin=2",
        f"{PAIR}K_POINTS automatic\n2 1 1 0 0 0\nOCCUPATIONS\n1 1 1 1 0\n0.5 1 1 1 0.5",
    ),
}
RYDBERGS = {"spherical": -8.94819554, "averaged": -8.94819554, "one spin": -8.64665786, "excited": -25.67054214}
HIGHEST_LEVELS = {"spherical": -1.1838, "averaged": -1.1838, "one spin": -2.3946, "excited": 9.8406}  # eV

pytestmark = [pytest.mark.usefixtures("beside_pseudos"), pytest.mark.filterwarnings("ignore:the functionals are mixed")]


def job(name):
    system, cards = JOBS[name]
    Path("job.in").write_text(
        f"&control tprnfor=.true., tstress=.true., pseudo_dir='../pseudos' /\n"
        f"&system {system}, input_dft='pw', occupations='from_input' /\n&electrons conv_thr=1e-10 /\n{cards}\n"
    )
    return "job.in"


def solve(name, **options):
    return ksafbb.solve(job(name), **options)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("solver", ["afbb", "scf"])
def test_the_energy_and_the_highest_level_are_pw_xs(name, solver):
    mf = solve(name, solver=solver)
    assert mf.converged
    assert 2 * mf.e_tot == pytest.approx(RYDBERGS[name], abs=1e-5)
    assert mf.e_free == mf.e_tot
    assert mf.homo * units.Hartree == pytest.approx(HIGHEST_LEVELS[name], abs=1e-3)


def test_an_excited_state_has_pw_xs_forces_and_stress_and_goes_on_from_a_checkpoint():
    with pytest.warns(UserWarning, match="not converged"):
        solve("excited", max_cycle=4, checkpoint="run.h5")
    mf = pickle.loads(pickle.dumps(ksafbb.restart("run.h5", max_cycle=100)))
    assert 2 * mf.e_tot == pytest.approx(RYDBERGS["excited"], abs=1e-5)
    assert mf.mo_occ[1].tolist() == [[0.5, 1, 1, 1, 0.5]] * len(mf.kpts)
    assert -2 * gradient_of(mf)[0] == pytest.approx([-0.02856359, -0.03841733, 0.04758924], abs=2e-5)
    assert -2 * mf.stress()[0] == pytest.approx([-0.00232907, -0.00010435, 0.00006191], abs=1e-6)


def test_whole_occupations_give_the_plain_ground_state():
    plain, stated = (ksafbb.solve(silicon(0.1), ecut=4, **more) for more in ({}, {"occupations": "[2, 2, 2, 2, 0]"}))
    assert stated.e_tot == pytest.approx(plain.e_tot, abs=1e-7)
    assert stated.mo_energy[:4] == pytest.approx(plain.mo_energy, abs=1e-4)


@pytest.mark.filterwarnings("ignore:the bands hold")
def test_an_excited_state_has_no_gap_and_its_log_lists_the_occupations(capsys):
    assert main(["run", job("excited")]) == 0
    log = capsys.readouterr().out
    assert re.search(r"occupations, up +4 x 1, 0\noccupations, down +0.5, 3 x 1, 0.5\n", log)
    mf = ksafbb.solve(silicon(0.1), ecut=4, occupations=[2, 2, 2, 0, 2])
    assert mf.lumo < mf.homo and mf.gap is None
    with pytest.warns(UserWarning, match="filled from the lowest up"):
        mf.band_structure("GX", 2)


def test_ksafbb_pw_prints_and_saves_the_occupations(capfd):
    assert pw_command.main(["-in", job("one spin")]) == 0
    assert re.search(r"lowest unoccupied level \(ev\): +-2.394\d ", capfd.readouterr().out)
    rows = ElementTree.parse("pwscf.xml").iterfind(".//inputOccupations")
    assert [np.array(row.text.split(), float).tolist() for row in rows] == [[1] * 4, [0] * 4]


def test_smearing_replaces_a_jobs_occupations():
    assert solve("spherical", smearing=0.001, bands=6).mo_occ[:4] == pytest.approx([2, *[2 / 3] * 3], abs=1e-3)


def test_a_written_input_states_the_occupations():
    atoms = ksafbb.read(job("spherical"))
    Path("new.in").write_text(PwInputWriter(atoms, None, {"occupations": [[1] * 3, [1]], "bands": 12}).text(atoms))
    assert ksafbb.read("new.in").info["occupations"] == [[1] * 3 + [0] * 9, [1] + [0] * 11]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"occupations": [2, 0.66, 0.66, 0.66]}, "holds 3.98 electrons"),
        ({"occupations": [3, 1]}, "3 electrons in a band that holds 2"),
        ({"occupations": [[2], [2]]}, "2 electrons in a band that holds 1"),
        ({"occupations": [2, 2.5, -0.5]}, "negative"),
        ({"occupations": [[1], [1], [2]]}, "the electrons in each band"),
        ({"occupations": "fixed"}, "the electrons in each band"),
        ({"occupations": [2, 2], "smearing": 0.01}, "the place of smearing"),
        ({"occupations": [2, 2], "spin": 2}, "two lists"),
        ({"occupations": [[1, 1], [1, 1]], "spin": 2}, "contradicts"),
        ({"occupations": [2, 1, 1], "bands": 2}, "fewer than the 3"),
    ],
)
def test_wrong_occupations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ksafbb.solve(Atoms("Si", cell=[5] * 3, pbc=True), ecut=3, **options)


@pytest.mark.parametrize(("old", "new", "message"), [("2/3 2/3 0 0", "", "nbnd=4 numbers"), ("2 2/3", "2 x", "line 1")])
def test_a_faulty_card_is_named(old, new, message):
    path = Path(job("spherical"))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        ksafbb.read(path)


def test_only_bands_of_different_occupations_can_cross():
    levels = [np.array([-0.5, -0.1, -0.3])]
    assert largest_crossing(levels, [np.array([1, 1, 0])]) == pytest.approx(0.2)
    assert largest_crossing(levels, [np.array([1, 0, 0])]) == 0
