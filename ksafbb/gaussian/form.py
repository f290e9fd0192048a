"""What differs between R, U, RO, G and k-points: how PySCF nests its arrays. A channel is one spin at one k-point."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import lib

from ..stiefel.algebra import Array, Blocks

PADDING_LEVEL = 1e30  # PySCF's mark for the zero columns that fill up a k-point's orbitals


class Orbitals(NamedTuple):
    """Columns of one channel."""

    coefficients: Array
    levels: Array
    occupations: Array
    irreps: Array | None = None


def is_smeared(mf: Any) -> bool:
    return bool(getattr(mf, "sigma", None) and getattr(mf, "smearing_method", None))


class Form:
    def __init__(self, mf: Any) -> None:
        self.spins = 2 if mf.istype("UHF") or mf.istype("KUHF") else 1
        self.open_shell = mf.istype("ROHF") or mf.istype("KROHF")
        self.has_kpoints = mf.istype("KSCF")
        self.has_kpoint_symmetry = self.has_kpoints and hasattr(mf.kpts, "weights_ibz")
        self._spin_down = self.open_shell and mf.mol.spin < 0 and not self.has_kpoints and _swaps_spins(mf)
        self.is_spinor = hasattr(mf, "with_x2c") and _is_spinor(mf)
        if mf.istype("GHF") or mf.istype("KGHF") or self.is_spinor:
            self.spins, self.capacity = 1, 1.0
        else:
            self.capacity = 2.0 / self.spins
        kweights = np.ones(1)
        if self.has_kpoints:
            kweights = mf.kpts.weights_ibz if self.has_kpoint_symmetry else np.full(len(mf.kpts), 1 / len(mf.kpts))
        self.kweights = kweights
        self.weights = [float(weight) for weight in kweights] * self.spins  # of each channel

    def spin_of(self, channel: int) -> int:
        return channel * self.spins // len(self.weights)

    def flat(self, nested: Any) -> list:
        by_spin = list(nested) if self.spins == 2 else [nested]
        return [item for by_k in by_spin for item in (by_k if self.has_kpoints else [by_k])]

    def nested(self, flat: Blocks) -> Any:
        if hasattr(flat[0], "orbsym"):  # one array could not keep each channel's tags
            if self.has_kpoints:
                half = len(flat) // 2
                return (flat[:half], flat[half:]) if self.spins == 2 else flat
            return tuple(flat) if self.spins == 2 else flat[0]
        leading = [2] * (self.spins == 2) + [len(flat) // self.spins] * self.has_kpoints
        return np.reshape(flat, (*leading, *flat[0].shape))

    def channels(self, mo_coeff: Any, mo_energy: Any, mo_occ: Any) -> list[Orbitals]:
        """From PySCF's arrays, without their padding."""
        result = []
        for c, e, f in zip(self.flat(mo_coeff), self.flat(mo_energy), self.flat(mo_occ), strict=True):
            real = np.asarray(e) < PADDING_LEVEL / 10
            irreps = np.asarray(c.orbsym)[real] if hasattr(c, "orbsym") else None
            result.append(Orbitals(np.asarray(c)[:, real], np.asarray(e)[real], np.asarray(f)[real], irreps))
        return result

    def arrays(self, channels: list[Orbitals]) -> tuple[Any, Any, Any]:
        """mo_coeff, mo_energy and mo_occ."""
        coefficients, levels, occupations = [], [], []
        for c, e, f, irreps in channels:
            missing = (0, len(c) - len(e) if self.has_kpoints else 0)
            if any(missing):
                c, f = np.pad(c, [(0, 0), missing]), np.pad(f, missing)
                e = np.pad(e, missing, constant_values=PADDING_LEVEL)
            coefficients.append(c if irreps is None else lib.tag_array(c, orbsym=np.pad(irreps, missing)))
            levels.append(e)
            occupations.append(f)
        return self.nested(coefficients), self.nested(levels), self.nested(occupations)

    def density(self, mf: Any, mo_coeff: Any, mo_occ: Any) -> Array:
        dm = mf.make_rdm1(mo_coeff, mo_occ)
        return np.asarray(dm) if self._spin_down else dm  # ROKS cannot read the tags that it writes for spin < 0

    def focks(self, fock: Any) -> list[tuple[Array, Array]]:
        """For each channel, the Fock matrices of the majority and the minority spin, which differ for RO alone."""
        if not self.open_shell:
            return [(np.asarray(f), np.asarray(f)) for f in self.flat(fock)]
        pairs = zip(*map(self.flat, self.spin_focks(fock)), strict=True)
        return [(b, a) if self._spin_down else (a, b) for a, b in pairs]

    def spin_focks(self, fock: Any) -> Array:
        """The energy's derivative by the density matrix, in the shape of that."""
        if not self.open_shell:
            return np.asarray(fock)
        if hasattr(fock, "focka"):
            return np.array([fock.focka, fock.fockb])
        return np.array([[f.focka for f in fock], [f.fockb for f in fock]])

    def with_spin_levels(self, mo_energy: Array, mo_coeff: Array, fock: Any) -> Any:
        """RO's levels carry those of each spin as tags."""
        if not self.open_shell:
            return mo_energy
        alpha, beta = (
            np.einsum("...pi,...pi->...i", mo_coeff.conj(), f @ mo_coeff).real for f in (fock.focka, fock.fockb)
        )
        padded = mo_energy == PADDING_LEVEL
        return lib.tag_array(
            mo_energy, mo_ea=np.where(padded, mo_energy, alpha), mo_eb=np.where(padded, mo_energy, beta)
        )


def _swaps_spins(mf: Any) -> bool:
    """For spin < 0 some of PySCF's restricted classes put the open shells in the down spin, and some do not."""
    size = max(mf.mol.nao, 1)
    return not np.any(mf.make_rdm1(np.eye(size), np.ones(size))[0])


def _is_spinor(mf: Any) -> bool:
    from pyscf.x2c import x2c

    return isinstance(mf, x2c.SCF)
