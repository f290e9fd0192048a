"""A plane-wave calculation that reads like a PySCF mean field."""

import copy
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..checkpoint.saver import Saver
from ..common import checks, controls, progress
from ..common.convert import structure_of
from ..common.structure import Structure
from ..stiefel.algebra import Array
from ..stiefel.state import State
from . import record
from .guess.warm import Donor
from .model import Model
from .properties import derivatives
from .result import Result
from .run import Run, Solution
from .settings import Settings
from .space.box import boxed
from .space.channels import TOP_BAND_LIMIT


class PlaneWaveKS(Result):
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

    def kernel(self) -> float:
        """Find the ground state, going on from the present orbitals if there are any. Returns `e_tot`."""
        options = controls.checked({name: getattr(self, name) for name in controls.CONTROLS})
        path = options.get("checkpoint")
        if path is None or self._saver is None or self._saver.path != path:
            self._saver = path and Saver(path, record.KIND)
        self.converged, self._printer = False, progress.Printer()
        model, scanning = self._discretise(), isinstance(self, Scanner)
        with model.working():
            solution = Run(model, options, self._saver, self._donor, scanning).execute(
                lambda state: self._report(model, state)
            )
            coefficients, levels, occupations = self._keep(model, solution)
        self._donor = Donor(
            self._structure.symbols, self._structure.fractions, np.array(model.labels), model.kpoints, model.millers,
            coefficients, levels, self._structure.moments, solution.frontier.gap, solution.state.secants, solution.soft,
        ).following(self._donor if scanning and self.max_memory is None else None)  # fmt: skip
        if model.layout.world.rank == 0:
            self._comment(solution, max(f[-1] for f in occupations) / model.electrons.capacity)
        return self.e_tot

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

    def _comment(self, solution: Solution, top_occupation: float) -> None:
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
        if self._settings.smearing and top_occupation > TOP_BAND_LIMIT:
            warnings.warn(f"the top band is occupied, to {top_occupation:.1e}: give more `bands`", stacklevel=3)

    def nuc_grad_method(self) -> "Gradients":
        return Gradients(self)

    def as_scanner(self) -> "Scanner":
        """A copy to call with each new geometry, which starts from the orbitals of the last."""
        scanner = copy.copy(self)
        scanner.__class__ = Scanner
        assert isinstance(scanner, Scanner)
        return scanner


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
