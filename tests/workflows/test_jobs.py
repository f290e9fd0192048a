"""`ksafbb run JOB.in` beside pw.x."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from job_references import DATA
from pw_x import differences

import ksafbb
from ksafbb.cli import main

SMALL = json.loads((DATA / "jobs" / "pw_x.json").read_text())
EVERYDAY = ["al", "al32", "al_slab", "co_on_pt", "cu", "fe", "mgo", "mos2", "nio", "si", "srtio3", "water8"]
NORM_CONSERVING, AUGMENTED = (1e-5, 1e-4, 3e-6), (5e-5, 2e-4, 5e-6)  # energy of an atom, force, stress
MORE = ["cl_on_al", "hbn_d3", "nio_u", "o2", "si_hse", "water_pbe0"]


def run(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--json"]) == 0
    captured = capsys.readouterr()
    return json.loads(captured.out), captured.err


@pytest.fixture(scope="module")
def solved():
    """The results of the small jobs that have been run, by name."""
    return {}


def assert_agrees(found, expected, tolerances):
    assert (np.abs(differences(found, expected)) < tolerances).all(), differences(found, expected)
    assert np.array(found["magnetic_moment"]) == pytest.approx(expected.get("magnetic_moment", 0), abs=0.02)
    # An empty minority level lies where its spin's density nearly vanishes, and pw.x cuts a GGA off there.
    margin = 5e-4 if expected.get("magnetic_moment") else 2e-4
    assert "gap" not in expected or found["gap"] == pytest.approx(expected["gap"], abs=margin)
    assert np.sum(found["magnetic_moments"], axis=0) == pytest.approx(found["magnetic_moment"], abs=1e-8)
    assert found["feasibility"] < 1e-12 and ("stress" in found) == ("stress" in expected)


@pytest.mark.parametrize("name", SMALL)
def test_small_jobs(name, jobs, capsys, solved):
    found, log = run(capsys, jobs / f"{name}.in")
    solved[name] = found
    tolerances = NORM_CONSERVING if name[:3] in ("si_", "al_") else AUGMENTED
    assert_agrees(found, SMALL[name], tolerances)
    assert found["xc"] in log and all(file in log for file in found["pseudopotentials"].values())
    assert "warning" not in log


@pytest.mark.parametrize(
    "name",
    [
        "si_shifted",
        "al_cold",
        "al_mp",
        "sic_paw",
        "oh_ultrasoft",
        "sic_u_v",
        "si_metal_pbe0",
        "sic_dipole_d3",
        "sic_2d_charged_d2",
        "spinors_paw_u",
    ],
)
def test_the_scf_baseline_agrees(name, jobs, capsys, solved):
    direct = solved.get(name) or run(capsys, jobs / f"{name}.in")[0]
    scf = ksafbb.solve(jobs / f"{name}.in", solver="scf", conv_tol=1e-9)
    assert scf.converged and scf.e_free == pytest.approx(direct["e_free"], abs=1e-7)


@pytest.mark.parametrize("name", ["si_rattled_list", "si_uneven_mesh", "si_nosym", "al_cold", "sic_paw"])
def test_the_kpoints_are_as_many_as_pw_xs(name, jobs):
    with pytest.warns(UserWarning, match="not converged"):
        assert len(ksafbb.solve(jobs / f"{name}.in", max_cycle=0).kpts) == SMALL[name]["kpoints"]


def test_the_pressure_of_hse_is_the_slope_of_pw_xs_energy(jobs):
    """These are pw.x 7.5's energies in Ry at celldm(1) = 10.301 and 10.299. Its printed pressure is not their slope."""
    slope = (-18.09893982 + 18.09898580) / 2 / (0.002 / 10.3)  # by the logarithm of the lattice constant
    stress = ksafbb.solve(jobs / "si_hse_shifted.in").stress()
    assert np.trace(stress) / 3 == pytest.approx(slope / 3 / (10.3**3 / 4), abs=2e-7)
    assert stress[0, 1] == pytest.approx(-0.00012064 / 2, abs=NORM_CONSERVING[2])  # as printed, in our sign


@pytest.mark.filterwarnings("ignore:the system looks metallic")  # at so low a cutoff
def test_the_callers_options_win(jobs):
    with pytest.warns(UserWarning, match="functionals are mixed"):
        mf = ksafbb.solve(jobs / "si_rattled_list.in", ecut=11, kspacing=0.6, xc="lda,pw")
    assert (mf.ecut, mf.ecut_density, mf.xc, len(mf.kpts)) == (11, 44, "lda,pw", 4)
    mf = ksafbb.solve(jobs / "sic_paw.in", pseudo={"C": "gth-pbe"}, ecut=5)
    assert mf.pseudopotentials == {"Si": "si_nc.upf", "C": "gth-pbe"}


@pytest.mark.filterwarnings("default:the missing pseudopotentials", "default:PSEUDOPOTENTIALS NOT FOUND")
def test_a_job_without_its_files_runs_on_gth_tables_and_its_result_says_so(jobs, tmp_path, capsys):
    job = shutil.copy(jobs / "si_shifted.in", tmp_path)
    found, log = run(capsys, job)
    assert found["pseudopotentials"]["Si"].startswith("gth") and found["missing_pseudopotentials"] == ["si_nc.upf"]
    assert "warning: PSEUDOPOTENTIALS NOT FOUND: si_nc.upf" in log
    assert main(["run", job, "--verbose", "0"]) == 0 and "GTH tables, since si_nc.upf" in capsys.readouterr().out
    assert not run(capsys, job, "--pseudo", "gth-pbe")[0]["missing_pseudopotentials"]


NOT_FOR_A_GROUND_STATE = {
    *("pyscf", "h5py", "matplotlib", "gemmi", "ase.io", "ase.calculators.calculator"),
    *(f"ksafbb.workflows.{name}" for name in ("relax", "dynamics.run", "bands", "dos", "comparison", "potential")),
}


@pytest.mark.parametrize(
    ("command", "flags", "also"),
    [
        ("cli", ["run"], {"ksafbb.io.pw_save.record"}),
        ("cli", ["run", "--pseudo", "gth-pbe", "--xc", "pbe"], set()),
        ("interfaces.pw_command", ["-in"], set()),
    ],
)
def test_a_pbe_job_imports_only_what_it_needs(jobs, tmp_path, command, flags, also):
    program = f"import sys; from ksafbb.{command} import main; assert main() == 0; print(*sys.modules)"
    words = [sys.executable, "-c", program, *flags, str(jobs / "si_shifted.in")]
    output = subprocess.run(words, capture_output=True, text=True, check=True, cwd=tmp_path).stdout
    assert not set(output.splitlines()[-1].split()) & (NOT_FOR_A_GROUND_STATE | also)


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(job, marks=() if job.endswith("mgo") else pytest.mark.slow)
        for job in [
            *(f"{table}/{name}" for table in ("dojo", "sssp") for name in EVERYDAY),
            *(f"more/{name}" for name in MORE),
            *("physics/nio_u_j0", "physics/zns_u_v"),
            *(f"spinors/{name}" for name in ("cr_triangle", "fe_110", "gaas", "pt", "se", "wse2")),
            *(f"physics/{name}" for name in ("graphite_vdw_df2", "hbn_2d", "hbn_rvv10", "mos2_d2", "o2_vdw_df")),
            *("physics/water_pbe0_paw", "physics/o_atom_occupations"),
        ]
    ],
)
@pytest.mark.filterwarnings("ignore:the functionals are mixed.*cr_pbe")  # as cr_triangle asks
def test_everyday_jobs(job, tables, capsys):
    path = tables / "jobs" / f"{job}.in"
    expected = json.loads(path.with_name("pw_x.json").read_text())[path.stem]
    tolerances = NORM_CONSERVING if job.startswith("dojo") else AUGMENTED
    assert_agrees(run(capsys, path)[0], expected | {"energy": expected["e_free"]}, tolerances)
