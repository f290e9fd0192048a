"""Couples the real harmonics of `harmonics.py` with spin 1/2. Spin up along z comes first."""

from functools import cache

import numpy as np

from ..stiefel.algebra import Array
from .harmonics import expand_shells

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])  # (xyz, spin, spin)


def _complex_harmonic(l: int, m: int) -> Array:
    """Expand Y_l^m, with Condon and Shortley's phase, in the real harmonics. It is zero if |m| exceeds l."""
    result = np.zeros(2 * l + 1, complex)
    if m == 0:
        result[l] = 1.0
    elif abs(m) <= l:
        result[[l + abs(m), l - abs(m)]] = np.array([1, 1j * np.sign(m)]) * (-1) ** max(m, 0) / np.sqrt(2)
    return result


@cache
def spin_angle_functions(l: int, j: float) -> Array:
    """Expand the spinor spherical harmonics |l j m_j> in real harmonics and spin, by Clebsch-Gordan coefficients.

    Axes: (spin, m, m_j), where m_j rises from -j to j.
    """
    sign = 2 * (j - l)
    columns = [
        [
            sign * np.sqrt(l + sign * m_j + 0.5) * _complex_harmonic(l, round(m_j - 0.5)),
            np.sqrt(l - sign * m_j + 0.5) * _complex_harmonic(l, round(m_j + 0.5)),
        ]
        for m_j in np.arange(-j, j + 1)
    ]
    functions = np.moveaxis(np.array(columns), 0, -1) / np.sqrt(2 * l + 1)
    functions.flags.writeable = False
    return functions


def spin_orbit_coefficients(ls: tuple[int, ...], js: tuple[float, ...]) -> Array:
    """Return f of Dal Corso and Mosca Conte (PRB 71, 115106, 2005), which projects each shell on its own j.

    Axes: (spin, i, spin, j), where i and j run over the 2l + 1 functions of each shell. As a matrix it is Hermitian,
    and its own square. Without `js`, as for a scalar file, it is the identity.
    """
    shells, _ = expand_shells(ls)
    size = len(shells)
    if not js:
        return np.eye(2 * size, dtype=complex).reshape(2, size, 2, size)
    result = np.zeros((2, size, 2, size), complex)
    for shell, (l, j) in enumerate(zip(ls, js, strict=True)):
        functions, own = spin_angle_functions(l, j), slice(*np.searchsorted(shells, [shell, shell + 1]))
        result[:, own, :, own] = np.tensordot(functions, functions.conj(), (2, 2))
    return result


def spinor_rotations(rotations: Array) -> Array:
    """Return the SU(2) matrix U of each proper rotation R, up to its sign: U (v . sigma) U* = (R v) . sigma."""
    units = np.concatenate([np.eye(2)[None], PAULI])
    # For any A, A + sum R_ba sigma_b A sigma_a is 2 tr(U* A) U. The largest of four is far from zero.
    multiples = units + np.einsum("nba,bij,ujk,akl->nuil", rotations, PAULI, units, PAULI, optimize=True)
    determinants = np.linalg.det(multiples)
    best = np.arange(len(rotations)), abs(determinants).argmax(axis=1)
    return multiples[best] / np.sqrt(determinants[best])[:, None, None]
