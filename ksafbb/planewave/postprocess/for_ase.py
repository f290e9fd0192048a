"""Converts bands and densities of states to ASE's objects, in eV."""

from collections.abc import Sequence
from typing import Any

from ...symmetry.band_paths import Zone
from .band_edges import Edge, Gap
from .spectra import ELECTRON_VOLT, Bands, Dos

SPINS = ("up", "down")


def gap_in_ev(gap: Gap | None, zone: Zone | None) -> dict[str, Any]:
    """Describe a gap and its edges in eV. A metal's gap is 0, and it is None if no empty level is known."""

    def edge(found: Edge | None) -> dict[str, Any] | None:
        if found is None:
            return None
        place = {"kpoint": (found.kpoint + 0.0).tolist(), "label": zone and zone.name_of(found.kpoint)}
        return {"energy": found.energy / ELECTRON_VOLT, "spin": found.spin, **place}

    if gap is None:
        return {"gap": 0.0, "direct": None, "direct_gap": None, "vbm": None, "cbm": None}
    width, direct = (value and value / ELECTRON_VOLT for value in (gap.width, gap.direct))
    edges = {"vbm": edge(gap.valence), "cbm": edge(gap.conduction)}
    return {"gap": width, "direct": gap.is_direct if width else None, "direct_gap": direct, **edges}


def band_structure(bands: Bands, zone: Zone) -> Any:
    from ase.spectrum.band_structure import BandStructure  # slow to import

    result = BandStructure(zone.for_ase(bands.path), bands.energies / ELECTRON_VOLT, bands.reference / ELECTRON_VOLT)
    vars(result).update(gap_in_ev(bands.gap, zone), weights=bands.weights)
    return result


def names_of_projections(found: Dos, symbols: Sequence[str]) -> list[dict[str, Any]]:
    """Name each projection by its atom, its element, its l, and its m or its j if that is resolved."""
    return [
        {"atom": atom, "symbol": symbols[atom], "l": l} | ({"j" if "/" in part else "m": part} if part else {})
        for atom, l, part in found.shells
    ]


def orbital_name(projection: dict[str, Any]) -> str:
    """Name a projection's orbitals, as d, dxy or d5/2."""
    return projection.get("m", projection["l"] + projection.get("j", ""))


def dos(found: Dos, symbols: Sequence[str]) -> Any:
    from ase.spectrum.doscollection import GridDOSCollection

    series, infos, names = [], [], names_of_projections(found, symbols)
    for spin, (total, parts) in enumerate(zip(found.total, found.projected, strict=True)):
        own = {"spin": SPINS[spin]} if len(found.total) == 2 else {}
        series += [*parts, total - parts.sum(axis=0)]
        infos += [own | name | {"atom": str(name["atom"])} for name in names]
        infos.append(own | dict.fromkeys(names[0] if names else (), "rest"))
    return GridDOSCollection.from_data(found.energies / ELECTRON_VOLT, [row * ELECTRON_VOLT for row in series], infos)
