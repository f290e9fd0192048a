"""Solves the spherical pseudo-atom, whose orbitals and density make the initial guess."""

from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ..stiefel.algebra import Array
from .description import AtomicShell, Pseudopotential
from .radial import Radials, Tabulated, scaled_bessels

_RADIUS = 8.0  # bohr: a wall that confines the orbitals, as neighbours do
_X_ALPHA = 1.15  # times Slater's exchange stands for an LDA
_ITERATIONS = 12


class PseudoAtom(NamedTuple):
    density: Radials
    orbitals: Radials
    shells: tuple[AtomicShell, ...]  # one for each orbital

    def find(self, name: str) -> int | None:
        """Return the index of a shell such as 3d. For d alone, take the outermost one that holds electrons."""
        alike = {index: shell for index, shell in enumerate(self.shells) if shell.label[-1] == name[-1]}
        if len(name) > 1 and any(len(shell.label) > 1 for shell in alike.values()):  # a file may not number them
            alike = {index: shell for index, shell in alike.items() if shell.label == name}
        return max(alike, key=lambda index: (alike[index].electrons > 0, index), default=None)


def _configuration(number: int) -> dict[tuple[int, int], int]:
    """Fill the shells (n, l) of an element in Madelung's order."""
    left, filled = number, {}
    every = [(n, l) for n in range(1, 8) for l in range(min(n, 4))]
    for n, l in sorted(every, key=lambda shell: (sum(shell), shell)):
        filled[n, l] = min(left, 4 * l + 2)
        left -= filled[n, l]
    return filled


def valence_shells(number: int, charge: float) -> tuple[float, ...]:
    """Count the electrons of each l among an element's outermost `charge` electrons."""
    shells = [0.0] * 4
    for (_, l), count in sorted(_configuration(number).items(), reverse=True):
        shells[l] += min(count, max(charge - sum(shells), 0.0))
    return tuple(shells)


def _bessel_zeros(l: int, count: int) -> Array:
    """Estimate the zeros of j_l by McMahon's expansion, which is near enough for a guess."""
    beta, mu = (np.arange(1, count + 1) + l / 2) * np.pi, (2 * l + 1) ** 2
    return beta - (mu - 1) / (8 * beta) - (mu - 1) * (7 * mu - 31) / (384 * beta**3)


def _radial_channel(pseudo: Pseudopotential, l: int, r: Array, cutoff: float, least: int) -> tuple[Array, Array]:
    """Return orthonormal functions r j_l(qr) that vanish at the wall, and their kinetic and nonlocal matrix."""
    q = _bessel_zeros(l, max(least, int(cutoff * _RADIUS / np.pi - l / 2))) / _RADIUS
    functions = r * np.outer(q, r) ** l * scaled_bessels(l, np.outer(q, r))[l]
    norms = np.linalg.norm(functions, axis=1)
    overlaps = q**l * pseudo.projectors(q**2) / (norms * np.sqrt(r[1] - r[0]))
    overlaps[np.not_equal(pseudo.projectors.ls, l)] = 0.0
    return functions / norms[:, None], np.diag(q**2 / 2) + overlaps.T @ pseudo.coupling @ overlaps


def _solve(pseudo: Pseudopotential, ecut: float) -> PseudoAtom:
    """Solve the confined atom self-consistently with X-alpha exchange, at the calculation's own cutoff."""
    cutoff = np.sqrt(2 * ecut)
    points = max(48, int(2 * cutoff * _RADIUS))
    dr = _RADIUS / points
    r = (np.arange(points) + 0.5) * dr
    q = np.arange(0, 2 * cutoff + 0.1, 0.1)
    waves = np.sinc(np.outer(q, r) / np.pi)  # j_0
    local = q**2 * pseudo.local(q**2) - 4 * np.pi * pseudo.charge * (q == 0)  # q^2 V(q)
    synthesis = waves.T * np.where(q == 0, 0.5, 1.0) * (q[1] / (2 * np.pi**2))
    fillings = {
        l: np.diff(np.minimum(np.arange(0, count + 4 * l + 2, 4 * l + 2), count))
        for l, count in enumerate(pseudo.shells)
        if count
    }
    channels = {l: _radial_channel(pseudo, l, r, cutoff, len(filling)) for l, filling in fillings.items()}
    charge = r**2 * np.exp(-2 * r)  # electrons in each radial cell
    charge *= pseudo.charge / charge.sum()
    for _ in range(_ITERATIONS):
        exchange = -_X_ALPHA * np.cbrt(3 * charge / (4 * np.pi**2 * r**2 * dr))
        potential = synthesis @ (local + 4 * np.pi * waves @ charge) + exchange
        states = {
            l: np.linalg.eigh(matrix + (functions * potential) @ functions.T)[1][:, : len(fillings[l])].T @ functions
            for l, (functions, matrix) in channels.items()
        }
        charge += 0.35 * (sum(fillings[l] @ u**2 for l, u in states.items()) - charge)
    ls = [l for l, shells in states.items() for _ in shells]
    orbitals = Tabulated(ls, r, r * np.sqrt(dr), np.vstack(list(states.values())))
    outermost = {l: n for (n, l), count in _configuration(atomic_numbers[pseudo.symbol]).items() if count}
    shells = tuple(
        AtomicShell(f"{outermost.get(l, l + 1) + index}{'spdf'[l]}", float(count))
        for l, filling in fillings.items()
        for index, count in enumerate(filling, 1 - len(filling))
    )
    return PseudoAtom(Tabulated([0], r, np.ones(points), charge / (4 * np.pi)), orbitals, shells)


def free_atom(pseudo: Pseudopotential, ecut: float) -> PseudoAtom:
    """Return the file's atomic density and orbitals, and solve the atom for whichever it lacks."""
    if pseudo.density and pseudo.orbitals:
        return PseudoAtom(pseudo.density, pseudo.orbitals, pseudo.orbital_shells)
    solved = _solve(pseudo, ecut)
    return PseudoAtom(
        pseudo.density or solved.density, pseudo.orbitals or solved.orbitals, pseudo.orbital_shells or solved.shells
    )
