"""`phonons`: the harmonic vibrations of a crystal, from the forces in supercells with one atom displaced."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ..core import checks
from ..core.convert import BOHR
from ..core.hubbard_parameters import HubbardParameters
from ..core.structure import Mesh
from ..io.born import read_born
from ..parallel.processes import failing_together, world
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.physics.settings import Settings
from ..planewave.terms.moment_penalty import with_fixed_radii
from ..stiefel.algebra import Array
from ..symmetry import orbital_order, pairs, space_group
from ..symmetry.band_paths import Path, Zone
from .bands import asked_path
from .outputs import Outputs
from .points import Point, Series, keep_to, order_of, set_up_point
from .request import FileName, FileNames, Request, given
from .series import warning_once
from .system import System, atoms_of, primitive_cell
from .vibrations import force_constants, spectrum, supercells

_DISPLACEMENT, _LARGEST_DISPLACEMENT = 0.01, 0.2  # Å
_RESIDUAL = 1e-5  # of the electrons
_UNRELAXED = 0.02  # eV/Å
_IMAGINARY = 5.0  # 1/cm: less is noise
_OTHER_MOMENT = 0.3  # electrons on an atom
_FINER_PATH = 4  # than that of `bands`, so that branches cross without a kink
_CELL, _UNSMEARED = "the cell at rest", "the same, without smearing"
_OTHER_ENERGY = 3e-4  # eV for each atom, which harmonic forces cannot explain
_SMEARED = 1e-4  # eV for each atom, of the entropy's term
_ENDINGS = {
    "dos": lambda base: f"{base}-dos.csv",
    "thermal": lambda base: f"{base}-thermal.csv",
    "thermal plot": lambda base: f"{base}-thermal.png",
}


class PhononOptions(NamedTuple):
    """The keywords of `phonons` that describe the supercells and the path."""

    supercell: Sequence[int] | None = None
    displacement: float | None = None
    born: FileName = None
    path: Any = None
    point: Mapping[str, Sequence[float]] | None = None
    npoints: int | None = None


@dataclass(frozen=True)
class Phonons:
    """What `phonons` returns.

    Attributes:
        frequencies_at_gamma: sorted, in 1/cm, with imaginary ones as negative. They have no LO-TO splitting.
        phonopy: phonopy's object, with the force constants and any Born charges.
        summary: what the JSON file holds.
    """

    frequencies_at_gamma: Array
    phonopy: Any = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    files: list[str] = field(default_factory=list)


def phonons(
    system: Any,
    *,
    supercell: Sequence[int] | None = None,
    displacement: float | None = None,
    born: FileName = None,
    path: Any = None,
    point: Mapping[str, Sequence[float]] | None = None,
    npoints: int | None = None,
    primitive: bool = False,
    name: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Phonons:
    """Compute phonons by finite displacements, as `ksafbb phonons` does. This needs phonopy.

    Args:
        system: what `solve` takes, in plane waves.
        supercell: the repeats along each lattice vector. A molecule needs none.
        displacement: of an atom, in ångström. By default 0.01.
        born: a file with Born charges: phonopy's BORN, or ph.x's output or dynamical matrix.
        path, point, npoints: as for `bands`.
        primitive: whether to reduce the structure to its primitive cell first.
        name: writes all the command's files, and goes on from the forces in NAME.json.
        plot, csv: each writes one file, of the dispersion.
        max_seconds: after which the run saves and raises TimeoutError, so that the same call goes on.
        **options: those of `solve`, in atomic units. They describe the cell, and not the supercell.

    Raises:
        RuntimeError: if the electrons do not converge.
    """
    with failing_together():
        request = Request(System.of(system, primitive), given(options), FileNames(name, plot, csv), max_seconds)
        return run_phonons(request, PhononOptions(supercell, displacement, born, path, point, npoints))


def _has_full_symmetry(solved: PlaneWaveKS) -> bool:
    """Tell whether the forces obey the atoms' space group, which a field, a penalty or an orbital order may break."""
    structure, settings = solved.solved_problem
    if not settings.symmetry or (settings.sawtooth and settings.sawtooth[3]):
        return False
    if settings.hold_targets or "polar" in (settings.hold_moments or ""):
        return False
    if settings.noncollinear:  # phonopy tells species apart by their vectors, which these atoms lack
        bare = np.flatnonzero(~structure.moment_vectors.any(axis=1))
        is_plain = len({structure.kinds[atom] for atom in bare}) == len({structure.symbols[atom] for atom in bare})
        return is_plain and not settings.hubbard
    if not settings.hubbard:
        return True
    operations = space_group.operations_of(structure)
    kept = pairs.keeps_parameters(structure, operations, HubbardParameters.of(structure, settings))
    return bool(np.all(kept & orbital_order.preserves(structure, operations, solved.occupation_matrices or {})))


def _describe_cell(solved: PlaneWaveKS) -> Point:
    """Return what the supercells and the warnings need to know of the cell's ground state."""
    return {
        "order": order_of(solved),
        "symmetric": _has_full_symmetry(solved),
        "magnetic_moment": solved.magnetic_moment,
        "smearing_energy": (solved.e_free - solved.e_tot) * units.Hartree,
    }


def _without_smearing(cell: PlaneWaveKS, at_rest: Point) -> Settings:
    """Return settings with fixed occupations. They state a magnet's whole moment, so that it can be multiplied."""
    settings = replace(cell.settings, smearing=None, smearing_method="fermi")
    is_polarised = settings.polarised or cell.structure.moments is not None
    if not is_polarised or settings.noncollinear or settings.occupations:
        return settings
    return replace(settings, spin=round(at_rest["magnetic_moment"]))


def _warn_of_another_state(point: Point, at_rest: Point, origins: Array) -> None:
    """Warn if a supercell has other moments than the cell, or an energy that the work of its forces cannot explain."""
    atom, cells = point["atom"], len(origins) // len(at_rest["forces"])
    work = np.add(point["forces"][atom], at_rest["forces"][origins[atom]]) @ point["displacement"] / 2
    excess = point["energy"] + work - cells * at_rest["energy"]
    flipped = abs(point["magnetic_moments"] - np.array(at_rest["magnetic_moments"])[origins]).max() > _OTHER_MOMENT
    if flipped or abs(excess) > _OTHER_ENERGY * len(origins):
        warnings.warn(
            f"a supercell has reached another electronic state than the cell, {excess:+.3f} eV away, so these phonons "
            "mislead: the magnetic or orbital order may need a larger cell",
            stacklevel=5,
        )


def _are_opposite(move: dict[str, Any], other: dict[str, Any]) -> bool:
    return move["atom"] == other["atom"] and np.allclose(move["displacement"], -other["displacement"])


class _Run:
    """One run of `phonons`. Construction checks all input."""

    def __init__(self, request: Request, asked: PhononOptions) -> None:
        force_constants.import_phonopy()
        self._asked, self._outputs = asked, Outputs(request, "phonons", _ENDINGS)
        self._step = checks.positive(
            "displacement", _DISPLACEMENT if asked.displacement is None else asked.displacement
        )
        if self._step > _LARGEST_DISPLACEMENT:
            raise ValueError(f"displacement={self._step:g} is in ångström, and too large for harmonic forces")
        setup = set_up_point(request, "phonons", request.options, _RESIDUAL)
        self._template: PlaneWaveKS = setup.mean_field  # it never runs: its copies do
        self._structure, stated = self._template.structure, self._template.settings
        self._periodic = supercells.repeating_axes(self._structure, stated)
        if asked.supercell is None and self._periodic.any():
            raise ValueError("phonons need a supercell, such as --supercell 2 2 2: 1 1 1 gives those at Gamma alone")
        self._repeats: Mesh = (1, 1, 1) if asked.supercell is None else checks.triple("supercell", asked.supercell)
        supercells.check_repeats(self._structure, stated, self._repeats)
        settings = supercells.commensurate(self._structure, stated, self._repeats)
        self._template.redefine(self._structure, with_fixed_radii(self._structure, settings))
        self._path, self._masses = self._choose_path(), request.system.masses()
        if asked.born and not self._periodic.all():
            raise ValueError("born applies to a crystal: a sheet, a wire or a molecule has no LO-TO splitting at Gamma")
        self._born = world().on_first(partial(read_born, asked.born)) if asked.born else None
        self._is_smearing_chosen = "smearing_method" in setup.chosen  # neither its width nor its kind is stated
        particulars = self._repeats, self._step, self._is_smearing_chosen
        self._series = Series(request, self._outputs, "phonons", self._template, particulars, [asked.born])
        if self._born:  # a file that does not fit is refused before any work
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._make_phonopy(self._template, symmetric=True)
        kmesh = self._template.settings.kmesh
        self._is_kmesh_raised = kmesh != stated.kmesh
        if self._is_kmesh_raised and "kmesh" not in setup.chosen and "kspacing" not in request.options:
            warnings.warn(f"kmesh={stated.kmesh} is raised to {kmesh}, a multiple of the supercell", stacklevel=4)
        if getattr(request.system.content, "constraints", None):
            warnings.warn("the structure has fixed atoms, and phonons let all atoms vibrate", stacklevel=4)
        request.listener.prepared(setup)
        self._solved_cell: PlaneWaveKS | None = None
        self._last: tuple[dict[str, Any], PlaneWaveKS] | None = None  # a displacement, and its solved supercell

    def _choose_path(self) -> Path | None:
        asked = self._asked
        if not self._periodic.any():
            if asked.path is not None or asked.point or asked.npoints is not None:
                raise ValueError("path, point and npoints do not apply to a molecule, which has no dispersion")
            return None
        with_points = partial(asked_path, Zone(self._structure), asked.path, asked.point)
        path = with_points(asked.npoints)
        if asked.npoints is None and isinstance(asked.path, str | None):
            return with_points(_FINER_PATH * len(path.points))
        return path

    def _make_phonopy(self, cell: PlaneWaveKS, symmetric: bool) -> Any:
        structure = cell.structure
        if cell.settings.spin_orbit and structure.moments is not None:  # which ties collinear moments to the lattice
            structure = replace(structure, moments=structure.moment_vectors)
        phonon = force_constants.make_phonopy(
            structure,
            self._masses,
            self._repeats,
            symmetric,
            not (cell.settings.spin or cell.settings.hubbard_beta),
        )
        if self._born:
            force_constants.set_born_charges(phonon, self._born, self._asked.born or "")
        return phonon

    def _at_rest(self, label: str) -> Point:
        """Recall the ground state of the template, or solve it from that of the last template."""
        earlier, self._solved_cell = self._solved_cell, None
        if point := self._series.recalled(label):
            return point
        self._solved_cell = copy.copy(self._template)
        if earlier:
            self._solved_cell.start_from(earlier)
        return self._series.solve(label, self._solved_cell, True, _describe_cell)

    def _cell_at_rest(self) -> Point:
        """Get the cell's ground state. With a gap it loses the default smearing, which would soften its modes."""
        point, template = self._at_rest(_CELL), self._template
        if point["has_gap"] and self._is_smearing_chosen:
            keep_to(point["order"], template)
            template.redefine(template.structure, _without_smearing(template, point))
            point = self._at_rest(_UNSMEARED)
        elif point["has_gap"] and abs(point["smearing_energy"]) > _SMEARED * len(point["forces"]):
            warnings.warn("the smearing reaches across the gap, and shifts the modes: try --smearing 0", stacklevel=4)
        if point["fmax"] > _UNRELAXED:
            warnings.warn(
                f"the structure is not relaxed: a force of {point['fmax']:.3f} eV/A is left, so relax it first with "
                f"these options{self._unlike_relax()}",
                stacklevel=4,
            )
        return point

    def _unlike_relax(self) -> str:
        """Name the flags that `relax` needs beside the caller's to solve the same cell as this run."""
        settings, flags = self._template.settings, []
        if self._is_kmesh_raised:
            flags.append("--kmesh {} {} {}".format(*settings.kmesh))
            flags += ["--kshift {} {} {}".format(*settings.kshift)] * any(settings.kshift)
        if self._is_smearing_chosen and not settings.smearing:
            flags.append(f"--smearing 0 --spin {settings.spin:g}" if settings.spin else "--smearing 0")
        return f" and {' '.join(flags)}" * bool(flags)

    def _displaced(
        self, label: str, at_rest: Point, cell: PlaneWaveKS, supercell: supercells.Supercell, move: dict[str, Any]
    ) -> Point:
        """Solve a supercell with one atom moved, from the cell at rest and any supercell with the opposite move."""
        if not self._solved_cell:
            self._solved_cell = copy.copy(self._template)
            self._series.solve_again(at_rest, self._solved_cell)
        mean_field, solved = copy.copy(cell), self._solved_cell
        settings = cell.settings if cell.settings.smearing else _without_smearing(cell, at_rest)
        structure = supercell.displaced(move["atom"], move["displacement"] / BOHR)
        mean_field.redefine(structure, supercell.settings(settings, solved.mesh))
        opposite = self._last[1] if self._last and _are_opposite(self._last[0], move) else None
        mean_field.start_from(solved, self._repeats, supercell.structure, opposite)
        self._last = move, mean_field
        del opposite  # its memory is needed
        return self._series.solve(label, mean_field, False, lambda _: move)

    def _force_constants(self, at_rest: Point) -> Any:
        """Get the forces of each displacement that symmetry leaves, and return phonopy's object."""
        cell = copy.copy(self._template)
        keep_to(at_rest["order"], cell)
        phonon = self._make_phonopy(cell, at_rest["symmetric"])
        origins = force_constants.origins_of(phonon)
        supercell = supercells.Supercell(cell.structure, self._repeats, phonon.supercell.scaled_positions, origins)
        phonon.generate_displacements(distance=self._step)
        moves, forces = phonon.dataset["first_atoms"], []
        for count, entry in enumerate(moves, 1):
            move = {"atom": int(entry["number"]), "displacement": np.array(entry["displacement"])}
            label = f"supercell {count} of {len(moves)}, {supercell.structure.kinds[entry['number']]} moved"
            point = self._series.recalled(label, move) or self._displaced(label, at_rest, cell, supercell, move)
            _warn_of_another_state(point, at_rest, origins)
            forces.append(point["forces"] - np.array(at_rest["forces"])[origins])
        force_constants.fit_force_constants(phonon, np.array(forces), None if self._periodic.any() else cell.structure)
        return phonon

    def _warn_of_imaginary_modes(self, phonon: Any, lowest: float) -> None:
        """Tell an instability, at a q-point that the supercell holds, from an error of the interpolation."""
        held = np.indices(self._repeats).reshape(3, -1).T / self._repeats
        exact = spectrum.frequencies_at(phonon, held)[:, 0]
        if exact.min() < -_IMAGINARY:
            where = ", ".join(f"{x:.3g}" for x in held[exact.argmin()])
            cause = f"{-exact.min():.0f}i/cm at q = ({where}): the structure is unstable, or the forces not converged"
        elif lowest < -_IMAGINARY:
            cause = f"up to {-lowest:.0f}i/cm, only between the q-points that the supercell holds: try a larger one"
        else:
            return
        warnings.warn(f"there are imaginary modes, {cause}. The free energy leaves them out", stacklevel=4)

    def execute(self) -> Phonons:
        structure, at_rest = self._structure, self._cell_at_rest()
        is_polar = at_rest["has_gap"] and len({*structure.symbols}) > 1 and self._periodic.all()
        if is_polar and not self._born:
            warnings.warn(
                "this insulator may be polar, and its LO-TO splitting is missing: give Born charges with --born",
                stacklevel=3,
            )
        phonon = self._force_constants(at_rest)
        modes, atoms = spectrum.modes_on_mesh(phonon, structure, self._periodic), atoms_of(structure)
        along_path = spectrum.dispersion(phonon, self._path) if self._path else {}
        lowest = min(modes.frequencies.min(), np.min(along_path.get("frequencies", np.inf)))
        self._warn_of_imaginary_modes(phonon, lowest)
        thermal, at_gamma = spectrum.thermodynamics(modes), spectrum.frequencies_at(phonon, [[0, 0, 0]])[0]
        summary = self._series.finish(
            {
                "converged": True,
                "formula": Atoms(structure.symbols).get_chemical_formula("metal"),
                "masses": self._masses,
                "primitive_cells": len(atoms) // len(primitive_cell(atoms)),
                "supercell": self._repeats,
                "kmesh": self._template.settings.kmesh,
                "smearing": self._template.settings.smearing,
                "displacement": self._step,
                "fmax": at_rest["fmax"],
                "pressure": at_rest["stress"] and -np.trace(at_rest["stress"]) / 3,
                "lo_to_splitting": True if self._born else False if is_polar else None,
                "frequencies_at_gamma": at_gamma,
                "lowest_frequency": lowest,
                "zero_point_energy": thermal["free_energy"][0],
                **along_path,
                "dos_qmesh": modes.mesh,
                "dos": spectrum.density_of_states(modes, structure),
                "thermal": thermal,
            }
        )
        _write_tables(self._outputs, summary)
        self._outputs.write_plot("series_figures.phonons", summary)
        self._outputs.write_plot("series_figures.thermodynamics", summary, role="thermal plot")
        return Phonons(at_gamma, phonon, summary, list(self._outputs.paths.values()))


def _write_tables(outputs: Outputs, summary: dict[str, Any]) -> None:
    """Write the dispersion, or a molecule's frequencies, and the density of states and the thermal functions."""
    if "path" in summary:
        titles = [f"mode {mode + 1} / cm^-1" for mode in range(len(summary["frequencies_at_gamma"]))]
        columns = summary["distances"], summary["labels"], summary["qpoints"], summary["frequencies"].round(4)
        rows = ([distance, label, *qpoint, *row] for distance, label, qpoint, row in zip(*columns, strict=True))
        outputs.write_csv(["distance / A^-1", "label", "q1", "q2", "q3", *titles], rows)
    else:
        outputs.write_csv(["mode", "frequency / cm^-1"], list(enumerate(summary["frequencies_at_gamma"].round(4), 1)))
    dos = summary["dos"]
    heading = ["frequency / cm^-1", *(f"{name} / modes per cm^-1" for name in ("total", *dos["elements"]))]
    outputs.write_csv(heading, zip(dos["frequencies"], dos["total"], *dos["elements"].values(), strict=True), "dos")
    heading = ["temperature / K", "free energy / eV", "entropy / eV K^-1", "heat capacity / eV K^-1"]
    outputs.write_csv(heading, zip(*summary["thermal"].values(), strict=True), "thermal")


def run_phonons(request: Request, asked: PhononOptions) -> Phonons:
    """Get the forces, going on from earlier ones where the rule of reuse allows, and write the files."""
    with warning_once():
        return _Run(request, asked).execute()
