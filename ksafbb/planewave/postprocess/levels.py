"""Solves for the levels at any k-points in a ground state's potential: a non-self-consistent calculation."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...io.checkpoint.stopping import Stopped
from ...parallel.layout import Schedule
from ...parallel.threads import bounded_slices
from ...stiefel.algebra import Array, in_double
from ..basis.spheres import Spheres
from ..basis.stacks import Stack
from ..energy.density import Density, Potential, potential_of
from ..energy.hamiltonian import Hamiltonian
from ..energy.kohn_sham import KohnSham
from ..fields.field import Field
from ..fields.grid import sphere_indices
from ..guess.atomic import AtomicOrbitals
from ..solvers.eigensolver import lowest_states, ritz_pairs, smooth_noise
from ..solvers.exact_span import ExactSpan, spare_bands
from .exchange_off_mesh import FilledOrbitals, OffMeshExchange
from .projections import Projection
from .spinor_weights import SpinExpectation

Progress = Callable[[int, int], object]  # of how many k-points are done, and how many there are
Receiver = Callable[[KohnSham, Stack, Array, Array], object]  # of a stack's levels and orbitals, in any thread

_TOLERANCE = (
    7e-4  # of a residual in single precision. Its square, over the distance to the unsolved levels, is the error
)
_SPARE, _SPARE_TOLERANCE = 2, 3e-2  # loose states above those wanted, which then cannot be passed over
_SINGLE_PRECISION = 5e-5  # the least residual that it is sure to reach
_STEPS = 200
_NOISE = 0.01  # of an orbital's norm: it brings in what the start lacks by symmetry
_REACH = 0.27  # hartree above the lowest empty level that the bands cover by default
_SAMPLES = 6  # k-points at which those bands are counted
_STACK = 1 << 16  # complex numbers


class Levels(NamedTuple):
    """Holds the levels at some k-points, and their projections on atoms if those were asked for."""

    energies: Array  # (spin, k-point, band)
    shares: Array | None = None  # (spin, k-point, band, group of the Projection)


def _host(ks: KohnSham, points: Array) -> KohnSham:
    """Discretise the model again, with complex orbitals if the points need them, and a pool for each point."""
    outermost = points[np.argsort(-abs(points).sum(axis=1))[: ks.basis.layout.world.size]]
    changes: dict[str, Any] = {
        "kmesh": None,
        "kshift": None,
        "kstars": False,
        "krotations": None,
        "symmetry": False,
        "orbitals": None,
    }
    changes |= {"qmesh": (1, 1, 1)} if ks.model.functional.exact else {}  # the ground state's orbitals bring their own
    settings = replace(ks.basis.settings, kpoints=outermost.tolist(), **changes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run has given them
        return KohnSham.of(ks.model.structure, settings, operations=ks.basis.symmetry.operations)


class _Counted(Hamiltonian):
    """Counts its applications to each stack."""

    def __init__(self, ks: KohnSham, potential: Potential) -> None:
        super().__init__(ks, potential)
        self.steps: Counter[Stack] = Counter()

    def apply(self, stack: Stack, x: Array) -> tuple[Array, Array]:
        self.steps[stack] += 1
        return super().apply(stack, x)


class _Solver:
    def __init__(self, host: KohnSham, density: Density) -> None:
        self._host, self._atomic = host, AtomicOrbitals(host)
        self._density = density._replace(field=Field(host.basis.grid, density.field.values))
        semilocal = host.semilocal() if host.terms.exchange else host
        self._hamiltonian = _Counted(semilocal, potential_of(semilocal, self._density)[1])

    def stacks(self, points: Array, indices: Array, bands: int) -> list[Stack]:
        """Build one stack for each spin, on the same plane waves."""
        host, cell = self._host, self._host.model.structure.cell
        millers = sphere_indices(cell, host.basis.settings.ecut, points[indices])
        if bands > (waves := host.model.spin.spinor * min(map(len, millers))):
            raise ValueError(f"there are more bands ({bands}) than plane waves ({waves}): raise ecut")
        rows = host.basis.layout.pool.share(max(map(len, millers)))
        spheres = Spheres(cell, points[indices], millers, host.basis.settings.real, rows, host.model.spin.spinor)
        return [Stack(spin, indices, spheres, np.ones(len(indices)), bands) for spin in range(host.model.spin.channels)]

    def functions(self, spheres: Spheres) -> Array:
        return self._atomic.functions(spheres, self._host.model.structure.fractions)

    def estimate(self, stack: Stack, functions: Array) -> tuple[Array, Array]:
        """Return upper bounds on the levels, and the Ritz states among atomic orbitals and a few plane waves."""
        spheres = stack.spheres
        waves = spheres.lowest(min(2 * stack.bands + 10, spheres.sizes.min()))
        levels, combinations = ritz_pairs(*self._hamiltonian.subspace(stack, functions, waves))
        atomic, plane = np.split(combinations[..., : stack.bands + _SPARE], [functions.shape[2]], axis=1)
        states = self._host.basis.layout.algebra.multiply(functions, atomic)
        spheres.add_at(states, waves, plane)
        return levels, states

    def solve(self, stack: Stack, functions: Array, tolerance: float) -> tuple[Array, Array]:
        host, start = self._host, self.estimate(stack, functions)[1]
        start += _NOISE * smooth_noise(host, stack, start.shape[2], seed=0)
        tolerances = np.where(np.arange(start.shape[2]) < stack.bands, tolerance, _SPARE_TOLERANCE)
        levels, states = lowest_states(self._hamiltonian, stack, start, tolerances.clip(_SINGLE_PRECISION), _STEPS)
        if tolerance < _SINGLE_PRECISION:
            levels, states = lowest_states(self._hamiltonian, stack, in_double(states), tolerances, _STEPS)
        if self._hamiltonian.steps.pop(stack) > _STEPS:
            warnings.warn(f"some levels have not converged in {_STEPS} steps: the highest may be wrong", stacklevel=2)
        return levels[:, : stack.bands], states[..., : stack.bands]

    def count_bands(self, points: Array, fermi_level: float) -> int:
        """Count the bands that reach well above the Fermi level, or above the bottom of the conduction band."""
        electrons = self._host.model.electrons
        filled = count = int(np.ceil(max(electrons.per_spin) / electrons.capacity))
        sample = np.unique(np.linspace(0, len(points) - 1, _SAMPLES).astype(int))
        most = (
            min(
                map(
                    len, sphere_indices(self._host.model.structure.cell, self._host.basis.settings.ecut, points[sample])
                )
            )
            // 2
        )
        for _ in range(2):  # the second time with as many plane waves as the first has called for
            spectra = []
            for index in sample:
                stacks = self.stacks(points, np.array([index]), min(count + 4, most))
                functions = self.functions(stacks[0].spheres)
                spectra += [self.estimate(stack, functions)[0][0] for stack in stacks]
                self.release()
            bottom = max(min(levels[filled] for levels in spectra), fermi_level)
            count = max(int(np.sum(levels < bottom + _REACH)) for levels in spectra) + 1
        count = max(min(count, most), filled + 1)
        return self._host.basis.layout.world.broadcast(count + count % self._host.model.spin.spinor)  # whole pairs

    def release(self) -> None:
        """Free what is kept for each set of plane waves."""
        self._host.release()


class _HybridSolver(_Solver):
    """Estimates the states with PBE, and solves them with exact exchange."""

    def __init__(self, host: KohnSham, density: Density, ground: FilledOrbitals) -> None:
        super().__init__(host, density)
        self._hybrid = Hamiltonian(host, potential_of(host, self._density)[1])
        self._exchange = OffMeshExchange(ground, host)

    def solve(self, stack: Stack, functions: Array, tolerance: float) -> tuple[Array, Array]:
        electrons = self._host.model.electrons
        empty = max(stack.bands - int(min(electrons.per_spin) / electrons.capacity), 0)
        total = min(stack.bands + spare_bands(empty), int(stack.spheres.sizes.min()))
        start = super().solve(replace(stack, bands=total), functions, _SPARE_TOLERANCE)[1]

        def solve(states: Array, tolerances: Array) -> tuple[Array, Array]:
            return lowest_states(self._hybrid, stack, states, tolerances.clip(_SINGLE_PRECISION), _STEPS)

        span = ExactSpan(self._host, stack, self._exchange, start[..., :0], start[..., :0])
        return span.settle(solve, np.ascontiguousarray(start), stack.bands, total, tolerance)


def solve_levels(
    ks: KohnSham,
    density: Density,
    points: Array,
    bands: int | None,
    fermi_level: float,
    projection: Projection | SpinExpectation | None = None,
    progress: Progress | None = None,
    tolerance: float = _TOLERANCE,
    receive: Receiver | None = None,
    must_stop: Callable[[], bool] = lambda: False,
    filled: FilledOrbitals | None = None,
) -> Levels:
    """Solve for the levels at these k-points. Pools and then threads take them in turn, and keep no orbitals.

    A hybrid needs its ground state's `filled` orbitals.
    """
    points = points - points.round()
    host = _host(ks, points)
    layout = host.basis.layout
    with host.working():
        solver = _HybridSolver(host, density, filled) if filled else _Solver(host, density)
        count = bands or solver.count_bands(points, fermi_level)

        def task(indices: Array) -> list[tuple[int, int, Array, Array | None]]:
            stacks, found = solver.stacks(points, indices, count), []
            functions = solver.functions(stacks[0].spheres)
            for stack in stacks:
                levels, states = solver.solve(stack, functions, tolerance)
                if receive:
                    receive(host, stack, levels, states)
                shares = (
                    projection.shares(host, stack.spheres, functions, states) if projection else [None] * len(levels)
                )
                found += [(stack.spin, *row) for row in zip(indices, levels, shares, strict=True)]
            return found

        mine, each = (
            np.arange(len(points))[layout.across.rank :: layout.across.size],
            host.model.spin.spinor * len(host.basis.millers[0]) * count,
        )
        longest, threads = max(_STACK // each, 1) if layout.pool.size == 1 and not filled else 1, layout.threads.count
        pieces = [piece for part in bounded_slices(len(mine), longest, threads) if len(piece := mine[part])]
        rows: list[tuple[int, int, Array, Array | None]] = []
        has_stopped = False
        for first in range(0, len(pieces), threads):
            if has_stopped := any(layout.pool.join([must_stop()])):
                break
            batch = pieces[first : first + threads]
            schedule = Schedule(layout, [len(piece) * each for piece in batch])
            rows += [row for found in schedule.map(task, batch) for row in found]
            solver.release()
            if progress:
                progress(len(rows) * len(points) // (len(mine) * host.model.spin.channels), len(points))
        if any(layout.across.join([has_stopped])):
            raise Stopped("the job has stopped before its last k-point, and has saved nothing")
        rows = sorted(layout.across.join(rows), key=lambda row: row[:2])
    shape = host.model.spin.channels, len(points), count
    shares = np.array([row[3] for row in rows]).reshape(*shape, -1) if projection else None
    return Levels(np.array([row[2] for row in rows], float).reshape(shape), shares)
