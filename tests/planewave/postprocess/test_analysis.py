"""Potentials, charges and densities, against pp.x and projwfc.x after pw.x 7.5, and against closed forms."""

import functools
import json
import pickle
import re

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import fcc111, graphene
from ase.io.cube import read_cube_data
from systems import ROOT, aluminium, boxed_water, silicon, upf_files, water

import ksafbb

JOBS = ROOT / "tests" / "data" / "analysis"
PW_X = json.loads((JOBS / "pw_x.json").read_text())
SLAB = {"ecut": 4, "kmesh": (2, 2, 1), "smearing": 0.02}
ON_TABLES = [pytest.param(name, marks=pytest.mark.slow) for name in ("sssp/iron", "sssp/titanium")]
pytestmark = pytest.mark.filterwarnings("ignore:the functionals are mixed", "ignore:.*too low for the augmentation")


@pytest.fixture(scope="module")
def solve_job(jobs):
    """Solve a job once, and return its result after a round trip through pickle."""

    @functools.cache
    def solve(name, tables=None):
        job = jobs / f"analysis_{name.replace('/', '_')}.in"
        job.write_text((JOBS / f"{name}.in").read_text().replace("'pseudos/", f"'{tables}/pseudos/"))
        return pickle.loads(pickle.dumps(ksafbb.solve(job)))

    return solve


@pytest.fixture
def result(solve_job, request):
    return lambda name: solve_job(name, request.getfixturevalue("tables")) if "/" in name else solve_job(name)


def thin_slab(vacuum=5.0):
    slab = fcc111("Al", (1, 1, 2), a=4.05, vacuum=vacuum)
    return Atoms(slab.symbols, slab.positions, cell=slab.cell, pbc=True)


@pytest.mark.parametrize(("name", "plateaus"), [("aluminium_slab", [36, 36]), ("polar_slab", [2, 95])])
def test_the_potential_and_the_work_functions_are_those_of_pp_x(result, name, plateaus):
    mf, expected = result(name), np.array(PW_X[name]["potential"])
    assert mf.planar_potential()[1] == pytest.approx(expected, abs=3e-5) and mf.potential().shape == mf.mesh
    theirs = expected[plateaus] * units.Hartree - PW_X[name]["fermi_level"]
    assert np.multiply(mf.work_function, units.Hartree) == pytest.approx(theirs, abs=0.003)


def test_work_functions_depend_on_neither_the_axis_nor_the_tilt_nor_the_place(solved):
    slab = thin_slab()
    slab.cell[2] += 0.3 * slab.cell[0]
    slab.positions[:, 2] -= 5.7
    slab.set_cell(slab.cell[[1, 2, 0]])
    turned = ksafbb.solve(slab, **SLAB | {"kmesh": (2, 1, 2)})
    assert turned.work_function == pytest.approx(solved(thin_slab(), **SLAB).work_function, abs=2e-4)
    assert len(turned.planar_potential()[0]) == turned.mesh[1]


def test_a_polar_slab_without_a_correction_gets_an_estimate_and_a_warning(result, jobs):
    (jobs / "bare.in").write_text((JOBS / "polar_slab.in").read_text().replace(".true.", ".false."))
    with pytest.warns(UserWarning, match="polar.*dipole=0"):
        estimates = ksafbb.solve(jobs / "bare.in").work_function
    assert estimates == pytest.approx(result("polar_slab").work_function, abs=0.1 / units.Hartree)  # 1.2 eV apart


def test_only_a_neutral_slab_has_work_functions(result):
    wire = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[6.5, 6.5, 2], pbc=True)
    assert result("carbide").work_function is None and ksafbb.solve(wire, ecut=3).work_function is None
    with pytest.warns(UserWarning, match="is charged"):
        assert ksafbb.solve(thin_slab(), charge=0.1, **SLAB).work_function is None
    with pytest.warns(UserWarning, match="too thin"):
        assert ksafbb.solve(thin_slab(3.0), **SLAB).work_function


def test_an_ion_has_coulombs_potential(tmp_path):
    ion = Atoms("Al", [[0.1, 0.2, 0.3]], cell=[6, 6, 6])
    mf = ksafbb.solve(ion, ecut=5, ecut_density=70, charge=1, isolated=True)
    mf.write_potential(tmp_path / "v.cube")
    values, atoms = read_cube_data(tmp_path / "v.cube")  # whose cell begins at the file's corner
    corner = np.array((tmp_path / "v.cube").read_text().splitlines()[2].split()[1:], float)
    distance = np.linalg.norm(atoms.positions[0] / units.Bohr - corner)
    assert values[0, 0, 0] == pytest.approx(-1 / distance, rel=2e-3) and mf.work_function is None


@pytest.mark.parametrize("name", ["carbide", "magnet", "diamond", *ON_TABLES])
def test_populations_are_those_of_projwfc_x(result, name):
    mf, expected, found = result(name), PW_X[name]["populations"], {}
    for shell in mf.populations():
        for harmonic, by_spin in shell["m"].items():
            for spin, electrons in zip(["up", "down"] if len(by_spin) == 2 else ["total"], by_spin, strict=True):
                key = f"{shell['atom']} {spin} {harmonic}"
                found[key] = found.get(key, 0.0) + electrons
    assert found == pytest.approx({key: expected[key] for key in found}, abs=3e-4)
    valences = [{"Si": 4, "C": 4, "O": 6, "H": 1, "Fe": 16, "Ti": 12}[symbol] for symbol in mf.structure.symbols]
    theirs = [valence - expected[f"{atom} total charge"] for atom, valence in enumerate(valences)]
    assert mf.charges() == pytest.approx(theirs, abs=3e-4)


def test_the_norm_of_a_files_orbital_does_not_count(jobs):
    def tripled(found):
        return found[1] + "\n" + "\n".join(str(3 * float(word)) for word in found[2].split()) + "\n"

    text, count = re.subn(r"(<PP_CHI.2[^>]*>)([^<]*)", tripled, (jobs.parent / "pseudos" / "si_nc.upf").read_text())
    (jobs.parent / "pseudos" / "si_tripled.upf").write_text(text)
    (jobs / "tripled.in").write_text((JOBS / "carbide.in").read_text().replace("si_nc", "si_tripled"))
    theirs = 4 - PW_X["carbide"]["populations"]["0 total charge"]
    assert count == 1 and ksafbb.solve(jobs / "tripled.in").charges()[0] == pytest.approx(theirs, abs=3e-4)


def test_a_dos_by_m_integrates_to_the_populations_of_projwfc_x(result):
    dos = result("carbide").dos((2, 2, 2), width=0.02, projected="m", bands=5)
    filled, expected = dos.get_energies() < 0.2, PW_X["carbide"]["populations"]
    for atom, m in [(atom, m) for atom in "01" for m in ("s", "px", "py", "pz")]:
        electrons = 0.01 * dos.select(atom=atom, m=m).sum_all().get_weights()[filled].sum()
        assert electrons == pytest.approx(expected[f"{atom} total {m}"], abs=5e-4)


def test_a_dos_by_m_needs_no_k_points_beyond_the_irreducible_ones():
    """The screw axis of hcp exchanges the atoms and mixes the d orbitals. Its tilt mixes all five."""
    atoms = Atoms(
        "Zr2", scaled_positions=[[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]], cell=[3.2, 3.2, 5.1, 90, 90, 120]
    )
    atoms.pbc = True
    atoms.rotate(25, (1, 2, 0), rotate_cell=True)
    options = {"ecut": 4, "kmesh": (3, 3, 1), "smearing": 0.03, "pseudo": "gth-pade-q4", "conv_tol": 1e-10}
    reduced, whole = (
        ksafbb.solve(atoms, symmetry=symmetry, **options).dos((3, 3, 1), 0.3, "m", bands=10)
        for symmetry in (True, False)
    )
    below = [dos.get_all_weights()[:, abs(dos.get_energies() + 2) < 2.005] for dos in (reduced, whole)]
    assert below[0] == pytest.approx(below[1], abs=2e-3) and np.ptp(below[0][1:6].sum(axis=1)) > 3


def test_graphenes_pi_bands_are_pure_pz_and_its_sigma_bands_have_none():
    sheet = graphene(vacuum=3.0)
    sheet.pbc = True
    mf = ksafbb.solve(sheet, ecut=10, kmesh=(3, 3, 1), smearing=0.02)
    weights = mf.band_structure([[1 / 3, 1 / 3, 0], [0.2, 0, 0]], bands=5, colour=["C:pz", "C:s,px,py", "m"]).weights
    assert weights["C pz"][0, 0] == pytest.approx([0, 0, 0, 1, 1], abs=0.05)
    assert weights["C s,px,py"][0, 0] == pytest.approx([1, 1, 1, 0, 0], abs=0.05)
    assert abs(weights["C px"] - weights["C py"])[0, 1].max() > 0.3  # a point on a path does not stand for its star


@pytest.mark.parametrize(
    ("colour", "cause"),
    [
        ("elemnt", "did you mean 'element'"),
        ("Fe", "no 'Fe'"),
        ("C:d", "no 'd'.*2p"),
        ("Si1", "no 'Si1'"),
        (3, "a word"),
    ],
)
def test_a_wrong_colour_is_named(result, colour, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        result("carbide").band_structure("GX", colour=colour)


def test_a_slabs_dos_is_smooth_and_keeps_its_electrons_and_its_gap(solved):
    total = solved(thin_slab(), **SLAB).dos((8, 8, 1), bands=8).total()
    energies, values = total.get_energies(), total.get_weights()
    assert abs(np.diff(values)).max() < 0.05 * values.max()
    assert np.interp(0, energies + 0.005, 0.01 * values.cumsum()) == pytest.approx(6, abs=1e-3)
    sheet = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], cell=[2.5, 2.5, 7], pbc=True)
    dos = ksafbb.dos(sheet, ecut=5, kmesh=(2, 2, 1), smearing=0, dos_kmesh=(6, 6, 1))
    energies, values = dos.get_energies(), dos.total().get_weights()
    assert abs(values[(energies > 0.015) & (energies < dos.gap - 0.015)]).max() < 1e-9
    assert 0.01 * values[energies < 1].sum() == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "electrons"), [("diamond", 12), pytest.param("sssp/iron", 26, marks=pytest.mark.slow)]
)
def test_the_all_electron_density_is_that_of_pp_x_and_counts_the_electrons(result, name, electrons, tmp_path):
    mf, expected = result(name), PW_X[name]["all_electron"]
    density = mf.all_electron_density(1).reshape(-1, *expected["mesh"]).sum(axis=0)
    ratios = np.append(np.einsum("iii->i", density) / expected["diagonal"], density[:, 0, 0] / expected["edge"])
    is_cusp = np.append(expected["diagonal"], expected["edge"]) == max(expected["edge"])  # it takes what the sum lacks
    assert ratios[~is_cusp] == pytest.approx(1, abs=5e-3)
    mf.write_all_electron_density(tmp_path / "all.cube")
    values, atoms = read_cube_data(tmp_path / "all.cube")
    assert values.shape == tuple(2 * np.array(mf.mesh)) and values.min() > 0
    assert values.mean() * atoms.get_volume() / units.Bohr**3 == pytest.approx(electrons, abs=1e-3)


def test_atoms_without_paw_keep_their_valence_and_each_spin_has_half_a_core():
    mf = ksafbb.solve(
        Atoms("CH", [[0, 0, 0], [0.3, 0.2, 1]], cell=[3, 3, 3.5], pbc=True),
        ecut=8,
        ecut_density=90,
        spin=1,
        pseudo=upf_files(C="c_paw", H="h_us"),
    )
    with pytest.warns(UserWarning, match="H are not PAW"):
        density = mf.all_electron_density(1)
    assert density.mean(axis=(1, 2, 3)) * 31.5 / units.Bohr**3 == pytest.approx([4, 3], abs=1e-5)


def test_what_cannot_be_had_is_refused_by_name(result):
    with pytest.raises(ValueError, match=r"needs PAW.*o_us\.upf is ultrasoft"):
        result("magnet").all_electron_density()
    with pytest.raises(ValueError, match="refinement"):
        result("diamond").all_electron_density(0)
    gaussian = ksafbb.solve(water(basis="sto-3g"), xc="hf")
    for method in (gaussian.potential, gaussian.charges):
        with pytest.raises(NotImplementedError, match="needs plane waves"):
            method()


@pytest.mark.parametrize("spin", [0, 1])
def test_an_orbital_at_any_k_point_is_the_ground_states_at_an_image_of_it(result, spin, tmp_path):
    mf = result("magnet")
    fractions = mf.kpts[1] @ mf.structure.cell.T / (2 * np.pi)
    mf.write_orbital(tmp_path / "own.cube", 1, spin, 1)
    mf.write_orbital(tmp_path / "solved.cube", 1, spin, 1 - fractions)
    mf.write_orbital(tmp_path / "other.cube", 1, 1 - spin, 1)
    own, found, other = (read_cube_data(tmp_path / f"{name}.cube")[0] for name in ("own", "solved", "other"))
    assert abs(found - own).max() < 3e-4 < 2e-3 < abs(other - own).max()


def test_an_empty_orbital_at_gamma_is_real_and_orthogonal_to_the_filled_ones(solved, tmp_path):
    mf = solved(boxed_water(), ecut=6)
    for band, kpoint in ((3, 0), (4, (0, 0, 0))):
        mf.write_orbital(tmp_path / f"{band}.cube", band, kpoint=kpoint)
    values = np.array([read_cube_data(tmp_path / f"{band}.cube")[0].ravel() for band in (3, 4)])
    overlaps = values @ values.T * boxed_water().get_volume() / units.Bohr**3 / values.shape[1]
    assert overlaps == pytest.approx(np.eye(2), abs=2e-3)


def test_a_metal_is_told_from_a_smeared_semiconductor(solved, result):
    assert solved(aluminium().repeat((2, 1, 1)), ecut=4, kmesh=(2, 3, 3), smearing=0.01).is_metal  # 6 electrons
    assert not solved(silicon(), ecut=5, kmesh=(2, 2, 2), smearing=0.005).is_metal
    assert result("magnet").is_metal and not result("diamond").is_metal
