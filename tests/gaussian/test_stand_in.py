"""Steps on the cheap copy of a mean field must end where PySCF's own solver does."""

import numpy as np
import pytest
from pyscf import dft, scf
from systems import water

import ksafbb
from ksafbb import afbb
from ksafbb.gaussian import cheap_integrals, run

pytestmark = pytest.mark.filterwarnings("ignore:not converged")


@pytest.fixture(autouse=True)
def for_small_molecules_too(monkeypatch):
    monkeypatch.setattr(run, "_WORTH_A_STAND_IN", 0)
    monkeypatch.setattr(cheap_integrals, "_WORTH_FACTORISING", 0)


def cation():
    return water(charge=1, spin=1)


def direct(mf):
    return mf.set(max_memory=1)


KINDS = {
    "RHF": lambda: scf.RHF(water()),
    "ROHF": lambda: scf.ROHF(cation()),
    "symmetry": lambda: scf.UHF(water(charge=1, spin=1, symmetry=True)),
    "direct": lambda: direct(scf.UHF(cation())),
    "GGA": lambda: dft.RKS(water(), xc="pbe"),
    "direct LDA": lambda: direct(dft.RKS(water())),
    "fitted hybrid": lambda: dft.UKS(cation(), xc="pbe0").density_fit(),
    "range-separated": lambda: dft.RKS(water(), xc="hse06"),
    "solvent": lambda: scf.RHF(water()).ddCOSMO(),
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

    for plain, options in ((Screened(water()), {}), (scf.GHF(water()), {}), (scf.RHF(water()), {"stand_in": False})):
        mf = afbb(plain, **options).run()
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
