"""Bands and densities of states from Python, against closed forms and the ground state's own levels."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, graphene
from ase.dft.dos import linear_tetrahedron_integration
from ase.spectrum.band_structure import BandStructure
from scipy.integrate import trapezoid
from systems import aluminium, boxed_water, silicon, silicon_carbide, upf_files

import ksafbb
from ksafbb.core.convert import structure_of
from ksafbb.planewave.postprocess import broadening
from ksafbb.symmetry import kmesh_choice
from ksafbb.symmetry.band_paths import Zone

OXYGEN = Atoms("O", cell=bulk("O", "bcc", a=3.0).cell, pbc=True, magmoms=[2])
FLIPPED = Atoms("H2", [[0, 0, 0], [3.6, 0, 0]], cell=[7.2, 4, 4], pbc=True, magmoms=[1, -1])


def count(series, top):
    energies, values = series.get_energies(), series.get_weights()
    return trapezoid(values[energies < top + 1e-6], energies[energies < top + 1e-6])


@pytest.fixture(scope="module")
def mf():
    return ksafbb.solve(silicon(), ecut=6, kmesh=(3, 3, 3))


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (silicon(0.1), {"xc": "r2scan", "kmesh": (1, 1, 1), "bands": 6}),
        (silicon(), {"hubbard": {"Si": ("3p", 0.1)}, "bands": 6}),
        (silicon_carbide(), {"pseudo": upf_files(Si="si_nc", C="c_paw"), "ecut": 6, "ecut_density": 70, "bands": 6}),
        (FLIPPED, {"bands": 2}),
    ],
    ids=["meta-GGA with real orbitals", "Hubbard", "PAW", "antiferromagnet"],
)
def test_bands_pass_through_the_levels_of_the_ground_state(atoms, options):
    mf = ksafbb.solve(atoms, **{"ecut": 3.5, "kmesh": (2, 2, 2), "conv_tol": 1e-10} | options)
    points = mf.kpts @ atoms.cell.array.T / units.Bohr / (2 * np.pi)
    found = mf.band_structure([*(points + np.array([1, 0, -2])), [0.1, 0.2, 0.3]], bands=options["bands"]).energies
    assert found[:, :-1].ravel() == pytest.approx(np.ravel(mf.mo_energy) * units.Hartree, abs=2e-3)


def test_the_standard_path_and_the_edges(mf):
    bands = mf.band_structure(npoints=50)
    assert isinstance(bands, BandStructure) and bands.energies.shape[:2] == (1, 50)
    assert bands.path.path == silicon().cell.bandpath().path and bands.get_labels()[2][:3] == ["G", "X", "W"]
    assert bands.reference == pytest.approx(mf.homo * units.Hartree, abs=1e-3) and bands.vbm["label"] == "G"
    assert bands.gap == pytest.approx(bands.energies[..., 4].min() - bands.reference, abs=1e-3) and not bands.direct
    assert bands.energies[..., -1].min() > bands.cbm["energy"] + 5


def test_an_edge_off_the_path_is_found_on_the_mesh(mf):
    assert mf.band_structure("XW", npoints=3).vbm["kpoint"] == [0, 0, 0]


def test_a_sheet_keeps_to_its_plane():
    sheet = graphene(vacuum=4.0)
    sheet.pbc = True
    sheet.cell = sheet.cell.array.round(3)
    assert Zone(structure_of(sheet)).standard == "GMKG" and kmesh_choice.mesh_for(structure_of(sheet), 0.2)[2] == 1


def test_a_list_of_points_has_its_jumps_and_names():
    zone, given = Zone(structure_of(silicon())), silicon().cell.bandpath("GX,LG", npoints=40)
    path = zone.of(given.kpts, None)
    assert path.describe() == "GX,LG" and path.distances[-1] / units.Bohr == pytest.approx(
        given.get_linear_kpoint_axis()[0][-1]
    )
    cubic = silicon().cell.array / silicon().cell.array.max() / 2
    assert [zone.name_of(cubic @ k) for k in ([0.75, 0, -0.75], [-1, 0.25, 0.25])] == ["K", "U"]


def test_too_few_bands_give_no_gap_or_fermi_level_in_silence():
    mf = ksafbb.solve(silicon(), ecut=4, bands=6)
    assert mf.band_structure("GX", npoints=3, bands=4).gap is None
    with pytest.warns(UserWarning, match="top band dips"):
        ksafbb.solve(aluminium(), ecut=4, kmesh=(2, 2, 2), smearing=0.02).dos((4, 4, 4), bands=2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mf: mf.band_structure("GQ"), "no point 'Q': it has G, K"),
        (lambda mf: mf.band_structure("G"), "two or more"),
        (lambda mf: mf.band_structure([[0, 0, np.nan]]), "three finite"),
        (lambda mf: mf.band_structure(bands=3), "fewer than the 4"),
        (lambda mf: mf.band_structure("GX", bands=900), "plane waves"),
        (lambda mf: mf.dos(width=-1), "width"),
        (lambda mf: mf.dos(kmesh=(0, 1, 1)), "kmesh"),
    ],
)
def test_bad_input(mf, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(mf)


def test_there_must_be_a_ground_state():
    with pytest.warns(UserWarning, match="not converged"):
        mf = ksafbb.solve(silicon(), ecut=4, max_cycle=1)
    with pytest.raises(ValueError, match="no converged ground state"):
        mf.band_structure()


def test_a_hybrid_has_a_dos_on_its_own_mesh_and_on_another():
    mf = ksafbb.solve(silicon(), ecut=3, kmesh=(2, 1, 1), xc="pbe0", conv_tol=1e-6)
    dos = mf.dos(projected=True)
    assert count(dos.total(), 1.0) == pytest.approx(8, abs=1e-6) and count(dos.select(l="rest").sum_all(), 1.0) < 0.2
    assert count(mf.dos((2, 2, 2), bands=6).total(), 0.5) == pytest.approx(8, abs=1e-6)


def test_tetrahedra_agree_with_ases():
    cell, mesh = bulk("Al").cell, (4, 4, 4)
    sample = kmesh_choice.on_mesh(mesh, (0, 0, 0), np.eye(3, dtype=int)[None])
    levels = 200 + 50 * np.cos(2 * np.pi * sample.points) @ [1.0, 0.7, 0.45]
    broaden = broadening.tetrahedra(sample, cell.reciprocal().array)
    (ours,) = broadening.histogram(broaden, levels[:, None], np.ones((len(levels), 1, 1)), 400)
    theirs = linear_tetrahedron_integration(cell, levels[sample.mesh][..., None], np.arange(400) + 0.5)
    assert ours.sum() == pytest.approx(1) and ours == pytest.approx(theirs, abs=0.02 * theirs.max())


def test_aluminium_is_nearly_a_free_electron_gas():
    dos = ksafbb.solve(aluminium(), ecut=5, kmesh=(4, 4, 4), smearing=0.02).dos((12, 12, 12)).total()
    energies, values = dos.get_energies(), dos.get_weights()
    bottom = energies[values > 0][0]
    free = 2 * aluminium().get_volume() / units.Bohr**3 * (2 * 4.0 / units.Hartree) ** 1.5 / (6 * np.pi**2)
    assert count(dos, 0.0) == pytest.approx(3, abs=2e-3) and count(dos, bottom + 4.0) == pytest.approx(free, rel=0.1)


@pytest.mark.parametrize("width", [None, 0.03])
def test_projections_sum_to_the_whole_and_respect_the_symmetry(mf, width):
    dos = mf.dos((4, 4, 4), width, projected=True)
    first, second = (dos.select(atom=atom).sum_all() for atom in "01")
    assert count(dos.total(), 0.2) == pytest.approx(8, abs=1e-4) and 3.9 < count(first, 0.2) < 4
    assert first.get_weights() == pytest.approx(second.get_weights()) and dos.get_all_weights().min() > -1e-4


def test_lowdin_charges_are_those_of_projwfc_x():
    atoms, pseudo = bulk("SiC", "zincblende", a=4.36), upf_files(Si="si_nc", C="c_paw")
    dos = ksafbb.solve(atoms, pseudo=pseudo, ecut=8, ecut_density=70, kmesh=(2, 2, 2)).dos(
        (2, 2, 2), projected=True, bands=5
    )
    charges = [count(dos.select(atom=atom, l=l).sum_all(), 0.2) for atom in "01" for l in "sp"]
    assert charges == pytest.approx([0.8266, 1.9008, 1.1076, 4.0667], abs=1e-3)


def test_the_spins_of_a_magnet_differ_by_its_moment():
    mf = ksafbb.solve(OXYGEN, ecut=10, kmesh=(3, 3, 3), smearing=0.01, smearing_method="gaussian")
    up, down = (count(series, 0.0) for series in mf.dos((3, 3, 3), width=0.01 * units.Hartree))
    assert up + down == pytest.approx(6, abs=1e-3) and up - down == pytest.approx(mf.magnetic_moment, abs=2e-3)


@pytest.mark.filterwarnings("ignore:only .* of vacuum")
def test_a_molecule_has_levels_and_no_bands():
    mf = ksafbb.solve(boxed_water(), ecut=4, isolated=True)
    assert count(mf.dos().total(), 1.0) == pytest.approx(8, abs=1e-4)
    with pytest.raises(ValueError, match="isolated"):
        mf.band_structure()
