"""DFT+U: the keywords of pw.x up to 7.0, and the HUBBARD card since."""

import re

from ase import units
from ase.data import atomic_numbers

from ..job import Job
from ..text.words import at_line, number
from .cards import Card
from .namelist import Namelists
from .source import Source
from .species import Species

Shells = dict[str, tuple[str, float]]  # by a species' label, a shell and U in hartree


def read_hubbard(source: Source, species: list[Species], job: Job) -> Shells:
    keywords, card = source.keywords, source.cards.get("HUBBARD")
    older = {
        "lda_plus_u": keywords.flag("lda_plus_u"),
        "Hubbard_U": card and any(keywords.array("hubbard_u", number).values()),
        "U_projection_type": card and keywords.choice("u_projection_type") not in ("", card.option),
    }
    if card and any(older.values()):
        raise ValueError(f"line {card.line}: the HUBBARD card cannot go with {', '.join(filter(older.get, older))}")
    if not card and not keywords.flag("lda_plus_u"):
        return {}
    projectors = card.option if card else keywords.choice("u_projection_type") or "atomic"
    if projectors in ("atomic", "ortho-atomic"):
        job.options["hubbard_projectors"] = projectors
    else:
        where = "the HUBBARD card's option" if card else "U_projection_type"
        job.refuse(f"{where} {projectors!r:.40} (only atomic and ortho-atomic are)", ["hubbard_projectors"])
    if keywords.whole("lda_plus_u_kind"):
        job.refuse(f"{keywords.quote('lda_plus_u_kind')} (DFT+U beyond Dudarev's single U)")
    for name in ("starting_ns_eigenvalue", "hubbard_occ"):
        if name in keywords:
            job.warn(f"{name} is not used, and another orbital order may result: starts tries several")
    return _from_card(card, species, job) if card else _from_keywords(keywords, species, job)


def _usual_shell(symbol: str) -> str:
    """The one that pw.x takes where the input cannot name it."""
    z = atomic_numbers[symbol]
    if 58 <= z <= 71 or z >= 90:
        return "f"
    if 21 <= z <= 31 or 39 <= z <= 49 or z == 57 or 72 <= z <= 80:
        return "d"
    return "s" if z <= 2 else "p"


def _from_keywords(keywords: Namelists, species: list[Species], job: Job) -> Shells:
    shells = {}
    for index, u in keywords.array("hubbard_u", number).items():
        if len(index) != 1 or not 0 < index[0] <= len(species):
            raise ValueError(f"line {keywords.line('hubbard_u')}: Hubbard_U has an index that is no species'")
        if u:
            shells[species[index[0] - 1].label] = _usual_shell(species[index[0] - 1].symbol), u / units.Hartree
    return shells


def _from_card(card: Card, species: list[Species], job: Job) -> Shells:
    labels, shells = {one.label.lower(): one.label for one in species}, Shells()
    for row in card.rows:
        with at_line(row.line):
            kind, *rest = row.words
            target = re.fullmatch(r"(.+)-([1-7][spdf])", rest[0].lower()) if len(rest) == 2 else None
            if kind.upper() != "U" or (len(rest) >= 2 and (len(rest) > 2 or rest[0].count("-") > 1) and not target):
                job.refuse(f"{row.text!r:.60} in the HUBBARD card (DFT+U beyond Dudarev's single U)", ["hubbard"])
            elif not target or target[1] not in labels:
                raise ValueError(f"expected U, a species with its shell as in Fe-3d, and a value, not {row.text!r:.60}")
            elif labels[target[1]] in shells:
                job.refuse(f"a second shell of {labels[target[1]]} in the HUBBARD card", ["hubbard"])
            else:
                shells[labels[target[1]]] = target[2], number(rest[1]) / units.Hartree
    return shells
