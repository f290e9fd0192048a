"""Applies the Kleinman-Bylander projectors B, and the overlap S = 1 + B q B* of ultrasoft and PAW atoms."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ...core.spin_angle import spin_orbit_coefficients
from ...core.structure import Structure
from ...parallel.layout import Layout
from ...parallel.threads import bounded_slices
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array, Blocks, Rows, adjoint, as_real
from ...stiefel.constraints import Grassmann
from ...stiefel.low_rank import LowRankGrassmann
from ..spin import SpinLayout
from . import factorised
from .atom_centred import AtomCentred, Group, each_group
from .derivatives import Derivatives
from .spheres import Spheres
from .stacks import Stack

_CHUNK = 1 << 18  # numbers in a piece of the projectors


def projector_groups(structure: Structure, pseudos: Mapping[str, Pseudopotential]) -> dict[str, Group]:
    """Return the projectors of each species that has any."""
    groups = {kind: Group(pseudos[kind].projectors, atoms) for kind, atoms in structure.species().items()}
    return {kind: group for kind, group in groups.items() if group.radials.ls}


def _own_j(pseudo: Pseudopotential) -> Array | None:
    """Return f as a matrix over projector and spin, or None unless the shells are resolved by j."""
    if not pseudo.js:
        return None
    f = spin_orbit_coefficients(pseudo.projectors.ls, pseudo.js).transpose(1, 0, 3, 2)
    return f.reshape(2 * len(f), -1)


class Projectors:
    """Multiplies orbitals by the projectors of all atoms.

    Overlaps B*x have axes (member, projector, orbital). A list of matrices has an entry for each species, with axes (i,
    j) or (atom, i, j). The compiled kernel works from the projectors' factors. Without it they are stored whole if
    `store` is set, and else built anew in pieces.

    For spinors, each projector counts once for each spin. The matrices are then complex, and f M f in place of M,
    where f keeps each shell's own j (Dal Corso and Mosca Conte, PRB 71, 115106, 2005).
    """

    def __init__(
        self,
        structure: Structure,
        pseudos: Mapping[str, Pseudopotential],
        spin: SpinLayout,
        layout: Layout,
        store: bool,
    ) -> None:
        groups = projector_groups(structure, pseudos)
        self._fractions, self._layout, self._store = structure.fractions, layout, store
        self.groups, self.pseudos = list(groups.values()), [pseudos[kind] for kind in groups]
        self.count = sum(group.size for group in self.groups)
        self._spin = spin
        self._own_j = [_own_j(pseudo) for pseudo in self.pseudos]
        self.bare = [self.spinless(i, p.between_projectors(p.coupling)) for i, p in enumerate(self.pseudos)]
        self.charges = [self.spinless(i, p.overlap) for i, p in enumerate(self.pseudos)]
        self.augmented = [index for index, pseudo in enumerate(self.pseudos) if pseudo.augmentation]
        self.release()

    def release(self) -> None:
        """Free the stored projectors."""
        self._cache: dict[Spheres, tuple[np.dtype, Callable[[slice], Array]]] = {}
        self._factors: dict[Spheres, factorised.Factorised] = {}
        self._batches: factorised.Batches | None = None

    def within_j(self, species: int, matrices: Array) -> Array:
        """Return f M f, which is M unless there is spin-orbit coupling."""
        f = self._own_j[species]
        return matrices if f is None else f @ matrices @ f

    def spinless(self, species: int, matrix: Array) -> Array:
        """Return the matrix that `weigh` takes, for one between the projectors that does not act on the spin."""
        return self.within_j(species, np.kron(matrix, np.eye(self._spin.spinor)))

    def _pieces(self, spheres: Spheres) -> list[slice]:
        members, rows = spheres.kinetic.shape
        return bounded_slices(rows, max(_CHUNK // (members * max(self.count, 1)), 256), self._layout.threads.free)

    def _factorised(self, spheres: Spheres) -> factorised.Factorised | None:
        """Return the projectors as the compiled kernel takes them, or None if that does not serve."""
        if spheres not in self._factors and self.count and factorised.is_available(spheres.real, self._layout):
            batches = self._batches = self._batches or factorised.Batches(self.groups, spheres.real)
            self._factors[spheres] = factorised.Factorised(spheres, batches, self._fractions, self._layout)
        return self._factors.get(spheres)

    def _bras(self, spheres: Spheres, dtype: np.dtype) -> Callable[[slice], Array]:
        known = self._cache.get(spheres)
        if known and known[0] == dtype:
            return known[1]
        del known
        self._cache.pop(spheres, None)
        functions = AtomCentred(spheres, self.groups, self._fractions)
        if self._store:
            stored = np.empty((len(spheres.kinetic), self.count, spheres.kinetic.shape[1]), dtype)
            self._layout.threads.map(
                lambda rows: functions.write_bras(functions.forms(rows), rows, stored[..., rows]), self._pieces(spheres)
            )
        else:
            forms = functions.forms()

        def bras(rows: slice) -> Array:
            return (
                stored[..., rows] if self._store else functions.bras(dtype, rows, [form[..., rows] for form in forms])
            )

        self._cache[spheres] = dtype, bras
        return bras

    def _matched(self, spheres: Spheres, x: Array) -> tuple[Array, Callable[[slice], Array]]:
        """Return x and the projectors in one precision. Those stored in double precision serve for single too."""
        known = self._cache.get(spheres)
        dtype = np.result_type(x, known[0]) if known else x.dtype
        return x.astype(dtype, copy=False), self._bras(spheres, dtype)

    def overlaps(self, spheres: Spheres, x: Array) -> Array:
        """Return B*x."""
        if factors := self._factorised(spheres.scalar):
            return spheres.spin_in_rows(self._layout.pool.sum(factors.overlaps(spheres.spin_in_columns(x))))
        x, bras = self._matched(spheres.scalar, spheres.spin_in_columns(x))
        return spheres.spin_in_rows(self._layout.algebra.sum_over_rows(lambda rows: bras(rows[1]) @ x[rows], x))

    def add(self, spheres: Spheres, amounts: Array, out: Array) -> None:
        """Add B amounts to `out`."""
        if not self.count:
            return
        assert spheres.spinor == 1 or out.flags.c_contiguous  # or the next would be a copy
        out = spheres.spin_in_columns(out)
        if factors := self._factorised(spheres.scalar):
            factors.add(spheres.spin_in_columns(amounts), out)
            return
        like, bras = self._matched(spheres.scalar, out[:, :0])
        conjugate = spheres.spin_in_columns(amounts).conj().astype(like.dtype)

        def task(rows: Rows) -> None:
            product = bras(rows[1]).swapaxes(1, 2) @ conjugate
            out[rows] += product if spheres.real else np.conjugate(product, out=product)

        self._layout.algebra.over_rows(task, out)

    def _by_species(self, overlaps: Array) -> list[Array]:
        return list(each_group(self.groups, overlaps, self._spin.spinor))

    def weigh(self, matrices: Sequence[Array], overlaps: Array) -> Array:
        """Multiply overlaps by one matrix for each species or atom, such as D or q."""
        result = np.empty(overlaps.shape, overlaps.dtype)
        parts = (self._by_species(np.ascontiguousarray(array)) for array in (overlaps, result))
        for matrix, part, out in zip(matrices, *parts, strict=True):
            if np.iscomplexobj(matrix):
                np.matmul(matrix, part, out=out)
            else:
                np.matmul(matrix, as_real(part), out=as_real(out))
        return result

    def weighted(self, spheres: Spheres, x: Array, exactly: bool = False) -> Array:
        """Return S x. With `exactly`, bypass the stored projectors, which may be in single precision."""
        if self.augmented and exactly and not self._factorised(spheres.scalar):
            bras = AtomCentred(spheres.scalar, self.groups, self._fractions).bras(x.dtype)
            overlaps = spheres.spin_in_rows(self._layout.pool.sum(bras @ spheres.spin_in_columns(x)))
            return x + spheres.spin_in_rows(adjoint(bras) @ spheres.spin_in_columns(self.weigh(self.charges, overlaps)))
        if self.augmented:
            self.add(spheres, self.weigh(self.charges, self.overlaps(spheres, x)), x := x.copy())
        return x

    def on_waves(self, spheres: Spheres, waves: Array) -> Array:
        """Return the overlaps of the projectors with the plane waves in these rows."""
        if not waves.size:
            return np.zeros((len(waves), spheres.spinor * self.count, 0))
        millers = list(np.take_along_axis(spheres.miller, waves[..., None], axis=1))
        few = Spheres(spheres.lattice, spheres.kpoints, millers, spheres.real, slice(0, waves.shape[1]))
        bras = AtomCentred(few, self.groups, self._fractions).bras(few.dtype())
        has_spin = waves[:, None, None] % spheres.spinor == np.arange(spheres.spinor)[:, None]
        return (bras[:, :, None] * has_spin).reshape(len(waves), -1, waves.shape[1])

    def constraint(self, spheres: Spheres) -> Grassmann:
        """Build the orthonormality constraint X*SX = 1."""
        if not self.augmented:
            return Grassmann(self._layout.algebra)
        return LowRankGrassmann(
            self._layout.algebra, partial(self.overlaps, spheres), partial(self.weigh, self.charges)
        )

    def occupancies(self, stack: Stack, overlaps: Array, occupations: Array) -> Blocks:
        """Return sum_k w_k sum_n f_n Re <x_n|i><j|x_n> for each augmented species. Axes: (spin, atom, i, j)."""
        weighted = overlaps * (stack.weights[:, None] * occupations)[:, None]
        if self._spin.spinor == 1:  # then the real part needs no complex product
            overlaps, weighted = as_real(overlaps), as_real(weighted)
        plain, heavy = self._by_species(overlaps), self._by_species(weighted)
        matrices = (self.within_j(i, np.sum(plain[i] @ adjoint(heavy[i]), axis=0)) for i in self.augmented)
        return [self._spin.from_density_matrix(stack.spin, own).real for own in matrices]

    def derivatives(self, stack: Stack, x: Array, amounts: Array, strained: bool = True) -> Derivatives:
        """Return the derivatives of an energy that changes by 2 Re sum_k w_k tr(amounts* d(B*x))."""
        return self.moved(self.groups, stack, x, amounts, strained)

    def moved(
        self, groups: Sequence[Group], stack: Stack, x: Array, amounts: Array, strained: bool = True
    ) -> Derivatives:
        """Do as `derivatives` does, with any functions on the atoms in place of B."""
        spheres = stack.spheres
        functions, atoms = AtomCentred(spheres.scalar, groups, self._fractions), len(self._fractions)
        weighted = spheres.spin_in_columns(2 * stack.weights[:, None, None] * amounts.conj())
        x = spheres.spin_in_columns(x)
        parts = self._layout.threads.map(
            lambda rows: functions.derivatives(rows, weighted @ x[:, rows].swapaxes(1, 2), atoms, strained),
            self._pieces(spheres.scalar),
        )
        both = self._layout.pool.sum(sum(parts, np.zeros((atoms + 3, 3))))
        return Derivatives(-both[:atoms], both[atoms:])
