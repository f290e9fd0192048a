"""Chooses the groups of atomic orbitals that colour a band structure, and weighs each level in them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core import checks
from ...stiefel.algebra import Array
from ..energy.kohn_sham import KohnSham
from .projections import AtomicOrbital, Projection, ProjectionByJ, atomic_orbitals, grouped
from .spinor_weights import SpinExpectation

_DEGENERATE = 1e-4  # hartree
_SCHEMES: dict[str, Callable[[AtomicOrbital], str]] = {
    "element": lambda orbital: orbital.symbol,
    "orbital": lambda orbital: f"{orbital.symbol} {orbital.letter}",
    "m": lambda orbital: f"{orbital.symbol} {orbital.harmonic}",
    "atom": lambda orbital: f"{orbital.symbol}{orbital.atom}",
}
_SPIN_AXES = {"spin": "xyz", "sx": "x", "sy": "y", "sz": "z"}


def _selected(word: str, orbitals: Sequence[AtomicOrbital]) -> dict[str, list[int]]:
    """Read a selection such as O, Ni:3d, C:pz or Ni0:d. Commas add atoms or orbitals, as in C:px,py."""
    atoms, _, shapes = (part.split(",") for part in word.partition(":"))
    places = list(range(len(orbitals)))
    for wanted, names in (
        (atoms, lambda orbital: (orbital.symbol, f"{orbital.symbol}{orbital.atom}")),
        (shapes if ":" in word else (), lambda orbital: (orbital.letter, orbital.shell, orbital.harmonic)),
    ):
        known = dict.fromkeys(name for place in places for name in names(orbitals[place]))
        if unknown := [name for name in wanted if name not in known]:
            offered = ", ".join([*known][:16]) + ", ..." * (len(known) > 16)
            schemes = f", or one of {', '.join(_SCHEMES)}" if wanted is atoms else ""
            raise ValueError(f"colour={word!r}: there is no {unknown[0]!r}. Choose among {offered}{schemes}")
        places = [place for place in places if not wanted or {*wanted} & {*names(orbitals[place])}]
    return {word.replace(":", " "): places}


def colour_groups(colour: Any, orbitals: Sequence[AtomicOrbital]) -> dict[str, list[int]]:
    """Turn one word or several into labelled groups of orbitals. A word names a scheme or a selection."""
    words = [colour] if isinstance(colour, str) else colour
    if not isinstance(words, list | tuple) or not words or not all(isinstance(word, str) for word in words):
        raise TypeError(f"colour takes a word such as 'element', 'orbital' or 'O:p', or a list of them, not {colour!r}")
    if not orbitals:
        raise ValueError("colour needs atoms, and this system has none")
    groups: dict[str, list[int]] = {}
    for word in words:
        if word not in _SCHEMES and word.islower():
            checks.one_of("colour", word, [*_SCHEMES, "j", *_SPIN_AXES])
        groups |= grouped(orbitals, _SCHEMES[word]) if word in _SCHEMES else _selected(word, orbitals)
    return groups


def colouring(colour: Any, ks: KohnSham) -> tuple[list[str], Projection | SpinExpectation]:
    """Return the labels of the weights that `colour` asks for, and what computes them."""
    words = [*colour] if isinstance(colour, list | tuple) else [colour]
    of_spinors = [word for word in words if isinstance(word, str) and word in ("j", *_SPIN_AXES)]
    if not of_spinors:
        groups = colour_groups(colour, atomic_orbitals(ks))
        return [*groups], Projection(ks, groups, over_star=False)
    if len(of_spinors) < len(words) or ("j" in words and len(words) > 1):
        raise ValueError(f"colour={of_spinors[0]!r} cannot go with other kinds of colour")
    if words == ["j"]:
        projection = ProjectionByJ(ks, colour_groups("orbital", atomic_orbitals(ks)), over_star=False)
        return ["".join(key) for key in projection.keys], projection
    if ks.model.spin.spinor == 1:
        raise ValueError(f"colour={words[0]!r} needs noncollinear or spin_orbit: collinear spins have their own lines")
    axes = [*dict.fromkeys(axis for word in words for axis in _SPIN_AXES[word])]
    return [f"spin {axis}" for axis in axes], SpinExpectation(["xyz".index(axis) for axis in axes])


def mean_over_degenerate(energies: Array, shares: Array) -> Array:
    """Average the shares of degenerate levels, whose states are any mixtures. Axes: (..., band, group)."""
    sets = np.cumsum(np.diff(energies, prepend=-np.inf) > _DEGENERATE, axis=-1)
    alike = sets[..., None] == sets[..., None, :]
    return alike @ shares / alike.sum(axis=-1, keepdims=True)
