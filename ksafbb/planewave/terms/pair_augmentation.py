"""Augments the pair densities of exact exchange on ultrasoft and PAW atoms (Paier et al., JCP 122, 234102, 2005).

The pair density of psi and phi gains sum_a sum_mn <m|psi> <phi|n> Q_mn(r - R_a). A PAW atom also has the Coulomb energy
of its all-electron pair density less the pseudo one's. As in pw.x that is never screened, and leaves out the core.

Overlaps with the projectors have axes (projector, orbital or pair). Moments are the amounts of an atom's multipoles,
each a pair of shells with one LM, and have axes (multipole, atom, pair or slot).
"""

from collections.abc import Iterator

import numpy as np

from ...core.harmonics import harmonic_gradients, solid_harmonics
from ...core.structure import Structure
from ...parallel.threads import bounded_slices
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array, Blocks, adjoint, as_real
from ..basis.atom_centred import AtomCentred, AxisPhases
from ..basis.derivatives import Derivatives
from ..basis.projectors import Projectors
from ..basis.spheres import Spheres
from ..electrostatics.pair_mesh import Transfer
from .paw import coulomb_matrix

_CHUNK = 1 << 17  # numbers in a piece of a table or of the projectors
KEPT_BYTES = 1 << 26  # of the tables


def _times(matrix: Array, moments: Array) -> Array:
    """Multiply the first axis of a complex array by a real matrix."""
    product = matrix @ as_real(np.ascontiguousarray(moments).reshape(len(moments), -1))
    return product.view(np.result_type(product, np.complex64)).reshape(len(matrix), *moments.shape[1:])


class _Species:
    """Holds the multipoles of one species. `rows` are those of its projectors among the overlaps."""

    def __init__(self, pseudo: Pseudopotential, atoms: Array, rows: slice, share: float) -> None:
        assert pseudo.augmentation
        self.atoms, self.rows, self.radials = atoms, rows, pseudo.augmentation.radials
        self.shells, self.lms, weights = pseudo.multipoles
        self._weights, self._size = weights.reshape(len(weights), -1), weights.shape[1]
        ls = np.array(self.radials.ls)[self.shells]
        self.top, self.factors = int(ls.max()), (4 * np.pi * (-1j) ** ls)[:, None, None]
        self.one_centre = np.zeros((len(ls), len(ls)))
        if data := pseudo.one_centre:
            coulomb = coulomb_matrix(data, np.array(self.radials.ls))[np.ix_(self.shells, self.shells)]
            self.one_centre = share * coulomb * np.equal.outer(self.lms, self.lms) * (ls <= data.top)

    def _own(self, overlaps: Array) -> Array:
        return overlaps[self.rows].reshape(len(self.atoms), self._size, -1).swapaxes(0, 1)

    def moments(self, left: Array, right: Array) -> Array:
        products = self._own(left)[:, None] * self._own(right).conj()
        return _times(self._weights, products.reshape(-1, *products.shape[2:]))

    def couple(self, integrals: Array, left: Array, right: Array) -> Array:
        """Return D right and conj(D) left, where D_mn is the integral of a pair's potential times Q_mn."""
        couplings = _times(self._weights.T, integrals).reshape(self._size, self._size, *integrals.shape[1:])
        both = [np.einsum("mnap,nap->amp", d, self._own(b)) for d, b in ((couplings, right), (couplings.conj(), left))]
        return np.reshape(both, (2, -1, left.shape[1]))

    def table(self, vectors: Array) -> Array:
        """Tabulate |Q|^L Y_LM F(Q^2). Axes: (multipole, wave)."""
        return self.radials(np.sum(vectors**2, axis=1))[self.shells] * solid_harmonics(self.top, vectors)[self.lms]

    def stretched(self, vectors: Array, pulls: Array) -> Array:
        """Return the sum of pulls times d(table)/dQ_x times Q_y."""
        squares, harmonics = np.sum(vectors**2, axis=1), solid_harmonics(self.top, vectors)
        along = 2 * np.einsum("cg,cg,cg->g", pulls, self.radials.slopes(squares)[self.shells], harmonics[self.lms])
        by_lm = np.equal.outer(np.arange(len(harmonics)), self.lms) @ (pulls * self.radials(squares)[self.shells])
        return (np.einsum("lg,xlg->xg", by_lm, harmonic_gradients(self.top, vectors)) + along * vectors.T) @ vectors


class PairAugmentation:
    """Adds the atoms' charges to pair densities, and integrates the pairs' potentials over them.

    `share` is that of exact exchange at short range. Lists of moments have an entry for each augmented species.
    """

    def __init__(self, structure: Structure, projectors: Projectors, share: float, cutoff: float) -> None:
        self._cell, self._fractions = structure.cell, structure.fractions
        self._reciprocal = 2 * np.pi * np.linalg.inv(structure.cell).T
        self._groups = [projectors.groups[index] for index in projectors.augmented]
        self._species, self.count = [], 0
        for index, group in zip(projectors.augmented, self._groups, strict=True):
            rows = slice(self.count, self.count + group.size)
            self._species.append(_Species(projectors.pseudos[index], group.atoms, rows, share))
            self._species[-1].radials.prepare(np.sqrt(2 * cutoff) + 0.01)
            self.count = rows.stop
        starts = np.cumsum([0] + [group.size for group in projectors.groups])
        self.among_all = np.concatenate([np.arange(*starts[index : index + 2]) for index in projectors.augmented])
        self._kept: dict[tuple, list[tuple[Array, Array]]] = {}
        self._bytes = 0

    def _bras(self, kpoint: Array, miller: Array, dtype: np.dtype) -> Iterator[tuple[slice, Array]]:
        spheres = Spheres(self._cell, kpoint[None], [miller], False, slice(0, len(miller)))
        functions = AtomCentred(spheres, self._groups, self._fractions)
        for rows in bounded_slices(len(miller), max(8 * _CHUNK // self.count, 256)):
            yield rows, functions.bras(dtype, rows)[0]

    def overlaps(self, kpoint: Array, miller: Array, x: Array) -> Array:
        """Return the overlaps of complex orbitals with the projectors of the augmented atoms."""
        return np.sum([bras @ x[rows] for rows, bras in self._bras(kpoint, miller, x.dtype)], axis=0)

    def add_projectors(self, kpoint: Array, miller: Array, amounts: Array, out: Array) -> None:
        """Add those projectors, times `amounts`, to `out`."""
        for rows, bras in self._bras(kpoint, miller, out.dtype):
            out[rows] += adjoint(bras) @ amounts.astype(out.dtype)

    def _pieces(self, transfer: Transfer, like: Array) -> Iterator[tuple[int, slice, Array, Array]]:
        """Yield a species' index, some rows, their table, and exp(-iQ.R) with axes (wave, atom, 1)."""
        key, made = (transfer.cutoff, like.dtype, *transfer.q), []
        known = iter(found) if (found := self._kept.get(key)) else None
        size = len(transfer.miller) * sum(len(s.lms) + 2 * len(s.atoms) for s in self._species) * like.real.itemsize
        keep = known is None and size < KEPT_BYTES / 2
        all_phases = AxisPhases(transfer.miller[None], transfer.q[None], -self._fractions)
        for index, species in enumerate(self._species):
            for rows in bounded_slices(len(transfer.miller), _CHUNK // max(len(species.lms), 16 * len(species.atoms))):
                if known is not None:
                    yield index, rows, *next(known)
                    continue
                table = species.table((transfer.miller[rows] + transfer.q) @ self._reciprocal).astype(like.real.dtype)
                phases = np.ascontiguousarray(all_phases(species.atoms, rows, like.dtype)[0].T)[..., None]
                made += [(table, phases)] if keep else []
                yield index, rows, table, phases
        if keep:
            if self._bytes + size > KEPT_BYTES:
                self._kept, self._bytes = {}, 0
            self._kept[key], self._bytes = made, self._bytes + size

    def moments(self, left: Array, right: Array) -> Blocks:
        """Return the moments of the products left conj(right), from each pair's overlaps."""
        return [species.moments(left, right) for species in self._species]

    def add_charges(self, transfer: Transfer, moments: Blocks, densities: Array) -> None:
        """Add the augmentation charges to pair densities."""
        amounts = [(s.factors * m).astype(densities.dtype) for s, m in zip(self._species, moments, strict=True)]
        for index, rows, table, phases in self._pieces(transfer, densities):
            charges = _times(table.T, amounts[index])
            charges *= phases
            for atom in range(charges.shape[1]):
                densities[rows] += charges[:, atom]

    def integrals(self, transfer: Transfer, moments: Blocks, potentials: Array) -> Blocks:
        """Return the derivatives of the pairs' Coulomb energies by the conjugates of their moments."""
        sums = [np.zeros(own.shape, complex) for own in moments]
        for index, rows, table, phases in self._pieces(transfer, potentials):
            sums[index] += _times(table, potentials[rows, None] * phases.conj())
        parts = zip(self._species, sums, moments, strict=True)
        return [species.factors.conj() * total + _times(species.one_centre, own) for species, total, own in parts]

    def couple(self, integrals: Blocks, left: Array, right: Array) -> Array:
        """Return the amounts of the projectors in each pair's two images. Axes: (left or right, projector, pair)."""
        parts = [species.couple(own, left, right) for species, own in zip(self._species, integrals, strict=True)]
        return np.concatenate(parts, axis=1)

    def derivatives(self, transfer: Transfer, moments: Blocks, potentials: Array) -> Derivatives:
        """Return the derivatives of -Re sum conj(potentials) charges, at fixed moments and potentials."""
        forces, strain = np.zeros((len(self._fractions), 3)), np.zeros((3, 3))
        for index, rows, table, phases in self._pieces(transfer, potentials):
            species, vectors = self._species[index], (transfer.miller[rows] + transfer.q) @ self._reciprocal
            amounts, partners = species.factors * moments[index], potentials[rows, None].conj() * phases
            forces[species.atoms] += np.sum(_times(table.T, amounts) * partners, axis=2).imag.T @ vectors
            flat = [as_real(np.ascontiguousarray(part).reshape(len(part), -1)) for part in (amounts.conj(), partners)]
            strain += species.stretched(vectors, flat[0] @ flat[1].T)
        return Derivatives(forces, strain)
