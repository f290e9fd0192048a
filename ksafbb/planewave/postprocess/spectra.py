"""Computes a ground state's band structure and its density of states, in hartree."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.fermi_level import fermi_level
from ...core.smearing import SHAPES
from ...core.structure import Mesh
from ...core.vacuum import periodic_axes
from ...stiefel.algebra import Array
from ...symmetry import kmesh_choice
from ...symmetry.band_paths import Path
from ...symmetry.kmesh_choice import Sample
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..physics.settings import Settings
from ..solvers.objective import Orbitals
from . import broadening
from .band_edges import Channel, Gap, find_gap
from .colouring import colouring, mean_over_degenerate
from .exchange_off_mesh import FilledOrbitals
from .levels import Levels, Progress, solve_levels
from .projections import Projection, ProjectionByJ, atomic_orbitals, grouped
from .spinor_weights import SpinExpectation

ELECTRON_VOLT = 1 / 27.211386245988  # hartree
_BIN, _WIDTH, _MARGIN = 0.01 * ELECTRON_VOLT, 0.1 * ELECTRON_VOLT, 0.5 * ELECTRON_VOLT
_SMOOTHING = 0.2 * ELECTRON_VOLT
_WIDEST = 10.0  # eV
_SLACK = 1e-6  # electrons: a spin that fills its bands has its Fermi level at their top, and not anywhere in its gap
_NEARLY_WHOLE = 0.05  # orbitals of one spin, where smearing may have moved a little across a gap


class Bands(NamedTuple):
    path: Path
    energies: Array  # (spin, k-point, band)
    reference: float  # the top of the valence band, or a metal's Fermi level
    gap: Gap | None
    weights: dict[str, Array]  # of each level, by a label, if the bands are coloured


class Dos(NamedTuple):
    energies: Array  # the middles of the bins, from the reference
    total: Array  # states for each hartree and cell, with axes (spin, bin). A lone spin counts for both
    projected: Array  # (spin, shell, bin)
    shells: list[tuple[int, str, str | None]]  # an atom, the letter of an l, and any m or j, such as dxy or 3/2
    reference: float
    gap: Gap | None
    width: float | None  # None for tetrahedra
    sample: Sample
    levels: Array
    fermi_levels: list[float]  # a metal's, for each spin and from the reference. A fixed moment parts them
    smoothing: float | None  # the width of the Gaussian that has smoothed the tetrahedra of a slab or a wire


def check_bands(settings: Settings) -> None:
    if settings.is_molecule:
        raise ValueError("an isolated system has no band structure: dos gives its levels")


def is_another_mesh(settings: Settings, kmesh: Mesh | None, shift: Mesh | None = None) -> bool:
    """Tell whether a mesh is stated, and is not the ground state's."""
    is_own = kmesh == settings.kmesh and shift in (None, settings.kshift) and not settings.kpoints
    return kmesh is not None and not is_own


def check_dos(settings: Settings, kmesh: Mesh | None, shift: Mesh | None = None) -> None:
    if is_another_mesh(settings, kmesh, shift) and settings.is_molecule:
        raise ValueError("a k-mesh does not apply to an isolated system")


def check_width(width: Any) -> float:
    """Check a width of broadening in eV, and return it in hartree."""
    if checks.positive("width", width) > _WIDEST:
        raise ValueError(f"a width of {width:g} eV would wipe out the density of states")
    return width * ELECTRON_VOLT


class Spectra(NamedTuple):
    """Computes bands and densities of states from a ground state.

    `orbitals` are whole, by channel. `fermi_level` is the highest filled level where there is no smearing.
    """

    ks: KohnSham
    density: Density
    orbitals: Orbitals
    fermi_level: float
    progress: Progress | None = None

    def _filled(self) -> list[int] | None:
        """Count the full bands of each spin, or return None if the number of electrons alone makes a metal."""
        electrons = self.ks.model.electrons
        by_channel = self.ks.model.spin.electrons_of_channels(self.density.field.values)
        counts = by_channel.sum(axis=(1, 2, 3)) * self.ks.basis.grid.element / electrons.capacity
        whole = abs(counts - counts.round()).max() < _NEARLY_WHOLE and counts.round().any()
        whole = whole and abs(counts.round().sum() * electrons.capacity - electrons.total) < 1e-6
        return counts.round().astype(int).tolist() if whole else None

    def _own_channels(self) -> list[Channel]:
        own = zip(self.ks.basis.channels, self.orbitals.levels, strict=True)
        return [(spin, self.ks.basis.kpoints.points[k], np.sort(levels)) for (spin, k), levels in own]

    def own_gap(self) -> Gap | None:
        """Find the gap on the ground state's mesh alone, or return None for a metal."""
        return find_gap(self._own_channels(), self._filled())

    def _gap(self, points: Array, energies: Array) -> Gap | None:
        """Find the gap on these points and the ground state's mesh, which may hold an edge or a crossing they miss."""
        channels: list[Channel] = [
            (s, k, e) for s, rows in enumerate(energies) for k, e in zip(points, rows, strict=True)
        ]
        filled = self._filled()
        gap = find_gap(channels + self._own_channels(), filled)
        if gap and filled and energies.shape[2] <= max(filled):  # the mesh alone, or one spin, would make it too wide
            return Gap(gap.valence, None, None)
        return gap

    def _fermi_levels(self, tops: Array, states: Array) -> list[float]:
        """Find each spin's Fermi level from its states in the bins that end at `tops`."""
        counts, reservoirs = np.cumsum(states, axis=1), self.ks.model.electrons.reservoirs
        slack = _SLACK * (len(reservoirs) > 1)
        levels = [(spins, np.interp(count - slack, counts[spins].sum(axis=0), tops)) for spins, count in reservoirs]
        return [float(level) for spins, level in levels for _ in spins]

    def _smeared_fermi_levels(self, energies: Array, weights: Array, width: float, method: str) -> list[float]:
        """Find each spin's Fermi level as a ground state does. `energies` has the axes (spin, k-point, band)."""
        electrons = self.ks.model.electrons
        capacities = electrons.capacity * (weights / weights.sum())[:, None]
        levels = [
            (spins, fermi_level(energies[spins], capacities, count, width, SHAPES[method]))
            for spins, count in electrons.reservoirs
        ]
        return [level for spins, level in levels for _ in spins]

    def _least_bands(self) -> int:
        electrons = self.ks.model.electrons
        return int(np.ceil(max(self._filled() or np.divide(electrons.per_spin, electrons.capacity))))

    def _solve(
        self, points: Array, bands: int | None, projection: Projection | SpinExpectation | None = None
    ) -> Levels:
        least = self._least_bands()
        if bands is not None and bands < least:
            raise ValueError(f"bands={bands} is fewer than the {least} that the electrons fill")
        ks, filled = self.ks, FilledOrbitals.of(self.ks, self.orbitals)
        return solve_levels(ks, self.density, points, bands, self.fermi_level, projection, self.progress, filled=filled)

    def bands(self, path: Path, count: int | None, colour: Any = None) -> Bands:
        check_bands(self.ks.basis.settings)
        distinct, places = np.unique(path.points.round(12) + 0.0, axis=0, return_inverse=True)
        labels, projection = ([], None) if colour is None else colouring(colour, self.ks)
        levels = self._solve(distinct, count, projection)
        energies, weights = levels.energies[:, places.ravel()], {}
        if levels.shares is not None:
            shares = mean_over_degenerate(levels.energies, levels.shares)[:, places.ravel()]
            weights = dict(zip(labels, np.moveaxis(shares, -1, 0), strict=True))
        gap = self._gap(path.points, energies)
        return Bands(path, energies, gap.valence.energy if gap else self.fermi_level, gap, weights)

    def _own_levels(self, projection: Projection | None) -> Levels:
        """Return the ground state's own levels. Those that a spin lacks are put far above."""
        ks, known = self.ks, self.orbitals.levels
        shape = ks.model.spin.channels, len(ks.basis.kpoints.points), max(map(len, known))
        energies = np.full(shape, max(levels.max() for levels in known) + 1.0)
        shares = np.zeros((*shape, len(projection.keys) if projection else 0))
        found: Any = projection.of_ground_state(ks, self.orbitals.coefficients) if projection else [0.0] * len(known)
        for (spin, k), levels, part in zip(ks.basis.channels, known, found, strict=True):
            energies[spin, k, : len(levels)], shares[spin, k, : len(levels)] = levels, part
        return Levels(energies, shares)

    def sample(self, kmesh: Mesh | None, shift: Mesh | None = None) -> Sample:
        """Choose the k-points of a density of states: by default a denser mesh, unless the functional is a hybrid."""
        ks, settings, rotations = self.ks, self.ks.basis.settings, self.ks.basis.symmetry.operations.rotations
        check_dos(settings, kmesh, shift)
        if not ks.terms.exchange or is_another_mesh(settings, kmesh, shift):
            kmesh = kmesh or (
                (1, 1, 1) if settings.is_molecule else kmesh_choice.denser_mesh(ks.model.structure, settings.kmesh)
            )
            if group := ks.basis.spin_group:
                return kmesh_choice.on_mesh(kmesh, shift or (0, 0, 0), group.on_kpoints, time_reversal=False)
            return kmesh_choice.on_mesh(kmesh, shift or (0, 0, 0), rotations)
        if settings.kpoints:
            return Sample(*ks.basis.kpoints)
        whole, keys = (
            kmesh_choice.on_mesh(settings.kmesh, settings.kshift, rotations),
            kmesh_choice.star_keys(ks.basis.kpoints.points, rotations),
        )
        places = np.equal.outer(kmesh_choice.star_keys(whole.points, rotations), keys).argmax(axis=1)
        return Sample(*ks.basis.kpoints, places[whole.mesh])

    def dos(
        self,
        sample: Sample,
        width: float | None,
        count: int | None,
        projected: bool | str,
        smearing_method: str | None = None,
    ) -> Dos:
        """Bin the levels, with Gaussians of `width` or else with linear tetrahedra, where there is a mesh for them.

        A metal's Fermi level is that of the bins, or that of `smearing_method` with this width. With `projected`
        equal to "m" the projections tell the m of a shell apart, and with "j" its two j.
        """
        ks, electrons = self.ks, self.ks.model.electrons
        is_known = np.array_equal(sample.points, ks.basis.kpoints.points) and ks.terms.exchange is not None
        is_known = is_known and (count or self._least_bands() + 1) <= max(map(len, self.orbitals.levels))
        orbitals = atomic_orbitals(ks) if projected else []
        groups = grouped(orbitals, lambda own: (own.atom, own.letter, own.harmonic if projected == "m" else None))
        projection = (ProjectionByJ if projected == "j" else Projection)(ks, groups) if groups else None
        shells = [(*key[:2], j) for key, j in projection.keys] if projection and projected == "j" else list(groups)
        levels = self._own_levels(projection) if is_known else self._solve(sample.points, count, projection)
        if width is None and (sample.mesh is None or sample.mesh.size == 1):
            width = _WIDTH
        if width is None:
            broaden = broadening.tetrahedra(sample, ks.basis.grid.reciprocal)
        else:
            broaden = broadening.gaussians(sample.weights, width / _BIN)
        energies, gap = levels.energies, self._gap(sample.points, levels.energies)
        # In fewer than three dimensions van Hove's singularities diverge, and triangles add false ones.
        smoothing = None if width or periodic_axes(ks.model.structure).all() else _SMOOTHING
        margin, ones = _MARGIN + broadening.TAILS * (width or smoothing or 0.0), np.ones((*energies.shape, 1))

        def binned(reference: float, top: float, shares: Array) -> tuple[Array, Array]:
            """Return the bins' middles, of which one is the reference, and the states with axes (spin, share, bin)."""
            middles = np.arange(np.floor((energies.min() - margin - reference) / _BIN), (top - reference) / _BIN)
            places = (energies - reference) / _BIN - middles[0] + 0.5
            states = [broadening.histogram(broaden, *pair, len(middles)) for pair in zip(places, shares, strict=True)]
            if smoothing:  # no states are moved into a gap
                edges = [(edge.energy - reference) / _BIN - middles[0] + 0.5 for edge in gap[:2] if edge] if gap else []
                walls = [int(place) + step for place, step in zip(edges, (1, 0), strict=False)]
                states = [broadening.smoothed(own, smoothing / _BIN, walls) for own in states]
            return middles * _BIN, electrons.capacity * np.array(states)

        if gap:
            fermi_levels = [gap.valence.energy]
        else:  # on this mesh
            if smearing_method and width:
                fermi_levels = self._smeared_fermi_levels(energies, sample.weights, width, smearing_method)
            else:
                middles, states = binned(0.0, energies.max() + margin, ones)
                fermi_levels = self._fermi_levels(middles + _BIN / 2, states[:, 0])
            if (energies[..., -1].min(axis=1) < fermi_levels).any():
                warnings.warn(
                    "the top band dips below the Fermi level, which may then be too high: give more bands", stacklevel=3
                )
        reference = max(fermi_levels)
        complete = max(energies[..., -1].min(), reference + margin)  # above it, bands that were not solved would add
        middles, states = binned(
            reference, complete, np.concatenate([ones, levels.shares], axis=3) if projection else ones
        )
        total, parts, ends = states[:, 0] / _BIN, states[:, 1:] / _BIN, [level - reference for level in fermi_levels]
        return Dos(middles, total, parts, shells, reference, gap, width, sample, energies, ends, smoothing)
