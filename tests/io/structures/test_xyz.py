"""XYZ as people type it and programs write it."""

import ase.constraints
import ase.io
import numpy as np
import pytest
from ase.units import Bohr
from reading import options_of, read

from ksafbb.io.read import read_atoms
from ksafbb.workflows.solve import prepare

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

XYZ = "3\nchlorine water\nCl 0.0 0.1 0.25\nH 0.0 0.76 -0.47\nC 1.5 -0.76 -0.47\n"
OXYGEN = "2\n{}\nO 0 0 0\nO 0 0 1.25\n"


@pytest.mark.parametrize(
    "content",
    [
        XYZ.replace("chlorine", "d\xe9j\xe0 \x85 \xc5").encode("latin-1"),
        XYZ.replace("chlorine water", ""),
        XYZ.replace("chlorine water", "Tom's \"run, E = -1.5 2.0 3.0"),
        XYZ.replace("chlorine water\n", ""),
        XYZ.removeprefix("3\n"),
        XYZ.removeprefix("3\nchlorine water\n"),
        XYZ.replace("Cl ", "CL2 ").replace("C ", "C1 ").replace("H ", "H_a "),
        XYZ.replace("Cl ", "17 ").replace("C ", "6 ").replace("H ", "1 "),
        XYZ.replace("0.1 ", "1.0D-01 ").replace("0.25", "+.25"),
        XYZ.replace("-", "\u2212"),
        XYZ.replace("25\n", "25 -0.3 x\n").replace("47\n", "47 0.1 # note\n"),
        XYZ.replace(" ", ","),
        XYZ.replace(" ", ", "),
        XYZ.replace("0.1 ", "1.*^-1 "),
        XYZ.replace("Cl ", "1 Cl ").replace("H ", "2 H ").replace("C ", "3 C "),
        XYZ.replace("Cl ", "0 17 ").replace("H ", "1 1 ").replace("C ", "2 6 "),
        XYZ.replace("Cl ", "1 17 0 ").replace("H ", "2 1 0 ").replace("C ", "3 6 0 "),
        XYZ.replace("Cl ", "Cl 17.0 ").replace("H ", "H 1.0 ").replace("C ", "C 6.0 "),
        "3 Tinker\n1 Cl 0.0 0.1 0.25 12 3\n2 H 0.0 0.76 -0.47 5 3\n3 C 1.5 -0.76 -0.47 1 1 2\n",
        "0.0 0.1 0.25 Cl\n0.0 0.76 -0.47 H\n1.5 -0.76 -0.47 C\n",
        XYZ + "\n1671.4 3803.6 3907.7 4000.1\nCCl\nend\n",
    ],
)
def test_xyz_as_typed(content, tmp_path):
    atoms = read(tmp_path, content)
    assert atoms.get_chemical_symbols() == ["Cl", "H", "C"] and not atoms.cell.any()
    assert atoms.positions.tolist() == [[0, 0.1, 0.25], [0, 0.76, -0.47], [1.5, -0.76, -0.47]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (XYZ.replace("3", "4", 1), "line 1: the atom count is 4, but 3"),
        (XYZ.replace("3", "2", 1), "line 1: the atom count is 2, but 3"),
        (XYZ.replace(".", ","), "line 3: '0,0' has a decimal comma"),
        (XYZ.replace("0.76", "0,76", 1), "line 4: '0,76' has a decimal comma"),
        (XYZ + XYZ, "line 6: a second frame"),
        (XYZ.replace("0.25", "nan"), "line 3: 'nan' is not a finite"),
        (XYZ.replace("0.25", "1+1"), "line 3: '1\\+1' is not a finite"),
        (XYZ.replace("Cl ", "Xx "), "line 3: 'Xx' is not an element"),
        (XYZ.removeprefix("3\nchlorine water\n").replace("Cl ", "Xx "), "line 1: 'Xx' is not an element"),
        (XYZ.replace(" 0.25", ""), "line 3: expected an element and three"),
        (XYZ.replace("Cl ", "Cl 17.0 "), "line 3: .* coordinate or an atomic number"),
        (XYZ.replace("water", "in Bohr"), "line 2: .*another unit"),
        (XYZ.replace("water", 'Lattice="1 0 0 0 1 0"'), "line 2: the lattice has 6"),
        (XYZ.replace("water", 'Lattice="3 0 0 0 3 0 3 3 0"'), "singular"),
        (XYZ.replace("3", "2", 1).replace("C ", "Xx "), "line 5: 'Xx' is not an element"),
        ("7 6 0.0 0.0 0.0\n9 8 0.0 0.0 1.1", "line 1: '6' may be a coordinate or an atomic number"),
        (XYZ + "Tv 9 0 0", "line 6: a cell takes three vectors"),
        (XYZ.replace(" ", ",").replace(".", ","), "line 3: expected an element and three"),
        ("1\nProperties=pos:R:3:m:R:1:species:S:1\n.5 0 0 9 H\n.5 0 1 9 H", "the atom count is 1, but 2"),
        ("999999999\n\n", "limit"),
        ("", "empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_xyz_faults(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as raised:
        read(tmp_path, content)
    assert "\n" not in str(raised.value) and "file.xyz" in str(raised.value)


@pytest.mark.parametrize("seed", range(40))
def test_extended_xyz_agrees_with_ase(seed, tmp_path):
    generator = np.random.default_rng(seed)
    count = generator.integers(1, 9)
    atoms = ase.Atoms(
        generator.integers(1, 90, count), generator.uniform(-9, 9, (count, 3)), info={"ecut": 7.5, "note": "a b=c"}
    )
    if seed % 2:
        atoms.cell, atoms.pbc = 20 * np.eye(3) + generator.standard_normal((3, 3)), generator.random(3) < 0.7
    if seed % 3:
        atoms.set_momenta(generator.random((count, 3)))
        atoms.set_initial_magnetic_moments(generator.random(count))
    atoms.write(tmp_path / "file.xyz")
    ours, theirs = read_atoms(tmp_path / "file.xyz"), ase.io.read(tmp_path / "file.xyz")
    assert ours == theirs and ours.info == {"ecut": 7.5}
    assert np.array_equal(ours.get_initial_magnetic_moments(), theirs.get_initial_magnetic_moments())


def test_a_header_gives_the_multiplicity_and_warns_of_what_it_cannot_give(tmp_path):
    with pytest.warns(UserWarning, match="xc in the header is not read"):
        read(tmp_path, "1\nxc=pbe\nO 0 0 0\n", "o.xyz")
    (tmp_path / "o.xyz").write_text("1\nmultiplicity=3\nO 0 0 0\n")
    assert prepare(tmp_path / "o.xyz", {}).mol.spin == 2


@pytest.mark.parametrize(
    ("comment", "options"),
    [
        ("-1 2", {"charge": -1, "spin": 1}),
        ("+2,1", {"charge": 2, "spin": 0}),
        ("Charge = -1 Multiplicity = 2", {"charge": -1, "spin": 1}),
        ("peroxide, charge: 2-, mult: 1", {"charge": -2, "spin": 0}),
        ("O2 (charge -1, spin multiplicity 2)", {"charge": -1, "spin": 1}),
        ("total_charge=1.0 spin_multiplicity=2", {"charge": 1, "spin": 1}),
        ("chrg=0 uhf=2 triplet", {"charge": 0, "spin": 2}),
        ("charge=0,multiplicity=3|E=-150", {"charge": 0, "spin": 2}),
        ("12 345", {}),
        ("Mulliken charge 0.35, surcharge 2, multi-reference", {}),
        ("E = -150.1 a.u., gradient in Eh/bohr, 2 Bohr magnetons", {}),
        ("energy_units=au", {}),
        ("Au", {}),
        ("geometry Au2", {}),
    ],
)
def test_what_a_comment_states_is_honoured(comment, options, tmp_path):
    atoms = read(tmp_path, OXYGEN.format(comment))
    assert options_of(atoms) == options and atoms.positions[1, 2] == 1.25


@pytest.mark.parametrize(
    ("comment", "size"),
    [
        ("units=bohr", Bohr),
        ("O2, Unit: a.u.", Bohr),
        ("(Bohr)", Bohr),
        ("coordinates are in atomic units", Bohr),
        ('length_unit="nm"', 10),
        ("positions in Angstrom, converted from bohr", 1),
    ],
)
def test_a_stated_unit_is_honoured(comment, size, tmp_path):
    assert read(tmp_path, OXYGEN.format(comment)).positions[1, 2] == pytest.approx(1.25 * size)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (OXYGEN.format("triplet oxygen"), "triplet"),
        (OXYGEN.format("superoxide anion"), "anion"),
        (OXYGEN.format("0 2"), "do not fit the electrons"),
        (OXYGEN.format("oxygen in atomic units"), "atomic units"),
        (OXYGEN.format('cell="9 9 9"'), "cell in the comment"),
        (OXYGEN.format("") + "$chrg -1", "line 5: '.chrg -1'"),
        ("O 0 0 0 -0.501\nO 0 0 1.3 -0.5", "charge=-1"),
        ("2\ncharge=1 Properties=species:S:1:pos:R:3:charges:R:1\nO 0 0 0 1\nO 0 0 1 1", "sum to .2, but"),
    ],
)
def test_what_is_not_honoured_is_named(content, named, tmp_path):
    with pytest.warns(UserWarning, match=named):
        assert len(read(tmp_path, content)) == 2


@pytest.mark.parametrize(
    "content",
    [
        OXYGEN.format("Lattice=[5,0,0,1,6,0,0,0,7] pbc=[T, T, T]"),
        OXYGEN.format('note="a \\"Lattice=1\\" b" Lattice="5.0,0.0,0.0,1.0,6.0,0.0,0.0,0.0,7.0"'),
        OXYGEN.format("") + "VEC1 5 0 0\nVEC2 1 6 0\nVEC3 0 0 7\n",
        "5" + OXYGEN.format("")[1:] + "Tv 5 0 0\nTv 1 6 0\nTv 0 0 7\n",
    ],
)
def test_ways_to_give_a_cell(content, tmp_path):
    atoms = read(tmp_path, content)
    assert len(atoms) == 2 and atoms.pbc.all() and atoms.cell.array.tolist() == [[5, 0, 0], [1, 6, 0], [0, 0, 7]]


def test_ases_record_of_partial_occupancies_is_refused_when_run(tmp_path):
    ase.Atoms("Fe", info={"occupancy": {"0": {"Fe": 0.5, "Co": 0.5}}}).write(tmp_path / "a.xyz")
    with pytest.raises(ValueError, match=r"Fe and Co.* share a site"):
        options_of(read_atoms(tmp_path / "a.xyz"))


@pytest.mark.parametrize(
    ("comment", "named"),
    [
        ("total_spin=2", "total_spin=2"),
        ("system_charge=-1 magmom=0.0", "system_charge=-1 in"),
        ("0 3 oxygen", "'0 3'"),
        ('pbc="T T T"', "pbc"),
        ("10.0 10.0 12.5", "cell"),
        ("Properties=species:S:1:pos:R:3:magmoms:R:1", "magmoms"),
    ],
)
def test_other_statements_of_the_state_get_a_warning(comment, named, tmp_path):
    with pytest.warns(UserWarning, match=named):
        assert read(tmp_path, f"2\n{comment}\nO 0 0 0 1\nO 0 0 1.2 1").info == {}


@pytest.mark.parametrize(
    ("column", "held"),
    [
        (("-1", "0", "0"), [0]),
        (("-1", "", ""), [0]),
        (("", "0", ""), []),
        (("1", "2", "3"), []),
        (("15.999", "1.008", "1.008"), []),
    ],
)
def test_an_extra_column_before_the_coordinates(column, held, tmp_path):
    text = "3\nwater\nO {} 0.000 0.000 0.117\nH {} 0.000 0.757 -0.469\nH {} 0.000 -0.757 -0.469\n"
    atoms = read(tmp_path, text.format(*column))
    assert atoms.positions.tolist() == [[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]]
    assert [index for constraint in atoms.constraints for index in constraint.index] == held


@pytest.mark.parametrize("column", [(0, 0), (2, 5)])
def test_a_column_that_may_be_x_is_refused(column, tmp_path):
    with pytest.raises(ValueError, match=r"line 1: the second column, .* may be x or an extra column"):
        read(tmp_path, "O {} 0.0 0.0 0.1\nH {} 0.0 0.7 -0.4\n".format(*column))


def test_flags_after_the_coordinates_are_named(tmp_path):
    with pytest.warns(UserWarning, match="may fix atoms"):
        assert not read(tmp_path, "O 0.0 0.0 0.0 F F F\nH 0.0 0.0 1.0 T T T\n").constraints


def test_an_isotope_s_mass_is_not_x(tmp_path):
    atoms = read(tmp_path, "2\n\nCl 34.969 0.0 0.0 0.0\nH 1.008 0.0 0.0 1.27\n", "a.xyz")
    assert atoms.positions.tolist() == [[0, 0, 0], [0, 0, 1.27]]


@pytest.mark.parametrize("entry", ["isolated=2d", "spin_orbit=T", "disp=d3bj"])
def test_no_option_in_a_header_is_passed_over_in_silence(entry, tmp_path):
    with pytest.warns(UserWarning, match=f"{entry.partition('=')[0]} in the header is not read"):
        read(tmp_path, f"1\n{entry}\nO 0 0 0\n", "o.xyz")
