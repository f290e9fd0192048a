"""Orbitals keep their irreps and hold the right electrons, and their moments are Mulliken's."""

from functools import cache

import numpy as np
import pytest
from mean_fields import CASES, crystal, on_mesh, on_reduced_mesh
from pyscf import dft, gto, scf, symm
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import scf as pbc_scf
from systems import water

import ksafbb
from ksafbb import afbb


@pytest.mark.filterwarnings("ignore:the run has left the state")
def test_a_wrong_filling_of_the_irreps_is_left(small_grids):
    mol = water(symmetry=True)
    excited = dft.RKS(mol).run(irrep_nelec={"A1": 8, "B1": 0, "B2": 2})
    assert afbb(dft.RKS(mol)).kernel(excited.make_rdm1()) == pytest.approx(dft.RKS(mol).kernel(), abs=1e-8)


def test_degenerate_partners_share_their_coefficients():
    mf = afbb(scf.RHF(gto.M(atom="C 0 0 0; C 0 0 1.25", basis="cc-pvdz", symmetry=True, verbose=0))).run()
    assert hasattr(mf.mo_coeff, "degen_mapping")
    adapted = dict(zip(mf.mol.irrep_name, mf.mol.symm_orb, strict=True))
    names = np.array([symm.irrep_id2name("Dooh", irrep) for irrep in mf.get_orbsym()])
    x, y = (adapted[name].T @ mf.mo_coeff[:, names == name] for name in ("E1ux", "E1uy"))
    assert x.size and abs(x) == pytest.approx(abs(y), abs=1e-12)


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
    theirs = on_reduced_mesh(cls, time_reversal=False)
    ours = ksafbb.afbb(cls(theirs.cell, theirs.kpts), checkpoint=tmp_path / "run.h5").run()
    theirs.run()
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
        populations = np.diag(mf.make_rdm1() @ mf.get_ovlp()).real.reshape(2, -1).sum(axis=1)
        assert mf.magnetic_moments.sum() == pytest.approx(populations[0] - populations[1], abs=1e-10)
        assert abs(mf.magnetic_moments.sum()) < 1 + 1e-6
    else:
        assert mf.magnetic_moments.sum() == pytest.approx(mf.mol.spin, abs=1e-3)


@cache
def converged_cation(cls):
    return cls(water(charge=1, spin=1)).run()


@pytest.mark.parametrize("symmetry", [False, True])
@pytest.mark.parametrize("cls", [scf.UHF, scf.ROHF])
def test_moments_are_mullikens(cls, symmetry):
    up = converged_cation(cls)
    populations = [scf.hf.mulliken_pop(up.mol, dm, verbose=0)[1] for dm in up.make_rdm1()]
    mf = ksafbb.afbb(cls(water(charge=1, spin=-1, symmetry=symmetry))).run()
    assert mf.magnetic_moments == pytest.approx(populations[0] - populations[1], abs=1e-4)
