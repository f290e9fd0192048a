"""Refuses, or warns of, each part of a pw.x input that becomes no option."""

from collections.abc import Sequence

from ...core.checks import suggestion
from ...core.options import HUBBARD_ON_SITE
from ..job import Job
from .fortran import is_real, real
from .keywords import KNOWN, LACKING, LACKING_CARDS, beyond_species
from .namelist import GROUPS
from .record import PwInput

_MOST_NAMED = 10


def listed(names: Sequence[str]) -> str:
    """Join the first few names for a message, and count the rest."""
    rest = len(names) - _MOST_NAMED
    return ", ".join(f"{name:.200}" for name in names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


def remark_on_unused(pw: PwInput, job: Job) -> None:
    _refuse_what_is_lacking(pw, job)
    _name_values_without_species(pw, job)
    _warn_of_approximations(pw, job)
    _warn_of_what_is_unknown(pw, job)


def _has_u(pw: PwInput) -> bool:
    return pw.system.lda_plus_u or pw.hubbard is not None


def _refuse_what_is_lacking(pw: PwInput, job: Job) -> None:
    keywords = pw.keywords
    for lacking in (one for one in LACKING if _has_u(pw) or not one.needs_u):
        if on := [name for name, is_on in lacking.switches.items() if name in keywords and is_on(keywords, name)]:
            job.refuse(f"{', '.join(map(keywords.quote, on))} ({lacking.what})")
    for name, what in LACKING_CARDS.items():
        rows = pw.cards[name].rows if name in pw.cards else []
        if any(is_real(word) and real(word) for row in rows for word in row.values):
            job.refuse(f"the card {name} ({what})")


def _name_values_without_species(pw: PwInput, job: Job) -> None:
    """Raise if a moment or a U that would count has an index beyond ntyp, and warn of other such values."""
    counts = {"starting_magnetization": pw.system.has_spin, "hubbard_u": _has_u(pw)}
    counts |= dict.fromkeys(HUBBARD_ON_SITE, _has_u(pw))
    for name, index in beyond_species(pw.keywords, len(pw.species)):
        text = f"line {pw.keywords.values[name][index].line}: {pw.keywords.quote(name, index)} is for no species"
        text += f", since ntyp={len(pw.species)}"
        if counts.get(name):
            raise ValueError(text)
        job.warn(f"{text}, and is not used")


def _warn_of_approximations(pw: PwInput, job: Job) -> None:
    for name, is_on in (("tqr", pw.electrons.tqr), ("real_space", pw.electrons.real_space)):
        if is_on:
            job.warn(
                f"{pw.keywords.quote(name)} makes pw.x approximate ultrasoft and PAW terms in real space: "
                "they are exact here, so the energies differ"
            )
    if _has_u(pw) and pw.electrons.mixing_fixed_ns > 0:
        job.warn(
            f"{pw.keywords.quote('mixing_fixed_ns')} holds pw.x's Hubbard occupations at their start, and it may "
            "converge before it frees them: they are free here, so the energies may differ"
        )
    if pw.ions.remove_rigid_rot and "forces" in job.results:
        job.warn(
            f"{pw.keywords.quote('remove_rigid_rot')} makes pw.x take the total torque out of the forces: it stays in "
            "them here, so a relaxed molecule may turn in its cell"
        )


def _warn_of_what_is_unknown(pw: PwInput, job: Job) -> None:
    unknown = [f"&{group:.40}" for group in pw.keywords.groups if group not in GROUPS]
    names = [name for name in pw.keywords.values if name not in KNOWN]
    unknown += [f"{name:.40}{suggestion(name[:40], sorted(KNOWN))}" for name in names[:_MOST_NAMED]]
    if unknown:
        job.warn(f"unknown in pw.x input, and not used: {listed(unknown + names[_MOST_NAMED:])}")
    if pw.stray_rows:
        rows = [f"line {row.line} ({row.text!r:.40})" for row in pw.stray_rows]
        job.warn(f"part of no namelist or card of the pw.x input, and not used: {listed(rows)}")
