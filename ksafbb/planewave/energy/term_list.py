"""Lists the terms of the energy, and builds those that a model has."""

from functools import cached_property
from typing import Any, TypeVar, cast

from ..basis.plane_wave_basis import PlaneWaveBasis
from ..basis.projectors import Projectors
from ..physics.model import Model
from ..terms.augmentation import Augmentation
from ..terms.base import AuxiliaryTerm, DensityTerm, IonTerm, OccupancyTerm, OrbitalTerm, Term
from ..terms.dipole import Dipole
from ..terms.dispersion import DispersionCorrection
from ..terms.dispersion_d2 import DispersionD2
from ..terms.exact_exchange import ExactExchange
from ..terms.external import External
from ..terms.hartree import Hartree
from ..terms.hubbard import Hubbard
from ..terms.hubbard_v import HubbardV
from ..terms.ion_ion import IonIon
from ..terms.kinetic import Kinetic
from ..terms.local_pseudopotential import LocalPseudopotential
from ..terms.meta_gga import MetaGga
from ..terms.moment_penalty import MomentPenalty
from ..terms.nonlocal_correlation import NonlocalCorrelation
from ..terms.nonlocal_pseudopotential import NonlocalPseudopotential
from ..terms.paw import PawOneCentre, PbeOneCentre
from ..terms.spinor_hubbard import SpinorHubbard
from ..terms.xc import ExchangeCorrelation, PbeStandIn

TERMS: tuple[type[Term], ...] = (
    Kinetic,
    ExactExchange,
    NonlocalPseudopotential,
    LocalPseudopotential,
    Hartree,
    External,
    Dipole,
    ExchangeCorrelation,
    NonlocalCorrelation,
    Hubbard,
    SpinorHubbard,
    MomentPenalty,
    HubbardV,
    MetaGga,
    Augmentation,
    PawOneCentre,
    IonIon,
    DispersionCorrection,
    DispersionD2,
)
_FREE_OF_BANDS = (IonTerm, DensityTerm, OccupancyTerm)
T = TypeVar("T", bound=Term)


def classes_of(model: Model) -> list[type[Term]]:
    """Select the terms that a model has."""
    return [term for term in TERMS if term.is_in(model)]


class Terms:
    """Holds an energy's terms by their kinds. Each is built on first use, unless it is among those `built`."""

    def __init__(
        self, classes: list[type[Term]], basis: PlaneWaveBasis, projectors: Projectors, built: dict[type, Term]
    ) -> None:
        self._classes, self._basis, self._projectors, self._built = classes, basis, projectors, built

    def _of_kind(self, kind: type) -> list[Any]:
        classes = [term for term in self._classes if issubclass(term, kind)]
        for term in classes:
            if term not in self._built:
                self._built[term] = term(self._basis, self._projectors, *map(self.find, term.builds_on))
        return [self._built[term] for term in classes]

    def find(self, term: type[T]) -> T | None:
        """Return the term of this class, if the energy has one."""
        return next(iter(self._of_kind(term)), None)

    def on(self, basis: PlaneWaveBasis, projectors: Projectors) -> "Terms":
        """Return the terms for a basis that differs in its bands alone."""
        kept: dict[type, Term] = {cls: term for cls, term in self._built.items() if isinstance(term, _FREE_OF_BANDS)}
        return Terms(self._classes, basis, projectors, kept)

    def with_pbe(self) -> "Terms":
        """Return the terms with PBE as the functional. They share all the others with these."""
        classes = [term for term in self._classes if term not in (ExchangeCorrelation, ExactExchange, MetaGga)]
        classes = [PbeOneCentre if term is PawOneCentre else term for term in classes]
        return Terms([*classes, PbeStandIn], self._basis, self._projectors, self._built)

    def release(self) -> None:
        """Free the work arrays of all terms."""
        for term in self._built.values():
            term.release()

    @cached_property
    def ion(self) -> list[IonTerm]:
        return self._of_kind(IonTerm)

    @cached_property
    def density(self) -> list[DensityTerm]:
        return self._of_kind(DensityTerm)

    @cached_property
    def orbital(self) -> list[OrbitalTerm]:
        return self._of_kind(OrbitalTerm)

    @cached_property
    def auxiliary(self) -> list[AuxiliaryTerm]:
        return self._of_kind(AuxiliaryTerm)

    @cached_property
    def occupancy(self) -> list[OccupancyTerm]:
        return self._of_kind(OccupancyTerm)

    @cached_property
    def nonlocal_pseudopotential(self) -> NonlocalPseudopotential:
        return cast(NonlocalPseudopotential, self.find(NonlocalPseudopotential))

    @property
    def electrostatic(self) -> list[DensityTerm]:
        return [term for term in self.density if term.is_electrostatic]

    @property
    def exchange(self) -> ExactExchange | None:
        return self.find(ExactExchange)

    @property
    def hubbard(self) -> Hubbard | None:
        return self.find(Hubbard)

    @property
    def hubbard_v(self) -> HubbardV | None:
        return self.find(HubbardV)

    @property
    def dipole(self) -> Dipole | None:
        return self.find(Dipole)
