"""A working folder that release 0.1.0 left. The expected values are those with which that release went on."""

import json
import tarfile
from pathlib import Path

import pytest
from systems import ROOT

pytestmark = [pytest.mark.filterwarnings("default::UserWarning")]


@pytest.fixture(autouse=True)
def old_folder(folder):
    with tarfile.open(ROOT / "tests" / "data" / "folder_0.1.0.tar.gz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            Path(member.name).parent.mkdir(exist_ok=True)
            Path(member.name).write_bytes(archive.extractfile(member).read())


def test_its_outdir_serves_a_bands_job_and_its_own_job(command):
    bands = command("run", "bands.in")
    assert bands["e_tot"] == pytest.approx(-9.3359075310, abs=1e-8) and bands["gap"] == pytest.approx(0.4169, abs=1e-3)
    history = command("restart", "out/si.ksafbb.h5", "--max-cycle", 0)["history"]
    assert command("run", "scf.in")["history"][:-1] == history[:-1] and "warning" not in command.log


@pytest.mark.parametrize(
    ("arguments", "record", "energy"),
    [
        ("si_10.2", "si_10-relax.json", -9.33647941),
        ("crystal.xyz --ecut 3 --kmesh 2 2 2 --smearing 0 --checkpoint crystal.h5", "crystal-relax.json", -7.71420901),
        ("h2.xyz --basis sto-3g --xc hf", "h2-relax.json", -1.11750588),
    ],
    ids=["job", "checkpoint", "gaussian"],
)
def test_its_unfinished_relaxations_go_on(arguments, record, energy, command):
    first_step, saved = json.loads(Path(record).read_text())["steps"][0], Path("crystal.h5").read_bytes()
    found = command("relax", *arguments.split())
    assert "Going on from step 1" in command.log and found["steps"][0] == first_step
    assert found["e_tot"] == pytest.approx(energy, abs=1e-6)
    assert Path("crystal.1.h5" if "--checkpoint" in arguments else "crystal.h5").read_bytes() == saved
