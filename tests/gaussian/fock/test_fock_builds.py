"""Cached and incremental Fock builds give PySCF's energies, within its memory limit."""

import numpy as np
import pytest
from pyscf import dft, lib, scf
from systems import water

from ksafbb import afbb
from ksafbb.gaussian.fock.builder import FockBuilder

pytestmark = pytest.mark.usefixtures("small_grids")


def test_incremental_builds_end_on_a_full_one():
    mf = afbb(scf.RHF(water(atom="O 0 0 0; H 0 0.8 -0.6; H 0 -0.7 -0.6; He 0 0 4"))).run(
        max_memory=0, direct_scf_tol=1e-9
    )
    assert mf.converged and mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-12)


def test_a_users_integrator_and_functional_are_not_bypassed():
    class Shifted(dft.numint.NumInt):
        def nr_rks(self, *args, **kwargs):
            electrons, energy, potential = super().nr_rks(*args, **kwargs)
            return electrons, energy + 1.0, potential

    def slater(_, rho, *args, **kwargs):
        return -0.9 * np.cbrt(rho), (-1.2 * np.cbrt(rho), None, None, None), None, None

    for customise in (lambda mf: mf.set(_numint=Shifted()), lambda mf: mf.define_xc_(slater, "LDA")):
        mf = customise(dft.RKS(water()))
        integrator = mf._numint
        ours = afbb(mf).run()
        assert ours._numint is integrator and ours.e_tot == pytest.approx(mf.kernel(), abs=1e-8)


def test_caches_stay_within_max_memory(monkeypatch):
    builders = []
    original = FockBuilder.__init__
    monkeypatch.setattr(FockBuilder, "__init__", lambda self, *args: (original(self, *args), builders.append(self))[0])
    monkeypatch.setattr(lib, "current_memory", lambda: (100.0, 100.0))
    mf = afbb(dft.RKS(water(), xc="pbe")).run(max_memory=101)
    assert 0 < sum(block.values.nbytes for block in builders[0].caches["_numint"]._blocks.values()) < 1e6
    assert mf.e_tot == pytest.approx(dft.RKS(water(), xc="pbe").kernel(), abs=1e-9)
