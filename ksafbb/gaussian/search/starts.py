"""Generates starts that may lead to another minimum. Each is a Hamiltonian, whose lowest states are then occupied."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from scipy.linalg import block_diag

from ...core.convert import is_cell
from ...stiefel.algebra import Array, Blocks, adjoint
from ..orbitals import moments
from ..orbitals.channels import Orbitals
from ..solver.descent import Descent
from ..solver.first_orbitals import random_density
from ..solver.minima import Minimum
from .transfers import Transfer, shell_transfers

Generator = np.random.Generator
Shell = tuple[int, int]  # an atom and an angular momentum

_LEVEL_SHIFT = 0.2  # hartree, by which a full orbital is lowered, so that the levels have the order of the occupations
_SWAP_RANGE = 0.1  # hartree: a pair's chance to be swapped falls with its gap over this
_MAGNETIC = 0.3  # the moment from which an atom's spin is worth flipping
_GUESSES = ("sap", "huckel", "1e")


def _random_orthogonal(size: int, generator: Generator) -> Array:
    """Draw from the Haar measure, by QR decomposition of a Gaussian matrix."""
    q, r = np.linalg.qr(generator.standard_normal((size, size)))
    return q * np.sign(r.diagonal())


def _hund_spin(symbol: str) -> int:
    """Count the unpaired electrons of the free atom, by Hund's first rule."""
    unpaired = 0
    for l, electrons in enumerate(elements.CONFIGURATION[gto.charge(symbol)]):
        places = 4 * l + 2
        unpaired += min(electrons % places, places - electrons % places)
    return unpaired


class StartGenerator:
    """Makes each kind of start from `base`, the lowest minimum so far. A kind that does not apply returns None."""

    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        self._mf = descent.mf
        self._layout = descent.layout
        self._mol = mol = descent.mf.mol
        self._s1e = np.asarray(descent.builder.s1e)
        self.has_molecular_aos = mol.natm > 0 and self._s1e.shape == (mol.nao, mol.nao) and not is_cell(mol)
        self._has_free_spin = descent.is_smeared and self._layout.spins == 2 and not self._mf.fix_spin
        self._free_atom_densities: dict[str, Array] = {}

    def make(self, kind: str, base: Minimum, generator: Generator, repeat: int) -> Any:
        """Make a start of the named kind. `repeat` counts the earlier rounds through all kinds."""
        makers = {
            "free atoms": self._free_atoms,
            "rotated shell": self._rotated_shell,
            "swapped orbitals": self._swapped_orbitals,
            "flipped spins": self._flipped_spins,
            "mixed orbitals": self._mixed_orbitals,
            "random": self._random,
        }
        return self._named_guess(repeat) if kind == "another guess" else makers[kind](base, generator)

    def _channels(self, base: Minimum) -> list[Orbitals]:
        return self._layout.from_pyscf(base.mo_coeff, base.mo_energy, base.mo_occ)

    def _hamiltonians(self, base: Minimum, matrix_of: Callable[[int, Array, Array], Array] | None = None) -> Blocks:
        """Return S C M C* S for each channel. M is matrix_of(channel, levels, occupations), or else diag(levels)."""
        overlaps = self._s1e.reshape(-1, *self._s1e.shape[-2:])
        hamiltonians = []
        for channel, (coefficients, levels, occupations, _) in enumerate(self._channels(base)):
            if not self._descent.is_smeared:
                levels = levels - _LEVEL_SHIFT * occupations / self._layout.max_occupation
            covariant = overlaps[channel % len(overlaps)] @ coefficients
            matrix = matrix_of(channel, levels, occupations) if matrix_of else np.diag(levels)
            hamiltonians.append(covariant @ matrix @ adjoint(covariant))
        return hamiltonians

    def parent_hamiltonian(self, base: Minimum) -> Any:
        """Return a Hamiltonian whose ground state is `base` itself."""
        by_occupation = None if self._descent.is_smeared else lambda _, levels, occupations: np.diag(-occupations)
        return self._layout.nest(self._hamiltonians(base, by_occupation))

    def _fock(self, dm: Any) -> Any:
        return (self._descent.stand_in or self._descent.builder)(dm).fock

    def _random_coupling(self, generator: Generator, channel: int, base: Minimum, weights: Array) -> Array:
        """Draw a Hermitian matrix between the weighted orbitals, in the AO basis so that their signs decide nothing."""
        coefficients = self._channels(base)[channel].coefficients
        left, _, right = np.linalg.svd(coefficients, full_matrices=False)
        orthonormal = left @ right
        noise = adjoint(orthonormal) @ generator.standard_normal((len(coefficients),) * 2) @ orthonormal
        return (noise + adjoint(noise)) * np.outer(weights, weights) / (np.linalg.norm(weights) or 1.0)

    def _weights_near_gap(self, levels: Array, occupations: Array, width: float) -> Array:
        """Weight the HOMO and the LUMO with 1, and the orbitals beyond them with a Gaussian of `width` hartree."""
        occupied = occupations > self._layout.max_occupation / 4
        if not occupied.any() or occupied.all():
            return np.zeros(len(levels))
        distances = np.where(occupied, levels[occupied].max() - levels, levels - levels[~occupied].min())
        return np.exp(-((distances / width) ** 2))

    def _swapped_orbitals(self, base: Minimum, generator: Generator) -> Any:
        """Swap a full and an empty level near the gap in some channels, or split the spins if the moment is free."""
        count = len(self._layout.channel_weights)
        chosen = generator.permutation(count)[: generator.integers(1, count + 1)]
        splits_spins = self._has_free_spin and generator.random() < 0.5
        splitting = generator.choice([-1, 1]) * generator.uniform(0.02, 0.3)  # hartree; drawn even if unused
        if not splits_spins:
            splitting = 0.0

        def matrix_of(channel: int, levels: Array, occupations: Array) -> Array:
            weights = self._weights_near_gap(levels, occupations, 0.3)
            coupling = 0.03 * self._random_coupling(generator, channel, base, weights)
            levels = levels.copy()
            is_fuller = occupations[:, None] - occupations > 0.2
            if channel in chosen and is_fuller.any() and not splits_spins:
                gaps = np.where(is_fuller, levels - levels[:, None], np.inf)
                # The Gumbel-max trick draws a pair with a chance of exp(-gap / range).
                drawn = np.argmin(gaps - _SWAP_RANGE * generator.gumbel(size=gaps.shape))
                pair = list(np.unravel_index(drawn, gaps.shape))
                levels[pair] = levels[pair[::-1]]
            return np.diag(levels + splitting * (0.5 - self._layout.spin_of(channel))) + coupling

        return self._layout.nest(self._hamiltonians(base, matrix_of))

    def _mixed_orbitals(self, base: Minimum, generator: Generator) -> Any:
        """Couple the valence orbitals by a random matrix."""

        def matrix_of(channel: int, levels: Array, occupations: Array) -> Array:
            weights = self._weights_near_gap(levels, occupations, 0.5)
            return np.diag(levels) + self._random_coupling(generator, channel, base, weights)

        return self._layout.nest(self._hamiltonians(base, matrix_of))

    def _random(self, base: Minimum, generator: Generator) -> Any:
        seed = int(generator.integers(2**32))
        return self._fock(random_density(self._mf, self._layout, self._s1e, self._descent.x_orth, seed))

    def _named_guess(self, index: int) -> Any:
        """Start from one of PySCF's guesses that the run has not used."""
        names = [name for name in _GUESSES if name != self._mf.init_guess and (self.has_molecular_aos or name == "1e")]
        if index >= len(names):
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dm = self._mf.get_init_guess(self._mol, names[index])
        except Exception:  # PySCF's guesses fail in many ways for some elements and classes
            return None
        return self._fock(np.asanyarray(dm))

    @cached_property
    def _lowdin_roots(self) -> tuple[Array, Array]:
        return moments.lowdin_roots(self._s1e)

    @cached_property
    def _shell_aos(self) -> dict[Shell, Array]:
        """Index the AOs of each atom's p, d, f and higher shells. Axes: (radial function, m)."""
        mol = self._mol
        offsets = mol.ao_loc_nr()
        shells: dict[Shell, list[Array]] = {}
        for index in range(mol.nbas):
            l = mol.bas_angular(index)
            if l == 1 or (l and not mol.cart):
                aos = np.arange(offsets[index], offsets[index + 1]).reshape(-1, 2 * l + 1)
                shells.setdefault((mol.bas_atom(index), l), []).append(aos)
        return {shell: np.vstack(aos) for shell, aos in shells.items()}

    def _random_shell_rotation(self, shells: list[Shell], generator: Generator) -> Array:
        """Return an AO matrix that mixes the m components of each of these shells at random."""
        rotation = np.eye(self._mol.nao)
        for atom, l in shells:
            mixing = _random_orthogonal(2 * l + 1, generator)
            for aos in self._shell_aos[atom, l]:
                rotation[np.ix_(aos, aos)] = mixing
        return rotation

    def shell_anisotropy(self, base: Minimum) -> dict[Shell, float]:
        """Return the spread of each shell's Löwdin occupation numbers, in the spin where it is larger."""
        if not self.has_molecular_aos:
            return {}
        root, _ = self._lowdin_roots
        dm = np.asarray(self._mf.make_rdm1(base.mo_coeff, base.mo_occ))
        by_spin = (root @ (dm if dm.ndim == 3 else dm[None] / 2) @ root).real
        spreads = {}
        for shell, aos in self._shell_aos.items():
            occupation_matrices = by_spin[:, aos[:, :, None], aos[:, None]].sum(axis=1)  # (spin, m, m)
            spreads[shell] = float(np.ptp(np.linalg.eigvalsh(occupation_matrices), axis=1).max())
        return spreads

    def shell_transfers(self, base: Minimum) -> list[Transfer]:
        """List the moves of an electron between a metal's valence shells. With smearing, descents make them."""
        if not self.has_molecular_aos or self._layout.is_generalised or self._descent.is_smeared:
            return []
        return shell_transfers(self._mol, self._channels(base), self._lowdin_roots[0])

    def transferred_electron(self, base: Minimum, transfer: Transfer) -> Any:
        """Return a Hamiltonian whose ground state is `base`, with the occupations of two orbitals exchanged."""

        def matrix_of(channel: int, levels: Array, occupations: Array) -> Array:
            occupations = occupations.copy()
            if channel == transfer.channel:
                occupations[[transfer.donor, transfer.acceptor]] = occupations[[transfer.acceptor, transfer.donor]]
            return np.diag(-occupations)

        return self._layout.nest(self._hamiltonians(base, matrix_of))

    def _rotated_shell(self, base: Minimum, generator: Generator) -> Any:
        """Move the electrons of one open shell to other orbitals of that shell."""
        spreads = self.shell_anisotropy(base)
        open_shells = [shell for shell, spread in spreads.items() if spread > 0.1]
        if not open_shells:
            return None
        chances = np.array([spreads[atom, l] ** 2 * l**3 for atom, l in open_shells])
        shell = open_shells[generator.choice(len(open_shells), p=chances / chances.sum())]
        root, inverse_root = self._lowdin_roots
        hamiltonians = self._hamiltonians(base)
        rotations = [root @ self._random_shell_rotation([shell], generator) @ inverse_root for _ in hamiltonians]
        if generator.random() < 0.5:  # both spins alike
            rotations = rotations[:1] * len(rotations)
        return self._layout.nest([r @ h @ r.T for r, h in zip(rotations, hamiltonians, strict=True)])

    def _flipped_spins(self, base: Minimum, generator: Generator) -> Any:
        """Reverse the exchange splitting on some magnetic atoms, such that the total moment changes little."""
        magnetic = np.flatnonzero(abs(base.magnetic_moments) > _MAGNETIC)
        if not self.has_molecular_aos or self._layout.spins == 1 or len(magnetic) < 2:
            return None
        masks = generator.random((20, len(magnetic))) < 0.5
        subsets = [magnetic[mask] for mask in masks if mask.any() and not mask.all()]
        subsets = [atoms for atoms in subsets if self._has_free_spin or abs(base.magnetic_moments[atoms].sum()) < 0.75]
        if not subsets:
            return None
        flipped = np.isin(moments.atom_of_each_ao(self._mol), subsets[0]).astype(float)
        signs = 1 - flipped - flipped[:, None]  # -1 among the flipped AOs, 1 among the others, and 0 between them
        root, inverse_root = self._lowdin_roots
        up, down = self._hamiltonians(base)
        splitting = root @ ((inverse_root @ (up - down) @ inverse_root) * signs) @ root
        return np.array([up + down + splitting, up + down - splitting]) / 2

    def _antiparallel_signs(self, spins: Array, generator: Generator) -> Array:
        """Draw patterns of up and down. Return the one that best gives the Mole's spin and opposes neighbours."""
        mol = self._mol
        patterns = generator.choice([-1, 1], (2 * mol.natm + 4, mol.natm))
        coupling = np.exp(-gto.inter_distance(mol)) * np.outer(spins, spins) - np.diag(spins**2)
        ising_energies = np.einsum("sa,ab,sb->s", patterns, coupling, patterns) / (coupling.sum() or 1.0)
        return patterns[np.argmin(abs(patterns @ spins - mol.spin) + ising_energies)]

    def _free_atoms(self, base: Minimum, generator: Generator) -> Any:
        """Superpose free atoms in their Hund's-rule states, rotated at random, with neighbouring spins opposed."""
        mol = self._mol
        if not self.has_molecular_aos or mol.natm == 1:
            return None
        spins = np.array([_hund_spin(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)])
        labels = [mol.atom_symbol(atom) for atom in range(mol.natm)]
        for label, unpaired in zip(labels, spins, strict=True):
            if label not in self._free_atom_densities:
                self._free_atom_densities[label] = moments.free_atom_density(mol, label, unpaired)
        densities = [self._free_atom_densities[label] for label in labels]
        signs = self._antiparallel_signs(spins, generator)
        total = block_diag(*(density[0] for density in densities))
        spin = block_diag(*(sign * density[1] for sign, density in zip(signs, densities, strict=True)))
        dm = total if self._layout.is_closed_shell else np.array([total + spin, total - spin]) / 2
        rotation = self._random_shell_rotation(list(self._shell_aos), generator)
        return self._fock(rotation @ dm @ rotation.T)
