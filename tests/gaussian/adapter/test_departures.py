"""Mean fields that depart from the plain case: in their potential, their filling or their k-points."""

import mean_fields
import pytest
from mean_fields import CASES, REFUSED
from pyscf import scf
from sweep_pyscf import verdict

import ksafbb

QUICK = [
    "ROHF spin -2 C2v",
    "ROKS spin -1 C2v",
    "RKS xc=''",
    "uks registered",
    "uks XCFun b3lyp",
    "uks inexact potential",
    "UHF frozen PCM",
    "ROHF bare potential",
    "smeared bare potential",
    "RHF SGX",
    "subclass that watches get_occ",
]


@pytest.mark.parametrize("name", QUICK)
def test_energy_equals_that_of_diis(name):
    ours, theirs = ksafbb.afbb(CASES[name]()).run(max_cycle=40), CASES[name]().run()
    assert ours.converged and theirs.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-4 if "smeared" in name else 1e-7)


@pytest.mark.parametrize("name", [*REFUSED, *(pytest.param(name, marks=pytest.mark.slow) for name in CASES)])
def test_sweep(name):
    passed, report = verdict(name)
    assert passed, report


def test_a_subclasss_driver_is_not_dropped_in_silence():
    class Own(scf.hf.RHF):
        def scf(self, dm0=None):
            return super().scf(dm0)

    with pytest.warns(UserWarning, match=r"Own\.scf"):
        ksafbb.afbb(Own(mean_fields.hydrogen())).run()
