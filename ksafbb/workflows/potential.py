"""`potential`: the electrostatic potential averaged over planes, and a slab's work functions."""

import os
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.convert import BOHR
from ..core.vacuum import vacuum_gaps
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess.potential import slab_axis
from ..planewave.postprocess.spectra import ELECTRON_VOLT
from ..stiefel.algebra import Array
from .ground_state import GroundState
from .outputs import Outputs
from .request import FileName, FileNames, Request, given
from .spectra import summarise_ground_state
from .summary import OF_SLAB, summarise
from .system import System


class PlanarPotential(NamedTuple):
    """What `potential` returns.

    Attributes:
        heights: of the mesh's planes above the cell's origin, in Å.
        potential: an electron's electrostatic energy in each plane, in eV from `reference`.
        reference: the Fermi level in eV, or without smearing the highest filled level.
        work_function_ev: of a slab's lower and upper face, or None.
    """

    heights: Array
    potential: Array
    reference: float
    work_function_ev: list[float] | None
    mean_field: PlaneWaveKS
    summary: dict[str, Any]  # what the JSON file holds
    files: list[str]


def potential(
    system: Any,
    *,
    axis: int | None = None,
    cube: FileName = None,
    primitive: bool = False,
    name: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> PlanarPotential:
    """Average the electrostatic potential over planes as `ksafbb potential` does, with the same choices.

    Args:
        system: what `solve` takes, or a checkpoint, or a plane-wave result.
        axis: the lattice vector, 0 to 2, that crosses the planes. By default a slab's normal, or the longest way.
        cube: writes the whole potential to this cube file, in hartree.
        primitive, name, plot, csv, max_seconds: as in `bands`.
        **options: those of `solve`, in atomic units.
    """
    with failing_together():
        read = System.of(system, primitive, may_be_solved=True)
        return run_potential(Request(read, given(options), FileNames(name, plot, csv), max_seconds), axis, cube)


def _vacuum_cut(mean_field: PlaneWaveKS, axis: int) -> Array:
    """Return the middle and the width of a sawtooth's turn, or else the vacuum's middle and 0, as fractions."""
    ks = mean_field._ks
    if ks.terms.dipole and (sawtooth := ks.terms.dipole.sawtooth).axis == axis:
        return np.array([(sawtooth.start + sawtooth.width / 2) % 1, sawtooth.width])
    has_vacuum = slab_axis(ks) == axis or not ks.model.boundary.is_periodic
    return np.array([vacuum_gaps(mean_field.structure.fractions)[0][axis] * has_vacuum, 0.0])


def _summarise(mean_field: PlaneWaveKS, axis: int) -> dict[str, Any]:
    heights, values = mean_field.planar_potential(axis)
    period, reference = len(heights) * heights[1] * BOHR, mean_field._fermi_level
    slab = summarise(mean_field, OF_SLAB)
    return (
        summarise_ground_state(mean_field)
        | slab
        | {
            "work_function_ev": slab["work_function"] and [face / ELECTRON_VOLT for face in slab["work_function"]],
            "reference": reference / ELECTRON_VOLT,
            "axis": axis,
            "is_slab_normal": slab_axis(mean_field._ks) == axis,
            "period": period,
            "vacuum_cut": _vacuum_cut(mean_field, axis) * period,
            "symbols": mean_field.structure.symbols,
            "atom_heights": mean_field.structure.fractions[:, axis] * period,
            "heights": heights * BOHR,
            "potential": (values - reference) / ELECTRON_VOLT,
        }
    )


def run_potential(request: Request, axis: int | None, cube: FileName) -> PlanarPotential:
    """Get the ground state, average its potential, and write the files that are asked for."""
    outputs, axis = Outputs(request, "potential"), None if axis is None else checks.axis("axis", axis)
    if cube:
        outputs.paths["cube"] = os.path.expanduser(cube)
    ground = GroundState(request, outputs, solves_levels=False)
    ground.solve()
    mean_field = ground.mean_field
    summary = _summarise(mean_field, mean_field._axis_of_planes(axis))
    outputs.make_room()
    outputs.write_json(summary)
    outputs.write_csv(
        ["height / A", "potential / eV"], np.transpose([summary["heights"], summary["potential"]]).tolist()
    )
    outputs.write_plot("potential_figure.planar_average", summary)
    if cube:
        mean_field.write_potential(outputs.paths["cube"])
    ground.finish()
    figures = (summary[key] for key in ("heights", "potential", "reference", "work_function_ev"))
    return PlanarPotential._make([*figures, mean_field, summary, list(outputs.paths.values())])
