"""The inputs of Gaussian and ORCA, MOL files, and what ASE reads for us."""

import ase.build
import ase.constraints
import ase.io
import numpy as np
import pytest
from ase.units import Bohr
from reading import DATA, options_of, read

import ksafbb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = {path.name: path.read_text() for path in (DATA / "samples").iterdir()}
GAUSSIAN, ORCA, MOL, SDF = (f"hydroxide.{suffix}" for suffix in ("com", "inp", "mol", "sdf"))


@pytest.mark.parametrize("name", [GAUSSIAN, ORCA, MOL, SDF])
def test_hydroxide_keeps_its_charge(name):
    atoms = ksafbb.read(DATA / "samples" / name)
    assert str(atoms.symbols) == "OH" and atoms.positions.tolist() == [[0, 0, 0], [0, 0, 0.97]]
    assert atoms.info["charge"] == -1 and not atoms.info.get("spin")


def test_a_z_matrix_in_bohr():
    atoms = ksafbb.read(DATA / "samples" / "water.gjf")
    assert atoms.get_all_distances() / Bohr == pytest.approx(np.sqrt([[0, 4, 4], [4, 0, 8], [4, 8, 0]]))
    assert str(atoms.symbols) == "OH2" and atoms.info == {"charge": 1, "spin": 1}


@pytest.mark.parametrize(
    ("name", "old", "new", "options", "length"),
    [
        (ORCA, "Angs", "Bohrs", {"charge": -1, "spin": 0}, 0.97 * Bohr),
        (ORCA, "-1 1", "0 2", {"charge": 0, "spin": 1}, 0.97),
        (GAUSSIAN, "-1 1", "0,2 0,3 0,-2", {"charge": 0, "spin": 1}, 0.97),
        (MOL, "M  CHG  1   1  -1\n", "", {"charge": -1}, 0.97),
        (MOL, "CHG  1   1  -1", "RAD  1   1   2", {"spin": 1}, 0.97),
        (SDF, "CHG=-1", "RAD=2", {"spin": 1}, 0.97),
    ],
)
def test_what_is_stated_is_honoured(name, old, new, options, length, tmp_path):
    atoms = read(tmp_path, SAMPLES[name].replace(old, new), name)
    assert options_of(atoms) == options and atoms.get_distance(0, 1) == pytest.approx(length)


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        (ORCA, "Angs", "B3LYP def2-TZVP", "B3LYP def2-TZVP"),
        (GAUSSIAN, "#P", "#P B3LYP/6-31G* opt", "B3LYP/6-31G. opt"),
        (SDF, "CHG=-1", "MASS=18", "atom 1 .O. imply hydrogens"),
    ],
)
def test_what_is_not_honoured_is_named(name, old, new, named, tmp_path):
    with pytest.warns(UserWarning, match=named):
        read(tmp_path, SAMPLES[name].replace(old, new), name)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (ORCA, "*xyz -1 1", "* xyzfile -1 1 a.xyz", "line 3: . xyzfile is not read"),
        (ORCA, "H  ", "H: ", "line 5: ghost atoms"),
        (ORCA, "0.97\n*", "0.97", "line 3: the . that ends"),
        (GAUSSIAN, "H  ", "H-Bq", "line 8: ghost atoms"),
        (GAUSSIAN, "0.97", "0,97", "line 8: .*decimal comma"),
        (GAUSSIAN, "0.97\n", "0.97\nTv 5 0 0\n", "a cell takes three"),
        (MOL, "  2  1  0", " 12  1  0", "line 4: 12 atoms and 1 bonds"),
        (MOL, " H ", " R#", "line 6: 'R#' is not an element"),
        (SDF, "$$$$\n", "$$$$\n" + SAMPLES[MOL], "line 18: a second molecule"),
    ],
)
def test_faults_name_their_line_and_cause(name, old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, SAMPLES[name].replace(old, new), name)


@pytest.mark.filterwarnings("ignore:.*is not read")
@pytest.mark.parametrize(
    ("name", "ase_format"),
    [
        ("a.traj", "traj"),
        ("a.xsf", "xsf"),
        ("a.gen", "gen"),
        ("a.com", "gaussian-in"),
        ("coord", "turbomole"),
    ],
)
def test_what_ase_writes_comes_back(name, ase_format, tmp_path):
    atoms = ase.build.molecule("CH3Cl") if name == "coord" else ase.build.bulk("NaCl", "rocksalt", a=5.64)
    atoms.write(tmp_path / name, format=ase_format)
    found = ksafbb.read(tmp_path / name)
    assert found.get_chemical_symbols() == atoms.get_chemical_symbols() and (found.pbc == atoms.pbc).all()
    assert found.positions == pytest.approx(atoms.positions) and found.cell.array == pytest.approx(atoms.cell.array)


def test_a_trajectory_gives_its_last_frame(tmp_path):
    frames = [ase.Atoms("O2", [[0, 0, 0], [0, 0, z]], magmoms=[1, 0], charges=[-0.5, -0.5]) for z in (1.0, 1.5)]
    for frame in frames:
        frame.constraints = [ase.constraints.FixAtoms([0]), ase.constraints.FixCartesian([1], [True, False, False])]
    ase.io.write(tmp_path / "a.traj", frames)
    with pytest.warns(UserWarning, match="last of the trajectory's 2 frames"):
        atoms = ksafbb.read(tmp_path / "a.traj")
    atoms.set_positions(atoms.positions + 1)
    assert atoms.positions.tolist() == [[0, 0, 0], [0, 1, 2.5]] and atoms.info == {"charge": -1}
    assert atoms.get_initial_magnetic_moments().tolist() == [1, 0]


def test_a_trajectory_keeps_flags_along_the_lattice_vectors(tmp_path):
    written = ase.Atoms("H2", [[0, 0, 0], [0, 0, 1]], cell=[[4, 0, 0], [2, 4, 0], [0, 1, 4]], pbc=True)
    written.constraints = [ase.constraints.FixAtoms([0]), ase.constraints.FixScaled([1], [True, False, False])]
    written.write(tmp_path / "a.traj")
    atoms = ksafbb.read(tmp_path / "a.traj")
    for each in (written, atoms):
        each.set_positions(each.positions + 1)
    assert atoms.positions == pytest.approx(written.positions)


@pytest.mark.parametrize("name", ["a.mol", "a.com", "a.inp", "coord", "a.txt"])
def test_xyz_under_another_formats_name_is_still_xyz(name, tmp_path):
    assert str(read(tmp_path, "2\n\nO 0 0 0\nH 0 0 1\n", name).symbols) == "OH"


XSF, GEN, TURBOMOLE = (
    (DATA / "samples" / name).read_text() for name in ("silicon.xsf", "gallium_arsenide.gen", "water_cation.tmol")
)


@pytest.mark.parametrize(
    ("name", "content", "symbols", "last", "periodic"),
    [
        ("a.xsf", XSF.replace("CRYSTAL", "DIM-GROUP\n3 1"), "Si2", [1.3575] * 3, 3),
        ("a.xsf", XSF.replace("CRYSTAL", "SLAB") + "ATOMS\n14 0 0 0\n", "Si2", [1.3575] * 3, 2),
        ("a.xsf", "MOLECULE\nATOMS\n8 0 0 0 .1 .1 .1\n# note\nH 0 0 1 0 0 0", "OH", [0, 0, 1], 0),
        ("a.gen", GEN, "GaAs", [1.4] * 3, 3),
        ("a.gen", GEN.replace("2 F", "2 s"), "GaAs", [0.25] * 3, 3),
        ("a.txt", TURBOMOLE, "OH2", [0, -0.75725, -0.46885], 0),
        ("coord", TURBOMOLE.replace("$coord", "$coord angs"), "OH2", [0, -1.431, -0.886], 0),
    ],
)
def test_plain_rows(name, content, symbols, last, periodic, tmp_path):
    atoms = read(tmp_path, content, name)
    assert (str(atoms.symbols), atoms.pbc.sum()) == (symbols, periodic)
    assert atoms.positions[-1] == pytest.approx(last, abs=1e-5)


def test_turbomoles_charge_spin_and_fixed_atoms(tmp_path):
    atoms = read(tmp_path, TURBOMOLE, "coord")
    assert atoms.info == {"charge": 1, "spin": 1} and atoms.constraints[0].index.tolist() == [2]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xsf", XSF.replace("2 1\n", "1 1\n"), "line 8: the atom count is 1, but 2"),
        ("a.xsf", XSF + XSF, "line 13: a second frame"),
        ("a.gen", GEN.replace("2 F", "1 C"), "line 2: the atom count is 1, but 2"),
        ("a.gen", GEN.replace("2 2 ", "2 0 "), "line 5: .* no species 0"),
        ("a.gen", GEN.replace("2 F", "2 H"), "line 2: .*'H' is unsupported"),
        ("coord", TURBOMOLE * 2, "line 7: a second frame"),
        ("coord", "$periodic 3\n" + TURBOMOLE, "line 1: .*periodic 3"),
    ],
)
def test_faults_of_plain_rows(name, content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, name)
