"""Integrates the exchange-correlation energy and potential, and keeps the AO values on the grid between builds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf.dft import libxc, numint

from ...parallel.threads import Threads
from ...stiefel.algebra import Array
from .memory_budget import MemoryBudget

_BLOCK_POINTS = 16 * numint.BLKSIZE
_NEGLIGIBLE = 1e-10  # of an AO's value times the root of the weight


class _GridBlock(NamedTuple):
    weights: Array
    aos: Array  # the indices of those that are not negligible here
    values: Array  # (value and derivatives, AO, point)


def is_stock_integrator(integrator: Any) -> bool:
    """Tell whether the user has left PySCF's molecular NumInt as it is."""
    is_plain = type(integrator) is numint.NumInt and not any(map(callable, vars(integrator).values()))
    return is_plain and integrator.libxc is libxc


def density_factors(dm: Any, count: int) -> list[Array] | None:
    """Factorise each of `count` real density matrices as F F^T, or return None if they carry no orbitals as tags."""
    coefficients = getattr(dm, "mo_coeff", None)
    occupations = getattr(dm, "mo_occ", None)
    if coefficients is None or occupations is None or np.iscomplexobj(dm) or np.iscomplexobj(coefficients):
        return None
    coefficients = np.asarray(coefficients)
    occupations = np.asarray(occupations, float)
    if count == 2 and occupations.ndim == 1:  # restricted open shells
        occupations = np.array([occupations > 0, occupations == 2], float)
    occupations = np.atleast_2d(occupations)
    if len(occupations) != count or (occupations < 0).any():
        return None
    coefficients = np.broadcast_to(coefficients, (count, *coefficients.shape[-2:]))
    return [c[:, f > 1e-16] * np.sqrt(f[f > 1e-16]) for c, f in zip(coefficients, occupations, strict=True)]


class CachedNumInt(numint.NumInt):
    """Keeps as many blocks of the grid as the budget allows, and evaluates the rest anew. Unusual calls go to PySCF."""

    def __init__(self, original: numint.NumInt, threads: Threads, budget: MemoryBudget) -> None:
        self.__dict__.update(original.__dict__)
        self._threads = threads
        self._budget = budget
        self._coords: Array | None = None  # of the grid that the blocks belong to
        self._blocks: dict[int, _GridBlock] = {}  # by their first point

    def nr_rks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *args: Any, **kwargs: Any) -> tuple:
        if not self._supports(grids, xc_code, dms, (mol.nao, mol.nao), args, kwargs):
            return super().nr_rks(mol, grids, xc_code, dms, *args, **kwargs)
        electrons, energy, potential = self._integrate(mol, grids, xc_code, dms, 1)
        return electrons[0], energy, potential[0]

    def nr_uks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *args: Any, **kwargs: Any) -> tuple:
        if not self._supports(grids, xc_code, dms, (2, mol.nao, mol.nao), args, kwargs):
            return super().nr_uks(mol, grids, xc_code, dms, *args, **kwargs)
        return self._integrate(mol, grids, xc_code, dms, 2)

    def _supports(self, grids: Any, xc: str, dms: Any, shape: tuple, args: tuple, kwargs: dict) -> bool:
        is_plain_call = not args and set(kwargs) <= {"max_memory"} and grids.coords is not None
        is_semilocal = self._xc_type(xc) in ("LDA", "GGA", "MGGA") and not self.libxc.needs_laplacian(xc)
        return is_plain_call and is_semilocal and np.shape(dms) == shape and not np.iscomplexobj(dms)

    def _block(self, mol: Any, grids: Any, start: int, derivative_order: int) -> _GridBlock:
        if start in self._blocks:
            return self._blocks[start]
        points = grids.coords[start : start + _BLOCK_POINTS]
        weights = grids.weights[start : start + _BLOCK_POINTS]
        mask = grids.non0tab[start // numint.BLKSIZE :] if grids.non0tab is not None and mol is grids.mol else None
        values = self.eval_ao(mol, points, deriv=derivative_order, non0tab=mask, cutoff=grids.cutoff)
        values = values.reshape(-1, len(points), mol.nao).transpose(0, 2, 1)
        aos = np.flatnonzero((abs(values[0]) * np.sqrt(abs(weights))).max(axis=1) > _NEGLIGIBLE)
        block = _GridBlock(weights, aos, values.take(aos, axis=1))
        if self._budget.reserve(block.values.nbytes):
            self._blocks[start] = block
        return block

    def _integrate(self, mol: Any, grids: Any, xc: str, dms: Any, spins: int) -> tuple[Array, float, Array]:
        """Return the electrons of each spin, E_xc, and the AO matrix of v_xc for each spin."""
        xc_type = self._xc_type(xc)
        factors = density_factors(dms, spins)
        matrices = np.asarray(dms).reshape(spins, mol.nao, mol.nao)
        if grids.coords is not self._coords:
            self._budget.free_bytes += sum(block.values.nbytes for block in self._blocks.values())
            self._coords = grids.coords
            self._blocks = {}

        def integrate_blocks(_: int, starts: Sequence[int]) -> tuple[Array, float, Array]:
            electrons = np.zeros(spins)
            energy = 0.0
            half_potential = np.zeros_like(matrices)
            for start in starts:
                weights, aos, values = self._block(mol, grids, start, int(xc_type != "LDA"))
                pairs = np.ix_(aos, aos)
                local = [dm[pairs] for dm in matrices] if factors is None else [factor[aos] for factor in factors]
                rho = np.array([_density_on_grid(values, matrix, factors is not None, xc_type) for matrix in local])
                argument = rho[:, 0] if xc_type == "LDA" else rho
                energy_per_electron, derivatives = self.eval_xc_eff(
                    xc, argument if spins == 2 else argument[0], deriv=1, xctype=xc_type, spin=spins - 1
                )[:2]
                electrons += rho[:, 0] @ weights
                energy += (rho[:, 0].sum(axis=0) * weights) @ energy_per_electron
                for half, weighted in zip(half_potential, derivatives.reshape(rho.shape) * weights, strict=True):
                    half[pairs] += _half_potential(values, weighted)
            return electrons, energy, half_potential

        starts = range(0, len(grids.weights), _BLOCK_POINTS)
        count = self._threads.count
        interleaved = [start for thread in range(count) for start in starts[thread::count]]
        by_thread = self._threads.share(integrate_blocks, interleaved)
        electrons, energy, half = (np.sum(parts, axis=0) for parts in zip(*by_thread, strict=True))
        return electrons, float(energy), half + half.transpose(0, 2, 1)


def _density_on_grid(values: Array, matrix: Array, is_factor: bool, xc_type: str) -> Array:
    """Evaluate n, its gradient and tau, as far as `xc_type` needs them, from the density matrix or its factor."""

    def contract(aos: Array) -> Array:
        return matrix @ (matrix.T @ aos) if is_factor else matrix @ aos

    rho = np.einsum("xfp,fp->xp", values, contract(values[0]))
    rho[1:] *= 2
    if xc_type == "MGGA":
        tau = np.einsum("xfp,xfp->p", values[1:], contract(values[1:])) / 2
        return np.vstack([rho, tau])
    return rho


def _half_potential(values: Array, weighted: Array) -> Array:
    """Return A such that A + A^T is the matrix of v_xc. `weighted` is dE/d(n, grad n, tau) times the weights."""
    weighted[0] /= 2
    half = values[0] @ np.einsum("xfp,xp->fp", values, weighted[: len(values)]).T
    if len(weighted) > len(values):
        for derivative in values[1:]:
            half += derivative @ (derivative * (weighted[-1] / 4)).T
    return half
