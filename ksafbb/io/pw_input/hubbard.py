"""Translates DFT+U: the keywords of pw.x up to 7.0, and the HUBBARD card since."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import units
from ase.data import atomic_numbers

from ...core.hubbard_parameters import HOME, Pair, rows_of
from ..hubbard_supercell import CELLS, completed, pair_at
from ..job import Job
from .hubbard_card import HubbardCard, Shell
from .record import PwInput
from .species import NOBLE_GASES

Shells = dict[str, tuple[str, float]]  # by a species' label, a shell and U in hartree
_NEGLIGIBLE_U = 1e-3  # eV: such a U only marks a shell
_MOST_REFUSED = 10  # rows that a message quotes


@dataclass
class _Stated:
    """Collects the parameters in eV, by the species' labels."""

    u: dict[str, float] = field(default_factory=dict)
    j0: dict[str, float] = field(default_factory=dict)
    alpha: dict[str, float] = field(default_factory=dict)
    beta: dict[str, float] = field(default_factory=dict)
    v: dict[Pair, float] = field(default_factory=dict)
    shells: dict[str, str] = field(default_factory=dict)


def translate_hubbard(pw: PwInput, job: Job) -> Shells:
    """Set the projectors and the parameters beyond U, refuse the rest, and return each species' shell and U."""
    card, system = pw.hubbard, pw.system
    if card:
        _refuse_older_keywords(pw, card)
    elif not system.lda_plus_u:
        return {}
    projectors = card.projectors if card else system.u_projection_type or "atomic"
    if projectors in ("atomic", "ortho-atomic"):
        job.options["hubbard_projectors"] = projectors
    else:
        where = "the HUBBARD card's option" if card else "U_projection_type"
        job.refuse(f"{where} {projectors!r:.40} (only atomic and ortho-atomic are)", ["hubbard_projectors"])
    if system.lda_plus_u_kind not in (0, 1, 2):
        job.refuse(f"{pw.keywords.quote('lda_plus_u_kind')} (only 0, 1 and 2 are)")
    if "hubbard_occ" in pw.keywords:
        job.warn("hubbard_occ is not used: the guess fills each shell as its pseudopotential does")
    stated = _from_card(pw, card, job) if card else _from_keywords(pw, job)
    if any(stated.v.values()):
        _translate_pairs(pw, stated, job)
    _translate_on_site(pw, stated, job)
    shells = {label: (shell, stated.u.get(label, 0.0) / units.Hartree) for label, shell in stated.shells.items()}
    if eigenvalues := _starting_eigenvalues(pw, shells, job):
        job.options["hubbard_eigenvalues"] = eigenvalues
    return shells


def _keyed(pw: PwInput, of_species: list[Any]) -> dict[str, Any]:
    """Key the values that are not empty by element, or by atom if an element's species differ in them."""
    atoms = [(pw.species[kind].symbol, of_species[kind]) for kind in pw.geometry.kinds]
    by_element = dict(atoms)
    if all(by_element[symbol] == own for symbol, own in atoms):
        return {symbol: own for symbol, own in by_element.items() if own}
    return {str(atom): own for atom, (_, own) in enumerate(atoms) if own}


def _translate_pairs(pw: PwInput, stated: _Stated, job: Job) -> None:
    """Set `hubbard_v`. A species' U becomes that of its first atom, and an atom with another keeps a row for it."""
    geometry = pw.geometry
    labels = [pw.species[kind].label for kind in geometry.kinds]
    sites = {Pair(atom, atom, HOME): label for atom, label in enumerate(labels)}
    listed = {site: stated.u.get(label, 0.0) for site, label in sites.items()} | stated.v
    v = completed(listed, geometry.cell / units.Bohr, geometry.positions / units.Bohr, np.asarray(geometry.kinds))
    stated.u = {label: v.get(site, 0.0) for site, label in reversed(sites.items())}
    v = {pair: value for pair, value in v.items() if pair not in sites or value != stated.u[sites[pair]]}
    # The energy sees only the mean of a pair's two directions.
    means = {pair: (value + v.get(pair.reversed(), value)) / 2 / units.Hartree for pair, value in v.items()}
    if means:
        job.options["hubbard_v"] = rows_of(means)


def _translate_on_site(pw: PwInput, stated: _Stated, job: Job) -> None:
    has_v, has_spin = any(stated.v.values()), pw.system.nspin == 2
    if pw.system.lda_plus_u_kind == 1 and not pw.hubbard and any((stated.j0, stated.alpha, stated.beta)):
        job.refuse(
            "lda_plus_u_kind=1 with Hubbard_J0, Hubbard_alpha or Hubbard_beta (they belong to the kinds 0 and 2)"
        )
    for name, values in (("J0", stated.j0), ("Hubbard_beta", stated.beta)):
        for label in [*values]:
            if has_v and not (has_spin and stated.u.get(label)):
                job.warn(f"{name} of {label} is not used: beside a V it needs a U and nspin=2, as in pw.x")
                del values[label]
            elif name == "J0" and not (stated.u.get(label) or label in stated.alpha):
                job.refuse(f"J0 of {label} without a U (pw.x then leaves out a part of it)", ["hubbard_j0"])
    if not has_v and any(stated.alpha) and max(map(abs, stated.u.values()), default=0.0) > _NEGLIGIBLE_U:
        job.warn(
            "with Hubbard_alpha, pw.x 7.5 holds the potential of U at that of its start: it is self-consistent here, "
            "as in pw.x 6, so the occupations respond differently"
        )
    for name, values in (("hubbard_j0", stated.j0), ("hubbard_alpha", stated.alpha), ("hubbard_beta", stated.beta)):
        if keyed := _keyed(pw, [values.get(one.label, 0.0) / units.Hartree for one in pw.species]):
            job.options[name] = keyed


def _starting_eigenvalues(pw: PwInput, shells: Shells, job: Job) -> dict[str, list]:
    """Return the rows of starting_ns_eigenvalue by element, or by atom if an element's species differ in them."""
    rows: list[list] = [[] for _ in pw.species]
    for index, value in sorted(pw.system.starting_ns_eigenvalue.items()):
        quoted = pw.keywords.quote("starting_ns_eigenvalue", index)
        if len(index) != 3:
            raise ValueError(f"{quoted} needs three indices: the eigenvalue, the spin and the species")
        place, spin, kind = index
        if value < 0 or kind > len(pw.species):  # pw.x's mark of an unset value, or warned of with all such indices
            continue
        shell, _ = shells.get(pw.species[kind - 1].label, ("", 0.0))
        if not shell or spin > pw.system.nspin or place > 2 * "spdf".find(shell[-1].lower()) + 1:
            job.warn(f"{quoted} is for no orbital with a U, and is not used")
        else:
            rows[kind - 1].append([spin - 1, place - 1, value])
    return _keyed(pw, rows)


def _refuse_older_keywords(pw: PwInput, card: HubbardCard) -> None:
    older = {
        "lda_plus_u": pw.system.lda_plus_u,
        "Hubbard_U": any(pw.system.hubbard_u.values()),
        "Hubbard_J0": any(pw.system.hubbard_j0.values()),
        "Hubbard_V": any(pw.system.hubbard_v.values()),
        "U_projection_type": pw.system.u_projection_type not in (None, card.projectors),
    }
    if any(older.values()):
        raise ValueError(f"line {card.line}: the HUBBARD card cannot go with {', '.join(filter(older.get, older))}")


def _usual_shell(symbol: str) -> str:
    """Return the shell that pw.x corrects where the input cannot name one."""
    z = atomic_numbers[symbol]
    if 58 <= z <= 71 or z >= 90:
        return "f"
    if 21 <= z <= 31 or 39 <= z <= 49 or z == 57 or 72 <= z <= 80:
        return "d"
    return "s" if z <= 2 else "p"


def usual_principal_number(symbol: str, letter: str) -> int:
    """Return n of the valence shell with this letter, from the element's row in the periodic table."""
    row = sum(gas < atomic_numbers[symbol] for gas in NOBLE_GASES)
    return row - {"d": 1, "f": 2}.get(letter, 0)


def _by_label(pw: PwInput, values: Mapping[int, float]) -> dict[str, float]:
    return {one.label: values[index] for index, one in enumerate(pw.species, 1) if values.get(index)}


def _pair(pw: PwInput, first: int, neighbour: int, where: str) -> Pair:
    """Return the pair of two atoms as pw.x numbers them."""
    count = len(pw.geometry.kinds)
    if not (1 <= first <= count and 1 <= neighbour <= len(CELLS) * count):
        raise ValueError(
            f"{where} needs one of the {count} atoms, and one of the {len(CELLS) * count} in the 3 x 3 x 3 supercell"
        )
    return pair_at(first - 1, neighbour - 1, count)


def _labels_of(pw: PwInput, pair: Pair) -> list[str]:
    return [pw.species[pw.geometry.kinds[atom]].label for atom in (pair.first, pair.second)]


def _from_keywords(pw: PwInput, job: Job) -> _Stated:
    system = pw.system
    arrays = system.hubbard_u, system.hubbard_j0, system.hubbard_alpha, system.hubbard_beta
    u, j0, alpha, beta = (_by_label(pw, values) for values in arrays)
    stated, entries = _Stated(u, j0, alpha, beta), {index: v for index, v in system.hubbard_v.items() if v}
    if system.lda_plus_u_kind == 2 and u:
        job.refuse("Hubbard_U with lda_plus_u_kind=2 (give it as the Hubbard_V of an atom and itself)")
    if system.lda_plus_u_kind != 2 and entries:
        job.warn("Hubbard_V is not used without lda_plus_u_kind=2, as in pw.x")
        entries = {}
    for index, v in entries.items():
        quoted = pw.keywords.quote("hubbard_v", index)
        if len(index) != 3:
            raise ValueError(f"{quoted} needs three indices: two atoms, and the kind of their shells")
        if index[2] == 1:
            stated.v[_pair(pw, index[0], index[1], quoted)] = v
        else:
            job.refuse(f"{quoted} (DFT+U on a second shell)")
    labels = {*u, *j0, *alpha, *beta, *(label for pair in stated.v for label in _labels_of(pw, pair))}
    stated.shells = {one.label: _usual_shell(one.symbol) for one in pw.species if one.label in labels}
    return stated


def _from_card(pw: PwInput, card: HubbardCard, job: Job) -> _Stated:
    stated = _Stated(alpha=_by_label(pw, pw.system.hubbard_alpha), beta=_by_label(pw, pw.system.hubbard_beta))
    refused = [
        f"{text!r:.60} in the HUBBARD card (only U, J0, ALPHA and V on one whole shell are)" for text in card.other_rows
    ]

    def is_first(shell: Shell) -> bool:
        if stated.shells.setdefault(shell.label, shell.name) != shell.name:
            refused.append(f"a second shell of {shell.label} in the HUBBARD card")
        return stated.shells[shell.label] == shell.name

    for parameter, shell, value in card.on_site:
        values = {"U": stated.u, "J0": stated.j0, "ALPHA": stated.alpha}[parameter]
        if is_first(shell) and value and values.setdefault(shell.label, value) != value:
            raise ValueError(f"line {card.line}: the HUBBARD card gives {shell.label} a second {parameter}")
    for line, shells, atoms, value in card.between_sites:
        pair = _pair(pw, *atoms, f"line {line}: V")
        if (labels := _labels_of(pw, pair)) != [shell.label for shell in shells]:
            raise ValueError(f"line {line}: V names other species than those of its atoms, {' and '.join(labels)}")
        if all([*map(is_first, shells)]) and stated.v.setdefault(pair, value) != value:
            raise ValueError(f"line {line}: the HUBBARD card gives the atoms {atoms[0]} and {atoms[1]} a second V")
    for text in [*dict.fromkeys(refused)][:_MOST_REFUSED]:
        job.refuse(text, ["hubbard"])
    for label in sorted({*stated.alpha, *stated.beta} - {*stated.shells}):
        job.refuse(f"Hubbard_alpha or Hubbard_beta of {label}, for which the HUBBARD card names no shell", ["hubbard"])
    return stated
