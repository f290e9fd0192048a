"""What `ksafbb bands` and `dos` do. Energies are in eV from the valence top or the Fermi level."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from ase import Atoms

from ..core import checks
from ..core.convert import BOHR
from ..io.text.words import number
from ..planewave.postprocess.band_edges import Gap
from ..planewave.postprocess.for_ase import LETTERS, SPINS, gap_in_ev
from ..planewave.postprocess.spectra import (
    ELECTRON_VOLT,
    Dos,
    Spectra,
    check_bands,
    check_dos,
    check_width,
    refuse_exact_exchange,
)
from ..symmetry import kmesh_choice, kpoints
from ..symmetry.band_paths import Path, Zone
from ..xc.functional import Functional
from . import choices
from .ground import Ground
from .outputs import Files


def _window(arguments: Namespace) -> list[float] | None:
    window = vars(arguments).get("window")
    if window and not checks.number("window", window[0]) < checks.number("window", window[1]):
        raise ValueError("--window takes the lower energy first")
    return window


def _check_reach(window: list[float] | None, top: float) -> None:
    if window and window[1] > top:
        warnings.warn(f"the window goes beyond {top:.1f} eV, where states begin to lack: raise --bands", stacklevel=2)


def _open(
    arguments: Namespace, options: dict[str, Any], atoms: Atoms | None, task: str
) -> tuple[Ground, Files, int | None]:
    """Also the number of bands, which is not the ground state's."""
    files, count = Files(arguments, task), options.get("bands")
    ground = Ground(arguments, {name: value for name, value in options.items() if name != "bands"}, atoms)
    files.check(ground.inputs)
    count = ground.stated.get("bands") if count is None else count
    return ground, files, None if count is None else checks.whole("bands", count, 1)


def _spectra(ground: Ground) -> Spectra:
    return ground.mf.spectra(lambda done, count: ground.console.progress(f"k-points: {done} of {count}"))


def _unconverged(ground: Ground) -> int:
    ground.console.conclude("There is no ground state to start from, and nothing is written.", {"converged": False})
    return 1


def _common(ground: Ground, reference: float, gap: Gap | None, zone: Zone | None) -> dict[str, Any]:
    mf, edges = ground.mf, gap_in_ev(gap, zone)
    for edge in filter(None, (edges["vbm"], edges["cbm"])):
        edge["energy"] -= reference / ELECTRON_VOLT
    own = {name: getattr(mf, name) for name in ("converged", "e_tot", "e_free", "magnetic_moment", "xc", "ecut")}
    formula = Atoms(mf._structure.symbols).get_chemical_formula("metal")
    return own | {"formula": formula, "reference": reference / ELECTRON_VOLT, **edges}


def _gap_lines(found: dict[str, Any], spins: int) -> list[str]:
    def place(edge: dict[str, Any]) -> str:
        fractions = "(" + ", ".join(f"{round(x, 4) + 0:g}" for x in edge["kpoint"]) + ")"
        where = f"{edge['label']} {fractions}" if edge["label"] else fractions
        return f"{edge['energy'] + found['reference']:.4f} eV at {where}" + f", spin {SPINS[edge['spin']]}" * (
            spins == 2
        )

    if not found["vbm"]:
        rows = {"gap": "none: a metal", "Fermi level": f"{found['reference']:.4f} eV"}
    elif not found["cbm"]:
        rows = {"gap": "not known: give more bands", "valence top": place(found["vbm"])}
    else:
        kind = "direct" if found["direct"] else f"indirect (the least direct gap is {found['direct_gap']:.4f} eV)"
        rows = {"gap": f"{found['gap']:.4f} eV, {kind}", "valence top": place(found["vbm"])}
        rows["conduction bottom"] = place(found["cbm"])
    return [f"{name:<22}{value}" for name, value in rows.items()]


def _finish(ground: Ground, files: Files, found: dict[str, Any], lines: list[str]) -> int:
    files.write_json(found)
    ground.console.conclude("\n".join([*lines, "", f"Wrote {files.plot}, {files.csv}, {files.json}"]), found)
    return 0


def _path(arguments: Namespace, ground: Ground, zone: Zone) -> Path:
    """A flag wins over the job."""
    text, npoints, named = (vars(arguments).get(name) for name in ("path", "npoints", "point"))
    if text is None and "corners" in ground.task:
        if npoints is not None or named:
            raise ValueError("--npoints and --point need --path, since this job has its own points")
        corners, steps = ground.task["corners"], ground.task["steps"]
        if (cause := ground.task.get("unknown_letters")) and any(isinstance(c, str) and c != "G" for c in corners):
            raise ValueError(f"pw.x's letters for k-points are not supported with {cause}: give their coordinates")
        zone.special = ground.task.get("letters", zone.special)
        return zone.through(corners, steps)
    if text is None and ground.task.get("calculation") == "bands":  # a mesh, or Gamma
        return zone.of(
            kpoints.regular(ground.stated.get("kmesh", (1, 1, 1)), ground.stated.get("kshift", (0, 0, 0))).points,
            npoints,
        )
    own = {name: [number(word) for word in words] for name, *words in named or ()}
    return zone.along(text, None if npoints is None else checks.whole("npoints", npoints, 2), own)


def _folding(ground: Ground) -> list[str]:
    structure = ground.mf._structure
    atoms = Atoms(
        structure.symbols, structure.positions * BOHR, cell=structure.cell * BOHR, pbc=True, magmoms=structure.moments
    )
    times = len(atoms) // len(choices.primitive(atoms)) if len(atoms) > 1 else 1
    return [f"{'note':<22}the cell holds {times} primitive ones, so its bands are folded: see --primitive"] * (
        times > 1
    )


def bands(arguments: Namespace, options: dict[str, Any], atoms: Atoms | None = None) -> int:
    window, (ground, files, count) = _window(arguments), _open(arguments, options, atoms, "bands")
    check_bands(ground.mf._settings)
    zone = Zone(ground.mf._structure)
    path = _path(arguments, ground, zone)
    if not ground.solve():
        return _unconverged(ground)
    result = _spectra(ground).bands(path, count)
    energies, distances = (result.energies - result.reference) / ELECTRON_VOLT, path.distances / BOHR
    found = _common(ground, result.reference, result.gap, zone) | {
        "path": path.describe(),
        "labels": [path.names.get(index, "") for index in range(len(distances))],
        "jumps": path.jumps,
        "kpoints": path.points,
        "distances": distances,
        "energies": energies,
    }
    spins, _, count = energies.shape
    titles = [
        f"band {band + 1}{f' {SPINS[spin]}' * (spins == 2)} / eV" for spin in range(spins) for band in range(count)
    ]
    rows = zip(distances, found["labels"], path.points, np.hstack(list(energies)).round(5), strict=True)
    files.write_csv(
        ["distance / A^-1", "label", "k1", "k2", "k3", *titles], ([x, name, *k, *e] for x, name, k, e in rows)
    )
    _check_reach(window, energies[..., -1].min())
    files.write_plot("bands", found, window)
    lines = [
        f"{'path':<22}{found['path'] or 'as listed'}, {len(distances)} points, {count} bands",
        *_gap_lines(found, spins),
    ]
    return _finish(ground, files, found, lines + _folding(ground))


def _sample(spectra: Spectra, ground: Ground, kmesh: Any) -> kmesh_choice.Sample:
    stated = ground.stated
    if kmesh is not None or ground.task.get("calculation") != "nscf" or "corners" in ground.task:
        return spectra.sample(kmesh)
    if "kpoints" not in stated:
        return spectra.sample(tuple(stated.get("kmesh", (1, 1, 1))), tuple(stated.get("kshift", (0, 0, 0))))
    return kmesh_choice.Sample(np.array(stated["kpoints"])[:, :3], np.array(stated["kpoints"])[:, 3])


def _electrons(result: Dos) -> float:
    """Up to each spin's Fermi level, or the middle of the gap."""
    step = result.energies[1] - result.energies[0]
    ends = result.fermi_levels if result.gap is None else [(result.gap.width or np.inf) / 2] * len(result.total)
    counts = np.cumsum(result.total, axis=1) * step
    return float(sum(np.interp(end, result.energies + step / 2, row) for end, row in zip(ends, counts, strict=True)))


def dos(arguments: Namespace, options: dict[str, Any], atoms: Atoms | None = None) -> int:
    flags, window = vars(arguments), _window(arguments)
    kmesh, width = flags.get("dos_kmesh"), flags.get("width")
    if kmesh is None and atoms is None and choices.is_checkpoint(arguments.file):  # whose own mesh is fixed
        kmesh, options = options.get("kmesh"), {name: value for name, value in options.items() if name != "kmesh"}
    ground, files, count = _open(arguments, options, atoms, "dos")
    kmesh, settings = kmesh and checks.triple("dos_kmesh", kmesh), ground.mf._settings
    width = ground.stated.get("smearing") if width is None else check_width(width)
    check_dos(settings, kmesh)
    if Functional(settings.xc).exact:
        if "kpoints" in ground.stated:
            refuse_exact_exchange(settings, "levels at listed k-points", "use dos on that ground state")
        ground.add_empty_levels(count)
    if not ground.solve():
        return _unconverged(ground)
    spectra = _spectra(ground)
    result = spectra.dos(_sample(spectra, ground, kmesh), width, count, projected=True)
    symbols, mesh, spins = spectra.ks.model.structure.symbols, result.sample.mesh, len(result.total)
    found: dict[str, Any] = _common(
        ground, result.reference, result.gap, None if settings.isolated else Zone(spectra.ks.model.structure)
    ) | {
        "kmesh": None if mesh is None else mesh.shape,
        "width": result.width and result.width / ELECTRON_VOLT,
        "electrons": _electrons(result),
        "fermi_levels": None if result.gap else np.divide(result.fermi_levels, ELECTRON_VOLT),
        "energies": (result.energies / ELECTRON_VOLT).round(6),
        "dos": (result.total * ELECTRON_VOLT).round(8),
        "projections": [
            {"atom": atom, "symbol": symbols[atom], "l": LETTERS[l], "dos": (part * ELECTRON_VOLT).round(8)}
            for (atom, l), part in zip(result.shells, result.projected.swapaxes(0, 1), strict=True)
        ],
        "kpoints": result.sample.points,
        "weights": result.sample.weights,
        "levels": ((result.levels - result.reference) / ELECTRON_VOLT).round(5),
    }
    series = {"total": found["dos"]} | {f"{p['symbol']}{p['atom']} {p['l']}": p["dos"] for p in found["projections"]}
    titles = [f"{name}{f' {SPINS[spin]}' * (spins == 2)} / eV^-1" for name in series for spin in range(spins)]
    files.write_csv(["energy / eV", *titles], np.vstack([found["energies"], *series.values()]).T.tolist())
    _check_reach(window, found["energies"][-1])
    files.write_plot("dos", found, window)
    method = f"Gaussians of {found['width']:g} eV" if result.width else "tetrahedra"
    points = "listed points" if mesh is None else " x ".join(map(str, mesh.shape))
    lines = [f"{'density of states':<22}{method} on {points}, {result.levels.shape[2]} bands"]
    lines.append(
        f"{'electrons':<22}{found['electrons']:.4f} in the filled states, of {spectra.ks.model.electrons.total:g}"
    )
    return _finish(ground, files, found, lines + _gap_lines(found, spins))
