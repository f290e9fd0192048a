"""Ground states with two-component orbitals, against collinear runs, their own symmetries and pw.x 7.5."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from systems import upf_files

import ksafbb
from ksafbb.ase import AFBB
from ksafbb.core.options import Physics
from ksafbb.core.structure import Structure
from ksafbb.planewave.energy.hamiltonian import energy_of
from ksafbb.planewave.energy.kohn_sham import KohnSham
from ksafbb.planewave.fields.field import Field, PotentialSum
from ksafbb.planewave.fields.grid import Grid
from ksafbb.planewave.fields.local_axes import RoundedAxes, SignedAxes
from ksafbb.planewave.guess.atomic import AtomicOrbitals, random_guess
from ksafbb.planewave.physics.settings import resolve
from ksafbb.planewave.terms import moment_penalty
from ksafbb.planewave.transforms import compiled
from ksafbb.xc.functional import Functional
from ksafbb.xc.noncollinear import evaluate_noncollinear

pytestmark = pytest.mark.filterwarnings("ignore:the functionals are mixed", "ignore:.*too low for the augmentation")

ASKEW = np.array([1, -2, 2]) / 3
FILES = upf_files(As="as_so_us", Se="se_so_paw", Br="br_so_nc", Al="al_nc", C="c_paw", H="h_us")
MAGNET = {"pseudo": FILES, "ecut": 4, "ecut_density": 30, "kmesh": (2, 2, 1), "smearing": 0.01, "conv_tol": 1e-10}
MAGNET |= {"smearing_method": "gaussian", "hubbard": {"C": ("2p", 0.05)}}
HEAVY = {"pseudo": FILES, "spin_orbit": True, "ecut": 3, "ecut_density": 18, "smearing": 0.01, "conv_tol": 1e-11}
HEAVY |= {"smearing_method": "gaussian"}


def ferrimagnet(direction=1.0):
    """A carbon atom and a hydrogen atom with opposite moments, so that the magnetisation has nodes."""
    moments = np.multiply.outer([2.0, -1.0], direction)
    return Atoms("CH", [[0, 0, 0], [0, 0, 2.1]], cell=[3.4, 3.4, 4.4], pbc=True, magmoms=moments)


def heavy_magnet(moment, symbol="Se"):
    return Atoms(symbol, cell=[4.4, 4.4, 3.8], pbc=True, magmoms=[moment])


def triangle():
    """Hydrogen atoms whose moments make angles of 120 degrees."""
    angles, cell = 2 * np.pi / 3 * np.arange(3), [5.2, 5.2, 3.2, 90, 90, 120]
    moments = 0.8 * np.transpose([np.cos(angles), np.sin(angles), np.zeros(3)])
    return Atoms("H3", scaled_positions=np.outer(np.arange(3), [1, 2, 0]) / 3, cell=cell, pbc=True, magmoms=moments)


@cache
def collinear():
    return ksafbb.solve(ferrimagnet(), **MAGNET)


@cache
def turned():
    return ksafbb.solve(ferrimagnet(ASKEW), **MAGNET)


def test_a_collinear_magnet_keeps_its_energy_in_any_direction():
    assert collinear().magnetic_moments[0] > 0.5 > -0.5 > collinear().magnetic_moments[1]
    assert turned().e_free == pytest.approx(collinear().e_free, abs=2e-9)
    assert turned().magnetic_moments == pytest.approx(np.outer(collinear().magnetic_moments, ASKEW), abs=2e-3)
    assert turned().stress() == pytest.approx(collinear().stress(), abs=2e-7)
    levels = np.linalg.eigvalsh(turned().occupation_matrices[0].transpose(0, 2, 1, 3).reshape(6, 6))
    assert levels == pytest.approx(np.sort(np.linalg.eigvalsh(collinear().occupation_matrices[0]), axis=None), abs=1e-4)


def test_spinors_start_from_a_collinear_run_and_from_another_direction(tmp_path):
    ksafbb.solve(ferrimagnet(), checkpoint=tmp_path / "a.h5", **MAGNET)
    options = MAGNET | {"symmetry": False, "conv_tol": 1e-7}
    first = ksafbb.solve(ferrimagnet(ASKEW), init_guess=tmp_path / "a.h5", checkpoint=tmp_path / "b.h5", **options)
    second = ksafbb.solve(ferrimagnet([-1, 0, 0]), init_guess=tmp_path / "b.h5", **options)
    for found, direction in ((first, ASKEW), (second, [-1, 0, 0])):
        assert found.history[0]["energy"] == pytest.approx(collinear().e_free, abs=2e-5)
        assert found.magnetic_moment == pytest.approx(collinear().magnetic_moment * np.array(direction), abs=2e-3)
    with pytest.warns(UserWarning, match="starts from the atomic guess"):
        again = ksafbb.solve(ferrimagnet(), init_guess=tmp_path / "b.h5", **MAGNET)
    assert again.e_free == pytest.approx(collinear().e_free, abs=1e-8)


def test_a_checkpoint_that_has_lost_its_moment_does_not_start_a_magnet(tmp_path):
    atom, options = Atoms("H", cell=[4, 4, 4], pbc=True, magmoms=[ASKEW]), {"ecut": 3, "smearing_method": "gaussian"}
    hot = ksafbb.solve(atom, smearing=0.2, bands=30, checkpoint=tmp_path / "hot.h5", **options)
    with pytest.warns(UserWarning, match="starts from the atomic guess"):
        cold = ksafbb.solve(atom, smearing=0.01, init_guess=tmp_path / "hot.h5", **options)
    assert abs(hot.magnetic_moment).max() < 1e-3 and cold.magnetic_moment == pytest.approx(ASKEW, abs=1e-2)


def test_a_stopped_run_goes_on_from_its_checkpoint_and_a_pickle_keeps_the_result(tmp_path):
    with pytest.warns(UserWarning, match="not converged"):
        ksafbb.solve(ferrimagnet(ASKEW), checkpoint=tmp_path / "run.h5", max_cycle=4, solver="scf", **MAGNET)
    found = ksafbb.restart(tmp_path / "run.h5", max_cycle=100)
    assert found.converged and found.e_free == pytest.approx(collinear().e_free, abs=1e-8)
    assert pickle.loads(pickle.dumps(found)).stress() == pytest.approx(collinear().stress(), abs=2e-7)


@pytest.mark.slow
def test_a_gga_starts_again_if_parallel_moments_cant(tmp_path):
    options, ferromagnet = MAGNET | {"symmetry": False, "checkpoint": tmp_path / "run.h5"}, ferrimagnet()
    ferromagnet.set_initial_magnetic_moments([2, 1])
    with pytest.warns(UserWarning, match="no longer parallel"):
        found = ksafbb.solve(ferrimagnet(ASKEW), **options)  # this order is a saddle
    assert found.e_free == pytest.approx(ksafbb.solve(ferromagnet, **MAGNET).e_free, abs=3e-5)
    assert ksafbb.solve(ferrimagnet(ASKEW), **options).e_free == pytest.approx(found.e_free, abs=1e-9)


def test_further_starts_try_other_orders_along_the_axis():
    ferromagnet = ferrimagnet()
    ferromagnet.set_initial_magnetic_moments([2, 1])
    found, expected = ksafbb.solve(ferrimagnet(ASKEW), starts=2, **MAGNET), ksafbb.solve(ferromagnet, **MAGNET)
    assert [minimum.e_free for minimum in found.minima] == pytest.approx(
        [expected.e_free, collinear().e_free], abs=1e-8
    )
    assert found.magnetic_moment == pytest.approx(expected.magnetic_moment * ASKEW, abs=2e-3)


def test_a_scanner_moves_spinors_with_the_atoms():
    moved, same = ferrimagnet(ASKEW), ferrimagnet()
    moved.positions[1, 2] = same.positions[1, 2] = 2.08
    scanner = ksafbb.solve(ferrimagnet(ASKEW), **MAGNET).as_scanner()
    scanner(moved)
    assert scanner.history[0]["energy"] < scanner.e_free + 1e-3
    assert scanner.e_free == pytest.approx(ksafbb.solve(same, **MAGNET).e_free, abs=1e-7)


def antiferromagnet():
    atoms = heavy_magnet([0, 0, 2.0]).repeat((1, 1, 2))
    atoms.set_initial_magnetic_moments([[0, 0, 2.0], [0, 0, -2.0]])
    return atoms


SYMMETRIC = {
    "no moment": (lambda: bulk("AlAs", "zincblende", 5.6), {"kmesh": (2, 2, 2), "hubbard": {"As": ("4p", 0.1)}}),
    "ferromagnet": (lambda: heavy_magnet([1.4, 1.4, 0]), {"kmesh": (2, 2, 2), "hubbard": {"Se": ("4p", 0.05)}}),
    "antiferromagnet": (antiferromagnet, {"kmesh": (2, 2, 1)}),
    "coarse mesh": (lambda: heavy_magnet([0, 0, 2.0]), {"kmesh": (2, 2, 2), "mesh": (12, 12, 10)}),
    "spin group": (triangle, {"kmesh": (2, 2, 1), "spin_orbit": False}),
}


@pytest.mark.filterwarnings("ignore:mesh=.* aliases")
@pytest.mark.parametrize("case", SYMMETRIC)
def test_symmetry_changes_nothing(case):
    build, options = SYMMETRIC[case]
    options = HEAVY | {"xc": "lda,pw"} | options  # a GGA's own mesh may lack the symmetry
    options |= {"hold_moments": "directions"} if build().has("initial_magmoms") else {}  # also on a saddle
    found, plain = (ksafbb.solve(build(), symmetry=is_used, **options) for is_used in (True, False))
    assert len(found.kpts) < len(plain.kpts) and found.converged and plain.converged
    assert (abs(found.magnetic_moments).max() > 0.3) == (case != "no moment")
    assert found.e_free == pytest.approx(plain.e_free, abs=1e-7)
    sizes = [np.linalg.norm(mf.magnetic_moments, axis=1) for mf in (found, plain)]
    assert sizes[0] == pytest.approx(sizes[1], abs=1e-3)
    assert found.stress() == pytest.approx(plain.stress(), abs=3e-7)


def test_a_gga_converges_where_the_moments_make_vortices():
    found = ksafbb.solve(
        triangle(), pseudo=FILES, ecut=6, ecut_density=40, kmesh=(2, 2, 1), smearing=0.005, max_cycle=40
    )
    directions = found.magnetic_moments / np.linalg.norm(found.magnetic_moments, axis=1, keepdims=True)
    assert found.converged and directions @ directions.T == pytest.approx(1.5 * np.eye(3) - 0.5, abs=1e-3)


@pytest.mark.slow
def test_a_chromium_layer_converges_with_pbe(tables):
    found = ksafbb.solve(tables / "jobs" / "spinors" / "cr_triangle.in", xc="pbe")
    assert found.converged and found.evaluations < 40
    assert np.linalg.norm(found.magnetic_moments, axis=1).min() > 3 > 0.02 > abs(found.magnetic_moment).max()


def test_levels_are_kramers_pairs_where_they_must_be():
    options = HEAVY | {"smearing": None, "smearing_method": None, "kmesh": (3, 3, 3), "bands": 10, "conv_tol": 1e-9}
    found = ksafbb.solve(bulk("AlAs", "zincblende", 5.6), **options)
    splittings = abs(found.mo_energy[:, 1::2] - found.mo_energy[:, ::2]).max(axis=1)
    assert splittings[0] < 1e-6 and splittings.max() > 2e-4  # at Gamma, and without inversion elsewhere
    assert np.ptp(found.mo_energy[0, 4:8]) < 1e-6 < 5e-3 < found.mo_energy[0, 4] - found.mo_energy[0, 3]  # j = 3/2
    fractions = found.kpts @ found.structure.cell.T / (2 * np.pi)
    bands = found.band_structure(fractions, bands=10).energies[0] / 27.211386
    assert bands == pytest.approx(found.mo_energy, abs=2e-5)


HELD_JOB = """\
&control pseudo_dir='{folder}' /
&system ibrav=6, celldm(1)=5, celldm(3)=1.7, nat=2, ntyp=2, ecutwfc=12, ecutrho=80, noncolin=.true., input_dft='pz'
  occupations='smearing', degauss=0.03, nbnd=6, constrained_magnetization={constraint}
  starting_magnetization(1)=0.6, angle1(1)=30, starting_magnetization(2)=0.5, angle1(2)=110, angle2(2)=40 /
&electrons conv_thr=1d-10 /
ATOMIC_SPECIES
H1 1 h_us.upf
H2 1 h_us.upf
ATOMIC_POSITIONS crystal
H1 0 0 0
H2 0.5 0.5 0.45
K_POINTS automatic
2 2 1 0 0 0
"""


@pytest.mark.parametrize(
    ("constraint", "energy", "penalty"),
    [
        ("'atomic', lambda=0.1", -1.90895535, 0.00115257),
        ("'atomic direction', lambda=0.05", -1.90889972, 0.00053522),
        ("'total', lambda=0.05, fixed_magnetization(1)=0.5, fixed_magnetization(3)=0.9", -1.91356113, 0.00066327),
        ("'total direction', lambda=0.02, fixed_magnetization(3)=50", -1.91406833, 0.0),
    ],
)
def test_constrained_magnetization_gives_pw_xs_energies(constraint, energy, penalty, jobs, tmp_path):
    (tmp_path / "job.in").write_text(HELD_JOB.format(folder=jobs.parent / "pseudos", constraint=constraint))
    # With polar angles, mixing ends on a higher stationary point than a descent does.
    found = ksafbb.solve(tmp_path / "job.in", solver="scf" if "direction" in constraint else "afbb")
    assert found.converged and [found.e_free, found.penalty] == pytest.approx([energy / 2, penalty / 2], abs=5e-6)
    assert sum(found.scf_summary.values()) == pytest.approx(found.e_tot, abs=1e-12)


def held_pair(height=1.6):
    return Atoms("H2", [[0, 0, 0], [0.3, 0.2, height]], cell=[3, 3, 4], pbc=True, magmoms=[[0, 0, 0.6], [0.5, 0, 0.1]])


HELD = {"pseudo": FILES, "xc": "lda,pw", "ecut": 4, "ecut_density": 30, "smearing": 0.01, "kmesh": (1, 1, 1)}


def test_the_forces_of_held_moments_are_the_slopes_of_the_energy_as_atoms_move():
    calculator, energies = AFBB(hold_moments="vectors", conv_tol=1e-11, **HELD), []
    for height in (1.59, 1.61):
        energies.append(calculator.get_potential_energy(held_pair(height), force_consistent=True))
    assert calculator.get_forces(held_pair())[1, 2] == pytest.approx(-np.diff(energies)[0] / 0.02, abs=1e-3)
    relaxed = ksafbb.relax(held_pair(), hold_moments="vectors", max_steps=25, **HELD)
    assert relaxed.converged and relaxed.steps[-1]["energy"] < min(step["energy"] for step in relaxed.steps) + 1e-3
    assert abs(np.diff([step["positions"] for step in relaxed.steps], axis=0)).max() <= 0.6


def test_held_directions_give_the_anisotropy_energy():
    options = HEAVY | {"kmesh": (2, 2, 2), "symmetry": False, "conv_tol": 1e-10}
    energies = []
    for angle in np.radians([0, 45, 90]):
        direction = np.array([np.sin(angle), 0, np.cos(angle)])
        found = ksafbb.solve(heavy_magnet(2 * direction), hold_moments="directions", **options)
        assert found.magnetic_moment @ direction / np.linalg.norm(found.magnetic_moment) > np.cos(np.radians(1))
        energies.append(found.e_free)
    along, between, across = energies  # K sin^2, whose next term is smaller by the square of the coupling
    assert abs(across - along) > 1e-5 and between - along == pytest.approx((across - along) / 2, rel=0.15)
    free = ksafbb.solve(heavy_magnet([1.4, 0, 1.4]), **options)
    assert free.e_free == pytest.approx(min(energies), abs=0.05 * abs(across - along))


@pytest.mark.parametrize("kind", ["directions", "vectors", "polar-angles", "net-direction"])
def test_the_penalty_has_its_derivatives(kind, monkeypatch):
    monkeypatch.setattr(moment_penalty, "sphere_radius", lambda *_: 1.2)
    generator, cell = np.random.default_rng(0), np.diag([5.0, 6.0, 7.0])
    positions, moments, others, shift = generator.uniform(-1, 1, (4, 2, 3))
    positions[1] += 2
    start, strain = Structure(("H", "H"), positions, cell, moments), np.diag([0.3, -0.5, 1.0]) + 0.2
    settings = resolve(start, Physics(ecut=3, hold_moments=kind, hold_strength=1))
    waves = AtomicOrbitals(KohnSham.of(replace(start, moments=others), settings)).density().field.waves.astype(complex)

    def term_and_density(moved=0.0, strained=0.0, scale=1.0):
        matrix = np.eye(3) + strained * strain
        ks = KohnSham.of(
            replace(start, positions=(positions + moved * shift) @ matrix, lattice=cell @ matrix), settings
        )
        field = Field(
            ks.basis.grid, waves=waves * np.array([1, scale, 1, 1])[:, None, None, None] / np.linalg.det(matrix)
        )
        return ks.terms.find(moment_penalty.MomentPenalty), field

    def slope(name, origin=0.0):
        pairs = (term_and_density(**{name: origin + step}) for step in (1e-6, -1e-6))
        return np.subtract(*(term.evaluate(field, PotentialSum(field)) for term, field in pairs)) / 2e-6

    term, field = term_and_density()
    term.evaluate(field, potential := PotentialSum(field))
    found = term.derivatives(field)
    assert field.grid.integrate_waves(potential.waves[1], waves[1]) == pytest.approx(slope("scale", 1.0), rel=1e-6)
    assert -np.sum(found.forces * shift) == pytest.approx(slope("moved"), abs=1e-7)
    assert np.sum(found.strain * strain) == pytest.approx(slope("strained"), abs=1e-6)


@pytest.mark.parametrize("axes", [RoundedAxes, SignedAxes])
def test_the_smoothed_spins_have_their_derivatives_where_the_polarisation_is_weak(axes):
    grid, generator = Grid(np.eye(3), (6, 8, 9), 100.0), np.random.default_rng(1)
    values, change = generator.standard_normal((2, 4, *grid.mesh)) * 0.005
    values[0] += 1
    of_spins = PotentialSum(Field(grid, values[:2]))
    of_spins.values, of_gradient = generator.standard_normal((2, 2, *grid.mesh))
    of_spins.waves = grid.to_fourier(of_gradient)

    def local_part(points, spins):
        return 100 * np.sum(spins**3, axis=0), 300 * spins**2

    def energy(step):
        found = axes(Field(grid, values + step * change), local_part)
        linear = of_spins.values * found.spins.values + of_gradient * grid.to_real(found.spins.waves)
        return linear.sum() + found.energy / grid.element

    axes(density := Field(grid, values), local_part).add_potential(of_spins, potential := PotentialSum(density))
    assert np.sum(potential.on_mesh().values * change) == pytest.approx((energy(1e-6) - energy(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("xc", ["pbe", "blyp"])
def test_a_paw_spheres_gga_is_collinear_for_a_collinear_magnet_also_at_its_nodes(xc):
    generator = np.random.default_rng(2)
    charge, size = generator.standard_normal((2, 4, 50))
    charge[0], size[0] = 2 + generator.random(50), size[0] * 10 ** generator.uniform(-6, -0.5, 50)
    spins, variables = np.array([charge + size, charge - size]) / 2, np.array([charge, *np.multiply.outer(ASKEW, size)])
    expected = Functional(xc)(spins, by_spin := np.empty_like(spins))
    assert evaluate_noncollinear(Functional(xc), variables, found := np.empty_like(variables)) == pytest.approx(
        expected
    )
    assert found[1:] == pytest.approx(np.multiply.outer(ASKEW, by_spin[0] - by_spin[1]) / 2, abs=1e-8)


@pytest.mark.parametrize("moment", [[0, 0, 0], [1, 0.5, 0.2]])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_numpy_and_the_compiled_kernel_agree(moment, dtype, monkeypatch):
    if not compiled.library():
        pytest.skip("the kernel has not been built")
    structure = Structure(("Br",), np.zeros((1, 3)), np.diag([5.0, 6.0, 7.0]), np.array([moment], float))
    options = Physics(ecut=3, pseudo=FILES, spin_orbit=True, smearing=0.01, bands=9, kmesh=(3, 1, 1))

    def evaluated():
        ks = KohnSham.of(structure, resolve(structure, options))
        orbitals = [x.astype(dtype) for x in random_guess(ks, 0).orbitals]
        energy, parts = energy_of(ks, orbitals, [np.tile(np.linspace(1, 0, 9), (len(x), 1)) for x in orbitals])
        return type(ks.real_space), energy.density.field.values, parts[0][0]

    kind, *in_c = evaluated()
    monkeypatch.setattr(compiled, "library", lambda: None)
    other_kind, *in_numpy = evaluated()
    assert kind is not other_kind
    assert max(abs(a - b).max() for a, b in zip(in_c, in_numpy, strict=True)) < 300 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("moment", "options", "words"),
    [
        ([0, 0, 1], {"xc": "pbe0"}, "hybrid, which is unsupported with noncollinear"),
        ([0, 0, 1], {"xc": "r2scan", "spin_orbit": True}, "meta-GGA, which is unsupported with spin_orbit"),
        ([0, 0, 1], {"spin": 1}, "spin=1 fixes the moment"),
        ([0, 0, 1], {"orbitals": "real"}, "orbitals='real' cannot go with"),
        ([0, 0, 1], {"noncollinear": False}, "need noncollinear=True"),
        ([0, 0, 1], {"hold_strength": 0.1}, "hold_strength needs hold_moments"),
        (0, {"spin_orbit": True}, "split a Kramers pair"),
        (1, {"hold_moments": "directions"}, "hold_moments needs initial moments, and noncollinear"),
    ],
)
def test_what_spinors_lack_is_refused_by_name(moment, options, words):
    with pytest.raises(ValueError, match=words):
        ksafbb.solve(heavy_magnet(moment, "Br"), pseudo=FILES, ecut=3, **options)
