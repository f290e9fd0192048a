"""`dos`: the density of states, projected on each atom's orbitals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.structure import Mesh
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess import for_ase
from ..planewave.postprocess.spectra import ELECTRON_VOLT, Dos, Spectra, check_dos, check_width, is_another_mesh
from ..symmetry.band_paths import Zone
from ..symmetry.kmesh_choice import Sample
from ..xc.functional import Functional
from .ground_state import GroundState
from .outputs import Outputs
from .request import FileName, FileNames, Request, given
from .spectra import check_window, summarise_edges, warn_of_missing_states
from .system import System


class DosOptions(NamedTuple):
    """The keywords of `dos` that describe the sampling and the plot."""

    dos_kmesh: Sequence[int] | None = None
    width: float | None = None
    window: Sequence[float] | None = None
    resolve_m: bool = False
    resolve_j: bool = False


class DosResult(NamedTuple):
    dos: Dos
    zone: Zone | None
    mean_field: PlaneWaveKS
    electrons: float  # in the cell
    summary: dict[str, Any]  # what the JSON file holds
    files: list[str]

    def for_ase(self) -> Any:
        """Return ASE's GridDOSCollection, which also knows its gap and its ground state."""
        result = for_ase.dos(self.dos, self.mean_field.structure.symbols)
        vars(result).update(for_ase.gap_in_ev(self.dos.gap, self.zone))
        result.reference, result.mean_field = self.summary["reference"], self.mean_field
        return result


def dos(
    system: Any,
    *,
    dos_kmesh: Sequence[int] | None = None,
    width: float | None = None,
    window: Sequence[float] | None = None,
    resolve_m: bool = False,
    resolve_j: bool = False,
    primitive: bool = False,
    name: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Any:
    """Compute a density of states as `ksafbb dos` does, with the same choice of k-meshes and smearing.

    Args:
        system: what `solve` takes, or a checkpoint, or a plane-wave result.
        dos_kmesh: the mesh of the density of states. By default one that is denser than the ground state's.
        width: in eV, of Gaussians exp(-(E / width)^2) in place of linear tetrahedra.
        resolve_m: whether each real harmonic, such as dxy, has its own projection.
        resolve_j: whether each j has its own, with spin-orbit coupling.
        window, primitive, name, plot, csv, max_seconds, **options: as in `bands`.

    Returns:
        ASE's GridDOSCollection, in eV from its `reference`. It has a series for each spin, atom and angular momentum,
        and one for the rest, so `total()` gives the whole. Its further attributes are those that `bands` gives.

    Raises:
        RuntimeError: if the ground state does not converge.
    """
    with failing_together():
        read = System.of(system, primitive, may_be_solved=True)
        request = Request(read, given(options), FileNames(name, plot, csv), max_seconds)
        return run_dos(request, DosOptions(dos_kmesh, width, window, resolve_m, resolve_j)).for_ase()


def _choose_sample(spectra: Spectra, ground: GroundState, kmesh: Mesh | None) -> Sample:
    """Take the mesh that is asked for, or else an nscf job's k-points, or else the default."""
    stated = ground.stated
    if kmesh is not None or ground.task.calculation != "nscf" or ground.task.corners is not None:
        return spectra.sample(kmesh)
    if "kpoints" not in stated:
        return spectra.sample(tuple(stated.get("kmesh", (1, 1, 1))), tuple(stated.get("kshift", (0, 0, 0))))
    listed = np.array(stated["kpoints"])
    return Sample(listed[:, :3], listed[:, 3])


def _count_electrons(found: Dos) -> float:
    """Integrate the density of states up to each spin's Fermi level, or to the middle of the gap."""
    step = found.energies[1] - found.energies[0]
    ends = found.fermi_levels if found.gap is None else [(found.gap.width or np.inf) / 2] * len(found.total)
    counts = np.cumsum(found.total, axis=1) * step
    return float(sum(np.interp(end, found.energies + step / 2, row) for end, row in zip(ends, counts, strict=True)))


def _summarise(found: Dos, mean_field: PlaneWaveKS, zone: Zone | None) -> dict[str, Any]:
    symbols, sample = mean_field.structure.symbols, found.sample
    projections = [
        name | {"dos": (part * ELECTRON_VOLT).round(8)}
        for name, part in zip(for_ase.names_of_projections(found, symbols), found.projected.swapaxes(0, 1), strict=True)
    ]
    return summarise_edges(mean_field, found.reference, found.gap, zone) | {
        "kmesh": None if sample.mesh is None else sample.mesh.shape,
        "width": found.width and found.width / ELECTRON_VOLT,
        "smoothing": found.smoothing and found.smoothing / ELECTRON_VOLT,
        "electrons": _count_electrons(found),
        "fermi_levels": None if found.gap else np.divide(found.fermi_levels, ELECTRON_VOLT),
        "energies": (found.energies / ELECTRON_VOLT).round(6),
        "dos": (found.total * ELECTRON_VOLT).round(8),
        "projections": projections,
        "kpoints": sample.points,
        "weights": sample.weights,
        "levels": ((found.levels - found.reference) / ELECTRON_VOLT).round(5),
    }


def _write_table(outputs: Outputs, summary: dict[str, Any]) -> None:
    """Write one row for each energy, with a column for each projection and spin."""
    series = {"total": summary["dos"]}
    series |= {f"{p['symbol']}{p['atom']} {for_ase.orbital_name(p)}": p["dos"] for p in summary["projections"]}
    spins = [f" {name}" for name in for_ase.SPINS] if len(summary["dos"]) == 2 else [""]
    titles = [f"{name}{spin} / eV^-1" for name in series for spin in spins]
    outputs.write_csv(["energy / eV", *titles], np.vstack([summary["energies"], *series.values()]).T.tolist())


def run_dos(request: Request, asked: DosOptions) -> DosResult:
    """Get the ground state, solve the levels on a mesh, and write the files that are asked for."""
    window, kmesh = check_window(asked.window), asked.dos_kmesh
    by_m, by_j = checks.flag("resolve_m", asked.resolve_m), checks.flag("resolve_j", asked.resolve_j)
    if by_m and by_j:
        raise ValueError("resolve_m and resolve_j split a shell in two different ways: give one of them")
    projected: bool | str = "m" if by_m else "j" if by_j else True
    is_solved = request.system.content is None or isinstance(request.system.content, PlaneWaveKS)
    if kmesh is None and is_solved and "kmesh" in request.options:  # the ground state's own mesh is fixed
        options = dict(request.options)
        kmesh, request = options.pop("kmesh"), replace(request, options=options)
    outputs = Outputs(request, "dos")
    ground = GroundState(request, outputs)
    mesh, settings = None if kmesh is None else checks.triple("dos_kmesh", kmesh), ground.mean_field.settings
    if asked.width is None:  # an nscf job finds its Fermi level with its own smearing
        width, smearing_method = ground.stated.get("smearing"), ground.stated.get("smearing_method")
    else:
        width, smearing_method = check_width(asked.width), None
    check_dos(settings, mesh)
    if by_j and not settings.spin_orbit:
        raise ValueError("resolve_j needs spin-orbit coupling: give spin_orbit")
    has_points = is_another_mesh(settings, mesh) or bool({"kpoints", "kmesh"} & ground.stated.keys())
    if Functional(settings.xc).exact and not has_points:
        ground.add_empty_levels()
    spectra = ground.solve()
    found = spectra.dos(_choose_sample(spectra, ground, mesh), width, ground.bands, projected, smearing_method)
    zone = None if settings.is_molecule else Zone(ground.mean_field.structure)
    summary = _summarise(found, ground.mean_field, zone)
    warn_of_missing_states(window, summary["energies"][-1])
    outputs.make_room()
    outputs.write_json(summary)
    _write_table(outputs, summary)
    outputs.write_plot("weight_figures.dos_by_m" if by_m or by_j else "dos", summary, window)
    ground.finish()
    electrons = spectra.ks.model.electrons.total
    return DosResult(found, zone, ground.mean_field, electrons, summary, list(outputs.paths.values()))
