"""Converts between PySCF's nested arrays and a flat list of channels. A channel is one spin at one k-point.

The nesting is all that differs between restricted (R), unrestricted (U), restricted open-shell (RO) and generalised (G)
mean fields, with or without k-points.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import lib

from ...stiefel.algebra import Array, Blocks

PADDING_LEVEL = 1e30  # PySCF's mark for the zero columns that fill up a k-point's orbitals


class Orbitals(NamedTuple):
    """Holds the orbitals of one channel."""

    coefficients: Array  # (AO, orbital)
    levels: Array  # the orbital energies
    occupations: Array
    irreps: Array | None = None


def is_smeared(mf: Any) -> bool:
    return bool(getattr(mf, "sigma", None) and getattr(mf, "smearing_method", None))


class ChannelLayout:
    """Describes the channels of a mean field. They are ordered by spin, and then by k-point."""

    def __init__(self, mf: Any) -> None:
        self.is_restricted_open = mf.istype("ROHF") or mf.istype("KROHF")
        self.has_kpoints = mf.istype("KSCF")
        self.has_kpoint_symmetry = self.has_kpoints and hasattr(mf.kpts, "weights_ibz")
        self.is_spinor = hasattr(mf, "with_x2c") and _is_spinor(mf)
        self.is_generalised = mf.istype("GHF") or mf.istype("KGHF") or self.is_spinor
        is_unrestricted = (mf.istype("UHF") or mf.istype("KUHF")) and not self.is_generalised
        self.is_closed_shell = not (is_unrestricted or self.is_generalised or self.is_restricted_open)
        self.spins = 2 if is_unrestricted else 1
        self.max_occupation = 1.0 if is_unrestricted or self.is_generalised else 2.0
        self._majority_is_down = (
            self.is_restricted_open and mf.mol.spin < 0 and not self.has_kpoints and _puts_open_shells_down(mf)
        )
        self.kpoint_weights = np.ones(1)
        if self.has_kpoint_symmetry:
            self.kpoint_weights = mf.kpts.weights_ibz
        elif self.has_kpoints:
            self.kpoint_weights = np.full(len(mf.kpts), 1 / len(mf.kpts))
        self.channel_weights = [float(weight) for weight in self.kpoint_weights] * self.spins

    def spin_of(self, channel: int) -> int:
        return channel * self.spins // len(self.channel_weights)

    def flatten(self, nested: Any) -> list:
        """Turn one of PySCF's nested arrays into a list with an entry for each channel."""
        by_spin = list(nested) if self.spins == 2 else [nested]
        return [item for by_k in by_spin for item in (by_k if self.has_kpoints else [by_k])]

    def nest(self, flat: Blocks) -> Any:
        """Give a list with an entry for each channel the nesting that PySCF expects."""
        if hasattr(flat[0], "orbsym"):  # one array could not keep each channel's tags
            if self.has_kpoints:
                half = len(flat) // 2
                return (flat[:half], flat[half:]) if self.spins == 2 else flat
            return tuple(flat) if self.spins == 2 else flat[0]
        spin_axis = [2] if self.spins == 2 else []
        kpoint_axis = [len(flat) // self.spins] if self.has_kpoints else []
        return np.reshape(flat, (*spin_axis, *kpoint_axis, *flat[0].shape))

    def from_pyscf(self, mo_coeff: Any, mo_energy: Any, mo_occ: Any) -> list[Orbitals]:
        """Split PySCF's arrays into channels, and drop their padding."""
        channels = []
        for coefficients, levels, occupations in zip(*map(self.flatten, (mo_coeff, mo_energy, mo_occ)), strict=True):
            kept = np.asarray(levels) < PADDING_LEVEL / 10
            irreps = np.asarray(coefficients.orbsym)[kept] if hasattr(coefficients, "orbsym") else None
            channels.append(
                Orbitals(
                    np.asarray(coefficients)[:, kept], np.asarray(levels)[kept], np.asarray(occupations)[kept], irreps
                )
            )
        return channels

    def to_pyscf(self, channels: list[Orbitals]) -> tuple[Any, Any, Any]:
        """Join channels into mo_coeff, mo_energy and mo_occ, padded and tagged as PySCF's own are."""
        mo_coeff, mo_energy, mo_occ = [], [], []
        for coefficients, levels, occupations, irreps in channels:
            padding = (0, len(coefficients) - len(levels) if self.has_kpoints else 0)
            if any(padding):
                coefficients = np.pad(coefficients, [(0, 0), padding])
                levels = np.pad(levels, padding, constant_values=PADDING_LEVEL)
                occupations = np.pad(occupations, padding)
            if irreps is not None:
                coefficients = lib.tag_array(coefficients, orbsym=np.pad(irreps, padding))
            mo_coeff.append(coefficients)
            mo_energy.append(levels)
            mo_occ.append(occupations)
        return self.nest(mo_coeff), self.nest(mo_energy), self.nest(mo_occ)

    def density_matrix(self, mf: Any, mo_coeff: Any, mo_occ: Any) -> Array:
        dm = mf.make_rdm1(mo_coeff, mo_occ)
        return np.asarray(dm) if self._majority_is_down else dm  # ROKS cannot read the tags that it writes for spin < 0

    def density_matrix_of(self, mf: Any, channels: list[Orbitals]) -> Array:
        mo_coeff, _, mo_occ = self.to_pyscf(channels)
        return self.density_matrix(mf, mo_coeff, mo_occ)

    def channel_focks(self, fock: Any) -> list[tuple[Array, Array]]:
        """Return each channel's Fock matrices of the majority and the minority spin, which differ for RO alone."""
        if not self.is_restricted_open:
            return [(np.asarray(matrix), np.asarray(matrix)) for matrix in self.flatten(fock)]
        pairs = zip(*map(self.flatten, self.spin_focks(fock)), strict=True)
        return [(down, up) if self._majority_is_down else (up, down) for up, down in pairs]

    def spin_focks(self, fock: Any) -> Array:
        """Return dE/dD in the shape of the density matrix D. For RO that is not Roothaan's effective Fock matrix."""
        if not self.is_restricted_open:
            return np.asarray(fock)
        if hasattr(fock, "focka"):
            return np.array([fock.focka, fock.fockb])
        return np.array([[matrix.focka for matrix in fock], [matrix.fockb for matrix in fock]])

    def with_spin_levels(self, mo_energy: Array, mo_coeff: Array, fock: Any) -> Any:
        """Tag the levels of an RO mean field with those of each spin, as PySCF does."""
        if not self.is_restricted_open:
            return mo_energy

        def levels_of(spin_fock: Array) -> Array:
            diagonal = np.einsum("...pi,...pi->...i", mo_coeff.conj(), spin_fock @ mo_coeff).real
            return np.where(mo_energy == PADDING_LEVEL, mo_energy, diagonal)

        return lib.tag_array(mo_energy, mo_ea=levels_of(fock.focka), mo_eb=levels_of(fock.fockb))


def _puts_open_shells_down(mf: Any) -> bool:
    """Tell whether the open shells get the down spin. For spin < 0, only some of PySCF's RO classes do that."""
    size = max(mf.mol.nao, 1)
    return not np.any(mf.make_rdm1(np.eye(size), np.ones(size))[0])


def _is_spinor(mf: Any) -> bool:
    from pyscf.x2c import x2c

    return isinstance(mf, x2c.SCF)
