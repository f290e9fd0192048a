"""What `solve` is told about a molecule is honoured, or refused by name."""

import copy
import pickle
import re

import pytest
from ase import Atoms
from pyscf import dft, gto, scf
from pyscf.data.elements import ELEMENTS
from pyscf.scf import dispersion
from pyscf.solvent import pcm
from systems import water

import ksafbb
from ksafbb.gaussian.adapter import basis_sets
from ksafbb.workflows.solve import prepare
from ksafbb.xc.libxc_checks import dispersion_of

pytestmark = pytest.mark.usefixtures("small_grids")

H_ATOM = scf.UHF(water(atom="H 0 0 0", spin=1)).kernel()


def chain(moments, spacing=4.0):
    return Atoms(f"H{len(moments)}", [(0, 0, spacing * atom) for atom in range(len(moments))], magmoms=moments)


def pair(distance=4.0, **options):
    return water(atom=f"H 0 0 0; H 0 0 {distance}", **options)


@pytest.mark.parametrize("options", [{}, {"solver": "scf"}, {"solver": "afbb-plain"}, {"smearing": 0.001}])
@pytest.mark.parametrize("moments", [(1, -1), (-1, 1), (1, 1, -1), (1, -1, 1), (-1, -1, 1, 1)])
def test_moments_select_the_state(moments, options):
    basis = "6-31g" if len(moments) == 2 else "sto-3g"
    atom = scf.UHF(water(atom="H 0 0 0", spin=1, basis=basis)).kernel()
    mf = ksafbb.solve(chain(moments), basis=basis, xc="hf", **options)
    assert mf.magnetic_moments == pytest.approx(moments, abs=1e-2)
    assert mf.e_tot == pytest.approx(len(moments) * atom, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"basis": "sto-3g"}, {"spin": 0}, {"init_guess": "sap"}])
def test_a_moles_moments_reach_the_open_shells(options):
    mf = ksafbb.solve(water(atom="N 0 0 0; N 0 0 4", magmom=[-3, 3]), xc="hf", **options)
    assert mf.magnetic_moments == pytest.approx([-3, 3], abs=1e-2)


@pytest.mark.filterwarnings("ignore:not converged")
def test_moments_reach_the_d_shells():
    """Two distant atoms have the high-spin atom's energy each."""
    atom = scf.UHF(water(atom="Mn 0 0 0", basis="lanl2dz", ecp="lanl2dz", spin=5)).kernel()
    mol = water(atom="Mn 0 0 0; ghost-H 0 0 4; Mn 0 0 8", basis="lanl2dz", ecp={"Mn": "lanl2dz"}, magmom=[5, 0, -5])
    mf = ksafbb.solve(mol, xc="hf", max_cycle=8)
    assert mf.magnetic_moments == pytest.approx([5, 0, -5], abs=0.05) and mf.e_tot < 2 * atom + 1e-2


def test_spin_overrides_the_sum_of_the_moments():
    assert not ksafbb.solve(chain([1, 1], 0.74), basis="6-31g", xc="hf", spin=0).istype("UHF")
    mf = ksafbb.solve(chain([2, -1]), basis="6-31g", xc="hf", spin=0)
    assert mf.magnetic_moments == pytest.approx([1, -1], abs=1e-2)


def test_moments_that_select_no_spin_get_a_warning():
    with pytest.warns(UserWarning, match="initial moments"):
        prepare(chain([0.2, 0.2]), {})


def test_a_scanner_brings_back_lost_moments_and_takes_new_ones():
    scanner = ksafbb.solve(pair(0.74, magmom=[1, -1]), xc="hf", solver="scf").as_scanner()
    assert scanner.magnetic_moments == pytest.approx([0, 0], abs=1e-3)
    for geometry, moments in (("H 0 0 0; H 0 0 4", [1, -1]), (pair(magmom=[-1, 1]), [-1, 1])):
        assert scanner(geometry) == pytest.approx(2 * H_ATOM, abs=1e-3)
        assert scanner.magnetic_moments == pytest.approx(moments, abs=1e-2)


def test_moments_that_cannot_be_met_are_refused():
    scanner = ksafbb.solve(pair(), xc="hf").as_scanner()
    for attempt, cause in [
        (lambda: scanner(pair(magmom=[1, -1])), "restricted"),
        (lambda: scanner(pair(spin=2)), "restricted"),
        (lambda: ksafbb.solve(pair(magmom=[1, -1], symmetry=True)), "point group"),
        (lambda: ksafbb.solve(pair(magmom=[[0, 0, 1], [0, 0, -1]])), "collinear"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()


def test_a_checkpoint_tells_one_pattern_from_another(tmp_path):
    options = {"basis": "6-31g", "xc": "hf", "checkpoint": tmp_path / "run.h5"}
    ksafbb.solve(chain([1, -1]), **options)
    with pytest.raises(ValueError, match="another calculation"):
        ksafbb.solve(chain([-1, 1]), **options)
    assert ksafbb.restart(options["checkpoint"]).mol.magmom == [1, -1]
    flipped = ksafbb.solve(chain([-1, 1]), basis="6-31g", xc="hf", init_guess=options["checkpoint"])
    assert flipped.magnetic_moments == pytest.approx([-1, 1], abs=1e-2)


@pytest.mark.parametrize(
    ("symbol", "basis", "electrons"),
    [
        ("Xe", "def2-mtzvp", 26),
        ("Xe", "unc-def2-svp", 26),
        ("Xe", "def2-svp@3s3p1d", 26),
        ("Xe", ["def2-svp", [[0, [0.01, 1.0]]]], 26),
        ("Xe", "minao", 26),
        ("Zn", "cc-pwCVDZ-PP", 20),
        ("Zn", "augccpvdzpp", 20),
        ("Ne", "qavg-vszps", 8),
        ("Ne", "ccECP_cc-pVDZ", 8),
        ("Kr", "def2-mtzvp", 36),
    ],
)
def test_every_spelling_of_a_basis_brings_its_ecp(symbol, basis, electrons):
    assert prepare(Atoms(symbol), {"basis": basis}).mol.nelectron == electrons


def test_an_ecp_for_one_element_leaves_the_others_theirs():
    mol = water(atom="Xe1 0 0 0; Sr 0 0 4", basis="lanl2dz", ecp={"Sr": "lanl2dz"})
    assert list(prepare(mol, {"basis": {"Xe1": "def2-svp", "Sr": "lanl2dz"}}).mol.atom_charges()) == [26, 10]


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (lambda: Atoms("Yb"), {"basis": "ma-def2-svp"}),
        (lambda: Atoms("Cu", magmoms=[1]), {"basis": "cc-pvdz-pp-nr"}),
        (lambda: Atoms("Sr"), {"basis": "pob-tzvp-rev2"}),
        (lambda: Atoms("Be"), {"basis": "gth-dzvp"}),
        (lambda: water(atom="Xe 0 0 0", basis="def2-svp"), {}),
        (lambda: water(atom="Xe 0 0 0", basis="def2-svp", ecp="def2-svp"), {"basis": "lanl2dz"}),
    ],
)
def test_a_valence_basis_without_its_core_is_refused(system, options):
    with pytest.raises(ValueError, match="valence"):
        prepare(system(), options)


def test_afbb_warns_of_a_missing_ecp():
    with pytest.warns(UserWarning, match="valence"):
        ksafbb.afbb(scf.RHF(water(atom="Ne 0 0 0", basis="ccecp-cc-pvdz"))).run()


@pytest.mark.slow
def test_no_shipped_basis_passes_for_all_electron_without_a_core_function():
    """The lowest level of a bare nucleus is -Z^2 / 2. Sets contracted for relativity reach a part of it."""
    exempt = re.compile(r"fit|ri$|sapgrasp|weigend|demon|ahlrichs|dk|^ano(rcc)?$")
    checked = set()
    for name in (name for name in gto.basis.ALIAS if not exempt.search(name)):
        for charge, symbol in list(enumerate(ELEMENTS))[3:104]:
            try:
                basis_sets.check_names("basis", name, symbol, symbol)
            except ValueError:
                continue
            if basis_sets.omitted_core(name, symbol) is None:
                shells = [shell for shell in gto.basis.load(name, symbol) if shell[0] == 0]
                mol = gto.M(atom=f"{symbol} 0 0 0", basis=shells, spin=None, verbose=0)
                mf, overlap = scf.hf.RHF(mol), mol.intor("int1e_ovlp")
                level = mf.eig(mf.get_hcore(), overlap, x=mf.check_linear_dependency(overlap))[0][0]
                assert level < -0.95 * charge**2 / 2, (name, symbol)
                checked.add((name, symbol))
    assert {("sto3g", "C"), ("ccpvdz", "Fe"), ("def2svp", "Kr")} <= checked and ("def2svp", "Rb") not in checked


def test_a_moles_fractional_charge_is_not_rounded():
    with pytest.raises(ValueError, match=r"charge=0\.2.*plane waves"):
        prepare(water(charge=0.2), {})


def test_charge_overrides_a_moles_count():
    assert prepare(water().set(nelectron=8), {"charge": 1, "spin": 1}).mol.nelectron == 9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"smearing": 0.01, "smearing_method": "cold"}, "smearing_method.*plane waves"),
        ({"smearing": 0.01, "smearing_method": "methfessel-paxton"}, "smearing_method.*plane waves"),
        ({"smearing": 0.01, "smearing_method": "fermy"}, "did you mean 'fermi'"),
        ({"smearing_method": "gaussian"}, "needs smearing"),
        ({"charge": -0.5}, "charge.*plane waves"),
        ({"basis": "sto-3g", "pseudo": "O.upf.gz"}, "pseudo.*plane waves"),
        ({"basis": "sto-3g", "pseudo": {"O": "O.UPF"}}, "pseudo.*plane waves"),
        ({"basis": "sto-3g", "pseudo": "."}, "pseudo.*plane waves"),
        ({"basis": {"O": "sto-3g"}}, "no entry for H"),
        ({"basis": {"default": "no-such-set"}}, "no basis"),
        ({"xc": "wb97x-d"}, "dispersion"),
        ({"xc": "pbe-d3bj", "disp": "d4"}, "different dispersion"),
        ({"xc": "pbe", "disp": "d4", "smearing": 0.01}, "leaves out the dispersion"),
        ({"xc": "mgga_x_br89,"}, "Laplacian"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        prepare(water(), options)


@pytest.mark.parametrize("basis", ["mine", {"default": "mine"}, "uncmine", ("mine@1s",)])
def test_a_basis_file_is_never_evaluated(basis, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine").write_text("H S\n1.0 open('evaluated','w')\n")
    with pytest.raises(ValueError, match="is a file"):
        prepare(pair(), {"basis": basis})
    assert not (tmp_path / "evaluated").exists()


@pytest.mark.parametrize("xc", ["pbe-d3bj", "b3lyp-d4", "b97_3c", "gga_xc_b97_3c", "cf22d"])
def test_a_missing_dispersion_package_is_named_before_any_work(xc, monkeypatch):
    monkeypatch.setattr(dispersion, "dispersion", None)
    assert dispersion_of(xc) == dispersion.parse_dft(xc)[2] and dispersion_of("pbe") is None
    with pytest.raises(ValueError, match="pip install pyscf-dispersion"):
        prepare(water(), {"xc": xc})


@pytest.mark.parametrize(("xc", "disp"), [("pbe", "d3bj"), ("hf", "d4"), ("pbe-d3bj", "d3bj"), ("pbe", "d3zero:blyp")])
def test_the_option_disp_is_pyscfs(xc, disp):
    mol = water(basis="sto-3g")
    theirs = (scf.RHF(mol) if xc == "hf" else dft.RKS(mol, xc=xc)).run(disp=disp)
    assert theirs.scf_summary["dispersion"] < -1e-6
    assert ksafbb.solve(mol, xc=xc, disp=disp).e_tot == pytest.approx(theirs.e_tot, abs=1e-8)


@pytest.mark.parametrize("method", ["fermi", "gaussian"])
def test_smearing_methods_and_the_extrapolated_energy(method):
    theirs = scf.RHF(water()).smearing(sigma=0.2, method=method).run(conv_tol=1e-12)
    ours = ksafbb.solve(water(), xc="hf", smearing=0.2, smearing_method=method, conv_tol=1e-12)
    assert (ours.e_free, ours.e_zero) == pytest.approx((theirs.e_free, theirs.e_zero), abs=1e-6)


def test_a_solvent_acts_on_one_electron():
    """PySCF's shortcut for one electron would leave it out. Kohn-Sham classes have no such shortcut."""
    ion = pair(1.0, charge=1, spin=1)
    solvent = pcm.PCM(ion).set(lebedev_order=11)
    expected = dft.UKS(ion, xc="hf").PCM(solvent).kernel()
    assert ksafbb.afbb(scf.UHF(ion).PCM(solvent)).kernel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda mf: pickle.loads(pickle.dumps(mf))])
@pytest.mark.parametrize("options", [{}, {"smearing": 0.1}, {"max_memory": 1}])
def test_a_copied_scanner_keeps_its_results_and_its_checkpoint(options, clone, tmp_path):
    mf = ksafbb.solve(pair(0.8), xc="hf", checkpoint=tmp_path / "run.h5", callback=lambda _: None, **options)
    assert clone(mf).e_zero == mf.e_zero and type(clone(mf.density_fit())) is type(mf.density_fit())
    assert clone(mf).kernel() == pytest.approx(mf.e_tot, abs=1e-5)
    expected = mf.undo_afbb().reset(pair(0.7)).run(conv_tol=1e-12, callback=None).e_tot
    assert clone(mf.as_scanner())(pair(0.7)) == pytest.approx(expected, abs=1e-5)
