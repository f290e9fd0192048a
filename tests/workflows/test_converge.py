"""`converge`: its flags meet the tolerance against a much tighter run."""

import csv
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import fcc100
from systems import aluminium, silicon, silicon_carbide, silicon_job, upf_files

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.io.read import read_atoms
from ksafbb.workflows.convergence.criterion import first_converged
from ksafbb.workflows.solve import prepare

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:only .* of vacuum")]
AL = upf_files(Al="al_nc")


def errors(atoms, options, tight):
    """Compare a run with a tighter one: in eV per atom, eV/Å and GPa."""
    first, second = (ksafbb.solve(atoms, conv_tol=1e-10, **own) for own in (options, options | tight))
    forces = first.nuc_grad_method().kernel() - second.nuc_grad_method().kernel()
    return (
        abs(first.e_free - second.e_free) * units.Hartree / len(atoms),
        np.linalg.norm(forces, axis=1).max() * units.Hartree / units.Bohr,
        abs(first.stress() - second.stress()).max() * units.Hartree / units.Bohr**3 / units.GPa,
    )


def test_a_metals_flags_meet_the_tolerance(command, real_plots):
    aluminium().write("al.xyz")
    stated = "al.xyz", "--pseudo", f"Al:{AL['Al']}", "--smearing", 0.03
    found = command("converge", *stated, "--ecut", 3, "--kmesh", 2, 2, 2, "--energy-tol", 0.2)
    ran = command("run", *stated, *found["flags"].split())
    tight = command("run", *stated, "--ecut", 14, "--kmesh", 8, 8, 8)
    assert abs(ran["e_free"] - tight["e_free"]) * units.Hartree < 0.2
    assert abs(found["points"][0]["energy"] - tight["e_free"] * units.Hartree) > 0.2
    with open("al-converge.csv") as stream:
        chosen = [row for row in csv.DictReader(stream) if row["chosen"] == "1"]
    assert [row["series"] for row in chosen] == ["ecut", "kmesh"]
    assert found["flags"] == "--ecut {} --kmesh {k1} {k2} {k3}".format(chosen[0]["ecut / Ha"], **chosen[1])
    assert Path("al-converge.png").stat().st_size


@pytest.mark.slow
def test_a_slab_keeps_one_point_across_its_vacuum_and_meets_a_tolerance_on_forces():
    slab = fcc100("Al", (1, 1, 2), vacuum=4.0, periodic=True)
    found = ksafbb.converge(slab, pseudo=AL, ecut=4, smearing=0.02, force_tol=0.02)
    assert {point["kmesh"][2] for point in found.summary["points"]} == {1}
    assert errors(slab, found.options | {"pseudo": AL, "smearing": 0.02}, {"ecut": 25, "kmesh": (20, 20, 1)})[1] < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ecut_density")
def test_paw_gets_a_density_cutoff_and_an_insulator_no_smearing():
    pseudo = upf_files(Si="si_nc", C="c_paw")
    found = ksafbb.converge(silicon_carbide(), pseudo=pseudo, ecut=12, energy_tol=0.02, stress_tol=1)
    assert list(found.summary["series"]) == ["ecut", "ecut_density", "kmesh"] and found.options["smearing"] == 0
    tight = {"ecut": 60, "ecut_density": 480, "kmesh": (8, 8, 8)}
    energy, _, stress = errors(silicon_carbide(), found.options | {"pseudo": pseudo}, tight)
    assert energy < 0.02 and stress < 1


def test_a_higher_cutoff_starts_from_a_lower_one_with_paw():
    """The lower cutoff's corrections would make the preconditioner indefinite."""
    options = {"pseudo": upf_files(Si="si_nc", C="c_paw"), "kmesh": (2, 2, 2), "max_cycle": 30, "conv_tol": 1e-10}
    low, expected = (ksafbb.solve(silicon_carbide(), ecut=ecut, ecut_density=128, **options) for ecut in (12, 16))
    high = prepare(silicon_carbide(), options | {"ecut": 16, "ecut_density": 128})
    high.start_from(low)
    assert high.kernel() == pytest.approx(expected.e_tot, abs=1e-8)
    atoms = silicon_carbide()
    atoms.calc = AFBB(ecut_density=128, **options)
    for ecut in (12, 16):
        atoms.info["ecut"] = ecut
        energy = atoms.get_potential_energy()
    assert energy == pytest.approx(expected.e_tot * units.Hartree, abs=1e-6)


@pytest.mark.filterwarnings("default::UserWarning")
def test_an_insulators_flags_are_one_calculation_in_every_command(command):
    stated = "si.xyz", "--kspacing", 0.6
    flags = command("converge", *stated, "--only", "ecut", "--ecut", 4, "--energy-tol", 90)["flags"]
    assert flags == "--ecut 4 --smearing 0"
    expected = ksafbb.solve("si.xyz", ecut=4, kspacing=0.6).e_tot
    assert command("run", *stated, *flags.split())["e_free"] == pytest.approx(expected, abs=1e-7)
    relaxed = command("relax", *stated, *flags.split(), "--fmax", 9)
    assert relaxed["e_free"] == pytest.approx(expected, abs=1e-7)
    cell, *_ = command("phonons", *stated, *flags.split(), "--supercell", 1, 1, 1, "--path", "GX")["points"]
    assert cell["energy"] == pytest.approx(expected * units.Hartree, abs=1e-5)


def test_no_smearing_overrides_a_jobs_in_solve_and_in_ases_calculator():
    expected = ksafbb.solve(silicon_job(ecutwfc=8)).e_tot
    atoms = read_atoms(silicon_job(ecutwfc="8, occupations='smearing', smearing='mv', degauss=0.1"))
    assert ksafbb.solve(atoms).e_free != pytest.approx(expected, abs=1e-5)
    assert ksafbb.solve(atoms, smearing=0).e_free == pytest.approx(expected, abs=1e-7)
    atoms.calc = AFBB(smearing=0)
    assert atoms.get_potential_energy() == pytest.approx(expected * units.Hartree, abs=1e-4)


def test_a_jobs_shift_is_kept_in_the_flags(command):
    found = command("converge", silicon_job(ecutwfc=4), "--only", "kmesh", "--energy-tol", 0.3)
    assert "--kshift 1 1 1" in found["flags"] and "--ecut" not in found["flags"]
    (point,) = (point for point in found["points"] if point["kmesh"] == found["kmesh"])
    ran = command("run", "job.in", *found["flags"].split())
    assert ran["e_free"] * units.Hartree == pytest.approx(point["energy"], abs=1e-4)


def test_a_molecule_has_a_series_of_cutoffs_alone():
    atoms = Atoms("H2", [[1.5, 1.5, 1.1], [1.5, 1.5, 1.9]], cell=[3, 3, 3])
    found = ksafbb.converge(atoms, ecut=6, energy_tol=8)
    assert found.converged and list(found.options) == ["ecut"]


@pytest.mark.parametrize(
    ("energies", "expected"),
    [
        ([5, 2, 0.5, 0.2, 0.1, 0.1], 2),
        ([0, 3, 0, 0, 0, 0], 2),  # a lucky first point
        ([0, 0, 0], None),  # too short to tell
        ([2.4, 1.8, 1.2, 0.6, 0.0], None),  # small steps that do not die away
    ],
)
def test_a_point_is_chosen_only_if_all_later_ones_agree_with_it(energies, expected):
    points = [{"energy": energy, "forces": [[0, 0, 0]]} for energy in energies]
    assert first_converged("kmesh", points, 1.15 ** np.arange(len(points))[:, None], {"energy": 1.0}) == expected


def test_a_cutoff_is_not_chosen_while_the_energy_falls_by_small_even_steps():
    points = [{"energy": -0.2 * step, "forces": [[0, 0, 0]]} for step in range(6)]
    assert first_converged("ecut", points, 1.15 ** np.arange(6)[:, None], {"energy": 1.0}) is None


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_series_that_runs_out_of_points_says_so(command):
    flags = "--only", "ecut", "--ecut", 3, "--kmesh", 2, 2, 2, "--force-tol", 0.01, "--energy-tol", 1e-4
    found = command("converge", "si.xyz", *flags, "--max-points", 3, status=1)
    assert not found["converged"] and found["ecut"] == 5 and found["errors"] is None
    assert "ecut has not converged in 3 points" in command.log and "vanish by symmetry" in command.log


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.7]]), {"basis": "sto-3g"}, "not a Gaussian basis"),
        (Atoms("He", cell=[3, 3, 3]), {"stress_tol": 1}, "no stress"),
        (Atoms("He", cell=[3, 3, 3]), {"only": "kmesh", "ecut": 4}, "no k-points"),
        (silicon(), {"only": "kmesh"}, "need ecut"),
        (silicon(), {"energy_tol": 0}, "energy_tol"),
        (silicon(), {"mesh": (16, 16, 16)}, "mesh must follow"),
        (silicon(), {"kpoints": [[0.25, 0, 0, 1]]}, "list of kpoints"),
        (silicon(), {"xc": "nonsense"}, "nonsense"),
    ],
)
def test_bad_input_is_refused_before_any_work(system, options, message):
    with pytest.raises(ValueError, match=message):
        ksafbb.converge(system, callback=pytest.fail, **options)
