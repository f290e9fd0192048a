"""CIF, magnetic CIF and mmCIF."""

import contextlib

import ase.io
import gemmi
import numpy as np
import pytest
from reading import DATA, mismatch, read

from ksafbb.workflows.solve import prepare

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cif(items, sites, cell=(5, 5, 5, 90, 90, 90), columns="label fract_x fract_y fract_z"):
    tags = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    text = "data_x\n" + "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, cell, strict=True))
    return f"{text}{items}\nloop_\n" + "".join(f"_atom_site_{name}\n" for name in columns.split()) + sites + "\n"


def named(symbol):
    return f"_symmetry_space_group_name_H-M '{symbol}'\n"


def stated(formula, units="?"):
    return f"_chemical_formula_sum '{formula}'\n_cell_formula_units_Z {units}\n"


LIST = "loop_\n_symmetry_equiv_pos_as_xyz\n"
SALT = cif(named("F m -3 m"), "Na1 0 0 0\nCl1 0.5 0.5 0.5")
HEXAGONAL, MONOCLINIC = (4, 4, 12, 90, 90, 120), (5, 6, 7, 90, 90, 100)
WITH_MULTIPLICITY = "label fract_x fract_y fract_z symmetry_multiplicity"


@pytest.mark.parametrize(
    "content",
    [
        *(SALT.replace("F m -3 m", name) for name in ("Fm-3m", "FM3M", "F 4/m -3 2/m", "F m -3 m (No. 225)", "225")),
        SALT.replace("'", ""),
        SALT.replace("'F m -3 m'", "\n;\nF m -3 m\n;"),
        SALT.replace("data_x\n", ""),
        SALT.replace("data_x", "Saved from a web page\ndata_ rock salt"),
        SALT.replace("data_x", "data_global\n_journal_year 1999\ndata_x\n_title 'Tom's \xe9\n_cell_length_a 5"),
        SALT.replace("data_x", "data_x\n_note two words\n_empty\nloop_\n_a\n_b\n1 2 3\n_text\n;\n_cell_length_a 9\n;"),
        SALT.replace("_cell_", "_CELL.").replace("_atom_site_", "_atom_site."),
        SALT.replace("0.5 0.5 0.5", "0.500(2) 5d-1\n-.5 # wrapped"),
        SALT.replace("\n", "\n  "),
        SALT + "Na2 0.5 0.5 1\n",
        SALT + stated("Cl Na", 4),
        SALT + stated("NaCl"),
        SALT + stated("CL2 NA2", 2),
    ],
)
def test_every_spelling_gives_rock_salt(content, tmp_path):
    atoms = read(tmp_path, content, "a.cif")
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    assert len(atoms) == 8 and atoms.cell.array == pytest.approx(5 * np.eye(3))
    assert mismatch(atoms, [("Na", "Cl")[corner.sum() % 2] for corner in corners], 2.5 * corners) < 1e-12


@pytest.mark.parametrize(
    ("content", "count"),
    [  # the multiplicities of the International Tables
        (cif(named("F d -3 m S"), "Si 0 0 0"), 8),
        (cif(named("F d -3 m Z"), "Si 0 0 0"), 16),
        (cif(named("Fd-3m (origin choice 2)"), "Si 0 0 0"), 16),
        (cif(named("Fd-3m") + "_space_group_IT_coordinate_system_code 2", "Si 0 0 0"), 16),
        (cif(named("Fd-3m") + stated("Si", 8), "Si .125 .125 .125"), 8),
        (cif(named("Fd-3m") + stated("Si", 8), "Si 0 0 0"), 8),
        (cif(named("Fd-3m"), "Si 0 0 0 16", columns=WITH_MULTIPLICITY), 16),
        (cif(named("R -3 m"), "Bi 0 0 .234", HEXAGONAL), 6),
        (cif(named("R -3 m"), "Bi .234 .234 .234", (5, 5, 5, 57, 57, 57)), 2),
        (cif(named("P2(1)/n"), "N .1 .2 .3", MONOCLINIC), 4),
        (cif(named("P 2/m"), "N .1 .2 0", MONOCLINIC), 2),
        (cif(named("P6_3/mmc"), "Mg .33 .67 .25", HEXAGONAL), 2),
        (cif(named("P -1"), "N .1 .2 .3 1\nO 0 0 0 2", columns=WITH_MULTIPLICITY), 3),
        (cif(LIST + "x, y, z\n-X, -Y, -Z", "N .1 .2 .3"), 2),
        (
            cif(
                "loop_\n_space_group_symop_id\n_space_group_symop_operation_xyz\n1 x, y, z\n2 -x, -y, -z", "N .1 .2 .3"
            ),
            2,
        ),
        (cif(LIST + "x,y,z\n-y,x-y,z+0.333\n-x+y,-x,z+0.6667", "N .1 .2 .3", HEXAGONAL), 3),
        (cif(LIST + "\n".join(f"x+{i}/5,y,z" for i in range(5)), "N .1 .2 .3"), 5),
        (cif("", "N .1 .2 .3 d\nCg1 ? ? ? dum", columns="label fract_x fract_y fract_z calc_flag"), 1),
    ],
)
def test_the_symmetry_that_was_meant(content, count, tmp_path):
    assert len(read(tmp_path, content, "a.cif")) == count


def test_a_rounded_site_is_put_on_its_special_position(tmp_path):
    atoms = read(tmp_path, cif(named("P 63/m m c"), "Mg .333 .667 .25", HEXAGONAL), "a.cif")
    assert atoms.get_scaled_positions() == pytest.approx(np.array([[4, 8, 3], [8, 4, 9]]) / 12, abs=1e-12)


@pytest.mark.parametrize(
    ("labels", "formula", "symbols"),
    [("CA1 Ow2", "?", "CaO"), ("CA1 HO2", "C H", "CH"), ("Fe3+ D1", "Fe D", "FeH"), ("CO1 Wat", "Co O", "CoO")],
)
def test_labels_give_elements(labels, formula, symbols, tmp_path):
    sites = "{} 0 0 0\n{} .3 .3 .3".format(*labels.split())
    assert str(read(tmp_path, cif(stated(formula), sites), "a.cif").symbols) == symbols


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (cif(named("F d -3 m"), "Si 0 0 0", (9, 9, 9, 90, 90, 90)), "origin choice is not stated"),
        (cif("_space_group_IT_number 227", "Si .1 .2 .33"), "origin choice is not stated"),
        (SALT.replace("F m -3 m", "F q -3 m"), "line 8: the space group 'F q -3 m' is unknown"),
        (SALT + "_symmetry_Int_Tables_number 221", "line 8: .* number 225, but the file says 221"),
        (SALT.replace("_c 5", "_c 6"), "line 8: .* do not fit the space group"),
        (SALT.replace("_cell_length_b 5\n", ""), "_cell_length_b is missing"),
        (SALT.replace("90", "130"), "line 2: no cell has"),
        (SALT + "_cell_length_a 6", "line 17: _cell_length_a comes a second time"),
        (SALT + stated("Na Cl O3"), "holds Cl4 Na4, but _chemical_formula_sum is 'Na Cl O3'"),
        (SALT + "K1 0 .5 .5", r"line 17: Na and K share a site \(Na1 and K1\)"),
        (SALT.replace("Cl1", "Xx1"), "line 16: the label 'Xx1' names no element"),
        (SALT.replace("Cl1", "Site2"), "line 16: the label 'Site2' may be a word"),
        (SALT.replace("0.5 0.5 0.5", "0.5\n? 0.5"), "line 16: _atom_site_fract_y is missing"),
        (SALT.replace("0.5 0.5 0.5", "0.5\n0,5 0.5"), "line 17: .* decimal comma"),
        (SALT.replace("0.5 0.5 0.5", "0.5 0.5"), "line 10: .*Wrong number of values"),
        (
            cif("", "Fe 0 0 0 .9", columns="label fract_x fract_y fract_z occupancy"),
            "line 15: the site Fe has the partial",
        ),
        (cif(LIST + "x,y,z\nx,x,z", "N 0 0 0"), "line 11: .*no symmetry operation"),
        (cif(LIST + "x,y,z\nexit(),y,z", "N 0 0 0"), "line 11: .*not an operation"),
        (cif(LIST + "x+y,y,z", "N 0 0 0"), "line 8: .*form no space group"),
        (cif(LIST + "x,y,z\ny,x,z", "N 0 0 0", MONOCLINIC), "line 8: .*do not fit the listed"),
        (cif("_space_group_magn.name_BNS P_Im-3m", "Cr 0 0 0"), "magnetic group is named"),
        (cif("_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4", "Cr 0 0 0"), "modulated"),
    ],
)
def test_faults_name_their_cause(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, "a.cif")


@pytest.mark.parametrize(
    ("content", "count", "remark"),
    [
        (SALT + stated("Na Cl", 1), 8, "with Z = 1"),
        (SALT + stated("Na Cl H2"), 8, "hydrogen"),
        (SALT + stated("Na0.9 Cl"), 8, "Na0.9 Cl"),
        (cif(named("I m -3 m"), "Fe 0 0 0 6", columns=WITH_MULTIPLICITY), 2, "multiplicity is stated as 6"),
        (cif(named("F m -3 m") + LIST + "x,y,z", "Cu 0 0 0"), 1, "listed operations are used"),
        (cif(LIST + "-y,x,z", "N .1 .2 .3"), 4, "completed to their group of 4"),
        (cif("_space_group_IT_number 62", "N .1 .25 .3"), 4, "standard setting P n m a"),
        (cif("", "Na 0 0 0 .99", columns="label fract_x fract_y fract_z charge"), 1, "charge=1"),
    ],
)
def test_doubts_are_named(content, count, remark, tmp_path):
    with pytest.warns(UserWarning, match=remark):
        assert len(read(tmp_path, content, "a.cif")) == count


@pytest.mark.parametrize(("symbol", "count"), [("P 1", 20_001), ("F m -3 m", 105)])
def test_the_limit_counts_the_expanded_atoms(symbol, count, tmp_path):
    points = (np.indices((30, 30, 30)).reshape(3, -1).T[:count] + np.array([1, 40, 80])) / 500
    sites = "\n".join(f"H {x} {y} {z}" for x, y, z in points)
    with pytest.raises(ValueError, match="limit of 20000"):
        read(tmp_path, cif(named(symbol), sites, (500, 500, 500, 90, 90, 90)), "a.cif")


def magnetic(operation, moment, cell=(5, 5, 5, 90, 90, 90)):
    items = f"loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n{operation}\nloop_\n_atom_site_moment.label\n"
    items += "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    return cif(f"{items}Mn1 {moment}", "Mn1 .1 .2 .3", cell)


@pytest.mark.parametrize(
    ("content", "moments"),
    [
        (magnetic("-x,-y,-z,+1", "0 0 3"), [3, 3]),
        (magnetic("-x,-y,-z,-1", "0 0 -3"), [-3, 3]),
        (magnetic("x,y,-z,+1", "3 4 0"), [5, -5]),
        (magnetic("x,y,-z,-1", "3.0(1) 4 0"), [5, 5]),
        (magnetic("-x,-y,z,+1", "2 2 0", HEXAGONAL), [2, -2]),
    ],
)
def test_a_moment_is_an_axial_vector_that_is_odd_in_time(content, moments, tmp_path):
    found = read(tmp_path, content, "a.mcif").get_initial_magnetic_moments()
    assert found * np.sign(found[0] * moments[0]) == pytest.approx(moments)


def test_noncollinear_moments_are_read_as_vectors(tmp_path):
    atoms = read(tmp_path, magnetic("x,y,-z,+1", "3 0 4"), "a.mcif")
    assert atoms.get_initial_magnetic_moments() == pytest.approx(np.array([[3, 0, 4], [-3, 0, 4]]))


def test_collinear_moments_keep_their_axis_for_spinors(tmp_path):
    atoms = read(tmp_path, magnetic("x,y,-z,+1", "3 4 0"), "a.mcif")
    assert prepare(atoms, {"ecut": 5}).structure.moments.shape == (2,)
    atoms.write(tmp_path / "kept.xyz")
    atoms = read(tmp_path, (tmp_path / "kept.xyz").read_text(), "a.xyz")
    found = prepare(atoms, {"ecut": 5, "noncollinear": True}).structure.moments
    assert found == pytest.approx(np.array([[3, 4, 0], [-3, -4, 0]]))


@pytest.mark.parametrize("name", ["pdb_scale.pdb", "pdb_formal_charge.pdb", "pdb_zero_cell.pdb"])
def test_mmcif_as_gemmi_writes_it_gives_the_pdb_files_atoms(name, tmp_path):
    text = (DATA / "faults" / name).read_text()
    structure = gemmi.read_pdb_string(text)
    structure.setup_entities()
    ours, theirs = read(tmp_path, structure.make_mmcif_document().as_string(), "a.cif"), read(tmp_path, text, name)
    assert len(ours) == len(theirs) and ours.info == theirs.info and ours.cell.array == pytest.approx(theirs.cell.array)
    assert mismatch(ours, theirs.symbols[:], theirs.positions) < 1e-4


@pytest.mark.filterwarnings("ignore:.*(setting|crystal system|standard)")
@pytest.mark.parametrize(
    ("symbol", "cell"),
    [("P n m a", (9, 10, 11, 90, 90, 90)), ("R -3 c", (9, 9, 14, 90, 90, 120)), ("I a -3", (15, 15, 15, 90, 90, 90))],
)
def test_a_symbol_gives_the_atoms_in_ases_order(symbol, cell, tmp_path):
    atoms = read(tmp_path, cif(named(symbol), "Fe1 0 0 0\nO1 .071 .193 .317", cell), "a.cif")
    assert atoms.positions == pytest.approx(ase.io.read(tmp_path / "a.cif").positions)


@pytest.mark.parametrize(
    ("symbol", "sites", "cell", "formula", "origin"),
    [
        ("F d -3 m", "Si 0 0 0", (5.43, 5.43, 5.43, 90, 90, 90), "Si8", 1),
        ("F d -3 m", "C .125 .125 .125", (3.57, 3.57, 3.57, 90, 90, 90), "C8", 2),
        ("I 41/a m d", "Ti 0 0 0\nO 0 0 .208", (3.78, 3.78, 9.51, 90, 90, 90), "O8Ti4", 1),
        ("I 41/a m d", "Ti 0 .75 .125\nO 0 .75 .333", (3.78, 3.78, 9.51, 90, 90, 90), "O8Ti4", 2),
    ],
)
def test_crowding_tells_the_origin(symbol, sites, cell, formula, origin, tmp_path):
    with pytest.warns(UserWarning, match=f"{symbol}:{origin}' with"):
        assert read(tmp_path, cif(named(symbol), sites, cell), "a.cif").get_chemical_formula() == formula


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (cif(named("Fd-3m"), "Si 0 0 0 16c", columns="label fract_x fract_y fract_z Wyckoff_symbol"), 16),
        (cif(named("Fd-3m"), "Si 0 0 0 .8a", columns="label fract_x fract_y fract_z Wyckoff_symbol"), 8),
        (cif(named("Fd-3mZ"), "Si 0 0 0"), 16),
        (cif("_symmetry_space_group_name_H_M Im-3m", "Fe 0 0 0"), 2),
        (cif("loop_\n_symmetry_equiv_pos_as_xyz_\nx,y,z\n-x,-y,-z", "Fe .2 .2 .2"), 2),
        (cif(LIST + "_symmetry_equiv_pos_site_id\nx,y,z 1\n-x,-y,-z 2", "Fe .2 .2 .2"), 2),
    ],
)
def test_rarer_statements_of_symmetry(content, count, tmp_path):
    assert len(read(tmp_path, content, "a.cif")) == count


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        (cif("_space_group_name_Schoenflies Oh.5", "Na 0 0 0"), "Schoenflies .* P 1 is assumed"),
        ("data_g\n" + named("I m -3 m") + cif("", "Fe 0 0 0"), "line 2: .* another block"),
        (cif(named("C 2") + LIST + "x,y,z\n-x,y,-z", "Na .1 .2 .3"), "C 1 2 1 has more"),
        (SALT + "_symmetry_space_group_name_Hall 'P 1'", "Hall symbol 'P 1' is used"),
        (cif(named("P m -3 m"), "Ti .515 .5 .5"), "moved by 0.075 angstrom"),
        (cif(named("P -1"), "Ti .53 .5 .5"), "0.3 angstrom from its own image"),
        (cif("_magnetic_atom_site_moment_crystalaxis_mx 2", "Fe 0 0 0"), "moments .* are not read"),
    ],
)
def test_what_is_passed_over_is_named(content, remark, tmp_path):
    with pytest.warns(UserWarning, match=remark):
        read(tmp_path, content, "a.cif")


def test_moments_under_older_tags_and_repeated_labels(tmp_path):
    moments = "loop_\n_atom_site_moment_label\n" + "".join(f"_atom_site_moment_crystalaxis_{x}\n" for x in "xyz")
    tags = "".join(f"_magnetic_space_group_symop_{tag}\n" for tag in ("id", "operation_xyz", "operation_timereversal"))
    older = cif(f"loop_\n{tags}1 x,y,z +1\n2 x+1/2,y+1/2,z+1/2 -1", "Fe 0 0 0") + moments + "Fe 2 0 0"
    repeated = cif("", "Fe 0 0 0\nFe .5 .5 .5") + moments + "Fe 2 0 0\nFe -2 0 0"
    for content in (older, repeated):
        assert read(tmp_path, content, "a.cif").get_initial_magnetic_moments().tolist() == [2, -2]


@pytest.mark.parametrize(
    ("sites", "symbols", "is_told"),
    [
        ("O1 0 0 0\nHO1 .096 0 0", "OH", True),
        ("N1 0 0 0\nCA .147 0 0\nCD1 .2 .14 0\nHE1 .309 .14 0", "NC2H", True),
        ("W1 0 0 0\nH1 .096 0 0", "OH", True),
        ("W1 0 0 0\nO1 .17 0 0", "WO", False),
        ("CA1 0 0 0\nO1 .23 0 0\nKR1 .5 .5 .5", "CaOKr", False),
        ("NO3 0 0 0\nOap .125 0 0", "NO", False),
    ],
)
def test_distances_tell_what_a_label_means(sites, symbols, is_told, tmp_path):
    with pytest.warns(UserWarning, match="distances") if is_told else contextlib.nullcontext():
        assert str(read(tmp_path, cif("", sites, (10, 10, 10, 90, 90, 90)), "a.cif").symbols) == symbols


def test_a_tetrahedral_site_is_no_tritium(tmp_path):
    with pytest.raises(ValueError, match="'T1' names no element"):
        read(tmp_path, cif("", "T1 0 0 0\nO1 .32 0 0"), "a.cif")
