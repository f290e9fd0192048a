"""`phonons` against ph.x, and what carries over to its supercells."""

import csv
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.vibrations import VibrationsData
from systems import ROOT, aluminium, silicon, silicon_carbide, upf_files

import ksafbb
from ksafbb.core.convert import structure_of
from ksafbb.planewave.physics.settings import Settings
from ksafbb.workflows.points import fills_whole_bands
from ksafbb.workflows.solve import prepare
from ksafbb.workflows.vibrations import force_constants, spectrum
from ksafbb.workflows.vibrations.supercells import Supercell

DATA = ROOT / "tests" / "data" / "phonons"
PH_X = json.loads((DATA / "ph_x.json").read_text())
pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture(autouse=True)
def coarse_qmesh(monkeypatch):
    monkeypatch.setitem(spectrum._SPACINGS, 3, 0.2)


def job(name):
    return shutil.copy(DATA / f"{name}.in", ".")


def at(summary, label):
    return np.array(summary["frequencies"])[summary["labels"].index(label)]


@pytest.mark.slow
def test_silicon_agrees_with_ph_x_at_gamma_x_and_l(command):
    found = command("phonons", job("si"), "--supercell", 2, 2, 2)
    assert found["frequencies_at_gamma"] == pytest.approx([0, 0, 0, *PH_X["si"]["G"][3:]], abs=1)
    assert at(found, "X") == pytest.approx(PH_X["si"]["X"], abs=1.5)
    assert at(found, "L") == pytest.approx(PH_X["si"]["L"], abs=1.5)


@pytest.mark.slow
def test_a_hexagonal_metal_agrees_with_ph_x():
    found = ksafbb.phonons(job("al"), supercell=(1, 1, 1))
    assert found.frequencies_at_gamma == pytest.approx([0, 0, 0, *PH_X["al"]["G"][3:]], abs=1)


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_polar_crystal_agrees_with_ph_x_and_takes_its_born_charges(command):
    """PAW and a shifted k-mesh. The runs with charges reuse the first one's forces."""
    arguments = "phonons", job("sic"), "--supercell", 1, 1, 1, "--path", "XGL", "--npoints", 7
    plain, (transverse, *_) = command(*arguments), PH_X["sic"]["G"][3:]
    assert plain["frequencies_at_gamma"] == pytest.approx([0, 0, 0, *PH_X["sic"]["G"][3:]], abs=1)
    assert "LO-TO splitting is missing" in command.log and plain["lo_to_splitting"] is False
    rows = [np.eye(3).ravel() * value for value in (9.437635, 2.83123, -2.83123)]
    Path("BORN").write_text("2.0\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows))
    for name in (DATA / "sic.dyn", DATA / "sic_ph.out.gz", "BORN"):
        split = command(*arguments, "--born", name)
        assert "missing" not in command.log and command.log.count("from sic-phonons.json") == 3
        assert at(split, "G")[3:] == pytest.approx([transverse, transverse, PH_X["sic"]["LO"]], abs=1)
        assert split["frequencies_at_gamma"] == pytest.approx(plain["frequencies_at_gamma"], abs=0.01)


def test_the_lo_mode_of_a_uniaxial_crystal_jumps_at_gamma():
    """With no springs, w^2 = 4 pi (q.Z)^2 / (volume mu q.epsilon.q)."""
    from ksafbb.io.born import Born
    from ksafbb.symmetry.band_paths import Zone

    atoms = Atoms("NaCl", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[3, 3, 4], pbc=True)
    structure, charge = structure_of(atoms), np.diag([1.0, 1.0, 2.0])
    phonon = force_constants.make_phonopy(structure, atoms.get_masses(), (1, 1, 1), True, True)
    force_constants.set_born_charges(phonon, Born(np.diag([2.0, 2.0, 3.0]), np.array([charge, -charge]), None), "")
    phonon.force_constants = np.zeros((2, 2, 3, 3))
    found = spectrum.dispersion(phonon, Zone(structure).along("XGZ", 7, {}))
    highest = found["frequencies"][np.equal(found["labels"], "G"), -1]
    squares = 4 * np.pi * units.Hartree * units.Bohr / 36 * np.sum(1 / atoms.get_masses()) * np.array([1 / 2, 4 / 3])
    assert highest == pytest.approx(np.sqrt(squares) * units._hbar * units.J * units.s / units.invcm, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#\n2 0 0 0 2 0 0 0 2\n" + 3 * "1 0 0 0 1 0 0 0 1\n", "3 charges"),
        ("#\n2 0 0 0 2 0 0 0 2\n1 0 0 0 1 0 0 0\n", "line 3: .* 9 numbers"),
        ("#\n2 0 0 0 2 0 0 0 3\n1 0 0 0 1 0 0 0 1\n-1 0 0 0 -1 0 0 0 -1\n", "lack this crystal's symmetry"),
        ("#\n1 0 0 0 1 0 0 0 -1\n1 0 0 0 1 0 0 0 1\n", "below 1"),
        ("Program PHONON v.7.5 starts\n", "epsil=.true."),
        ((DATA / "sic.dyn").read_text().replace("'C ", "'Ge"), "its atoms are Si Ge"),
    ],
    ids=["count", "short row", "axes", "dielectric", "no field", "elements"],
)
def test_born_charges_that_do_not_fit_are_refused_before_any_work(text, message):
    Path("BORN").write_text(text)
    with pytest.raises(ValueError, match=message):
        ksafbb.phonons(silicon_carbide(), supercell=(1, 1, 1), born="BORN", ecut=3, callback=pytest.fail)


def test_the_files_hold_a_dos_that_counts_the_modes_and_phonopys_free_energy(real_plots):
    found = ksafbb.phonons(aluminium(), supercell=(2, 2, 2), ecut=3, kmesh=(4, 4, 4), smearing=0.03, name="al")
    saved = json.loads(Path("al.json").read_text())
    frequencies, total = np.loadtxt("al-dos.csv", delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    assert total.sum() * (frequencies[1] - frequencies[0]) == pytest.approx(3, abs=1e-6)
    found.phonopy.run_mesh(saved["dos_qmesh"], is_gamma_center=True)
    found.phonopy.run_thermal_properties(t_max=1000, t_step=10, cutoff_frequency=0.03)
    _, free_energy, entropy, heat_capacity = found.phonopy.thermal_properties.thermal_properties
    expected = np.column_stack([free_energy, entropy / 1000, heat_capacity / 1000]) * units.kJ / units.mol
    assert np.loadtxt("al-thermal.csv", delimiter=",", skiprows=1)[:, 1:] == pytest.approx(expected, 1e-4, 1e-6)
    with open("al.csv") as stream:
        (row, *_) = (row for row in csv.reader(stream) if row[1] == "X")
    assert np.array(row[5:], float) == pytest.approx(at(saved, "X"), abs=1e-3)
    assert all(Path(name).stat().st_size for name in found.files) and len(found.files) == 6


def hydrogen(species=None, **keywords):
    atoms = Atoms("H2", [[0, 0, 0], [1.0, 0, 0]], cell=[2.6, 2.2, 2.2], pbc=True, **keywords)
    if species:
        atoms.new_array("species", np.array(species))
    return atoms


SHELL = {"hubbard": {"H": ("1s", 0.1)}, "smearing": 0.02}
CARRIED = {
    "charge, spin and bands": (hydrogen(), {"charge": 0.4, "spin": 0.6, "bands": 4, "smearing": 0.02}),
    "antiferromagnet": (hydrogen(magmoms=[1, -1]), {"hubbard": {"H": ("1s", 0.5)}, "kshift": (1, 0, 0)}),
    "species": (hydrogen(["H1", "H2"]), SHELL | {"hubbard": {"H1": ("1s", 0.2)}}),
    "by atom": (hydrogen(), SHELL | {"hubbard_alpha": {1: 0.05}, "hubbard_v": [(1, 0, 0.05, (1, 0, 0))]}),
}


@pytest.mark.filterwarnings("ignore:.*(not relaxed|imaginary|across the gap|been wrapped)")
@pytest.mark.parametrize("case", CARRIED)
def test_a_supercell_is_the_same_crystal_as_its_cell(case):
    """Its modes at Gamma are those of the forces in the cell, with no symmetry assumed between the atoms."""
    atoms, options = CARRIED[case]
    options = options | {"ecut": 4, "kmesh": (2, 1, 1)}
    found = ksafbb.phonons(atoms, supercell=(2, 1, 1), **options)
    at_rest = found.summary["points"][-1 - len(found.phonopy.displacements)]
    for point in found.summary["points"][-len(found.phonopy.displacements) :]:
        assert point["energy"] == pytest.approx(2 * at_rest["energy"], abs=0.1)
        assert point["magnetic_moments"] == pytest.approx(np.repeat(at_rest["magnetic_moments"], 2), abs=0.05)
    assert np.any(np.abs(at_rest["magnetic_moments"]) > 0.1) == ("charge" in case or "magnet" in case)
    assert len({atom for atom, *_ in found.phonopy.displacements}) == 1 + (case in ("species", "by atom"))
    gradients = []
    for step in (0.01, -0.01):
        moved = atoms.copy()
        moved.positions[0, 0] += step
        gradients.append(ksafbb.solve(moved, conv_tol=1e-10, **options).nuc_grad_method().kernel()[0, 0])
    spring = -np.diff(gradients)[0] / 0.02 * units.Hartree / units.Bohr
    stretch = np.sign(spring) * np.sqrt(2 * abs(spring) / 1.008) * units._hbar * units.J * units.s / units.invcm
    assert abs(found.frequencies_at_gamma - stretch).min() < 0.005 * abs(stretch)


def test_each_copy_of_an_atom_gets_its_starting_ns_eigenvalue():
    cell, rows = structure_of(hydrogen()), [[0, 0, 0.5]]
    fractions = (cell.fractions.repeat(2, axis=0) + np.outer([0, 1, 0, 1], [1, 0, 0])) / (2, 1, 1)
    own = Settings(ecut=4, kmesh=(2, 1, 1), hubbard_eigenvalues={"1": rows}, **SHELL)
    repeated = Supercell(cell, (2, 1, 1), fractions, np.array([0, 0, 1, 1])).settings(own, (9, 9, 9))
    assert repeated.hubbard_eigenvalues == {"2": rows, "3": rows}


def test_a_supercell_starts_from_the_folded_orbitals_of_its_cell():
    """Without a displacement they are its ground state, whichever operations the cell's k-points were reduced by."""
    cell = ksafbb.solve(silicon(), ecut=4, kmesh=(2, 2, 2))
    for kmesh in ((1, 1, 1), (1, 2, 2)):
        repeats = tuple(2 // count for count in kmesh)
        mesh = np.multiply(cell.mesh, repeats).tolist()
        supercell = prepare(silicon() * repeats, {"ecut": 4, "kmesh": kmesh, "mesh": mesh})
        supercell.start_from(cell, repeats)
        assert supercell.run().history[0]["energy"] == pytest.approx(np.prod(repeats) * cell.e_tot, abs=2e-3)


@pytest.mark.filterwarnings("ignore:.*(not relaxed|imaginary|across the gap|LO-TO)")
@pytest.mark.parametrize("smearing", [0, 0.03])
def test_a_supercell_starts_from_the_one_with_the_opposite_displacement(smearing, monkeypatch):
    options = {"supercell": (2, 1, 1), "ecut": 3, "kmesh": (2, 2, 1), "smearing": smearing, "path": "GM", "npoints": 3}
    atoms = bulk("AlP", "wurtzite", a=3.83, c=6.28)
    found = ksafbb.phonons(atoms, **options).summary
    monkeypatch.setattr(sys.modules["ksafbb.workflows.phonons"], "_are_opposite", lambda *_: False)
    plain = ksafbb.phonons(atoms, **options).summary
    for point, other in zip(found["points"], plain["points"], strict=True):
        assert point["forces"] == pytest.approx(np.array(other["forces"]), abs=1e-3)
    costs = [sum(point["evaluations"] for point in run["points"][2::2]) for run in (found, plain)]
    assert costs[0] < 0.8 * costs[1]


@pytest.mark.filterwarnings("ignore:negative occupations")
def test_a_semiconductor_has_its_gap_though_cold_smearing_half_empties_its_valence_top():
    options = {"ecut": 5, "kmesh": (7, 7, 7), "xc": "pbe"}
    smeared = ksafbb.solve(silicon(), smearing=0.01, smearing_method="cold", **options)
    assert np.min(smeared.mo_occ, axis=0)[3] < 1 and fills_whole_bands(smeared)
    assert smeared.gap == pytest.approx(ksafbb.solve(silicon(), bands=5, **options).gap, abs=1e-3)


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_flags_that_the_warning_names_relax_the_structure(command):
    silicon(0.05).write("si.xyz")
    stated, supercell = ("--ecut", 4, "--kmesh", 1, 2, 2), ("--supercell", 2, 1, 1, "--path", "GX")
    command("phonons", "si.xyz", *stated, *supercell)
    assert "relax it first with these options and --kmesh 2 2 2 --smearing 0" in command.log
    command("relax", "si.xyz", *stated, "--kmesh", 2, 2, 2, "--smearing", 0)
    assert command("phonons", "si-relaxed.xyz", *stated, *supercell)["fmax"] < 0.01
    assert "not relaxed" not in command.log


def test_a_jobs_held_moments_are_given_to_each_copy():
    targets = ((0.0, 0.0, 1.0), (1.0, 0.0, 0.0))
    cell = prepare(hydrogen(magmoms=[[0, 0, 1], [0, 0, 1]]), {"ecut": 3, "kmesh": (2, 1, 1), "hold_moments": "vectors"})
    phonon = force_constants.make_phonopy(cell.structure, np.ones(2), (2, 1, 1), True, True)
    origins = force_constants.origins_of(phonon)
    supercell = Supercell(cell.structure, (2, 1, 1), phonon.supercell.scaled_positions, origins)
    settings = supercell.settings(replace(cell.settings, hold_targets=targets), (9, 9, 9))
    assert np.array_equal(settings.hold_targets, np.repeat(targets, 2, axis=0))


@pytest.mark.filterwarnings("default::UserWarning")
def test_an_insulator_loses_the_default_smearing_and_a_stated_one_is_remarked_on():
    options = {"supercell": (1, 1, 1), "ecut": 5, "kmesh": (2, 2, 2)}
    chosen, none = ksafbb.phonons(silicon(), **options), ksafbb.phonons(silicon(), smearing=0, **options)
    assert chosen.summary["smearing"] is None
    assert chosen.frequencies_at_gamma == pytest.approx(none.frequencies_at_gamma, abs=0.3)
    with pytest.warns(UserWarning, match="reaches across the gap"):
        ksafbb.phonons(silicon(), smearing=0.008, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:only .* of vacuum")
def test_a_molecule_has_the_frequencies_of_ases_hessian_and_no_rotations(real_plots):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[3.2, 3.2, 4], masses=[1.008, 2.014])
    atoms.center()
    with pytest.warns(UserWarning, match="not relaxed"):
        found = ksafbb.phonons(atoms, ecut=8, plot="modes.svg")
    atoms.calc, hessian = ksafbb.ase.AFBB(ecut=8, conv_tol=1e-10), np.zeros((2, 3, 2, 3))
    for step in (0.01, -0.01):
        atoms.positions[0, 2] += step
        hessian[:, 2, :, 2] += atoms.get_forces()[1, 2] / step / 2 * np.array([[1, -1], [-1, 1]])
        atoms.positions[0, 2] -= step
    stretch = VibrationsData(atoms, hessian).get_frequencies().real.max()
    assert found.frequencies_at_gamma == pytest.approx([0, 0, 0, 0, 0, stretch], rel=0.005, abs=0.1)


@pytest.mark.filterwarnings("default::UserWarning")
def test_it_warns_of_imaginary_modes_and_of_a_mesh_that_it_raises(command):
    bulk("Al", "sc", a=3.0).write("sc.xyz")
    found = command("phonons", "sc.xyz", "--supercell", 2, 2, 1, "--ecut", 3, "--kmesh", 3, 3, 3, "--smearing", 0.03)
    assert found["kmesh"] == [4, 4, 3] and "raised to (4, 4, 3)" in command.log
    assert found["lowest_frequency"] < -20 and "the structure is unstable" in command.log


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.7]]), {"supercell": None, "ecut": None}, "not a Gaussian basis"),
        (silicon(), {"supercell": None}, "need a supercell"),
        (silicon(), {"supercell": (2, 0, 1)}, "supercell"),
        (silicon(), {"kpoints": [[0.25, 0, 0, 1]]}, "list of kpoints"),
        (silicon(), {"external": lambda points: 0 * points[..., 0]}, "external"),
        (silicon(), {"xc": "pbe0", "kmesh": (2, 2, 2), "qmesh": (1, 1, 1), "smearing": 0}, "qmesh"),
        (silicon(), {"occupations": [2, 2, 2, 2], "kmesh": (1, 1, 1)}, "occupations"),
        (hydrogen(magmoms=[[0, 0, 1]] * 2), {"hold_moments": "net-vector"}, "net moment of one cell"),
        (silicon(), {"displacement": 1}, "too large"),
        (Atoms("Al", cell=[9, 2.8, 2.8], pbc=True), {}, "vacuum"),
    ],
)
def test_what_cannot_carry_over_is_refused_by_name(system, options, message):
    with pytest.raises(ValueError, match=message):
        ksafbb.phonons(system, **{"supercell": (2, 1, 1), "ecut": 3, "callback": pytest.fail} | options)


def test_without_phonopy_the_error_says_how_to_get_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "phonopy", None)
    command("phonons", "si.xyz", "--supercell", 1, 1, 1, status=2)
    assert "ksafbb[phonons]" in command.log


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*imaginary")
def test_a_conventional_cell_has_the_folded_modes_of_the_primitive_one():
    options = {"ecut": 6, "pseudo": upf_files(Al="al_nc"), "smearing": 0.03, "kmesh": (4, 4, 4), "supercell": (1, 1, 1)}
    found = ksafbb.phonons(bulk("Al", cubic=True), **options)
    assert found.summary["primitive_cells"] == 4
    assert np.unique(found.frequencies_at_gamma.round(), return_counts=True)[1].tolist() == [3, 6, 3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_spin_orbit_coupling_ties_collinear_moments_to_the_lattice():
    """A moment along z makes the cubic cell tetragonal, and splits its triplet of imaginary modes."""
    atoms = Atoms("BrH", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[4, 4, 4], pbc=True, magmoms=[1, 1])
    options = {"pseudo": upf_files(Br="br_so_nc", H="h_us"), "ecut": 3, "kmesh": (1, 1, 1), "smearing": 0.005}
    options["conv_tol"], found = 1e-13, []  # the moments turn almost freely
    for symmetry in (True, False):
        ksafbb.phonons(atoms, supercell=(1, 1, 1), spin_orbit=True, symmetry=symmetry, name=f"{symmetry}", **options)
        found.append(json.loads(Path(f"{symmetry}.json").read_text())["frequencies_at_gamma"])
    symmetric, free = np.diff(found)[:, :2]
    assert free[0] > 2 and symmetric == pytest.approx(free, abs=0.7)  # converged, they differ by 0.5/cm
