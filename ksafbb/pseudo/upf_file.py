"""The content of a UPF file of version 1 or 2, in its own units: rydberg, with projectors and orbitals times r."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from .description import Pair
from .markup import Tag, number, numbers, truth, whole

_MOST_POINTS, _MOST_SHELLS, _HIGHEST_L, _MOST_COEFFICIENTS = 50_000, 24, 3, 30
_NULL_MULTIPOLE = 1e-12
_LARGEST_WAVE = 1e150  # an unbound partial wave may grow without limit outside its sphere
_HIGHEST_CUTOFF = 2e4  # rydberg


class Shell(NamedTuple):
    l: int
    values: Array
    j: float | None = None  # in a fully relativistic file
    label: str = ""  # of an atomic orbital, such as 3D
    electrons: float = 0.0  # likewise


class Paw(NamedTuple):
    waves: Array  # (all-electron or pseudo, projector shell, r)
    core: Array  # the all-electron one
    inside: int  # points in the augmentation sphere
    top: int  # l_max_rho
    occupations: Array
    small: Array | None  # (projector shell, r): Dirac's small components of the all-electron waves


@dataclass
class UpfFile:
    element: str
    functional: str
    charge: float
    r: Array
    spacings: Array
    local: Array | None  # None for the bare Coulomb potential
    core: Array | None
    density: Array | None  # times 4 pi r^2
    projectors: list[Shell] = field(default_factory=list)
    reach: int = 0  # points that the projectors and their augmentation cover
    coupling: Array = field(default_factory=lambda: np.zeros((0, 0)))
    orbitals: list[Shell] = field(default_factory=list)  # an unbound one has a negative occupation
    augmentation: dict[Pair, Array] | None = None  # r^2 Q
    paw: Paw | None = None
    cutoffs: tuple[float, float] = (0.0, 0.0)  # suggested for the orbitals and the density, or 0


def _shell_pairs(upf: UpfFile) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(len(upf.projectors)), 2))


def _product_ls(upf: UpfFile, first: int, second: int) -> range:
    low, high = sorted((upf.projectors[first].l, upf.projectors[second].l))
    return range(high - low, high + low + 1, 2)


def _by_l(upf: UpfFile, pair: tuple[int, int], charge: Array, inner: Array, series: Array) -> dict[Pair, Array]:
    """Make Q for each L from Vanderbilt's one function. Within inner[L] it is r^(L + 2) sum_i series[L, i] r^2i."""
    found = {}
    for l in _product_ls(upf, *pair):
        found[*pair, l] = charge.copy()
        if series.size:
            if l >= len(inner):
                raise ValueError(f"PP_QFCOEF lacks the coefficients for L = {l}")
            r = upf.r[upf.r < inner[l]]
            found[*pair, l][: len(r)] = r ** (l + 2) * np.polynomial.polynomial.polyval(r**2, series[l])
    return found


def _common(
    root: Tag, points: int, has_core: bool, coulomb: bool
) -> tuple[Array, Array, Array | None, Array | None, Array | None]:
    """Read what both versions share: the mesh, its spacings, the local potential, the core and the atom's density."""
    r, spacings = (root.child("PP_MESH").child(name).values(points) for name in ("PP_R", "PP_RAB"))
    if r[0] < 0 or (np.diff(r) <= 0).any() or (spacings < 0).any() or not 0.5 < r[-1] < 1e5:
        raise ValueError("PP_R is no rising mesh of radii, or PP_RAB is negative")
    local = None if coulomb else root.child("PP_LOCAL").values(points)
    core = root.child("PP_NLCC").values(points) if has_core else None
    return r, spacings, local, core, root.child("PP_RHOATOM").values(points)


def _counted(parent: Tag, stem: str, count: int) -> list[Tag]:
    if len(found := parent.all(stem)) < count:
        raise ValueError(f"{parent.name} holds {len(found)} of its {count} sections {stem}")
    return found[:count]


def _suggested_cutoffs(words: list[str]) -> tuple[float, float]:
    """Read the header's two cutoffs. They are only advice, so what is no cutoff counts as none."""
    try:
        orbitals, density = (number(word, "a cutoff") for word in words)
    except ValueError:
        return 0.0, 0.0
    # ONCVPSP suggests none, and writes a radius as rho_cutoff.
    return (orbitals, density) if 0 < orbitals < _HIGHEST_CUTOFF else (0.0, 0.0)


def _with_j(shells: list[Shell], js: list[float]) -> list[Shell]:
    """Give each shell its total angular momentum. Some files write 0 for that of an s shell."""
    js = [j or 0.5 * (shell.l == 0) for shell, j in zip(shells, js, strict=True)]
    for shell, j in zip(shells, js, strict=True):
        if j <= 0 or abs(abs(j - shell.l) - 0.5) > 1e-6:
            raise ValueError(f"its spin-orbit data give j = {j:g} for a shell of l = {shell.l}")
    return [shell._replace(j=round(2 * j) / 2) for shell, j in zip(shells, js, strict=True)]


def _version_2(root: Tag) -> UpfFile:
    header = root.child("PP_HEADER")

    def flag(name: str) -> bool:
        return truth(*header.word(name, "F"))

    kind = header.word("pseudo_type", "NC")[0].upper()
    if kind not in ("NC", "SL", "1/R", "US", "USPP", "PAW"):
        raise ValueError(f"its pseudo_type {kind!r:.20} is unsupported")
    points = whole(*header.word("mesh_size"), 5, _MOST_POINTS)
    upf = UpfFile(
        header.word("element")[0],
        header.word("functional")[0],
        number(*header.word("z_valence")),
        *_common(root, points, flag("core_correction"), flag("is_coulomb")),
        cutoffs=_suggested_cutoffs([header.word(name, "0")[0] for name in ("wfc_cutoff", "rho_cutoff")]),
    )
    if count := whole(*header.word("number_of_wfc", "0"), 0, _MOST_SHELLS):
        chis = _counted(root.child("PP_PSWFC"), "PP_CHI", count)
        upf.orbitals = [
            Shell(whole(*chi.word("l"), 0, _HIGHEST_L), chi.values(points), None, chi.word("label", "")[0], electrons)
            for chi, electrons in zip(chis, (number(*chi.word("occupation", "0")) for chi in chis), strict=True)
        ]
        if flag("has_so"):
            tags = _counted(root.child("PP_SPIN_ORB"), "PP_RELWFC", count)
            upf.orbitals = _with_j(upf.orbitals, [number(*tag.word("jchi")) for tag in tags])
    count = 0 if flag("is_coulomb") else whole(*header.word("number_of_proj"), 0, _MOST_SHELLS)
    if not count:
        return upf
    nonlocal_part = root.child("PP_NONLOCAL")
    betas = _counted(nonlocal_part, "PP_BETA", count)
    upf.projectors = [Shell(whole(*b.word("angular_momentum"), 0, _HIGHEST_L), b.values(points)) for b in betas]
    upf.reach = max(whole(*b.word("cutoff_radius_index", "0"), 0, _MOST_POINTS) or points for b in betas)
    upf.coupling = nonlocal_part.child("PP_DIJ").values(count**2).reshape(count, count)
    if flag("has_so"):
        js = [number(*tag.word("jjj")) for tag in _counted(root.child("PP_SPIN_ORB"), "PP_RELBETA", count)]
        upf.projectors = _with_j(upf.projectors, js)
    if flag("is_ultrasoft") or flag("is_paw") or kind in ("US", "USPP", "PAW"):
        upf.augmentation = _augmentation_2(upf, nonlocal_part.child("PP_AUGMENTATION"))
    if flag("is_paw") or kind == "PAW":
        upf.paw = _paw(upf, root)
        upf.reach = max(upf.reach, upf.paw.inside)
    return upf


def _is_stated_null(section: Tag, count: int, first: int, second: int, l: int) -> bool:
    """Tell whether a PAW file states that this multipole is negligible. Only then may it leave out its function."""
    tag = section.optional("PP_MULTIPOLES")
    moments = numbers(" ".join(tag.pieces), tag.name) if tag else np.zeros(0)  # axes (L, shell, shell)
    index = (l * count + second) * count + first
    threshold = number(*section.word("augmentation_epsilon", "0"))
    return index < len(moments) and abs(moments[index]) <= max(threshold, _NULL_MULTIPOLE)


def _augmentation_2(upf: UpfFile, section: Tag) -> dict[Pair, Array]:
    """Read r^2 Q for each pair of shells and each L."""
    pairs, count = _shell_pairs(upf), len(upf.projectors)

    def function(stem: str, first: int, second: int, l: int | None = None) -> Array:
        suffix = "" if l is None else f".{l}"
        name = f"{stem}.{first + 1}.{second + 1}{suffix}"
        tag = section.optional(f"{stem}.{second + 1}.{first + 1}{suffix}") or section.optional(name)
        if tag is None and _is_stated_null(section, count, first, second, l or 0):
            return np.zeros(len(upf.r))
        tag = tag or section.child(name)
        return np.zeros(len(upf.r)) if truth(*tag.word("is_null", "F")) else tag.values(len(upf.r))

    if truth(*section.word("q_with_l", "F")):
        return {(*pair, l): function("PP_QIJL", *pair, l) for pair in pairs for l in _product_ls(upf, *pair)}
    inner, series = np.zeros(0), np.zeros((count, count, 0, 0))
    if terms := whole(*section.word("nqf", "0"), 0, _MOST_COEFFICIENTS):
        inner = section.child("PP_RINNER").values(whole(*section.word("nqlc"), 1, 2 * _HIGHEST_L + 3))
        series = section.child("PP_QFCOEF").values(count**2 * len(inner) * terms).reshape(count, count, -1, terms)
    found: dict[Pair, Array] = {}
    for pair in pairs:
        found |= _by_l(upf, pair, function("PP_QIJ", *pair), inner, series[pair[::-1]])
    return found


def _paw(upf: UpfFile, root: Tag) -> Paw:
    count, points = len(upf.projectors), len(upf.r)
    sphere, section = root.child("PP_NONLOCAL").child("PP_AUGMENTATION"), root.child("PP_PAW")

    def waves(stem: str) -> Array:
        return np.array([tag.values(points, _LARGEST_WAVE) for tag in _counted(root.child("PP_FULL_WFC"), stem, count)])

    top = 2 * max(shell.l for shell in upf.projectors)
    return Paw(
        np.array([waves("PP_AEWFC"), waves("PP_PSWFC")]),
        section.child("PP_AE_NLCC").values(points),
        whole(*sphere.word("cutoff_r_index", sphere.attributes.get("iraug")), 5, points),
        min(top, whole(*root.child("PP_HEADER").word("l_max_rho", str(top)), 0, 99)),
        section.child("PP_OCCUPATIONS").values(count),
        waves("PP_AEWFC_REL") if upf.projectors[0].j else None,
    )


class _Records:
    """Reads a section of version 1 as Fortran does: a record's last line may end in a comment."""

    def __init__(self, tag: Tag) -> None:
        self._name, self._lines = tag.name, iter(tag.lines())

    def line(self) -> str:
        if (line := next(self._lines, None)) is None:
            raise ValueError(f"{self._name} ends early")
        return line

    def words(self, count: int) -> list[str]:
        words: list[str] = []
        while len(words) < count:
            words += self.line().split()
        return words[:count]

    def values(self, count: int) -> Array:
        values = numbers(" ".join(self.words(count)), self._name)
        if len(values) != count:
            raise ValueError(f"{self._name} has numbers that run together")
        return values

    def wholes(self, *ranges: tuple[int, int]) -> list[int]:
        words = self.words(len(ranges))
        return [
            whole(word, f"a count or index in {self._name}", *bounds)
            for word, bounds in zip(words, ranges, strict=True)
        ]


def _version_1(root: Tag) -> UpfFile:
    header = _Records(root.child("PP_HEADER"))
    _, element, kind, has_core = (header.words(1)[0] for _ in range(4))
    if kind.upper() not in ("NC", "US", "1/R"):
        raise ValueError(f"its kind {kind!r:.20} is unsupported in UPF version 1")
    functional = header.line()[:20].strip()
    charge = header.values(1)[0]
    header.line()  # the atom's energy
    cutoffs = _suggested_cutoffs(header.line().split()[:2])
    (top,), (points,) = header.wholes((-1, _HIGHEST_L + 1)), header.wholes((5, _MOST_POINTS))
    orbitals, count = header.wholes((0, _MOST_SHELLS), (0, _MOST_SHELLS))
    common = _common(root, points, truth(has_core, "the core correction in PP_HEADER"), kind.upper() == "1/R")
    upf = UpfFile(element, functional, float(charge), *common, cutoffs=cutoffs)
    chis = _Records(root.child("PP_PSWFC")) if orbitals else header
    for _ in range(orbitals):
        label, l, occupation = chis.words(3)
        electrons = number(occupation, "an occupation in PP_PSWFC")
        upf.orbitals.append(
            Shell(whole(l, "l in PP_PSWFC", 0, _HIGHEST_L), chis.values(points), None, label, electrons)
        )
    if count:
        _projectors_1(upf, root.child("PP_NONLOCAL"), count)
    if count and kind.upper() == "US":
        upf.augmentation = _augmentation_1(upf, root.child("PP_NONLOCAL").child("PP_QIJ"), top)
    if extra := root.optional("PP_ADDINFO"):
        records = _Records(extra)
        lines = [records.line().split() for _ in range(orbitals)]  # label, n, l, j and the occupation
        js = [records.values(2)[1] for _ in range(count)]
        if any(js):
            upf.projectors = _with_j(upf.projectors, js)
            upf.orbitals = _with_j(upf.orbitals, [number("".join(w[3:4]), "a j in PP_ADDINFO") for w in lines])
    return upf


def _projectors_1(upf: UpfFile, section: Tag, count: int) -> None:
    for beta in map(_Records, _counted(section, "PP_BETA", count)):
        (_, l), (reach,) = beta.wholes((0, 999), (0, _HIGHEST_L)), beta.wholes((1, len(upf.r)))
        upf.projectors.append(Shell(l, np.pad(beta.values(reach), (0, len(upf.r) - reach))))
        upf.reach = max(upf.reach, reach)
    entries, upf.coupling = _Records(section.child("PP_DIJ")), np.zeros((count, count))
    for _ in range(*entries.wholes((0, count**2))):
        *indices, value = entries.words(3)
        first, second = (whole(index, "an index in PP_DIJ", 1, count) - 1 for index in indices)
        upf.coupling[first, second] = upf.coupling[second, first] = number(value, "PP_DIJ")


def _augmentation_1(upf: UpfFile, section: Tag, top: int) -> dict[Pair, Array]:
    """Read PP_QIJ as one stream of numbers, since a published file has lost the line ends of this section."""
    words = [word for word in " ".join(section.pieces).split() if word[0] in "0123456789+-." or word.lower() == "nan"]
    values, pairs = numbers(" ".join(words), "PP_QIJ"), _shell_pairs(upf)
    found: dict[Pair, Array] = {}
    if len(values) != 1 + len(pairs) * (4 + len(upf.r)):
        raise ValueError(f"PP_QIJ holds {len(values)} numbers, where {1 + len(pairs) * (4 + len(upf.r))} are needed")
    inner, series = np.zeros(0), [np.zeros((0, 0))] * len(pairs)
    if terms := whole(words[0], "nqf in PP_QIJ", 0, _MOST_COEFFICIENTS):
        inner = section.child("PP_RINNER").values(2 * (2 * max(top, 0) + 1))[1::2]
        tags = _counted(section, "PP_QFCOEF", len(pairs))
        series = [tag.values(len(inner) * terms).reshape(-1, terms) for tag in tags]
    for pair, record, coefficients in zip(pairs, values[1:].reshape(len(pairs), -1), series, strict=True):
        if tuple(record[:2] - 1) != pair:  # then come l and the integral
            raise ValueError("the pairs of PP_QIJ are out of order")
        found |= _by_l(upf, pair, record[4:], inner, coefficients)
    return found


def interpret(root: Tag) -> UpfFile:
    """Read the sections of a parsed file. Only version 2 has attributes in its header."""
    return _version_2(root) if root.child("PP_HEADER").attributes else _version_1(root)
