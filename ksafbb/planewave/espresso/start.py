"""Makes a run's first orbitals from a prefix.save: its own orbitals, or the eigenstates of its density's potential."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.options import EXCHANGE
from ...io.pw_save.folder import SavedDensity
from ...io.pw_save.reader import SavedJob
from ...parallel.gathering import on_every_process
from ...stiefel.algebra import Array
from ...symmetry.espresso import find_images
from ..basis.stacks import Stack
from ..energy.kohn_sham import KohnSham
from ..guess.warm_start import WarmStart
from ..postprocess.levels import solve_levels
from .density import from_saved
from .orbitals import whole_members

Solved = dict[int, tuple[Array, Array]]  # by the index of a channel: its orbitals and levels
_RESIDUAL = 1e-4


def on_our_waves(miller: Array, columns: Array, ours: Array) -> Array:
    """Put orbitals on the plane waves `ours`, with zeros for those that they lack."""
    keys = [indices @ np.array([1 << 40, 1 << 20, 1]) for indices in (miller, ours)]
    _, old, new = np.intersect1d(keys[0], keys[1], return_indices=True)
    coefficients = np.zeros((len(ours), columns.shape[1]), complex)
    coefficients[new] = columns[old]
    return coefficients


def _placed(ks: KohnSham, k: int, miller: Array, columns: Array) -> Array:
    """Put one channel's orbitals on our rows. The columns of spinors run over the spin and then the band."""
    own = on_our_waves(miller, columns, ks.basis.millers[k])
    return own.reshape(ks.model.spin.spinor * len(own), -1)


def _warm_start(ks: KohnSham, solved: Solved) -> WarmStart:
    """Join the channels that each process has."""
    basis, world = ks.basis, ks.basis.layout.world
    coefficients = on_every_process(world, [(channel, x) for channel, (x, _) in solved.items()])
    levels = dict(world.join([(channel, own) for channel, (_, own) in solved.items()]))
    known = basis.channels, basis.kpoints.points, basis.millers
    return WarmStart.of(
        ks.model.structure, *known, coefficients=coefficients, levels=[levels[index] for index in sorted(levels)]
    )


def from_orbitals(ks: KohnSham, job: SavedJob) -> WarmStart | None:
    """Read the folder's orbitals. Returns None unless they cover our spins, k-points and filled bands.

    The first process reads, and hands each one some of the channels.
    """
    basis, world = ks.basis, ks.basis.layout.world
    images = find_images(job.kpoints, basis.spin_group or basis.symmetry.operations, basis.kpoints.points)
    layout, filled = ks.model.spin, ks.model.spin.spinor * ks.model.electrons.total / 2
    needed = max(basis.bands) if basis.settings.bands or not ks.model.smearing else filled
    is_alike = (job.spins, job.spinors) == (layout.channels, layout.spinor == 2)
    if not all(images) or not is_alike or job.levels.shape[2] < needed:
        return None

    def read(channels: slice) -> Solved | None:
        solved = Solved()
        for channel, (spin, k) in [*enumerate(basis.channels)][channels]:
            image = images[k]
            orbitals = image and job.orbitals(spin, image.source)
            if not image or not orbitals or len(orbitals.values) != job.levels.shape[2]:
                return None
            columns = orbitals.values.T.reshape(len(orbitals.miller), -1)
            x = _placed(ks, k, *image.of(orbitals.miller, columns))
            solved[channel] = _with_all_bands(ks, k, x, job.levels[spin, image.source])
        return solved

    solved = world.from_first(read, world.share(len(basis.channels)))
    return None if any(world.join([solved is None])) else _warm_start(ks, solved or {})


def _with_all_bands(ks: KohnSham, k: int, known: Array, levels: Array) -> tuple[Array, Array]:
    """Add smooth random orbitals well above the others, since we take a few more empty bands than pw.x."""
    basis = ks.basis
    if (count := max(basis.bands) - len(levels)) <= 0:
        return known, levels
    squares = np.sum(((basis.millers[k] + basis.kpoints.points[k]) @ basis.grid.reciprocal) ** 2, axis=1)
    squares = squares.repeat(ks.model.spin.spinor)
    noise = np.random.default_rng(k).standard_normal((len(known), 2 * count)).view(complex) / (
        1 + squares[:, None] ** 2
    )
    further = np.linalg.qr(np.hstack([known, noise]))[0][:, -count:]
    return np.hstack([known, further]), np.append(levels, np.full(count, levels.max() + 1.0))


def from_density(ks: KohnSham, saved: SavedDensity) -> WarmStart:
    """Solve the potential of a saved density. PBE stands in for a functional that needs more than the folder has."""
    functional, host, points, found = ks.model.functional, ks, ks.basis.kpoints.points, Solved()
    channels = {label: index for index, label in enumerate(ks.basis.channels)}
    if functional.exact or (functional.uses_tau and saved.kinetic is None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run gives them
            changes: dict[str, Any] = dict.fromkeys((*EXCHANGE, "disp", "disp_parameters")) | {"xc": "pbe"}
            host = KohnSham.of(ks.model.structure, replace(ks.basis.settings, **changes))

    def keep(solver: KohnSham, stack: Stack, levels: Array, states: Array) -> None:
        members = whole_members(stack, states, solver.basis.layout.pool)
        for (k, miller, columns), own in zip([*members], levels, strict=False):
            if (stack.spin, k) in channels:
                found[channels[stack.spin, k]] = _placed(ks, k, miller - points[k].round().astype(int), columns), own

    density = from_saved(host, saved)
    solve_levels(host, density, points, max(ks.basis.bands), 0.0, tolerance=_RESIDUAL, receive=keep)
    return _warm_start(ks, found)
