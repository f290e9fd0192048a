"""Every kind of mean field gives DIIS's answer, and serves what follows it."""

import tempfile
from functools import cache

import numpy as np
import pytest
from pyscf import cc, dft, gto, mp, scf, tdscf
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf
from systems import WATER, water

import ksafbb


def cation(**options):
    return water(charge=1, **{"spin": 1} | options)


def coarse(mf):
    mf.grids.level = 0
    mf.nlcgrids.atom_grid = 10, 26
    return mf


def coarse_cavity(mf):
    mf.with_solvent.lebedev_order = 7
    if hasattr(mf.with_solvent, "lmax"):
        mf.with_solvent.set(lmax=2).grids.level = 0
    return mf


def direct(mf):
    return mf.set(max_memory=0)


def hubbard():
    mol = gto.M(verbose=0).set(nelectron=6, incore_anyway=True)
    mf, eri = scf.RHF(mol), np.zeros((6,) * 4)
    eri[(np.arange(6),) * 4] = 2.0
    mf.get_hcore = lambda *_: -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0) + np.diag(np.arange(6) / 9)
    mf.get_ovlp, mf._eri = lambda *_: np.eye(6), eri
    return mf


def crystal(**options):
    atoms = "H 0 0 0; H 0.5 0.4 0.45"
    return pbc_gto.M(
        **{
            "atom": atoms,
            "a": np.diag([2.6, 2.7, 2.8]),
            "basis": "gth-dzv",
            "pseudo": "gth-pade",
            "mesh": [9] * 3,
            "verbose": 0,
        }
        | options
    )


def with_kpoints(cls, mesh=(3, 1, 1), **options):
    cell = crystal(**options)
    return cls(cell, cell.make_kpts(mesh, space_group_symmetry=cell.space_group_symmetry))


def diatomic(atoms, **options):
    return gto.M(atom=atoms, **{"basis": "6-31g", "verbose": 0} | options)


WITH_GRADIENTS = {
    "rhf": lambda: scf.RHF(water()),
    "uhf": lambda: scf.UHF(cation()),
    "rohf": lambda: scf.ROHF(cation()),
    "rks": lambda: coarse(dft.RKS(water(), xc="b3lyp")),
    "uks": lambda: coarse(dft.UKS(cation(), xc="pbe")),
    "roks": lambda: coarse(dft.ROKS(cation(), xc="lda,vwn")),
    "meta-gga": lambda: coarse(dft.UKS(cation(), xc="tpss")),
    "range-separated df": lambda: coarse(dft.RKS(water(), xc="camb3lyp")).density_fit(),
    "df": lambda: scf.RHF(water()).density_fit(),
    "df rohf": lambda: scf.ROHF(cation()).density_fit(),
    "direct": lambda: direct(scf.UHF(cation())),
    "ecp": lambda: scf.RHF(diatomic("I 0 0 0; H 0 0 1.6", basis="lanl2dz", ecp={"I": "lanl2dz"})),
    "x2c": lambda: scf.RHF(water()).x2c(),
    "pcm": lambda: coarse_cavity(scf.RHF(water()).PCM()),
    "c2v": lambda: scf.RHF(water(symmetry=True)),
    "c2v rohf": lambda: scf.ROHF(cation(symmetry=True)),
    "irrep_nelec": lambda: scf.UHF(cation(symmetry=True)).set(irrep_nelec={"A1": (3, 2), "B1": (1, 1), "B2": (1, 1)}),
    "dooh": lambda: scf.RHF(diatomic("N 0 0 0; N 0 0 1.1", symmetry=True)),
    "dooh triplet": lambda: scf.UHF(diatomic("O 0 0 0; O 0 0 1.2", symmetry=True, spin=2)),
}
OTHERS = {
    "ghf": lambda: scf.GHF(water()),
    "ghf symmetry": lambda: scf.GHF(water(symmetry=True)),
    "ghf spin-orbit": lambda: scf.GHF(water()).x2c1e(),
    "gks": lambda: coarse(dft.GKS(water(), xc="pbe")),
    "spinor x2c": lambda: scf.X2C(water(basis="sto-3g")),
    "vv10": lambda: coarse(dft.RKS(diatomic("H 0 0 0; H 0 0 0.74"), xc="wb97m-v")),
    "ddcosmo": lambda: coarse_cavity(scf.UHF(cation()).ddCOSMO()),
    "so3": lambda: scf.RHF(diatomic("Ne 0 0 0", symmetry=True, basis="cc-pvdz")),
    "no virtuals": lambda: scf.RHF(diatomic("He 0 0 0", basis="sto-3g")),
    "one electron": lambda: scf.UHF(diatomic("H 0 0 0", spin=1)),
    "empty beta": lambda: coarse(dft.UKS(diatomic("H 0 0 0", spin=1))),
    "linear dependence": lambda: scf.RHF(diatomic("He 0 0 0; ghost-He 0 0 0.0005", basis="cc-pvdz")),
    "hubbard": hubbard,
    "gamma rks": lambda: pbc_dft.RKS(crystal(), xc="pbe"),
    "gamma uhf": lambda: pbc_scf.UHF(crystal()),
    "one k": lambda: pbc_scf.RHF(crystal(), kpt=np.array([0.1, 0.2, 0.0])),
    "krhf": lambda: with_kpoints(pbc_scf.KRHF),
    "krhf gdf": lambda: with_kpoints(pbc_scf.KRHF, basis=[[0, [1.2, 1.0]], [0, [0.4, 1.0]]]).density_fit(
        auxbasis={"H": [[0, [a, 1.0]] for a in (4.0, 1.3, 0.4)]}
    ),
    "kuks": lambda: with_kpoints(pbc_dft.KUKS),
    "krohf": lambda: with_kpoints(pbc_scf.KROHF, atom="He 0 0 0; H 1.3 1.3 1.4", spin=3).set(nelec=(6, 3)),
    "kghf": lambda: with_kpoints(pbc_scf.KGHF, (2, 1, 1)),
    "k symmetry": lambda: with_kpoints(pbc_dft.KRKS, atom="He 0 0 0", space_group_symmetry=True),
    "k padding": lambda: with_kpoints(pbc_dft.KRKS, basis=[[0, [a, 1.0]] for a in (1.0, 0.3, 0.03, 0.02)]),
}


def run_with_chkfile(mf):
    with tempfile.NamedTemporaryFile() as file:
        mf.run(chkfile=file.name)
        if mf.cycles:
            assert scf.chkfile.load(file.name, "scf/e_tot") == mf.e_tot
    return mf.set(chkfile=None)


@cache
def by_diis_and_afbb(kind):
    build = (WITH_GRADIENTS | OTHERS)[kind]
    return build().run(), run_with_chkfile(ksafbb.afbb(build()))


@pytest.mark.parametrize("kind", WITH_GRADIENTS | OTHERS)
def test_energy_equals_diis(kind):
    theirs, ours = by_diis_and_afbb(kind)
    assert theirs.converged and ours.converged and not ours.saddles_left
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    assert np.shape(ours.mo_coeff) == np.shape(theirs.mo_coeff)
    assert np.asarray(ours.mo_energy) == pytest.approx(np.asarray(theirs.mo_energy), abs=2e-3)


@pytest.mark.parametrize("kind", [*WITH_GRADIENTS, "ghf", "krhf"])
def test_gradients_and_mp2_equal_diis(kind):
    tight = {"conv_tol": 1e-12, "conv_tol_grad": 1e-7, "max_cycle": 200}
    theirs, ours = by_diis_and_afbb(kind)
    theirs, ours = theirs.copy().run(**tight), ours.copy().run(saddle_search=False, **tight)
    assert ours.converged
    if kind in WITH_GRADIENTS:
        assert abs(ours.nuc_grad_method().kernel() - theirs.nuc_grad_method().kernel()).max() < 1e-6
    if not hasattr(ours, "xc") and kind != "direct":
        assert ours.MP2().kernel()[0] == pytest.approx(theirs.MP2().kernel()[0], abs=1e-6)


def test_ccsd_tddft_and_analyze():
    theirs, ours = (
        scf.RHF(water(symmetry=True)).run(conv_tol=1e-12),
        ksafbb.afbb(scf.RHF(water(symmetry=True))).run(conv_tol=1e-12),
    )
    assert cc.CCSD(ours).run().e_corr == pytest.approx(cc.CCSD(theirs).run().e_corr, abs=1e-6)
    assert tdscf.TDHF(ours).run().e == pytest.approx(tdscf.TDHF(theirs).run().e, abs=1e-5)
    assert ours.analyze()[1] == pytest.approx(theirs.analyze()[1], abs=1e-5)
    assert not hasattr(type(mp.MP2(ours)._scf), "undo_afbb")


def test_geometric_finds_the_same_geometry(tmp_path, monkeypatch):
    from pyscf.geomopt.geometric_solver import optimize

    monkeypatch.chdir(tmp_path)
    theirs, ours = (optimize(wrap(scf.RHF(water(basis="sto-3g")))) for wrap in (lambda mf: mf, ksafbb.afbb))
    assert abs(ours.atom_coords() - theirs.atom_coords()).max() < 1e-4


def lithium():
    cell = pbc_gto.M(
        atom="Li 0 0 0; Li 1.7 1.7 1.7",
        a=3.4 * np.eye(3),
        basis=[[0, [0.12, 1.0]], [1, [0.15, 1.0]]],
        pseudo="gth-pade-q1",
        mesh=[9] * 3,
        verbose=0,
    )
    return pbc_dft.KRKS(cell, cell.make_kpts((3, 2, 1)))


SMEARED = {
    "rks": lambda: coarse(dft.RKS(diatomic("O 0 0 0; O 0 0 1.2"))).smearing(sigma=0.01),
    "rhf symmetry": lambda: scf.RHF(diatomic("N 0 0 0; N 0 0 1.1", symmetry=True)).smearing(sigma=0.1),
    "uks free spin": lambda: coarse(dft.UKS(diatomic("O 0 0 0; O 0 0 1.2", spin=2), xc="pbe")).smearing(sigma=0.02),
    "uhf fixed spin": lambda: scf.UHF(cation()).smearing(sigma=0.08, fix_spin=True),
    "gaussian": lambda: coarse(dft.RKS(diatomic("C 0 0 0; C 0 0 1.25"))).smearing(sigma=0.05, method="gauss"),
    "kpoints": lambda: lithium().smearing(sigma=0.01),
    "gamma": lambda: pbc_dft.UKS(crystal()).smearing(sigma=0.1),
}


@pytest.mark.parametrize("kind", SMEARED)
def test_free_energy_equals_diis(kind):
    """DIIS can end on a saddle, as on the one without a moment for O2."""
    theirs, ours = (
        SMEARED[kind]().run(conv_tol=1e-11),
        run_with_chkfile(ksafbb.afbb(SMEARED[kind](), saddle_search=False)),
    )
    assert theirs.converged and ours.converged and ours.evaluations < 60
    assert ours.e_free == pytest.approx(theirs.e_free, abs=1e-7)
    assert ours.entropy == pytest.approx(theirs.entropy, abs=2e-3)
    assert np.linalg.norm(ours.get_grad(ours.mo_coeff, ours.mo_occ)) < (ours.conv_tol_grad or ours.conv_tol**0.5)
    if kind != "kpoints":  # which is slow
        stable = ksafbb.afbb(SMEARED[kind](), starts=1).run()
        assert stable.converged and stable.e_free < theirs.e_free + 1e-7
        assert stable.e_free == pytest.approx(SMEARED[kind]().run(stable.make_rdm1()).e_free, abs=1e-7)


def test_solve_picks_the_class_by_spin_and_functional(small_grids):
    assert isinstance(ksafbb.solve(water()), dft.rks.RKS) and isinstance(ksafbb.solve(cation()), dft.uks.UKS)
    mol = water()
    mf = ksafbb.solve(mol, xc="hf", basis="sto-3g", charge=1, spin=1)
    assert mf.e_tot == pytest.approx(scf.UHF(cation(basis="sto-3g")).kernel(), abs=1e-8)
    assert (mol.basis, mol.charge, mol.spin) == ("6-31g", 0, 0)


@pytest.mark.parametrize("solver", ["afbb-plain", "scf"])
def test_other_solvers(solver):
    mf = ksafbb.solve(water(), xc="hf", solver=solver)
    assert mf.e_tot == pytest.approx(scf.RHF(water()).kernel(), abs=1e-8)
    assert mf.converged and mf.evaluations >= len(mf.history) >= mf.cycles > 0


@pytest.mark.parametrize(
    ("atom", "basis", "ecp"),
    [
        (WATER, "ccecp-cc-pvdz", "ccecp"),
        (WATER, "bfd-vdz", "bfd"),
        ("I 0 0 0; H 0 0 1.6", {"I": "def2-svp", "H": "6-31g"}, {"I": "def2-svp"}),
        ("Zn 0 0 0", {"default": "aug-cc-pvdz-pp"}, "cc-pvdz-pp"),
    ],
)
def test_a_named_basis_brings_its_ecp(atom, basis, ecp):
    expected = scf.RHF(water(atom=atom, basis=basis, ecp=ecp)).kernel()
    assert ksafbb.solve(water(atom=atom, basis="sto-3g"), xc="hf", basis=basis).e_tot == pytest.approx(
        expected, abs=1e-8
    )


def test_a_valence_basis_without_its_pseudopotential_is_refused():
    with pytest.raises(ValueError, match="valence"):
        ksafbb.solve(water(), basis="gth-szv")
