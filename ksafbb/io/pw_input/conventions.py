"""Takes from a pw.x input the units and the names that the programs after it rely on."""

from typing import Any

from .record import PwInput


def conventions_of(pw: PwInput) -> dict[str, Any]:
    """Return the fields of `Conventions` as plain data, with lengths in ångström."""
    magnetisations = pw.system.starting_magnetization
    return {
        "alat": float(pw.geometry.alat),
        "species": [
            [one.label, one.symbol, one.mass, magnetisations.get(n, 0.0)] for n, one in enumerate(pw.species, 1)
        ],
        "kinds": pw.geometry.kinds.tolist(),
        "ibrav": int(pw.geometry.ibrav),
        "cell": pw.geometry.cell.tolist(),
        "gamma_only": pw.kpoints.kind == "gamma",
        "time_reversal": not pw.system.noinv,
        "symmorphic": pw.system.force_symmorphic,
    }
