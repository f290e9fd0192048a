import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from pyscf.data.nist import BOHR, HARTREE2EV
from systems import aluminium, gradient_of, silicon, upf_files

import ksafbb
from ksafbb.core.smearing import SHAPES

TIGHT = {"conv_tol": 1e-12}
RYDBERG = 0.5


@pytest.mark.parametrize("method", SHAPES)
def test_forces_and_stress_are_slopes_of_the_free_energy(method):
    atoms = aluminium().repeat((2, 1, 1))
    atoms.positions[0] += 0.15, 0.02, 0.0
    mf = ksafbb.solve(atoms, ecut=3.02, kmesh=(1, 2, 2), smearing=0.03, smearing_method=method, bands=10, **TIGHT)
    displaced, stretched = atoms.copy(), atoms.copy()
    displaced.positions[0, 0] += 2e-3 * BOHR
    stretched.set_cell(atoms.cell @ np.diag([1 + 2e-5, 1, 1]), scale_atoms=True)
    moved, strained = mf.as_scanner(), mf.as_scanner()
    moved(displaced)
    strained(stretched)
    # The slope of a chord is the mean of the slopes at its ends, to second order.
    gradient, stress = (gradient_of(mf) + gradient_of(moved)) / 2, (mf.stress() + strained.stress()) / 2
    assert gradient[0, 0] == pytest.approx((moved.e_free - mf.e_free) / 2e-3, abs=1e-6)
    assert stress[0, 0] == pytest.approx(
        (strained.e_free - mf.e_free) / 2e-5 / (atoms.get_volume() / BOHR**3), abs=2e-8
    )


@pytest.mark.parametrize("method", SHAPES)
def test_occupations_follow_the_levels_and_keep_a_fractional_count(method):
    mf = ksafbb.solve(aluminium(), ecut=3, kmesh=(4, 4, 4), smearing=0.02, smearing_method=method, charge=0.25, **TIGHT)
    expected = 2 * SHAPES[method].occupation((mf.mo_energy.ravel() - mf.mu) / 0.02)
    assert mf.kweights @ mf.mo_occ.sum(axis=1) == pytest.approx(2.75, abs=1e-10)
    assert mf.mo_occ.ravel() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("method", ["fermi", "gaussian"])
def test_e_zero_removes_the_leading_error(method):
    narrow, wide = (
        ksafbb.solve(aluminium(), ecut=2.5, kmesh=(12, 12, 12), smearing=width, smearing_method=method)
        for width in (0.015, 0.03)
    )
    assert abs(wide.e_zero - narrow.e_zero) < abs(wide.e_free - narrow.e_free) / 5


@pytest.mark.parametrize("method", ["cold", "methfessel-paxton"])
def test_narrow_smearing_leaves_an_insulator_alone(method, solved):
    plain = solved(silicon(), ecut=3, kmesh=(2, 2, 2), kshift=(1, 1, 1))
    smeared = ksafbb.solve(silicon(), ecut=3, kmesh=(2, 2, 2), kshift=(1, 1, 1), smearing=0.005, smearing_method=method)
    assert smeared.e_free == pytest.approx(plain.e_tot, abs=1e-7) and plain.e_zero == plain.e_tot


@pytest.fixture(scope="module")
def small_gap():
    """Silicon with a gap of 0.72 eV: a function that solves it, and its energy with fixed occupations."""
    atoms = bulk("Si", a=10.2 * BOHR)

    def solve(**options):
        return ksafbb.solve(atoms, ecut=5, kmesh=(4, 4, 4), pseudo=upf_files(Si="si_nc"), bands=8, **options)

    return solve, solve().e_tot


@pytest.mark.parametrize(
    ("method", "degauss", "change", "level"),
    [  # pw.x 7.5's free energy minus that with fixed occupations, in rydberg, and its Fermi level in eV
        ("methfessel-paxton", 0.01, 0.03e-5, 6.8496),
        ("methfessel-paxton", 0.015, 1.94e-5, 6.8324),
        ("methfessel-paxton", 0.04, 42.55e-5, 6.8664),
        ("cold", 0.01, 0.0, 6.9382),  # after taking off the 1e-4 electrons too many that pw.x keeps, times mu
        ("cold", 0.03, 18.82e-5, 6.8002),
    ],
)
def test_a_semiconductor_has_pw_x_energy_and_level(small_gap, method, degauss, change, level):
    solve, unsmeared = small_gap
    mf = solve(smearing=degauss * RYDBERG, smearing_method=method)
    assert mf.e_free - unsmeared == pytest.approx(change * RYDBERG, abs=5e-7)
    assert mf.mu * HARTREE2EV == pytest.approx(level, abs=0.015) and mf.homo < mf.mu < mf.lumo
    assert mf.kweights @ mf.mo_occ.sum(axis=1) == pytest.approx(8, abs=1e-9)


def test_occupations_far_below_zero_get_a_warning():
    with pytest.warns(UserWarning, match="gap is only a few widths"):
        mf = ksafbb.solve(bulk("Si", a=5.43), ecut=4, bands=10, smearing=0.022, smearing_method="cold", solver="scf")
    assert mf.mo_occ.min() < -0.1


@pytest.mark.filterwarnings("ignore:negative occupations")
@pytest.mark.parametrize(("method", "width"), [("cold", 0.015), ("methfessel-paxton", 0.02)])
def test_between_metal_and_semiconductor_forces_are_slopes_and_scf_agrees(method, width):
    atoms, options = silicon(rattle=0.1), {"ecut": 5, "smearing": width, "smearing_method": method, "bands": 10}
    mf = ksafbb.solve(atoms, **options, **TIGHT)
    plain = 2 * SHAPES[method].occupation((mf.mo_energy - mf.mu) / width)
    assert mf.converged and abs(mf.mo_occ - plain).max() > 1e-3
    assert ksafbb.solve(atoms, solver="scf", **options, **TIGHT).e_free == pytest.approx(mf.e_free, abs=1e-9)
    scanner, energies = mf.as_scanner(), []
    for step in (3e-4, -3e-4):
        displaced = atoms.copy()
        displaced.positions[1, 0] += step * BOHR
        scanner(displaced)
        energies.append(scanner.e_free)
    assert gradient_of(mf)[1, 0] == pytest.approx((energies[0] - energies[1]) / 6e-4, abs=1e-6)


@pytest.mark.parametrize("method", ["cold", "methfessel-paxton"])
def test_a_fixed_moment_has_a_level_in_each_gap(method):
    atoms = Atoms("O2", [[0, 0, 0], [0, 0, 1.22]], cell=[3.2, 3.4, 4.2], pbc=True)
    mf = ksafbb.solve(atoms, ecut=10, spin=2, smearing=0.01, smearing_method=method)
    assert mf.e_free == pytest.approx(ksafbb.solve(atoms, ecut=10, spin=2).e_tot, abs=1e-6)
    for levels, mu, count in zip(mf.mo_energy, mf.mu, (7, 5), strict=True):
        assert levels[count - 1] + 0.025 < mu < levels[count] - 0.025


def test_each_atom_has_its_moment():
    atoms = Atoms("H2He", [[0, 0, 0], [0, 0, 3.5], [2.5, 2.5, 1.7]], cell=[5, 5, 7], pbc=True, magmoms=[1, -1, 0])
    assert ksafbb.solve(atoms, ecut=4).magnetic_moments == pytest.approx([1, -1, 0], abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"charge": 0.5}, "fraction needs smearing"),
        ({"spin": 0.5}, "fraction needs smearing"),
        ({"smearing_method": "cold"}, "needs smearing"),
    ],
)
def test_what_needs_smearing_says_so(options, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon(), ecut=4, **options)


@pytest.mark.filterwarnings("ignore:.*band")
@pytest.mark.parametrize("solver", ["afbb", "scf"])
@pytest.mark.parametrize("method", ["fermi", "cold"])
def test_bands_that_are_all_full_give_the_energy_without_smearing(method, solver):
    options = {"ecut": 4, "kmesh": (2, 1, 1), "bands": 4, "conv_tol": 1e-10}
    mf = ksafbb.solve(silicon(), smearing=0.01, smearing_method=method, solver=solver, **options)
    assert mf.converged and mf.e_free == pytest.approx(ksafbb.solve(silicon(), **options).e_tot, abs=1e-8)
    assert mf.mo_occ == pytest.approx(2, abs=1e-12) and 0 < mf.mu - mf.mo_energy.max() < 0.4


@pytest.mark.parametrize(
    ("options", "most"),
    [({"ecut": 4, "kmesh": (1, 2, 2), "smearing_method": "cold"}, 35), ({"ecut": 3, "xc": "pbe0"}, 70)],
    ids=["pbe", "hybrid"],
)
def test_a_metal_keeps_its_pace_down_to_a_tiny_residual(options, most):
    """It takes over 150 evaluations if the last secant pairs are kept in 16 bits."""
    atoms = aluminium().repeat((2, 1, 1))
    atoms.rattle(0.05, seed=1)
    mf = ksafbb.solve(atoms, **options, smearing=0.01, conv_tol=1e-13, conv_tol_grad=1e-11)
    assert mf.converged and mf.evaluations < most
