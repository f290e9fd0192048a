"""Counts the electrons of each spin."""

import math
from dataclasses import dataclass

from ...core import checks
from ...core.options import Physics
from ...core.structure import Structure
from ..electrostatics.boundary import Boundary

_ROUNDED_BY_HAND = 1e-3  # electrons that stated occupations may miss, as with 0.3333


@dataclass(frozen=True)
class Electrons:
    """Holds the number of electrons of each spin, and the rule by which they fill orbitals."""

    per_spin: tuple[float, ...]  # one entry where spin is not resolved; a starting guess if the moment is free
    capacity: int  # of an orbital
    free_moment: bool  # whether the spins share one Fermi level

    @property
    def total(self) -> float:
        return round(sum(self.per_spin), 12)

    @property
    def reservoirs(self) -> list[tuple[list[int], float]]:
        """The sets of spin channels that share a Fermi level, each with its electrons."""
        separate = [([spin], count) for spin, count in enumerate(self.per_spin)]
        return [(list(range(len(self.per_spin))), self.total)] if self.free_moment else separate

    @property
    def moment(self) -> float:
        """The number of up electrons less that of down ones."""
        return self.per_spin[0] - self.per_spin[-1]


def _whole(name: str, count: float) -> int:
    if abs(count - round(count)) > 1e-8:
        raise ValueError(f"{name} is {count:g}, and a fraction needs smearing")
    return round(count)


def _in_spinors(total: float, structure: Structure, settings: Physics) -> Electrons:
    """Put all electrons in one channel, with one in each spinor."""
    if not settings.smearing:
        total = _whole("the number of electrons, which follows from the charge,", total)
        if total % 2 and not structure.moment_vectors.any():
            raise ValueError(
                f"an odd electron count ({total}) would split a Kramers pair: give initial moments, or smearing for "
                "a metal, or check the charge"
            )
    return Electrons((total,), capacity=1, free_moment=False)


def _stated_electrons(total: float, polarised: bool, settings: Physics) -> Electrons:
    """Count the electrons of the stated occupations, and check them against the charge and the spin."""
    assert settings.occupations
    counts = tuple(map(math.fsum, settings.occupations))
    if settings.noncollinear and len(counts) == 2:
        raise ValueError("noncollinear spin has one set of bands, and so occupations needs one list")
    if polarised and len(counts) == 1 and not settings.noncollinear:
        raise ValueError("with a spin or initial moments, occupations needs two lists: one for each spin")
    capacity = 1 if len(counts) == 2 or settings.noncollinear else settings.occupancy
    if (most := max(max(row, default=0.0) for row in settings.occupations)) > capacity:
        raise ValueError(f"occupations puts {most:g} electrons in a band that holds {capacity}")
    if abs(sum(counts) - total) > _ROUNDED_BY_HAND:
        raise ValueError(
            f"occupations holds {sum(counts):g} electrons, and with its charge of {settings.charge or 0:g} the system "
            f"has {total:g} valence electrons: correct one of them, and give a fraction more digits"
        )
    if settings.spin is not None and abs(counts[0] - counts[-1] - settings.spin) > _ROUNDED_BY_HAND:
        raise ValueError(f"spin={settings.spin:g} contradicts occupations, whose moment is {counts[0] - counts[-1]:g}")
    return Electrons(counts, capacity, free_moment=False)


def count_electrons(valence: float, structure: Structure, settings: Physics, boundary: Boundary) -> Electrons:
    """Divide the valence electrons, less the net charge, between the spins."""
    total = valence - (settings.charge or 0)
    moments = structure.moments if structure.moments is not None and structure.moments.any() else None
    polarised = bool(settings.spin) or moments is not None or settings.polarised
    capacity = 1 if polarised else settings.occupancy
    free_moment = polarised and settings.spin is None and settings.smearing is not None
    moment = (settings.spin if settings.spin is not None or moments is None else float(moments.sum())) or 0
    if total <= 0:
        raise ValueError(f"the system has {total:g} valence electrons: check the charge")
    if settings.occupations:
        return _stated_electrons(total, polarised, settings)
    if settings.noncollinear:
        return _in_spinors(total, structure, settings)
    if settings.smearing:
        if abs(moment) > total:
            raise ValueError(f"a moment of {moment:g} needs more than the {total:g} valence electrons")
        per_spin = ((total + moment) / 2, (total - moment) / 2) if polarised else (float(total),)
        return Electrons(per_spin, capacity, free_moment)
    total = _whole("the number of electrons, which follows from the charge,", total)
    _whole("spin", settings.spin or 0)
    unpaired = total % 2 and capacity == 2
    if unpaired and boundary.is_periodic:
        raise ValueError(f"an odd electron count ({total}) needs spin=1, or smearing for a metal: or check the charge")
    counts = checks.split_electrons(total, round(moment)) if polarised or unpaired else (total,)
    return Electrons(counts, capacity, free_moment=False)
