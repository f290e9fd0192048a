"""Chooses the guess that a run starts from, and with smearing the number of bands that it calls for."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core import checks
from ...parallel.processes import world
from ...stiefel.algebra import Blocks
from ..basis.choices import TOP_BAND_LIMIT
from ..energy.kohn_sham import KohnSham
from ..solvers.objective import ensemble_of
from .atomic import Guess, atomic_guess, random_guess
from .orbital_order import with_stated_eigenvalues
from .spinor_start import has_lost_its_moments, in_spinors
from .warm_start import WarmStart, warm_guess

PERTURBED = object()  # as init_guess, for a search
_NAMED = ("atomic", "random")
_EMPTY = TOP_BAND_LIMIT / 100  # in the guess, whose levels are not the final ones
_SPARE_BANDS = 3  # a last band among close levels converges slowly
# An empty level this near the Fermi level, in hartree, slows the descent unless it is among the bands.
_NEAR, _CROWDED_GROWTH = 0.08, 1.25
_MOST_GROWTH = 4  # times the first count of bands: a hot molecule would go on to fill its box's continuum


def check_init_guess(start: Any) -> Any:
    """Refuse what is neither the name of a guess nor a file on the first process's disk."""
    is_text = isinstance(start, str | os.PathLike)
    if not is_text or not (start in _NAMED or world().on_first(lambda: os.path.isfile(start))):
        raise ValueError(
            f"init_guess must be 'atomic', 'random' or a checkpoint that exists, not {start!r:.80}"
            + checks.suggestion(start, _NAMED)
        )
    return start


def _bands_are_open(ks: KohnSham) -> bool:
    return ks.model.smearing is not None and ks.basis.settings.bands is None


def _bands_in_use(ks: KohnSham, spectrum: Blocks, crowded: int) -> int:
    """Count the bands that hold electrons, and up to `crowded` those that lie near the Fermi level."""
    ensemble, counts = ensemble_of(ks), []
    filling = ensemble.fill_levels(spectrum)
    for levels, f, reservoir in zip(spectrum, filling.occupations, ensemble.reservoirs, strict=True):
        near = np.sum(levels < filling.fermi_levels[reservoir] + _NEAR, axis=1).max()
        counts.append(max(np.sum(abs(f) > _EMPTY * ks.model.electrons.capacity, axis=1).max(), min(near, crowded)))
    return int(max(ks.basis.layout.world.join(counts)))


def _atomic(ks: KohnSham, seed: int, perturbed: bool = False) -> tuple[KohnSham, Guess]:
    """Make the atomic guess. Where their number is open, add bands until the top one is no longer in use."""
    guess = atomic_guess(ks, seed, perturbed)
    most = min(_MOST_GROWTH * max(ks.basis.bands), *map(len, ks.basis.millers))
    crowded = int(_CROWDED_GROWTH * max(ks.basis.bands))
    while _bands_are_open(ks):
        assert guess.spectrum
        in_use = _bands_in_use(ks, guess.spectrum, crowded)
        if not in_use >= max(ks.basis.bands) < most:
            break
        del guess  # orbital-sized
        ks = ks.with_bands(min(in_use + _SPARE_BANDS, most))
        guess = atomic_guess(ks, seed, perturbed)
    return ks, with_stated_eigenvalues(ks, guess, seed) if ks.basis.settings.hubbard_eigenvalues else guess


def _warm(ks: KohnSham, previous: WarmStart, seed: int, source: Any = None) -> tuple[KohnSham, Guess]:
    """Start from earlier orbitals, or from the atoms if those do not fit. A named `source` then gets a warning."""
    start = in_spinors(ks, previous) if ks.model.spin.spinor == 2 else None if previous.has_spinors else previous
    if start and _bands_are_open(ks) and start.symbols == ks.model.structure.symbols:
        ks = ks.with_bands(min(start.coefficients[0].shape[1], *map(len, ks.basis.millers)))
    guess = warm_guess(ks, start, seed) if start else None
    if guess and not (source and has_lost_its_moments(ks, guess)):
        return ks, guess
    if source and ks.basis.layout.world.rank == 0:
        warnings.warn(
            f"{source} does not fit these k-points, bands or initial moments: the run starts from the atomic guess",
            stacklevel=2,
        )
    return _atomic(ks, seed)


def _chosen(
    ks: KohnSham, init_guess: Any, previous: WarmStart | None, seed: int, read: Callable[[Path], WarmStart]
) -> tuple[KohnSham, Guess]:
    if previous is not None:
        return _warm(ks, previous, seed)
    if init_guess is PERTURBED or check_init_guess(init_guess) == "atomic":
        return _atomic(ks, seed, init_guess is PERTURBED)
    if init_guess == "random":
        if ks.basis.settings.hubbard_occupations or ks.basis.settings.hubbard_eigenvalues:
            raise ValueError("init_guess='random' cannot go with hubbard_occupations or starting_ns_eigenvalue")
        if _bands_are_open(ks):  # the number of bands, and so the energy, must not depend on the start
            ks = _atomic(ks, seed)[0]
        return ks, random_guess(ks, seed)
    return _warm(ks, read(checks.path("init_guess", init_guess)), seed, init_guess)


def first_guess(
    ks: KohnSham, init_guess: Any, previous: WarmStart | None, seed: int, read: Callable[[Path], WarmStart]
) -> tuple[KohnSham, Guess]:
    """Return the energy with as many bands as the guess calls for, and the guess.

    `previous` takes the place of `init_guess`. `read` opens a checkpoint.
    """
    ks, guess = _chosen(ks, init_guess, previous, seed, read)
    if not ks.projectors.augmented:
        return ks, guess._replace(corrections=None)
    if [matrix.shape for matrix in guess.corrections or []] == [matrix.shape for matrix in ks.projectors.bare]:
        return ks, guess
    return ks, guess._replace(corrections=atomic_guess(ks, seed).corrections)
