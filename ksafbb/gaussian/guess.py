"""The density that a run is given: by the caller, by earlier orbitals, by a checkpoint, or by initial moments."""

import os
from typing import Any

import numpy as np
from pyscf import lib

from ..core import checks
from . import moments
from .form import Form
from .projection import density_from_checkpoint
from .start import random_density

_GUESSES = ("minao", "atom", "huckel", "mod_huckel", "1e", "hcore", "sap", "vsap", "chk", "chkfile", "random")


def _from_checkpoint(mf: Any) -> Any:
    guess = mf.init_guess
    if not isinstance(guess, str | os.PathLike) or str(guess).lower() in _GUESSES:
        return None
    if not os.path.isfile(guess):
        raise ValueError(
            f"init_guess must be one of {', '.join(_GUESSES)} or a checkpoint that exists, not {guess!r}"
            + checks.suggestion(guess, _GUESSES)
        )
    return density_from_checkpoint(mf, checks.path("init_guess", guess))


def named_density(mf: Any) -> Any:
    if isinstance(mf.init_guess, str) and mf.init_guess.lower() == "random":
        s1e = mf.get_ovlp()
        return random_density(mf, Form(mf), s1e, mf.check_linear_dependency(s1e), mf.seed)
    return mf.get_init_guess(mf.mol, mf.init_guess)


def _with_moments(mf: Any, inherited: Any) -> Any:
    """A density from another calculation serves as it is, unless it has lost the pattern of the initial moments."""
    mol = mf.mol
    if not mf._from_solve or Form(mf).spins == 1 or mol.natm == 1 or not (pattern := moments.stated(mol)).any():
        return inherited
    pattern, s1e = moments.summing_to(pattern, mol.spin), mf.get_ovlp()
    moments.check_symmetry(mol, pattern)
    if not pattern.any() or (inherited is not None and moments.has_pattern(mol, np.asarray(inherited), s1e, pattern)):
        return inherited
    is_atomic = inherited is not None or (isinstance(mf.init_guess, str) and mf.init_guess.lower() in ("minao", "atom"))
    if is_atomic and moments.are_opposed(pattern):  # moments of one sign are held by the spin
        return moments.of_free_atoms(mol, pattern)
    with lib.temporary_env(mf, init_guess_breaksym=False):
        atomic = named_density(mf) if inherited is None else mf.get_init_guess(mol, "minao")
    return moments.polarised(mol, np.asarray(atomic), s1e, pattern)


def inherits_orbitals(mf: Any) -> bool:
    """Whether the start comes from an earlier calculation, and not from a guess of PySCF's."""
    name = mf.init_guess.lower() if isinstance(mf.init_guess, str) else None
    return name not in _GUESSES or name.startswith("chk") or (mf.mo_coeff is not None and mf.mo_occ is not None)


def given_density(mf: Any, dm0: Any) -> Any:
    """None leaves the start to `init_guess`."""
    if dm0 is not None:
        is_last_geometrys = mf.mo_coeff is None and mf.mo_occ is not None and getattr(dm0, "mo_occ", None) is mf.mo_occ
        return _with_moments(mf, dm0) if is_last_geometrys else dm0
    if mf.mo_coeff is not None and mf.mo_occ is not None:
        return Form(mf).density(mf, mf.mo_coeff, mf.mo_occ)
    return _with_moments(mf, _from_checkpoint(mf))
