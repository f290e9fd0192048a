"""The commands for potentials and charges, the flags for weights and cubes, and the log as a record."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms
from ase.io.cube import read_cube_data
from matplotlib.figure import Figure
from systems import ROOT, path_of

import ksafbb
from ksafbb.cli import main
from ksafbb.workflows.figures import compound

JOBS = ROOT / "tests" / "data" / "analysis"
PW_X = json.loads((JOBS / "pw_x.json").read_text())
HYDROGEN = ["h2.xyz", "--ecut", 4]
pytestmark = pytest.mark.filterwarnings("ignore:the functionals are mixed")


@pytest.fixture
def job(folder):
    """Copies a job, which then finds its pseudopotentials by ESPRESSO_PSEUDO."""
    Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[2.5, 2.5, 7.5], pbc=True).write("h2.xyz")

    def copy(name):
        Path(f"{name}.in").write_text(re.sub("pseudo_dir='.*?',?", "", (JOBS / f"{name}.in").read_text()))
        return f"{name}.in"

    return copy


@pytest.fixture
def drawn(real_plots, monkeypatch):
    """The figures that are saved, which is done coarsely."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path, dpi: (figures.append(figure), save(figure, path, dpi=15))
    )
    return figures


def table(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def log_of(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def test_a_slabs_work_functions_reach_every_file(job, drawn, command):
    theirs = np.array(PW_X["polar_slab"]["potential"]) * units.Hartree - PW_X["polar_slab"]["fermi_level"]
    ground = command("run", job("polar_slab"), "--checkpoint", "slab.h5", "--potential-cube", "run.cube")
    assert ground["work_function"] == pytest.approx(theirs[[2, 95]] / units.Hartree, abs=1e-4)
    found = command("potential", "slab.h5", "--cube", "v.cube")
    assert found["work_function"] == pytest.approx(ground["work_function"], abs=1e-5)
    assert found["work_function_ev"] == pytest.approx(theirs[[2, 95]], abs=3e-3)
    rows = table("slab-potential.csv")
    assert [float(row["potential / eV"]) for row in rows] == pytest.approx(theirs, abs=1e-3)
    assert float(rows[54]["height / A"]) == pytest.approx(16 * units.Bohr)
    for name in ("run.cube", "v.cube"):
        assert read_cube_data(name)[0].mean(axis=(1, 2)) == pytest.approx(PW_X["polar_slab"]["potential"], abs=3e-5)
    assert [text.get_text()[-7:] for text in drawn[0].axes[0].texts if text.get_text()] == ["4.71 eV", "5.92 eV"]
    assert ksafbb.potential("slab.h5", axis=1).potential.std() < 3  # along the surface


def test_a_relaxed_slab_reports_its_own_work_functions(job, capsys):
    log = log_of(capsys, "relax", *HYDROGEN, "--kmesh", 1, 1, 1, "--smearing", 0, "--fmax", 0.1)
    found = json.loads(Path("h2-relax.json").read_text())
    relaxed, start = (ksafbb.solve(name, ecut=4).work_function for name in ("h2-relaxed.xyz", "h2.xyz"))
    assert found["work_function"] == pytest.approx(relaxed, abs=1e-4) and abs(relaxed[0] - start[0]) > 1e-3
    assert log.count("work function") == 2
    smeared = log_of(capsys, "potential", "h2-relaxed.xyz", "--ecut", 4, "--kmesh", 1, 1, 1)
    assert float(re.search(r"ionisation energy +(\S+) Ha", smeared)[1]) == pytest.approx(relaxed[0], abs=1e-4)


def test_a_magnets_charges_bands_and_dos_from_its_checkpoint(job, drawn, command):
    theirs, options = PW_X["magnet"]["populations"], ["--orbital-kpoint", 0.5, 0, 0, "--orbital-spin", 1]
    ground = command(
        "run", job("magnet"), "--checkpoint", "oh.h5", "--charges", "--orbital-cube", 4, "o.cube", *options
    )
    assert "orbital 4, spin 1, k-point [0.5, 0.0, 0.0]" in Path("o.cube").read_text()[:50]
    found = command("charges", "oh.h5")
    for charges in (ground["charges"], found["charges"]):
        assert charges == pytest.approx([6 - theirs["0 total charge"], 1 - theirs["1 total charge"]], abs=3e-4)
    assert found["spilling"] == pytest.approx(PW_X["magnet"]["spilling"], abs=1e-4)
    (row,) = [row for row in table("oh-charges.csv") if row["orbital"] == "px"]
    assert float(row["moment"]) == pytest.approx(theirs["0 up px"] - theirs["0 down px"], abs=3e-4)

    bands = command("bands", "oh.h5", "--path", "GA", "--npoints", 3, "--bands", 6, "--colour", "element", "O:px,py")
    assert [*bands["weights"]] == ["O", "H", "O px,py"] and bands["weights"]["O px,py"][1][0][3] > 0.95  # a pi level
    assert float(table("oh-bands.csv")[0]["band 1 down H"]) == bands["weights"]["H"][1][0][0]
    dos = command("dos", "oh.h5", "--dos-kmesh", 2, 2, 1, "--bands", 6, "--resolve-m")
    assert [part["m"] for part in dos["projections"]] == ["s", "py", "pz", "px", "s"]
    assert "O0 pz down / eV^-1" in table("oh-dos.csv")[0]
    legends = drawn[0].legends[0], drawn[1].axes[1].get_legend()
    assert [len(legend.texts) for legend in legends] == [3, 2]  # px and py share a curve


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["potential", path_of("water")], "potential needs plane waves"),
        (["charges", path_of("water")], "charges needs plane waves"),
        (["run", path_of("water"), "--charges"], "needs plane waves"),
        (["run", path_of("water"), "--potential-cube", "v.cube"], "in plane waves"),
        (["potential", *HYDROGEN, "--axis", 3], "axis"),
        (["potential", *HYDROGEN, "--cube", "h2.xyz"], "not overwritten"),
        (["run", *HYDROGEN, "--all-electron-cube", "a.cube"], "needs PAW"),
        (["run", *HYDROGEN, "--orbital-spin", 0], "needs --orbital-cube"),
        (["run", *HYDROGEN, "--orbital-cube", 0, "a.cube", "--orbital-kpoint", 0, 1], "three fractions"),
        (["bands", *HYDROGEN, "--colour", "H:p"], "no 'p'"),
    ],
)
def test_a_mistake_costs_no_run(job, command, arguments, cause):
    assert not command(*arguments, status=2) and cause in command.log and command.log.count("\n") == 1


@pytest.mark.filterwarnings("ignore:not converged")
def test_runs_that_differ_have_different_headings(job, capsys):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.81]], cell=[2.5, 2.5, 7.5], pbc=True)
    atoms.write("moved.xyz")
    atoms.set_constraint(FixAtoms([0]))
    atoms.write("fixed.xyz")
    changes = [[], ["--charge", 0.5], ["--spin", 2], ["--dipole", 2], ["--bands", 5], ["--no-symmetry"], ["--seed", 1]]
    changes += [["--mesh", 12, 12, 32], ["--conv-tol", 1e-5], *(["--kpoints", k, 0, 0, 1] for k in (0.1, 0.2))]
    runs = [["h2.xyz", "--ecut", 3, "--smearing", 0.02, *change] for change in changes]
    runs += [[name, *runs[0][1:]] for name in ("moved.xyz", "fixed.xyz")]
    runs += [[path_of("water"), "--basis", "sto-3g", "--xc", "hf", "--charge", charge] for charge in (0, 2)]
    headings = []
    for arguments in runs:
        main(["run", *map(str, arguments), "--max-cycle", "1"])
        headings.append(capsys.readouterr().out.partition("energy / Ha")[0].partition("\n")[2])  # less the file's name
    assert len(set(headings)) == len(runs)
    assert re.search(r"charge +0.5\nelectrons +1.5 ", headings[1]) and re.search(r"electrons +8\n", headings[-1])


def test_the_log_has_electron_volts_and_the_pressure_and_no_gap_for_a_metal(folder, capsys):
    options = {"ecut": 4, "kmesh": (2, 2, 2), "smearing": 0.01}
    flags = ["--ecut", 4, "--kmesh", 2, 2, 2, "--smearing", 0.01]
    log = log_of(capsys, "run", path_of("al_fcc"), *flags, "--stress")
    atoms = ksafbb.read(path_of("al_fcc"))
    atoms.calc = ksafbb.ase.AFBB(**options)
    expected = atoms.get_potential_energy(force_consistent=True), -atoms.get_stress()[:3].mean() / units.GPa
    found = [float(re.search(pattern, log)[1]) for pattern in (r"free energy.* (\S+) eV", r"pressure +(\S+) GPa")]
    assert found == pytest.approx(expected, abs=1e-3)
    assert "Fermi level" in log and not re.search("gap|HOMO", log)
    assert re.search(r"\ngap .* eV\nFermi .*\npressure .* GPa", log_of(capsys, "run", "si.xyz", *flags))


def test_a_crystal_states_its_pressure_unasked(job, command):
    flags = ["--ecut", 4, "--kmesh", 2, 2, 2, "--smearing", 0.01]
    atoms = ksafbb.read(path_of("al_fcc"))
    atoms.calc = ksafbb.ase.AFBB(ecut=4, kmesh=(2, 2, 2), smearing=0.01)
    expected = pytest.approx(-atoms.get_stress()[:3].mean() / units.GPa, abs=1e-3)
    found = command("run", path_of("al_fcc"), *flags, "--checkpoint", "al.h5")
    assert found["pressure"] == expected and "stress" not in found
    assert command("restart", "al.h5")["pressure"] == expected
    assert command("run", *HYDROGEN)["pressure"] is None  # a slab
    assert command("run", job("carbide"))["pressure"] is None  # without tstress


@pytest.mark.parametrize("formula", ["SiO2", "SiC", "SrTiO3", "LiFePO4", "NH3", "H2O", "InGaAs2", "C2H6O", "Si"])
def test_a_plots_title_has_the_usual_order_of_elements(formula):
    assert re.sub("[$_{}]", "", compound(Atoms(formula).get_chemical_formula("metal"))) == formula
