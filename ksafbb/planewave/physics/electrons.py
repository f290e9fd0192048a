"""How the electrons divide among spins, and how many orbitals each spin needs."""

import math
from dataclasses import dataclass

from ...core import checks
from ...core.options import Physics
from ...core.structure import Structure

TOP_BAND_LIMIT = 1e-4  # share of a full orbital that smearing may put in the top band


@dataclass(frozen=True)
class Electrons:
    per_spin: tuple[float, ...]  # one entry where spin is not resolved; a starting guess if the moment is free
    capacity: int  # of an orbital
    bands: tuple[int, ...]  # the orbitals that are minimised, for each spin
    free_moment: bool

    @property
    def spins(self) -> int:
        return len(self.per_spin)

    @property
    def total(self) -> float:
        return round(sum(self.per_spin), 12)


def _whole(name: str, count: float) -> int:
    if abs(count - round(count)) > 1e-8:
        raise ValueError(f"{name} is {count:g}, and a fraction needs smearing")
    return round(count)


def count_electrons(valence: float, structure: Structure, settings: Physics) -> Electrons:
    total = valence - (settings.charge or 0)
    moments = structure.moments if structure.moments is not None and structure.moments.any() else None
    polarised = bool(settings.spin) or moments is not None or settings.polarised
    capacity = 1 if polarised else settings.occupancy
    free_moment = polarised and settings.spin is None and settings.smearing is not None
    moment = settings.spin if settings.spin is not None or moments is None else float(moments.sum())
    if total <= 0:
        raise ValueError(f"the system has {total:g} valence electrons: check the charge")
    if settings.smearing:
        if abs(moment or 0) > total:
            raise ValueError(f"a moment of {moment:g} needs more than the {total:g} valence electrons")
        per_spin = ((total + (moment or 0)) / 2, (total - (moment or 0)) / 2) if polarised else (float(total),)
        return Electrons(per_spin, capacity, _smeared_bands(per_spin, capacity, free_moment, settings), free_moment)
    total = _whole("the number of electrons, which follows from the charge,", total)
    _whole("spin", settings.spin or 0)
    if total % 2 and not polarised and capacity == 2 and not settings.isolated:
        raise ValueError(f"an odd electron count ({total}) needs spin=1, or smearing for a metal: or check the charge")
    counts: tuple[int, ...] = (total,)
    if polarised or capacity == 2:
        counts = checks.split_electrons(total, round(moment or 0)) if polarised or total % 2 else counts
    bands = tuple(count // capacity for count in counts)
    if settings.bands is not None and settings.bands < max(bands):
        raise ValueError(f"bands={settings.bands} is fewer than the {max(bands)} occupied orbitals")
    return Electrons(counts, capacity, bands, False)


def _smeared_bands(per_spin: tuple[float, ...], capacity: int, free: bool, settings: Physics) -> tuple[int, ...]:
    full = (sum(per_spin) / 2 if free else max(per_spin)) / capacity
    if settings.bands is not None and settings.bands <= full:
        raise ValueError(f"smearing needs empty orbitals, but the electrons fill all of bands={settings.bands}")
    most = max(per_spin) / capacity
    bands = settings.bands or max(math.ceil(1.25 * most), math.ceil(most) + 4)
    return tuple(bands if count or free else 0 for count in per_spin)
