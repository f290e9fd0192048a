"""Steps on the cheap copy of a mean field must end where PySCF's own solver does."""

import gc
import tracemalloc

import numpy as np
import pytest
from pyscf import dft, gto, lib, scf
from systems import water

import ksafbb
from ksafbb import afbb
from ksafbb.gaussian.adapter import driver
from ksafbb.gaussian.fock import approximate_jk
from ksafbb.gaussian.fock.builder import FockBuilder

pytestmark = [pytest.mark.filterwarnings("ignore:not converged"), pytest.mark.usefixtures("small_grids")]


@pytest.fixture(autouse=True)
def for_small_molecules_too(monkeypatch):
    monkeypatch.setattr(driver, "_FEWEST_AOS_FOR_STAND_IN", 0)
    monkeypatch.setattr(approximate_jk, "_FEWEST_AOS", 0)


def cation():
    return water(charge=1, spin=1)


def direct(mf):
    return mf.set(max_memory=1)


def in_solvent(mf):
    mf = mf.ddCOSMO()
    mf.with_solvent.set(lmax=2, lebedev_order=7).grids.set(level=0, atom_grid={})
    return mf


KINDS = {
    "RHF": lambda: scf.RHF(water()),
    "ROHF": lambda: scf.ROHF(cation()),
    "symmetry": lambda: scf.UHF(water(charge=1, spin=1, symmetry=True)),
    "direct": lambda: direct(scf.UHF(water(atom="H 0 0 0; H 0 0 0.8; H 0 0.3 2.2", spin=1))),
    "GGA": lambda: dft.RKS(water(), xc="pbe"),
    "direct LDA": lambda: dft.RKS(water()).set(_is_mem_enough=lambda: False),
    "fitted hybrid": lambda: dft.UKS(cation(), xc="pbe0").density_fit(),
    "range-separated": lambda: dft.RKS(water(atom="H 0 0 0; H 0 0 0.8; He 0 1.5 1"), xc="hse06"),
    "solvent": lambda: in_solvent(scf.RHF(water())),
    "smeared": lambda: scf.RHF(water()).smearing(sigma=0.1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_few_exact_builds_reach_the_exact_answer(kind):
    mf, theirs = afbb(KINDS[kind](), starts=1).run(), KINDS[kind]().run(conv_tol=1e-11)
    assert mf.converged and mf.exact_builds <= 7 and mf.evaluations > 2 * mf.exact_builds
    assert getattr(mf, "e_free", mf.e_tot) == pytest.approx(getattr(theirs, "e_free", theirs.e_tot), abs=1e-8)
    dm = mf.make_rdm1()
    assert mf.e_tot == pytest.approx(theirs.energy_tot(dm), abs=1e-10)
    gradient = theirs.get_grad(mf.mo_coeff, mf.mo_occ, theirs.get_fock(dm=dm))
    assert np.linalg.norm(gradient) < mf.conv_tol**0.5


def test_tolerances_beyond_single_precision_are_met():
    mf = afbb(scf.RHF(water())).run(conv_tol_grad=1e-8)
    assert mf.converged and np.linalg.norm(scf.RHF(water()).get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-8


def test_it_is_not_used_for_what_it_cannot_represent():
    class Screened(scf.hf.RHF):
        def get_jk(self, *arguments, **options):
            coulomb, exchange = super().get_jk(*arguments, **options)
            return coulomb, 0.8 * exchange

    class Weakened(scf.hf.RHF):
        def get_veff(self, mol, dm, *arguments):
            return self.get_j(dm=dm) - 0.4 * self.get_k(dm=dm)

    class Complex(scf.hf.RHF):
        def get_init_guess(self, *arguments, **options):
            return super().get_init_guess(*arguments, **options) + 0j

    small = water(basis="sto-3g")
    beneath_a_solvent = in_solvent(Weakened(small))
    own_integrals = scf.RHF(small).set(_eri=0.9 * small.intor("int2e", aosym="s8"))
    unasked = afbb(scf.RHF(water()), stand_in=False)
    for plain in (Screened(water()), scf.GHF(water()), beneath_a_solvent, Complex(small), own_integrals, unasked):
        mf = afbb(plain).run()
        plain = plain.undo_afbb().set(mo_coeff=None) if plain is mf else plain
        assert mf.exact_builds == mf.evaluations and mf.e_tot == pytest.approx(plain.kernel(), abs=1e-8)


def test_a_run_that_stops_on_the_stand_in_reports_an_exact_energy_and_resumes(tmp_path):
    def interrupt(envs):
        if envs["cycle"] == 3:
            raise KeyboardInterrupt

    stopped = afbb(dft.RKS(water()), checkpoint=tmp_path / "run.h5").run(max_cycle=2)
    assert (stopped.converged, stopped.cycles) == (False, 2)
    assert stopped.e_tot == pytest.approx(dft.RKS(water()).energy_tot(stopped.make_rdm1()), abs=1e-10)
    with pytest.raises(KeyboardInterrupt):
        ksafbb.restart(tmp_path / "run.h5", callback=interrupt)
    resumed = ksafbb.restart(tmp_path / "run.h5")
    assert resumed.converged and resumed.e_tot == pytest.approx(dft.RKS(water()).kernel(), abs=1e-8)


def test_a_model_with_its_own_integrals_runs():
    mol = gto.M(verbose=0).set(nelectron=2, nao=2, incore_anyway=True)
    mf = scf.RHF(mol).set(_eri=np.array([1.0, 0, 0, 0, 0, 1]), init_guess="1e")  # Hubbard's dimer at U = t
    mf.get_hcore, mf.get_ovlp = lambda *_: np.eye(2) - 1, lambda *_: np.eye(2)
    assert afbb(mf).kernel() == pytest.approx(-2 + 1 / 2, abs=1e-9)


def test_the_factors_of_an_atom_keep_within_max_memory(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0.0, 0.0))
    mf = afbb(scf.RHF(gto.M(atom="He", basis="aug-cc-pvqz", verbose=0))).set(max_memory=20)
    tracemalloc.start()
    mf.kernel()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and mf.e_tot == pytest.approx(-2.861522, abs=1e-6)  # Woon and Dunning, 1994


def test_the_caches_are_freed_when_the_run_ends():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is FockBuilder for thing in gc.get_objects())
        afbb(scf.RHF(water(basis="sto-3g")), starts=2).run()
        assert sum(type(thing) is FockBuilder for thing in gc.get_objects()) == before
    finally:
        gc.enable()
