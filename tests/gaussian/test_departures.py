"""Mean fields that depart from the plain case: in their potential, their filling or their k-points."""

import mean_fields
import numpy as np
import pytest
from mean_fields import CASES, REFUSED, crystal, on_mesh, on_reduced_mesh
from pyscf import dft, scf
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import scf as pbc_scf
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


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("solver", ["afbb", "scf"])
def test_a_followed_potential_resumes(solver, tmp_path):
    build, path = CASES["RHF frozen ddCOSMO"], tmp_path / "run.h5"
    ksafbb.afbb(build(), checkpoint=path).run(max_cycle=5, solver=solver)
    with pytest.raises(ValueError, match="customised"):
        ksafbb.restart(path)
    resumed = ksafbb.afbb(build(), checkpoint=path).run(solver=solver)
    assert resumed.converged and resumed.e_tot == pytest.approx(build().kernel(), abs=1e-7)


def test_xcfun_survives_a_restart(tmp_path):
    ksafbb.afbb(CASES["rks XCFun slaterx,vwn5c"](), checkpoint=tmp_path / "run.h5").run()
    assert ksafbb.restart(tmp_path / "run.h5")._numint.libxc is dft.xcfun


def test_a_subclasss_driver_is_not_dropped_in_silence():
    class Own(scf.hf.RHF):
        def scf(self, dm0=None):
            return super().scf(dm0)

    with pytest.warns(UserWarning, match=r"Own\.scf"):
        ksafbb.afbb(Own(mean_fields.hydrogen())).run()


@pytest.mark.filterwarnings("ignore:Electron number")
@pytest.mark.parametrize("on", [on_mesh, on_reduced_mesh])
def test_smearing_keeps_an_odd_count(on):
    """With one Fermi level for both spins, PySCF's unrestricted class keeps the count, and stays unpolarised."""
    ours = ksafbb.afbb(on(pbc_dft.KRKS, (3, 1, 1), atom="H 0 0 0", spin=0).smearing(sigma=0.1)).run()
    unrestricted = on_mesh(pbc_dft.KUKS, atom="H 0 0 0", spin=1).smearing(sigma=0.1)
    unrestricted.kernel(np.array([unrestricted.get_init_guess().mean(axis=0)] * 2))
    assert ours.e_free == pytest.approx(unrestricted.e_free, abs=1e-7)


@pytest.mark.parametrize("cls", [pbc_dft.KUKS, pbc_dft.KROKS])
def test_levels_that_tie_add_no_electrons(cls):
    mf = on_mesh(cls, spin=2)
    stock = mf._eigh
    mf._eigh = lambda *arguments, **options: ((pair := stock(*arguments, **options))[0].round(6), pair[1])
    mf = ksafbb.afbb(mf).run()
    assert mf.converged and np.sum(mf.mo_occ) == 6 and mf.magnetic_moments == pytest.approx([2 / 3])


@pytest.mark.parametrize("cls", [pbc_dft.KRKS, pbc_dft.KUKS])
def test_orbitals_at_k_points_keep_their_irreps(cls, tmp_path):
    theirs = on_reduced_mesh(cls, time_reversal=False).run()
    ours = ksafbb.afbb(on_reduced_mesh(cls, time_reversal=False), checkpoint=tmp_path / "run.h5").run()
    tags = [c.orbsym for c in (ours.mo_coeff[0] if cls is pbc_dft.KUKS else ours.mo_coeff)]
    assert np.array_equal(ours.get_orbsym(), theirs.get_orbsym())
    assert np.array_equal(tags, np.reshape(theirs.get_orbsym(), (-1, 4, 5))[0])
    assert ours.run().e_tot == pytest.approx(theirs.e_tot, abs=1e-8)


def test_a_partly_filled_level_is_refused_under_k_point_symmetry():
    """The cubic cell's atom has one p shell, and one pair of electrons for it."""
    cell = crystal(basis=[[1, (1.0, 1.0)]], a=4 * np.eye(3), space_group_symmetry=True, symmorphic=True)
    kpts = cell.make_kpts([2, 2, 2], space_group_symmetry=True, time_reversal_symmetry=True)
    with pytest.raises(ValueError, match="symmetry"):
        ksafbb.afbb(pbc_scf.KRHF(cell, kpts)).run(init_guess="1e")


@pytest.mark.parametrize("name", ["GHF spin 1", "spinor X2C", "KUHF symmetry", "KGHF", "Hubbard UHF", "Gamma UKS down"])
def test_every_form_has_moments(name):
    mf = ksafbb.afbb(CASES[name](), saddle_search=False).run()
    assert mf.magnetic_moments.shape == (mf.mol.natm,) and mf.e_zero == mf.e_tot
    if "GHF spin" in name:  # the direction of the spin is free
        assert abs(mf.magnetic_moments.sum()) < 1 + 1e-6
    else:
        assert mf.magnetic_moments.sum() == pytest.approx(mf.mol.spin, abs=1e-3)
