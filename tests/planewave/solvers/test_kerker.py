import ase.build
import pytest
from ase import Atoms
from systems import upf_files

import ksafbb
from ksafbb.planewave.solvers.kerker import KerkerPreconditioner


def slab(layers):
    return ase.build.fcc100("Al", (1, 1, layers), vacuum=4.0, periodic=True)


def solved_without_kerker(monkeypatch, atoms, options):
    with monkeypatch.context() as patch:
        patch.setattr(KerkerPreconditioner, "correct", lambda *_: None)
        return ksafbb.solve(atoms, **options)


def test_a_thick_slab_takes_about_as_many_evaluations_as_a_thin_one():
    thin, thick = (ksafbb.solve(slab(layers), ecut=2.5, kmesh=(4, 4, 1), smearing=0.01) for layers in (4, 16))
    assert thin.converged and thick.converged and thick.evaluations <= 1.5 * thin.evaluations


@pytest.mark.parametrize(
    "options",
    [{}, {"spin": 1, "smearing_method": "cold"}, {"kmesh": (2, 1, 1), "symmetry": False}],
    ids=["real", "two reservoirs", "complex"],
)
def test_it_saves_evaluations_and_leads_to_scfs_energy(monkeypatch, options):
    atoms, options = slab(9), {"ecut": 2.5, "smearing": 0.015} | options
    atoms.rattle(0.05, seed=0)
    mf, plain = ksafbb.solve(atoms, **options), solved_without_kerker(monkeypatch, atoms, options)
    assert mf.converged and mf.evaluations < 0.75 * plain.evaluations
    assert mf.e_free == pytest.approx(ksafbb.solve(atoms, solver="scf", **options).e_free, abs=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_correction_that_would_not_descend_is_taken_back(monkeypatch):
    correct, changes = KerkerPreconditioner.correct, []

    def spy(self, steps, point, gradient, *rest):
        for sign in (-1, 1):
            before = [step.copy() for step in steps]
            correct(self, steps, point, [sign * block for block in gradient], *rest)
            changes.append(max(abs(new - old).max() / abs(old).max() for new, old in zip(steps, before, strict=True)))

    monkeypatch.setattr(KerkerPreconditioner, "correct", spy)
    chain = Atoms("C3", [[0, 0, 0], [0, 0.1, 1.3], [0, 0, 2.7]], cell=[2.5, 2.5, 8], pbc=True)
    ksafbb.solve(chain, pseudo=upf_files(C="c_paw"), ecut=5, ecut_density=70, smearing=0.02, max_cycle=0)
    assert changes[0] < 1e-5 < 1e-2 < changes[1]
