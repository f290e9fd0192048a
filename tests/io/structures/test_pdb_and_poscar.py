import ase.constraints
import ase.io
import numpy as np
import pytest
from reading import mismatch, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CELL = "CRYST1    5.000    6.000    7.000  90.00  90.00  90.00 {:11}   4\n"


def record(name=" C  ", residue="MOL", tail="", x=1.0, location=" "):
    return f"HETATM    1 {name}{location}{residue:>3} A   1    {x:8.3f}   2.000   3.000  1.00  0.00          {tail}\n"


@pytest.mark.parametrize(
    ("line", "symbol", "charge"),
    [
        (record(" CA ", "ALA"), "C", 0),
        (record("CA  ", "ALA"), "C", 0),
        (record("CA  ", "CA"), "Ca", 0),
        (record(" NA ", "NA"), "Na", 0),
        (record(" NA ", "HEM"), "N", 0),
        (record(" Cl1"), "Cl", 0),
        (record(" ZN "), "Zn", 0),
        (record("HG11"), "H", 0),
        (record("1HB "), "H", 0),
        (record(" HO2"), "H", 0),
        (record("OW  "), "O", 0),
        (record(" CA ", tail="CA2+"), "Ca", 2),
        (record(" X  ", tail=" O1-"), "O", -1),
        (record(" X  ", tail=" N+1"), "N", 1),
        (record(" N  ", tail=" 123"), "N", 0),
    ],
)
def test_pdb_elements_and_charges(line, symbol, charge, tmp_path):
    atoms = read(tmp_path, line, "a.pdb")
    assert (atoms.symbols[0], atoms.info.get("charge", 0), atoms.positions.tolist()) == (symbol, charge, [[1, 2, 3]])


def test_a_pdb_space_group_is_expanded(tmp_path):
    atoms = read(tmp_path, CELL.format("P 21 21 21") + record(), "a.pdb")
    assert len(atoms) == 4 and mismatch(atoms, ["C"] * 4, [[1, 2, 3], [1.5, 4, 6.5], [4, 5, 0.5], [3.5, 1, 4]]) < 1e-9


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (record(" CL "), "line 1: the name 'CL' may be C or Cl"),
        (record(location="A") + record(x=2, location="B"), "line 2: atoms have alternative locations"),
        (f"MODEL 1\n{record()}ENDMDL\nMODEL 2\n{record()}", "line 5: .*2 frames"),
        (CELL.format("P 7") + record(), "line 1: the space group 'P 7' is unknown"),
        (CELL.format("P n n n") + record(), "line 1: the origin choice"),
        ("MTRIX1   1 -1.000000  0.000000  0.000000        0.00000\n" + record(), "line 1: .*MTRIX"),
    ],
)
def test_pdb_faults(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, "a.pdb")


POSCAR = "a title\n1.0\n4 0 0\n0 4 0\n0 0 8\nCs F\n1 1\nDirect\n0 0 0\n0.5 0.5 0.25\n"
UNNAMED = POSCAR.replace("Cs F\n", "")
CARTESIAN = POSCAR.replace("Direct", "Cartesian").replace("0.5 0.5 0.25", "2 2 2")


@pytest.mark.parametrize(
    "content",
    [
        POSCAR.replace("a title", ""),
        POSCAR.replace("a title\n", ""),
        POSCAR.replace("a title", "12"),
        POSCAR.replace("Direct", ""),
        POSCAR.replace("Direct", "d"),
        POSCAR.replace("Cs F", "Cs_sv/8a5c F/"),
        POSCAR.replace("\n", " ! a note\n"),
        POSCAR.replace("1.0", "1.0 scale").replace("1 1", "1 1 atoms"),
        POSCAR.replace("Cs F\n1 1", "Cs O F\n1 0 1"),
        POSCAR + "\n0.1 0 0\n0 0.1 0\n",
        POSCAR + "Cartesian\n0.1 0 0\n0 0.1 0\n",
        POSCAR + "Lattice velocities and vectors\n1\n" + "0.0 0.0 0.0\n" * 6 + "\n0 0 0\n0 0 0\n",
        CARTESIAN.replace("Cartesian", "kart"),
        CARTESIAN.replace("1.0", "2").replace("4", "2").replace("8", "4").replace("2 2 2", "1 1 1"),
        CARTESIAN.replace("4", "2").replace("8", "4").replace("2 2 2", "1 1 1").replace("1.0", "-128"),
        CARTESIAN.replace("1.0", "1 1 2").replace("8", "4").replace("2 2 2", "2 2 1"),
        UNNAMED.replace("a title", "Cs F"),
        UNNAMED.replace("a title", "Cs1 F1"),
        UNNAMED.replace("a title", "Na Cl").replace("0 0 0\n", "0 0 0 Cs+\n").replace("25", "25 F-"),
        UNNAMED.replace("0 0 0\n", "0 0 0 T T T ! Cs1\n").replace("25", "25 T T T # F"),
    ],
)
def test_poscar_as_vasp_reads_it(content, tmp_path):
    atoms = read(tmp_path, content, "POSCAR")
    assert str(atoms.symbols) == "CsF" and atoms.cell.array == pytest.approx(np.diag([4, 4, 8]))
    assert atoms.positions == pytest.approx(np.array([[0, 0, 0], [2, 2, 2]]))


@pytest.mark.parametrize("title", ["CsF", "Cs F in a long cell"])
def test_elements_from_a_wordy_title_are_announced(title, tmp_path):
    with pytest.warns(UserWarning, match="Cs F are taken from the title"):
        assert str(read(tmp_path, UNNAMED.replace("a title", title), "POSCAR").symbols) == "CsF"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *(
            (UNNAMED.replace("1 1", "2").replace("a title", title), "elements are not named")
            for title in ("Fm-3m copper", "P1", "P6_3/mmc", "C2/m", "bulk")
        ),
        (UNNAMED.replace("a title", "TiO2"), "elements are not named"),
        (POSCAR.replace("Direct\n", ""), "line 8: the line that says Direct or Cartesian is missing"),
        (POSCAR.replace("1 1", "2"), "line 6: .*differ in length"),
        (POSCAR.replace("1 1", "1 20000"), "line 7: .*limit"),
        (POSCAR.replace("1.0", "0"), "line 2: the scale is zero"),
        (POSCAR + POSCAR, "line 18: a second frame"),
        (POSCAR + "Direct configuration= 2\n0 0 0\n.5 .5 .3\n", "line 11: a second frame"),
    ],
)
def test_poscar_faults(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, "POSCAR")


@pytest.mark.parametrize("seed", range(10))
def test_poscar_agrees_with_ase(seed, tmp_path):
    generator = np.random.default_rng(seed)
    cell = 9 * np.eye(3) + generator.standard_normal((3, 3))
    atoms = ase.Atoms(generator.integers(1, 90, 25), generator.uniform(-9, 9, (25, 3)), cell=cell, pbc=True)
    atoms.constraints = [ase.constraints.FixAtoms([0, 3]), ase.constraints.FixScaled([5], generator.random(3) < 0.5)]
    atoms.write(tmp_path / "theirs", format="vasp", direct=bool(seed % 2))
    ours = read(tmp_path, (tmp_path / "theirs").read_text(), "CONTCAR")
    for each in (atoms, ours):
        each.set_positions(each.positions + 1)
    assert ours.get_chemical_symbols() == atoms.get_chemical_symbols()
    assert ours.positions == pytest.approx(atoms.positions, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "residue", "symbol"),
    [(" SOD", "SOD", "Na"), (" POT", "POT", "K"), (" NA ", "NA+", "Na"), (" SE ", "MSE", "Se"), ("NO2 ", "LIG", "N")],
)
def test_pdb_names_of_ions_and_groups(name, residue, symbol, tmp_path):
    assert read(tmp_path, record(name, residue), "a.pdb").symbols[0] == symbol


@pytest.mark.parametrize(
    ("name", "neighbour", "distance", "symbol"),
    [
        ("CA  ", " N", 1.47, "C"),
        ("HO1 ", " O", 0.96, "H"),
        (" CO ", " O", 1.22, "C"),
        (" CA ", " O", 2.3, "Ca"),
        (" PT ", "CL", 2.3, "Pt"),
    ],
)
def test_distances_tell_what_a_pdb_name_means(name, neighbour, distance, symbol, tmp_path):
    with pytest.warns(UserWarning, match=f"{name.strip()} as {symbol}"):
        assert read(tmp_path, record(name) + record(tail=neighbour, x=1 + distance), "a.pdb").symbols[0] == symbol


def test_half_an_atom_on_a_mirror_is_a_whole_one(tmp_path):
    halved = record(tail="ZN", x=0).replace(" 1.00 ", " 0.50 ")
    assert len(read(tmp_path, CELL.format("P m 1 1") + halved, "a.pdb")) == 1
    with pytest.raises(ValueError, match=r"line 2: .* partial occupancy 0\.5"):
        read(tmp_path, CELL.format("P 1 m 1") + halved, "a.pdb")
