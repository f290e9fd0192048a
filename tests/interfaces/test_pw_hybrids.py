"""Hybrids in ksafbb-pw and `ksafbb run`: the jobs that follow a ground state, and ecutfock."""

import json
import re
import shutil

import pytest
from pw_jobs import energies, levels, run, silicon

import ksafbb
from ksafbb.cli import main
from ksafbb.workflows.solve import prepare

pytestmark = [pytest.mark.usefixtures("beside_pseudos"), pytest.mark.filterwarnings("default::UserWarning")]
HYBRID, MESH = "input_dft='pbe0', nbnd=5", "automatic\n2 1 1 0 0 0"
HSE_ENERGY = -18.07822245  # pw.x 7.5's, in Ry
POINTS = "crystal\n3\n0 0 0 1\n0.5 0 0 1\n0.2 0 0 1"


def job(calculation, control="", system=""):
    kpoints = MESH if calculation == "scf" else POINTS
    text = silicon(f"calculation='{calculation}' {control}", f"{HYBRID} {system}", kpoints=kpoints)
    return text.replace("ecutwfc=8", "ecutwfc=5").replace("0.25 0.25 0.25", "0.27 0.25 0.24")


def test_bands_follow_from_the_folder_once_and_from_a_checkpoint_again(capsys):
    on_mesh = levels(run(job("scf", "prefix='si'")))
    assert "differs from this job in nqx" in run(job("bands", "prefix='si'", "nqx1=1"), status=1)
    shutil.move("si.ksafbb.h5", "aside.h5")
    along_path = levels(run(job("bands", "prefix='si'")))
    assert along_path[:10] == pytest.approx(on_mesh, abs=3e-3)
    assert "has replaced the ground state's orbitals" in run(job("bands", "prefix='si'"), status=1)
    shutil.move("aside.h5", "si.ksafbb.h5")
    assert levels(run(job("bands", "prefix='si'", "nqx1=2"))) == pytest.approx(along_path, abs=3e-3)
    capsys.readouterr()
    assert main(["run", "job.in", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["gap"] == pytest.approx(along_path[4::5].min() - along_path[3::5].max(), abs=3e-3)


def test_a_hybrid_has_no_bands_after_another_functional():
    assert len(energies(run(silicon()))) == 1
    assert "is not a hybrid's" in run(silicon("calculation='nscf'", HYBRID), status=1)


def test_ecutfock_is_passed_over_with_a_paw_file_as_in_pw_x(jobs):
    (jobs / "fock.in").write_text((jobs / "sic_pbe0_paw.in").read_text().replace("nbnd=6", "ecutfock=40"))
    with pytest.warns(UserWarning, match="ecutfock.*has no effect"):
        assert prepare(ksafbb.read(jobs / "fock.in"), {}).settings.ecut_exchange is None


def lower_by(text):
    return float(re.search(r"is\s+lower\s+by\s+(\S+)\s+Ry", text)[1])


@pytest.mark.parametrize("spin", ["", "nspin=2, tot_magnetization=0"])
def test_hse_differs_from_pw_xs_by_what_that_leaves_out_at_flat_points(spin):
    text = run(silicon(system=f"input_dft='hse' {spin}", kpoints="automatic\n1 1 1 1 1 1"))
    assert energies(text)[0] - lower_by(text) == pytest.approx(HSE_ENERGY, abs=1e-4) and lower_by(text) > 1e-3


@pytest.mark.slow
def test_ultrasoft_hse_agrees_with_pw_x_but_for_those_points(tables):
    path = tables / "jobs" / "physics" / "si_hse_ultrasoft.in"
    expected = json.loads(path.with_name("pw_x.json").read_text())[path.stem]
    with pytest.warns(UserWarning, match="is lower by") as caught:
        mf = ksafbb.run(path)
    assert mf.e_free - lower_by(str(caught[-1].message)) / 2 == pytest.approx(expected["e_free"], abs=1e-4)
    assert mf.gap == pytest.approx(expected["gap"], abs=2e-4)
