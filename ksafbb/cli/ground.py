"""The ground state that bands and a density of states start from: a checkpoint's, an earlier job's, or a new one."""

import contextlib
import os
import warnings
from argparse import Namespace
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ..core.options import RESTARTING, Physics
from ..io.checkpoint import file
from ..io.job import KPOINT_OPTIONS, as_task, task_of
from ..io.pw_input.task import SPECTRA
from ..io.read import read_atoms
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..workflows import restart as resume
from ..workflows.solve import prepare
from . import choices, report
from .outputs import Console

_MUST_AGREE = {"ecut": "ecutwfc", "density_cutoff": "ecutrho", "xc": "the functional", "charge": "tot_charge"}
_MUST_AGREE |= {"polarised": "nspin", "hubbard": "Hubbard U", "hubbard_projectors": "the Hubbard projectors"}
_MUST_AGREE |= {"isolated": "assume_isolated", "sawtooth": "the sawtooth field"}
_MOVED = 1e-4  # bohr


def _reopened(path: str, options: dict[str, Any]) -> PlaneWaveKS:
    """It is only read."""
    if fixed := [name for name in options if name not in ("verbose", "max_memory")]:
        remedy = "ksafbb restart can change it" if fixed[0] in RESTARTING else "start from the structure to change it"
        raise ValueError(f"the checkpoint {path} fixes {fixed[0]}: {remedy}")
    kind, (finished,) = file.read(path, "converged")
    if kind != checkpointing.KIND:
        raise ValueError(f"{path} holds a run in a Gaussian basis: bands and dos need plane waves")
    if not finished:
        raise ValueError(f"{path} holds no converged ground state to start from: finish it with ksafbb restart")
    return resume.reopen(path, options | {"max_cycle": 0, "verbose": 0})


def _check_same_job(mf: PlaneWaveKS, wanted: PlaneWaveKS, path: str, given: Collection[str]) -> None:
    """`given` are the flags, none of which can change that ground state."""
    compared = {name: name for name in given if name not in ("pseudo", "ecut", "ecut_density")} | _MUST_AGREE
    compared |= {"spin": "tot_magnetization"} if wanted._settings.spin is not None else {}

    def traits(run: PlaneWaveKS) -> dict[str, Any]:
        pseudos = run._settings.pseudopotentials(run._structure).values()
        found = {
            "the atoms": run._structure.symbols,
            **{word: getattr(run._settings, name) for name, word in compared.items()},
        }
        return found | {"the pseudopotentials": [p.source.digest if p.source else p.name for p in pseudos]}

    if differing := [name for name, value in traits(wanted).items() if value != traits(mf)[name]]:
        raise ValueError(
            f"the ground state in {path} differs from this job in {', '.join(differing)}: run its scf again"
        )
    old, new = mf._structure, wanted._structure
    if max(abs(old.positions - new.positions).max(), abs(old.cell - new.cell).max()) > _MOVED:
        warnings.warn(f"the positions and the cell are those in {path}, as in pw.x, and not this input's", stacklevel=2)


class Ground:
    """`mf` is ready to be solved. `task` and `stated` are those of a job for bands or a density of states."""

    def __init__(self, arguments: Namespace, options: dict[str, Any], atoms: Atoms | None) -> None:
        self.console, self.task, self.stated = (
            Console(arguments, options.get("verbose", 1)),
            dict[str, Any](),
            dict[str, Any](),
        )
        self._chosen, self._outdir, self.saved_in = list[str](), None, None
        reduces = vars(arguments).get("primitive")
        if atoms is None and choices.is_checkpoint(arguments.file):
            if reduces:
                raise ValueError("--primitive applies to a structure: a checkpoint fixes its cell")
            self.mf, self.saved_in = _reopened(arguments.file, options), arguments.file
        else:
            atoms = read_atoms(arguments.file) if atoms is None else atoms
            self._from_structure(choices.in_primitive_cell(atoms) if reduces else atoms, options | {"verbose": 0})
        self.inputs = [*choices.inputs_of(arguments.file, options, self.mf), self.saved_in]

    def _from_structure(self, atoms: Atoms, options: dict[str, Any]) -> None:
        task = task_of(atoms.info)
        path, kind, own_mesh = task.get("checkpoint"), task.get("calculation", ""), {*KPOINT_OPTIONS} & {*options}
        if kind in SPECTRA:
            self.task, self.stated = task, dict(atoms.info)
        if not own_mesh and (kind in SPECTRA or ("relax" in kind and path and os.path.isfile(path))):
            if not path or not os.path.isfile(path):
                cause = f"{path} is missing" if path else "this job names no outdir or prefix"
                raise ValueError(
                    f"calculation={kind!r} has no ground state to start from, since {cause}: run an scf job with "
                    "the same outdir and prefix first, or give kmesh to have one solved now"
                )
            atoms.info = as_task(atoms.info, also_refusals=True)
            physics = [name for name in options if name in Physics.declared()]
            self.mf = _reopened(path, {name: value for name, value in options.items() if name not in physics})
            self.saved_in = path
            _check_same_job(self.mf, prepare(atoms, options), path, physics)
            return
        if kind in SPECTRA:
            atoms.info = {name: value for name, value in as_task(atoms.info).items() if name != "bands"}
        self._outdir = path if kind == "scf" and "checkpoint" not in options else None
        self.mf, self._chosen = choices.with_choices(atoms, options)
        if not isinstance(self.mf, PlaneWaveKS):
            raise ValueError("bands and dos need plane waves: for a molecule give ecut or UPF pseudopotentials")

    def add_empty_levels(self, bands: int | None) -> None:
        """With exact exchange only the ground state can have them. With smearing a checkpoint fixes their number."""
        if not (self.saved_in and self.mf._settings.smearing):
            filled = max(self.mf.discretise().basis.bands)
            self.mf._settings = replace(
                self.mf._settings, bands=bands or self.mf._settings.bands or filled + 4 + filled // 2
            )

    def solve(self) -> bool:
        """Returns whether it has converged."""
        mf, console = self.mf, self.console
        heading = [report.heading(mf, self._chosen)]

        def show_iteration(envs: dict[str, Any]) -> None:
            while heading:  # as late as this, so that bad input leaves nothing on standard output
                console.say(heading.pop())
            console.progress(f"ground state: iteration {envs['cycle']}, residual {envs['norm_gorb']:.1e}")

        if self._outdir:
            choices.keep_in_outdir(mf, self._outdir)
        vars(mf)["callback"] = show_iteration
        with contextlib.redirect_stdout(console.log):
            mf.kernel()
        source = f"from {self.saved_in}" if self.saved_in else f"after {mf.cycles} iterations"
        moment = f", with a moment of {mf.magnetic_moment:.3f}" * bool(np.round(mf.magnetic_moment, 3))
        console.say(
            "".join(heading)
            + f"{'ground state' if mf.converged else 'NOT converged':<22}{mf.e_free:.8f} Ha {source}{moment}"
        )
        return mf.converged
