"""`afbb(mf)`: the class that takes the place of a mean field's SCF driver."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.scf import hf

from ..checkpoint.saver import Saver
from ..common import checks, options, progress
from ..common.functionals import check_functional
from ..common.threads import Threads
from ..stiefel.state import State
from . import recipe, record
from .diis import run_diis
from .form import Form
from .projection import density_from_checkpoint
from .run import Run, is_smeared
from .start import random_density

_GUESSES = ("minao", "atom", "huckel", "mod_huckel", "1e", "hcore", "sap", "vsap", "chk", "chkfile", "random")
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
)


def afbb(
    mf: Any, *, checkpoint: str | os.PathLike | None = None, saddle_search: bool | None = None, seed: int | None = None
) -> Any:
    """A copy of a PySCF mean field that minimises its energy with AFBB, as `mf.newton()` does with Newton's method.

    Args:
        checkpoint: an HDF5 file to save to. If it holds this same calculation, the run goes on from there.
        saddle_search: whether to look for negative curvature and go on downhill. It is on by default.
        seed: for the random start of that search.

    Each can also be set as an attribute of the result. A mean field that already uses AFBB is not copied.
    """
    if not isinstance(mf, hf.SCF):
        raise TypeError(f"afbb takes a PySCF mean field, such as scf.RHF(mol), not {type(mf).__name__}")
    if not isinstance(mf, AFBB):
        mf = mf.remove_soscf()
        _refuse_what_has_no_minimum(mf)
        mf = lib.set_class(AFBB(mf), (AFBB, type(mf)))
    given = {"checkpoint": checkpoint, "saddle_search": saddle_search, "seed": seed}
    return mf.set(**{name: value for name, value in given.items() if value is not None})


def _refuse_what_has_no_minimum(mf: Any) -> None:
    diis = "use PySCF's own solver (mf.kernel() without afbb)"
    if mf.istype("DHF"):
        raise NotImplementedError(f"a four-component energy has no minimum: {diis}, or X2C (mf.x2c())")
    if "get_occ" in vars(mf):
        raise NotImplementedError(
            "get_occ has been replaced, as by mom_occ, frac_occ, float_occ or dynamic_occ, so the state need not be a "
            f"minimum: {diis}, or mf.smearing() for fractional occupations"
        )
    if is_smeared(mf) and mf.mu0 is not None:
        raise NotImplementedError(f"smearing at a fixed mu0 does not keep the electron count: {diis}")
    if is_smeared(mf) and Form(mf).open_shell:
        raise NotImplementedError("PySCF has no smearing for restricted open shells: use UHF or UKS")


class AFBB:
    """Decides on R, U, RO and G when it runs, since `to_uhf()` and the like keep the mixin."""

    __name_mixin__ = "AFBB"
    _keys = frozenset(_OWN)

    max_cycle = 1000
    solver = "afbb"
    seed = 0
    saddle_search = True
    checkpoint: str | os.PathLike | None = None
    _saver: Saver | None = None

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

    def undo_afbb(self) -> Any:
        """The same mean field, with its results, under PySCF's own solver."""
        plain = lib.view(self, lib.drop_class(type(self), AFBB))
        for name in (*_OWN, "_saver"):
            vars(plain).pop(name, None)
        return plain

    def remove_soscf(self) -> Any:
        return self.undo_afbb().remove_soscf()

    def newton(self) -> Any:
        return self.undo_afbb().newton()

    def __reduce__(self) -> tuple:
        """Pickle cannot name a class that was made at run time."""
        return _rewrap, (self.undo_afbb(), {name: value for name, value in vars(self).items() if name in _OWN})

    def scf(self: Any, dm0: Any = None, **kwargs: Any) -> float:
        options.checked({name: getattr(self, name) for name in ("solver", "seed", "conv_tol", "conv_tol_grad")})
        checks.whole("max_cycle", self.max_cycle)
        checks.flag("saddle_search", self.saddle_search)
        if isinstance(getattr(self, "xc", None), str) and recipe.has_stock_functional(self):
            check_functional(self.xc)
        self.set(saddles_left=0, evaluations=0, history=[], residual=0.0)
        pyscf_driver = super().scf  # type: ignore[misc]
        if self.max_cycle <= 0 or self.istype("HF1e"):  # nothing to minimise
            self.evaluations = 1
            pyscf_driver(dm0)
            self.feasibility = _feasibility(self)
            if recorder := self._claim_checkpoint():
                recorder.save(record.Progress([], State([]), finished=bool(self.converged)), vars(self))
            return self.e_tot
        self.converged = False
        recorder = self._claim_checkpoint()
        if self.solver == "scf":
            self._run_diis(pyscf_driver, dm0, recorder, kwargs)
        else:
            self._run_afbb(dm0, recorder, kwargs)
        self.feasibility = _feasibility(self)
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

    def _given_density(self: Any, dm0: Any) -> Any:
        """dm0, or that of the present orbitals, or that of a checkpoint in init_guess. Otherwise None."""
        if dm0 is None and self.mo_coeff is not None and self.mo_occ is not None:
            return Form(self).density(self, self.mo_coeff, self.mo_occ)
        guess = self.init_guess
        if dm0 is not None or not isinstance(guess, str | os.PathLike) or str(guess).lower() in _GUESSES:
            return dm0
        if not os.path.isfile(guess):
            raise ValueError(
                f"init_guess must be one of {', '.join(_GUESSES)} or a checkpoint that exists, not {guess!r}"
                + checks.suggestion(guess, _GUESSES)
            )
        return density_from_checkpoint(self, checks.path("init_guess", guess))

    def _run_diis(self: Any, driver: Any, dm0: Any, recorder: record.Recorder | None, kwargs: dict[str, Any]) -> None:
        state = State([])
        if recorder and recorder.holds_this_calculation and dm0 is None:
            state, dm0 = recorder.load().state, density_from_checkpoint(self, recorder.saver.path)
        dm0 = self._given_density(dm0)
        if dm0 is None and isinstance(self.init_guess, str) and self.init_guess == "random":
            s1e = self.get_ovlp()
            dm0 = random_density(self, Form(self), s1e, self.check_linear_dependency(s1e), self.seed)
        run_diis(self, lambda: driver(dm0, **kwargs), state, recorder)

    def _run_afbb(self: Any, dm0: Any, recorder: record.Recorder | None, kwargs: dict[str, Any]) -> None:
        _refuse_what_has_no_minimum(self)
        self.dump_flags()
        self.build(self.mol)
        with (threads := Threads()).running(keep_openmp=True):
            run = Run(self, threads)
            run.monitor.recorder, run.monitor.dump_chk = recorder, kwargs.pop("dump_chk", True)
            saved = recorder.load() if recorder and recorder.holds_this_calculation and dm0 is None else None
            if recorder and saved and saved.sectors and not run.matches(saved):
                raise recorder.mismatch()
            stop = run.finish(saved if saved and saved.sectors else run.begin(self._given_density(dm0), **kwargs))
        self._finalize()
        if not self.converged:
            progress.warn_unconverged(stop.value, self.cycles, self.residual)


def _rewrap(plain: Any, own: dict[str, Any]) -> Any:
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
