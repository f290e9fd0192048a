"""Plans further starts in the search for the lowest minimum: other magnetic orders, and broken symmetry."""

import itertools
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.structure import Structure
from ...stiefel.algebra import Array
from ...symmetry import kpoints, space_group
from ..energy.kohn_sham import KohnSham
from ..fields.local_axes import are_parallel, common_axis
from ..physics.settings import Settings
from .occupation_control import Progress

SAME = 1e-6  # hartree between the energies of one minimum, for up to ten atoms
_MOMENT = 3.0  # the most that an atom is given to begin with
_LISTED_SITES, _DRAWN_ORDERS = 10, 300


class Start(NamedTuple):
    """Describes one further start in plain data, as a checkpoint holds it."""

    moments: list | None  # numbers along the magnet's axis, or vectors. None keeps those of the lowest minimum so far
    symmetric: bool  # otherwise the guess is perturbed too
    seed: int


class Minimum(NamedTuple):
    """Holds one minimum that was found. One that a checkpoint recalls has no orbitals, unless it is the lowest."""

    e_tot: float
    e_free: float
    magnetic_moments: Array
    mo_energy: Any = None
    mo_occ: Any = None
    mo_coeff: Any = None
    spin_square: None = None  # which a crystal does not have


@dataclass
class Search:
    """Keeps the starts that are left and the minima that were found."""

    pending: list[Start] = field(default_factory=list)
    minima: list[Minimum] = field(default_factory=list)  # lowest first
    planned: int = 0  # further starts, those that have been tried included
    orbital: Progress | None = None  # of the search for an orbital order, which goes before those starts

    def add(self, found: Minimum) -> bool:
        """Record a minimum, and tell whether it is a new lowest."""
        tolerance = SAME * max(len(found.magnetic_moments) / 10, 1.0)
        same = [index for index, known in enumerate(self.minima) if abs(known.e_free - found.e_free) < tolerance]
        if not same:
            self.minima = sorted([*self.minima, found], key=lambda minimum: minimum.e_free)
        elif self.minima[same[0]].mo_coeff is None:
            self.minima[same[0]] = found
        return not same and self.minima[0] is found

    def saved(self) -> dict[str, Any]:
        minima = [(m.e_tot, m.e_free, m.magnetic_moments.tolist()) for m in self.minima]
        orbital = self.orbital and asdict(self.orbital)
        return {"pending": self.pending, "minima": minima, "planned": self.planned, "orbital": orbital}

    @classmethod
    def recalled(cls, saved: dict[str, Any], seed: int) -> "Search":
        minima = [Minimum(e_tot, e_free, np.array(moments)) for e_tot, e_free, moments in saved["minima"]]
        pending = [Start(*entry) for entry in saved["pending"]]
        at_least = pending[-1].seed - seed if pending else len(minima) - 1  # release 0.1.0 did not count them
        orbital = Progress(**saved["orbital"]) if saved.get("orbital") else None
        return cls(pending, minima, saved.get("planned", at_least), orbital)

    def extend(self, ks: KohnSham, count: int, seed: int) -> None:
        """Plan further starts until there are `count`. `ks` is the energy of the first start."""
        if count > self.planned:
            self.pending += _further_starts(ks, count, seed)[self.planned :]
            self.planned = count


def _signed_moments(structure: Structure) -> Array:
    """Return parallel initial moments as numbers along their axis."""
    vectors = structure.moment_vectors
    return vectors @ common_axis(vectors) if structure.has_vector_moments else vectors[:, 2]


def _amplitudes(ks: KohnSham) -> Array:
    """Choose the size of each atom's moment: its initial one, or else that of Hund's rule.

    Hund's rule applies to the open d and f shells if there are any, and otherwise to all open shells.
    """
    if (moments := _signed_moments(ks.model.structure)).any():
        return abs(moments)
    shells = np.array([(*ks.model.pseudos[kind].shells, 0, 0, 0, 0)[:4] for kind in ks.model.structure.kinds], float)
    room = 4 * np.arange(4) + 2
    unpaired = np.minimum(shells % room, -shells % room)
    return np.minimum((unpaired[:, 2:] if unpaired[:, 2:].any() else unpaired).sum(axis=1), _MOMENT)


def _magnetic_orders(ks: KohnSham, generator: np.random.Generator) -> list[Array]:
    """List magnetic orders of distinct Ising energies: the ferromagnet, and then the most antiparallel first.

    Moments that are held, or are not parallel, get none.
    """
    structure, electrons = ks.model.structure, ks.model.electrons
    if (
        not structure.symbols
        or ks.model.held_moments
        or not are_parallel(structure.moment_vectors)
        or ks.basis.settings.occupancy == 1
        or (ks.model.occupations and not ks.model.spin.is_polarised)
        or (not ks.model.spin.is_polarised and ks.basis.settings.spin == 0)
    ):
        return []
    amplitudes = _amplitudes(ks)
    if not len(sites := np.flatnonzero(amplitudes)):
        return []
    signs = generator.choice([1, -1], (_DRAWN_ORDERS, len(sites)))
    if len(sites) <= _LISTED_SITES:
        signs = np.array(list(itertools.product([1], *[(1, -1)] * (len(sites) - 1))))
    own = np.sign(_signed_moments(structure)[sites])
    orders = np.vstack([own, np.ones(len(sites)), signs]) * amplitudes[sites]
    steps = structure.fractions[sites, None] - structure.fractions[sites]
    images = np.indices((3, 3, 3)).reshape(3, -1).T[:, None, None] - 1
    couplings = np.exp(-np.linalg.norm((steps - steps.round() + images) @ structure.cell, axis=3) / 2).sum(axis=0)
    energies = np.einsum("oa,ab,ob->o", orders, couplings, orders).round(6)
    distinct = [index for index in np.unique(energies, return_index=True)[1] if index]
    is_moment_fixed = not ks.model.smearing or ks.basis.settings.spin is not None
    if is_moment_fixed and not ks.basis.settings.noncollinear:
        distinct = [i for i in distinct if electrons.moment or i != 1]
    result = np.zeros((len(distinct), len(amplitudes)))
    result[:, sites] = orders[sorted(distinct, key=lambda index: index != 1)]
    up = electrons.moment >= 0
    return [order if (order.sum() >= 0) == up else -order for order in result]


def _further_starts(ks: KohnSham, count: int, seed: int) -> list[Start]:
    """Plan `count` starts after the first. Every third is perturbed, and all are once the orders run out."""
    orders, pending = _magnetic_orders(ks, np.random.default_rng(seed)), []
    for index in range(1, count + 1):
        order = orders.pop(0).tolist() if orders and index % 3 else None
        pending.append(Start(order, order is not None and ks.basis.settings.symmetry, seed + index))
    return pending


def problem(best: KohnSham, start: Start) -> tuple[Structure, Settings]:
    """Return the problem of a start. It keeps the k-points and any fixed moment of `best`, so energies compare."""
    structure, settings, electrons = best.model.structure, best.basis.settings, best.model.electrons
    changes: dict[str, Any] = {"symmetry": start.symmetric, "hubbard_occupations": None, "hubbard_eigenvalues": None}
    if start.moments is not None:
        moments = np.array(start.moments)
        if structure.has_vector_moments and moments.ndim == 1:
            moments = np.outer(moments, common_axis(structure.moment_vectors))
        if held := best.model.held_moments:
            changes["hold_targets"] = held.targets.tolist()
        structure, changes["polarised"] = replace(structure, moments=moments), True
        if not best.model.is_ensemble and not settings.noncollinear:
            changes["spin"] = electrons.moment
    if (
        settings.has_kpoints
        and not settings.krotations
        and (settings.kpoints or any(settings.kshift) or settings.kstars)
    ):
        group, time_reversal = best.basis.spin_group, best.model.spin.components < 4
        rotations = group.on_kpoints if group else best.basis.symmetry.rotations.rotations
        stars = kpoints.with_stars(best.basis.kpoints, rotations, time_reversal)
        time_reversal = not group  # spinors lose it with their first moment
        rows = np.column_stack(kpoints.irreducible(stars, space_group.IDENTITY.rotations, time_reversal)).tolist()
        changes |= {"kpoints": rows, "kmesh": None, "kshift": None, "kstars": False}
        changes |= {"qmesh": settings.exchange_mesh} if best.terms.exchange else {}
    return structure, replace(settings, **changes)
