"""With k-point symmetry, PySCF's energy holds only if each k-point's density has that k-point's own symmetry."""

from typing import Any

import numpy as np
from pyscf.pbc.symm.symmetry import transform_mo_coeff

from ..stiefel.algebra import Array, adjoint
from .form import Form, Orbitals

# On the density between orthonormal orbitals. A functional's grid lacks the symmetry, and leaves up to 1e-2 of its own.
_TOLERANCE, _TOLERANCE_ON_A_GRID = 5e-3, 5e-2


def _images(kpts: Any, k: int, coefficients: Array, nao: int) -> list[Array]:
    """Under each operation that keeps the mesh and this k-point. Those past `nop` reverse time as well."""
    images = []
    for index in kpts.little_cogroup_ops[k]:
        if (kpts.k2opk[:, index] >= 0).all():
            operation = kpts.ops[index % kpts.nop], kpts.Dmats[index % kpts.nop]
            spins = coefficients.reshape(-1, nao, coefficients.shape[1])
            image = np.vstack([transform_mo_coeff(kpts.cell, kpts.kpts_scaled_ibz[k], c, *operation) for c in spins])
            images.append(image.conj() if index >= kpts.nop else image)
    return images


def keeps_symmetry(mf: Any, form: Form, channels: list[Orbitals], s1e: Array) -> bool:
    if not form.has_kpoint_symmetry or mf.kpts.nkpts_ibz == mf.kpts.nkpts:
        return True
    tolerance = _TOLERANCE_ON_A_GRID if mf.istype("KohnShamDFT") else _TOLERANCE
    for channel, (coefficients, _, occupations, _) in enumerate(channels):
        k = channel % mf.kpts.nkpts_ibz
        for image in _images(mf.kpts, k, coefficients, mf.mol.nao):
            turn = adjoint(coefficients) @ s1e[k] @ image
            if abs((turn * occupations) @ adjoint(turn) - np.diag(occupations)).max() > tolerance:
                return False
    return True
