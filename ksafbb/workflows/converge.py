"""`converge`: finds the cutoffs and the k-mesh that meet a tolerance on the energy, the forces or the stress."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ..core import checks
from ..core.convert import is_mole
from ..core.vacuum import periodic_axes
from ..io.job import KPOINT_OPTIONS, MARK
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..symmetry.kmesh_choice import mesh_for
from .convergence import refinement
from .convergence.criterion import UNITS, difference, error_bound, first_converged
from .convergence.refinement import Resolution
from .defaults import Setup
from .outputs import Outputs
from .points import Point, Series, fills_whole_bands, keep_to, order_of, set_up_point
from .request import FileName, FileNames, Request, given
from .series import warning_once
from .system import System

_ENERGY_TOL, _MAX_POINTS = 0.001, 20  # eV per atom
_RESIDUAL = 1e-5  # of the electrons, which leaves the forces good to about 1e-4 eV/Å
_FIRST_ECUT, _SHARE_OF_HINT = 10.0, 2 / 3  # hartree where the files give no hint
_FIRST_SPACING = 0.3  # 1/bohr
_AUGMENTED_RATIO = 8.0  # of the two cutoffs, for ultrasoft and PAW files that give no hint
_SHARES = {"ecut": 2, "ecut_density": 1, "kmesh": 2}  # of the tolerance, since the series' errors may add up
_ROUGH_ENERGY = 0.01  # eV per atom
_NO_FORCE = 1e-4  # eV/Å


class ConvergeOptions(NamedTuple):
    """The keywords of `converge` that set its goal."""

    energy_tol: float | None = None
    force_tol: float | None = None
    stress_tol: float | None = None
    only: str | None = None
    max_points: int | None = None


@dataclass(frozen=True)
class Convergence:
    """What `converge` returns.

    Attributes:
        options: the keywords to add to those that were given. For a series that has not converged, its last point.
        flags: the same for a command.
        converged: whether every series has met the tolerances.
        summary: what the JSON file holds.
    """

    options: dict[str, Any]
    flags: str
    converged: bool
    summary: dict[str, Any] = field(repr=False)
    files: list[str] = field(default_factory=list)


def converge(
    system: Any,
    *,
    energy_tol: float | None = None,
    force_tol: float | None = None,
    stress_tol: float | None = None,
    only: str | None = None,
    max_points: int | None = None,
    primitive: bool = False,
    name: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Convergence:
    """Find the cutoffs and the k-mesh that meet the tolerances, as `ksafbb converge` does.

    Args:
        system: what `solve` takes, in plane waves.
        energy_tol: on the free energy, in eV per atom. It is 0.001 unless another tolerance is given.
        force_tol: on the force on any atom, in eV/Å.
        stress_tol: on any component of the stress, in GPa.
        only: "ecut" or "kmesh" varies that alone.
        max_points: the most points of each series. By default 20.
        primitive: whether to reduce the structure to its primitive cell first.
        name: writes NAME.png, NAME.csv and NAME.json, and goes on from the points in NAME.json.
        plot, csv: each writes one file.
        max_seconds: after which the run saves and raises TimeoutError, so that the same call goes on.
        **options: those of `solve`, in atomic units. The series begin at any stated cutoffs and k-mesh.

    Raises:
        RuntimeError: if the electrons do not converge.
    """
    with failing_together():
        request = Request(System.of(system, primitive), given(options), FileNames(name, plot, csv), max_seconds)
        return run_convergence(request, ConvergeOptions(energy_tol, force_tol, stress_tol, only, max_points))


def _tolerances(asked: ConvergeOptions) -> dict[str, float]:
    keywords = dict(zip(UNITS, ("energy_tol", "force_tol", "stress_tol"), strict=True))
    stated = given({quantity: getattr(asked, keyword) for quantity, keyword in keywords.items()})
    return {name: checks.positive(keywords[name], value) for name, value in stated.items()} or {"energy": _ENERGY_TOL}


def _as_flags(options: dict[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words.append("--" + name.replace("_", "-"))
        words += [value] if isinstance(value, str) else [f"{number:.10g}" for number in np.ravel(value)]
    return " ".join(words)


class _Study:
    """One run of `converge`. Construction checks all input, and chooses where the series begin."""

    def __init__(self, request: Request, asked: ConvergeOptions) -> None:
        self._request, self._tolerances = request, _tolerances(asked)
        self._only = None if asked.only is None else checks.one_of("only", asked.only, ("ecut", "kmesh"))
        self._max_points = checks.whole("max_points", _MAX_POINTS if asked.max_points is None else asked.max_points, 3)
        self._outputs = Outputs(request, "converge")
        setup, has_cutoff = self._set_up_as_stated()
        self._structure, self._stated = setup.mean_field.structure, setup.mean_field.settings
        self._smearing = {name: value for name, value in setup.chosen.items() if name.startswith("smearing")}
        pseudos = self._stated.pseudopotentials(self._structure).values()
        self._is_augmented = any(pseudo.augmentation for pseudo in pseudos)
        self._density_ratio = _AUGMENTED_RATIO if self._is_augmented and not self._stated.ecut_density else 4.0
        self._varied = self._choose_series()
        self._first = self._choose_first(setup, has_cutoff)
        first = self._prepare(self._first)
        self._series = Series(request, self._outputs, "converge", first.mean_field)
        if "stress" in self._tolerances and not self._series.has_stress:
            raise ValueError("stress_tol does not apply: an isolated system or an external potential has no stress")
        chosen = {
            name: value for name, value in setup.chosen.items() if name in self._smearing or name not in self._varied
        }
        request.listener.prepared(replace(first, chosen=chosen))
        self._last: PlaneWaveKS | None = None
        self._order: dict[str, Any] | None = None

    def _set_up_as_stated(self) -> tuple[Setup, bool]:
        """Prepare the ground state that `relax` would take. Tells too whether anything gives it a cutoff."""
        request = self._request
        try:
            return set_up_point(request, "converge", request.options, _RESIDUAL), True
        except ValueError:
            if self._only == "kmesh" or "ecut" in {**request.system.info, **request.options}:
                raise
        # Any other fault than a missing cutoff is raised again.
        return set_up_point(request, "converge", {**request.options, "ecut": _FIRST_ECUT}, _RESIDUAL), False

    def _choose_series(self) -> list[str]:
        """Name the options that are varied, and refuse any that would have to change with them."""
        options, settings = self._request.options, self._stated
        varied = [] if self._only == "kmesh" else ["ecut", "ecut_density"][: 1 + self._is_augmented]
        if self._only != "ecut" and settings.isolated is not True and periodic_axes(self._structure).any():
            varied.append("kmesh")
        if not varied:
            raise ValueError("only='kmesh' does not apply: a molecule has no k-points")
        if "ecut" in varied and (fixed := [name for name in ("mesh", "ecut_exchange") if name in options]):
            raise ValueError(f"{fixed[0]} must follow the cutoff: leave it out, or give --only kmesh")
        tied = {
            "a list of kpoints": settings.kpoints,
            "qmesh": "qmesh" in options,
            "orbitals='real'": settings.orbitals == "real",
        }
        if "kmesh" in varied and (fixed := [name for name, is_stated in tied.items() if is_stated]):
            raise ValueError(f"{fixed[0]} cannot go with a series of k-meshes: give --only ecut, or a kmesh alone")
        return varied

    def _choose_first(self, setup: Setup, has_cutoff: bool) -> Resolution:
        """Begin at what is stated, or else well below the table's hint and at a coarse mesh."""
        settings = self._stated
        ecut, density, kmesh = settings.ecut, settings.density_cutoff, settings.kmesh
        if "ecut" in self._varied:
            ecut = float(math.ceil(_SHARE_OF_HINT * ecut)) if has_cutoff and "ecut" in setup.chosen else ecut
            density = settings.ecut_density or self._density_ratio * ecut
            if "ecut_density" not in self._request.options:  # what ecut alone would give, so that no flag is needed
                alone = set_up_point(self._request, "converge", {**self._request.options, "ecut": ecut}, _RESIDUAL)
                density = max(density, alone.mean_field.settings.density_cutoff)
        if "kmesh" in self._varied and "kmesh" in setup.chosen:
            kmesh = mesh_for(self._structure, _FIRST_SPACING)
        return Resolution(ecut, density, kmesh)

    def _options_at(self, resolution: Resolution) -> dict[str, Any]:
        """Return the options that give this resolution, beside the caller's, in any command."""
        options: dict[str, Any] = {}
        if "ecut" in self._varied:
            options["ecut"] = resolution.ecut
            if resolution.ecut_density != 4 * resolution.ecut or "ecut_density" in self._request.options:
                options["ecut_density"] = resolution.ecut_density
        is_stated = MARK in self._request.system.info or "kspacing" in self._request.options
        if "kmesh" in self._varied or (max(resolution.kmesh) > 1 and not is_stated):
            options["kmesh"] = resolution.kmesh
            if any(self._stated.kshift):
                options["kshift"] = self._stated.kshift
        return options | self._smearing

    def _prepare(self, resolution: Resolution) -> Setup:
        own = self._options_at(resolution)
        options = {
            name: value
            for name, value in self._request.options.items()
            if not ("kmesh" in own and name in KPOINT_OPTIONS)
        }
        if is_mole(self._request.system.content):  # PySCF counts these over the cells of all k-points
            options |= given({"charge": self._stated.charge or None, "spin": self._stated.spin})
        return set_up_point(self._request, "converge", options | own, _RESIDUAL)

    def _point(self, resolution: Resolution) -> Point:
        """Recall a point, or solve it from the last one's orbitals. All follow the minimum that the first has found."""
        if not (point := self._series.recalled(resolution.label)):
            mean_field = self._prepare(resolution).mean_field
            if self._order:
                keep_to(self._order, mean_field)
            # A metal's orbitals at other k-points are a worse start than the atoms.
            if self._last and (self._last.settings.kmesh == resolution.kmesh or fills_whole_bands(self._last)):
                mean_field.start_from(self._last)
            self._last = None  # its memory is needed
            point = self._series.solve(
                resolution.label, mean_field, True, lambda solved: resolution._asdict() | {"order": order_of(solved)}
            )
            self._last = mean_field
        self._order = self._order or point["order"]
        return point

    def _resolutions(self, option: str, first: Resolution) -> Iterator[Resolution]:
        if option == "kmesh":
            return refinement.rising_kmesh(first, self._structure)
        return (
            refinement.rising_ecut(first, self._density_ratio)
            if option == "ecut"
            else refinement.rising_ecut_density(first)
        )

    def _refine(self, option: str, first: Resolution) -> tuple[Resolution, dict[str, Any]]:
        """Extend a series until a point meets its share of the tolerances. Returns that point, and the series."""
        share = _SHARES[option] / sum(_SHARES[name] for name in self._varied)
        tolerances = {name: share * tolerance for name, tolerance in self._tolerances.items()}
        counted = periodic_axes(self._structure) if option == "kmesh" else [True]
        resolutions, points, index = list[Resolution](), list[Point](), None
        for resolution in itertools.islice(self._resolutions(option, first), self._max_points):
            resolutions.append(resolution)
            points.append(self._point(resolution))
            fineness = np.reshape([getattr(one, option) for one in resolutions], (len(points), -1))[:, counted]
            if (index := first_converged(option, points, fineness, tolerances)) is not None:
                break
        else:
            remedy = "loosen the tolerance" + ", widen the smearing" * (option == "kmesh")
            warnings.warn(
                f"{option} has not converged in {len(points)} points: {remedy}, or go on with a higher --max-points",
                stacklevel=4,
            )
        known = [name for name in UNITS if points[0][name] is not None]
        return resolutions[-1 if index is None else index], {
            "values": [getattr(one, option) for one in resolutions],
            "labels": [one.label for one in resolutions],
            "chosen": index,
            "tolerances": tolerances,
            "differences": {name: [difference(name, point, points[-1]) for point in points] for name in known},
            "errors": None if index is None else {name: error_bound(option, name, points[index:]) for name in known},
        }

    def _cheaper(self, chosen: Resolution, cutoffs: dict[str, Any] | None) -> Resolution:
        """Lower the cutoffs for the series of k-meshes, whose errors hardly depend on them."""
        tried = refinement.rising_ecut(self._first, self._density_ratio)
        for resolution, error in zip(tried, cutoffs["differences"]["energy"] if cutoffs else (), strict=False):
            if error < _ROUGH_ENERGY and resolution.ecut < chosen.ecut:
                return resolution
        return chosen

    def execute(self) -> Convergence:
        resolution, series = self._first, dict[str, Any]()
        for option in self._varied:
            if option == "kmesh":
                found, series[option] = self._refine(option, self._cheaper(resolution, series.get("ecut")))
                resolution = resolution._replace(kmesh=found.kmesh)
            else:
                resolution, series[option] = self._refine(option, resolution)
        last = [self._series.recalled(label) or {} for label in series[option]["labels"]]
        if "forces" in self._tolerances and last[-1]["fmax"] < _NO_FORCE:
            warnings.warn("the forces vanish by symmetry, so force_tol has tested nothing: move an atom", stacklevel=3)
        options, converged = self._options_at(resolution), all(one["errors"] for one in series.values())
        is_insulator = all(point["has_gap"] and not np.any(point["magnetic_moments"]) for point in last)
        if is_insulator and "smearing_method" in self._smearing:  # so that `relax` solves what `run` and `phonons` do
            options = {name: value for name, value in options.items() if name not in self._smearing} | {"smearing": 0}
        errors = {
            name: sum(one["errors"][name] for one in series.values())
            for name in series[option]["differences"]
            if converged
        }
        summary = self._series.finish(
            {
                "converged": converged,
                "formula": Atoms(self._structure.symbols).get_chemical_formula("metal"),
                "flags": _as_flags(options),
                "options": options,
                **resolution._asdict(),
                "tolerances": self._tolerances,
                "errors": errors or None,
                "series": series,
            }
        )
        self._write_table(summary)
        self._outputs.write_plot("series_figures.convergence", summary)
        return Convergence(options, summary["flags"], converged, summary, list(self._outputs.paths.values()))

    def _write_table(self, summary: dict[str, Any]) -> None:
        """Write one row for each point of each series, with its differences from the last of that series."""
        points, rows = {point["label"]: point for point in summary["points"]}, []
        for option, series in summary["series"].items():
            for index, point in enumerate(points[label] for label in series["labels"]):
                where = point["ecut"], point["ecut_density"], *point["kmesh"]
                changes = [values[index] for values in series["differences"].values()]
                rows.append([option, *where, point["energy"], *changes, int(index == series["chosen"])])
        titles = [f"{name} difference / {UNITS[name]}" for name in series["differences"]]
        heading = ["series", "ecut / Ha", "ecut_density / Ha", "k1", "k2", "k3", "energy / eV", *titles, "chosen"]
        self._outputs.write_csv(heading, rows)


def run_convergence(request: Request, asked: ConvergeOptions) -> Convergence:
    """Run the series, going on from earlier points where the rule of reuse allows, and write the files."""
    with warning_once():
        return _Study(request, asked).execute()
