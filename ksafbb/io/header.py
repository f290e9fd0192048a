"""Reads the options that a structure carries with it: in a file's header, or in `Atoms.info`."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from ..core import checks
from ..core.options import BEYOND_U, EXCHANGE
from .job import KPOINT_OPTIONS, MARK, announce
from .text.words import number, refuse_partial

if TYPE_CHECKING:
    from ..core.structure import Structure

HEADER_KEYS = ("ecut", "charge", "spin", "multiplicity", "occupancy", "pseudo", "trap")
UNREAD_KEYS = ("xc", "basis", "kmesh", "kpts", "smearing")  # as often a record of another program's run
# Read only beside the mark of a job.
JOB_KEYS = (
    *("xc", "ecut_density", "mesh", "kmesh", "kshift", "kstars", "kpoints", "smearing", "smearing_method", "bands"),
    *("polarised", "isolated", "symmetry", "conv_tol", "hubbard", "hubbard_projectors", "disp", "sawtooth"),
    *("noncollinear", "spin_orbit", "hold_moments", "hold_strength", "hold_targets"),
    *("hubbard_eigenvalues", "occupations", "disp_parameters", *BEYOND_U, *EXCHANGE),
)
KEYS = (*HEADER_KEYS, *JOB_KEYS, MARK)

# A job's options that go with one which the user may replace.
_REPLACED_BY = dict.fromkeys(("kmesh", "kshift", "kstars", "kpoints", "qmesh"), KPOINT_OPTIONS) | {
    "occupations": ("smearing",),
    "smearing": ("occupations",),
    "smearing_method": ("occupations",),
    "hold_targets": ("hold_moments",),
    "mesh": ("ecut", "ecut_density"),
    "ecut_exchange": ("ecut",),
    "disp_parameters": ("disp",),
    "gamma_extrapolation": ("exxdiv",),
}


def _pseudo(value: Any) -> Any:
    """Parse one name, or "Ni:gth-pade-q10 Pt:gth-pade-q10"."""
    if not isinstance(value, str) or ":" not in value:
        return value
    return {symbol: name for symbol, _, name in (word.partition(":") for word in value.replace(",", " ").split())}


def parse_option(name: str, value: Any) -> Any:
    """Convert an option's text, as a header or a flag gives it, to its value."""
    if name == "pseudo":
        return _pseudo(value)
    try:
        return number(value.rstrip(",;)")) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name} in the header: {error}") from None


def stated(atoms: Atoms) -> dict[str, Any]:
    """Return the entries of `info` that are read, with lists for arrays, so that two of these can be compared."""
    entries = {name: atoms.info[name] for name in (KEYS if MARK in atoms.info else HEADER_KEYS) if name in atoms.info}
    if isinstance(entries.get("occupancy"), dict):  # ASE's record of a CIF's sites, and not our option
        refuse_disorder(entries.pop("occupancy"))
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in entries.items()}


def refuse_disorder(sites: dict[str, Any]) -> None:
    """Raise a ValueError for a shared or partly occupied site. `sites` holds the share of each element on each site."""
    for shares in sites.values():
        if not isinstance(shares, dict) or not all(isinstance(share, int | float) for share in shares.values()):
            raise ValueError("occupancy in the header is neither a number nor ASE's record of sites")
        if len(shares) > 1:
            raise ValueError(f"{' and '.join(shares)!r:.60} share a site: choose one ordered structure")
        for symbol, share in shares.items():
            refuse_partial(f"{symbol!r:.20}", share)


def options_in_header(
    atoms: Atoms, structure: "Structure", given: Collection[str] = (), announces: bool = True
) -> dict[str, Any]:
    """Return the solver's options that the atoms carry, but for those that the options in `given` replace.

    If it `announces`, it raises a job's refusals and gives its warnings, unless an option in `given` settles them.
    """
    entries = stated(atoms)
    is_job, remarks = MARK in entries, entries.pop(MARK, None)
    options: dict[str, Any] = announce(remarks, given) if is_job and announces else {}
    options |= {
        name: parse_option(name, value) if name in HEADER_KEYS else value
        for name, value in entries.items()
        if not set(_REPLACED_BY.get(name, ())) & set(given)
    }
    if "multiplicity" in options:
        spin = checks.whole("multiplicity", options.pop("multiplicity"), 1) - 1
        if options.setdefault("spin", spin) != spin:
            raise ValueError(f"multiplicity={spin + 1} in the header contradicts its spin, which is 2S")
    if "trap" in options:  # a harmonic well of this frequency, at the centre of the cell
        if structure.lattice is None:
            raise ValueError("trap in the header needs a cell")
        frequency, centre = options.pop("trap"), structure.lattice.sum(axis=0) / 2
        options["external"] = lambda points: frequency**2 / 2 * np.sum((points - centre) ** 2, axis=-1)
    if structure.lattice is not None and not atoms.pbc.any():
        options["isolated"] = True
    return options
