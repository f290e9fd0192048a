"""Solves the many ground states of `converge` or `phonons`, and keeps the record that a later run goes on from."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import units

from ..io.checkpoint.origin import describe_guess
from ..io.checkpoint.saver import fingerprint
from ..io.reuse import Place, Verdict, Work, decide
from ..io.task import Task
from ..parallel.processes import world
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from . import chain
from .defaults import Setup, set_up
from .forces import forces_of, free_energy_of
from .ground_state import NotConverged
from .outputs import Outputs, inputs_of, is_finished, task_of
from .relaxation.descent import FORCE, STRESS
from .request import Request
from .saving import Saving
from .solve import uses_plane_waves
from .summary import plain

VERSION = 1  # of the record
_LEAST_GAP = 0.01  # hartree
_STEERING = "solver", "seed", "starts", "conv_tol", "conv_tol_grad"  # they change what a point holds
_OF_ORDER = "polarised", "spin", "symmetry", "hold_targets", "hubbard_occupations", "hubbard_eigenvalues"

Point = dict[str, Any]  # plain data, in eV, ångström and GPa


def set_up_point(request: Request, task: str, options: Mapping[str, Any], residual: float) -> Setup:
    """Prepare a ground state in plane waves. It is solved to this residual, unless the caller states a tolerance."""
    system = request.system.as_ground_state()
    if not uses_plane_waves(system.content, options) or "basis" in options:
        raise ValueError(
            f"{task} needs plane waves, and not a Gaussian basis: for a molecule give ecut or UPF pseudopotentials"
        )
    setup = set_up(system, options)
    if not {"conv_tol", "conv_tol_grad"} & {*options}:
        setup.mean_field.conv_tol = min(setup.mean_field.conv_tol, residual**2)
    chain.take_earlier_geometry(setup.mean_field, request.system.task)
    chain.take_earlier_orbitals(setup.mean_field, request.system.task)
    return setup


def order_of(solved: PlaneWaveKS) -> dict[str, Any]:
    """Describe the magnetic and orbital order of the start that has won, in plain data."""
    structure, settings = solved.solved_problem
    return plain({"moments": structure.moments} | {name: getattr(settings, name) for name in _OF_ORDER})


def fills_whole_bands(solved: PlaneWaveKS) -> bool:
    """Tell whether the electrons fill the same whole bands at every k-point, with a gap above them."""
    if not solved.settings.smearing:
        return True
    return not solved.is_metal and (solved.gap or 0.0) > _LEAST_GAP


def keep_to(order: Mapping[str, Any], mean_field: PlaneWaveKS) -> None:
    """Let a mean field follow an order that an earlier search has found, and search no more."""
    structure = replace(mean_field.structure, moments=None if order["moments"] is None else np.array(order["moments"]))
    recorded = {name: order[name] for name in _OF_ORDER if name in order}
    mean_field.redefine(structure, replace(mean_field.settings, **recorded))
    vars(mean_field).update(starts=1, init_guess=None)


def _figures(mean_field: PlaneWaveKS, with_stress: bool) -> Point:
    stress = mean_field.stress() * STRESS / units.GPa if with_stress else None  # it brings the forces with it
    forces = forces_of(mean_field) * FORCE
    return {
        "energy": free_energy_of(mean_field) * units.Hartree,
        "fmax": np.linalg.norm(forces, axis=1).max(),
        "forces": forces,
        "stress": stress,
        "magnetic_moments": mean_field.magnetic_moments,
        "has_gap": fills_whole_bands(mean_field),
        "evaluations": mean_field.evaluations,
    }


def _is_whole(point: Point) -> bool:
    """Tell whether a recorded point holds finite numbers for all of its figures."""
    numbers = [point[name] for name in ("energy", "fmax", "forces", "magnetic_moments", "has_gap", "evaluations")]
    is_finite = all(np.isfinite(np.array(entry, float)).all() for entry in [*numbers, point["stress"] or 0])
    return is_finite and np.shape(point["forces"]) == (len(point["magnetic_moments"]), 3)


def _read_record(name: str, task: str) -> tuple[Work | None, dict[str, Point]]:
    """Return what a JSON file says of its work, and the points in it if it is this task's."""
    if not Path(name).is_file():
        return None, {}
    try:
        saved = json.loads(Path(name).read_text())
        if task_of(saved) != task:
            return Work(None, finished=is_finished(saved)), {}
        if saved["version"] <= VERSION:
            if not all(map(_is_whole, saved["points"])):
                return Work(None), {}
            work = Work(saved["fingerprint"], owner=saved["input"], finished=is_finished(saved))
            return work, {point["label"]: point for point in saved["points"]}
    except (ValueError, KeyError, TypeError):  # a damaged file, or someone else's
        return Work(None), {}
    raise ValueError(f"{name} is from a later release of ksafbb, and is left as it is: choose another --name")


class Series:
    """Solves each point once, and records it. Construction checks the input, and applies the rule of reuse.

    A point's label must tell it from every other point of a series with the same first ground state and `particulars`.

    Args:
        first: the first ground state, which has not run.
        particulars: whatever else the points depend on.
        inputs: further files that must not be overwritten.
    """

    def __init__(
        self,
        request: Request,
        outputs: Outputs,
        task: str,
        first: PlaneWaveKS,
        particulars: Any = None,
        inputs: Sequence[Any] = (),
    ) -> None:
        self._listener, self._outputs, self._task = request.listener, outputs, task
        if not first.structure.symbols:
            raise ValueError(f"{task} needs atoms")
        if outputs.rescue:  # a stopped series goes on from its record
            outputs.add_default("json")
        outputs.check([*inputs_of(request, first), *inputs])
        ks = first.discretise()
        self.has_stress = ks.model.boundary.has_stress and first.settings.external is None
        steering = [getattr(first, name) for name in _STEERING], describe_guess(first.init_guess)
        self._identity = fingerprint(checkpointing.describe(ks), steering, particulars)
        self._points: dict[str, Point] = {}
        self._heard: set[str] = set()
        self._must_set_aside = False
        if "json" in outputs.paths:
            self._claim(outputs.paths["json"])
        self._saving = Saving(first, Task(), request.time_limit, outputs.rescue)
        if self._saving.saver:  # so that each point may take the last one's place in the checkpoint
            self._saving.saver.relaxation = self._identity

    def _claim(self, name: str) -> None:
        earlier, points = world().on_first(lambda: _read_record(name, self._task))
        verdict = decide(Place.RESULTS, earlier, Work(self._identity, owner=self._outputs.owner))
        if verdict is Verdict.REFUSE:
            raise ValueError(
                f"{name} holds an unfinished job with another structure or other options, and is left as it is: "
                "move or remove it to begin anew, or choose another --name"
            )
        self._must_set_aside = verdict is Verdict.SET_ASIDE
        self._points = points if verdict is Verdict.RESUME else {}

    def recalled(self, label: str, entries: Mapping[str, Any] | None = None) -> Point | None:
        """Return a point if it is known already, and has these numbers among its entries."""
        point = self._points.get(label)
        if point and not all(np.allclose(point.get(name, np.nan), value) for name, value in (entries or {}).items()):
            return None
        if point and label not in self._heard:
            self._heard.add(label)
            self._listener.point(point, self._outputs.paths["json"])
        return point

    def solve(
        self, label: str, mean_field: PlaneWaveKS, with_stress: bool, describe: Callable[[PlaneWaveKS], Point]
    ) -> Point:
        """Solve and record a point. `describe` gives the entries that it has beside the energy and its derivatives."""
        self._listener.solving(label)
        with self._saving.watching(mean_field, self._listener.iteration):
            mean_field.kernel()
            if not mean_field.converged:
                raise NotConverged(
                    f"the electrons have not converged for {label}: with a higher max_cycle the same command goes on"
                )
            found = {"label": label} | describe(mean_field) | _figures(mean_field, with_stress and self.has_stress)
            point = self._points[label] = world().broadcast(plain(found))  # all processes must decide alike
            self._save({"converged": False}, finished=False)
            self._heard.add(label)
            self._listener.point(point, None)
        return point

    def solve_again(self, point: Point, mean_field: PlaneWaveKS) -> None:
        """Solve a recorded point for the sake of its orbitals, and leave the checkpoint to the point in hand."""
        self._listener.solving(point["label"])
        own = vars(mean_field)["callback"]
        mean_field.run(
            checkpoint=None, callback=lambda envs: [hear(envs) for hear in (self._listener.iteration, own) if hear]
        )
        if abs(rise := free_energy_of(mean_field) * units.Hartree - point["energy"]) > 1e-4 * len(point["forces"]):
            warnings.warn(
                f"{point['label']} has now ended {rise:+.4f} eV from its recorded energy, so the points may belong to "
                f"two minima: remove {self._outputs.paths['json']} to begin anew",
                stacklevel=2,
            )

    def _save(self, results: dict[str, Any], finished: bool) -> dict[str, Any]:
        if self._must_set_aside:
            self._outputs.set_aside()
            self._must_set_aside = False
        heading = {"task": self._task, "version": VERSION, "finished": finished, "fingerprint": self._identity}
        summary = heading | results | {"points": list(self._points.values())}
        self._outputs.write_json(summary)
        return summary

    def finish(self, results: dict[str, Any]) -> dict[str, Any]:
        """Add the results to the record, and return all that it holds."""
        summary = self._save(results, finished=True)
        self._saving.finish()
        return summary
