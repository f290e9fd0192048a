"""PySCF's numerical integration, with the basis functions on the grid kept from one Fock build to the next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf.dft import libxc, numint

from ..parallel.threads import Threads
from ..stiefel.algebra import Array
from .allowance import Allowance

_BLOCK = 16 * numint.BLKSIZE  # points
_NEGLIGIBLE = 1e-10  # of a function's value times the root of the weight


class _Block(NamedTuple):
    weights: Array
    functions: Array  # the indices of those that matter here
    values: Array  # (value and derivatives, function, point)


def is_stock(integrator: Any) -> bool:
    """Whether the user has left PySCF's molecular integrator as it is."""
    is_plain = type(integrator) is numint.NumInt and not any(map(callable, vars(integrator).values()))
    return is_plain and integrator.libxc is libxc


def density_factors(dm: Any, count: int) -> list[Array] | None:
    """F with dm = F F^T for each of `count` real density matrices, if PySCF's tags give it."""
    coefficients, occupations = getattr(dm, "mo_coeff", None), getattr(dm, "mo_occ", None)
    if coefficients is None or occupations is None or np.iscomplexobj(dm) or np.iscomplexobj(coefficients):
        return None
    coefficients, occupations = np.asarray(coefficients), np.asarray(occupations, float)
    if count == 2 and occupations.ndim == 1:  # RO
        occupations = np.array([occupations > 0, occupations == 2], float)
    occupations = np.atleast_2d(occupations)
    if len(occupations) != count or (occupations < 0).any():
        return None
    coefficients = np.broadcast_to(coefficients, (count, *coefficients.shape[-2:]))
    return [c[:, f > 1e-16] * np.sqrt(f[f > 1e-16]) for c, f in zip(coefficients, occupations, strict=True)]


class CachedNumInt(numint.NumInt):
    """Keeps as many blocks as fit in the allowance, and evaluates the rest anew. Unusual calls go to PySCF."""

    def __init__(self, original: numint.NumInt, threads: Threads, allowance: Allowance) -> None:
        self.__dict__.update(original.__dict__)
        self._threads, self._allowance = threads, allowance
        self._coords: Array | None = None
        self._blocks: dict[int, _Block] = {}

    def nr_rks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *args: Any, **kwargs: Any) -> tuple:
        if not self._applies(grids, xc_code, dms, (mol.nao, mol.nao), args, kwargs):
            return super().nr_rks(mol, grids, xc_code, dms, *args, **kwargs)
        electrons, energy, potential = self._integrate(mol, grids, xc_code, dms, 1)
        return electrons[0], energy, potential[0]

    def nr_uks(self, mol: Any, grids: Any, xc_code: str, dms: Any, *args: Any, **kwargs: Any) -> tuple:
        if not self._applies(grids, xc_code, dms, (2, mol.nao, mol.nao), args, kwargs):
            return super().nr_uks(mol, grids, xc_code, dms, *args, **kwargs)
        return self._integrate(mol, grids, xc_code, dms, 2)

    def _applies(self, grids: Any, xc: str, dms: Any, shape: tuple, args: tuple, kwargs: dict) -> bool:
        plain_call = not args and set(kwargs) <= {"max_memory"} and grids.coords is not None
        supported = self._xc_type(xc) in ("LDA", "GGA", "MGGA") and not self.libxc.needs_laplacian(xc)
        return plain_call and supported and np.shape(dms) == shape and not np.iscomplexobj(dms)

    def _block(self, mol: Any, grids: Any, start: int, order: int) -> _Block:
        if start in self._blocks:
            return self._blocks[start]
        points, weights = grids.coords[start : start + _BLOCK], grids.weights[start : start + _BLOCK]
        mask = grids.non0tab[start // numint.BLKSIZE :] if grids.non0tab is not None and mol is grids.mol else None
        values = self.eval_ao(mol, points, deriv=order, non0tab=mask, cutoff=grids.cutoff)
        values = values.reshape(-1, len(points), mol.nao).transpose(0, 2, 1)
        functions = np.flatnonzero((abs(values[0]) * np.sqrt(abs(weights))).max(axis=1) > _NEGLIGIBLE)
        block = _Block(weights, functions, values.take(functions, axis=1))
        if self._allowance.take(block.values.nbytes):
            self._blocks[start] = block
        return block

    def _integrate(self, mol: Any, grids: Any, xc: str, dms: Any, spins: int) -> tuple[Array, float, Array]:
        kind, factors = self._xc_type(xc), density_factors(dms, spins)
        matrices = np.asarray(dms).reshape(spins, mol.nao, mol.nao)
        if grids.coords is not self._coords:
            self._allowance.left += sum(block.values.nbytes for block in self._blocks.values())
            self._coords, self._blocks = grids.coords, {}

        def task(_: int, starts: Sequence[int]) -> tuple[Array, float, Array]:
            electrons, energy, half_potential = np.zeros(spins), 0.0, np.zeros_like(matrices)
            for start in starts:
                weights, functions, values = self._block(mol, grids, start, int(kind != "LDA"))
                pairs = np.ix_(functions, functions)
                local = [dm[pairs] for dm in matrices] if factors is None else [f[functions] for f in factors]
                rho = np.array([_density(values, matrix, factors is None, kind) for matrix in local])
                argument = rho[:, 0] if kind == "LDA" else rho
                per_electron, derivatives = self.eval_xc_eff(
                    xc, argument if spins == 2 else argument[0], deriv=1, xctype=kind, spin=spins - 1
                )[:2]
                electrons += rho[:, 0] @ weights
                energy += (rho[:, 0].sum(axis=0) * weights) @ per_electron
                for half, weighted in zip(half_potential, derivatives.reshape(rho.shape) * weights, strict=True):
                    half[pairs] += _half_potential(values, weighted)
            return electrons, energy, half_potential

        starts = range(0, len(grids.weights), _BLOCK)
        interleaved = [
            start for thread in range(self._threads.count) for start in starts[thread :: self._threads.count]
        ]
        electrons, energy, half = (
            np.sum(parts, axis=0) for parts in zip(*self._threads.share(task, interleaved), strict=True)
        )
        return electrons, float(energy), half + half.transpose(0, 2, 1)


def _density(values: Array, matrix: Array, is_whole: bool, kind: str) -> Array:
    """n, its gradient and tau, as far as `kind` needs them. `matrix` is the density matrix or its factor."""

    def contracted(functions: Array) -> Array:
        return matrix @ functions if is_whole else matrix @ (matrix.T @ functions)

    rho = np.einsum("xfp,fp->xp", values, contracted(values[0]))
    rho[1:] *= 2
    if kind == "MGGA":
        return np.vstack([rho, np.einsum("xfp,xfp->p", values[1:], contracted(values[1:])) / 2])
    return rho


def _half_potential(values: Array, weighted: Array) -> Array:
    """A with A + A^T the potential's matrix."""
    weighted[0] /= 2
    half = values[0] @ np.einsum("xfp,xp->fp", values, weighted[: len(values)]).T
    if len(weighted) > len(values):
        for derivative in values[1:]:
            half += derivative @ (derivative * (weighted[-1] / 4)).T
    return half
