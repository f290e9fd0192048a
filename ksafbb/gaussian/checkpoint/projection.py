"""Projects a checkpoint of another geometry, basis, functional or spin treatment, to give a starting density."""

import json
import os
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from ...core.convert import is_cell
from ...io.checkpoint import file
from ...stiefel.algebra import Array, adjoint, matrix_power
from ..orbitals.channels import ChannelLayout
from .description import build_molecule
from .recorder import KIND


def _project_orbitals(old: Any, new: Any, kpt: Array | None, coefficients: Array) -> Array:
    """Project orbitals onto the new basis, and orthonormalise them by Löwdin's method."""
    if is_cell(new):
        cross = pbc_gto.intor_cross("int1e_ovlp", new, old, kpt=kpt)
        overlap = pbc_gto.intor_cross("int1e_ovlp", new, new, kpt=kpt)
    else:
        cross = gto.intor_cross("int1e_ovlp", new, old)
        overlap = gto.intor_cross("int1e_ovlp", new, new)
    projected = scipy.linalg.pinvh(overlap, atol=1e-8) @ cross @ coefficients
    gram = adjoint(projected) @ overlap @ projected
    return projected @ matrix_power(gram + 1e-12 * np.eye(len(gram)), -0.5)


def _spin_orbitals(system: dict, scf: dict, old: Any, k: int | None) -> list[tuple[Array, Array]]:
    """Return the saved coefficients and occupations of each spin, at the k-point of index `k`."""
    if system["spins"] == 2:
        pairs = list(zip(scf["mo_coeff"], scf["mo_occ"], strict=True))
    else:
        pairs = [(scf["mo_coeff"], scf["mo_occ"])]
    if k is not None:
        pairs = [(coefficients[k], occupations[k]) for coefficients, occupations in pairs]
    if system["spins"] == 2:
        return pairs
    coefficients, occupations = pairs[0]
    if system["open_shell"]:
        majority = coefficients, np.minimum(occupations, 1)
        minority = coefficients, np.maximum(occupations - 1, 0)
        return [minority, majority] if old.spin < 0 else [majority, minority]
    return [(coefficients, occupations / 2)] * 2


def density_from_checkpoint(mf: Any, path: os.PathLike) -> Array:
    """Project a checkpoint's orbitals onto the mean field's basis, and return their density matrix."""
    if (kind := file.read(path)[0]) != KIND:
        raise ValueError(f"{path} holds orbitals in a {kind} basis, which cannot start a run in a Gaussian basis")
    _, (system, scf) = file.read(path, "system", "scf")
    layout = ChannelLayout(mf)
    new = mf.mol
    with file.interpreting(path):
        description = json.loads(system["molecule"])
        if len(description["symbols"]) == new.natm:  # the functions move with their atoms
            description |= {"coordinates": new.atom_coords().tolist(), "symmetry": False}
            if is_cell(new) and "lattice" in description:
                description["lattice"] = new.lattice_vectors().tolist()
        old = build_molecule(description)
        if is_cell(old) != is_cell(new):
            raise ValueError(f"{path} and this calculation are not both periodic, or both molecular")
        size = np.shape(mf.get_ovlp())[-1]
        kpts = getattr(mf.kpts, "kpts_ibz", mf.kpts) if layout.has_kpoints else [getattr(mf, "kpt", None)]
        densities = np.array([_spin_densities(system, scf, old, new, kpt, size) for kpt in kpts]).swapaxes(0, 1)
    densities = densities if layout.has_kpoints else densities[:, 0]
    return densities if layout.spins == 2 or layout.is_restricted_open else densities.sum(axis=0)


def _spin_densities(system: dict, scf: dict, old: Any, new: Any, kpt: Array | None, size: int) -> list[Array]:
    """Project each spin's density matrix from the nearest saved k-point. `size` is nao, or 2 nao for GHF."""
    k = int(np.argmin(np.linalg.norm(scf["kpts"] - kpt, axis=1))) if "kpts" in scf else None
    densities = []
    for spin, (coefficients, occupations) in enumerate(_spin_orbitals(system, scf, old, k)):
        occupied = occupations > 1e-8
        coefficients = coefficients[:, occupied]
        occupations = occupations[occupied]
        if len(coefficients) == old.nao:
            coefficients = (
                _project_orbitals(old, new, kpt, coefficients) if len(occupations) else np.zeros((new.nao, 0))
            )
            coefficients = coefficients if size == new.nao else np.kron(np.eye(2)[:, [spin]], coefficients)
        elif size == new.nao:
            raise ValueError("a generalised (GHF) checkpoint can start a generalised mean field alone")
        elif not gto.same_basis_set(old, new):
            cross = gto.intor_cross("int1e_ovlp", new, old)
            coefficients = (
                np.kron(np.eye(2), scipy.linalg.pinvh(new.intor("int1e_ovlp"), atol=1e-8) @ cross) @ coefficients
            )
        densities.append((coefficients * occupations) @ adjoint(coefficients))
    return densities
