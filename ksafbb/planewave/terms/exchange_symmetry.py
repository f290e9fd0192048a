"""Averages the density matrix of the exchange operator over the crystal's symmetry, as the density is averaged.

Orbitals that break the symmetry would otherwise gain exchange without paying its Hartree energy, and end below the true
minimum. That is rare, and the average brings more orbitals, so it is taken only once they are seen to.

Even the trace of asymmetry that a descent leaves would change the energy in first order, since only the irreducible
k-points are summed. The average to first order prevents that, and needs no more orbitals.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...stiefel.algebra import Array, Blocks, adjoint, hermitian_part, in_double, is_single
from ...symmetry.unfolding import Unfolding

Label = tuple[int, int]  # a spin and a k-point

_BROKEN = 3e-3  # the squared change of a density matrix under an operation, above what a guess leaves
_EMPTY = 1e-13  # a filling that is only rounding
_TRIED = 10  # operations, of which a broken symmetry loses half or more
_PLACES = 1 << 40, 1 << 20, 1  # by which a sphere's Miller indices rise


class Channel(NamedTuple):
    """Holds the orbitals of one spin at one k-point, with their fillings."""

    coefficients: Array  # complex, with all rows
    fillings: Array  # of one spin's orbitals, up to the last that counts

    @property
    def filled(self) -> Array:
        return self.coefficients[:, : len(self.fillings)]

    def times(self, vectors: Array) -> Array:
        """Apply the density matrix."""
        return self.filled @ (self.fillings[:, None] * adjoint(adjoint(vectors) @ self.filled))


class Averaging(NamedTuple):
    """Tests whether orbitals break the space group, and averages their density matrix over it."""

    unfolding: Unfolding
    millers: Blocks
    channels: Mapping[Label, Channel]

    def _copies(self, label: Label, most: int | None = None) -> Iterator[Channel]:
        """Yield the filled orbitals that each operation brings to a channel, in that channel's rows."""
        spin, kpoint = label
        own, copies = self.millers[kpoint] @ _PLACES, self.unfolding.copies[kpoint]
        for index in np.random.default_rng(kpoint).permutation(len(copies))[:most]:
            flipped, image = copies[index]
            source = self.channels[spin ^ flipped, image.source]
            miller, values = image.of(self.millers[image.source], source.filled)
            rows = np.searchsorted(own, wanted := miller @ _PLACES) % len(own)
            inside = own[rows] == wanted  # a rounded cell may split the last shell
            moved = np.zeros((len(own), values.shape[1]), values.dtype)
            moved[rows[inside]] = values[inside]
            yield Channel(moved, source.fillings)

    def is_broken(self) -> bool:
        """Tell whether the density matrix breaks the symmetry, by a test on one vector for each channel."""
        for label, channel in self.channels.items():
            if len(self.unfolding.copies[label[1]]) == 1:
                continue
            phases = np.exp(1j * np.arange(len(channel.fillings)) ** 2).astype(channel.coefficients.dtype)
            probe = (channel.filled @ phases)[:, None]
            expected = channel.times(probe)
            if any(np.linalg.norm(copy.times(probe) - expected) ** 2 > _BROKEN for copy in self._copies(label, _TRIED)):
                return True
        return False

    def _averaged(self, label: Label) -> Channel:
        """Return the average's natural orbitals, found in a span that grows by what each copy has outside it."""
        own = self.channels[label]
        least = 1e-5 if is_single(own.coefficients) else 1e-9
        span, matrix = np.zeros((len(own.coefficients), 0), complex), np.zeros((0, 0), complex)
        for x, f in self._copies(label):
            outside = in_double(x) * np.sqrt(abs(f))
            outside -= span @ (adjoint(span) @ outside)
            weights, directions = np.linalg.eigh(adjoint(outside) @ outside)
            further = outside @ directions[:, weights > least]
            span = np.hstack([span, np.linalg.qr(further - span @ (adjoint(span) @ further))[0]])
            amounts = adjoint(span) @ x
            matrix = np.pad(matrix, (0, further.shape[1])) + amounts * f @ adjoint(amounts)
        fillings, rotation = np.linalg.eigh(matrix / len(self.unfolding.copies[label[1]]))
        kept = abs(fillings) > least
        return Channel(
            (span @ rotation[:, kept]).astype(own.coefficients.dtype), fillings[kept].astype(own.fillings.dtype)
        )

    def _to_first_order(self, label: Label) -> Channel:
        """Return Nyström's form of the average P, PX (X*PX)^-1 (PX)*, where X are the channel's own orbitals."""
        own, count = self.channels[label], len(self.unfolding.copies[label[1]])
        if not len(own.fillings):
            return own
        images = sum((copy.times(own.filled) for copy in self._copies(label)), np.zeros_like(own.filled)) / count
        fillings, rotation = np.linalg.eigh(hermitian_part(adjoint(own.filled) @ images))
        inverses = np.divide(1, fillings, out=np.zeros_like(fillings), where=abs(fillings) > _EMPTY)
        return Channel(images @ (rotation * inverses), fillings)

    def to_first_order(self) -> dict[Label, Channel]:
        """Average the channels that have any symmetry."""
        return {(s, k): self._to_first_order((s, k)) for s, k in self.channels if len(self.unfolding.copies[k]) > 1}

    def averaged(self) -> dict[Label, Channel]:
        return {label: self._averaged(label) for label in self.channels}
