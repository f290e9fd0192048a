"""Checks that the density matrix at each k-point is invariant under that k-point's little group.

With k-point symmetry, PySCF's energy holds only for such densities.
"""

from typing import Any

import numpy as np
from pyscf.pbc.symm.symmetry import transform_mo_coeff

from ...stiefel.algebra import Array, adjoint
from .channels import ChannelLayout, Orbitals

_TOLERANCE = 5e-3  # on the density matrix between orthonormal orbitals
_TOLERANCE_ON_A_GRID = 5e-2  # a functional's grid lacks the symmetry, and leaves up to 1e-2 of its own


def _symmetry_images(kpts: Any, k: int, coefficients: Array, nao: int) -> list[Array]:
    """Transform the orbitals by each operation that keeps both the mesh and this k-point."""
    images = []
    for index in kpts.little_cogroup_ops[k]:
        if (kpts.k2opk[:, index] >= 0).all():
            operation = kpts.ops[index % kpts.nop], kpts.Dmats[index % kpts.nop]
            spins = coefficients.reshape(-1, nao, coefficients.shape[1])
            image = np.vstack([transform_mo_coeff(kpts.cell, kpts.kpts_scaled_ibz[k], c, *operation) for c in spins])
            reverses_time = index >= kpts.nop
            images.append(image.conj() if reverses_time else image)
    return images


def keeps_kpoint_symmetry(mf: Any, layout: ChannelLayout, channels: list[Orbitals], s1e: Array) -> bool:
    """Tell whether each k-point's density matrix is invariant under its little group."""
    if not layout.has_kpoint_symmetry or mf.kpts.nkpts_ibz == mf.kpts.nkpts:
        return True
    tolerance = _TOLERANCE_ON_A_GRID if mf.istype("KohnShamDFT") else _TOLERANCE
    for channel, (coefficients, _, occupations, _) in enumerate(channels):
        k = channel % mf.kpts.nkpts_ibz
        for image in _symmetry_images(mf.kpts, k, coefficients, mf.mol.nao):
            representation = adjoint(coefficients) @ s1e[k] @ image
            transformed = (representation * occupations) @ adjoint(representation)
            if abs(transformed - np.diag(occupations)).max() > tolerance:
                return False
    return True
