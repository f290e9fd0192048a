"""Molecular dynamics: its integrators on springs, its forces beside cold starts, and its files."""

import csv
import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms, FixedLine
from pyscf import gto, md, scf
from systems import ROOT, aluminium, boxed_water, silicon, silicon_carbide, upf_files

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.workflows.dynamics.frame import Found
from ksafbb.workflows.dynamics.integrator import Integrator
from ksafbb.workflows.dynamics.protocol import THERMOSTATS, Protocol

SMALL = {"ecut": 3, "kmesh": (1, 1, 1), "smearing": 0, "temperature": 600}
COMMAND = "md", "si.xyz", "--ecut", 3, "--kmesh", 1, 1, 1, "--smearing", 0, "--temperature", 600
FORCE = units.Hartree / units.Bohr


def on_springs(atoms, protocol, steps):
    """Each atom is tied to its start by springs of 1 to 3 eV/Å^2."""
    stiffness = np.linspace(1, 3, atoms.positions.size).reshape(-1, 3)

    def solve(positions):
        moves = positions - atoms.positions
        return Found(np.sum(stiffness * moves**2) / 2, -stiffness * moves)

    integrator = Integrator(atoms, protocol, seed=0, holds_centre=False)
    frames = [integrator.first(atoms.positions, solve)]
    for _ in range(steps):
        frames.append(integrator.advance(frames[-1], solve))
    return frames


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_a_thermostat_gives_equipartition_and_conserves_its_energy(thermostat):
    atoms = Atoms("C40", np.arange(120.0).reshape(-1, 3), constraint=[FixAtoms(range(20)), FixedLine(20, [1, 1, 0])])
    frames = on_springs(atoms, Protocol(4.0, 300.0, thermostat, 30.0), 400)
    share = 0.5 if thermostat == "none" else 1.0  # half of the first kinetic energy goes into the springs
    assert frames[0].kinetic == pytest.approx(58 / 2 * units.kB * 300)
    assert np.mean([frame.temperature for frame in frames[50:]]) == pytest.approx(300 * share, rel=0.12)
    assert np.mean([frame.energy for frame in frames[50:]]) == pytest.approx(frames[0].kinetic * share, rel=0.15)
    assert np.ptp([frame.conserved for frame in frames]) < 0.03 * frames[0].kinetic
    moves = frames[-1].positions - atoms.positions
    assert not moves[:20].any() and moves[20] == pytest.approx(moves[20, 0] * np.array([1, 1, 0]))


def test_a_molecule_in_a_gaussian_basis_moves_as_in_pyscf():
    molecule = gto.M(atom="H 0 0 0; H 0 0.3 0.8", basis="6-31g", symmetry=True, verbose=0)
    result = ksafbb.md(molecule, xc="hf", steps=4, timestep=0.4)
    theirs = md.NVE(scf.RHF(gto.M(atom=molecule.atom, basis="6-31g", verbose=0)), dt=0.4e-15 / units._aut, steps=5)
    theirs.run(verbose=0)
    assert result.atoms.positions == pytest.approx(theirs.mol.atom_coords("angstrom"), abs=2e-5)


def _magnet():
    return Atoms("OH", [[0, 0, 0], [0.3, 0.2, 0.95]], cell=[3, 3.2, 3.4], pbc=True, magmoms=[1, 0])


SYSTEMS = {
    "insulator": (boxed_water, {"ecut": 12, "smearing": 0, "kmesh": (1, 1, 1), "timestep": 0.25}),
    "metal": (lambda: aluminium() * (2, 1, 1), {"ecut": 3, "kmesh": (1, 2, 2), "kshift": (0, 1, 1), "smearing": 0.02}),
    "paw": (
        silicon_carbide,
        {"ecut": 8, "ecut_density": 60, "kmesh": (1, 1, 2), "pseudo": upf_files(Si="si_nc", C="c_paw")},
    ),
    "ultrasoft magnet": (
        _magnet,
        {"ecut": 9, "ecut_density": 72, "timestep": 0.25, "kmesh": (1, 1, 1), "pseudo": upf_files(O="o_us", H="h_us")},
    ),
}


@pytest.mark.filterwarnings("ignore:ecut_density")
@pytest.mark.parametrize(
    "name", [*list(SYSTEMS)[:2], *(pytest.param(name, marks=pytest.mark.slow) for name in list(SYSTEMS)[2:])]
)
def test_extrapolated_steps_are_ground_states_and_conserve_the_energy(name):
    make, options = SYSTEMS[name]
    result = ksafbb.md(make(), steps=8, temperature=500, **options)
    last, kinetic = result.steps[-1], [step["kinetic"] for step in result.steps]
    assert result.completed and np.ptp([step["conserved"] for step in result.steps]) < 0.02 * max(kinetic)
    assert result.mean_field.history[0]["residual"] < 0.03
    cold = result.mean_field.as_scanner()
    cold._previous, cold.conv_tol, cold.conv_tol_grad = None, 1e-11, None
    cold.kernel()
    forces = -cold.nuc_grad_method().kernel()
    assert last["energy"] / units.Hartree == pytest.approx(cold.e_free, abs=2e-7)
    assert result.atoms.get_forces() / FORCE == pytest.approx(forces - forces.mean(axis=0), abs=1e-4)
    assert result.mean_field.stress() == pytest.approx(cold.stress(), abs=3e-6)


def test_only_dynamics_stops_on_the_residual_alone():
    atoms, options = silicon(), {"ecut": 3, "conv_tol": 1e-8}
    atoms.calc = AFBB(**options)
    for step in range(5):  # along a line, so that the extrapolation is all but exact
        atoms.positions[0] += (1e-4, 2e-4, 3e-4)
        atoms.get_potential_energy()
        *_, before, last = atoms.calc.mean_field.history
        assert abs(last["energy"] - before["energy"]) < 1e-8, step
    slow = {"temperature": 1, "timestep": 0.2, "steps": 4}
    assert ksafbb.md(silicon(), **SMALL | slow).mean_field.evaluations < atoms.calc.mean_field.evaluations


def test_each_step_has_the_users_own_tolerances():
    mean_field = ksafbb.md(silicon(), steps=3, conv_tol=1e-7, conv_tol_grad=1e-8, **SMALL).mean_field
    assert mean_field.converged and mean_field.residual < 1e-8 and mean_field.conv_tol == 1e-7


def test_a_moles_isotopes_have_their_masses():
    molecule = gto.M(atom="H 0 0 0; H 0 0 0.9", basis="sto-3g", verbose=0)
    molecule.nucprop = {2: {"mass": 3.0}}
    velocities = ksafbb.md(molecule, xc="hf", steps=1).atoms.get_velocities()
    assert velocities[0, 2] / velocities[1, 2] == pytest.approx(-3 / 1.008)


def test_a_primitive_cell_keeps_isotopes_apart_and_names_the_velocities_that_it_drops():
    atoms = silicon() * (4, 1, 1)
    atoms.set_masses([28, 28, 30, 30] * 2)
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.01, (8, 3)))
    with pytest.warns(UserWarning, match="drops the velocities"):
        start = ksafbb.md(atoms, steps=0, primitive=True, ecut=2, kmesh=(1, 1, 1)).atoms
    assert sorted(start.get_masses()) == [28, 28, 30, 30] and not start.get_momenta().any()


def test_velocities_lift_the_symmetry_and_leave_the_sample_of_kpoints():
    options = {"ecut": 3, "kmesh": (2, 2, 2), "kshift": (1, 1, 1), "smearing": 0.01}
    result = ksafbb.md(silicon(), steps=0, temperature=300, stress=True, **options)
    symmetric = ksafbb.solve(silicon(), **options)
    assert len(result.mean_field.kpts) > len(symmetric.kpts)
    assert result.mean_field.e_free == pytest.approx(symmetric.e_free, abs=1e-6)
    ideal_gas = units.kB * 300 / silicon().get_volume()  # of three degrees of freedom
    pressure = ideal_gas - np.trace(symmetric.stress()) / 3 * FORCE / units.Bohr**2
    assert result.steps[0]["pressure"] == pytest.approx(pressure / units.GPa, abs=0.02)


@pytest.mark.parametrize("thermostat", ["nose-hoover", "langevin"])
def test_a_killed_run_goes_on_with_the_same_trajectory(folder, command, thermostat):
    flags = *COMMAND, "--thermostat", thermostat, "--coupling-time", 10
    whole = command(*flags, "--steps", 6, "--name", "whole")
    command(*flags, "--steps", 3)
    for name in ("si-md.jsonl", "si-md.traj", "si-md.csv"):  # each was being written
        Path(name).write_bytes(Path(name).read_bytes()[:-20])
    found = command(*flags, "--steps", 6)
    assert "Going on from step 2" in command.log and "warning" not in command.log
    for name in ("positions", "velocities"):
        assert np.array(found[name]) == pytest.approx(np.array(whole[name]), abs=2e-5)
    frames, rows = ase.io.read("si-md.traj", ":"), list(csv.DictReader(Path("si-md.csv").read_text().splitlines()))
    kinetic = [step["kinetic"] for step in found["steps"]]
    assert [frame.get_kinetic_energy() for frame in frames] == pytest.approx(kinetic)
    assert [float(row["kinetic / eV"]) for row in rows] == pytest.approx(kinetic)


def test_a_time_limit_stops_the_run_and_the_same_command_completes_it(folder, command):
    whole = command(*COMMAND, "--steps", 1, "--name", "whole", "--conv-tol", 1e-6)
    for attempts in range(60):  # noqa: B007
        found = command(*COMMAND, "--steps", 1, "--max-seconds", 0, "--conv-tol", 1e-6, status=None)
        if not command.status:
            break
    assert attempts and found["completed"] and not list(folder.glob("*.stopped.h5"))
    assert np.array(found["positions"]) == pytest.approx(np.array(whole["positions"]), abs=1e-5)


@pytest.mark.filterwarnings("default::UserWarning")
def test_another_run_never_costs_a_trajectory(folder, command):
    command(*COMMAND, "--steps", 2)
    assert len(command(*COMMAND, "--steps", 1)["steps"]) == 3 and "all of them are kept" in command.log
    command(*COMMAND, "--steps", 1, "--seed", 1)
    assert len(ase.io.read("si-md.1.traj", ":")) == 3 and len(ase.io.read("si-md.traj", ":")) == 2
    assert not command(*COMMAND, "--steps", 3, "--seed", 1, "--max-cycle", 1, status=1)["completed"]
    assert "the electrons have not converged at step 2" in command.log
    for other in (COMMAND, ("relax", "si.xyz", "--ecut", 3, "--name", "si-md")):
        command(*other, status=2)
        assert "unfinished" in command.log


def test_the_first_version_of_the_journal_goes_on_and_a_damaged_one_is_kept(folder):
    shutil.copy(ROOT / "tests" / "data" / "journal_v1.jsonl", "si.jsonl")
    lines = Path("si.jsonl").read_text().splitlines(keepends=True)
    options = SMALL | {"thermostat": "nose-hoover", "steps": 2, "name": "si"}
    result = ksafbb.md(silicon(), **options)
    assert result.completed and [step["energy"] for step in result.steps[:2]] == [
        json.loads(line)["energy"] for line in lines[1:]
    ]
    for damaged, message in (([lines[0], lines[2]], "line 2"), ([lines[0].replace('n": 1', 'n": 2')], "later release")):
        Path("si.jsonl").write_text("".join(damaged))
        with pytest.raises(ValueError, match=message):
            ksafbb.md(silicon(), **options)
        assert Path("si.jsonl").read_text() == "".join(damaged)


@pytest.mark.parametrize("name", ["last.xyz", "last.traj"])
def test_a_file_brings_its_masses_and_velocities(folder, real_plots, name):
    atoms = silicon()
    atoms.set_masses([10, 30])
    first = ksafbb.md(atoms, steps=1, output=name, trajectory="all.xyz", plot="a.svg" * name.endswith("z"), **SMALL)
    second = ksafbb.md(name, steps=0, **SMALL | {"temperature": None})
    assert second.atoms.get_velocities() == pytest.approx(first.atoms.get_velocities(), abs=1e-8)
    assert first.trajectory[1].get_center_of_mass() == pytest.approx(atoms.get_center_of_mass())
    assert len(ase.io.read("all.xyz", ":")) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thermostat": "nose"}, "thermostat must be"),
        ({"thermostat": "bussi", "temperature": None}, "needs a --temperature"),
        ({"coupling_time": 50}, "needs --thermostat"),
        ({"thermostat": "berendsen", "coupling_time": 1}, "less than a step"),
        ({"temperature": -1}, "kelvin"),
        ({"timestep": 0}, "timestep"),
        ({"trajectory": "a.pdb"}, "--trajectory must"),
    ],
)
def test_bad_keywords_are_refused(folder, options, message):
    with pytest.raises(ValueError, match=message):
        ksafbb.md(silicon(), **SMALL | options)
