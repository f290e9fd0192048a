"""A starting density from a checkpoint of another geometry, basis, functional or spin treatment."""

import json
import os
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from ..core.convert import is_cell
from ..io.checkpoint import file
from ..stiefel.algebra import Array, adjoint, matrix_power
from . import recipe
from .form import Form
from .record import KIND


def _carried(old: Any, new: Any, kpt: Array | None, coefficients: Array) -> Array:
    """The orthonormal orbitals in the new basis that are nearest to the old ones."""
    if is_cell(new):
        cross, overlap = (pbc_gto.intor_cross("int1e_ovlp", new, other, kpt=kpt) for other in (old, new))
    else:
        cross, overlap = (gto.intor_cross("int1e_ovlp", new, other) for other in (old, new))
    carried = scipy.linalg.pinvh(overlap, atol=1e-8) @ cross @ coefficients
    gram = adjoint(carried) @ overlap @ carried
    return carried @ matrix_power(gram + 1e-12 * np.eye(len(gram)), -0.5)


def _spin_orbitals(system: dict, scf: dict, old: Any, k: int | None) -> list[tuple[Array, Array]]:
    """The coefficients and the occupations of each spin."""
    pairs = (
        list(zip(scf["mo_coeff"], scf["mo_occ"], strict=True))
        if system["spins"] == 2
        else [(scf["mo_coeff"], scf["mo_occ"])]
    )
    pairs = [(c, f) if k is None else (c[k], f[k]) for c, f in pairs]
    if system["spins"] == 2:
        return pairs
    c, f = pairs[0]
    if system["open_shell"]:
        return [(c, np.minimum(f, 1)), (c, np.maximum(f - 1, 0))][:: -1 if old.spin < 0 else 1]
    return [(c, f / 2)] * 2


def density_from_checkpoint(mf: Any, path: os.PathLike) -> Array:
    if (kind := file.read(path)[0]) != KIND:
        raise ValueError(f"{path} holds orbitals in a {kind} basis, which cannot start a run in a Gaussian basis")
    _, (system, scf) = file.read(path, "system", "scf")
    form, new = Form(mf), mf.mol
    with file.interpreting(path):
        description = json.loads(system["molecule"])
        if len(description["symbols"]) == new.natm:  # the functions move with their atoms
            description |= {"coordinates": new.atom_coords().tolist(), "symmetry": False}
            description |= (
                {"lattice": new.lattice_vectors().tolist()} if is_cell(new) and "lattice" in description else {}
            )
        old = recipe.build_molecule(description)
        if is_cell(old) != is_cell(new):
            raise ValueError(f"{path} and this calculation are not both periodic, or both molecular")
        size = np.shape(mf.get_ovlp())[-1]
        kpts = getattr(mf.kpts, "kpts_ibz", mf.kpts) if form.has_kpoints else [getattr(mf, "kpt", None)]
        densities = np.array([_densities(system, scf, old, new, kpt, size) for kpt in kpts]).swapaxes(0, 1)
    densities = densities if form.has_kpoints else densities[:, 0]
    return densities if form.spins == 2 or form.open_shell else densities.sum(axis=0)


def _densities(system: dict, scf: dict, old: Any, new: Any, kpt: Array | None, size: int) -> list[Array]:
    """Two matrices, one for each spin, whose sum is the density. The nearest of the file's k-points serves."""
    k = int(np.argmin(np.linalg.norm(scf["kpts"] - kpt, axis=1))) if "kpts" in scf else None
    densities = []
    for spin, (c, f) in enumerate(_spin_orbitals(system, scf, old, k)):
        c, f = c[:, f > 1e-8], f[f > 1e-8]
        if len(c) == old.nao:
            c = _carried(old, new, kpt, c) if len(f) else np.zeros((new.nao, 0))
            c = c if size == new.nao else np.kron(np.eye(2)[:, [spin]], c)
        elif size == new.nao:
            raise ValueError("a generalised (GHF) checkpoint can start a generalised mean field alone")
        elif not gto.same_basis_set(old, new):
            cross = gto.intor_cross("int1e_ovlp", new, old)
            c = np.kron(np.eye(2), scipy.linalg.pinvh(new.intor("int1e_ovlp"), atol=1e-8) @ cross) @ c
        densities.append((c * f) @ adjoint(c))
    return densities
