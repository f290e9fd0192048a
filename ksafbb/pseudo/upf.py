"""Turns a UPF file into a `Pseudopotential`, with the same radial integrals as pw.x takes."""

import gzip
import hashlib
import re
import zlib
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
from .upf_file import Shell, UpfFile, interpret

LARGEST_FILE = 50_000_000  # bytes
_RYDBERG = 0.5  # hartree
_CUT_RADIUS = 10.0  # bohr: beyond it the local part and the densities hold only noise


def _averaged_projectors(upf: UpfFile) -> tuple[list[Shell], Array]:
    """Make fully relativistic projectors scalar, and return them with their coupling D.

    Those for j = l - 1/2 and l + 1/2 stand side by side, and are averaged with the weights 2j + 1.
    """
    if upf.augmentation:
        raise ValueError("it is fully relativistic and ultrasoft or PAW, which needs spin-orbit coupling")
    shells, strengths = [], []
    remaining = list(zip(upf.projectors, upf.coupling.diagonal(), strict=True))
    while remaining:
        l = remaining[0][0].l
        partners, remaining = remaining[: 2 if l else 1], remaining[2 if l else 1 :]
        if sorted((shell.l, shell.j) for shell, _ in partners) != [(l, j) for j in (l - 0.5, l + 0.5) if j > 0]:
            raise ValueError("its projectors do not come in pairs of j = l - 1/2 and l + 1/2")
        shares = np.array([((shell.j or 0) + 0.5) / (2 * l + 1) for shell, _ in partners])
        own = np.array([strength for _, strength in partners])
        if own.min() < 0 < own.max():
            raise ValueError(f"its projectors for l = {l} differ in sign between the two j, and cannot be averaged")
        strengths.append(shares @ own)
        scales = shares * np.sqrt(own / (strengths[-1] or 1.0))
        shells.append(Shell(l, scales @ np.array([shell.values for shell, _ in partners])))
    return shells, np.diag(strengths)


def _averaged_orbitals(orbitals: list[Shell]) -> list[Shell]:
    """Average the atomic orbitals over j. The two differ so little that their electrons can weigh them."""
    result: list[Shell] = []
    waiting = False
    for shell in orbitals:
        if waiting and result[-1].l == shell.l:
            pair = result.pop(), shell
            values = np.average([s.values for s in pair], axis=0, weights=[s.electrons + 1e-9 for s in pair])
            shell, waiting = shell._replace(values=values, electrons=sum(s.electrons for s in pair)), False
        else:
            waiting = shell.l > 0
        result.append(shell)
    return result


def _atomic_shell(upf: UpfFile, orbital: Shell) -> AtomicShell:
    """Return an atomic orbital's label, its electrons and its norm <orbital|S|orbital>."""
    weights = simpson_weights(upf.spacings)
    norm = weights @ orbital.values**2
    overlaps = [
        (p.l == orbital.l) * weights[: upf.reach] @ (p.values * orbital.values)[: upf.reach] for p in upf.projectors
    ]
    for (first, second, l), charge in (upf.augmentation or {}).items():
        if l == 0:
            norm += (1 + (first != second)) * overlaps[first] * overlaps[second] * (weights @ charge)
    letter, number = "spdfghi"[orbital.l], re.match("[1-7]?", orbital.label.strip())
    return AtomicShell((number[0] if number else "") + letter, orbital.electrons, float(norm))


def _one_centre(upf: UpfFile) -> OneCentre | None:
    """Build PAW's all-electron and pseudo densities for each pair of partial waves."""
    if not upf.paw or not upf.augmentation:
        return None
    if upf.r[0] == 0:
        raise ValueError("its mesh begins at r = 0, where PAW's densities are not defined")
    first, second, _ = np.transpose(list(upf.augmentation))
    charges = upf.paw.waves[:, first] * upf.paw.waves[:, second]
    charges[..., upf.paw.inside :] = 0.0
    charges[1] += list(upf.augmentation.values())
    cores = np.array([upf.paw.core, np.zeros_like(upf.r) if upf.core is None else upf.core])
    return OneCentre(upf.r, upf.spacings, upf.paw.inside, charges, cores, upf.paw.top, upf.paw.occupations)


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

    near = int(np.searchsorted(r, _CUT_RADIUS, side="right")) + 1
    if upf.local is None:
        short_range = -r * upf.charge * erfc(r)
    else:
        short_range = r * (r * _RYDBERG * upf.local + upf.charge * (1 - erfc(r)))
        edge = min(near, len(r)) - 1
        if r[edge] > 4 and abs(short_range[edge] / r[edge]) > 0.05 * upf.charge:
            raise ValueError(f"its local potential does not fall off as that of its valence, {upf.charge:g}")
    relativistic = any(shell.j is not None for shell in upf.projectors)
    projectors, coupling = _averaged_projectors(upf) if relativistic else (upf.projectors, upf.coupling)
    if abs(coupling - coupling.T).max(initial=0) > 1e-6 * abs(coupling).max(initial=1):
        raise ValueError("PP_DIJ is not symmetric")
    augmentation = None
    if upf.augmentation:
        ls = [l for _, _, l in upf.augmentation]
        augmentation = Augmentation(tuple(upf.augmentation), table(upf.reach, ls, list(upf.augmentation.values())))
    # At q = 0 pw.x integrates V + Z / r on the mesh, and on a coarse one its erfc(r) / r misses the exact 1/4.
    erfc_integral = table(near, [0], [r * erfc(r)])(np.zeros(1))
    orbitals = [shell for shell in upf.orbitals if shell.values.any()]
    orbitals = _averaged_orbitals(orbitals) if relativistic else orbitals
    has_density = upf.density is not None and upf.density[:near].sum() > 0
    return Pseudopotential(
        symbol,
        source.name,
        upf.charge,
        width=np.sqrt(0.5),
        short_range=table(near, [0], [short_range]),
        projectors=table(upf.reach, [p.l for p in projectors], [r * p.values for p in projectors]),
        coupling=_RYDBERG * (coupling + coupling.T) / 2,
        core=None if upf.core is None else table(near, [0], [r**2 * upf.core]),
        density=table(near, [0], [upf.density / (4 * np.pi)]) if has_density and upf.density is not None else None,
        orbitals=table(near, [s.l for s in orbitals], [r * s.values for s in orbitals]) if orbitals else None,
        orbital_shells=tuple(_atomic_shell(upf, shell) for shell in orbitals),
        shells=valence_shells(atomic_numbers[symbol], upf.charge),
        functional=" ".join(upf.functional.split()),
        augmentation=augmentation,
        one_centre=_one_centre(upf),
        source=source,
        offset=0.0 if upf.local is None else 4 * np.pi * upf.charge * float(erfc_integral[0, 0] - 0.25),
        suggested_cutoffs=(_RYDBERG * upf.cutoffs[0], _RYDBERG * upf.cutoffs[1]),
    )


@lru_cache(maxsize=16)  # a scanner and an ASE calculator ask at every geometry
def from_bytes(name: str, content: bytes) -> Pseudopotential:
    if not content.strip():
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
