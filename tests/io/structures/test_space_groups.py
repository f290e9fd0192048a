"""Random crystals in all 530 settings of the 230 groups, built with spglib's operations, written and read back."""

import functools
from fractions import Fraction

import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.cell import Cell
from reading import mismatch, read

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::UserWarning")

TAGS = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]


def orbit(point, rotations, translations, cell):
    """Its distinct images, or None if two are so close that no crystal has them."""
    images = rotations @ point + translations
    offsets = images - point
    distances = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=1)
    if ((distances > 1e-9) & (distances < 0.6)).any():
        return None
    return images[np.unique(np.rint(images * 2400).astype(int) % 2400, axis=0, return_index=True)[1]]


@functools.cache
def crystal(setting):
    """The atoms, and a site of each of their three elements. Most of these are special."""
    generator, symmetry = np.random.default_rng(setting), spglib.get_symmetry_from_database(setting)
    rotations, translations = symmetry["rotations"], symmetry["translations"]
    start = Cell.new([*generator.uniform(12, 20, 3), *generator.uniform(100, 110, 3)]).array
    metric = (rotations.transpose(0, 2, 1) @ start @ start.T @ rotations).mean(axis=0)
    cell = Cell.new(Cell(np.linalg.cholesky(metric)).cellpar())
    atoms, sites = Atoms(cell=cell, pbc=True), []
    while len(sites) < 3:
        x, y = generator.integers(0, 2400, 2) / 2400
        point = generator.choice([0, 1 / 2, 1 / 4, 1 / 8, 1 / 3, 2 / 3, x, x, -x, 2 * x, y], 3)
        images, symbol = orbit(point, rotations, translations, cell), ("Mg", "Si", "O")[len(sites)]
        if images is not None and (not atoms or mismatch(atoms, atoms.symbols[:1], [point @ cell], alike=False) > 0.6):
            atoms += Atoms([symbol] * len(images), images @ cell)
            sites.append((symbol, point, len(images)))
    return atoms, sites


def triplet(rotation, translation):
    rows = ["".join(f"{'+-'[int(n < 0)]}{axis}" for n, axis in zip(row, "xyz", strict=True) if n) for row in rotation]
    return ", ".join(
        f"{Fraction(shift).limit_denominator(24)}{row}" for row, shift in zip(rows, translation, strict=True)
    )


def symmetry_text(setting, way):
    kind, symmetry = spglib.get_spacegroup_type(setting), spglib.get_symmetry_from_database(setting)
    # A symbol with the glide e stands for two settings in groups 67 and 68.
    if way == "hall" or (way == "symbol" and kind.number in (67, 68) and kind.choice not in ("", "1", "2")):
        return f"_space_group_name_Hall '{kind.hall_symbol}'\n"
    if way == "symbol":
        choice = f" :{kind.choice[0]}" if kind.choice[:1] in ("1", "2") else ""
        return f"_symmetry_space_group_name_H-M '{kind.international_full}{choice}'\n"
    rows = [f"'{triplet(*pair)}'\n" for pair in zip(symmetry["rotations"], symmetry["translations"], strict=True)]
    return "loop_\n_space_group_symop_operation_xyz\n" + "".join(reversed(rows))


@pytest.mark.parametrize("stride", [17, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("way", ["operations", "hall", "symbol"])
def test_round_trip_with_rounded_coordinates(way, stride, tmp_path):
    for setting in range(530, 0, -stride):
        (atoms, sites), digits = crystal(setting), 3 + setting % 3
        text = "data_x\n" + "".join(
            f"{tag} {value:.4f}(3)\n" for tag, value in zip(TAGS, atoms.cell.cellpar(), strict=True)
        )
        text += symmetry_text(setting, way) + "loop_\n_atom_site_label\n_atom_site_symmetry_multiplicity\n"
        text += "_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"
        text += "".join(
            f"{name}1 {count} {' '.join(f'{x:.{digits}f}' for x in point)}\n" for name, point, count in sites
        )
        found = read(tmp_path, text, f"{setting}.cif")
        assert found.get_chemical_symbols() == atoms.get_chemical_symbols(), setting
        assert mismatch(found, atoms.symbols[:], atoms.positions) < 40 * 10.0**-digits, setting
