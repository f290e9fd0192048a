"""Starts that may lead to another minimum. Each is a Hamiltonian, whose lowest states are filled."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from scipy.linalg import block_diag

from ..core.convert import is_cell
from ..stiefel.algebra import Array, Blocks, adjoint, matrix_power
from . import moments, start
from .descent import Descent
from .minima import Minimum

Generator = np.random.Generator
_LOWERED = 0.2  # hartree for a full orbital, so that the order of the levels is that of the occupations
_SWAP_RANGE = 0.1  # hartree: a pair's chance to be swapped falls with its gap over this
_MAGNETIC = 0.3  # the moment from which an atom's spin is worth flipping
_GUESSES = ("sap", "huckel", "1e")


def _orthogonal(size: int, generator: Generator) -> Array:
    q, r = np.linalg.qr(generator.standard_normal((size, size)))
    return q * np.sign(r.diagonal())


def _hund_spin(symbol: str) -> int:
    """Unpaired electrons of the free atom."""
    shells = [(count % (4 * l + 2), 4 * l + 2) for l, count in enumerate(elements.CONFIGURATION[gto.charge(symbol)])]
    return sum(min(count, room - count) for count, room in shells)


class Rivals:
    """Each kind of start returns None where it does not apply."""

    def __init__(self, descent: Descent) -> None:
        self._descent, self._mf, self._form, self._mol = descent, descent.mf, descent.form, descent.mf.mol
        self._s1e = np.asarray(descent.builder.s1e)
        self.has_atoms = self._mol.natm > 0 and self._s1e.shape == (self._mol.nao,) * 2 and not is_cell(self._mol)
        self._has_free_spin = descent.smeared and self._form.spins == 2 and not self._mf.fix_spin
        self._free_atoms: dict[str, Array] = {}

    @property
    def kinds(self) -> dict[str, Callable[[Minimum, Generator, int], Any]]:
        """Stored, these would make a cycle that keeps the run's caches in memory."""
        return {
            "free atoms": self._of_free_atoms,
            "turned shell": self._turned,
            "swapped orbitals": self._swapped,
            "flipped spins": self._flipped,
            "another guess": self._guessed,
            "shaken levels": self._shaken,
            "random": self._random,
        }

    def _per_channel(self, base: Minimum, change: Callable[[int, Array, Array], Array] | None = None) -> Blocks:
        """S C M C* S, where M is the diagonal of the levels, or change(channel, levels, occupations)."""
        form, overlaps, matrices = self._form, self._s1e.reshape(-1, *self._s1e.shape[-2:]), []
        for index, (c, levels, occupations, _) in enumerate(form.channels(base.mo_coeff, base.mo_energy, base.mo_occ)):
            if not self._descent.smeared:
                levels = levels - _LOWERED * occupations / form.capacity
            covariant = overlaps[index % len(overlaps)] @ c
            middle = change(index, levels, occupations) if change else np.diag(levels)
            matrices.append(covariant @ middle @ adjoint(covariant))
        return matrices

    def holding(self, base: Minimum) -> Any:
        """The Hamiltonian that gives `base` back."""
        by_occupation = None if self._descent.smeared else lambda _, levels, occupations: np.diag(-occupations)
        return self._form.nested(self._per_channel(base, by_occupation))

    def _fock(self, dm: Any) -> Any:
        return (self._descent.stand_in or self._descent.builder)(dm).fock

    def _noise(self, generator: Generator, channel: int, base: Minimum, reach: Array) -> Array:
        """A random matrix between the orbitals, drawn among the basis functions so that their signs decide nothing."""
        c = self._form.channels(base.mo_coeff, base.mo_energy, base.mo_occ)[channel].coefficients
        left, _, right = np.linalg.svd(c, full_matrices=False)
        noise = adjoint(left @ right) @ generator.standard_normal((len(c), len(c))) @ (left @ right)
        return (noise + adjoint(noise)) * np.outer(reach, reach) / (np.linalg.norm(reach) or 1.0)

    def _frontier(self, levels: Array, occupations: Array, width: float) -> Array:
        """1 at the edges of the gap, and falling off beyond them."""
        full = occupations > self._form.capacity / 4
        if not full.any() or full.all():
            return np.zeros(len(levels))
        beyond = np.where(full, levels[full].max() - levels, levels - levels[~full].min())
        return np.exp(-((beyond / width) ** 2))

    def _swapped(self, base: Minimum, generator: Generator, _: int) -> Any:
        count = len(self._form.weights)
        chosen = generator.permutation(count)[: generator.integers(1, count + 1)]
        flips = self._has_free_spin and generator.random() < 0.5
        field = generator.choice([-1, 1]) * generator.uniform(0.02, 0.3) * flips  # hartree, between the spins

        def change(channel: int, levels: Array, occupations: Array) -> Array:
            noise = 0.03 * self._noise(generator, channel, base, self._frontier(levels, occupations, 0.3))
            levels, differ = levels.copy(), occupations[:, None] - occupations > 0.2
            if channel in chosen and differ.any() and not flips:
                gaps = np.where(differ, levels - levels[:, None], np.inf)
                pair = list(
                    np.unravel_index(np.argmin(gaps - _SWAP_RANGE * generator.gumbel(size=gaps.shape)), gaps.shape)
                )
                levels[pair] = levels[pair[::-1]]
            return np.diag(levels + field * (0.5 - self._form.spin_of(channel))) + noise

        return self._form.nested(self._per_channel(base, change))

    def _shaken(self, base: Minimum, generator: Generator, _: int) -> Any:
        def change(channel: int, levels: Array, occupations: Array) -> Array:
            return np.diag(levels) + self._noise(generator, channel, base, self._frontier(levels, occupations, 0.5))

        return self._form.nested(self._per_channel(base, change))

    def _random(self, base: Minimum, generator: Generator, _: int) -> Any:
        seed = int(generator.integers(2**32))
        return self._fock(start.random_density(self._mf, self._form, self._s1e, self._descent.x_orth, seed))

    def _guessed(self, base: Minimum, generator: Generator, turn: int) -> Any:
        names = [name for name in _GUESSES if name != self._mf.init_guess and (self.has_atoms or name == "1e")]
        if turn >= len(names):
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dm = self._mf.get_init_guess(self._mol, names[turn])
        except Exception:  # PySCF's guesses fail in many ways for some elements and classes
            return None
        return self._fock(dm if isinstance(dm, np.ndarray) else np.asarray(dm))

    @cached_property
    def _lowdin(self) -> tuple[Array, Array]:
        """S^1/2 and its inverse."""
        regular = self._s1e + 1e-8 * np.eye(len(self._s1e))
        return matrix_power(regular, 0.5), matrix_power(regular, -0.5)

    @cached_property
    def _shells(self) -> dict[tuple[int, int], Array]:
        """For each atom and angular momentum above 0, its functions' indices with axes (radial, m)."""
        mol, shells, starts = self._mol, {}, self._mol.ao_loc_nr()  # type: ignore[var-annotated]
        for shell in range(mol.nbas):
            if (l := mol.bas_angular(shell)) == 1 or (l and not mol.cart):
                rows = np.arange(starts[shell], starts[shell + 1]).reshape(-1, 2 * l + 1)
                shells.setdefault((mol.bas_atom(shell), l), []).append(rows)
        return {key: np.vstack(rows) for key, rows in shells.items()}

    def _turning(self, keys: list[tuple[int, int]], generator: Generator) -> Array:
        matrix = np.eye(self._mol.nao)
        for key in keys:
            mixing = _orthogonal(2 * key[1] + 1, generator)
            for row in self._shells[key]:
                matrix[np.ix_(row, row)] = mixing
        return matrix

    def unevenness(self, base: Minimum) -> dict[tuple[int, int], float]:
        """Of each atom's p, d or f shell: by how much of an orbital its fullest m exceeds its emptiest."""
        if not self.has_atoms:
            return {}
        root, dm = self._lowdin[0], np.asarray(self._mf.make_rdm1(base.mo_coeff, base.mo_occ))
        spins = (root @ (dm if dm.ndim == 3 else dm[None] / 2) @ root).real
        blocks = {key: spins[:, rows[:, :, None], rows[:, None]].sum(axis=1) for key, rows in self._shells.items()}
        return {key: float(np.ptp(np.linalg.eigvalsh(block), axis=1).max()) for key, block in blocks.items()}

    def _turned(self, base: Minimum, generator: Generator, _: int) -> Any:
        """The electrons of an open shell go to other orbitals of that shell."""
        uneven = {key: size**2 * key[1] ** 3 for key, size in self.unevenness(base).items() if size > 0.1}
        if not uneven:
            return None
        chances = np.array(list(uneven.values()))
        key = list(uneven)[generator.choice(len(uneven), p=chances / chances.sum())]
        root, inverse = self._lowdin
        hamiltonians = self._per_channel(base)
        turns = [root @ self._turning([key], generator) @ inverse for _ in hamiltonians]
        turns = turns[:1] * len(turns) if generator.random() < 0.5 else turns
        return self._form.nested([turn @ h @ turn.T for turn, h in zip(turns, hamiltonians, strict=True)])

    def _flipped(self, base: Minimum, generator: Generator, _: int) -> Any:
        """Some magnetic atoms exchange their two spins, such that the total changes little."""
        magnetic = np.flatnonzero(abs(base.magnetic_moments) > _MAGNETIC)
        if not self.has_atoms or self._form.spins == 1 or len(magnetic) < 2:
            return None
        subsets = [s for s in generator.random((20, len(magnetic))) < 0.5 if s.any() and not s.all()]
        subsets = [s for s in subsets if self._has_free_spin or abs(base.magnetic_moments[magnetic[s]].sum()) < 0.75]
        if not subsets:
            return None
        owners = np.repeat(np.arange(self._mol.natm), np.diff(self._mol.aoslice_by_atom()[:, 2:]).ravel())
        flipped = np.isin(owners, magnetic[subsets[0]]) * 1.0
        root, inverse = self._lowdin
        up, down = self._per_channel(base)
        field = root @ ((inverse @ (up - down) @ inverse) * (1 - flipped - flipped[:, None])) @ root
        return np.array([up + down + field, up + down - field]) / 2

    def _of_free_atoms(self, base: Minimum, generator: Generator, _: int) -> Any:
        """Each in its ground state by Hund's rule, turned at random, and with spins opposed between neighbours."""
        mol = self._mol
        if not self.has_atoms or mol.natm == 1:
            return None
        sizes = np.array([_hund_spin(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)])
        for atom, size in enumerate(sizes):
            if (label := mol.atom_symbol(atom)) not in self._free_atoms:
                self._free_atoms[label] = moments.free_atom(mol, label, size)
        signs = generator.choice([-1, 1], (2 * mol.natm + 4, mol.natm))
        coupling = np.exp(-gto.inter_distance(mol)) * np.outer(sizes, sizes) - np.diag(sizes**2)
        frustration = np.einsum("sa,ab,sb->s", signs, coupling, signs) / (coupling.sum() or 1.0)
        best = signs[np.argmin(abs(signs @ sizes - mol.spin) + frustration)]
        atoms = [self._free_atoms[mol.atom_symbol(atom)] for atom in range(mol.natm)]
        total = block_diag(*(atom[0] for atom in atoms))
        spin = block_diag(*(sign * atom[1] for sign, atom in zip(best, atoms, strict=True)))
        turn = self._turning(list(self._shells), generator)
        is_closed = self._form.spins == 1 and not self._form.open_shell
        return self._fock(turn @ (total if is_closed else np.array([total + spin, total - spin]) / 2) @ turn.T)
