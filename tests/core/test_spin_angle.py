import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ksafbb.core.harmonics import harmonic_gradients, of_l, solid_harmonics, sphere_rule
from ksafbb.core.spin_angle import PAULI, spin_angle_functions, spin_orbit_coefficients, spinor_rotations


def angular_momentum(l):
    """L = -i r x grad between the real harmonics, by quadrature."""
    directions, weights = sphere_rule(2 * l + 2)
    turned = -1j * np.cross(directions, np.moveaxis(harmonic_gradients(l, directions)[:, of_l(l)], 0, -1))
    return np.einsum("ad,d,bdx->xab", solid_harmonics(l, directions)[of_l(l)], weights, turned)


@pytest.mark.parametrize(("l", "j"), [(l, j) for l in range(4) for j in (l - 0.5, l + 0.5) if j > 0])
def test_spin_angle_functions_and_their_projector(l, j):
    size, orbital = 2 * (2 * l + 1), angular_momentum(l)
    l_sigma = sum(np.kron(sigma, part) for sigma, part in zip(PAULI, orbital, strict=True))
    projector = ((j + 0.5) * np.eye(size) + 2 * (j - l) * l_sigma) / (2 * l + 1)
    assert spin_orbit_coefficients((l,), (j,)).reshape(size, size) == pytest.approx(projector, abs=1e-12)
    functions = spin_angle_functions(l, j).reshape(size, -1)
    j_z = np.kron(np.eye(2), orbital[2]) + np.kron(PAULI[2], np.eye(2 * l + 1)) / 2
    assert functions.conj().T @ j_z @ functions == pytest.approx(np.diag(np.arange(-j, j + 1)), abs=1e-12)


def test_su2_matrices_turn_the_spin():
    half_turns = Rotation.from_rotvec(np.pi * np.vstack([np.eye(3), np.zeros(3), np.ones(3) / 3**0.5]))
    rotations = np.concatenate([half_turns.as_matrix(), Rotation.random(9, 0).as_matrix()])
    for rotation, matrix in zip(rotations, spinor_rotations(rotations), strict=True):
        assert matrix @ PAULI @ matrix.conj().T == pytest.approx(np.tensordot(rotation.T, PAULI, 1), abs=1e-12)
        assert np.linalg.det(matrix) == pytest.approx(1)
