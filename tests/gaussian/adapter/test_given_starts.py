"""A start that the user gives is followed, and a run that leaves it says so. Expected energies are PySCF's own."""

import warnings

import numpy as np
import pytest
from pyscf import gto, mcscf, mp, scf
from systems import water

from ksafbb import afbb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ring(radius=2.6):
    angles = np.arange(6) * np.pi / 3
    atoms = [("H", (radius * np.cos(angle), radius * np.sin(angle), 0)) for angle in angles]
    return gto.M(atom=atoms, basis="sto-3g", verbose=0)


def ordered(*up):
    """Converge six stretched hydrogens with these spins up. Each order is a minimum."""
    return scf.UHF(ring()).run(np.array([np.diag(up), np.diag(1 - np.array(up))], float), conv_tol=1e-11)


@pytest.fixture(scope="module")
def higher():
    return ordered(1, 1, 1, 0, 0, 0)


@pytest.fixture(scope="module")
def lowest():
    return ordered(1, 0, 1, 0, 1, 0)


def test_another_solvers_orbitals_do_not_turn_the_search_off(higher, lowest):
    mf = afbb(higher).run()
    assert mf.e_tot == pytest.approx(lowest.e_tot, abs=1e-8) and mf.starts_tried > 1
    assert mf.run().starts_tried == 1
    baseline = afbb(scf.UHF(ring())).run(higher.make_rdm1(), solver="scf")
    assert baseline.run(solver="afbb").e_tot == pytest.approx(lowest.e_tot, abs=1e-8)


def test_restricted_orbitals_do_not_turn_an_unrestricted_search_off(lowest):
    mf = afbb(scf.RHF(ring())).run(starts=1).to_uhf().run(starts="auto")
    assert mf.e_tot == pytest.approx(lowest.e_tot, abs=1e-8) and mf.starts_tried > 1


def test_a_density_and_a_scanner_stay_in_another_solvers_basin(higher):
    assert afbb(higher).kernel(higher.make_rdm1()) == pytest.approx(higher.e_tot, abs=1e-8)
    with pytest.warns(UserWarning, match="signs of a lower minimum"):
        assert afbb(higher).as_scanner()(ring()) == pytest.approx(higher.e_tot, abs=1e-8)


def test_orbitals_are_taken_as_newton_takes_them(higher, lowest):
    mo_coeff, mo_occ = higher.mo_coeff, higher.mo_occ
    energies = [
        afbb(scf.UHF(ring())).kernel(mo_coeff, mo_occ),
        afbb(scf.UHF(ring())).run(mo_coeff, mo_occ).e_tot,
        afbb(scf.UHF(ring())).kernel(mo_coeff, mo_occ=mo_occ),
        afbb(scf.UHF(ring())).scf(mo_coeff=mo_coeff, mo_occ=mo_occ),
        afbb(scf.UHF(ring())).kernel([own[:, :3] for own in mo_coeff], np.ones((2, 3))),
        afbb(lowest).kernel(mo_coeff=mo_coeff),
        afbb(lowest).kernel(None, None, higher.make_rdm1()),
        afbb(lowest).as_scanner()(ring(), mo_coeff=mo_coeff, mo_occ=mo_occ),
    ]
    assert energies == pytest.approx([higher.e_tot] * len(energies), abs=1e-8)


def test_restricted_orbitals_serve_every_class():
    cation = water(basis="sto-3g", charge=1, spin=1)
    theirs = scf.ROHF(cation).run()
    for method in (scf.ROHF, scf.UHF):
        mf = afbb(method(cation)).run(theirs.mo_coeff, theirs.mo_occ)
        assert mf.history[0]["energy"] == pytest.approx(theirs.e_tot, abs=1e-8)
        assert mf.e_tot == pytest.approx(method(cation).kernel(), abs=1e-8)


def test_orbitals_that_do_not_fit_are_refused(higher):
    mo_coeff, mo_occ = higher.mo_coeff, np.array(higher.mo_occ)
    for error, message, start in (
        (TypeError, "together", {"mo_coeff": mo_coeff}),
        (TypeError, "either dm0", {"mo_coeff": mo_coeff, "mo_occ": mo_occ, "dm0": higher.make_rdm1()}),
        (ValueError, "do not fit", {"mo_coeff": mo_coeff, "mo_occ": mo_occ[:, :4]}),
        (ValueError, "between 0 and 1", {"mo_coeff": mo_coeff, "mo_occ": 2 * mo_occ}),
        (ValueError, r"holds 3 \+ 0 electrons", {"mo_coeff": mo_coeff, "mo_occ": mo_occ * [[1], [0]]}),
    ):
        with pytest.raises(error, match=message):
            afbb(scf.UHF(ring())).kernel(**start)


def test_a_run_that_leaves_an_excited_state_warns():
    mol = water(basis="sto-3g")
    ground = scf.UHF(mol).run()
    excited = np.array(ground.mo_occ)
    excited[0, 4:6] = 0, 1
    for run in (
        lambda: afbb(scf.UHF(mol)).kernel(ground.make_rdm1(ground.mo_coeff, excited)),
        lambda: afbb(scf.UHF(mol)).kernel(ground.mo_coeff, excited),
        lambda: afbb(ground).set(mo_occ=excited).kernel(),
    ):
        with pytest.warns(UserWarning, match="left the state that it was given") as caught:
            assert run() == pytest.approx(ground.e_tot, abs=1e-8)
        assert caught[0].filename == __file__


def test_a_mix_of_homo_and_lumo_that_falls_back_is_not_warned_of():
    ground = scf.RHF(water(basis="sto-3g")).run()
    spins = np.array([ground.mo_coeff[:, :5]] * 2)
    angle = np.radians(46)  # just past an even mix, so that rounding does not decide
    spins[:, :, 4] = np.cos(angle) * ground.mo_coeff[:, 4] + np.sin(angle) * np.outer([1, -1], ground.mo_coeff[:, 5])
    assert afbb(scf.UHF(ground.mol)).kernel(spins, np.ones((2, 5))) == pytest.approx(ground.e_tot, abs=1e-8)


def test_an_excited_state_that_symmetry_holds_is_kept_without_a_warning():
    mol = water(basis="sto-3g", symmetry=True)
    counts = {"A1": (4, 3), "B1": (0, 1), "B2": (1, 1)}
    theirs = scf.UHF(mol).run(irrep_nelec=counts)
    mf = afbb(scf.UHF(mol), saddle_search=False).run(theirs.make_rdm1(), irrep_nelec=counts)
    assert mf.e_tot == pytest.approx(theirs.e_tot, abs=1e-8) and mf.e_tot > scf.UHF(mol).kernel() + 0.1


def test_a_scan_warns_where_signs_appear_and_not_at_each_step():
    def warned_lengths(**options):
        scanner = afbb(scf.UHF(gto.M(atom="H 0 0 0; H 0 0 0.7", basis="sto-3g", verbose=0)), **options).as_scanner()
        for length in (0.7, 0.8, 1.8, 1.85, 1.9, 2.5):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                scanner(f"H 0 0 0; H 0 0 {length}")
            if any("signs of a lower minimum" in str(entry.message) for entry in caught):
                yield length

    assert list(warned_lengths()) == [1.8, 2.5]
    assert not list(warned_lengths(starts=1))


def test_a_finished_checkpoint_drops_neither_a_density_nor_starts(higher, lowest, tmp_path):
    def run(name, *start, init_guess="minao", **options):
        return afbb(scf.UHF(ring()), checkpoint=tmp_path / name, **options).run(*start, init_guess=init_guess)

    assert run("a.h5", starts=3).starts_tried == 3
    assert run("a.h5", starts=4).starts_tried == 4
    for starts in (2, "auto"):
        with pytest.warns(UserWarning, match="another starts"):
            assert run("a.h5", starts=starts).starts_tried == 4
    assert run("a.h5", higher.make_rdm1(), init_guess="1e").e_tot == pytest.approx(higher.e_tot, abs=1e-8)
    assert run("a.h5", lowest.mo_coeff, lowest.mo_occ).e_tot == pytest.approx(lowest.e_tot, abs=1e-8)


def hydride(element, spin, symmetry=True):
    return gto.M(atom=f"{element} 0 0 0; H 0 0 1.05", basis="6-31g", spin=spin, symmetry=symmetry, verbose=0)


def test_casscf_finds_the_partners_of_a_linear_molecule_paired():
    theirs = scf.ROHF(hydride("C", 1)).run(conv_tol=1e-11)
    mf = afbb(scf.ROHF(hydride("C", 1)), starts=1).run(conv_tol=1e-11)
    assert mf.e_tot == pytest.approx(theirs.e_tot, abs=1e-9) == mf.energy_tot()
    assert mf.mo_coeff.T @ mf.get_ovlp() @ mf.mo_coeff == pytest.approx(np.eye(mf.mol.nao), abs=1e-10)
    assert mcscf.CASCI(mf, 3, 3).kernel()[0] == pytest.approx(mcscf.CASCI(theirs, 3, 3).kernel()[0], abs=1e-6)


def test_partners_that_cannot_be_paired_keep_their_energy_and_are_warned_of():
    with pytest.warns(UserWarning, match="not paired.*C2v"):
        mf = afbb(scf.ROHF(hydride("O", 1)), starts=1).run()
    assert mf.e_tot == pytest.approx(scf.ROHF(hydride("O", 1, "C2v")).kernel(), abs=1e-8)


@pytest.mark.parametrize("method, element, spin", [(scf.UHF, "C", 1), (scf.RHF, "N", 0)])
def test_unrestricted_and_closed_shell_orbitals_stay_canonical_for_mp2(method, element, spin):
    with pytest.warns(UserWarning, match="not paired"):
        mf = afbb(method(hydride(element, spin)), starts=1).run()
    theirs = method(hydride(element, spin, "C2v")).run()
    assert mp.MP2(mf).kernel()[0] == pytest.approx(mp.MP2(theirs).kernel()[0], abs=1e-6)
