"""From pw.x's keywords to our options. pw.x's energies are in rydberg, and ours in hartree."""

import os
import re

from ...core.checks import suggestion
from ...xc.espresso_names import difference_from_pw_x, is_hybrid, libxc_name
from ..job import AS_TASK, Job
from ..text.words import is_number, number
from .corrections import read_dispersion, read_exchange, read_sawtooth
from .hubbard import Shells
from .keywords import GROUPS, KNOWN, LACKING, LACKING_CARDS
from .namelist import Namelists
from .source import Source
from .species import Species, pseudo_folders
from .task import SPECTRA

_ENERGIES = {"ecutwfc": "ecut", "ecutrho": "ecut_density", "conv_thr": "conv_tol"}
_SMEARINGS = {
    "gaussian": ("gaussian", "gauss"),
    "methfessel-paxton": ("methfessel-paxton", "m-p", "mp"),
    "cold": ("marzari-vanderbilt", "cold", "m-v", "mv"),
    "fermi": ("fermi-dirac", "f-d", "fd"),
}
_UNSET_MAGNETISATION = (-1, -10000)  # up to pw.x 6.7, and since
_FUNCTIONALS_IN_FILE_NAMES = ("pz", "lda", "pbe", "pbesol", "revpbe", "pw91", "blyp", "bp", "wc", "tpss")
_MOST_NAMED = 10


def read_options(source: Source, species: list[Species], shells: Shells, job: Job) -> None:
    """`species` are those that have atoms."""
    keywords = source.keywords
    _read_discretisation(keywords, job)
    _read_occupations(keywords, job)
    _read_spin(keywords, job)
    _read_boundaries(keywords, job)
    by_label = is_keyed_by_label(species, shells)
    _read_pseudopotentials(source, species, by_label, job)
    _read_functional(keywords, species, job)
    read_dispersion(keywords, job)
    read_exchange(keywords, job)
    read_sawtooth(keywords, job)
    if stated := _keyed_shells(species, shells, by_label):
        job.options["hubbard"] = stated
    else:
        job.options.pop("hubbard_projectors", None)
    _refuse_what_is_lacking(source, job)
    _warn_of_what_is_unknown(source, job)


def _keyed_shells(species: list[Species], shells: Shells, by_label: bool) -> Shells:
    """The key Fe holds for every species of iron, so beside a species labelled Fe the others need a U of zero."""
    stated = {one.label if by_label else one.symbol: shells[one.label] for one in species if one.label in shells}
    without = [one for one in species if by_label and one.label not in stated and one.symbol in stated]
    return stated | {one.label: (stated[one.symbol][0], 0.0) for one in without}


def starting_moments(keywords: Namelists, species: list[Species]) -> list[float]:
    """For each species, in electrons. Beyond 1, values are moments, as in newer pw.x, and 1 is a share, as in 6.7."""
    stated = keywords.array("starting_magnetization", number) if keywords.whole("nspin", 1) == 2 else {}
    values = [stated.get((kind,), 0.0) for kind in range(1, len(species) + 1)]
    if max(map(abs, values)) > 1:
        return [max(-one.valence, min(value, one.valence)) for value, one in zip(values, species, strict=True)]
    return [value and value * one.valence for value, one in zip(values, species, strict=True)]


def _read_discretisation(keywords: Namelists, job: Job) -> None:
    job.options |= {ours: keywords.real(theirs) / 2 for theirs, ours in _ENERGIES.items() if keywords.real(theirs)}
    mesh = [keywords.whole(name) for name in ("nr1", "nr2", "nr3")]
    if all(mesh):
        job.options["mesh"] = mesh
    elif any(mesh):
        job.warn("nr1, nr2 and nr3 count only if all three are given, as in pw.x", ["mesh"])
    if keywords.flag("nosym") or keywords.flag("nosym_evc"):
        job.options["symmetry"] = False


def _read_occupations(keywords: Namelists, job: Job) -> None:
    if keywords.whole("nbnd"):
        job.options["bands"] = keywords.whole("nbnd")
    if charge := keywords.real("tot_charge"):
        job.options["charge"] = _whole_if_possible(charge)
    occupations = keywords.choice("occupations") or "fixed"
    if occupations == "fixed":  # pw.x then passes over degauss
        return
    if occupations != "smearing":
        unless = ["smearing", *[AS_TASK] * (occupations.startswith("tetra") and job.task["calculation"] in SPECTRA)]
        job.refuse(f"{keywords.quote('occupations')} (give smearing in its place)", unless)
        return
    name = keywords.choice("smearing") or "gaussian"
    if method := next((ours for ours, theirs in _SMEARINGS.items() if name in theirs), None):
        job.options["smearing_method"] = method
    else:
        job.refuse(keywords.quote("smearing"), ["smearing_method"])
    if keywords.real("degauss") > 0:
        job.options["smearing"] = keywords.real("degauss") / 2
    else:
        job.refuse("occupations='smearing' without a positive degauss", ["smearing"])


def _read_spin(keywords: Namelists, job: Job) -> None:
    channels, total = keywords.whole("nspin", 1), keywords.real("tot_magnetization", -10000)
    if channels == 2:
        job.options["polarised"] = True
        if total == -1:
            job.warn("tot_magnetization=-1 leaves the moment free, as in pw.x 6.7: pass spin=-1 to fix it", ["spin"])
    elif channels != 1:
        job.refuse(keywords.quote("nspin") + " (noncollinear spin)" * (channels == 4))
    if total not in _UNSET_MAGNETISATION and (total or channels == 2):
        job.options["spin"] = _whole_if_possible(total)


def _whole_if_possible(value: float) -> float:
    return int(value) if value.is_integer() else value


def _read_boundaries(keywords: Namelists, job: Job) -> None:
    kind = keywords.choice("assume_isolated")
    if kind in ("martyna-tuckerman", "m-t", "mt"):
        job.options["isolated"] = True
    elif kind not in ("", "none") and not (kind == "esm" and keywords.choice("esm_bc", "pbc") == "pbc"):
        job.refuse(f"{keywords.quote('assume_isolated')} (only 'mt' is)", ["isolated"])


def is_keyed_by_label(species: list[Species], shells: Shells) -> bool:
    """Whether two species of one element differ in their U, or in their files if those are found."""
    found = all(one.path for one in species)
    kinds = {(one.symbol, found and one.path, shells.get(one.label)) for one in species}
    return len(kinds) > len({one.symbol for one in species})


def _read_pseudopotentials(source: Source, species: list[Species], by_label: bool, job: Job) -> None:
    if missing := [*dict.fromkeys(one.file_name for one in species if one.path is None)]:
        job.missing = missing
        job.warn(
            f"PSEUDOPOTENTIALS NOT FOUND: {_listed(missing)}, searched for in "
            f"{', '.join(map(str, pseudo_folders(source)))}. GTH tables are used for every atom, so the result "
            "is not pw.x's and may need a higher cutoff. Correct pseudo_dir, set ESPRESSO_PSEUDO or pass pseudo",
            ["pseudo"],
        )
        return
    job.options["pseudo"] = {one.label if by_label else one.symbol: str(one.path) for one in species}


def _read_functional(keywords: Namelists, species: list[Species], job: Job) -> None:
    if keywords.choice("input_dft") not in ("", "none"):
        try:
            job.options["xc"] = libxc_name(keywords.text("input_dft"))
            if difference := difference_from_pw_x(keywords.text("input_dft")):
                job.warn(f"input_dft: {difference}", ["xc"])
        except ValueError as error:
            job.refuse(f"input_dft ({error})", ["xc"])
    elif "pseudo" not in job.options:
        words = {word for one in species for word in re.split("[^a-z0-9]", os.path.basename(one.file_name).lower())}
        told = sorted({libxc_name(word) for word in words.intersection(_FUNCTIONALS_IN_FILE_NAMES)})
        if len(told) == 1:
            job.options["xc"] = told[0]
            job.warn(f"the functional {told[0]} is taken from the names of the pseudopotentials' files", ["xc"])
        else:
            cause = f"name {' and '.join(told)}" if told else "do not name their functional"
            job.warn(f"the missing pseudopotentials {cause}, so the default is used: pass xc", ["xc", "pseudo"])
    elif is_hybrid(own := species[0].functional):  # which the keywords of exact exchange then change
        job.options["xc"] = own


def _refuse_what_is_lacking(source: Source, job: Job) -> None:
    keywords = source.keywords
    has_u = keywords.flag("lda_plus_u") or "HUBBARD" in source.cards
    for lacking in (one for one in LACKING if has_u or not one.needs_u):
        if on := [name for name, is_on in lacking.switches.items() if name in keywords and is_on(keywords, name)]:
            job.refuse(f"{', '.join(map(keywords.quote, on))} ({lacking.what})")
    for name, what in LACKING_CARDS.items():
        rows = source.cards[name].rows if name in source.cards else []
        if any(is_number(word) and number(word) for row in rows for word in row.words):
            job.refuse(f"the card {name} ({what})")


def _warn_of_what_is_unknown(source: Source, job: Job) -> None:
    unknown = [f"&{group:.40}" for group in source.keywords.groups if group not in GROUPS]
    names = [name for name in source.keywords.values if name not in KNOWN]
    unknown += [f"{name:.40}{suggestion(name[:40], sorted(KNOWN))}" for name in names[:_MOST_NAMED]]
    if unknown:
        job.warn(f"unknown in pw.x input, and not used: {_listed(unknown + names[_MOST_NAMED:])}")
    if source.stray_rows:
        rows = [f"line {row.line} ({row.text!r:.40})" for row in sorted(source.stray_rows)]
        job.warn(f"part of no namelist or card of the pw.x input, and not used: {_listed(rows)}")


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(f"{name:.200}" for name in names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)
