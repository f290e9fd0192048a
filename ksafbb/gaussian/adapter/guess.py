"""Chooses the starting density: from the caller, from earlier orbitals, from a checkpoint, or from initial moments."""

import os
from enum import Enum, auto
from typing import Any

import numpy as np
from pyscf import lib

from ...core import checks
from ..checkpoint.projection import density_from_checkpoint
from ..orbitals import moments
from ..orbitals.channels import ChannelLayout
from ..solver.first_orbitals import random_density

_GUESSES = ("minao", "atom", "huckel", "mod_huckel", "1e", "hcore", "sap", "vsap", "chk", "chkfile", "random")


class Source(Enum):
    """Says where a run's start comes from. That decides whether it searches, and what it warns of."""

    GUESS = auto()  # one of PySCF's, or the orbitals that another solver or another spin treatment has left
    EXCITED_LEFTOVER = auto()  # such orbitals, with occupations that the user has rearranged
    USER = auto()  # a stated density matrix, or stated orbitals
    EARLIER_RUN = auto()  # a scanner's last geometry, the last call's result, or a file in init_guess


def _guess_name(mf: Any) -> str | None:
    return mf.init_guess.lower() if isinstance(mf.init_guess, str) else None


def is_random_guess(mf: Any) -> bool:
    return _guess_name(mf) == "random"


def _checkpoint_density(mf: Any) -> Any:
    """Project the checkpoint that init_guess names, or return None if it names no file."""
    guess = mf.init_guess
    if not isinstance(guess, str | os.PathLike) or str(guess).lower() in _GUESSES:
        return None
    if not os.path.isfile(guess):
        raise ValueError(
            f"init_guess must be one of {', '.join(_GUESSES)} or a checkpoint that exists, not {guess!r}"
            + checks.suggestion(guess, _GUESSES)
        )
    return density_from_checkpoint(mf, checks.path("init_guess", guess))


def guessed_density(mf: Any) -> Any:
    """Build the density of the guess that init_guess names."""
    if is_random_guess(mf):
        s1e = mf.get_ovlp()
        return random_density(mf, ChannelLayout(mf), s1e, mf.check_linear_dependency(s1e), mf.seed)
    return mf.get_init_guess(mf.mol, mf.init_guess)


def _with_initial_moments(mf: Any, inherited: Any) -> Any:
    """Return a density that has the initial moments. An inherited one serves as it is, if it has their pattern."""
    mol = mf.mol
    if not mf._from_solve or ChannelLayout(mf).spins == 1 or mol.natm == 1 or not moments.initial_moments(mol).any():
        return inherited
    pattern = moments.adjusted_to_spin(moments.initial_moments(mol), mol.spin)
    s1e = mf.get_ovlp()
    moments.check_point_group(mol, pattern)
    if not pattern.any():
        return inherited
    if inherited is not None and moments.density_keeps_pattern(mol, np.asarray(inherited), s1e, pattern):
        return inherited
    wants_atoms = inherited is not None or _guess_name(mf) in ("minao", "atom")
    if wants_atoms and moments.have_both_signs(pattern):  # moments of one sign are held by the spin
        return moments.superposition_of_atoms(mol, pattern)
    with lib.temporary_env(mf, init_guess_breaksym=False):
        guess = guessed_density(mf) if inherited is None else mf.get_init_guess(mol, "minao")
    return moments.polarised_density(mol, np.asarray(guess), s1e, pattern)


def is_from_scanner(mf: Any, dm0: Any) -> bool:
    """Tell whether `dm0` is the density of a scanner's last geometry."""
    return mf.mo_coeff is None and mf.mo_occ is not None and getattr(dm0, "mo_occ", None) is mf.mo_occ


def _is_excited(mf: Any) -> bool:
    """Tell whether the mean field's occupations leave an orbital empty before one that they fill."""
    by_channel = ChannelLayout(mf).flatten(mf.mo_occ)
    return any((np.diff((np.asarray(occupations) > 0).astype(int)) > 0).any() for occupations in by_channel)


def spin_treatment(mf: Any) -> str:
    """Name the kind of determinant: unrestricted, generalised, or else restricted, with open shells or not."""
    return next((kind for kind in ("UHF", "GHF") if mf.istype(kind) or mf.istype(f"K{kind}")), "RHF")


def source_of_start(mf: Any, dm0: Any) -> Source:
    """Tell where the density that `given_density` returns comes from."""
    if dm0 is not None:
        is_projected = not np.array_equal(getattr(mf, "_last_mol_fp", mf.mol.ao_loc), mf.mol.ao_loc)  # by a scanner
        return Source.EARLIER_RUN if is_projected or is_from_scanner(mf, dm0) else Source.USER
    if mf.mo_coeff is not None and mf.mo_occ is not None:
        if _is_excited(mf):
            return Source.EXCITED_LEFTOVER if mf._has_foreign_orbitals else Source.USER
        is_converted = mf._solved_as not in (None, spin_treatment(mf))
        return Source.GUESS if mf._has_foreign_orbitals or is_converted else Source.EARLIER_RUN
    name = _guess_name(mf)
    if not isinstance(mf.init_guess, str | os.PathLike):
        return Source.USER
    return Source.EARLIER_RUN if name not in _GUESSES or name.startswith("chk") else Source.GUESS


def given_density(mf: Any, dm0: Any) -> Any:
    """Return the density that the run is given, or None to leave the start to the guess in init_guess."""
    if dm0 is not None:
        return _with_initial_moments(mf, dm0) if is_from_scanner(mf, dm0) else dm0
    if mf.mo_coeff is not None and mf.mo_occ is not None:
        return ChannelLayout(mf).density_matrix(mf, mf.mo_coeff, mf.mo_occ)
    return _with_initial_moments(mf, _checkpoint_density(mf))
