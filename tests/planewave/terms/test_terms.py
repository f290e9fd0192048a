"""Each term against finite differences, at random orbitals in a skew cell, and against PySCF where it has the term."""

from dataclasses import FrozenInstanceError, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from pyscf.dft import libxc
from pyscf.pbc import gto
from pyscf.pbc.df import FFTDF
from pyscf.pbc.df.ft_ao import ft_ao
from systems import random_matrix, upf_files

from ksafbb.core.options import Physics
from ksafbb.core.structure import Structure
from ksafbb.planewave.basis import choices
from ksafbb.planewave.basis.spheres import complex_from_real
from ksafbb.planewave.basis.stacks import by_channel
from ksafbb.planewave.energy.density import Potential, density_of
from ksafbb.planewave.energy.hamiltonian import Hamiltonian
from ksafbb.planewave.energy.hamiltonian import energy_of as energy_with_last_build
from ksafbb.planewave.energy.kohn_sham import KohnSham
from ksafbb.planewave.fields.field import Field, PotentialSum
from ksafbb.planewave.guess.atomic import random_guess
from ksafbb.planewave.physics.settings import resolve
from ksafbb.planewave.postprocess.derivatives import by_term
from ksafbb.planewave.solvers.objective import Orbitals, make_objective
from ksafbb.planewave.terms import fock
from ksafbb.planewave.terms.hartree import Hartree
from ksafbb.planewave.terms.ion_ion import IonIon
from ksafbb.planewave.terms.local_pseudopotential import LocalPseudopotential
from ksafbb.planewave.transforms import compiled
from ksafbb.planewave.transforms import pruned as transform
from ksafbb.stiefel.curvature import moved, random_like
from ksafbb.xc.functional import Functional

LATTICE = np.array([[6.0, 0.3, 0.0], [0.5, 6.5, 0.2], [-0.4, 0.1, 5.6]])
POSITIONS = np.array([[0.3, 0.2, 0.1], [2.9, 1.8, 1.5], [4, 4, 3], [1, 4.5, 2.2]])
GTH = "Ce O H H"  # cerium has projectors from s to f
NORM_CONSERVING = {"pseudo": upf_files(Si="si_nc", Al="al_nc"), "xc": "pbe"}  # beside GTH's H
AUGMENTED = {"pseudo": upf_files(Si="si_nc", O="o_us", C="c_paw"), "ecut_density": 19}
RELATIVISTIC = {"pseudo": upf_files(As="as_so_us", Se="se_so_paw", Br="br_so_nc", H="h_us"), "spin_orbit": True}
RELATIVISTIC |= {"ecut": 2.0, "ecut_density": 12}
CANTED = np.array([[1.0, 0, 0.3], [0.2, -1, 0], [0, 0.5, 1], [0, 0, 0]])
CASES = {
    "real": (GTH, {}),
    "complex gga": (GTH, {"orbitals": "complex", "xc": "blyp", "pseudo": "gth-pade"}),
    "spin gga": (GTH, {"spin": 2, "xc": "pbe", "pseudo": "gth-pade"}),
    "spin kmesh": (GTH, {"spin": 2, "kmesh": (3, 1, 1), "symmetry": False, "charge": 2}),
    "isolated": (GTH, {"isolated": True, "external": lambda r: np.sin(r[..., 0])}),
    "upf": ("Si Al Si H", NORM_CONSERVING),
    "upf spin kpoints": (
        "Si Al Si H",
        NORM_CONSERVING | {"spin": 2, "kpoints": [[0.1, 0.2, 0.3, 1], [0.5, 0, 0.2, 2]]},
    ),
    "augmented": ("C O Si C", AUGMENTED),
    "augmented spin lda": ("C O Si C", AUGMENTED | {"spin": 2, "xc": "lda,pw", "ecut_density": 12}),
    "augmented spin blyp": ("C O Si C", AUGMENTED | {"spin": 2, "xc": "blyp"}),
    "augmented spin kmesh": ("C O Si C", AUGMENTED | {"spin": 2, "kmesh": (3, 1, 1)}),
    "augmented isolated": ("C O Si C", AUGMENTED | {"isolated": True}),
    "meta-gga": (GTH, {"xc": "r2scan"}),
    "meta-gga spin kmesh core": ("Si Al Si H", NORM_CONSERVING | {"xc": "tpss", "spin": 2, "kmesh": (3, 1, 1)}),
    "hybrid": (GTH, {"xc": "pbe0"}),
    # Random orbitals lack the symmetry of their k-point, which exchange relies on, so these k-points have none.
    "hybrid screened spin kmesh": ("Li O Li H", {"xc": "camb3lyp", "spin": 1, "kmesh": (2, 1, 3), "kshift": (1, 0, 0)}),
    "hybrid spherical": ("C O H H", {"xc": "hf", "exxdiv": "spherical", "orbitals": "complex", "ecut_exchange": 7}),
    "hybrid isolated": ("C O H H", {"xc": "camb3lyp", "isolated": True}),
    "hybrid augmented": ("C O Si C", AUGMENTED | {"xc": "pbe0"}),
    "hybrid augmented spin kmesh": (
        "C O H H",
        AUGMENTED | {"xc": "camb3lyp", "spin": 1, "charge": 1, "kmesh": (2, 1, 1), "kshift": (1, 1, 0)},
    ),
    "hybrid augmented isolated": ("C O H H", AUGMENTED | {"xc": "hf", "isolated": True, "ecut_exchange": 15}),
    "hubbard": (GTH, {"hubbard": {"Ce": ("4f", 0.2), "O": ("p", 0.1)}}),
    "hubbard augmented": ("C O Si C", AUGMENTED | {"hubbard": {"C": ("2p", 0.2)}, "hubbard_projectors": "atomic"}),
    "hubbard augmented spin kmesh": (
        "C O Si C",
        AUGMENTED | {"hubbard": {"C": ("2p", 0.2), "O": ("2p", 0.3)}, "spin": 2, "kmesh": (3, 1, 1)},
    ),
    "hubbard v": (
        GTH,
        {"hubbard": {"Ce": ("4f", 0.2), "H": ("s", 0.0)}, "hubbard_j0": {"Ce": 0.05}, "hubbard_v": [("H", "Ce", 0.1)]},
    ),
    "hubbard v augmented spin kmesh": (
        "C O Si C",
        AUGMENTED
        | {"hubbard": {"C": ("2p", 0.2), "O": ("2s", 0.1)}, "spin": 2, "kmesh": (3, 1, 1)}
        | {"hubbard_j0": {"C": 0.05}, "hubbard_alpha": {3: 0.03}, "hubbard_beta": {"O": 0.04}}
        | {"hubbard_v": [(0, 1, 0.2), (0, 1, 0.1, (-1, 0, 0)), (3, 3, 0.15, (1, 0, 0)), (3, 3, 0.3)]},
    ),
    "dipole d3": ("C O H H", {"xc": "pbe", "disp": "d3bjatm", "sawtooth": (1, 0.8, 0.15, 0.02, True)}),
    "vdw-df d2": ("C O H H", {"xc": "vdw-df-cx", "disp": "d2:pbe", "disp_parameters": {"cutoff": 40}}),
    "vdw-df spin augmented": ("C O Si C", AUGMENTED | {"xc": "vdw-df-obk8", "spin": 2}),
    "rvv10 spin sheet": ("Si Al Si H", NORM_CONSERVING | {"xc": "rvv10", "spin": 1, "charge": 1, "isolated": "2d"}),
    "spinors held": ("C O H H", {"moments": CANTED, "xc": "pbe", "hold_moments": "net-polar-angle"}),
    "spinors norm-conserving": (
        "Br Br Br H",
        RELATIVISTIC | {"pseudo": upf_files(Br="br_so_nc"), "moments": CANTED[:, 0]},
    ),
    "spinors augmented": ("As Se Br H", RELATIVISTIC | {"charge": 1, "hubbard": {"As": ("4p", 0.2)}}),
    "spinors augmented magnet kmesh": (
        "As Se Br H",
        RELATIVISTIC | {"moments": CANTED, "kmesh": (2, 1, 1), "hubbard": {"Se": ("4p", 0.2)}},
    ),
    "spinors augmented lda isolated": ("C O H H", AUGMENTED | {"moments": CANTED, "xc": "lda,pw", "isolated": True}),
    "d4 isolated": ("C O H H", {"xc": "pbe-d4", "isolated": True}),
}
pytestmark = [
    pytest.mark.usefixtures("short_dispersion"),
    pytest.mark.filterwarnings(
        "ignore:the core correction",
        "ignore:only .* bohr of vacuum",
        "ignore:the functionals are mixed",
        "ignore:.*must fit in half the cell",
        "ignore:.*too low for the augmentation",
    ),
]


def discretised(structure, **options):
    return KohnSham.of(structure, resolve(structure, Physics(**options)))


def energy_of(ks, orbitals, occupations):
    if ks.terms.exchange:
        ks.terms.exchange.build(ks.basis.stacks, orbitals, occupations)
    return energy_with_last_build(ks, orbitals, occupations)


def prepared(case, **options):
    options = {"ecut": 3.0} | CASES[case][1] | options
    ks = discretised(
        Structure(tuple(CASES[case][0].split()), POSITIONS, LATTICE, options.pop("moments", None)), **options
    )
    occupations = [np.tile(np.linspace(1, 0.5, stack.bands), (len(stack.kpoints), 1)) for stack in ks.basis.stacks]
    return ks, random_guess(ks, 0).orbitals, occupations


def differences(evaluate, step=1e-6):
    ahead, behind = evaluate(step), evaluate(-step)
    return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}


class Sample(NamedTuple):
    """A case at random orbitals, with its energy, its H x and each term's analytic derivatives."""

    ks: KohnSham
    orbitals: list
    occupations: list
    images: list
    derivatives: dict


@cache
def sample_of(case):
    ks, orbitals, occupations = prepared(case)
    energy, parts = energy_of(ks, orbitals, occupations)
    hamiltonian = Hamiltonian(ks, energy.potential)
    images = [hamiltonian.apply(stack, x)[0] for stack, x in zip(ks.basis.stacks, orbitals, strict=True)]
    derivatives = by_term(ks, Orbitals(orbitals, [matrix for _, matrix in parts], occupations), energy)
    return Sample(ks, orbitals, occupations, images, derivatives)


def slopes_by_term(case, deformed, step):
    """Measure each term's slope with the orbitals kept orthonormal, and return it with the analytic derivatives."""
    ks, orbitals, occupations, _, derivatives = sample_of(case)

    def energies(h):
        other = KohnSham.of(deformed(ks.model.structure, h), ks.basis.settings)
        restored = [constraint.restore(x) for constraint, x in zip(other.constraints, orbitals, strict=True)]
        return energy_of(other, restored, occupations)[0].terms

    return differences(energies, step), derivatives


def assert_terms_agree(measured, expected, tolerance):
    """With augmentation, each term's energy feels the others' derivatives, so only the sums can agree."""
    if "augmentation" in expected:
        measured, expected = ({"all": sum(terms.values())} for terms in (measured, expected))
    assert expected == pytest.approx(measured, rel=1e-6, abs=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_the_hamiltonian_is_the_gradient(case):
    ks, orbitals, occupations, images, _ = sample_of(case)
    noise = random_like(orbitals, np.random.default_rng(1))
    change = [d * stack.spheres.present[..., None] / 30 for d, stack in zip(noise, ks.basis.stacks, strict=True)]
    ahead, behind = (
        sum(energy_of(ks, [x + h * d for x, d in zip(orbitals, change, strict=True)], occupations)[0].terms.values())
        for h in (1e-6, -1e-6)
    )

    def part(stack, image, d, f):
        return 2 * np.vdot(d, image * (stack.weights[:, None] * f)[:, None]).real

    assert ks.over_stacks(part, images, change, occupations) == pytest.approx(
        (ahead - behind) / 2e-6, rel=1e-6, abs=5e-8
    )


@pytest.mark.parametrize("case", CASES)
def test_forces_of_each_term(case):
    shift = np.random.default_rng(2).standard_normal((4, 3))
    measured, found = slopes_by_term(case, lambda s, h: replace(s, positions=s.positions + h * shift), 1e-6)
    assert_terms_agree(measured, {name: -np.sum(term.forces * shift) for name, term in found.items()}, 1e-7)


@pytest.mark.parametrize("case", [case for case in CASES if "isolated" not in case])
def test_stress_of_each_term(case):
    strain = np.random.default_rng(3).standard_normal((3, 3))

    def strained(structure, h):
        matrix = np.eye(3) + h * (strain + strain.T)
        return replace(structure, positions=structure.positions @ matrix, lattice=LATTICE @ matrix)

    measured, found = slopes_by_term(case, strained, 1e-7)
    assert_terms_agree(
        measured, {name: np.sum(term.strain * (strain + strain.T)) for name, term in found.items()}, 1e-6
    )


@pytest.mark.parametrize("method", ["fermi", "gaussian"])
@pytest.mark.parametrize("case", ["real", "spin kmesh", "augmented spin kmesh"])
def test_gradient_of_the_free_energy(case, method):
    ks, orbitals, occupations = prepared(case, smearing=0.05, smearing_method=method)
    objective, generator = make_objective(ks, preconditioned=False), np.random.default_rng(4)
    point = objective.point(orbitals, [1 - f for f in occupations])
    count, noise = len(orbitals), random_like(point, generator)
    point[count:] = [
        eta + (n + n.conj().swapaxes(1, 2)) / 50 for eta, n in zip(point[count:], noise[count:], strict=True)
    ]
    noise[:count] = [d * stack.spheres.present[..., None] for d, stack in zip(noise, ks.basis.stacks, strict=False)]
    for part in (slice(count), slice(count, None)):
        direction = [0 * block for block in point]
        direction[part] = noise[part]
        measured = differences(lambda h, d=direction: {0: objective(moved(objective.space, point, d, h)).value})[0]
        assert objective.space.inner(objective(point).gradient, direction) == pytest.approx(measured, rel=1e-6)


def test_pseudopotential_and_ewald_energy_match_pyscf():
    """Smooth Gaussians have few plane waves, and PySCF can integrate the pseudopotential between them."""
    basis, structure = [[l, [0.6, 1.0]] for l in range(4)], Structure(("Ce", "O"), POSITIONS[:2], LATTICE)
    atoms = list(zip(structure.symbols, structure.positions.tolist(), strict=True))
    cell = gto.M(atom=atoms, a=LATTICE, unit="bohr", basis={"default": basis}, pseudo="gth-pade", mesh=[45] * 3)
    ks = discretised(structure, ecut=28.0, orbitals="complex")
    (stack,), nothing = ks.basis.stacks, Field(ks.basis.grid, np.zeros((1, *ks.basis.mesh)))
    functions = np.ascontiguousarray(ft_ao(cell, stack.spheres.vectors()[0])) / np.sqrt(cell.vol)
    ks.terms.find(LocalPseudopotential).evaluate(nothing, local := PotentialSum(nothing))
    (image,), _ = Hamiltonian(ks, Potential(local.values, [ks.projectors.bare], None)).apply(stack, functions[None])
    assert abs(functions.conj().T @ (image - stack.spheres.kinetic.T * functions) - FFTDF(cell).get_pp()).max() < 1e-6
    assert ks.terms.find(IonIon).result.energy == pytest.approx(cell.energy_nuc(), abs=1e-7)


@pytest.mark.filterwarnings("ignore:mesh=.* aliases")
@pytest.mark.parametrize("mesh", [None, (14, 17, 13), (16, 14, 18), (9, 8, 7)])
@pytest.mark.parametrize("way", ["kernel", "matrices", "fft"])
@pytest.mark.parametrize("case", ["real", "spin kmesh"])
def test_transforms_match_numpys_fft(monkeypatch, case, way, mesh):
    if way != "kernel":
        monkeypatch.setattr(compiled, "library", lambda: None)
        monkeypatch.setattr(transform, "LONGEST_MATRIX_AXIS", 1000 * (way == "matrices"))
    elif not compiled.library():
        pytest.skip("the kernel has not been built")
    meshes = choices.meshes
    monkeypatch.setattr(choices, "meshes", lambda *problem: (meshes(*problem)[1] or meshes(*problem)[0], None))
    ks, orbitals, occupations = prepared(case, ecut=5.0, mesh=mesh)  # the density has the orbitals' grid
    potential = random_matrix(np.random.default_rng(5), (ks.model.spin.components, *ks.basis.mesh))
    expected, permuted = np.zeros_like(potential), ks.real_space.permuted(potential)
    images = [ks.real_space.apply(stack, x, permuted) for stack, x in zip(ks.basis.stacks, orbitals, strict=True)]
    channels = ks.basis.channels, by_channel(ks.basis.stacks, orbitals), by_channel(ks.basis.stacks, images)
    for (spin, k), x, image, f in zip(*channels, [f for block in occupations for f in block], strict=True):
        x, image = (complex_from_real(a) if ks.basis.settings.real else a for a in (x, image))
        box = np.zeros((*ks.basis.mesh, x.shape[1]), complex)
        box[tuple(ks.basis.millers[k].T)] = x
        values = np.fft.ifftn(box, axes=(0, 1, 2), norm="forward")
        expected[spin] += ks.basis.kpoints.weights[k] * abs(values) ** 2 @ f / ks.basis.grid.volume
        product = np.fft.fftn(values * potential[spin, ..., None], axes=(0, 1, 2), norm="forward")
        assert abs(product[tuple(ks.basis.millers[k].T)] - image).max() < 1e-13
    assert abs(density_of(ks, orbitals, occupations).field.values - expected).max() < 1e-13


@pytest.mark.parametrize("case", CASES)
def test_single_precision_is_near_double(case):
    ks, orbitals, occupations, *_ = sample_of(case)
    if ks.terms.exchange:
        ks.terms.exchange.build(ks.basis.stacks, orbitals, occupations)
    objective = make_objective(ks)
    exact, rough = objective(orbitals), objective(objective.with_precision(orbitals, single=True))
    assert abs(rough.value - exact.value) < rough.noise
    assert max(abs(a - b).max() for a, b in zip(rough.gradient, exact.gradient, strict=True)) < 5e-5


def test_more_bands_and_the_semilocal_stand_in_leave_the_energy_as_it_was():
    ks, orbitals, occupations = prepared("hybrid", smearing=0.05)
    before, bands = energy_of(ks, orbitals, occupations)[0].terms, ks.basis.bands
    wider, semilocal = ks.with_bands(bands[0] + 2), ks.semilocal()
    assert "exact_exchange" not in energy_of(semilocal, orbitals, occupations)[0].terms
    assert wider.model is ks.model and wider.basis.stacks[0].bands == bands[0] + 2 and ks.basis.bands == bands
    assert energy_of(ks, orbitals, occupations)[0].terms == pytest.approx(before, abs=1e-12)
    with pytest.raises(FrozenInstanceError):
        ks.model.smearing = None
    with pytest.raises(ValueError, match="read-only"):
        ks.model.charges[0] = 1


@pytest.mark.parametrize("case", ["meta-gga", "meta-gga spin kmesh core"])
def test_a_meta_gga_is_the_same_without_the_compiled_kernel(case, monkeypatch):
    if not compiled.library():
        pytest.skip("the kernel has not been built")
    in_c = sample_of(case)
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "library", lambda: None)
        plain = sample_of.__wrapped__(case)
    assert type(plain.ks.real_space) is not type(in_c.ks.real_space)
    energies = [energy_of(ks, orbitals, occupations)[0].terms for ks, orbitals, occupations, *_ in (plain, in_c)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-11)
    assert max(abs(ours - theirs).max() for ours, theirs in zip(plain.images, in_c.images, strict=True)) < 1e-10
    assert plain.derivatives["xc"].strain == pytest.approx(in_c.derivatives["xc"].strain, abs=1e-10)


def test_isolated_hartree_energy_of_a_gaussian_across_the_cell_edge():
    ks = discretised(Structure(("He",), np.array([[0.4, 11.5, 6.0]]), 12 * np.eye(3)), ecut=10.0, isolated=True)
    squares = np.sum(((ks.basis.grid.points() - ks.model.structure.positions[0] + 6) % 12 - 6) ** 2, axis=-1)
    density = Field(ks.basis.grid, (np.exp(-squares / (2 * 0.8**2)) / (2 * np.pi * 0.8**2) ** 1.5)[None])
    hartree = ks.terms.find(Hartree).evaluate(density, PotentialSum(density))
    assert hartree == pytest.approx(1 / (2 * 0.8 * np.sqrt(np.pi)), abs=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", ["pbe", "pbesol"])
def test_our_own_pbe_matches_libxc(xc, spins, dtype, tolerance):
    generator = np.random.default_rng(6)
    density = 10 ** generator.uniform(-7, 5, 2000) * generator.uniform(0.01, 1, (spins, 1, 2000))
    gradient = density ** (4 / 3) * 10 ** generator.uniform(-2, 2, 2000) * generator.standard_normal((spins, 3, 2000))
    variables = np.concatenate([density, gradient], axis=1)
    per_electron, (by_density, *_) = libxc.eval_xc(xc, variables if spins == 2 else variables[0], spins - 1)[:2]
    Functional(f"{xc}*1,{xc}*1".replace("pbesol", "pbe_sol"))(variables, expected := np.empty_like(variables))
    energy = Functional(xc)(variables.astype(dtype), found := np.empty(variables.shape, dtype))
    assert energy == pytest.approx(per_electron * density.sum(axis=(0, 1)), rel=tolerance)
    assert found[:, 0] == pytest.approx(by_density.T.reshape(spins, -1), rel=tolerance)
    assert abs(found - expected)[:, 1:].max() < tolerance * abs(expected[:, 1:]).max()


@pytest.mark.parametrize("case", ["hybrid augmented", "hybrid augmented spin kmesh"])
def test_exact_exchange_does_not_depend_on_its_tiles_and_batches(case, monkeypatch, threaded):
    ks, orbitals, occupations = prepared(case)
    occupations = [f * (np.arange(f.shape[1]) < f.shape[1] - 2) for f in occupations]  # so the last tile is cut short
    term, stack = ks.terms.exchange, ks.basis.stacks[0]

    def results():
        with ks.working():
            term.take(ks.basis.stacks, orbitals, occupations)
            slopes = np.vstack(term.derivatives(stack, orbitals[0], occupations[0]))
            return term.exact(stack, None, False), term.exact(stack, orbitals[0], False), slopes

    whole = results()
    monkeypatch.setattr(fock, "TILE", 3)
    monkeypatch.setattr(fock, "batch_bytes", lambda augmented: 1)
    for found, expected in zip(results(), (whole[1], *whole[1:]), strict=True):
        assert found == pytest.approx(expected, abs=1e-9)
