"""`bands`: the band structure along a path through the Brillouin zone, and the gap."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.convert import BOHR
from ..io.task import Task
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess import for_ase
from ..planewave.postprocess.colouring import colouring
from ..planewave.postprocess.spectra import ELECTRON_VOLT, Bands, check_bands
from ..symmetry import kpoints
from ..symmetry.band_paths import Path, Zone
from .ground_state import GroundState
from .outputs import Outputs
from .request import FileName, FileNames, Request, given
from .spectra import check_window, summarise_edges, warn_of_missing_states
from .system import System, atoms_of, primitive_cell


class BandsOptions(NamedTuple):
    """The keywords of `bands` that describe the path and the plot."""

    path: Any = None
    point: Mapping[str, Sequence[float]] | None = None
    npoints: int | None = None
    window: Sequence[float] | None = None
    colour: str | Sequence[str] | None = None


class BandsResult(NamedTuple):
    bands: Bands
    zone: Zone
    mean_field: PlaneWaveKS
    summary: dict[str, Any]  # what the JSON file holds
    files: list[str]

    def for_ase(self) -> Any:
        """Return ASE's BandStructure, which also knows its gap and its ground state."""
        result = for_ase.band_structure(self.bands, self.zone)
        result.mean_field = self.mean_field
        return result

    def primitive_cells(self) -> int:
        """Count the primitive cells in the cell. The bands of several are folded."""
        atoms = atoms_of(self.mean_field.structure)
        return len(atoms) // len(primitive_cell(atoms)) if len(atoms) > 1 else 1


def bands(
    system: Any,
    *,
    path: Any = None,
    point: Mapping[str, Sequence[float]] | None = None,
    npoints: int | None = None,
    window: Sequence[float] | None = None,
    colour: str | Sequence[str] | None = None,
    primitive: bool = False,
    name: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Any:
    """Compute a band structure as `ksafbb bands` does, with the same choice of k-mesh and smearing.

    Args:
        system: what `solve` takes, or a checkpoint, or a plane-wave result.
        path: names such as "GXWK,UX", ASE's BandPath, or rows of three fractions. By default the standard path.
        point: further names for the path, each with its three fractions of the reciprocal vectors.
        npoints: along a path of names.
        window: the lowest and the highest energy of the plot, in eV.
        colour: projects the levels on atomic orbitals, grouped by "element", "orbital", "m" or "atom", or on a list
            of selections such as "O", "Ni:3d" and "C:px,py". Spinors also take "j", and "spin", "sx", "sy" or "sz".
        primitive: whether to reduce the structure to its primitive cell first.
        name: writes NAME.png, NAME.csv and NAME.json. Without it, only `plot` and `csv` are written, if given.
        max_seconds: after which a ground state that is still being solved is saved, and TimeoutError is raised.
        **options: those of `solve`, in atomic units. `bands` is the number of bands along the path.

    Returns:
        ASE's BandStructure, in eV, with the further attributes `gap`, `direct`, `direct_gap`, `vbm`, `cbm`, `weights`
        and `mean_field`. Its `reference` is the top of the valence band, or a metal's Fermi level.

    Raises:
        RuntimeError: if the ground state does not converge.
    """
    with failing_together():
        read = System.of(system, primitive, may_be_solved=True)
        request = Request(read, given(options), FileNames(name, plot, csv), max_seconds)
        return run_bands(request, BandsOptions(path, point, npoints, window, colour)).for_ase()


def path_of_job(task: Task, zone: Zone) -> Path:
    """Build the path of a pw.x job that states one."""
    assert task.corners is not None and task.steps is not None
    if task.unknown_letters and any(isinstance(corner, str) and corner != "G" for corner in task.corners):
        raise ValueError(
            f"pw.x's letters for k-points are not supported with {task.unknown_letters}: give their coordinates"
        )
    zone.special = task.letters or zone.special
    return zone.through(task.corners, task.steps)


def asked_path(zone: Zone, path: Any, point: Mapping[str, Sequence[float]] | None, npoints: int | None) -> Path:
    """Build the path that the keywords of these names describe, or else the standard one."""
    npoints = None if npoints is None else checks.whole("npoints", npoints, 2)
    if path is None or isinstance(path, str):
        return zone.along(path, npoints, {name: list(place) for name, place in (point or {}).items()})
    if point:
        raise ValueError("point applies to a path of names")
    return zone.of(path, npoints)


def _choose_path(asked: BandsOptions, ground: GroundState, zone: Zone) -> Path:
    """Take the path that is asked for, or else the job's, or else the standard one."""
    task, npoints = ground.task, None if asked.npoints is None else checks.whole("npoints", asked.npoints, 2)
    if asked.path is None and task.corners is not None and task.steps is not None:
        if npoints is not None or asked.point:
            raise ValueError("--npoints and --point need --path, since this job has its own points")
        return path_of_job(task, zone)
    if asked.path is None and task.calculation == "bands":  # a mesh, or Gamma
        mesh = kpoints.regular(ground.stated.get("kmesh", (1, 1, 1)), ground.stated.get("kshift", (0, 0, 0)))
        return zone.of(mesh.points, npoints)
    return asked_path(zone, asked.path, asked.point, npoints)


def _write_table(outputs: Outputs, summary: dict[str, Any]) -> None:
    """Write one row for each k-point, with a column for each spin and band, and further ones for any weights."""
    spins, _, count = summary["energies"].shape
    names = [f" {name}" for name in for_ase.SPINS] if spins == 2 else [""]
    series = {"/ eV": summary["energies"], **summary.get("weights", {})}
    titles = [f"band {band + 1}{spin} {label}" for label in series for spin in names for band in range(count)]
    levels = np.hstack([own for values in series.values() for own in values]).round(5)
    rows = zip(summary["distances"], summary["labels"], summary["kpoints"], levels, strict=True)
    heading = ["distance / A^-1", "label", "k1", "k2", "k3", *titles]
    outputs.write_csv(heading, ([distance, label, *kpoint, *row] for distance, label, kpoint, row in rows))


def run_bands(request: Request, asked: BandsOptions) -> BandsResult:
    """Get the ground state, solve the levels along the path, and write the files that are asked for."""
    window, outputs = check_window(asked.window), Outputs(request, "bands")
    ground = GroundState(request, outputs)
    check_bands(ground.mean_field.settings)
    zone = Zone(ground.mean_field.structure)
    path = _choose_path(asked, ground, zone)
    if asked.colour is not None:  # a mistake should not cost the ground state
        colouring(asked.colour, ground.mean_field.discretise())
    found = ground.solve().bands(path, ground.bands, asked.colour)
    energies = (found.energies - found.reference) / ELECTRON_VOLT
    summary = summarise_edges(ground.mean_field, found.reference, found.gap, zone) | {
        "path": path.describe(),
        "labels": [path.names.get(index, "") for index in range(len(path.points))],
        "jumps": path.jumps,
        "kpoints": path.points,
        "distances": path.distances / BOHR,
        "energies": energies,
    }
    if found.weights:
        summary["weights"] = {label: weights.round(5) for label, weights in found.weights.items()}
    warn_of_missing_states(window, energies[..., -1].min())
    outputs.make_room()
    outputs.write_json(summary)
    _write_table(outputs, summary)
    outputs.write_plot("weight_figures.coloured_bands" if found.weights else "bands", summary, window)
    ground.finish()
    return BandsResult(found, zone, ground.mean_field, summary, list(outputs.paths.values()))
