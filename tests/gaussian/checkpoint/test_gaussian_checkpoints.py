"""A checkpoint keeps what a Gaussian run needs to go on, or to report its result."""

import numpy as np
import pytest
from ase import Atoms
from mean_fields import CASES
from pyscf import dft
from systems import water

import ksafbb


def h2():
    return Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])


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


@pytest.mark.parametrize("options", [{}, {"solver": "scf"}, {"smearing": 0.1}, {"smearing": 0.1, "solver": "scf"}])
def test_no_steps_report_the_checkpoint_and_leave_it(options, tmp_path):
    path = tmp_path / "run.h5"
    whole = ksafbb.solve(water(), xc="hf", checkpoint=path, **options)
    before, reported = path.read_bytes(), ksafbb.restart(path, max_cycle=0)
    assert reported.converged and (reported.e_tot, reported.e_zero) == pytest.approx((whole.e_tot, whole.e_zero))
    assert np.asarray(reported.make_rdm1()) == pytest.approx(np.asarray(whole.make_rdm1()), abs=1e-8)
    assert not whole.run(whole.get_init_guess(), max_cycle=0).converged
    assert path.read_bytes() == before


def test_an_interrupted_callback_keeps_the_last_step_of_diis(tmp_path):
    def interrupt(envs):
        if envs["cycle"] == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ksafbb.solve(h2(), xc="hf", basis="cc-pvdz", solver="scf", checkpoint=tmp_path / "run.h5", callback=interrupt)
    assert ksafbb.restart(tmp_path / "run.h5", max_cycle=0).cycles == 2
