"""The Coulomb cutoff of a sheet. Whole jobs meet pw.x in test_jobs.py, and finite differences are in test_terms.py."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from ase.units import Bohr
from systems import upf_files, water

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.cli.arguments import parse
from ksafbb.core.structure import Structure
from ksafbb.io.pw_input.writer import PwInputWriter
from ksafbb.planewave.electrostatics.sheet import SheetPoisson
from ksafbb.planewave.fields.grid import Grid

OPTIONS = {"ecut": 8, "kmesh": (3, 3, 1), "isolated": "2d", "pseudo": {"Li": "gth-pade-q1"}}


def polar_sheet(third=(0, 0, 12.0)):
    return Atoms("LiH", [[0, 0, 0.3], [1.4, 1.4, -0.3]], cell=[[2.8, 0, 0], [0, 2.8, 0], third], pbc=True)


@pytest.fixture(scope="module")
def solved():
    return ksafbb.solve(polar_sheet(), **OPTIONS)


@pytest.mark.parametrize("third", [(0, 0, 9.0), (1.3, -0.4, 20.0)])
def test_madelungs_constant_of_the_square_lattice(third):
    lattice = np.array([[1.0, 1, 0], [1, -1, 0], third])
    structure = Structure(("Na", "Cl"), np.array([[0, 0, 2.0], [1, 0, 2]]), lattice)
    poisson = SheetPoisson(structure, Grid(lattice, (4, 4, 4), 1.0))
    assert poisson.ion_energy(np.array([1.0, -1])).energy == pytest.approx(-1.6155426267, abs=1e-9)


def test_work_functions_that_the_cutoff_spoils_are_remarked_on():
    def in_cell(height):
        cell = [[3.1, 0, 0], [-1.55, 2.6847, 0], [0, 0, height]]
        sheet = Atoms("SiC", [[0, 0, 0.28], [0, 1.79, -0.14]], cell=cell, pbc=True)
        return ksafbb.solve(sheet, ecut=10, kmesh=(2, 2, 1), isolated="2d")

    with pytest.warns(UserWarning, match="must fit in half the cell's height"):
        low = in_cell(8)
    high = in_cell(14)
    with pytest.warns(UserWarning, match="too low"):
        assert low.work_function[1] < high.work_function[1] - 0.004
    assert high.work_function_remark is None


def test_the_energy_is_free_of_the_third_vector_and_is_that_of_a_corrected_slab(solved):
    """The plane waves differ a little from cell to cell. Without the cutoff the images would add 1e-3 hartree."""
    slab = ksafbb.solve(polar_sheet(), **OPTIONS | {"isolated": False, "dipole": 2})
    assert solved.e_tot == pytest.approx(slab.e_tot, abs=1e-5)
    assert solved.work_function == pytest.approx(slab.work_function, abs=1e-3)
    assert abs(solved.work_function[0] - solved.work_function[1]) > 0.02
    assert ksafbb.solve(polar_sheet((0.9, 0.5, 14)), **OPTIONS).e_tot == pytest.approx(solved.e_tot, abs=1e-4)


def test_the_potential_is_flat_right_through_the_vacuum(solved):
    planes, (below, above) = solved.potential().mean(axis=(0, 1)), solved.vacuum_levels
    middle, reach = len(planes) // 2, len(planes) // 10
    assert planes[middle - reach : middle] == pytest.approx(above, abs=3e-4)
    assert planes[middle + 1 : middle + reach] == pytest.approx(below, abs=3e-4)


def test_a_charged_sheet_has_the_field_of_gausss_law():
    mf = ksafbb.solve(polar_sheet(), charge=0.2, smearing=0.02, **OPTIONS)
    planes = mf.potential().mean(axis=(0, 1))
    z = np.arange(len(planes)) / len(planes) * 12
    slopes = [Bohr * np.polyfit(z[part], planes[part], 1)[0] for part in (abs(z - 4.9) < 1, abs(z - 7.1) < 1)]
    field = 2 * np.pi * 0.2 / (2.8 / Bohr) ** 2
    assert slopes == pytest.approx([field, -field], rel=0.01)
    assert mf.vacuum_levels is None


def test_it_has_bands_and_a_checkpoint(solved, tmp_path):
    assert solved.band_structure("GX", npoints=2).energies[0, 0, 0] == pytest.approx(
        solved.mo_energy[0][0] * 27.211386, abs=1e-2
    )
    with pytest.warns(UserWarning, match="not converged"):
        ksafbb.solve(polar_sheet(), checkpoint=tmp_path / "sheet.h5", max_cycle=2, **OPTIONS)
    resumed = ksafbb.restart(tmp_path / "sheet.h5", max_cycle=99)
    assert resumed.isolated == "2d" and resumed.e_tot == pytest.approx(solved.e_tot, abs=1e-7)


def test_ase_gets_a_stress_and_kspacing_one_point_across():
    atoms = polar_sheet()
    atoms.calc = AFBB(ecut=4, kspacing=0.25, isolated="2D", smearing=0.01, pseudo=OPTIONS["pseudo"])
    assert abs(atoms.get_stress()[0]) > 1e-4 and atoms.calc.mean_field.settings.kmesh == (5, 5, 1)


def test_symmetry_keeps_to_the_plane():
    atoms, options = Atoms("He", cell=[8.6] * 3, pbc=True), {"ecut": 2, "kmesh": (2, 2, 2), "isolated": "2d"}
    reduced, whole = ksafbb.solve(atoms, **options), ksafbb.solve(atoms, symmetry=False, **options)
    assert len(reduced.kpts) == 6 and reduced.stress() == pytest.approx(whole.stress(), abs=1e-7)


@pytest.mark.slow
def test_a_relaxed_cell_keeps_its_height(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start = graphene(a=2.52, vacuum=5)
    sheet, slab = (ksafbb.relax(start, cell=True, ecut=30, isolated=kind, kmesh=(3, 3, 1)) for kind in ("2d", False))
    assert sheet.converged and sheet.atoms.cell[2, 2] == pytest.approx(10) and sheet.atoms.cell[0, 0] < 2.5
    assert sheet.atoms.cell.array == pytest.approx(slab.atoms.cell.array, abs=2e-3)  # graphene has no dipole


@pytest.mark.parametrize(
    ("words", "expected"),
    [("--isolated 2d a", "2d"), ("a --isolated=2D", "2d"), ("--isolated a", True), ("a --no-isolated", False)],
)
def test_the_flag(words, expected):
    arguments, options = parse(["run", *words.split()])
    assert (arguments.file, options["isolated"]) == ("a", expected)


def test_what_does_not_suit_a_sheet_is_named():
    with pytest.raises(ValueError, match="no field to correct"):
        ksafbb.solve(polar_sheet(), dipole=2, **OPTIONS)
    with pytest.raises(ValueError, match="needs a cell"):
        ksafbb.solve(water(), ecut=3, isolated="2d")
    with pytest.raises(ValueError, match="or '2d' for a sheet"):
        ksafbb.solve(polar_sheet(), ecut=3, isolated="1d")
    upright = polar_sheet()
    upright.set_cell(upright.cell[[0, 2, 1]])
    with pytest.raises(ValueError, match="this cell has it along the second"):
        ksafbb.solve(upright, **OPTIONS)


def test_a_cell_that_cuts_the_densitys_tails_gets_a_warning():
    """At this height the energy is 1e-3 hartree too high, and one work function 0.3 eV too low."""
    with pytest.warns(UserWarning, match="make that at least 18.3"):
        ksafbb.solve(polar_sheet((0, 0, 6.6)), **OPTIONS | {"ecut": 3})


def test_a_written_input_is_of_a_sheet_in_either_spelling():
    options = {"ecut": 4, "isolated": "2D", "kspacing": 0.25, "pseudo": upf_files(Si="si_nc")}
    atoms = Atoms("Si", cell=[2.8, 2.8, 12], pbc=True)
    text = PwInputWriter(atoms, None, options).text(atoms)
    assert "assume_isolated = '2D'" in text and "5 5 1 0 0 0" in text
