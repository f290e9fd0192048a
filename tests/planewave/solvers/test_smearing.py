import numpy as np
import pytest
from ase import Atoms
from pyscf.data.nist import BOHR
from scipy.integrate import quad
from systems import aluminium, gradient_of, silicon

import ksafbb
from ksafbb.core.smearing import SHAPES

TIGHT = {"conv_tol": 1e-12}
DELTAS = {  # of x = (mu - level) / width, as their authors give them
    "fermi": lambda x: 1 / (2 + 2 * np.cosh(x)),
    "gaussian": lambda x: np.exp(-(x**2)) / np.sqrt(np.pi),
    "cold": lambda x: np.exp(-((x - 2**-0.5) ** 2)) * (2 - 2**0.5 * x) / np.sqrt(np.pi),
    "methfessel-paxton": lambda x: np.exp(-(x**2)) * (1.5 - x**2) / np.sqrt(np.pi),
}


@pytest.mark.parametrize("method", DELTAS)
def test_the_shapes_are_integrals_of_their_delta_functions(method):
    shape, delta, x = SHAPES[method], DELTAS[method], np.array([-3, -1.2, -0.3, 0.0, 0.4, 2.5])
    assert shape.slope(x) == pytest.approx(delta(-x))
    assert (x < 0) + shape.rest(x) == pytest.approx([quad(delta, -60, -e, points=[-3])[0] for e in x], abs=1e-9)
    assert shape.entropy(x) == pytest.approx(
        [-quad(lambda t: t * delta(t), -60, -e, points=[-3])[0] for e in x], abs=1e-9
    )


@pytest.mark.parametrize("method", DELTAS)
def test_forces_and_stress_are_slopes_of_the_free_energy(method):
    atoms = aluminium().repeat((2, 1, 1))
    atoms.positions[0] += 0.15, 0.02, 0.0
    mf = ksafbb.solve(atoms, ecut=5.02, kmesh=(1, 2, 2), smearing=0.03, smearing_method=method, bands=10, **TIGHT)
    scanner, moved, strained = mf.as_scanner(), [], []
    for step in (1e-5, -1e-5):
        displaced, stretched = atoms.copy(), atoms.copy()
        displaced.positions[0, 0] += 100 * step * BOHR
        stretched.set_cell(atoms.cell @ np.diag([1 + step, 1, 1]), scale_atoms=True)
        for energies, other in ((moved, displaced), (strained, stretched)):
            scanner(other)
            energies.append(scanner.e_free)
    assert gradient_of(mf)[0, 0] == pytest.approx((moved[0] - moved[1]) / 2e-3, abs=1e-6)
    assert mf.stress()[0, 0] == pytest.approx(
        (strained[0] - strained[1]) / 2e-5 / (atoms.get_volume() / BOHR**3), abs=2e-8
    )


@pytest.mark.parametrize("method", DELTAS)
def test_occupations_follow_the_levels_and_keep_a_fractional_count(method):
    mf = ksafbb.solve(aluminium(), ecut=6, kmesh=(4, 4, 4), smearing=0.02, smearing_method=method, charge=0.25, **TIGHT)
    expected = [
        2 * quad(DELTAS[method], -60, min(x, 40), points=[min(x, 0) - 1])[0] if x > -40 else 0
        for x in (mf.mu - mf.mo_energy.ravel()) / 0.02
    ]
    assert mf.kweights @ mf.mo_occ.sum(axis=1) == pytest.approx(2.75, abs=1e-10)
    assert mf.mo_occ.ravel() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("method", ["fermi", "gaussian"])
def test_e_zero_removes_the_leading_error(method):
    narrow, wide = (
        ksafbb.solve(aluminium(), ecut=4, kmesh=(12, 12, 12), smearing=width, smearing_method=method)
        for width in (0.015, 0.03)
    )
    assert abs(wide.e_zero - narrow.e_zero) < abs(wide.e_free - narrow.e_free) / 5


@pytest.mark.parametrize("method", ["cold", "methfessel-paxton"])
def test_narrow_smearing_leaves_an_insulator_alone(method):
    plain = ksafbb.solve(silicon(), ecut=5, kmesh=(2, 2, 2), kshift=(1, 1, 1))
    smeared = ksafbb.solve(silicon(), ecut=5, kmesh=(2, 2, 2), kshift=(1, 1, 1), smearing=0.005, smearing_method=method)
    assert smeared.e_free == pytest.approx(plain.e_tot, abs=1e-7) and plain.e_zero == plain.e_tot


def test_each_atom_has_its_moment():
    atoms = Atoms("H2He", [[0, 0, 0], [0, 0, 3.5], [2.5, 2.5, 1.7]], cell=[5, 5, 7], pbc=True, magmoms=[1, -1, 0])
    assert ksafbb.solve(atoms, ecut=8).magnetic_moments == pytest.approx([1, -1, 0], abs=0.1)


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
