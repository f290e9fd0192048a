import ase.build
import numpy as np
import pytest
from systems import random_matrix, silicon

import ksafbb
from ksafbb.planewave.basis.long_waves import long_waves
from ksafbb.planewave.guess import atomic
from ksafbb.planewave.solvers import soft_states
from ksafbb.stiefel.algebra import adjoint, flat
from ksafbb.workflows.solve import prepare


@pytest.mark.parametrize("options", [{}, {"kpoints": [[0.1, 0.3, 0.2, 1], [0.4, 0.0, 0.25, 3]], "symmetry": False}])
def test_the_correction_inverts_the_hessian_of_the_random_phase_approximation(monkeypatch, options):
    monkeypatch.setattr(soft_states, "_kinetic_part", lambda *_: 0.0)
    monkeypatch.setattr(soft_states, "_MOST_WAVES", 8)
    basis = prepare(silicon(0.05), {"ecut": 6} | options).discretise().basis
    (stack,), generator, mesh = basis.stacks, np.random.default_rng(0), (12, 12, 12)
    spheres, waves = stack.spheres, long_waves(basis.model.structure.cell, basis.symmetry, 2.0, 8)
    rows, both = spheres.lowest(20), np.zeros((*spheres.kinetic.shape, 7), spheres.dtype(single=True))
    smooth = np.linalg.qr(random_matrix(generator, (*rows.shape, 7), not spheres.real))[0]
    spheres.add_at(both, rows, smooth)
    filled, empty = (np.ascontiguousarray(part) for part in np.split(both, [4], axis=2))
    levels = np.sort(0.2 * generator.random((len(rows), 7)))
    soft = soft_states.soft_states(basis, [filled], [levels[:, :4]], [empty], [levels[:, 4:]])

    points = np.indices(mesh).reshape(3, -1).T / mesh
    phases = np.exp(2j * np.pi * points @ np.take_along_axis(spheres.miller, rows[..., None], 1).swapaxes(1, 2))
    fields = ((phases.real + phases.imag if spheres.real else phases) @ smooth)[:, None]
    values = (waves.amplitudes @ np.exp(2j * np.pi * waves.miller @ points.T)).real[..., None]
    matrices = adjoint(fields[..., 4:]) @ (values * fields[..., :4]) / len(points)
    step = random_matrix(generator, (len(rows), 3, 4), not spheres.real)
    charges = 4 * stack.weights @ (flat(matrices) @ flat(step)[..., None])[..., 0]
    hartree = np.tensordot(4 * np.pi / waves.g_squared * charges, matrices, (0, 1))
    gradient = (levels[:, 4:, None] - levels[:, None, :4] + 0.03) * step + hartree
    soft_states.add_correction(
        soft, basis, [(empty @ gradient).astype(empty.dtype)], 1.0, [image := np.zeros_like(filled)]
    )
    assert abs(hartree).max() > 0.1 * abs(gradient).max()
    assert abs(adjoint(empty) @ image - step).max() < 0.01


@pytest.mark.slow
def test_screening_saves_evaluations_in_a_long_semiconductor_and_leads_to_scfs_energy(monkeypatch):
    atoms = ase.build.bulk("Si", a=5.43, cubic=True).repeat((1, 1, 4))
    atoms.rattle(0.04, seed=0)
    mf, build = ksafbb.solve(atoms, ecut=3), atomic.soft_states
    monkeypatch.setattr(atomic, "soft_states", lambda *guess: build(*guess).unscreened())
    assert mf.converged and mf.evaluations < 0.85 * ksafbb.solve(atoms, ecut=3).evaluations
    assert mf.e_tot == pytest.approx(ksafbb.solve(atoms, ecut=3, solver="scf").e_tot, abs=1e-7)


def test_antibonding_states_are_chosen_before_lower_ones_in_the_vacuum():
    levels, kinetic = np.array([[-0.5, -0.3, 0.0, 0.02, 0.05, 0.1]]), np.array([[0.01, 1.2, 0.05, 1.5]])
    assert soft_states.softest(levels, kinetic, 2).tolist() == [[1, 3]]
