"""Translates pw.x's keywords into our options. pw.x's energies are in rydberg, and ours in hartree."""

import os
import re

from ...xc.espresso_names import difference_from_pw_x, is_hybrid, libxc_name
from ..job import AS_TASK, Job
from .constrained_moments import translate_constraint
from .corrections import d2_by_label, translate_dispersion, translate_exchange, translate_sawtooth
from .hubbard import Shells
from .occupations_card import read_occupations
from .record import PwInput
from .remarks import listed
from .species import Species

SMEARINGS = {
    "gaussian": ("gaussian", "gauss"),
    "methfessel-paxton": ("methfessel-paxton", "m-p", "mp"),
    "cold": ("marzari-vanderbilt", "cold", "m-v", "mv"),
    "fermi": ("fermi-dirac", "f-d", "fd"),
}
_UNSET_MAGNETISATION = (None, -1, -10000)  # -1 up to pw.x 6.7, and -10000 since
_FUNCTIONALS_IN_FILE_NAMES = ("pz", "lda", "pbe", "pbesol", "revpbe", "pw91", "blyp", "bp", "wc", "tpss")


def translate_options(pw: PwInput, shells: Shells, job: Job) -> None:
    """Set the options of the ground state. Those of the k-points must be set before."""
    _translate_discretisation(pw, job)
    _translate_occupations(pw, job)
    (_translate_spinors if pw.system.has_spinors else _translate_spin)(pw, job)
    translate_constraint(pw, job)
    _translate_boundaries(pw, job)
    by_label = is_keyed_by_label(pw, shells)
    _translate_pseudopotentials(pw, by_label, job)
    _translate_functional(pw, job)
    translate_dispersion(pw, by_label, job)
    translate_exchange(pw, job)
    translate_sawtooth(pw, job)
    if stated := _hubbard_option(pw.present_species, shells, by_label):
        job.options["hubbard"] = stated
    else:
        job.options.pop("hubbard_projectors", None)


def is_keyed_by_label(pw: PwInput, shells: Shells) -> bool:
    """Tell whether two species of one element differ in their U, in D2, or in their files if those are found."""
    species, d2 = pw.present_species, d2_by_label(pw).values()
    found = all(one.path for one in species)
    kinds = {
        (one.symbol, found and one.path, shells.get(one.label), *(own.get(one.label) for own in d2)) for one in species
    }
    return len(kinds) > len({one.symbol for one in species})


def _hubbard_option(species: list[Species], shells: Shells, by_label: bool) -> Shells:
    """Key the shells as the option does. The key Fe covers all iron, so other species of iron then need a U of zero."""
    stated = {one.key if by_label else one.symbol: shells[one.label] for one in species if one.label in shells}
    without = [one for one in species if by_label and one.key not in stated and one.symbol in stated]
    return stated | {one.key: (stated[one.symbol][0], 0.0) for one in without}


def _translate_discretisation(pw: PwInput, job: Job) -> None:
    system = pw.system
    energies = {"ecut": system.ecutwfc, "ecut_density": system.ecutrho, "conv_tol": pw.electrons.conv_thr}
    job.options |= {name: rydberg / 2 for name, rydberg in energies.items() if rydberg}
    mesh = [system.nr1, system.nr2, system.nr3]
    if all(mesh):
        job.options["mesh"] = mesh
    elif any(mesh):
        job.warn("nr1, nr2 and nr3 count only if all three are given, as in pw.x", ["mesh"])


def _translate_occupations(pw: PwInput, job: Job) -> None:
    system = pw.system
    if system.nbnd:
        job.options["bands"] = system.nbnd
    if system.tot_charge:
        job.options["charge"] = _whole_if_possible(system.tot_charge)
    if system.occupations == "fixed":  # pw.x then passes over degauss
        return
    if system.occupations == "from_input":
        job.options["occupations"] = read_occupations(pw)
        return
    if system.occupations != "smearing":
        is_for_dos = system.occupations.startswith("tetra") and pw.is_spectrum
        unless = ["smearing", AS_TASK] if is_for_dos else ["smearing"]
        job.refuse(f"{pw.keywords.quote('occupations')} (give smearing in its place)", unless)
        return
    if method := next((ours for ours, theirs in SMEARINGS.items() if system.smearing in theirs), None):
        job.options["smearing_method"] = method
    else:
        job.refuse(pw.keywords.quote("smearing"), ["smearing_method"])
    if system.degauss > 0:
        job.options["smearing"] = system.degauss / 2
    else:
        job.refuse("occupations='smearing' without a positive degauss", ["smearing"])


def _translate_spinors(pw: PwInput, job: Job) -> None:
    system = pw.system
    job.options |= {"noncollinear": True} | ({"spin_orbit": True} if system.lspinorb else {})
    if system.nspin not in (1, 4):
        job.refuse(f"{pw.keywords.quote('nspin')} together with noncollinear spin or spin-orbit coupling")
    if system.tot_magnetization not in _UNSET_MAGNETISATION:
        job.refuse(
            f"{pw.keywords.quote('tot_magnetization')} with noncollinear spin (pw.x takes it with nspin=2 alone)"
        )
    _warn_of_full_polarisation(pw, job)


def _translate_spin(pw: PwInput, job: Job) -> None:
    channels, total = pw.system.nspin, pw.system.tot_magnetization
    # pw.x 6.7 lets the moment be free only with smearing and a starting_magnetization.
    may_be_free = pw.system.occupations not in ("fixed", "from_input") and pw.system.starting_magnetization
    is_minus_one = channels == 2 and total == -1 and not may_be_free
    if channels == 2:
        job.options["polarised"] = True
        _warn_of_full_polarisation(pw, job)
        if total == -1 and may_be_free:
            job.warn(
                "tot_magnetization=-1 leaves the moment free, as in pw.x 6.7: pass spin=-1 to fix it, as 7.5 does",
                ["spin"],
            )
    elif channels != 1:
        job.refuse(pw.keywords.quote("nspin"))
    if is_minus_one or (total not in _UNSET_MAGNETISATION and (total or channels == 2)):
        job.options["spin"] = _whole_if_possible(total or 0.0)


def _warn_of_full_polarisation(pw: PwInput, job: Job) -> None:
    """Warn where the largest starting_magnetization is exactly 1, which pw.x's versions read differently."""
    pairs = [(abs(pw.system.starting_magnetization.get(index, 0.0)), one) for index, one in enumerate(pw.species, 1)]
    if max(value for value, _ in pairs) == 1 and any(value and one.valence != 1 for value, one in pairs):
        job.warn(
            "starting_magnetization=1 is full polarisation, as in pw.x 6.7. pw.x 7.5 starts from 1 Bohr magneton, and "
            "may reach another magnetic state: write 0.99 for the first, or 1.01 for the second"
        )


def _whole_if_possible(value: float) -> float:
    return int(value) if value.is_integer() else value


def _translate_boundaries(pw: PwInput, job: Job) -> None:
    kind = pw.system.assume_isolated
    if kind in ("martyna-tuckerman", "m-t", "mt"):
        job.options["isolated"] = True
    elif kind == "2d":
        job.options["isolated"] = "2d"
    elif kind != "none" and (kind, pw.system.esm_bc) != ("esm", "pbc"):
        job.refuse(f"{pw.keywords.quote('assume_isolated')} (only 'mt' and '2D' are)", ["isolated"])


def _translate_pseudopotentials(pw: PwInput, by_label: bool, job: Job) -> None:
    species = pw.present_species
    job.missing = [*dict.fromkeys(one.file_name for one in species if one.path is None)]
    if job.missing:
        job.warn(
            f"PSEUDOPOTENTIALS NOT FOUND: {listed(job.missing)}, searched for in "
            f"{', '.join(map(str, pw.pseudo_folders))}. GTH tables are used for every atom, so the result "
            "is not pw.x's and may need a higher cutoff. Correct pseudo_dir, set ESPRESSO_PSEUDO or pass pseudo",
            ["pseudo"],
        )
        return
    job.options["pseudo"] = {one.key if by_label else one.symbol: str(one.path) for one in species}
    for one in species:
        if meant := one.element_of_label_and_mass:
            job.warn(
                f"the species {one.label:.40} has the label and the mass of {meant}, but its file makes it "
                f"{one.symbol}, as in pw.x"
            )


def _translate_functional(pw: PwInput, job: Job) -> None:
    species = pw.present_species
    if pw.system.input_dft.lower() != "none":
        try:
            job.options["xc"] = libxc_name(pw.system.input_dft)
            if difference := difference_from_pw_x(pw.system.input_dft):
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
