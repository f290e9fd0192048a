"""The terms that a model's settings ask for, each built on first use."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from ...core.dispersion_names import Dispersion
from ...core.structure import Structure
from ...parallel.layout import Layout
from ...pseudo.atom import PseudoAtom, free_atom
from ...pseudo.description import Pseudopotential
from ...stiefel.algebra import Array, Blocks
from ...symmetry.kpoints import KPoints
from ...symmetry.space_group import IDENTITY, Symmetry
from ...symmetry.unfolding import Unfolding
from ...xc.functional import Functional
from ..basis import choices as discretisation
from ..electrostatics.ewald import IonEnergy, isolated_ions, periodic_ions
from ..electrostatics.exchange_kernel import ExchangeKernel
from ..electrostatics.isolated import Coulomb, IsolatedCoulomb, PeriodicCoulomb
from ..electrostatics.pair_mesh import IsolatedPairMesh, PairMesh
from ..fields.double_grid import Passage
from ..fields.field import Transfer
from ..fields.grid import Grid
from ..fields.stars import Orbits, Stars
from ..physics import combinations
from ..physics.electrons import Electrons
from ..physics.settings import Settings
from ..terms.augmentation import Augmentation
from ..terms.base import DensityTerm, OrbitalTerm, ResponsiveTerm
from ..terms.dipole import Dipole, Sawtooth
from ..terms.dispersion import dispersion
from ..terms.exact_exchange import ExactExchange
from ..terms.external import External, sample
from ..terms.hartree import Hartree
from ..terms.hubbard import Hubbard
from ..terms.kinetic import Kinetic
from ..terms.local_pseudopotential import LocalPseudopotential
from ..terms.meta_gga import MetaGga
from ..terms.paw import OneCentreEnergy
from ..terms.projectors import Projectors
from ..terms.xc import ExchangeCorrelation
from ..transforms.real_space import RealSpace

_ROUGH_CUTOFF = 1.5  # times ecut, for the pair densities of a first build


class Terms:
    """The part of `Model` that stands on its discretisation."""

    structure: Structure
    settings: Settings
    functional: Functional
    pseudos: dict[str, Pseudopotential]
    charges: Array
    electrons: Electrons
    symmetry: Symmetry
    kpoints: KPoints
    labels: list[tuple[int, int]]  # the spin and the k-point of all channels
    millers: Blocks
    layout: Layout
    grid: Grid
    real_space: RealSpace
    projectors: Projectors
    smooth_grid: Grid

    @cached_property
    def passage(self) -> Passage:
        coarse = self.symmetry.order > 1 and discretisation.aliases(self.structure, self.settings)
        symmetry = Symmetry(self.structure, IDENTITY) if coarse else self.symmetry
        one_mesh = self.smooth_grid is self.grid
        plain = symmetry.order == 1 and not self.projectors.augmented and self.grid.cutoff >= 4 * self.settings.ecut
        return Passage(
            self.grid,
            None if one_mesh else Transfer(self.smooth_grid, self.grid),
            None if plain and one_mesh else Stars(self.grid, symmetry),
            Orbits(self.grid, self.symmetry) if coarse else None,
        )

    @cached_property
    def atoms(self) -> dict[str, PseudoAtom]:
        return {kind: free_atom(pseudo, self.settings.ecut) for kind, pseudo in self.pseudos.items()}

    @cached_property
    def coulomb(self) -> Coulomb:
        if self.settings.isolated:
            return IsolatedCoulomb(self.grid, self.structure.fractions)
        return PeriodicCoulomb(self.grid)

    @cached_property
    def external_potential(self) -> Array | None:
        external = self.settings.external
        return None if external is None else sample(external, self.grid, self.structure.origin)

    @cached_property
    def dipole(self) -> Dipole | None:
        axis, stated = self.settings.dipole, self.settings.sawtooth
        if axis is not None:
            sawtooth = Sawtooth.in_vacuum(self.structure, self.grid, axis)._replace(field=stated[3] if stated else 0.0)
            return Dipole(sawtooth, self.structure, self.charges, self.grid)
        return Dipole(Sawtooth(*stated), self.structure, self.charges, self.grid) if stated else None

    @cached_property
    def electrostatic_terms(self) -> list[DensityTerm]:
        terms = [LocalPseudopotential(self.structure, self.pseudos, self.coulomb), Hartree(self.coulomb)]
        terms += [] if self.external_potential is None else [External(self.external_potential)]
        return [*terms, self.dipole] if self.dipole else terms

    def _xc(self, functional: Functional) -> ExchangeCorrelation:
        return ExchangeCorrelation(functional, self.structure, self.pseudos, self.grid, self.layout)

    @cached_property
    def density_terms(self) -> list[DensityTerm]:
        return self.electrostatic_terms + ([] if self.functional.uses_tau else [self._xc(self.functional)])

    @cached_property
    def orbital_terms(self) -> list[OrbitalTerm]:
        return [Kinetic(self.layout.algebra), *filter(None, [self.exchange])]

    @cached_property
    def responsive_terms(self) -> list[ResponsiveTerm]:
        terms: list[ResponsiveTerm] = [self.hubbard] if self.hubbard else []
        if self.functional.uses_tau:
            xc = self._xc(self.functional)
            terms.append(MetaGga(xc, self.passage, lambda: self.real_space, self.settings.real, self.layout))
        return terms

    @cached_property
    def hubbard(self) -> Hubbard | None:
        if not self.settings.hubbard:
            return None
        shells = combinations.hubbard_shells(self.structure, self.settings, self.atoms)
        orthogonal = self.settings.hubbard_projectors == "ortho-atomic"
        atoms = self.atoms
        if all(self.pseudos[kind].orbitals for kind in shells):  # as in pw.x, a file without orbitals then adds none
            atoms = {kind: atoms[kind] for kind, p in self.pseudos.items() if p.orbitals or not p.source}
        return Hubbard(self.structure, atoms, shells, orthogonal, self.projectors, self.symmetry, self.layout)

    @cached_property
    def exchange(self) -> ExactExchange | None:
        if not self.functional.exact:
            return None
        settings, structure = self.settings, self.structure
        treatment, extrapolated = settings.exxdiv or "gygi-baldereschi", settings.gamma_extrapolation
        extrapolated = treatment == "gygi-baldereschi" if extrapolated is None else extrapolated
        kernel = ExchangeKernel(self.functional.exact, treatment, extrapolated, settings.exchange_mesh, settings.ecut)
        cutoff = min(settings.ecut_exchange or settings.density_cutoff, 4 * settings.ecut)

        def mesh(rough: bool) -> PairMesh:
            arguments = (
                structure.cell,
                kernel,
                settings.real,
                min(cutoff, _ROUGH_CUTOFF * settings.ecut) if rough else cutoff,
                rough,
            )
            if settings.isolated and not settings.exxdiv:
                return IsolatedPairMesh(structure.fractions, *arguments)
            return PairMesh(*arguments)

        unfolding = Unfolding(self.kpoints, self.symmetry.operations, settings.exchange_mesh, self.symmetry.flip)
        return ExactExchange(unfolding, mesh, self.labels, self.millers, self.electrons.spins, self.layout)

    @cached_property
    def _stand_in(self) -> list[DensityTerm]:
        return [*self.electrostatic_terms, self._xc(Functional("pbe"))]

    @contextmanager
    def semilocal(self) -> Iterator[None]:
        """For a guess, PBE stands in for a functional that needs orbitals."""
        own = self.density_terms, self.orbital_terms, self.responsive_terms
        if self.functional.exact or self.functional.uses_tau:
            self.density_terms, self.orbital_terms = self._stand_in, self.orbital_terms[:1]
            self.responsive_terms = [self.hubbard] if self.hubbard else []
        try:
            yield
        finally:
            self.density_terms, self.orbital_terms, self.responsive_terms = own

    @cached_property
    def augmentations(self) -> list[Augmentation]:
        """One for each of Projectors.augmented, like `one_centres` and a density's occupancies."""
        pseudos, groups, fractions = self.projectors.pseudos, self.projectors.groups, self.structure.fractions
        return [
            Augmentation(pseudos[index], fractions[groups[index].atoms], self.grid, stars, self.layout)
            for index in self.projectors.augmented
            if (stars := self.passage.stars)
        ]

    @cached_property
    def one_centres(self) -> list[OneCentreEnergy | None]:
        pseudos = [self.projectors.pseudos[index] for index in self.projectors.augmented]
        return [
            OneCentreEnergy(pseudo, self.functional, self.layout) if pseudo.one_centre else None for pseudo in pseudos
        ]

    @cached_property
    def ion_terms(self) -> dict[str, IonEnergy]:
        """Those that the electrons have no part in."""
        structure, settings = self.structure, self.settings
        if isinstance(self.coulomb, IsolatedCoulomb):
            positions, lattice = self.coulomb.positions, None
            terms = {"ewald": isolated_ions(positions, self.charges)}
        else:
            positions, lattice = structure.positions, structure.cell
            terms = {"ewald": periodic_ions(structure.cell, positions, self.charges)}
        if isinstance(settings.disp, str):
            correction = Dispersion.named(settings.disp, settings.xc)
            terms["dispersion"] = dispersion(correction, structure.symbols, positions, lattice, settings.charge or 0)
        return terms
