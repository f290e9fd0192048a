"""The search for the lowest minimum. Expected energies are those of PySCF's Newton solver, from a start made for it."""

import gzip
import io
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
from hard_cases import is_stable
from pyscf import dft, gto, scf
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf
from scipy.spatial.transform import Rotation
from systems import ROOT, water

import ksafbb
from ksafbb import afbb
from ksafbb.gaussian.search import further_descent
from ksafbb.gaussian.solver.minima import Minimum


def ring(**options):
    """Six stretched hydrogens: every order of their spins is a minimum, and the alternating one is the lowest."""
    angles = np.arange(6) * np.pi / 3
    atoms = [("H", (2.6 * np.cos(angle), 2.6 * np.sin(angle), 0)) for angle in angles]
    return gto.M(atom=atoms, **{"basis": "sto-3g", "verbose": 0} | options)


def ordered(*up):
    return np.array([np.diag(up), np.diag(1 - np.array(up))], float)


def by_newton(dm):
    mf = scf.UHF(ring()).newton()
    mf.kernel(dm0=dm)
    return mf


ALTERNATING, DOMAINS = ordered(1, 0, 1, 0, 1, 0), ordered(1, 1, 1, 0, 0, 0)
LOWEST, HIGHER = by_newton(ALTERNATING).e_tot, by_newton(DOMAINS).e_tot


class Misled(scf.uhf.UHF):
    def get_init_guess(self, *arguments, **options):
        return DOMAINS


def test_further_starts_find_the_lowest_and_list_the_others():
    assert afbb(Misled(ring()), starts=1).kernel() == pytest.approx(HIGHER, abs=1e-8)
    mf = afbb(Misled(ring())).run(verbose=3, stdout=io.StringIO())
    assert mf.converged and mf.e_tot == pytest.approx(LOWEST, abs=1e-8) and mf.history[-1]["energy"] == mf.e_tot
    energies = [minimum.e_tot for minimum in mf.minima]
    assert energies[0] == mf.e_tot and energies[-1] == pytest.approx(HIGHER, abs=1e-8) and min(np.diff(energies)) > 1e-5
    assert f"found {len(energies)} minima" in mf.stdout.getvalue()
    for minimum in pickle.loads(pickle.dumps(mf.minima)):
        plain = scf.UHF(ring()).set(mo_coeff=minimum.mo_coeff, mo_occ=minimum.mo_occ, mo_energy=minimum.mo_energy)
        up, down = plain.make_rdm1()
        assert minimum.e_free == minimum.e_tot == pytest.approx(plain.energy_tot(), abs=1e-10) and is_stable(plain)
        assert minimum.spin_square == pytest.approx(plain.spin_square()[0], abs=1e-8)
        assert minimum.magnetic_moments == pytest.approx(np.diag((up - down) @ plain.get_ovlp()), abs=1e-8)


def test_an_easy_molecule_pays_for_one_start():
    for build in (lambda: scf.RHF(water()), lambda: scf.ROHF(gto.M(atom="N", spin=3, basis="6-31g", verbose=0))):
        auto, one = (afbb(build(), starts=starts).run() for starts in ("auto", 1))
        assert (auto.starts_tried, auto.evaluations, len(auto.minima)) == (1, one.evaluations, 1)
        assert auto.minima[0].spin_square == pytest.approx(auto.spin_square()[0], abs=1e-8)


def test_a_routine_complex_pays_for_a_few_short_starts():
    atoms = "Pt 0 0 0; H 1.29 0 0.81; H -1.29 0 0.81"
    mol = gto.M(atom=atoms, basis="lanl2dz", ecp={"Pt": "lanl2dz"}, verbose=0)
    auto, one = (afbb(scf.RHF(mol), starts=starts).run() for starts in ("auto", 1))
    assert auto.e_tot == pytest.approx(scf.RHF(mol).kernel(), abs=1e-8)
    assert 1 < auto.starts_tried <= 4 and auto.evaluations < 2 * one.evaluations


def helium_crystal():
    cell = pbc_gto.M(atom="He", a=2 * np.eye(3), basis=[[0, (4.0, 1.0)], [0, (1.0, 1.0)]], mesh=[9] * 3, verbose=0)
    return pbc_scf.KRHF(cell, cell.make_kpts((2, 1, 1)))


@pytest.mark.parametrize(
    "build",
    [
        lambda: scf.RHF(water(basis="sto-3g", symmetry=True)).set(irrep_nelec={"A1": 8, "B1": 0}),
        lambda: scf.ROHF(water(basis="sto-3g", charge=1, spin=1)),
        lambda: scf.GHF(water(basis="sto-3g")),
        lambda: scf.UHF(water(basis="sto-3g")).smearing(sigma=0.05),
        helium_crystal,
    ],
)
def test_a_number_of_starts_is_tried_in_every_class(build):
    mf = afbb(build(), starts=8).run()
    assert mf.converged and mf.starts_tried == 8 and mf.e_tot == pytest.approx(build().kernel(), abs=1e-6)


def test_a_density_a_second_run_and_a_scanner_stay_in_their_basin_unless_asked(tmp_path):
    mf = afbb(scf.UHF(ring()), checkpoint=tmp_path / "run.h5").run(DOMAINS)
    stayed = [
        mf.e_tot,
        ksafbb.restart(tmp_path / "run.h5").e_tot,
        afbb(scf.UHF(ring())).set(init_guess=tmp_path / "run.h5").kernel(),
        mf.set(checkpoint=None).kernel(),
        mf.as_scanner()(ring()),
    ]
    assert stayed == pytest.approx([HIGHER] * 5, abs=1e-8)
    asked = [
        afbb(scf.UHF(ring()), starts=8).kernel(DOMAINS),
        afbb(scf.UHF(ring()), starts=8, checkpoint=tmp_path / "run.h5").kernel(),
        mf.set(starts=8).as_scanner()(ring()),
    ]
    assert asked == pytest.approx([LOWEST] * 3, abs=1e-8)


def test_initial_moments_are_kept_unless_starts_are_asked_for():
    mol = ring(magmom=[1, 1, 1, -1, -1, -1])
    mf = ksafbb.solve(mol, xc="hf")
    assert mf.e_tot == mf.minima[0].e_tot == pytest.approx(HIGHER, abs=1e-8)
    assert ksafbb.solve(mol, xc="hf", starts=8).e_tot == pytest.approx(LOWEST, abs=1e-8)


def test_a_checkpoint_resumes_the_search_at_the_start_that_it_had_reached(tmp_path, monkeypatch):
    follow, followed = further_descent.descend_from, []

    def interrupting(*arguments):
        followed.append(arguments[1])
        if len(followed) == 4:
            raise KeyboardInterrupt
        return follow(*arguments)

    whole = afbb(scf.UHF(ring())).run()
    monkeypatch.setattr(further_descent, "descend_from", interrupting)
    with pytest.raises(KeyboardInterrupt):
        afbb(scf.UHF(ring()), checkpoint=tmp_path / "run.h5").run()
    resumed = ksafbb.restart(tmp_path / "run.h5")
    assert len(followed) == resumed.starts_tried == whole.starts_tried > 4 and np.allclose(*followed[3:5])
    again = ksafbb.restart(tmp_path / "run.h5")
    assert len(followed) == again.starts_tried
    for mf in (resumed, again):
        assert [m.e_tot for m in mf.minima] == pytest.approx([m.e_tot for m in whole.minima], abs=1e-8)


def test_a_search_that_release_0_1_0_began_goes_on(tmp_path, monkeypatch):
    """The sample is `afbb(UHF(ring()), starts=8).run(DOMAINS)`, interrupted in its fourth start."""
    sample = ROOT / "tests" / "data" / "pickles" / "gaussian_unfinished_search.h5.gz"
    (tmp_path / "run.h5").write_bytes(gzip.decompress(sample.read_bytes()))
    descend_from = Mock(wraps=further_descent.descend_from)
    monkeypatch.setattr(further_descent, "descend_from", descend_from)
    resumed = ksafbb.restart(tmp_path / "run.h5")
    assert resumed.converged and (resumed.starts_tried, descend_from.call_count) == (8, 5)
    assert (resumed.e_tot, resumed.minima[-1].e_tot) == pytest.approx((LOWEST, HIGHER), abs=1e-8)


@pytest.mark.parametrize("options", [{"starts": 0}, {"starts": "many"}, {"starts": 2, "solver": "scf"}])
def test_starts_that_cannot_be_honoured_are_refused(options):
    with pytest.raises(ValueError, match="starts"):
        afbb(scf.RHF(water())).run(**options)


def test_an_open_shell_is_turned_to_where_the_grid_favours_it():
    mf = dft.UKS(gto.M(atom="F", spin=1, basis="sto-3g", verbose=0), xc="pbe")
    mf.grids.atom_grid = 20, 26
    mf = afbb(mf).run()
    turns = map(mf.mol.ao_rotation_matrix, Rotation.random(50, random_state=1).as_matrix())
    assert mf.e_tot < min(mf.energy_tot(turn @ np.asarray(mf.make_rdm1()) @ turn.T) for turn in turns) + 1e-7


def radical(**options):
    return gto.M(atom="O 0 0 0; H 0 0 0.97", basis="sto-3g", spin=1, verbose=0, **options)


@pytest.mark.parametrize("hole", ["E1x", "E1y"])
@pytest.mark.parametrize("method", [scf.UHF, scf.ROHF])
def test_a_density_keeps_its_unevenly_filled_shell_in_a_linear_group(method, hole):
    theirs = method(radical(symmetry=True)).run(irrep_nelec={hole: (1, 0)})
    mf = afbb(method(radical(symmetry=True))).run(theirs.make_rdm1())
    assert abs(mf.make_rdm1() - theirs.make_rdm1()).max() < 1e-2 and mf.mol.groupname == "Coov"


@pytest.mark.filterwarnings("ignore:the x and y partners")
def test_the_run_takes_up_the_very_state_that_the_search_found_in_a_linear_group(monkeypatch):
    mol = gto.M(atom="O 0 0 0; H 0 0 0.97", basis="6-31g", spin=1, symmetry=True, verbose=0)
    lowest = scf.UHF(mol).run(irrep_nelec={"E1x": (1, 0)})
    excited = scf.UHF(mol).run(irrep_nelec={"A1": (3, 2)})
    orbitals = lowest.mo_coeff, np.array(lowest.mo_occ), np.array(lowest.mo_energy)
    found = Minimum(lowest.e_tot, lowest.e_tot, 0.75, np.eye(2)[0], *orbitals)
    monkeypatch.setattr(further_descent, "descend_from", lambda *_: (found.e_tot, found))
    mf = afbb(scf.UHF(mol), starts=2, saddle_search=False).run(excited.make_rdm1())
    taken_up = next(step["energy"] for step in mf.history if abs(step["energy"] - excited.e_tot) > 1e-6)
    assert taken_up == pytest.approx(lowest.e_tot, abs=1e-8) and mf.converged


def test_a_guess_that_fails_in_pyscf_does_not_end_the_search():
    mol = radical(symmetry=True)  # for which its Hueckel guess raises AttributeError
    mf = afbb(scf.UHF(mol), starts=15).run(verbose=3, stdout=io.StringIO())
    assert mf.starts_tried == 15 and mf.e_tot == pytest.approx(scf.UHF(mol).kernel(), abs=1e-7)
    assert "SAP" not in mf.stdout.getvalue()  # nor do the starts write to the log


def test_a_subclass_that_fills_a_start_otherwise_drops_that_start():
    theirs = scf.RHF(water(basis="sto-3g")).run()

    class ByOverlap(scf.hf.RHF):
        def get_occ(self, mo_energy, mo_coeff):
            overlaps = np.sum((theirs.mo_coeff[:, :5].T @ self.get_ovlp() @ mo_coeff) ** 2, axis=0)
            return 2.0 * (overlaps >= np.sort(overlaps)[-5])

    assert afbb(ByOverlap(theirs.mol), starts=8).kernel() == pytest.approx(theirs.e_tot, abs=1e-8)


def test_the_first_minimum_is_the_result_even_if_another_ties_with_it():
    mol = gto.M(atom="H 0 0 0; H 0 0 4", basis="sto-3g", verbose=0)  # opposed spins are lower by 5e-6 Ha
    mf = afbb(scf.UHF(mol).smearing(sigma=0.005), starts=4, seed=1.0).set(conv_tol=1e-5)
    mf.kernel(np.array([np.eye(2), np.zeros((2, 2))]))
    assert [minimum.spin_square for minimum in mf.minima] == pytest.approx([2, 1], abs=1e-3)
    assert mf.minima[0].e_tot == mf.e_tot == pytest.approx(scf.UHF(mol.copy().set(spin=2)).kernel(), abs=1e-7)
