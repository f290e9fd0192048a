"""Files as people save them give the clean file's atoms, and what is wrong gets its cause."""

import bz2
import functools
import gzip
import lzma
import pickle
import re
import tempfile
from pathlib import Path

import ase.build
import ase.io
import pytest
from reading import read

from ksafbb.io.read import read_atoms

SALT = ase.build.bulk("NaCl", "rocksalt", a=5.64)
SALT.positions += 0.125
FILES = {
    "salt.xyz": "extxyz",
    "salt.cif": "cif",
    "POSCAR": "vasp",
    "salt.pdb": "proteindatabank",
    "salt.in": "espresso-in",
}
SAVED_AS = {
    "clean": str.encode,
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2 in two streams": lambda t: bz2.compress(t[:50].encode()) + bz2.compress(t[50:].encode()),
    "xz": lambda t: lzma.compress(t.encode("utf-16"), preset=0),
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


@functools.cache
def clean_text(name):
    extra = {"pseudopotentials": {"Na": "a.upf", "Cl": "b.upf"}} if name == "salt.in" else {}
    with tempfile.TemporaryDirectory() as folder:
        ase.io.write(Path(folder, "clean"), SALT, format=FILES[name], **extra)
        return Path(folder, "clean").read_text()


@pytest.mark.parametrize(
    ("name", "way"), [(n, w) for n in FILES for w in SAVED_AS | FREE_FORMAT if "pdb" not in n or w in SAVED_AS]
)
def test_every_format_saved_every_way(name, way, tmp_path):
    atoms = read(tmp_path, (SAVED_AS | FREE_FORMAT)[way](clean_text(name)), name.upper())
    assert atoms.get_chemical_symbols() == ["Na", "Cl"] and atoms.pbc.all()
    assert atoms.cell.cellpar() == pytest.approx(SALT.cell.cellpar(), abs=1e-3)
    assert atoms.get_scaled_positions() == pytest.approx(SALT.get_scaled_positions(), abs=1e-3)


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
        read(tmp_path, damage(clean_text(name)), name)


def test_a_huge_file_is_refused(tmp_path):
    with open(tmp_path / "huge.xyz", "wb") as stream:
        stream.truncate(10**10)
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read_atoms(tmp_path / "huge.xyz")


@pytest.mark.parametrize("name", FILES)
def test_the_name_before_the_compression_tells_the_format(name, tmp_path):
    assert len(read(tmp_path, gzip.compress(clean_text(name).encode()), name + ".GZ")) == 2


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)])
def test_the_limit_is_on_the_decompressed_size_and_damage_is_named(compress, tmp_path):
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(tmp_path, compress(b" " * 10**6) * 900)
    with pytest.raises(ValueError, match="cut short or damaged"):
        read(tmp_path, compress(b"H 0 0 0")[:-4])


@pytest.mark.parametrize(
    ("content", "cause"),
    [(pickle.dumps(SALT), "pickle"), (b"PickleTrajectory", "pickle"), (b"PK\x03\x04", "zip archive: unpack")],
    ids=["pickle", "old trajectory", "zip"],
)
def test_what_is_never_opened(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, "a.traj")
