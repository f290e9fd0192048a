"""Projects states on the atoms' orbitals, after Löwdin's orthogonalisation as in projwfc.x."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.harmonics import LETTERS, NAMES
from ...core.spin_angle import PAULI, spin_orbit_coefficients
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, Blocks, adjoint, in_double, in_single
from ...symmetry.space_group import Symmetry
from ..basis import stacks
from ..basis.spheres import Spheres
from ..energy.kohn_sham import KohnSham
from ..guess.atomic import AtomicOrbitals
from .spinor_weights import with_own_radials

_DEPENDENT = 1e-6  # an eigenvalue of the overlap of the atomic orbitals
_CHUNK = 1 << 21  # numbers in the rotated matrices of some states


class AtomicOrbital(NamedTuple):
    """Names one orbital of a free atom."""

    atom: int
    symbol: str
    shell: str  # such as 3d
    l: int
    m: int  # of the real harmonic, from -l to l
    number: int  # of the shell, among those of its atom

    @property
    def letter(self) -> str:
        return LETTERS[self.l]

    @property
    def harmonic(self) -> str:
        """The name of its angular part, such as dxy."""
        return NAMES[self.l * self.l + self.l + self.m]


def atomic_orbitals(ks: KohnSham) -> list[AtomicOrbital]:
    """List the orbitals in the order of `AtomicOrbitals.functions`: by species, atom, shell and m."""
    structure, free = ks.model.structure, ks.basis.free_atoms
    return [
        AtomicOrbital(int(atom), structure.symbols[atom], shell.label, l, m, index)
        for kind, atoms in structure.species().items()
        for atom in atoms
        for index, (shell, l) in enumerate(zip(free[kind].shells, free[kind].orbitals.ls, strict=True))
        for m in range(-l, l + 1)
    ]


def grouped(orbitals: Sequence[AtomicOrbital], key: Callable[[AtomicOrbital], Hashable]) -> dict[Any, list[int]]:
    """Collect the places of the orbitals that share a key, in the order of atom, l and m."""
    groups: dict[Any, list[int]] = {}
    for place in sorted(range(len(orbitals)), key=lambda place: (orbitals[place].atom, *orbitals[place][3:])):
        groups.setdefault(key(orbitals[place]), []).append(place)
    return groups


class _Shell(NamedTuple):
    """Locates one shell of a species among the atomic orbitals."""

    atoms: Array
    l: int
    places: Array  # (atom, m)


def _shells(ks: KohnSham) -> list[_Shell]:
    shells, start = [], 0
    for kind, atoms in ks.model.structure.species().items():
        ls = ks.basis.free_atoms[kind].orbitals.ls
        sizes = 2 * np.array(ls) + 1
        places = start + np.arange(len(atoms) * sizes.sum()).reshape(len(atoms), -1)
        shells += [_Shell(atoms, l, own) for l, own in zip(ls, np.split(places, sizes.cumsum()[:-1], 1), strict=True)]
        start += places.size
    return shells


class Projection:
    """Finds a state's share in each of some groups of atomic orbitals.

    Args:
        groups: by any key, the places of a group's orbitals in `atomic_orbitals`.
        over_star: whether a k-point stands for its star. A share is then the mean over the rotated states.
    """

    def __init__(self, ks: KohnSham, groups: Mapping[Any, Sequence[int]], over_star: bool = True) -> None:
        self.keys, self._shells = list(groups), _shells(ks)
        free, kinds = ks.basis.free_atoms, ks.model.structure.kinds
        norms = [free[kinds[orbital.atom]].shells[orbital.number].norm for orbital in atomic_orbitals(ks)]
        self._scales = np.abs(norms, dtype=np.float32) ** -0.5  # some files' orbitals are not normalised
        self._sums = np.zeros((sum(shell.places.size for shell in self._shells), len(groups)))
        for column, places in enumerate(groups.values()):
            self._sums[places, column] = 1.0
        symmetry = Symmetry(ks.model.structure, ks.basis.symmetry.operations)
        self._symmetry = symmetry if over_star and symmetry.order > 1 else None

    def _over_star(self, symmetry: Symmetry, shell: _Shell, amplitudes: Array) -> Array:
        """Average |amplitude|^2 over the space group. Axes: (state, atom, m, spin).

        A rotation mixes the m, so their density matrix is turned. If no group tells them apart, its trace will do.
        """
        sums = self._sums[shell.places]
        if (sums == sums[:, :1]).all():
            means = np.sum(abs(amplitudes) ** 2, axis=3).mean(axis=2)[..., None, None]
            return symmetry.matrices(shell.atoms, (0,), means)[..., 0]
        matrices = (amplitudes @ adjoint(amplitudes)).real  # time reversal cancels the rest
        return np.einsum("samm->sam", symmetry.matrices(shell.atoms, (shell.l,), matrices))

    def _weights(self, amplitudes: Array) -> Array:
        """Turn amplitudes with axes (state, orbital, spin) into shares of single orbitals."""
        weights = np.sum(abs(amplitudes) ** 2, axis=2)
        if symmetry := self._symmetry:
            operations = max(len(symmetry.rotations.rotations), len(symmetry.translations.rotations))
            for shell in self._shells:
                longest = max(_CHUNK // (operations * shell.places.size * (2 * shell.l + 1)), 1)
                for part in bounded_slices(len(weights), longest, 1):
                    weights[part, shell.places] = self._over_star(symmetry, shell, amplitudes[part, shell.places])
        return weights

    def _of_amplitudes(self, amplitudes: Array) -> Array:
        return self._weights(amplitudes) @ self._sums

    def shares(self, ks: KohnSham, spheres: Spheres, functions: Array, states: Array) -> Array:
        """Project states on the atomic orbitals in `functions`. Axes: (member, band, group)."""
        functions = functions * self._scales.repeat(spheres.spinor)
        functions = with_own_radials(ks, spheres, functions) if ks.basis.settings.spin_orbit else functions
        algebra, weighted = ks.basis.layout.algebra, ks.projectors.weighted(spheres, functions)
        # To normalise the Bloch sums first would give another basis, with p character at the bottom of an s band.
        values, vectors = np.linalg.eigh(in_double(algebra.gram(functions, weighted)))
        roots = (values > _DEPENDENT) / np.sqrt(np.maximum(values, _DEPENDENT))
        amplitudes = vectors * roots[:, None] @ adjoint(vectors) @ algebra.gram(weighted, states)
        amplitudes = amplitudes.swapaxes(1, 2).reshape(-1, len(self._sums), spheres.spinor)
        return self._of_amplitudes(amplitudes).reshape(len(states), states.shape[2], -1)

    def of_ground_state(self, ks: KohnSham, coefficients: Blocks) -> Blocks:
        """Project the whole orbitals of each channel, on all processes together. Axes of each: (band, group)."""
        basis, fractions = ks.basis, ks.model.structure.fractions
        with ks.working():
            atomic, blocks = AtomicOrbitals(ks), stacks.stacked(basis.stacks, basis.layout.mine(coefficients))
            parts = [
                self.shares(ks, stack.spheres, atomic.functions(stack.spheres, fractions), in_single(x))
                for stack, x in zip(basis.stacks, blocks, strict=True)
            ]
            return basis.layout.across.join(stacks.small_by_channel(parts))


class ProjectionByJ(Projection):
    """Splits a spinor's share in each group, whose orbitals have one l, by j. `keys` pairs each key with a j."""

    def __init__(self, ks: KohnSham, groups: Mapping[Any, Sequence[int]], over_star: bool = True) -> None:
        if not ks.basis.settings.spin_orbit:
            raise ValueError("a projection on j needs spin-orbit coupling: give spin_orbit=True")
        super().__init__(ks, groups, over_star)
        orbitals = atomic_orbitals(ks)
        doubled = [(key, 2 * orbitals[places[0]].l + sign) for key, places in groups.items() for sign in (-1, 1)]
        self._exists = np.array([twice_j > 0 for _, twice_j in doubled])
        self.keys = [(key, f"{twice_j}/2") for key, twice_j in doubled if twice_j > 0]

    def _of_amplitudes(self, amplitudes: Array) -> Array:
        upper = np.zeros_like(amplitudes)
        for shell in self._shells:
            f = spin_orbit_coefficients((shell.l,), (shell.l + 0.5,))
            upper[:, shell.places] = np.einsum("smtn,xant->xams", f, amplitudes[:, shell.places], optimize=True)
        parts = [self._weights(part) @ self._sums for part in (amplitudes - upper, upper)]
        return np.stack(parts, axis=2).reshape(len(amplitudes), -1)[:, self._exists]


class SpinProjection(Projection):
    """Finds the spin vector of a spinor's part in each group. No star is averaged. Its last axis is (group, xyz)."""

    def _of_amplitudes(self, amplitudes: Array) -> Array:
        spins = np.einsum("nos,xst,not->nxo", amplitudes.conj(), PAULI, amplitudes, optimize=True).real
        return (spins @ self._sums).swapaxes(1, 2).reshape(len(amplitudes), -1)
