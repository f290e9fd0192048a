"""Namelists, cells and positions as pw.x reads them."""

import itertools
import json

import numpy as np
import pytest
from ase.units import Bohr
from reading import DATA, mismatch, read

from ksafbb.io.pw_input import space_group
from ksafbb.io.pw_input.arithmetic import value_of

PW_X = json.loads((DATA / "pw_x_cells.json").read_text())  # as pw.x 6.7 prints them, in bohr
SPECIES = "ATOMIC_SPECIES\nSi 28 Si.upf\n"
POSITIONS = "ATOMIC_POSITIONS crystal\nSi 0 0 0\nSi 0.25 0.5 0.125\n"
NAMELIST = "&system\n ibrav=6, celldm(1)=8, celldm(3)=1.5\n nat=2, ntyp=1\n/\n"
CLEAN = NAMELIST + SPECIES + POSITIONS
FREE = "&system\n ibrav=0, nat=2, ntyp=1{}\n/\n" + SPECIES


def rows(heading, values, label=""):
    return heading + "\n" + "".join(f"{label} {x} {y} {z}\n" for x, y, z in values)


CELL, SITES = np.diag([8, 8, 12]), np.array([[0, 0, 0], [2, 4, 1.5]])


@pytest.mark.parametrize("case", PW_X, ids=lambda case: case["system"].partition(",celldm")[0][:40])
def test_every_lattice_and_many_groups_agree_with_pw_x(case, tmp_path):
    unit = "crystal_sg" if "space_group" in case["system"] else "crystal"
    text = f"&system\n{case['system']}, nat={len(case['rows'])}, ntyp=1\n/\n{SPECIES}ATOMIC_POSITIONS {unit}\n"
    atoms = read(tmp_path, text + "\n".join(case["rows"]), "a.in")
    assert atoms.cell.array / Bohr == pytest.approx(np.array(case["cell"]), abs=5e-5)
    assert len(atoms) == len(case["fractions"])
    assert mismatch(atoms, atoms.symbols[:], case["fractions"] @ atoms.cell.array) < 1e-4


def test_every_wyckoff_position_has_its_multiplicity():
    settings = itertools.product(range(1, 231), [(False, 1, True), (True, 2, False)])
    for group in {group.xhm(): group for group in (space_group.setting(n, *way) for n, way in settings)}.values():
        matrices = np.array([operation.float_seitz() for operation in group.operations()])
        for name, triplet in space_group._wyckoff_positions(group).items():
            site = space_group.gemmi.Op(triplet).apply_to_xyz([0.0713, 0.1931, 0.3877])
            offsets = (matrices @ [*site, 1])[:, :3] - site
            assert int(name[:-1]) * (abs(offsets - np.rint(offsets)).max(axis=1) < 1e-9).sum() == len(matrices)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.replace(",", ""),
        CLEAN.replace("=", " =\n "),
        CLEAN.replace("\n/", " /"),
        CLEAN.replace("\n/", "/"),
        CLEAN.replace("/", "&end"),
        CLEAN.replace("/\n", ""),
        CLEAN.replace("&system\n", "A title\n&control title='it''s / a ! b', outdir=/tmp/x/ /\n&system"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", "celldm=8.d0, 0, 1.5"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", "celldm( 1 )=8,,1.5,3*0"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", "celldm(1:3)=2*8 15e-1"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", f"A={8 * Bohr}, c={12 * Bohr}"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", "celldm(1:5:2)=.8+1 1.5"),
        CLEAN.replace("celldm(1)=8, celldm(3)=1.5", "celldm=8 1* 1.5 3*"),
        FREE.format("") + POSITIONS + "CELL_PARAMETERS bohr\n8 2*0\n0 8 0/\n2*0 1.2+1",
        CLEAN.replace("ibrav=6", "ibrav=1, ibrav=6"),
        CLEAN.replace("\n", " ! nat=3 'a/b\n# c\n"),
        CLEAN.replace("crystal", "{Crystal}"),
        CLEAN.replace(" crystal", "(crystal)"),
        CLEAN.replace("0.25 0.5 0.125", "1/2-1/4 2^-1 (1+1)/16 1 1 1"),
        CLEAN.replace("0.25 0.5 0.125", "2.5D-1, .5,0.125"),
        NAMELIST + POSITIONS + SPECIES,
        NAMELIST + SPECIES + rows("ATOMIC_POSITIONS", SITES / 8, "Si"),
        NAMELIST + SPECIES + rows("ATOMIC_POSITIONS bohr", SITES, "Si"),
        NAMELIST + SPECIES + rows("ATOMIC_POSITIONS {angstrom}", SITES * Bohr, "Si"),
        FREE.format("") + POSITIONS + rows("CELL_PARAMETERS", CELL),
        FREE.format("") + POSITIONS + rows("CELL_PARAMETERS (alat= 4.0)", CELL / 4),
        FREE.format(", celldm(1)=2") + POSITIONS + rows("CELL_PARAMETERS", CELL / 2),
        FREE.format(", celldm(1)=2") + POSITIONS + rows("CELL_PARAMETERS cubic", CELL / 2),
        FREE.format(f", A={2 * Bohr}") + POSITIONS + rows("CELL_PARAMETERS {alat}", CELL / 2),
        FREE.format("") + rows("ATOMIC_POSITIONS alat", SITES / 8, "Si") + rows("CELL_PARAMETERS bohr", CELL),
        FREE.format("") + POSITIONS + rows("CELL_PARAMETERS angstrom", CELL * Bohr),
    ],
)
def test_every_spelling_gives_the_same_crystal(content, tmp_path):
    atoms = read(tmp_path, content, "a.in")
    assert atoms.get_chemical_symbols() == ["Si", "Si"] and not atoms.constraints
    assert atoms.cell.array / Bohr == pytest.approx(CELL) and atoms.positions / Bohr == pytest.approx(SITES)


def test_a_pasted_alat_yields_to_the_namelist_with_a_warning(tmp_path):
    content = FREE.format(", celldm(1)=2") + POSITIONS + rows("CELL_PARAMETERS (alat= 2.1)", CELL / 2)
    with pytest.warns(UserWarning, match="line 9: alat=2.1 differs"):
        assert read(tmp_path, content, "a.in").cell.array / Bohr == pytest.approx(CELL)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("celldm(1)=8", "celldm(1)=8,5", "line 2: '8,5' has a decimal comma"),
        ("0.25", "0,25", "line 9: '0,25' has a decimal comma"),
        ("=1.5", "=3/2", "line 2: celldm: '3/2' is not a finite number"),
        ("celldm(3)=1.5", "", "line 2: ibrav=6 needs a valid celldm.3. or C"),
        ("celldm(3)=1.5", "C=6", "line 2: C goes with A"),
        ("celldm(3)", "A=3, celldm(3)", "line 2: both celldm.1. and A"),
        ("ibrav=6", "ibrav=15", "line 2: there is no ibrav=15"),
        ("ibrav=6", "ibrav=0", "CELL_PARAMETERS is missing"),
        ("nat=2", "nat=3", "line 7: the atom count is nat=3, but 2"),
        ("nat=2", "nat=1", "line 9: the atom count is nat=1, but 2"),
        ("nat=2", "nat=20001", "line 3: .* limit"),
        ("nat=2", "nat 2", "line 3: expected name = value"),
        ("nat=2", "title='a, nat=2", "line 3: a quote is not closed"),
        ("nat=2", "celldm=999999999*1", "line 3: celldm has more than"),
        ("Si 0 0 0", "Ge 0 0 0", "line 8: the species 'Ge' is not in"),
        ("Si 0 0 0", "Si 0 0", "line 8: expected 3 coordinates"),
        ("Si 0 0 0", "Si 0 0 1/0", "line 8: '1/0' is not"),
        ("Si 0 0 0", "Si 0 0 __import__('os')", "line 8: .* is not a finite number"),
        ("crystal", "nm", "line 7: ATOMIC_POSITIONS takes"),
        ("crystal", "crystal_sg", "line 7: crystal_sg needs space_group"),
        ("ibrav=6", "space_group=123", "line 2: space_group needs ATOMIC_POSITIONS crystal_sg"),
        (POSITIONS, POSITIONS * 2, "line 10: ATOMIC_POSITIONS comes a second time"),
        (POSITIONS, POSITIONS + CLEAN, "line 10: &system comes a second time"),
    ],
)
def test_faults_name_their_line_and_cause(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=f"a.in: .*{cause}"):
        read(tmp_path, CLEAN.replace(old, new), "a.in")


@pytest.mark.parametrize(
    ("word", "value"), [("-2^2", -4), ("2^3^2", 512), ("1/2/2", 0.25), ("1-2-3", -4), ("-(1d0+2)*3", -9), ("2*-3", -6)]
)
def test_arithmetic_binds_as_in_pw_x(word, value):
    assert value_of(word) == value


@pytest.mark.parametrize("word", ["9^9^9", "(-1)^.5", "(1", "1)", "1+", "2**3", "(" * 5000, "-" * 5000 + "1", "pi"])
def test_other_text_is_no_arithmetic(word):
    with pytest.raises(ValueError, match="not a finite number"):
        value_of(word)


@pytest.mark.parametrize(
    ("row", "symbol"),
    [
        ("FeA 56 x", "Fe"),
        ("Fe_up 56 x", "Fe"),
        ("Ow 16 x", "O"),
        ("CA 12.011 x", "C"),
        ("CA 40.08 x", "Ca"),
        ("Ho 1 H.pbe-kjpaw.UPF", "H"),
        ("Ho 1 x", "Ho"),
        ("X1 1 si_pbe_v1.UPF", "Si"),
        ("D 2 x", "H"),
        ("B 30.97 P.upf", "P"),
        ("B 10.81 P.upf", "B"),
    ],
)
def test_a_label_gives_its_element(row, symbol, tmp_path):
    content = CLEAN.replace("Si 28 Si.upf", row).replace("Si 0", row.split()[0] + " 0")
    assert read(tmp_path, content, "a.in").get_chemical_symbols() == [symbol] * 2


def test_flags_fix_atoms(tmp_path):
    atoms = read(tmp_path, CLEAN.replace("0 0 0", "0 0 0 0 0 0").replace("125", "125 1 0 1"), "a.in")
    before = atoms.get_positions()
    atoms.set_positions(before + 1)
    assert atoms.positions - before == pytest.approx(np.array([[0, 0, 0], [1, 0, 1]]))
