"""Chooses the cutoffs that the user has left open, from the tables' hints and the files' headers."""

import warnings
from collections.abc import Mapping

from .description import Pseudopotential
from .folder import Hint


def default_cutoffs(hints: Mapping[str, Hint | None], files: Mapping[str, Pseudopotential]) -> Hint | None:
    """Return the largest cutoffs that the species ask for, or None if too few of them ask.

    `hints` has an entry for every species, and `files` for those with a UPF file. A table's hint goes before a header's
    suggestion. As in pw.x, one header's suggestion also serves the files that have none.
    """
    suggested = {kind: Hint(*pseudo.suggested_cutoffs) for kind, pseudo in files.items() if pseudo.suggested_cutoffs[0]}
    asked = suggested | {kind: hint for kind, hint in hints.items() if hint}
    silent = [kind for kind in hints if kind not in asked]
    if not asked or (silent and not (suggested and len(files) == len(hints))):
        return None
    largest = Hint(max(hint.ecut for hint in asked.values()), max(hint.ecut_density for hint in asked.values()))
    if silent:
        warnings.warn(
            f"the files of {', '.join(silent)} suggest no cutoff, and may need more than the others' "
            f"ecut={largest.ecut:.4g} hartree",
            stacklevel=2,
        )
    return largest
