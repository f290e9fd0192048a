"""What PySCF expects of a solver, and the traps on the way."""

import pickle

import numpy as np
import pytest
from pyscf import dft, gto, scf
from systems import water

from ksafbb import afbb

pytestmark = pytest.mark.usefixtures("small_grids")

ENERGY = scf.RHF(water()).kernel()


def radical(spin=1, **options):
    return water(charge=1, spin=spin, **options)


def test_wrapping_copies_and_can_be_undone(capsys):
    plain = scf.RHF(water())
    mf = afbb(plain).run()
    assert afbb(mf) is mf and type(mf).__name__ == "AFBBRHF"
    assert plain.mo_coeff is None and not plain.scf_summary
    assert type(mf.undo_afbb()) is type(plain) and mf.undo_afbb().e_tot == mf.e_tot
    mf.set(verbose=3).check_sanity()
    mf.undo_afbb().check_sanity()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "stack",
    [
        lambda mf, solver: solver(mf.newton()),
        lambda mf, solver: solver(mf).density_fit(),
        lambda mf, solver: solver(mf).to_uhf(),
        lambda mf, solver: solver(mf).smearing(sigma=0.05),
    ],
)
def test_stacking_still_runs_afbb(stack):
    ours = stack(scf.RHF(water()), afbb).run(conv_tol=1e-12)
    theirs = stack(scf.RHF(water()), lambda mf: mf).run(conv_tol=1e-12)
    assert ours.converged and ours.history and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_newton_takes_the_place_of_afbb():
    assert type(afbb(scf.RHF(water())).newton()) is type(scf.RHF(water()).newton())


def test_a_users_max_cycle_holds_and_the_result_is_the_best_point():
    assert afbb(scf.RHF(water())).max_cycle > 50
    with pytest.warns(UserWarning, match="not converged"):
        mf = afbb(scf.RHF(water()).set(max_cycle=3)).run()
    assert (mf.converged, mf.cycles) == (False, 3)
    assert mf.e_tot == pytest.approx(min(step["energy"] for step in mf.history), abs=1e-10)
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-10)


def test_zero_cycles_report_the_energy_and_leave_the_orbitals():
    mf = afbb(scf.RHF(water())).run()
    orbitals, guess = mf.mo_coeff, mf.get_init_guess()
    assert mf.set(max_cycle=0).kernel(guess) == pytest.approx(mf.energy_tot(guess)) and mf.mo_coeff is orbitals


@pytest.mark.parametrize(
    "build",
    [lambda: scf.RHF(water()), lambda: scf.UHF(radical()), lambda: scf.ROHF(radical()), lambda: scf.GHF(water())],
)
def test_residual_is_pyscfs_gradient_and_the_orbitals_are_canonical(build):
    mf = afbb(build()).run(conv_tol_grad=1e-6)
    assert (
        mf.residual == pytest.approx(np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)), rel=1e-4)
        and mf.residual < 1e-6
    )
    assert np.asarray(mf.mo_energy) == pytest.approx(mf.canonicalize(mf.mo_coeff, mf.mo_occ)[0], abs=1e-9)
    summary = dict(mf.scf_summary)
    mf.energy_tot()
    assert summary == pytest.approx(mf.scf_summary, abs=1e-10)


def test_hooks_get_pyscfs_variables():
    seen, order = [], []
    mf = (
        afbb(scf.RHF(water()))
        .set(
            callback=seen.append,
            pre_kernel=lambda _: order.append(len(seen)),
            post_kernel=lambda _: order.append(len(seen)),
        )
        .run()
    )
    names = "mf mol cycle e_tot last_hf_e norm_gorb norm_ddm dm dm_last fock vhf h1e s1e"
    names += " mo_energy mo_coeff mo_occ scf_conv conv_tol conv_tol_grad"
    assert set(names.split()) <= set(seen[0]) and order == [0, mf.cycles]
    assert [envs["cycle"] for envs in seen] == list(range(mf.cycles))
    assert [envs["scf_conv"] for envs in seen] == [False] * (mf.cycles - 1) + [True]
    assert seen[2]["last_hf_e"] == pytest.approx(seen[1]["e_tot"], abs=1e-12)
    assert seen[2]["dm"] == pytest.approx(np.asarray(mf.make_rdm1(seen[2]["mo_coeff"], seen[2]["mo_occ"])), abs=1e-12)


def test_a_users_convergence_test_replaces_ours():
    mf = afbb(scf.RHF(water())).run(check_convergence=lambda envs: envs["cycle"] >= 2)
    assert (mf.converged, mf.cycles) == (True, 3)


def test_chkfile_and_starting_guesses(tmp_path):
    first = afbb(scf.ROHF(radical())).run(chkfile=str(tmp_path / "run.chk"))
    assert scf.chkfile.load(first.chkfile, "scf/e_tot") == first.e_tot
    from_file = afbb(scf.ROHF(radical())).run(chkfile=first.chkfile, init_guess="chk")
    from_density = afbb(scf.ROHF(radical())).set(chkfile=None).run(first.make_rdm1())
    for mf in (from_file, from_density, first.copy().run()):
        assert mf.cycles <= 2 and mf.e_tot == pytest.approx(first.e_tot, abs=1e-9)


@pytest.mark.parametrize("guess", ["1e", "atom", "huckel", "random"])
def test_named_guesses(guess):
    assert afbb(scf.RHF(water())).run(init_guess=guess).e_tot == pytest.approx(ENERGY, abs=1e-8)


def test_scanner_follows_geometry_and_basis():
    scanner = afbb(scf.RHF(water())).as_scanner()
    for mol in (water(), water(atom="O 0 0 0; H 0 0.8 -0.6; H 0 -0.7 -0.6"), water(basis="sto-3g")):
        assert scanner(mol) == pytest.approx(scf.RHF(mol).kernel(), abs=1e-8)


@pytest.mark.parametrize("cls", [scf.ROHF, dft.ROKS])
def test_negative_spin(cls):
    mf = afbb(cls(radical(-1, basis="sto-3g"))).run()
    assert mf.converged and mf.e_tot == pytest.approx(cls(radical(1, basis="sto-3g")).kernel(), abs=1e-8)


def test_complex_start_for_ghf():
    mf = afbb(scf.GHF(gto.M(atom="H 0 0 0; H 1 0 0; H 0.5 0.866 0", spin=1, basis="6-31g", verbose=0)))
    noise = np.random.default_rng(0).standard_normal((12, 12))
    mf.run(mf.get_init_guess() + 0.05j * (noise - noise.T))
    assert np.iscomplexobj(mf.mo_coeff) and mf.stability(return_status=True)[-1]
    assert mf.e_tot < scf.UHF(mf.mol).kernel() - 1e-4  # the frustrated triangle is not collinear


def test_pickling():
    mf = pickle.loads(pickle.dumps(afbb(scf.RHF(water()), seed=5).run()))
    assert (type(mf).__name__, mf.seed) == ("AFBBRHF", 5) and mf.e_tot == pytest.approx(ENERGY, abs=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: scf.DHF(water()),
        lambda: scf.addons.frac_occ(scf.RHF(water())),
        lambda: scf.addons.mom_occ(mf := scf.UHF(radical()).run(), mf.mo_coeff, mf.mo_occ),
        lambda: scf.addons.frac_occ(afbb(scf.RHF(water()))),
        lambda: scf.RHF(water()).smearing(sigma=0.1, mu0=0.0),
    ],
)
def test_what_has_no_minimum_is_refused_with_an_alternative(build):
    with pytest.raises(NotImplementedError, match="PySCF's own solver"):
        afbb(build()).run()
