"""A plane-wave calculation that reads like a PySCF mean field."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..checkpoint.saver import Saver
from ..common import checks, controls, progress
from ..common.convert import structure_of
from ..common.structure import Structure
from ..stiefel.algebra import Array, Blocks
from ..stiefel.state import State
from . import cube, derivatives, record
from .box import boxed
from .model import Model
from .run import Run, Solution
from .settings import Settings
from .warmstart import Donor

_TOP_BAND_LIMIT = 1e-4  # share of a full orbital


class PlaneWaveKS:
    """What `ksafbb.solve` returns in plane waves. docs/planewaves.md lists the attributes.

    The options that steer a run may be set before another `kernel()`. Those that define the energy are read-only.
    """

    solver: str = "afbb"
    init_guess: Any = None
    seed: int = 0
    conv_tol: float = 1e-8
    conv_tol_grad: float | None = None
    max_cycle: int = 1000
    max_memory: float | None = None
    checkpoint: str | os.PathLike | None = None
    callback: Callable[[dict[str, Any]], object] | None = None
    verbose: int = 0

    def __init__(self, structure: Structure, settings: Settings) -> None:
        self._structure, self._settings = structure, settings
        self._saver: Saver | None = None
        self._donor: Donor | None = None
        self.converged = False

    @property
    def xc(self) -> str:
        return self._settings.xc

    @property
    def ecut(self) -> float:
        return self._settings.ecut

    @property
    def isolated(self) -> bool:
        return self._settings.isolated

    @property
    def mesh(self) -> tuple[int, int, int]:
        return self._model.mesh

    @property
    def kpts(self) -> Array:
        """The irreducible k-points, in 1/bohr."""
        return self._model.kpoints @ self._model.grid.reciprocal

    @property
    def kweights(self) -> Array:
        return self._model.kweights

    @property
    def gvectors(self) -> Any:
        """G for each row of `mo_coeff`, in 1/bohr: one array, or one for each k-point."""
        vectors = [miller @ self._model.grid.reciprocal for miller in self._model.millers]
        return vectors if self._settings.has_kpoints else vectors[0]

    def kernel(self) -> float:
        """Find the ground state, going on from the present orbitals if there are any. Returns `e_tot`."""
        options = controls.checked({name: getattr(self, name) for name in controls.CONTROLS})
        path = options.get("checkpoint")
        if path is None or self._saver is None or self._saver.path != path:
            self._saver = path and Saver(path, record.KIND)
        self.converged, self._printer = False, progress.Printer()
        model = self._discretise()
        with _working(model):
            solution = Run(model, options, self._saver, self._donor, self._in_series).execute(
                lambda state: self._report(model, state)
            )
            self._keep(model, solution)
        if model.layout.world.rank == 0:
            self._comment(solution)
        return self.e_tot

    @property
    def _in_series(self) -> bool:
        """Whether to spend memory on what helps the next geometry."""
        return isinstance(self, Scanner) and self.max_memory is None

    def _discretise(self) -> Model:
        return Model(self._structure, self._settings, self.solver, self.max_memory)

    def _attach(self, path: Path) -> None:
        self.checkpoint, self._saver = path, Saver(path, record.KIND, resuming=True)

    def run(self, **options: Any) -> "PlaneWaveKS":
        """Set the options that steer a run, and run."""
        for name, value in options.items():
            setattr(self, checks.one_of("an option of run", name, controls.CONTROLS), value)
        self.kernel()
        return self

    def _report(self, model: Model, state: State) -> None:
        if self.verbose < 4 and self.callback is None:
            return
        self.history = progress.history_of(state.history)
        if self.verbose >= 4 and model.layout.world.rank == 0:
            self._printer(self.history)
        if self.callback:
            step = state.history[-1]
            self.callback(
                {
                    "mf": self,
                    "cycle": state.iteration,
                    "e_tot": step.value,
                    "norm_gorb": step.residual,
                    "history": self.history,
                }
            )

    def _keep(self, model: Model, solution: Solution) -> None:
        layout, state, details = model.layout, solution.state, solution.details
        self._model, self._orbitals, self._density = model, solution.orbitals, details.energy.density
        self.converged, self.cycles, self.evaluations = solution.stop.converged, state.iteration, state.evaluations
        self.history = progress.history_of(state.history)
        self.residual, self.feasibility = state.history[-1].residual, solution.feasibility
        self.scf_summary = dict(details.energy.terms)
        self.e_tot, self.e_free = sum(self.scf_summary.values()), solution.free_energy
        self.h_applications = float(layout.across.sum(model.orbitals_applied)) / sum(
            model.electrons.bands[spin] for spin, _ in model.labels
        )
        coefficients = layout.whole(solution.orbitals.coefficients)
        levels, occupations = (
            layout.across.join(solution.orbitals.levels),
            layout.across.join(solution.orbitals.occupations),
        )
        self.mo_coeff = self._by_spin_and_k(coefficients, lambda k: coefficients[k][:, :0], list)
        self.mo_energy, self.mo_occ = (
            self._by_spin_and_k(v, lambda _: np.zeros(0), np.array) for v in (levels, occupations)
        )
        self._summarise_levels(np.concatenate(levels), np.concatenate(occupations), details.fermi_levels)
        structure = self._structure
        self._donor = Donor(
            structure.symbols, structure.fractions, np.array(model.labels), model.kpoints, model.millers,
            coefficients, levels, solution.frontier.gap, state.secants,
        ).following(self._donor if self._in_series else None)  # fmt: skip
        self._top_occupation = max(f[-1] for f in occupations) / model.electrons.capacity
        counts = self._density.sum(axis=(1, 2, 3)) * model.grid.element
        self.magnetic_moment = float(counts[0] - counts[-1])

    def _summarise_levels(self, levels: Array, occupations: Array, fermi_levels: tuple[float, ...]) -> None:
        filled = occupations > self._model.electrons.capacity / 2
        self.homo = float(levels[filled].max()) if filled.any() else None
        self.lumo = None if filled.all() else float(levels[~filled].min())
        self.gap = None if self.homo is None or self.lumo is None else self.lumo - self.homo
        self.mu = fermi_levels[0] if len(fermi_levels) == 1 else fermi_levels or None

    def _by_spin_and_k(self, blocks: Blocks, empty: Callable[[int], Array], over_k: Callable) -> Any:
        """PySCF's nesting: spin first if it is resolved, then k-points if there is a mesh."""
        model = self._model
        found = dict(zip(model.labels, blocks, strict=True))
        spins = [
            [found[spin, k] if (spin, k) in found else empty(k) for k in range(len(model.kpoints))]
            for spin in range(model.electrons.spins)
        ]
        nested = [over_k(by_k) if self._settings.has_kpoints else by_k[0] for by_k in spins]
        return tuple(nested) if len(nested) == 2 else nested[0]

    def _comment(self, solution: Solution) -> None:
        if self.verbose >= 3:
            print(f"{'converged' if self.converged else 'not converged:'} energy = {self.e_tot:.12f}")
        if not self.converged:
            progress.warn_unconverged(solution.stop.value, self.cycles, self.residual)
        if solution.frontier.metallic:
            warnings.warn(
                f"the system looks metallic (its gap is {solution.frontier.gap:.4f} Ha), so full orbitals may not "
                "describe its ground state: try smearing=0.005",
                stacklevel=3,
            )
        if self._settings.smearing and self._top_occupation > _TOP_BAND_LIMIT:
            warnings.warn(f"the top band is occupied, to {self._top_occupation:.1e}: give more `bands`", stacklevel=3)

    def _derivative(self, derivative: Callable[..., Array]) -> Array:
        if not self.converged:
            warnings.warn("the orbitals have not converged, so this derivative is not exact", stacklevel=3)
        with _working(self._model):
            return derivative(self._model, self._orbitals.coefficients, self._orbitals.occupations, self._density)

    def stress(self) -> Array:
        """d(free energy)/d(strain) over the volume, in hartree/bohr^3, for a fixed set of plane waves."""
        return self._derivative(derivatives.stress)

    def nuc_grad_method(self) -> "Gradients":
        return Gradients(self)

    def as_scanner(self) -> "Scanner":
        """A copy to call with each new geometry, which starts from the orbitals of the last."""
        scanner = copy.copy(self)
        scanner.__class__ = Scanner
        assert isinstance(scanner, Scanner)
        return scanner

    def density(self) -> Array:
        """Electrons per bohr^3 on the mesh, with a leading axis for spin if that is resolved."""
        return (self._density[0] if len(self._density) == 1 else self._density).copy()

    def write_density(self, path: str | os.PathLike, spin: int | None = None) -> None:
        """As a cube file: the total density, or that of spin 0 or 1."""
        values = self._density.sum(axis=0) if spin is None else self._density[_index("spin", spin, len(self._density))]
        if self._model.layout.world.rank == 0:
            cube.write_cube(path, self._model, values, "electron density")

    def write_orbital(self, path: str | os.PathLike, index: int, spin: int = 0, kpoint: int = 0) -> None:
        """As a cube file: column `index` of `mo_coeff`, or its modulus if it is complex."""
        model = self._model
        spin, kpoint = _index("spin", spin, model.electrons.spins), _index("kpoint", kpoint, len(model.kpoints))
        block = self.mo_coeff[spin] if model.electrons.spins == 2 else self.mo_coeff
        block = block[kpoint] if self._settings.has_kpoints else block
        values = cube.orbital_on_mesh(model, kpoint, block[:, _index("index", index, block.shape[1])])
        if model.layout.world.rank == 0:
            cube.write_cube(path, model, values, f"orbital {index}")


class Scanner(PlaneWaveKS):
    def __call__(self, system: Any) -> float:
        """The energy of a Mole, a Cell or an ase.Atoms, with the options of the first calculation."""
        structure = structure_of(system)
        if structure.lattice is None:
            if not self._settings.isolated:
                raise ValueError("this scanner is for a periodic system, and the new geometry has no cell")
            structure = boxed(structure, self._settings.charge, self._structure)
        self._structure = structure
        return self.kernel()


class Gradients:
    """The nuclear gradient of the free energy: minus the forces, in hartree/bohr."""

    def __init__(self, base: PlaneWaveKS) -> None:
        self.base = base

    def kernel(self) -> Array:
        self.de = -self.base._derivative(derivatives.forces)
        return self.de

    def as_scanner(self) -> Callable[[Any], tuple[float, Array]]:
        """A function from a geometry to its free energy and its gradient."""
        scanner = self.base.as_scanner()

        def scan(system: Any) -> tuple[float, Array]:
            scanner(system)
            return scanner.e_free, Gradients(scanner).kernel()

        return scan


def _index(name: str, value: Any, count: int) -> int:
    if not -count <= checks.whole(name, value) < count:
        raise ValueError(f"{name}={value} is out of range: there are {count}, counted from 0")
    return int(value) % count


@contextmanager
def _working(model: Model) -> Iterator[None]:
    with model.layout.world.failing_together(), model.layout.threads.running():
        try:
            yield
        finally:
            model.release()
