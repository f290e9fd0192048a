"""Saddles are found and left, with fixed occupations and with smearing."""

import io

import numpy as np
import pytest
from hard_cases import newton_with_stability
from pyscf import dft, gto, scf
from systems import water

from ksafbb import afbb

pytestmark = pytest.mark.usefixtures("small_grids")


@pytest.mark.filterwarnings("ignore:the run has left the state")
def test_saddle_is_left_logged_and_optional():
    mol = gto.M(atom="H 0 0 0; H 0 0 4", basis="6-31g", verbose=0)
    symmetric = np.array([scf.RHF(mol).run().make_rdm1() / 2] * 2)
    stays = afbb(scf.UHF(mol), saddle_search=False).run(symmetric)
    leaves, again = (afbb(scf.UHF(mol)).run(symmetric, verbose=3, stdout=io.StringIO()) for _ in range(2))
    assert stays.e_tot == pytest.approx(afbb(scf.RHF(mol)).kernel(), abs=1e-8)  # and RHF keeps its constraint
    assert leaves.e_tot == pytest.approx(
        2 * scf.UHF(gto.M(atom="H 0 0 0", spin=1, basis="6-31g", verbose=0)).kernel(), abs=1e-4
    )
    assert "saddle" in leaves.stdout.getvalue() and leaves.saddles_left == 1
    assert leaves.make_rdm1() == pytest.approx(np.asarray(again.make_rdm1()), abs=1e-7)


def test_search_leaves_a_stable_answer_as_it_is():
    searched, unsearched = (afbb(dft.RKS(water()), saddle_search=flag).run() for flag in (True, False))
    assert searched.evaluations > unsearched.evaluations and searched.cycles == unsearched.cycles
    assert searched.e_tot == pytest.approx(unsearched.e_tot, abs=1e-12)


@pytest.mark.slow
def test_a_saddle_beside_a_narrow_valley_is_left():
    mf = dft.RKS(water(atom="Li 0 0 0; F 0 0 8"), xc="pbe")
    mf.grids.set(level=1, atom_grid={})
    assert afbb(mf).run().stability(return_status=True)[2]


def test_the_signs_of_eigenvectors_do_not_steer_the_search():
    def density_past_the_saddle(signs_seed):
        mf = scf.UHF(gto.M(atom="H 0 0 0; H 0 0 3", basis="6-31g", verbose=0)).set(init_guess_breaksym=False)
        stock, generator = mf.eig, np.random.default_rng(signs_seed)

        def eig(*arguments, **options):
            levels, orbitals = map(np.asarray, stock(*arguments, **options))
            return levels, orbitals * generator.choice([-1, 1], levels.shape)[:, None]

        mf.eig = eig
        mf = afbb(mf).run()
        assert mf.saddles_left == 1
        return mf.make_rdm1(), mf.evaluations

    (first, evaluations), *others = map(density_past_the_saddle, range(6))
    assert all(count == evaluations and abs(density - first).max() < 1e-6 for density, count in others)


def test_smearing_leaves_the_saddle_that_has_no_moment(small_grids):
    def build():
        return dft.UKS(gto.M(atom="Li", spin=1, basis="6-31g", verbose=0)).smearing(sigma=0.002)

    polarised = dft.UKS(build().mol).run().make_rdm1()
    even = np.array([polarised.mean(axis=0)] * 2)
    assert abs(afbb(build(), saddle_search=False).run(even).magnetic_moments[0]) < 1e-3
    mf = afbb(build()).run(even)
    assert mf.saddles_left == 1 and abs(mf.magnetic_moments[0]) == pytest.approx(1, abs=1e-3)
    assert mf.minima[0].e_free == mf.e_free == pytest.approx(build().run(polarised).e_free, abs=1e-7)


def test_smearing_leaves_a_saddle_of_the_orbitals():
    mol = gto.M(atom="H 0 0 0; H 0 0 2.5", basis="6-31g", verbose=0)
    even = np.array([scf.RHF(mol).run().make_rdm1() / 2] * 2)
    mf = afbb(scf.UHF(mol).smearing(sigma=0.005, fix_spin=True)).run(even)
    assert mf.saddles_left == 1 and mf.e_free == pytest.approx(newton_with_stability(scf.UHF(mol)).e_tot, abs=1e-7)
