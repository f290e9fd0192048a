"""Solves levels and orbitals in the potential of a saved density, as pw.x's nscf and bands do."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ...io.checkpoint.stopping import StopRequest
from ...io.pw_save import folder, xml_writer
from ...io.pw_save.clock import Clock
from ...io.pw_save.folder import SavedDensity
from ...io.pw_save.record import Control, Levels, Setup
from ...stiefel.algebra import Array, in_double
from ...symmetry import kpoints
from ...symmetry.magnetic import NO_SYMMETRY
from ...symmetry.space_group import IDENTITY
from ..basis.stacks import Stack
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.grid import sphere_indices
from ..postprocess.exchange_off_mesh import FilledOrbitals
from ..postprocess.levels import Progress, solve_levels
from .filling import fill
from .orbitals import Targets, g_vectors_of

_RESIDUALS = 1e-6, 5e-4  # the least and the most that an orbital is solved to


def residual_for(conv_thr: float, electrons: float) -> float:
    """Choose a residual whose square is about the error that pw.x allows a level: a tenth of conv_thr per electron."""
    return float(np.clip(np.sqrt(conv_thr / 10 / electrons), *_RESIDUALS))


def solve_and_save(
    ks: KohnSham,
    setup: Setup,
    density: Density,
    saved: SavedDensity,
    fermi_levels: tuple[float, ...],
    control: Control,
    path: Path,
    clock: Clock,
    progress: Progress,
    stop: StopRequest,
    filled: FilledOrbitals | None,
) -> Levels:
    """Solve each k-point, and write its orbitals at once, so that no process holds more than a few k-points'.

    The new folder gets the `saved` density as it was, at its own cutoff. A path keeps the `fermi_levels` of that.
    """
    layout, reverses = ks.basis.layout, not setup.method.is_magnetic
    symmetry = NO_SYMMETRY._replace(spin_only=-np.eye(3) if reverses else None) if setup.method.spinors else IDENTITY
    sources = kpoints.irreducible(setup.sampling.used, IDENTITY.rotations, time_reversal=reverses).points
    sources = sources - sources.round()
    sizes = np.array([len(sphere_indices(setup.crystal.cell, setup.method.ecut, k[None])[0]) for k in sources])
    targets, waves = Targets(setup, sources, symmetry), g_vectors_of(setup) if control.saves_orbitals else None
    with nullcontext() if control.disk_io == "none" else folder.replacing(path, setup.crystal, layout.world) as draft:

        def write(host: KohnSham, stack: Stack, _: Array, states: Array) -> None:
            if draft and waves:
                orthonormal = host.projectors.constraint(stack.spheres).restore(in_double(np.ascontiguousarray(states)))
                targets.write(draft, waves, stack, orthonormal, host.basis.layout.pool)

        residual = residual_for(control.conv_thr, setup.method.electrons)
        found = solve_levels(
            ks, density, sources, setup.bands, 0.0, None, progress, residual, write, stop.is_due, filled
        )
        levels = fill(setup, found.energies[:, targets.sources], sizes[targets.sources], fermi_levels)
        if draft and layout.world.rank == 0:
            draft.add_density(saved)
            draft.add_xml(xml_writer.document(control, setup, levels, None, None, clock.read(layout)))
    return levels
