"""A hybrid's levels off its ground state's mesh. test_pw_hybrids.py has them after pw.x's kinds of job."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from systems import silicon, silicon_carbide, upf_files

import ksafbb
from ksafbb.planewave.electrostatics.exchange_kernel import ExchangeKernel
from ksafbb.planewave.electrostatics.kernel_interpolation import InterpolatedKernel, SubmeshWeights
from ksafbb.symmetry.kpoints import regular
from ksafbb.xc.functional import ExactShare

pytestmark = pytest.mark.filterwarnings("ignore:.*too low for the augmentation", "ignore:the top band")
LATTICE = np.array([[6.0, 0.3, 0.0], [5.5, 6.5, 0.2], [-0.4, 0.1, 9.6]])
PAW = {"pseudo": upf_files(Si="si_nc", C="c_paw"), "ecut_density": 20}
CASES = {
    "paw": (silicon_carbide, PAW | {"kmesh": (2, 1, 1)}),
    "coarse qmesh": (silicon, {"kmesh": (2, 2, 1), "qmesh": (1, 2, 1), "kshift": (1, 0, 0), "symmetry": False}),
    "spin, smeared": (silicon, {"smearing": 0.02, "spin": 2, "exxdiv": "spherical"}),
}


@pytest.mark.parametrize("share", [ExactShare(0.25), ExactShare(0, 0.25, 0.106), ExactShare(0.6, -0.4, 0.9)], ids=str)
@pytest.mark.parametrize("extrapolated", [False, True])
def test_the_interpolated_kernel_has_the_values_of_the_mesh_and_no_jump(share, extrapolated):
    kernel = ExchangeKernel(share, "gygi-baldereschi", extrapolated, (2, 3, 1), 10.0)
    waves = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) / kernel.qmesh
    expected, between = kernel(list(waves.T), LATTICE, kernel.at_origin(LATTICE)), InterpolatedKernel(kernel, LATTICE)

    def at(*offset):
        return between.around(np.array(offset))(waves + offset)

    assert at(0, 0, 0) == pytest.approx(expected, abs=1e-9)
    assert at(1e-7, 0, 0) == pytest.approx(expected, abs=1e-3)
    assert at(0.25 - 1e-8, 0.1, 0) == pytest.approx(
        at(0.25 + 1e-8, 0.1, 0), abs=1e-3
    )  # where the nearest point changes


def test_a_screened_kernel_on_a_fine_mesh_is_interpolated_to_its_closed_form():
    kernel = ExchangeKernel(ExactShare(0, 1, 0.106), "none", False, (10, 10, 7), 10.0)
    waves = np.array([0.03, 0.02, 0.05]) + np.outer(np.arange(5), [0.1, 0, 0])
    squares = np.sum((2 * np.pi * waves @ np.linalg.inv(LATTICE).T) ** 2, axis=1)
    expected = 4 * np.pi * (1 - np.exp(-squares / 4 / 0.106**2)) / squares
    assert InterpolatedKernel(kernel, LATTICE).around(waves[0])(waves) == pytest.approx(expected, rel=1e-3)


def test_a_point_of_the_kmesh_exchanges_with_its_own_submesh_alone():
    origins = regular((2, 1, 4), (0, 0, 0)).points / (2, 2, 1)
    weights = SubmeshWeights(LATTICE, (2, 2, 1), origins)
    assert np.array([weights(np.add(k, (0.5, 0, 1))) for k in origins]) == pytest.approx(np.eye(8), abs=1e-8)
    assert weights(np.array([0.1, 0.2, 0.3])).sum() == pytest.approx(1)


@pytest.mark.parametrize("case", CASES)
def test_bands_tend_to_the_levels_of_the_ground_state(case):
    build, options = CASES[case]
    mf = ksafbb.solve(build(0.05), xc="pbe0", ecut=2.8, bands=7, conv_tol=1e-9, **options)
    point = mf.kpts[-1] @ mf.structure.cell.T / (2 * np.pi)
    levels = np.reshape(mf.mo_energy, (-1, len(mf.kpts), 7))[:, -1, :6]
    found = mf.band_structure([point, point + 1e-5], bands=6).energies / units.Hartree
    assert found == pytest.approx(np.stack([levels, levels], axis=1), abs=1e-4)


def test_a_spin_without_electrons_has_bands():
    """In Hartree-Fock it feels the ions and the Hartree potential, which for the one electron exchange cancels."""
    mf = ksafbb.solve(Atoms("H", cell=[3, 3, 3], pbc=True), xc="hf", ecut=3, spin=1)
    up, down = mf.band_structure([[0, 0, 0], [0.1, 0, 0]], bands=2).energies[:, 0, 0] / units.Hartree
    assert up == pytest.approx(mf.homo, abs=1e-4)
    assert 0 < down - up < -2 * mf.scf_summary["exact_exchange"]


@pytest.mark.slow
def test_levels_between_the_points_of_a_mesh_are_pw_xs_on_a_finer_one():
    """The levels are pw.x 7.5's, in eV, on a 5x5x5 mesh. What is left is the error of the coarser mesh."""
    crystal = bulk("Si", a=10.26 * units.Bohr)
    options = {"xc": "-0.25*wpbeh+pbe+0.25*sr_hf(0.106),pbe", "gamma_extrapolation": False, "kmesh": (4, 4, 4)}
    mf = ksafbb.solve(crystal, ecut=3.5, pseudo=upf_files(Si="si_nc"), **options)
    points = np.array([[-0.2, 0.2, -0.2], [-0.2, 0.6, -0.2]]) @ crystal.cell.T / (10.26 * units.Bohr)
    expected = [[-6.5061, 2.8535, 5.3693, 5.3693, 9.2735, 10.3308], [-5.0416, 0.2954, 3.1509, 3.73, 8.6361, 11.1698]]
    assert mf.band_structure(points, bands=6).energies[0] == pytest.approx(np.array(expected), abs=0.04)
