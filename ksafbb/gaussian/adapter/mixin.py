"""Defines `afbb(mf)`, and the mixin that takes the place of a mean field's SCF driver."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from pyscf import lib
from pyscf.scf import hf

from ...core import checks, options, progress
from ...io.checkpoint.saver import Saver
from ...io.checkpoint.signals import signals_held
from ...parallel.threads import Threads
from ...stiefel.algebra import Array
from ...stiefel.state import State
from ..checkpoint.recorder import KIND, Recorder
from ..orbitals.channels import ChannelLayout, is_smeared
from ..orbitals.moments import mulliken_moments
from ..solver.minima import Minimum, describe_minimum
from ..solver.run_state import RunState
from . import pickling
from .diis import report_without_steps, run_diis
from .driver import Driver
from .given_orbitals import density_of_orbitals
from .guess import given_density, is_from_scanner, source_of_start, spin_treatment
from .refusals import check_mean_field, refuse_what_has_no_minimum

_ADDED_ATTRIBUTES = (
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
_PRIVATE_ATTRIBUTES = (
    "_saver",
    "_from_solve",
    "_free_by_default",
    "_has_foreign_orbitals",
    "_solved_as",
    "_known_signs",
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
    """Return a copy of a PySCF mean field that minimises its energy with AFBB, as `mf.newton()` does with Newton.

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
    """Overrides `scf`. It reads the spin treatment when it runs, since `to_uhf()` and the like keep the mixin."""

    __name_mixin__ = "AFBB"
    _keys = frozenset((*_ADDED_ATTRIBUTES, "e_zero"))

    max_cycle = 1000
    solver = "afbb"
    seed = 0
    saddle_search = True
    stand_in = True
    starts: int | str = "auto"
    minima: Sequence[Minimum] = ()
    checkpoint: str | os.PathLike | None = None
    e_zero: float | None = None
    work_function = None  # found for slabs in plane waves alone
    _saver: Saver | None = None
    _from_solve = False  # whether the run honours the Mole's initial moments, and refuses a missing ECP
    _free_by_default = False  # whether smearing leaves the spin free only since the first Mole stated none
    _has_foreign_orbitals = False  # whether another solver made those in mo_coeff
    _solved_as: str | None = None  # the spin treatment of the last run, which to_uhf() and the like change
    _known_signs: tuple[list[str], Array] | None = None  # of other minima, and the coordinates at which they showed

    def __init__(self, mf: Any) -> None:
        self.__dict__.update(mf.__dict__)
        self.scf_summary = dict(mf.scf_summary)
        self._has_foreign_orbitals = mf.mo_coeff is not None

    @property
    def homo(self: Any) -> float | None:
        """Return the highest level that is at least half full."""
        if self.mo_energy is None:
            return None
        layout = ChannelLayout(self)
        levels = np.concatenate(layout.flatten(self.mo_energy))
        occupations = np.concatenate(layout.flatten(self.mo_occ))
        return float(levels[occupations >= layout.max_occupation / 2].max(initial=-np.inf))

    @property
    def magnetic_moments(self: Any) -> Array | None:
        """Return Mulliken's N_up - N_down of each atom."""
        return None if self.mo_coeff is None else mulliken_moments(self, np.asarray(self.make_rdm1()))

    def potential(self) -> NoReturn:
        raise NotImplementedError("potential() needs plane waves: in a Gaussian basis use pyscf.tools.cubegen.mep")

    def charges(self) -> NoReturn:
        raise NotImplementedError("charges() needs plane waves: in a Gaussian basis use mulliken_meta()")

    def undo_afbb(self) -> Any:
        """Return the same mean field, with its results, under PySCF's own solver."""
        plain = lib.view(self, lib.drop_class(type(self), AFBB))
        for name in (*_ADDED_ATTRIBUTES, *_PRIVATE_ATTRIBUTES):
            vars(plain).pop(name, None)
        if "sigma" not in vars(plain):  # with smearing, e_zero is PySCF's own
            vars(plain).pop("e_zero", None)
        return plain

    def remove_soscf(self) -> Any:
        return self.undo_afbb().remove_soscf()

    def newton(self) -> Any:
        return self.undo_afbb().newton()

    def __reduce__(self: Any) -> tuple:
        return (
            empty_mean_field,
            (pickling.describe_class(type(self), AFBB),),
            pickling.pack_attributes(self.__getstate__()),
        )

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(pickling.unpack_attributes(state))  # type: ignore[misc]
        self._opt = {None: None}  # PySCF leaves None, with which a direct build fails

    def _check_options(self: Any) -> None:
        stated = {name: getattr(self, name) for name in ("solver", "seed", "conv_tol", "conv_tol_grad")}
        self.seed = options.checked(stated).get("seed")  # NumPy takes no 1.0
        checks.whole("max_cycle", self.max_cycle)
        for name in ("saddle_search", "stand_in"):
            checks.flag(name, getattr(self, name))
        if checks.starts("starts", self.starts) not in ("auto", 1) and self.solver != "afbb":
            raise ValueError(f"starts={self.starts} needs solver='afbb': {self.solver!r} makes one start")

    def kernel(self, *start: Any, **kwargs: Any) -> float:
        """Run from `kernel(dm0)`, as PySCF's DIIS does, or from `kernel(mo_coeff, mo_occ)`, as `newton()` does."""
        if len(start) == 1 and kwargs.get("mo_occ") is None and "dm0" not in kwargs:
            return super().kernel(*start, **kwargs)  # type: ignore[misc]
        if len(start) > 3:
            raise TypeError(f"kernel takes mo_coeff, mo_occ and dm0, not {len(start)} arguments")
        return super().kernel(**dict(zip(("mo_coeff", "mo_occ", "dm0"), start, strict=False)), **kwargs)  # type: ignore[misc]

    def scf(self: Any, dm0: Any = None, *, mo_coeff: Any = None, mo_occ: Any = None, **kwargs: Any) -> float:
        """Find the ground state, store the results as PySCF's driver does, and return the total energy."""
        self._check_options()
        if mo_coeff is not None or mo_occ is not None:
            if dm0 is not None and not is_from_scanner(self, dm0):
                raise TypeError("kernel takes either dm0, or mo_coeff and mo_occ")
            dm0 = density_of_orbitals(self, mo_coeff, mo_occ)
        self.converged = self.converged and self.max_cycle <= 0
        check_mean_field(self)
        if self._free_by_default and self.mol.spin and is_smeared(self):
            self.fix_spin = True
        recorder = self._claim_checkpoint(is_given_start=dm0 is not None)
        saved = recorder.load() if recorder and recorder.holds_this_calculation and dm0 is None else None
        self.set(saddles_left=0, evaluations=0, history=[], residual=0.0, minima=[], starts_tried=1, exact_builds=None)
        pyscf_loop = partial(hf.SCF.scf, self) if self.istype("HF1e") else super().scf  # type: ignore[misc]
        if _is_one_diagonalisation(self):
            self.evaluations = 1
            super().scf(dm0)  # type: ignore[misc]
            orbitals = self.mo_coeff, self.mo_energy, self.mo_occ
            self.minima = [describe_minimum(self, self.get_ovlp(), self.e_tot, self.e_tot, *orbitals)]
            if recorder:
                recorder.save(RunState([], State([]), finished=True), vars(self))
        elif self.max_cycle <= 0 and not (saved and saved.sectors):
            report_without_steps(self, pyscf_loop, dm0, recorder, saved)
        elif self.solver == "scf":
            run_diis(self, partial(pyscf_loop, **kwargs), dm0, recorder, saved)
            self._has_foreign_orbitals = True
        else:
            self._run_afbb(dm0, recorder, saved, kwargs)
            self._has_foreign_orbitals = False
        self._solved_as = spin_treatment(self)
        self.exact_builds = self.evaluations if self.exact_builds is None else self.exact_builds
        self.feasibility = _feasibility(self)
        if not is_smeared(self):
            self.e_zero = self.e_tot
        return self.e_tot

    def _attach(self, path: Path) -> None:
        """Resume from the checkpoint that this mean field was rebuilt from."""
        self.checkpoint = path
        self._saver = Saver(path, KIND, resuming=True)

    def _claim_checkpoint(self: Any, is_given_start: bool) -> Recorder | None:
        if self.checkpoint is None:
            return None
        path = checks.path("checkpoint", self.checkpoint)
        if self.chkfile and os.path.realpath(self.chkfile) == str(path):
            raise ValueError("checkpoint and chkfile must be different files: PySCF's readers can read the checkpoint")
        if self._saver is None or self._saver.path != path:
            self._saver = Saver(path, KIND)
        return Recorder(self, self._saver, is_given_start)

    def _given_density(self, dm0: Any) -> Any:
        return given_density(self, dm0)

    def _run_afbb(
        self: Any, dm0: Any, recorder: Recorder | None, saved: RunState | None, kwargs: dict[str, Any]
    ) -> None:
        refuse_what_has_no_minimum(self)
        self.dump_flags()
        self.build(self.mol)
        threads = Threads()
        with threads.running(keep_openmp=True):
            driver = Driver(self, threads, recorder, kwargs.pop("dump_chk", True))
            if recorder and saved and saved.sectors:
                run = saved
                if not driver.resume(run):
                    raise recorder.mismatch_error()
                recorder.warn_of_other_starts(run)
            else:
                run = driver.begin(self._given_density(dm0), source_of_start(self, dm0), **kwargs)
            stop = driver.finish(run)
        with signals_held():  # it may write the chkfile
            self._finalize()
        if not self.converged:
            progress.warn_unconverged(stop.value, self.cycles, self.residual)
        driver.warn_of_result()


def _is_one_diagonalisation(mf: Any) -> bool:
    """Tell whether PySCF's shortcut for one electron applies. It knows the core Hamiltonian alone."""
    if not mf.istype("HF1e") or mf.mol.nelectron != 1:
        return False
    return not (is_smeared(mf) or hasattr(mf, "with_solvent") or mf.do_disp() or mf.do_gcp())


def empty_mean_field(class_description: Any) -> Any:
    """Make the instance that pickle then fills. This is the only name of ours that a pickled mean field holds."""
    return object.__new__(pickling.build_class(class_description, AFBB))


def afbb_with_attributes(plain: Any, attributes: dict[str, Any]) -> Any:
    """Rebuild a mean field from the earliest pickles, which hold it unwrapped."""
    return afbb(plain).set(**attributes)


def _feasibility(mf: Any) -> float:
    """Measure |C*SC - I| over the occupied orbitals, in the worst channel."""
    layout = ChannelLayout(mf)
    s1e = mf.get_ovlp()
    overlaps = np.reshape(s1e, (-1, *np.shape(s1e)[-2:]))
    channels = zip(layout.flatten(mf.mo_coeff), layout.flatten(mf.mo_occ), strict=True)
    errors = []
    for index, (coefficients, occupations) in enumerate(channels):
        occupied = np.asarray(coefficients)[:, np.asarray(occupations) > 0]
        gram = occupied.conj().T @ overlaps[index % len(overlaps)] @ occupied
        errors.append(np.linalg.norm(gram - np.eye(len(gram))))
    return float(max(errors))
