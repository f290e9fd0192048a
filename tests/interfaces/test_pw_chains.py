"""Job scripts in which Quantum ESPRESSO's programs follow ksafbb-pw, and print what they print after pw.x."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from pw_jobs import PATH, SAVES, energies, figures, levels, run, silicon
from systems import ROOT

from ksafbb.io.pw_save.reader import SavedJob

pytestmark = [pytest.mark.usefixtures("beside_pseudos"), pytest.mark.filterwarnings("default::UserWarning")]
MPIEXEC = Path(sys.executable).with_name("mpiexec")
ONE_PROCESS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
SIC = (SAVES / "sic.in").read_text().replace("prefix='sic', ", "")
TIGHT = silicon(system="ecutrho=48", electrons="conv_thr=1e-12", kpoints="automatic\n1 1 1 1 1 1")
ULTRASOFT = (ROOT / "tests/data/jobs/oh_ultrasoft.in").read_text()


@pytest.fixture
def program():
    if not (folder := os.environ.get("QE_BIN")):
        pytest.skip("QE_BIN names no folder with Quantum ESPRESSO's programs")

    def call(name, text):
        done = subprocess.run(
            [Path(folder, name)], input=text, text=True, capture_output=True, env=os.environ | ONE_PROCESS
        )
        assert "JOB DONE" in done.stdout, done.stdout[-1500:] + done.stderr[-1500:]
        return done.stdout

    return call


def test_ph_x_gives_the_frequencies_that_it_gives_after_pw_x(program):
    found = []
    for solve in (run, lambda job: program("pw.x", job)):
        solve(TIGHT)
        text = program("ph.x", "title\n&inputph tr2_ph=1e-13, epsil=.true. /\n0 0 0\n")
        found.append([*figures(r"= +(\S+) \[cm-1\]", text)[3:], figures(r"Dielectric constant.*\s+\( +(\S+)", text)[0]])
    assert len(found[0]) == 4 and found[0] == pytest.approx(found[1], rel=2e-3)


@pytest.mark.parametrize("job", [SIC, ULTRASOFT], ids=["paw_spin_u", "ultrasoft_gamma"])
def test_pw_x_and_projwfc_x_take_our_folder_for_their_own(job, program):
    def charges():
        return figures(r"total charge = +([\d.]+), s", program("projwfc.x", "&projwfc /\n"))

    run(job)
    ours = charges()
    text = program("pw.x", job.replace("conv_thr", "startingpot='file', startingwfc='file', conv_thr"))
    assert figures(r"estimated scf accuracy +< +(\S+)", text)[0] < 1e-5
    assert len(ours) > 1 and ours == pytest.approx(charges(), abs=1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="no mpich wheel")
@pytest.mark.parametrize("kpoints", ["automatic\n2 2 2 0 0 0", "gamma"], ids=["pools", "rows"])
def test_two_ranks_write_what_one_does(kpoints):
    def on_two(job):
        command = [MPIEXEC, "-n", "2", sys.executable, "-m", "ksafbb.interfaces.pw_command", "-nk", "2"]
        return subprocess.run(command, input=job, text=True, capture_output=True, timeout=200, check=True).stdout

    scf = silicon(electrons="conv_thr=1e-10", kpoints=kpoints, x=0.27)
    bands = silicon("calculation='bands'", electrons="conv_thr=1e-10", kpoints=PATH if kpoints != "gamma" else kpoints)
    for job in (scf, bands):
        texts = [solve(job.replace("pseudo_dir", f"prefix='{n}', pseudo_dir")) for n, solve in enumerate((run, on_two))]
        assert texts[1].count("JOB DONE") == 1 and energies(texts[1]) == pytest.approx(energies(texts[0]), abs=1e-7)
        assert levels(texts[1]) == pytest.approx(levels(texts[0]), abs=1e-3)
        one, two = (SavedJob.read(Path(f"{n}.save")) for n in range(2))
        assert {*os.listdir(one.path)} == {*os.listdir(two.path)}
        overlap = one.orbitals(0, 0).values[0].conj() @ two.orbitals(0, 0).values[0]
        assert abs(overlap) == pytest.approx(1, abs=1e-5)
        if job is scf:
            for keyword, line in (
                ("startingwfc", "Starting wfcs from file"),
                ("startingpot", "density is read from file"),
            ):
                again = on_two(
                    job.replace("pseudo_dir", "prefix='1', pseudo_dir").replace(
                        "conv_thr", f"{keyword}='file', conv_thr"
                    )
                )
                assert line in again and energies(again) == pytest.approx(energies(texts[0]), abs=1e-7)


@pytest.mark.slow
def test_pp_x_learns_of_the_sheet_the_nonlocal_functional_and_d2(program):
    job = (ROOT / "tests/data/jobs/sic_2d_charged_d2.in").read_text().replace("18, ecutrho=140", "12, ecutrho=100")
    job = job.replace("assume_isolated", "input_dft='rvv10', assume_isolated").replace("1e-11", "1e-8")
    assert "Dispersion Correction     =      -0.012732" in run(job)  # as pw.x prints it
    text = program("pp.x", "&inputpp plot_num=1 /\n")
    assert "1   4  13   4  26" in text and "running with the 2D cutoff" in text
    saved = Path("pwscf.xml").read_text()
    assert "<vdw_corr>grimme-d2<" in saved and figures(r"<london_s6>(.*)<", saved) == pytest.approx([0.9, 0.9])
