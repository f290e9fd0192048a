"""Which guess a run starts from, and with smearing how many bands that calls for."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core import checks
from ...stiefel.algebra import Blocks
from ..energy.kohn_sham import Model
from ..physics.electrons import TOP_BAND_LIMIT
from ..solvers.objective import ensemble_of
from .atomic import Guess, atomic_guess, random_guess
from .warm import Donor, warm_guess

STIRRED = object()  # as init_guess, for a search
_NAMED = ("atomic", "random")
_EMPTY = TOP_BAND_LIMIT / 100  # in the guess, whose levels are not the final ones
_SPARE_BANDS = 3  # a last band among close levels converges slowly
# An empty level this near the Fermi level, in hartree, slows the descent unless it is among the bands.
_NEAR, _CROWDED_GROWTH = 0.08, 1.25
_MOST_GROWTH = 4  # times the first count of bands: a hot molecule would go on to fill its box's continuum


def check_init_guess(start: Any) -> Any:
    if not isinstance(start, str | os.PathLike) or not (start in _NAMED or os.path.isfile(start)):
        raise ValueError(
            f"init_guess must be 'atomic', 'random' or a checkpoint that exists, not {start!r:.80}"
            + checks.suggestion(start, _NAMED)
        )
    return start


def _bands_are_open(model: Model) -> bool:
    return model.settings.smearing is not None and model.settings.bands is None


def _bands_in_use(model: Model, spectrum: Blocks, crowded: int) -> int:
    """Those that hold electrons, and up to `crowded` those that lie near the Fermi level."""
    ensemble, counts = ensemble_of(model), []
    filling = ensemble.fill_levels(spectrum)
    for levels, f, reservoir in zip(spectrum, filling.occupations, ensemble.reservoirs, strict=True):
        near = np.sum(levels < filling.fermi_levels[reservoir] + _NEAR, axis=1).max()
        counts.append(max(np.sum(abs(f) > _EMPTY * model.electrons.capacity, axis=1).max(), min(near, crowded)))
    return int(max(model.layout.world.join(counts)))


def _atomic(model: Model, seed: int, stirred: bool = False) -> Guess:
    """Where their number is open, bands are added until the top one is no longer in use."""
    guess = atomic_guess(model, seed, stirred)
    most = min(_MOST_GROWTH * max(model.electrons.bands), *map(len, model.millers))
    crowded = int(_CROWDED_GROWTH * max(model.electrons.bands))
    while _bands_are_open(model):
        assert guess.spectrum
        filled = _bands_in_use(model, guess.spectrum, crowded)
        if filled < max(model.electrons.bands) or not model.widen(min(filled + _SPARE_BANDS, most)):
            break
        del guess  # orbital-sized
        guess = atomic_guess(model, seed, stirred)
    return guess


def _warm(model: Model, donor: Donor, seed: int) -> Guess | None:
    if _bands_are_open(model) and donor.symbols == model.structure.symbols:
        model.widen(min(donor.coefficients[0].shape[1], *map(len, model.millers)))
    return warm_guess(model, donor, seed)


def first_guess(model: Model, init_guess: Any, donor: Donor | None, seed: int, read: Callable[[Path], Donor]) -> Guess:
    """`donor` takes the place of `init_guess`. `read` opens a checkpoint."""
    guess = _chosen(model, init_guess, donor, seed, read)
    shapes = [matrix.shape for matrix in model.projectors.bare]
    if not model.projectors.augmented:
        return guess._replace(cores=None)
    fitting = [matrix.shape for matrix in guess.cores or []] == shapes
    return guess if fitting else guess._replace(cores=atomic_guess(model, seed).cores)


def _chosen(model: Model, init_guess: Any, donor: Donor | None, seed: int, read: Callable[[Path], Donor]) -> Guess:
    if donor is not None:
        return _warm(model, donor, seed) or _atomic(model, seed)
    if init_guess is STIRRED or check_init_guess(init_guess) == "atomic":
        return _atomic(model, seed, init_guess is STIRRED)
    if init_guess == "random":
        if _bands_are_open(model):
            _atomic(model, seed)  # the number of bands, and so the energy, must not depend on the start
        return random_guess(model, seed)
    guess = _warm(model, read(checks.path("init_guess", init_guess)), seed)
    if guess is None and model.layout.world.rank == 0:
        warnings.warn(
            f"{init_guess} does not fit these k-points, bands or initial moments: the run starts from the atomic guess",
            stacklevel=2,
        )
    return guess or _atomic(model, seed)
