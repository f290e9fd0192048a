"""The masses and velocities that structure files state."""

import numpy as np
import pytest
from ase import units
from reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POSCAR = "HD\n2.0\n2 0 0\n1 2 0\n0 0 3\nH D\n1 1\nSelective\nDirect\n0 0 0 F T T\n0.2 0 0 T T T\n"
VELOCITIES = "0.01 0 -0.02\n0 0.03 0\n"
CELL = "".join(f"_cell_length_{axis} 5\n" for axis in "abc") + "_symmetry_space_group_name_H-M 'P 1'\n"
SITES = "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"
PDB = "HETATM    1  {0}1  MOL A   1       {1}   0.000   0.000  1.00  0.00           {0}\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.xyz", "2\n\nH 0 0 0\nD 0.8 0 0\n"),
        ("POSCAR", POSCAR),
        ("a.cif", f"data_a\n{CELL}{SITES}H1 0 0 0\nD1 0.16 0 0\n"),
        ("a.cif", f"data_a\n{CELL}{SITES}_atom_site_type_symbol\nH1 0 0 0 H\nH2 0.16 0 0 D\n"),
        ("a.pdb", PDB.format("H", "0.000") + PDB.format("D", "0.800")),
        ("a.mol", "\n\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n0.0 0.0 0.0 H\n0.8 0.0 0.0 D\n  1  2  1\nM  END\n"),
    ],
)
def test_deuterium_has_its_mass(name, content, tmp_path):
    atoms = read(tmp_path, content, name)
    assert str(atoms.symbols) == "H2" and atoms.get_masses() == pytest.approx([1.008, 2.0141], abs=1e-4)


@pytest.mark.parametrize(
    "tail",
    [
        "\n" + VELOCITIES,
        "Cartesian\n" + VELOCITIES,
        "\n" + VELOCITIES + "\n1\n2.0\n0.1 0 0 0\n" + "0.5 0.5 0.5\n" * 6,  # with the predictor's block
        "Lattice velocities and vectors\n1\n" + "0.1 0.0 0.0\n" * 6 + "\n" + VELOCITIES,
    ],
)
def test_a_poscars_velocities_are_in_angstrom_per_femtosecond(tail, tmp_path):
    found = read(tmp_path, POSCAR + tail, "CONTCAR").get_velocities() * units.fs
    assert found == pytest.approx(np.array([[0.01, 0, -0.02], [0, 0.03, 0]]))


@pytest.mark.parametrize("tail", ["", "\n0 0 0\n0 0 0\n", "\n2 2 3\n" + "0.1 0.2 0.3 0.4\n" * 3])
def test_zeros_and_grids_are_no_velocities(tail, tmp_path):
    assert not read(tmp_path, POSCAR + tail, "CONTCAR").has("momenta")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("POSCAR", POSCAR + "Direct\n" + VELOCITIES, "VASP's time step"),
        ("POSCAR", POSCAR + "Cartesian\n0.1 0 0\n", "1 for 2 atoms"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3:vel:R:3\nH 0 0 0 1 0 0\n", "column vel is not read"),
        ("a.xyz", "1\nProperties=species:S:1:pos:R:3:mass:R:1\nH 0 0 0 2\n", "column mass is not read"),
    ],
)
def test_what_is_not_read_is_named(name, content, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        assert not read(tmp_path, content, name).has("momenta")
