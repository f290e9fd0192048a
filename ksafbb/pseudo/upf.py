"""Turns a UPF file into a `Pseudopotential`, with the same radial integrals as pw.x takes."""

import gzip
import hashlib
import re
import zlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from ..core.special import erfc
from ..stiefel.algebra import Array
from . import markup
from .atom import valence_shells
from .description import AtomicShell, Augmentation, OneCentre, Pseudopotential, Source
from .radial import Tabulated, simpson_weights
from .relativistic import averaged_orbitals, averaged_projectors, with_like_signs
from .upf_file import Shell, UpfFile, interpret

LARGEST_FILE = 50_000_000  # bytes
_RYDBERG = 0.5  # hartree
_CUT_RADIUS = 10.0  # bohr: beyond it the local part and the densities hold only noise


def _atomic_shell(upf: UpfFile, orbital: Shell) -> AtomicShell:
    """Return an atomic orbital's label, its electrons and its norm <orbital|S|orbital>."""
    weights = simpson_weights(upf.spacings)
    norm = weights @ orbital.values**2
    overlaps = [
        ((p.l, p.j) == (orbital.l, orbital.j)) * weights[: upf.reach] @ (p.values * orbital.values)[: upf.reach]
        for p in upf.projectors
    ]
    for (first, second, l), charge in (upf.augmentation or {}).items():
        if l == 0:
            norm += (1 + (first != second)) * overlaps[first] * overlaps[second] * (weights @ charge)
    letter, number = "spdfghi"[orbital.l], re.match("[1-7]?", orbital.label.strip())
    return AtomicShell((number[0] if number else "") + letter, orbital.electrons, float(norm), orbital.j)


def _scalar_orbitals(upf: UpfFile, orbitals: list[Shell]) -> tuple[list[Shell], tuple[AtomicShell, ...]]:
    """Return the atomic orbitals without j, and their shells. As in pw.x, each j is normalised before the average."""
    if not any(orbital.j for orbital in orbitals):
        return orbitals, tuple(_atomic_shell(upf, orbital) for orbital in orbitals)
    averages = averaged_orbitals(
        [s._replace(values=s.values / abs(_atomic_shell(upf, s).norm) ** 0.5) for s in orbitals]
    )
    return averages, tuple(_atomic_shell(upf, orbital)._replace(norm=1.0) for orbital in averages)


def _one_centre(upf: UpfFile) -> OneCentre | None:
    """Build PAW's all-electron and pseudo densities for each pair of partial waves."""
    if not upf.paw or not upf.augmentation:
        return None
    if upf.r[0] == 0:
        raise ValueError("its mesh begins at r = 0, where PAW's densities are not defined")
    first, second, _ = np.transpose(list(upf.augmentation))
    charges = upf.paw.waves[:, first] * upf.paw.waves[:, second]
    charges[..., upf.paw.inside :] = 0.0
    small = None
    if upf.paw.small is not None:
        small = upf.paw.small[first] * upf.paw.small[second] * (np.arange(len(upf.r)) < upf.paw.inside)
        charges[0] += small
    compensation = np.array(list(upf.augmentation.values()))
    charges[1] += compensation
    cores = np.array([upf.paw.core, np.zeros_like(upf.r) if upf.core is None else upf.core])
    return OneCentre(
        upf.r, upf.spacings, upf.paw.inside, charges, cores, upf.paw.top, upf.paw.occupations, small, compensation
    )


def _symbol(word: str) -> str:
    symbol = re.split("[^A-Za-z]", word)[0].capitalize()
    if not atomic_numbers.get(symbol):
        raise ValueError(f"its element {word!r:.20} is unknown")
    return symbol


def _describe(upf: UpfFile, source: Source) -> Pseudopotential:
    """Convert a file's content to hartree, and its radial functions to tables in Fourier space."""
    symbol, r = _symbol(upf.element), upf.r
    if not 0 < upf.charge <= atomic_numbers[symbol] + 1:
        raise ValueError(f"its valence of {upf.charge:g} is impossible for {symbol}")

    def table(points: int, ls: list[int], functions: list[Array]) -> Tabulated:
        weights = simpson_weights(upf.spacings[: max(points, 3)])
        return Tabulated(ls, r[: len(weights)], weights, np.array([f[: len(weights)] for f in functions]))

    def shell_table(points: int, shells: list[Shell]) -> Tabulated:
        return table(points, [shell.l for shell in shells], [r * shell.values for shell in shells])

    near = int(np.searchsorted(r, _CUT_RADIUS, side="right")) + 1
    if upf.local is None:
        short_range = -r * upf.charge * erfc(r)
    else:
        short_range = r * (r * _RYDBERG * upf.local + upf.charge * (1 - erfc(r)))
        edge = min(near, len(r)) - 1
        if r[edge] > 4 and abs(short_range[edge] / r[edge]) > 0.05 * upf.charge:
            raise ValueError(f"its local potential does not fall off as that of its valence, {upf.charge:g}")
    if abs(upf.coupling - upf.coupling.T).max(initial=0) > 1e-6 * abs(upf.coupling).max(initial=1):
        raise ValueError("PP_DIJ is not symmetric")
    js = tuple(shell.j for shell in upf.projectors if shell.j)
    coupling = _RYDBERG * (upf.coupling + upf.coupling.T) / 2 * (np.equal.outer(js, js) if js else 1)
    augmentation = None
    if upf.augmentation:
        ls = [l for _, _, l in upf.augmentation]
        augmentation = Augmentation(tuple(upf.augmentation), table(upf.reach, ls, list(upf.augmentation.values())))
    # At q = 0 pw.x integrates V + Z / r on the mesh, and on a coarse one its erfc(r) / r misses the exact 1/4.
    erfc_integral = table(near, [0], [r * erfc(r)])(np.zeros(1))
    bound = with_like_signs([shell for shell in upf.orbitals if shell.electrons >= 0 and shell.values.any()])
    orbitals, orbital_shells = _scalar_orbitals(upf, bound)
    has_density = upf.density is not None and upf.density[:near].sum() > 0
    pseudo = Pseudopotential(
        symbol,
        source.name,
        upf.charge,
        width=np.sqrt(0.5),
        short_range=table(near, [0], [short_range]),
        projectors=shell_table(upf.reach, upf.projectors),
        coupling=coupling,
        core=None if upf.core is None else table(near, [0], [r**2 * upf.core]),
        density=table(near, [0], [upf.density / (4 * np.pi)]) if has_density and upf.density is not None else None,
        orbitals=shell_table(near, orbitals) if orbitals else None,
        orbital_shells=orbital_shells,
        shells=valence_shells(atomic_numbers[symbol], upf.charge),
        functional=" ".join(upf.functional.split()),
        augmentation=augmentation,
        one_centre=_one_centre(upf),
        source=source,
        offset=0.0 if upf.local is None else 4 * np.pi * upf.charge * float(erfc_integral[0, 0] - 0.25),
        suggested_cutoffs=(_RYDBERG * upf.cutoffs[0], _RYDBERG * upf.cutoffs[1]),
    )
    if not js:
        return pseudo
    averaged = None
    if not augmentation:
        projectors, mean_coupling = averaged_projectors(upf.projectors, coupling)
        averaged = replace(pseudo, projectors=shell_table(upf.reach, projectors), coupling=mean_coupling)
    return replace(
        pseudo,
        js=js,
        orbitals_by_j=shell_table(near, bound) if bound else None,
        shells_by_j=tuple(_atomic_shell(upf, shell) for shell in bound),
        averaged=averaged,
    )


@lru_cache(maxsize=16)  # a scanner and an ASE calculator ask at every geometry
def from_bytes(name: str, content: bytes) -> Pseudopotential:
    if not content or content.isspace():
        raise ValueError("it is empty")
    source = Source(name, content, hashlib.sha256(content).hexdigest())
    return _describe(interpret(markup.parse(markup.decode(content))), source)


def read(path: Path, symbol: str | None = None) -> Pseudopotential:
    """Read a UPF file, which gzip may have compressed. Whatever is wrong is a ValueError that names the file."""
    try:
        with open(path, "rb") as stream:
            content = (gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream).read(
                LARGEST_FILE + 1
            )
        if len(content) > LARGEST_FILE:
            raise ValueError(f"it is larger than the limit of {LARGEST_FILE // 10**6} MB")
        pseudo = from_bytes(path.name, content)
    except (OSError, EOFError, zlib.error, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"cannot use the pseudopotential {path}{f' for {symbol}' if symbol else ''}: {cause}"
        ) from None
    if symbol not in (None, pseudo.symbol):
        raise ValueError(f"the pseudopotential {path} is for the element {pseudo.symbol}, not {symbol}")
    return pseudo
