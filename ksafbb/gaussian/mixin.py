"""`afbb(mf)`: the class that takes the place of a mean field's SCF driver."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.scf import hf

from ..core import checks, options, progress
from ..io.checkpoint.saver import Saver
from ..io.checkpoint.signals import signals_held
from ..parallel.threads import Threads
from ..stiefel.algebra import Array
from ..stiefel.state import State
from . import layers, moments, record
from .diis import report_without_steps, run_diis
from .form import Form, is_smeared
from .guess import given_density, inherits_orbitals
from .minima import Minimum, described
from .refusals import check_mean_field, refuse_what_has_no_minimum
from .run import Run

_OWN = (
    "solver",
    "seed",
    "saddle_search",
    "checkpoint",
    "evaluations",
    "history",
    "residual",
    "feasibility",
    "saddles_left",
    "stand_in",
    "starts",
    "starts_tried",
    "minima",
    "exact_builds",
)


def afbb(
    mf: Any,
    *,
    checkpoint: str | os.PathLike | None = None,
    saddle_search: bool | None = None,
    seed: int | None = None,
    starts: int | str | None = None,
    stand_in: bool | None = None,
) -> Any:
    """A copy of a PySCF mean field that minimises its energy with AFBB, as `mf.newton()` does with Newton's method.

    Args:
        checkpoint: an HDF5 file to save to. If it holds this same calculation, the run goes on from there.
        saddle_search: whether to look for negative curvature and go on downhill. It is on by default.
        seed: for all that is random.
        starts: how many starts to try for the lowest minimum. By default "auto": as many as seem likely to help.
        stand_in: whether most steps may be taken on a cheap copy of the energy. It is on by default.

    Each can also be set as an attribute of the result. A mean field that already uses AFBB is not copied.
    """
    if not isinstance(mf, hf.SCF):
        raise TypeError(f"afbb takes a PySCF mean field, such as scf.RHF(mol), not {type(mf).__name__}")
    if not isinstance(mf, AFBB):
        mf = mf.remove_soscf()
        refuse_what_has_no_minimum(mf)
        mf = lib.set_class(AFBB(mf), (AFBB, type(mf)))
    given = {
        "checkpoint": checkpoint,
        "saddle_search": saddle_search,
        "seed": seed,
        "starts": starts,
        "stand_in": stand_in,
    }
    return mf.set(**{name: value for name, value in given.items() if value is not None})


class AFBB:
    """Decides on R, U, RO and G when it runs, since `to_uhf()` and the like keep the mixin."""

    __name_mixin__ = "AFBB"
    _keys = frozenset((*_OWN, "e_zero"))

    max_cycle = 1000
    solver = "afbb"
    seed = 0
    saddle_search = True
    stand_in = True
    starts: int | str = "auto"
    minima: Sequence[Minimum] = ()
    checkpoint: str | os.PathLike | None = None
    e_zero: float | None = None
    _saver: Saver | None = None
    _from_solve = False  # whether the run answers for the Mole's moments and core potentials
    _free_by_default = False  # whether smearing leaves the spin free only since the first Mole stated none

    def __init__(self, mf: Any) -> None:
        self.__dict__.update(mf.__dict__)
        self.scf_summary = dict(mf.scf_summary)

    @property
    def homo(self: Any) -> float | None:
        """The highest level that is at least half full."""
        if self.mo_energy is None:
            return None
        form = Form(self)
        levels, occupations = (np.concatenate(form.flat(nested)) for nested in (self.mo_energy, self.mo_occ))
        return float(levels[occupations >= form.capacity / 2].max(initial=-np.inf))

    @property
    def magnetic_moments(self: Any) -> Array | None:
        """Mulliken's N_up - N_down of each atom."""
        return None if self.mo_coeff is None else moments.of_density(self, np.asarray(self.make_rdm1()))

    def undo_afbb(self) -> Any:
        """The same mean field, with its results, under PySCF's own solver."""
        plain = lib.view(self, lib.drop_class(type(self), AFBB))
        for name in (*_OWN, "_saver", "_from_solve", "_free_by_default", *["e_zero"] * ("sigma" not in vars(plain))):
            vars(plain).pop(name, None)
        return plain

    def remove_soscf(self) -> Any:
        return self.undo_afbb().remove_soscf()

    def newton(self) -> Any:
        return self.undo_afbb().newton()

    def __reduce__(self: Any) -> tuple:
        return layers.blank, (layers.parts_of(type(self)),), self.__getstate__()

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        self._opt = {None: None}  # PySCF leaves None, with which a direct build fails

    def scf(self: Any, dm0: Any = None, **kwargs: Any) -> float:
        stated = {name: getattr(self, name) for name in ("solver", "seed", "conv_tol", "conv_tol_grad")}
        self.seed = options.checked(stated).get("seed")  # NumPy takes no 1.0
        checks.whole("max_cycle", self.max_cycle)
        for name in ("saddle_search", "stand_in"):
            checks.flag(name, getattr(self, name))
        if checks.starts("starts", self.starts) not in ("auto", 1) and self.solver != "afbb":
            raise ValueError(f"starts={self.starts} needs solver='afbb': {self.solver!r} makes one start")
        self.converged = self.converged and self.max_cycle <= 0
        check_mean_field(self)
        if self._free_by_default and self.mol.spin and is_smeared(self):
            self.fix_spin = True
        recorder = self._claim_checkpoint()
        saved = recorder.load() if recorder and recorder.holds_this_calculation and dm0 is None else None
        self.set(saddles_left=0, evaluations=0, history=[], residual=0.0, minima=[], starts_tried=1, exact_builds=None)
        pyscf_driver = partial(hf.SCF.scf, self) if self.istype("HF1e") else super().scf  # type: ignore[misc]
        if _is_one_diagonalisation(self):
            self.evaluations = 1
            super().scf(dm0)  # type: ignore[misc]
            orbitals = self.mo_coeff, self.mo_energy, self.mo_occ
            self.minima = [described(self, self.get_ovlp(), self.e_tot, self.e_tot, *orbitals)]
            if recorder:
                recorder.save(record.Progress([], State([]), finished=True), vars(self))
        elif self.max_cycle <= 0 and not (saved and saved.sectors):
            report_without_steps(self, pyscf_driver, dm0, recorder, saved)
        elif self.solver == "scf":
            run_diis(self, partial(pyscf_driver, **kwargs), dm0, recorder, saved)
        else:
            self._run_afbb(dm0, recorder, saved, kwargs)
        self.exact_builds = self.evaluations if self.exact_builds is None else self.exact_builds
        self.feasibility = _feasibility(self)
        if not is_smeared(self):
            self.e_zero = self.e_tot
        return self.e_tot

    def _attach(self, path: Path) -> None:
        self.checkpoint, self._saver = path, Saver(path, record.KIND, resuming=True)

    def _claim_checkpoint(self: Any) -> record.Recorder | None:
        if self.checkpoint is None:
            return None
        path = checks.path("checkpoint", self.checkpoint)
        if self.chkfile and os.path.realpath(self.chkfile) == str(path):
            raise ValueError("checkpoint and chkfile must be different files: PySCF's readers can read the checkpoint")
        if self._saver is None or self._saver.path != path:
            self._saver = Saver(path, record.KIND)
        return record.Recorder(self, self._saver)

    def _given_density(self, dm0: Any) -> Any:
        return given_density(self, dm0)

    def _run_afbb(
        self: Any, dm0: Any, recorder: record.Recorder | None, saved: record.Progress | None, kwargs: dict[str, Any]
    ) -> None:
        refuse_what_has_no_minimum(self)
        self.dump_flags()
        self.build(self.mol)
        with (threads := Threads()).running(keep_openmp=True):
            run = Run(self, threads)
            run.monitor.recorder, run.monitor.dump_chk = recorder, kwargs.pop("dump_chk", True)
            if recorder and saved and saved.sectors and not run.resume(saved):
                raise recorder.mismatch()
            if not (saved and saved.sectors):
                saved = run.begin(self._given_density(dm0), **kwargs)
                saved.ledger.is_open = dm0 is None and not inherits_orbitals(self)
            stop = run.finish(saved)
        with signals_held():  # it may write the chkfile
            self._finalize()
        if not self.converged:
            progress.warn_unconverged(stop.value, self.cycles, self.residual)


def _is_one_diagonalisation(mf: Any) -> bool:
    """PySCF's shortcut for one electron knows the core Hamiltonian alone."""
    if not mf.istype("HF1e") or mf.mol.nelectron != 1:
        return False
    return not (is_smeared(mf) or hasattr(mf, "with_solvent") or mf.do_disp() or mf.do_gcp())


def _rewrap(plain: Any, own: dict[str, Any]) -> Any:
    """Pickles of release 0.1 call this."""
    return afbb(plain).set(**own)


def _feasibility(mf: Any) -> float:
    """|C*SC - I| over the occupied orbitals, in the worst channel."""
    form = Form(mf)
    overlaps = np.reshape(s1e := mf.get_ovlp(), (-1, *np.shape(s1e)[-2:]))
    errors = []
    for index, (c, occupations) in enumerate(zip(form.flat(mf.mo_coeff), form.flat(mf.mo_occ), strict=True)):
        occupied = np.asarray(c)[:, np.asarray(occupations) > 0]
        gram = occupied.conj().T @ overlaps[index % len(overlaps)] @ occupied
        errors.append(np.linalg.norm(gram - np.eye(len(gram))))
    return float(max(errors))
