"""Offers a plane-wave calculation with the interface of a PySCF mean field."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from ... import old_pickles
from ...core import checks, progress
from ...core.options import Controls
from ...core.structure import Mesh, Structure
from ...io.checkpoint.saver import Saver
from ...parallel.processes import world
from ...stiefel.algebra import Array
from ..energy.kohn_sham import KohnSham
from ..guess.warm_start import mirrored, with_snapshots
from ..physics.settings import Settings
from ..terms.moment_penalty import with_fixed_radii
from . import cautions, checkpointing, pickling
from .run import Solution
from .searching import SearchingResult

Follower = Callable[[Any, Structure, Settings], tuple[Structure, Settings]]  # from a new system, and the last one's


class PlaneWaveKS(SearchingResult):
    """Runs a plane-wave calculation, and holds its result. docs/planewaves.md lists the attributes.

    The options that steer a run are attributes, which may be set before another `kernel()`.
    Those that define the energy are read-only.
    """

    def __init__(self, structure: Structure, settings: Settings, follow: Follower) -> None:
        super().__init__(structure, settings)
        self._follow = follow

    def kernel(self) -> float:
        """Find the ground state, going on from the present orbitals if there are any. Returns `e_tot`."""
        with world().failing_together():
            controls = Controls.among(vars(self))
            if controls.checkpoint is None or self._saver is None or self._saver.path != controls.checkpoint:
                self._saver = Saver(controls.checkpoint, checkpointing.KIND) if controls.checkpoint else None
            self.converged = False
            ks, resuming, found = self._open(controls)
            solution = self._descend(ks, controls, found, self._previous, resuming)
            solution = self._search(solution, controls, found)
        if world().rank == 0:
            self._comment(controls, solution)
        return self.e_tot

    @contextlib.contextmanager
    def stopping_on_residual(self) -> Iterator[None]:
        """Let `conv_tol` bound the squared residual, and not the last change of the energy, along a trajectory."""
        self._stops_on_residual = True
        try:
            yield
        finally:
            del self._stops_on_residual

    def start_from(
        self,
        solved: "PlaneWaveKS",
        repeats: Mesh = (1, 1, 1),
        at_rest: Structure | None = None,
        opposite: "PlaneWaveKS | None" = None,
    ) -> None:
        """Let the run that follows at once start from another's orbitals, at any cutoff and k-points.

        This cell may hold `repeats` of the other. `at_rest` is that supercell, before any of its atoms was moved, and
        `opposite` the solved one whose atom was moved the other way.
        """
        from .borrowed_start import borrowed_start

        assert solved._previous
        ks = self._next = self.discretise()
        start = borrowed_start(ks, solved._previous, solved._ground, repeats, at_rest or self._structure)
        if start and opposite and opposite._previous and not self._settings.noncollinear:
            start = mirrored(opposite._ks, start, opposite._previous)
        self._previous = start

    def take_up(self, ks: KohnSham) -> None:
        """Let the run that follows at once minimise this energy, which `discretise` has built."""
        self._next = ks

    def _forces_and_stress(self, strained: bool = False) -> tuple[Array, Any]:
        with world().failing_together() if self._lacks_derivatives(strained) else contextlib.nullcontext():
            return super()._forces_and_stress(strained)

    def _attach(self, path: Path) -> None:
        self.checkpoint, self._saver = path, Saver(path, checkpointing.KIND, resuming=True)

    def run(self, **options: Any) -> "PlaneWaveKS":
        """Set the options that steer a run, and run."""
        for name, value in options.items():
            setattr(self, checks.one_of("an option of run", name, Controls.declared()), value)
        self.kernel()
        return self

    def _comment(self, controls: Controls, solution: Solution) -> None:
        if controls.verbose >= 3:
            print(f"{'converged' if self.converged else 'not converged:'} energy = {self.e_tot:.12f}")
            if len(self.minima) > 1:
                rises = ", ".join(f"{minimum.e_free - self.e_free:.6f}" for minimum in self.minima[1:])
                print(f"the search found {len(self.minima)} minima: the others lie higher by {rises} Ha")
        if not self.converged:
            progress.warn_unconverged(solution.stop.value, self.cycles, self.residual)
        cautions.warn_of_doubts(self, controls, solution)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"_built": None}, memo))
        return twin

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle plain data alone, so that no private class is named."""
        return old_pickles.rebuild, ("plane-wave result", pickling.pack(vars(self), self._is_scanner))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the attributes of a pickle of release 0.1.0."""
        state.pop("_extras", None)
        state["_previous"] = state.pop("_donor")
        vars(self).update(state)
        if self._previous and self._previous.history:
            self._previous = with_snapshots(self._ks, self._previous)

    def write_espresso(self, path: str | os.PathLike) -> None:
        """Write the folder that pw.x would leave for ph.x, pp.x and their kin. `path` is outdir/prefix.save."""
        from .export import write_result  # most runs do without all that it imports

        write_result(self, checks.path("path", path))

    def nuc_grad_method(self) -> "Gradients":
        return Gradients(self)

    def as_scanner(self) -> "Scanner":
        """Return a copy to call with each new geometry, which starts from the orbitals of the last."""
        scanner = copy.copy(self)
        scanner.__class__ = Scanner
        assert isinstance(scanner, Scanner)
        scanner._settings = with_fixed_radii(self._structure, self._settings)
        return scanner


class Scanner(PlaneWaveKS):
    """Solves one geometry after another, each from the orbitals of the last."""

    _is_scanner = True

    def __call__(self, system: Any) -> float:
        """Return the energy of a Mole, a Cell or an ase.Atoms. What it does not state stays as it was."""
        with world().failing_together():
            self.converged = False
            self._structure, self._settings = self._follow(system, self._structure, self._settings)
            return self.kernel()


class Gradients:
    """Computes the nuclear gradient of the free energy, which is minus the forces, in hartree/bohr."""

    def __init__(self, base: PlaneWaveKS) -> None:
        self.base = base

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle plain data alone, as the mean field does."""
        return old_pickles.rebuild, ("plane-wave gradients", dict(vars(self)))

    def kernel(self) -> Array:
        self.de = -self.base._forces_and_stress()[0]
        return self.de

    def as_scanner(self) -> Callable[[Any], tuple[float, Array]]:
        """Return a function that gives a geometry's free energy and its gradient."""
        scanner = self.base.as_scanner()

        def scan(system: Any) -> tuple[float, Array]:
            scanner(system)
            return scanner.e_free + scanner.penalty, Gradients(scanner).kernel()

        return scan


def from_pickle(tree: dict[str, Any]) -> PlaneWaveKS:
    """Rebuild a mean field from the plain data of its pickle."""
    mean_field = object.__new__(Scanner if tree["is_scanner"] else PlaneWaveKS)
    vars(mean_field).update(pickling.unpack(tree))
    return mean_field


def gradients_from_pickle(tree: dict[str, Any]) -> Gradients:
    """Rebuild the nuclear gradient from the plain data of its pickle."""
    gradients = Gradients(tree["base"])
    vars(gradients).update(tree)
    return gradients
