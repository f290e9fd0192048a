"""Describes a job and its results in pw.x's terms, for its XML and its text. Units are hartree and bohr."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...core.structure import Mesh
from ...stiefel.algebra import Array
from ...symmetry.espresso import Group
from ...symmetry.kpoints import KPoints


@dataclass(frozen=True)
class Control:
    """Holds how a job is run. The defaults are pw.x's."""

    calculation: str = "scf"
    title: str = ""
    prefix: str = "pwscf"
    outdir: str = "./"
    pseudo_dir: str = "./"
    disk_io: str = "low"
    verbose: bool = False
    forces: bool = False
    stress: bool = False
    max_seconds: float = 1e7
    restart: bool = False
    conv_thr: float = 5e-7
    max_iterations: int = 100
    full_accuracy: bool = False  # whether the empty levels of a metal are converged too
    position_unit: str = "crystal"  # in which a relaxation prints its geometries
    cell_unit: str = "alat"
    # A relaxation.
    max_steps: int = 1
    energy_thr: float = 5e-5
    force_thr: float = 5e-4
    pressure_thr: float = 0.5  # kbar
    pressure: float = 0.0  # kbar
    cell_dofree: str = "all"

    @property
    def saves_density(self) -> bool:
        return self.disk_io not in ("none", "minimal")

    @property
    def saves_orbitals(self) -> bool:
        return self.saves_density and self.disk_io != "nowf"


@dataclass(frozen=True)
class Conventions:
    """Holds what a pw.x input says that changes no energy, but that the programs after it rely on. It is plain data."""

    alat: float  # the unit of lengths, and of the k-points and q-points in later inputs
    species: list[tuple[str, str, float, float]]  # a label, an element, a mass and the starting magnetisation
    kinds: list[int]  # each atom's species
    ibrav: int = 0
    cell: list[list[float]] | None = None  # the one that ibrav and alat describe, in ångström
    gamma_only: bool = False
    time_reversal: bool = True
    symmorphic: bool = False

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(self.species[kind][1] for kind in self.kinds)


class HubbardShell(NamedTuple):
    label: str  # such as 3d
    u: float
    electrons: float  # in the free atom
    j0: float = 0.0
    alpha: float = 0.0
    beta: float = 0.0


class Species(NamedTuple):
    label: str
    mass: float
    file_name: str
    magnetisation: float = 0.0
    hubbard: HubbardShell | None = None
    symbol: str = ""
    valence: float = 0.0
    kind: str = ""  # norm-conserving, ultrasoft or PAW
    content: bytes = b""  # of the UPF file
    angles: Sequence[float] = (0.0, 0.0)  # of a noncollinear magnetisation, in degrees


@dataclass(frozen=True, eq=False)
class Crystal:
    alat: float
    cell: Array  # (vector, xyz)
    positions: Array  # (atom, xyz)
    kinds: Array  # each atom's species
    species: tuple[Species, ...]
    ibrav: int = 0
    fixed: Array | None = None  # whether each coordinate is held, with axes (atom, xyz)
    unused: tuple[tuple[int, str, float], ...] = ()  # the input's species without atoms: a place, a label and a mass

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def fractions(self) -> Array:
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def reciprocal(self) -> Array:
        """Return the reciprocal vectors in units of 2 pi / alat."""
        return np.linalg.inv(self.cell / self.alat).T

    @property
    def labels(self) -> list[str]:
        """Return the label of each atom's species."""
        return [self.species[kind].label for kind in self.kinds]


class Exchange(NamedTuple):
    qmesh: Mesh
    cutoff: float
    fraction: float
    screening: float
    divergence: str
    gamma_extrapolation: bool


class Sawtooth(NamedTuple):
    axis: int  # from 0
    start: float
    width: float
    field: float
    corrects: bool


class D2(NamedTuple):
    """Holds the parameters of Grimme's D2, with a C6 and a radius for each species."""

    s6: float
    cutoff: float
    c6: tuple[float, ...]
    radii: tuple[float, ...]


@dataclass(frozen=True)
class Method:
    """Holds what defines the energy, besides the atoms and the k-points."""

    functional: str
    ecut: float
    ecut_density: float
    electrons: float
    spins: int = 1
    gamma_only: bool = False
    charge: float = 0.0
    fixed_moment: float | None = None
    occupations: str = "fixed"
    smearing: str = "gaussian"  # or mp, mv or fd
    width: float = 0.0
    stated_occupations: Sequence[Sequence[float]] | None = None  # electrons, by spin and band
    spinors: bool = False
    spin_orbit: bool = False
    is_magnetic: bool = False  # whether spinors have a magnetisation
    hubbard_projectors: str | None = None
    hubbard_v: tuple[tuple[int, int, float], ...] = ()  # an atom, its neighbour in the supercell, from 0, and V or U
    d3: tuple[int, bool] | None = None  # dftd3_version and dftd3_threebody
    d2: D2 | None = None
    nonlocal_term: str | None = None  # such as VDW1
    exchange: Exchange | None = None
    sawtooth: Sawtooth | None = None
    isolated: bool | str = False  # or "2d"

    @property
    def capacity(self) -> int:
        """Return the electrons that a band holds."""
        return 1 if self.spinors or self.spins == 2 else 2


class Sampling(NamedTuple):
    """Holds k-points in fractions of the reciprocal vectors, with weights that sum to 1."""

    used: KPoints
    stated: KPoints | None  # from which ph.x makes its own. None for a mesh
    mesh: Mesh = (0, 0, 0)
    shift: Mesh = (0, 0, 0)


class FftGrid(NamedTuple):
    mesh: Mesh
    waves: int


@dataclass(frozen=True, eq=False)
class Setup:
    """Holds all that is known of a calculation before its first iteration."""

    crystal: Crystal
    method: Method
    sampling: Sampling
    group: Group
    dense: FftGrid
    smooth: FftGrid
    bands: int
    atomic_orbitals: int
    nosym: bool = False
    time_reversal: bool = True
    symmorphic: bool = False

    @property
    def kweights(self) -> Array:
        """Return pw.x's weights, which sum to the electrons that a band holds."""
        return self.sampling.used.weights * self.method.capacity


class Levels(NamedTuple):
    energies: Array  # (spin, k-point, band)
    occupations: Array  # likewise, from 0 to 1
    waves: Array  # at each k-point
    fermi_levels: tuple[float, ...] = ()  # one, or one for each spin if the moment is fixed
    homo: float | None = None
    lumo: float | None = None


class Dipole(NamedTuple):
    """Holds a slab's dipole along its sawtooth potential."""

    total: float
    of_ions: float
    field: float  # that the correction cancels: 4 pi dipole / volume, or 0 without a correction
    length: float  # over which the sawtooth rises

    def amplitude(self, applied_field: float) -> float:
        """Return the sawtooth's rise."""
        return (applied_field - self.field) * self.length


@dataclass(frozen=True, eq=False)
class GroundState:
    """Holds the figures of one self-consistent calculation."""

    converged: bool
    iterations: int
    error: float  # an estimate of the energy's
    free_energy: float
    terms: Mapping[str, float]  # one_electron, hartree, xc, ewald, smearing, field, d2, d3, hubbard, paw, fock
    moments: tuple[Any, float] = (0.0, 0.0)  # the total magnetisation, a vector for spinors, and the absolute one
    penalty: float | None = None  # of held moments, which the energy leaves out
    site_moments: Array | None = None  # a sphere's radius, charge and moment, in one row for each atom
    occupation_matrices: Mapping[int, Array] = field(
        default_factory=dict
    )  # by atom: (spin, m, m) or (spin, spin, m, m)
    forces: Array | None = None
    stress: Array | None = None  # with pw.x's sign: positive where the cell would expand
    dipole: Dipole | None = None


class Relaxation(NamedTuple):
    steps: list[tuple[Crystal, GroundState]]
    converged: bool
