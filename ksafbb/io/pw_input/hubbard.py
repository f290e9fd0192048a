"""Translates DFT+U: the keywords of pw.x up to 7.0, and the HUBBARD card since."""

from ase import units
from ase.data import atomic_numbers

from ..job import Job
from .hubbard_card import HubbardCard
from .record import PwInput
from .species import NOBLE_GASES

Shells = dict[str, tuple[str, float]]  # by a species' label, a shell and U in hartree


def translate_hubbard(pw: PwInput, job: Job) -> Shells:
    """Set the projectors, refuse what goes beyond Dudarev's single U, and return each species' shell and U."""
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
    if system.lda_plus_u_kind:
        job.refuse(f"{pw.keywords.quote('lda_plus_u_kind')} (DFT+U beyond Dudarev's single U)")
    if "hubbard_occ" in pw.keywords:
        job.warn("hubbard_occ is not used: the guess fills each shell as its pseudopotential does")
    shells = _from_card(card, job) if card else _from_keywords(pw)
    if eigenvalues := _starting_eigenvalues(pw, shells, job):
        job.options["hubbard_eigenvalues"] = eigenvalues
    return shells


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
        shell, u = shells.get(pw.species[kind - 1].label, ("s", 0.0))
        if not u or spin > pw.system.nspin or place > 2 * "spdf".find(shell[-1].lower()) + 1:
            job.warn(f"{quoted} is for no orbital with a U, and is not used")
        else:
            rows[kind - 1].append([spin - 1, place - 1, value])
    atoms = [(pw.species[kind].symbol, rows[kind]) for kind in pw.geometry.kinds]
    by_element = dict(atoms)
    if all(by_element[symbol] == own for symbol, own in atoms):
        return {symbol: own for symbol, own in by_element.items() if own}
    return {str(atom): own for atom, (_, own) in enumerate(atoms) if own}


def _refuse_older_keywords(pw: PwInput, card: HubbardCard) -> None:
    older = {
        "lda_plus_u": pw.system.lda_plus_u,
        "Hubbard_U": any(pw.system.hubbard_u.values()),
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


def _from_keywords(pw: PwInput) -> Shells:
    return {
        one.label: (_usual_shell(one.symbol), u / units.Hartree)
        for index, one in enumerate(pw.species, 1)
        if (u := pw.system.hubbard_u.get(index))
    }


def _from_card(card: HubbardCard, job: Job) -> Shells:
    for text in card.other_rows:
        job.refuse(f"{text!r:.60} in the HUBBARD card (DFT+U beyond Dudarev's single U)", ["hubbard"])
    shells = Shells()
    for label, shell, u in card.terms:
        if label in shells:
            job.refuse(f"a second shell of {label} in the HUBBARD card", ["hubbard"])
        shells.setdefault(label, (shell, u / units.Hartree))
    return shells
