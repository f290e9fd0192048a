"""Files as people save them give the clean file's atoms, and what is wrong gets its cause."""

import random
import re

import ase.build
import ase.io
import numpy as np
import pytest

from ksafbb.api import prepare
from ksafbb.formats import read_atoms, text

SALT = ase.build.bulk("NaCl", "rocksalt", a=5.64)
SALT.positions += 0.125
XYZ = "3\nchlorine water\nCl 0.0 0.1 0.25\nH 0.0 0.76 -0.47\nC 1.5 -0.76 -0.47\n"
FILES = {
    "salt.xyz": "extxyz",
    "salt.cif": "cif",
    "POSCAR": "vasp",
    "salt.pdb": "proteindatabank",
    "salt.in": "espresso-in",
}
SAVED_AS = {
    "clean": str.encode,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "colour codes": lambda t: re.sub("(.+)", "\x1b[31m\\1\x1b[0m", t).encode(),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n\n")).encode(),
    "no last newline": lambda t: t.rstrip().encode(),
    "trailing spaces": lambda t: t.replace("\n", "  \n").encode(),
    "upper case": lambda t: t.replace("Cl", "CL").replace("Na", "NA").encode(),
    "lower case": lambda t: t.replace("Cl", "cl").replace("Na", "na").encode(),
}
FREE_FORMAT = {
    "tabs": lambda t: re.sub(" +", "\t", t).encode(),
    "fortran": lambda t: re.sub(r"(\d\.\d{3,})(?![\de])", r"\1D+00", t).encode(),
}


def clean_text(name, tmp_path):
    extra = {"pseudopotentials": {"Na": "a.upf", "Cl": "b.upf"}} if name == "salt.in" else {}
    ase.io.write(tmp_path / "clean", SALT, format=FILES[name], **extra)
    return (tmp_path / "clean").read_text()


def read(tmp_path, content, name="file.xyz"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_atoms(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "way"), [(n, w) for n in FILES for w in SAVED_AS | FREE_FORMAT if "pdb" not in n or w in SAVED_AS]
)
def test_every_format_saved_every_way(name, way, tmp_path):
    atoms = read(tmp_path, (SAVED_AS | FREE_FORMAT)[way](clean_text(name, tmp_path)), name.upper())
    assert atoms.get_chemical_symbols() == ["Na", "Cl"] and atoms.pbc.all()
    assert atoms.cell.cellpar() == pytest.approx(SALT.cell.cellpar(), abs=1e-3)
    assert atoms.get_scaled_positions() == pytest.approx(SALT.get_scaled_positions(), abs=1e-3)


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
        ("999999999\n\n", "limit"),
        ("", "empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_xyz_faults(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as raised:
        read(tmp_path, content)
    assert "\n" not in str(raised.value) and "file.xyz" in str(raised.value)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("salt.cif", lambda t: t.replace("1.0000\n", "0.5000\n", 1), "partial occupancy"),
        ("salt.cif", lambda t: t + t.replace("image0", "image1"), "2 frames"),
        ("salt.cif", lambda t: t.replace(".", ","), "decimal comma"),
        ("salt.pdb", lambda t: t.replace("  1.00", "  0.50", 1), "line .*partial occupancy"),
        ("salt.pdb", lambda t: t + t, "2 frames"),
        ("salt.pdb", lambda t: t.replace("P 1", "P 21"), "space group"),
        ("salt.pdb", lambda t: t.replace(".", ","), "decimal comma"),
        ("POSCAR", lambda t: t.replace(".", ","), "line 2.*decimal comma"),
        ("POSCAR", lambda t: t + "0.3 0.3 0.3\n", "atom count is 2, but 3"),
        ("POSCAR", lambda t: t + "0.3 0.3 0.3\n0.4 0.4 0.4\n", "atom count is 2, but 4"),
        ("POSCAR", lambda t: t[: t.rstrip().rindex("\n")], "atom count is 2, but 1"),
        ("POSCAR", lambda t: t.replace("0.1250000000000000", "NaN", 1), "line 9.*finite"),
        ("salt.in", lambda t: re.sub(r"nat += 2", "nat = 1", t), "atom count is nat=1, but 2"),
        ("salt.in", lambda t: re.sub(r"ibrav += 0", "ibrav = 2", t), "ibrav"),
    ],
)
def test_crystal_faults(name, damage, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, damage(clean_text(name, tmp_path)), name)


def test_a_huge_file_is_refused(tmp_path):
    with open(tmp_path / "huge.xyz", "wb") as stream:
        stream.truncate(10**10)
    with pytest.raises(ValueError, match=f"limit of {text.LARGEST_FILE // 10**6} MB"):
        read_atoms(tmp_path / "huge.xyz")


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
    assert ours == theirs and ours.info == {"ecut": "7.5"}
    assert np.array_equal(ours.get_initial_magnetic_moments(), theirs.get_initial_magnetic_moments())


@pytest.mark.parametrize("name", FILES)
@pytest.mark.filterwarnings("ignore:.*is not read")
def test_random_damage_gives_atoms_or_one_line(name, tmp_path):
    clean, generator, refusals = clean_text(name, tmp_path), random.Random(0), []
    for _ in range(250):
        at = generator.randrange(len(clean))
        damaged = (
            clean[:at]
            + generator.choice(["", "\n", " ", ",", '"', "=", "-", "x", "1e999", "#"])
            + clean[at + generator.choice([0, 1, 8, 999]) :]
        )
        try:
            assert np.isfinite(read(tmp_path, damaged, name).positions).all()
        except ValueError as error:
            refusals.append(str(error))
    assert refusals and not any("\n" in message for message in refusals)


def test_a_header_gives_the_multiplicity_and_warns_of_what_it_cannot_give(tmp_path):
    with pytest.warns(UserWarning, match="xc in the header is not read"):
        read(tmp_path, "1\nxc=pbe\nO 0 0 0\n", "o.xyz")
    (tmp_path / "o.xyz").write_text("1\nmultiplicity=3\nO 0 0 0\n")
    assert prepare(tmp_path / "o.xyz", {}).mol.spin == 2
