"""Mean fields that release 0.1.0 pickled still work, and new pickles name one function of ours."""

import gzip
import pickle
import re

import numpy as np
import pytest
from pyscf import dft, gto, scf
from systems import ROOT

import ksafbb

SAMPLES = ROOT / "tests" / "data" / "pickles"


def sample(name):
    return gzip.decompress((SAMPLES / f"gaussian_{name}.gz").read_bytes())


def hydrogen(length):
    return gto.M(atom=f"H 0 0 0; H 0 0 {length}", basis="6-31g", verbose=0)


def with_opposed_spins(mf):
    return mf.run(np.array([np.diag([0.5, 0.5, 0, 0]), np.diag([0, 0, 0.5, 0.5])]), conv_tol=1e-12)


def fitted_square():
    mol = gto.M(atom="H 0 0 0; H 0 0 2.6; H 2.6 0 2.6; H 2.6 0 0", basis="sto-3g", verbose=0)
    mf = dft.UKS(mol, xc="pbe0").density_fit()
    mf.grids.atom_grid = 12, 14
    return mf.run(np.array([np.diag([1.0, 0, 1, 0]), np.diag([0, 1.0, 0, 1])]), conv_tol=1e-12)


BY_PYSCF = {
    "rhf": lambda: scf.RHF(hydrogen(0.8)).run(),
    "fitted_uks": fitted_square,
    "smeared": lambda: with_opposed_spins(scf.UHF(hydrogen(2)).smearing(sigma=0.05)),
    "scanner": lambda: with_opposed_spins(scf.UHF(hydrogen(2.2))),
    "checkpointed": lambda: scf.RHF(hydrogen(0.8)).run(),
}


@pytest.fixture(autouse=True)
def beside_the_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.h5").write_bytes(sample("checkpointed.h5"))


@pytest.mark.parametrize("name", BY_PYSCF)
def test_an_old_pickle_works_and_so_does_a_new_one_of_it(name):
    theirs = BY_PYSCF[name]()
    free_energy = getattr(theirs, "e_free", theirs.e_tot)
    gradient = theirs.nuc_grad_method().kernel()
    old = pickle.loads(sample(f"{name}.pickle"))
    repickled = pickle.dumps(old)
    assert set(re.findall(rb"ksafbb\.[a-z_.]+", repickled)) == {b"ksafbb.gaussian.adapter.mixin"}
    for mf in (old, pickle.loads(repickled)):
        assert mf.converged and mf.minima[0].e_free == pytest.approx(free_energy, abs=1e-8)
        assert mf.nuc_grad_method().kernel() == pytest.approx(gradient, abs=1e-4)
        assert mf.run(starts=1).converged and mf.minima[0].e_free == pytest.approx(free_energy, abs=1e-8)


def test_an_old_pickle_keeps_its_other_minima():
    mf = pickle.loads(sample("fitted_uks.pickle"))
    higher = mf.minima[1]
    dm = mf.make_rdm1(higher.mo_coeff, higher.mo_occ)
    assert mf.starts_tried == 8 and higher.e_tot > mf.e_tot + 1e-4
    assert higher.e_tot == pytest.approx(fitted_square().energy_tot(dm), abs=1e-9)
    assert mf.set(starts=1).kernel(dm) == pytest.approx(higher.e_tot, abs=1e-8)


@pytest.mark.filterwarnings("ignore:this run follows")
def test_an_old_scanner_brings_back_its_initial_moments():
    scanner = pickle.loads(sample("scanner.pickle"))
    assert scanner("H 0 0 0; H 0 0 0.8") == pytest.approx(BY_PYSCF["rhf"]().e_tot, abs=1e-8)
    assert scanner("H 0 0 0; H 0 0 3") == pytest.approx(with_opposed_spins(scf.UHF(hydrogen(3))).e_tot, abs=1e-8)
    assert scanner.magnetic_moments == pytest.approx([1, -1], abs=0.05)


@pytest.mark.parametrize("clone", [lambda mf: mf, lambda mf: pickle.loads(pickle.dumps(mf))])
def test_an_old_pickle_keeps_its_hold_on_its_checkpoint(clone, tmp_path):
    mf = pickle.loads(sample("checkpointed.pickle"))
    mf._saver.path = tmp_path / "run.h5"  # a run stores the absolute path, which a sample cannot know
    energy = clone(mf).as_scanner()(hydrogen(0.7))
    assert energy == pytest.approx(scf.RHF(hydrogen(0.7)).kernel(), abs=1e-8)
    assert ksafbb.restart("run.h5").e_tot == pytest.approx(energy, abs=1e-8)
