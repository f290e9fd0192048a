"""The variables of pw.x's namelists that we use, with pw.x's names, units and defaults.

Energies are in rydberg. None stands for a variable that the input leaves out, where pw.x has no plain default.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, TypeVar

from .fortran import real
from .namelist import Namelists

Choice = Annotated[str, "one of a few words, in lower case"]
BySpecies = Mapping[int, float]  # the first species has the index 1
ByIndices = Mapping[tuple[int, ...], float]


@dataclass(frozen=True)
class Control:
    """Holds the namelist &control."""

    calculation: Choice = "scf"
    title: str = ""
    verbosity: Choice = "low"
    restart_mode: Choice = "from_scratch"
    prefix: str | None = None
    outdir: str | None = None
    pseudo_dir: str | None = None
    disk_io: Choice = "default"
    max_seconds: float | None = None
    nstep: int | None = None
    dt: float = 20.0
    etot_conv_thr: float = 1e-4
    forc_conv_thr: float = 1e-3  # Ry/bohr
    tprnfor: bool = False
    tstress: bool = False
    tefield: bool = False
    dipfield: bool = False
    point_label_type: Choice = "sc"


@dataclass(frozen=True)
class System:
    """Holds the namelist &system. The variables that give the cell and the atom count are in `Geometry`."""

    ecutwfc: float = 0.0
    ecutrho: float = 0.0
    nr1: int = 0
    nr2: int = 0
    nr3: int = 0
    nosym: bool = False
    nosym_evc: bool = False
    noinv: bool = False
    force_symmorphic: bool = False
    space_group: int = 0
    assume_isolated: Choice = "none"
    esm_bc: Choice = "pbc"
    # Occupations and spin.
    nbnd: int = 0
    tot_charge: float = 0.0
    occupations: Choice = "fixed"
    smearing: Choice = "gaussian"
    degauss: float = 0.0
    nspin: int = 1
    tot_magnetization: float | None = None
    starting_magnetization: BySpecies = field(default_factory=dict)
    noncolin: bool = False
    lspinorb: bool = False
    angle1: BySpecies = field(default_factory=dict)  # degrees from z
    angle2: BySpecies = field(default_factory=dict)  # degrees from x, about z
    lforcet: bool = False  # whether a saved collinear magnetisation is turned to the first species' angles
    # The functional, with exact exchange and dispersion.
    input_dft: str = "none"
    exx_fraction: float = -1.0  # negative for the functional's own
    screening_parameter: float = -1.0  # likewise, in 1/bohr
    exxdiv_treatment: Choice | None = None
    x_gamma_extrapolation: bool | None = None
    ecutfock: float = 0.0
    yukawa: float = 0.0
    localization_thr: float = 0.0
    nqx1: int = 0
    nqx2: int = 0
    nqx3: int = 0
    vdw_corr: Choice = "none"
    london: bool = False
    london_s6: float = 0.75
    london_rcut: float = 200.0  # bohr
    london_c6: BySpecies = field(default_factory=dict)  # Ry bohr^6, and negative for the element's own
    london_rvdw: BySpecies = field(default_factory=dict)  # bohr, and not positive for the element's own
    dftd3_version: int = 3
    dftd3_threebody: bool = True
    # DFT+U as pw.x read it up to version 7.0.
    lda_plus_u: bool = False
    lda_plus_u_kind: int = 0
    u_projection_type: Choice | None = None
    hubbard_u: BySpecies = field(default_factory=dict)  # eV
    hubbard_j0: BySpecies = field(default_factory=dict)  # eV
    hubbard_v: ByIndices = field(default_factory=dict)  # eV, by atom, neighbour and the kind of their shells
    hubbard_alpha: BySpecies = field(default_factory=dict)  # eV, also with the card
    hubbard_beta: BySpecies = field(default_factory=dict)  # likewise
    starting_ns_eigenvalue: ByIndices = field(default_factory=dict)  # by place, spin and species, also with the card
    # The sawtooth potential.
    edir: int = 1
    emaxpos: float = 0.5
    eopreg: float = 0.1
    eamp: float = 0.0  # Ha/bohr

    @property
    def has_spinors(self) -> bool:
        return self.noncolin or self.lspinorb or self.nspin == 4

    @property
    def has_spin(self) -> bool:
        return self.nspin == 2 or self.has_spinors


@dataclass(frozen=True)
class Electrons:
    """Holds the namelist &electrons."""

    conv_thr: float | None = None
    diago_full_acc: bool = False
    electron_maxstep: int | None = None
    scf_must_converge: bool = True
    startingpot: Choice | None = None
    startingwfc: Choice | None = None
    mixing_fixed_ns: int = 0
    tqr: bool = False
    real_space: bool = False


@dataclass(frozen=True)
class Ions:
    """Holds the namelist &ions."""

    ion_positions: Choice = "default"
    ion_dynamics: Choice | None = None
    remove_rigid_rot: bool = False
    refold_pos: bool = False
    ion_velocities: Choice = "default"
    ion_temperature: Choice = "not_controlled"
    tempw: float = 300.0  # K
    tolp: float = 100.0  # K
    delta_t: float = 1.0
    nraise: int = 1
    nhpcl: int = 0
    nhptyp: int = 0
    ndega: int = 0


@dataclass(frozen=True)
class Cell:
    """Holds the namelist &cell."""

    cell_dynamics: Choice | None = None
    cell_dofree: Choice = "all"
    press: float = 0.0  # kbar
    press_conv_thr: float = 0.5  # kbar


Group = TypeVar("Group", Control, System, Electrons, Ions, Cell)
GROUPS = {"control": Control, "system": System, "electrons": Electrons, "ions": Ions, "cell": Cell}


def _by_species(keywords: Namelists, name: str) -> BySpecies:
    return {index[0]: value for index, value in keywords.array(name, real).items()}


def _by_indices(keywords: Namelists, name: str) -> ByIndices:
    return keywords.array(name, real)


_SCALARS = {bool: Namelists.flag, int: Namelists.whole, float: Namelists.real, str: Namelists.text}
_READERS: dict[Any, Any] = {BySpecies: _by_species, ByIndices: _by_indices, Choice: Namelists.choice, **_SCALARS}
_READERS |= {kind | None: reader for kind, reader in _READERS.items()}


def read_variables(group: type[Group], keywords: Namelists) -> Group:
    """Fill one namelist's record, converting each value to its field's type. An empty string keeps the default."""
    stated = {one.name: _READERS[one.type](keywords, one.name) for one in fields(group) if one.name in keywords}
    return group(**{name: value for name, value in stated.items() if value != ""})
