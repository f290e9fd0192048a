"""Adds DFT+U in Dudarev's form (PRB 57, 1505, 1998): E = U/2 tr n (1 - n), for each spin and each atom's shell.

n = sum_i f_i <p|S|x_i><x_i|S|p>. The p are the atomic orbitals A, or else A O^-1/2 with O = A*SA over all shells.
J0 (Himmetoglu et al., PRB 84, 115108, 2011) makes that (U - J0)/2 tr n (1 - n) + J0/2 tr n n', where n' is the other
spin's. The potentials alpha and beta add (alpha +- beta) tr n.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core import checks, shell_occupations
from ...core.harmonics import expand_shells
from ...pseudo.atom import PseudoAtom
from ...stiefel.algebra import Array, Blocks, Rows, adjoint
from ..basis.atom_centred import AtomCentred, Group
from ..basis.derivatives import Derivatives
from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..fields.field import Field, PotentialSum
from ..fields.precision import Precisions
from ..physics.model import Model
from .base import AuxiliaryTerm, Memory

_LOOKS_LIKE_EV = 1.0  # hartree
_DEPENDENT = 1e-9  # an eigenvalue of O


class Manifold(NamedTuple):
    """Describes the Hubbard shell on each atom of one species."""

    atoms: Array
    l: int
    electrons: float  # in the free atom
    places: Array  # among the rows of n, with axes (atom, m)

    def blocks(self) -> tuple[slice, Array, Array]:
        """Return the index that picks this species' matrices. Their axes are (spin, atom, m, m)."""
        return slice(None), self.places[:, :, None], self.places[:, None]


def _shells_with_u(model: Model, atoms: Mapping[str, PseudoAtom]) -> dict[str, int]:
    """Find the index of the Hubbard shell of each species that has one."""
    stated, elements, shells = model.hubbard or {}, model.structure.elements(), {}
    for key, (_, u) in stated.items():
        if key not in (present := [*elements, *elements.values()]):
            raise ValueError(f"hubbard names {key!r:.20}, of which there is no atom{checks.suggestion(key, present)}")
        if abs(u) >= _LOOKS_LIKE_EV:
            warnings.warn(f"U={u:g} for {key} is in hartree: if you meant eV, give {u / 27.211386:.4f}", stacklevel=2)
    for kind, symbol in elements.items():
        if not (entry := stated.get(kind) or stated.get(symbol)):
            continue
        if (index := atoms[kind].find(entry[0])) is not None:
            shells[kind] = index
        elif entry[1] or kind == symbol or symbol not in stated:  # else it only exempts a species from its element's U
            labels = ", ".join(shell.label for shell in atoms[kind].shells)
            raise ValueError(f"hubbard names the shell {entry[0]} of {kind}, whose pseudopotential has {labels}")
    for atom in np.flatnonzero(model.hubbard_parameters.corrected):
        if (kind := model.structure.kinds[atom]) not in shells:
            raise ValueError(
                f"atom {atom} ({kind}) has a J0, an alpha, a beta or a V, and hubbard names no shell of it: "
                "give it one, with a U of 0 if need be"
            )
    return shells


class Hubbard(AuxiliaryTerm):
    """Applies DFT+U. Its auxiliary density holds the occupation matrices n of all atoms along one diagonal."""

    name = "hubbard"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return bool(model.hubbard) and model.spin.spinor == 1

    @classmethod
    def check(cls, model: Model) -> None:
        if model.hubbard_parameters.beta.any() and not model.spin.is_polarised:
            raise ValueError("hubbard_beta tells the spins apart, and needs initial moments or spin")

    @classmethod
    def memory(cls, basis: PlaneWaveBasis) -> Memory:
        extent = basis.extent
        atomic_orbitals = extent.column_bytes * 16 * basis.model.spin.spinor * len(basis.model.structure.symbols)
        # S p in both precisions, and five arrays of all atomic orbitals for each thread's stack
        return Memory(other_bytes=atomic_orbitals * (0.7 * extent.kpoints + 5 * extent.threads))

    def __init__(self, basis: PlaneWaveBasis, projectors: Projectors) -> None:
        super().__init__(basis, projectors)
        structure, pseudos, atoms = basis.model.structure, basis.model.pseudos, basis.free_atoms
        shells = _shells_with_u(basis.model, atoms)
        if all(pseudos[kind].orbitals for kind in shells):  # as in pw.x, a file without orbitals then adds none
            atoms = {kind: atoms[kind] for kind, pseudo in pseudos.items() if pseudo.orbitals or not pseudo.source}
        self._orthogonal = orthogonal = basis.model.hubbard_projectors == "ortho-atomic"
        self._fractions, self._symmetry = structure.fractions, basis.symmetry
        self._groups: list[Group] = []
        self.manifolds: list[Manifold] = []
        columns: list[int] = []  # of each p among A
        scales: list[float] = []  # of each A to unit norm
        for kind, members in structure.species().items():
            if kind not in (atoms if orthogonal else shells):
                continue
            atom, start = atoms[kind], len(scales)
            self._groups.append(Group(atom.orbitals, members))
            of_function = np.tile(expand_shells(atom.orbitals.ls)[0], len(members))
            scales += [atom.shells[shell].norm ** -0.5 for shell in of_function]
            if kind in shells:
                shell = shells[kind]
                mine = start + np.flatnonzero(of_function == shell)
                places = len(columns) + np.arange(len(mine)).reshape(len(members), -1)
                self.manifolds.append(Manifold(members, atom.orbitals.ls[shell], atom.shells[shell].electrons, places))
                columns += mine.tolist()
        spinor, self.size = self._spin.spinor, len(columns)
        self._columns = np.add.outer(spinor * np.array(columns, int), np.arange(spinor)).ravel()
        self._scales = np.repeat(scales, spinor)
        self.places = {int(a): own for m in self.manifolds for a, own in zip(m.atoms, m.places, strict=True)}
        self._u, self._j0, self._alpha, self._beta = self._parameters_of_rows()
        self._stated = shell_occupations.by_atom(basis.settings.hubbard_occupations, structure)
        self._check_stated()
        self.release()

    def _parameters_of_rows(self) -> Array:
        """Return U, J0, alpha and beta for each p. Equivalent atoms get the mean of their U."""
        on_site, rows = self._basis.model.hubbard_parameters.on_site, np.zeros((4, self.size))
        for atom, places in self.places.items():
            rows[:, places] = on_site[atom, :, None]
        if self._basis.model.hubbard_parameters.has_own_u:
            rows[0] = self.symmetrised(np.array([np.diag(rows[0])] * self._spin.components))[0].diagonal()
        return rows

    def _check_stated(self) -> None:
        for atom, matrices in self._stated.items():
            given = f"hubbard_occupations gives atom {atom} ({self._basis.model.structure.kinds[atom]})"
            if atom not in self.places:
                raise ValueError(f"{given} occupations, and hubbard gives it no shell")
            if len(self.places[atom]) != matrices.shape[1]:
                raise ValueError(f"{given} {matrices.shape[1]} orbitals, and its shell has {len(self.places[atom])}")
            if not self._spin.is_polarised and not np.allclose(*matrices):
                raise ValueError(f"{given} unequal spins, which need initial moments or spin")
        structure, eigenvalues = self._basis.model.structure, self._basis.settings.hubbard_eigenvalues
        for atom, rows in shell_occupations.by_atom(eigenvalues, structure, "starting_ns_eigenvalue").items():
            if (most := int(rows[:, 1].max()) + 1) > (size := len(self.places.get(atom, ()))):
                raise ValueError(
                    f"starting_ns_eigenvalue sets eigenvalue {most} of {structure.kinds[atom]}, "
                    f"which has {size} orbitals with a U"
                )

    def release(self) -> None:
        self._kept: dict[Spheres, Precisions] = {}

    def _atomic(self, spheres: Spheres) -> tuple[Array, Array, Array, Array]:
        """Return A, SA, and the eigenvalues and eigenvectors of O."""
        bras = AtomCentred(spheres.scalar, self._groups, self._fractions).bras(spheres.dtype())
        functions = np.ascontiguousarray(spheres.for_each_spin(adjoint(bras)) * self._scales)
        weighted = self._projectors.weighted(spheres, functions, exactly=True)
        if not self._orthogonal:
            return functions, weighted, np.ones((1, len(self._scales))), np.eye(len(self._scales))[None]
        values, vectors = np.linalg.eigh(self._layout.algebra.gram(functions, weighted))
        if values.min() < _DEPENDENT:
            raise ValueError(
                "the atomic orbitals are dependent at this ecut: raise it, or use atomic hubbard_projectors"
            )
        return functions, weighted, values, vectors

    def _mixing(self, values: Array, vectors: Array) -> Array:
        """Return C in p = A C, which is Löwdin's O^-1/2 for ortho-atomic projectors."""
        return vectors / np.sqrt(values)[:, None] @ adjoint(vectors[:, self._columns])

    def _duals(self, spheres: Spheres, like: Array) -> Array:
        """Return S p."""
        if spheres not in self._kept:
            _, weighted, values, vectors = self._atomic(spheres)
            self._kept[spheres] = Precisions(weighted @ self._mixing(values, vectors))
        return self._kept[spheres].like(like)

    def orbitals(self, spheres: Spheres) -> Array:
        """Return p."""
        functions, _, values, vectors = self._atomic(spheres)
        return functions @ self._mixing(values, vectors)

    def overlaps(self, stack: Stack, x: Array) -> Array:
        """Return <p|S|x>. Axes: (member, p, orbital)."""
        return self._layout.algebra.gram(self._duals(stack.spheres, x), x)

    def symmetrised(self, matrices: Array) -> Array:
        """Average the occupation matrices over the space group."""
        result = np.zeros(matrices.shape, np.result_type(matrices, float))
        for manifold in self.manifolds:
            blocks = manifold.blocks()
            result[blocks] = self._symmetry.matrices(manifold.atoms, (manifold.l,), matrices[blocks])
        return result

    def projected(self, stack: Stack, x: Array, occupations: Array) -> Array:
        """Return one spin's density matrix between all the p, with the k-points' weights. Axes: (member, p, p)."""
        overlaps = self.overlaps(stack, x)
        weights = (stack.weights[:, None] * occupations * self._spin.share_of_one_spin)[:, None]
        return overlaps * weights @ adjoint(overlaps)

    def auxiliary_density(self, orbitals: Sequence[Array], occupations: Blocks) -> Array:
        stacks = self._basis.stacks

        def part(block: int) -> Array:
            matrix = self.projected(stacks[block], orbitals[block], occupations[block]).sum(axis=0).real
            return self._spin.from_channel(stacks[block].spin, matrix)

        return self.symmetrised(self._layout.across.sum(self._basis.schedule.add_up(part, range(len(stacks)))))

    def first_occupations(self, moments: Array, generator: np.random.Generator | None) -> Array:
        """Guess spherical occupations, by Hund's rule where an atom has a moment. A generator fills at random.

        Stated occupations take the place of either.
        """
        return self.with_stated(self._by_hunds_rule(moments[:, 2], self._spin.components, generator))

    def _by_hunds_rule(self, moments: Array, spins: int, generator: np.random.Generator | None) -> Array:
        result = np.zeros((spins, self.size, self.size))
        for manifold in self.manifolds:
            size = 2 * manifold.l + 1
            for atom, places in zip(manifold.atoms, manifold.places, strict=True):
                excess = np.sign(moments[atom]) * min(manifold.electrons, 2 * size - manifold.electrons)
                for matrix, sign in zip(result, (1, -1), strict=False):
                    count = (manifold.electrons + sign * excess) / 2
                    block = count / size * np.eye(size)
                    if generator:
                        filled = np.linalg.qr(generator.standard_normal((size, size)))[0][:, : round(count)]
                        block = filled @ filled.T
                    matrix[np.ix_(places, places)] = block
        return result

    def of_atoms(self, auxiliary: Array) -> dict[int, Array]:
        """Return each atom's occupation matrices. Axes: (spin, m, m), always with both spins."""
        matrices = self._spin.up_and_down(auxiliary)
        return {atom: matrices[:, places[:, None], places] for atom, places in sorted(self.places.items())}

    def with_stated(self, matrices: Array) -> Array:
        """Put in the occupations that are stated for some atoms, and symmetrise."""
        result = matrices.copy()
        for atom, stated in self._stated.items():
            result[:, self.places[atom][:, None], self.places[atom]] = stated[: len(result)]
        return self.symmetrised(result)

    @property
    def effective_u(self) -> Array:
        """U - J0 for each p."""
        return self._u - self._j0

    def equivalent_shells(self) -> Array:
        """Mark the p of each set of atoms that the symmetry makes alike. Axes: (set, p)."""
        sets: list[Array] = []
        for places in self.places.values():
            if not any(members[places[0]] for members in sets):
                marked = np.diag(np.isin(range(self.size), places).astype(float))
                sets.append(self.symmetrised(np.array([marked] * self._spin.components)).sum(axis=0).diagonal() > 1e-9)
        return np.array(sets)

    def response(self, occupations: Array) -> Array:
        """Return the part of the potential that is linear in the occupation matrices."""
        return self._j0[:, None] * occupations[::-1] - self.effective_u[:, None] * occupations

    def evaluate(self, density: Field, auxiliary: Array, potential: PotentialSum) -> tuple[float, Array]:
        signs = np.array([1, -1])[: len(auxiliary), None]
        linear = (self.effective_u / 2 + self._alpha + signs * self._beta)[..., None] * np.eye(self.size)
        response = self.response(auxiliary)
        return float(np.sum((linear + response / 2) * auxiliary)) / self._spin.share_of_one_spin, linear + response

    def apply(self, stack: Stack, x: Array, auxiliary_potential: Array, out: Array) -> None:
        self.apply_matrix(stack, x, auxiliary_potential[stack.spin], out)

    def apply_matrix(self, stack: Stack, x: Array, matrix: Array, out: Array) -> None:
        """Add S p V p* S x to `out`, for a potential V between all the p."""
        duals = self._duals(stack.spheres, x)
        amounts = (matrix @ self._layout.algebra.gram(duals, x)).astype(x.dtype)

        def task(rows: Rows) -> None:
            out[rows] += duals[rows] @ amounts

        self._layout.algebra.over_rows(task, out)

    def orbital_derivatives(
        self, stack: Stack, x: Array, occupations: Array, auxiliary_potential: Array
    ) -> Derivatives:
        return self.derivatives_of_matrix(stack, x, occupations, auxiliary_potential[stack.spin])

    def derivatives_of_matrix(self, stack: Stack, x: Array, occupations: Array, matrix: Array) -> Derivatives:
        """Return the derivatives that come through A and S, which move with the atoms, for a potential V between the p.

        With Y = A*SX the energy changes by 2 Re tr(M* d(C*Y)), where M = V C*Y f.
        """
        spheres, projectors = stack.spheres, self._projectors
        functions, weighted, values, vectors = self._atomic(spheres)
        mixing, overlaps = self._mixing(values, vectors), self._layout.algebra.gram(weighted, x)
        pulls = matrix @ adjoint(mixing) @ overlaps * occupations[:, None]
        direct, through_overlap = x @ adjoint(mixing @ pulls), np.zeros_like(functions)
        if self._orthogonal:  # d(O^-1/2) is dO times these divided differences, in the eigenvectors of O
            roots = np.sqrt(values)[..., None]
            differences = -1 / (roots * adjoint(roots) * (roots + adjoint(roots)))
            half = adjoint(vectors) @ overlaps @ adjoint(pulls) @ vectors[:, self._columns]
            through_overlap = functions @ (vectors @ (differences * (half + adjoint(half))) @ adjoint(vectors))
        partners = projectors.weighted(spheres, direct + through_overlap, exactly=True)
        parts = [projectors.moved(self._groups, stack, partners, np.diag(self._scales)[None])]
        if projectors.augmented:
            pair = functions, direct + through_overlap / 2
            for first, second in (pair, pair[::-1]):
                amounts = projectors.weigh(projectors.charges, projectors.overlaps(spheres, second))
                parts.append(projectors.derivatives(stack, first, amounts))
        return Derivatives(*(sum(values) for values in zip(*parts, strict=True)))
