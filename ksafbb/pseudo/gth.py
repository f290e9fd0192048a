"""Goedecker-Teter-Hutter pseudopotentials from PySCF's tables (Hartwigsen et al., PRB 58, 3641, 1998)."""

import importlib.util
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from .description import Pseudopotential
from .radial import Gaussians


def _gaussian_moment(l: int, power: int, radius: float) -> Polynomial:
    """Return the polynomial P in a Gaussian's Bessel transform.

    The integral of r^(l + 2 power) exp(-r^2 / 2a^2) j_l(qr) r^2 dr is q^l P(q^2) exp(-q^2 a^2 / 2).
    """
    laguerre = [
        math.comb(power, j) * math.gamma(power + l + 1.5) / math.gamma(j + l + 1.5) * (-(radius**2) / 2) ** j
        for j in range(power + 1)
    ]
    return Polynomial(laguerre) * (math.sqrt(math.pi / 2) * 2**power * radius ** (2 * l + 3 + 2 * power))


def _projectors(l: int, radius: float, h: list) -> list[tuple[float, tuple[int, float, Polynomial]]]:
    """Diagonalise a channel's matrix h, and return each eigenvalue with its projector."""
    normalised = [
        _gaussian_moment(l, i, radius) * math.sqrt(2 / math.gamma(l + 2 * i + 1.5) / radius ** (2 * l + 4 * i + 3))
        for i in range(len(h))
    ]
    strengths, mixing = np.linalg.eigh(np.reshape(h, (len(h), len(h))))
    return [
        (strength, (l, radius, sum((p * c for p, c in zip(normalised, column, strict=True)), Polynomial([0]))))
        for strength, column in zip(strengths, mixing.T, strict=True)
        if strength
    ]


def is_table_name(name: str) -> bool:
    return re.fullmatch(r"gth[a-z0-9_ -]*", name, re.IGNORECASE) is not None and "soc" not in name.lower()


def _channel(rows: Iterator[list[str]]) -> list:
    """Read a channel's radius, its number of projectors and its matrix h, whose upper triangle has a line to a row."""
    radius, count, *first = next(rows)
    h = np.zeros((int(count), int(count)))
    for i in range(len(h)):
        h[i, i:] = h[i:, i] = np.array(next(rows) if i else first, float)
    return [float(radius), len(h), h.tolist()]


def default_entry(name: str, symbol: str) -> list | None:
    """Read an element's default entry straight from PySCF's file of this name, since PySCF takes a second to import.

    The file is in CP2K's format, and the result is laid out as `load_pseudo`'s. Return None if there is no such entry.
    """
    package = importlib.util.find_spec("pyscf")
    assert package and package.origin
    path = Path(package.origin).parent / "pbc" / "gto" / "pseudo" / f"{name.lower()}.dat"
    lines = path.read_text().splitlines() if path.is_file() else []
    rows = filter(None, (line.partition("#")[0].split() for line in lines))
    # Each name ends in the valence, such as -q4, but the default entry has a last one without it.
    if not any(row[0] == symbol and not re.search(r"-q\d+$", row[-1]) for row in rows):
        return None
    shells, (radius, count, *coefficients), (channels,) = next(rows), next(rows), next(rows)
    local = float(radius), int(count), [*map(float, coefficients)]
    return [[*map(int, shells)], *local, int(channels), *(_channel(rows) for _ in range(int(channels)))]


def _ask_pyscf(name: str, symbol: str) -> list:
    from pyscf.gto.basis import load_pseudo
    from pyscf.lib.exceptions import BasisNotFoundError

    try:
        return load_pseudo(name, symbol)
    except BasisNotFoundError:
        raise ValueError(f"PySCF has no pseudopotential {name!r} for the element {symbol}") from None


@lru_cache(maxsize=128)
def load(name: str, symbol: str) -> Pseudopotential:
    shells, radius, _, coefficients, _, *channels = default_entry(name, symbol) or _ask_pyscf(name, symbol)
    local = sum(
        (_gaussian_moment(0, i, radius) * c / radius ** (2 * i) for i, c in enumerate(coefficients)), Polynomial([0])
    )
    projectors = [projector for l, (r, _, h) in enumerate(channels) for projector in _projectors(l, r, h)]
    return Pseudopotential(
        symbol,
        name,
        charge=float(sum(shells)),
        width=radius,
        short_range=Gaussians([(0, radius, local)]),
        projectors=Gaussians([function for _, function in projectors]),
        coupling=np.diag([strength for strength, _ in projectors]),
        shells=tuple(shells),
    )
