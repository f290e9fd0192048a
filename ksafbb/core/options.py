"""Every option of `solve`, declared once. Its check, its flag, its help and its place in `solve`'s docstring follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from . import checks, d2_parameters, dispersion_names, hubbard_checks

SOLVERS = ("afbb", "afbb-plain", "scf")
SMEARINGS = ("fermi", "gaussian", "cold", "methfessel-paxton")
HOLDS = ("directions", "vectors", "polar-angles", "net-direction", "net-vector", "net-polar-angle")
Triple = tuple[int, int, int]


class Option(NamedTuple):
    check: Callable[[str, Any], Any]  # of the name and the value, which it returns in its standard form
    help: str | None  # None for one that only a structure file can set
    flag: Mapping[str, Any] | None  # argparse's keywords
    gaussian: bool  # whether it applies in a Gaussian basis too


def _option(
    default: Any, check: Callable, help: str | None, flag: Mapping | None = None, gaussian: bool = False
) -> Any:
    return field(default=default, metadata={"option": Option(check, help, flag, gaussian)})


def _choice(default: Any, choices: tuple[str, ...], help: str, gaussian: bool = False) -> Any:
    return _option(default, partial(checks.one_of, choices=choices), help, {"choices": choices}, gaussian)


def _shell_occupations(name: str, value: Any) -> Any:
    from .shell_occupations import check  # it imports NumPy, which --help does without

    return check(name, value)


def _shell_eigenvalues(name: str, value: Any) -> Any:
    from .shell_occupations import check_eigenvalues

    return check_eigenvalues(name, value)


def _isolation(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value.lower() == "2d":
        return "2d"
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, or '2d' for a sheet, not {value!r}")
    return bool(value)


def _unchecked(name: str, value: Any) -> Any:
    """Accept an option that is checked where it is used."""
    return value


def _rotations(name: str, value: Any) -> tuple[tuple[int, ...], ...]:
    """Return rows of nine whole numbers."""
    return tuple(tuple(checks.whole(name, entry) for entry in row) for row in value)


def _vectors(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    """Return rows of three numbers."""
    return tuple((checks.number(name, x), checks.number(name, y), checks.number(name, z)) for x, y, z in value)


def _by_species(name: str, value: Any) -> dict[str, float]:
    """Return a positive number for each species."""
    return {str(kind): checks.positive(name, number) for kind, number in dict(value).items()}


_TEXT: dict[str, Any] = {}
_NUMBER, _WHOLE, _SWITCH = {"type": float, "metavar": "X"}, {"type": int, "metavar": "N"}, {"switch": True}
_TRIPLE = _WHOLE | {"nargs": 3}
_count, _natural = partial(checks.whole, least=0), partial(checks.whole, least=1)


@dataclass(frozen=True, eq=False)
class _Record:
    """None stands for an option that is left to its default."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if "option" in entry.metadata:
                checked = entry.default if value is None else entry.metadata["option"].check(entry.name, value)
                object.__setattr__(self, entry.name, checked)

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {entry.name: entry.metadata["option"] for entry in fields(cls) if "option" in entry.metadata}

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        return cls(**{name: options[name] for name in cls.declared() if name in options})


@dataclass(frozen=True, eq=False)
class Physics(_Record):
    """What defines the energy."""

    ecut: float | None = _option(
        None,
        checks.positive,
        "the plane waves' cutoff in hartree, |k + G|^2 / 2 <= ecut. By default the file's, or the table's hint",
        _NUMBER,
    )
    xc: str | None = _option(
        None,
        _unchecked,
        "the functional, as PySCF names it. By default that of the UPF files, or else lda,vwn",
        _TEXT,
        gaussian=True,
    )
    mesh: Triple | None = _option(
        None, checks.triple, "points along each lattice vector. By default the fewest that hold the density", _TRIPLE
    )
    pseudo: str | Mapping[str, str] | None = _option(
        None,
        checks.pseudo,
        "dojo, dojo-fr, dojo-pbesol, an installed table, a folder of UPF files, a GTH table, or any of these or a file "
        "by element (Ni:Ni.upf,O:dojo). In plane waves gth-pade for an LDA by default, and else gth-pbe",
        _TEXT,
        gaussian=True,
    )
    charge: float | None = _option(None, checks.number, "the net charge. A fraction needs smearing", _NUMBER, True)
    spin: float | None = _option(None, checks.number, "2S, which makes the calculation unrestricted", _NUMBER, True)
    kmesh: Triple = _option(
        (1, 1, 1), checks.triple, "k-points along each reciprocal vector. Unless shifted they include Gamma", _TRIPLE
    )
    smearing: float | None = _option(
        None,
        checks.positive,
        "the width in hartree, with which the free energy is sought. 0 turns it off",
        _NUMBER,
        gaussian=True,
    )
    bands: int | None = _option(None, _natural, "orbitals for each spin and k-point, the empty ones included", _WHOLE)
    isolated: bool | str = _option(
        False,
        _isolation,
        "no periodic images, which is a molecule's default. With 2d, none along the third lattice vector",
        _SWITCH,
    )
    orbitals: str | None = _choice(None, ("real", "complex"), "real by default at Gamma")
    symmetry: bool = _option(True, checks.flag, "reduce the k-points by the crystal's symmetry, as by default", _SWITCH)
    external: Any = _option(
        None, _unchecked, "a potential: a function of positions (..., xyz), or its values on the mesh"
    )
    occupancy: int = _option(
        2, checks.whole, "1 puts one electron in each orbital of the spin-unpolarised functional, in place of 2", _WHOLE
    )
    basis: Any = _option(None, _unchecked, "the Gaussian basis. By default the Mole's, or def2-SVP", _TEXT, True)
    ecut_density: float | None = _option(
        None,
        checks.positive,
        "the density's cutoff in hartree. By default 4 ecut, or the table's hint if more",
        _NUMBER,
    )
    kshift: Triple = _option((0, 0, 0), checks.shift, "1 shifts the k-mesh by half a step along that axis", _TRIPLE)
    kspacing: float | None = _option(
        None, checks.positive, "in place of kmesh, the largest step between k-points in 1/bohr, 2 pi included", _NUMBER
    )
    kpoints: tuple[tuple[float, ...], ...] | None = _option(
        None,
        checks.kpoints,
        "in place of kmesh, rows of three fractions of the reciprocal vectors and a weight",
        _NUMBER | {"nargs": "+"},
    )
    smearing_method: str = _choice("fermi", SMEARINGS, "the shape of the smearing, fermi by default", gaussian=True)
    occupations: tuple[tuple[float, ...], ...] | None = _option(
        None,
        checks.occupations,
        "in place of smearing, the electrons in each band from the lowest up, or two such lists for the spins: "
        "[[1, 1, 1], [1, 0.5, 0.5]]",
        {"metavar": "JSON"},
    )
    hubbard: Mapping[str, tuple[str, float]] | None = _option(
        None,
        checks.hubbard,
        "for DFT+U, a shell and U in hartree by element: {'Ni': ('3d', 0.22)}, or as a flag Ni:3d:0.22",
        _TEXT,
    )
    hubbard_projectors: str = _choice("ortho-atomic", ("ortho-atomic", "atomic"), "ortho-atomic by default")
    hubbard_occupations: Mapping[str, list] | None = _option(
        None,
        _shell_occupations,
        "the occupations that Hubbard shells start from, by element or atom and then by spin, as a flag in JSON: "
        '{"Fe": [[1, 1, 1, 1, 1], [0, 0, 1, 0, 0]]}',
        {"metavar": "JSON"},
    )
    hubbard_j0: Mapping[str, float] | None = _option(
        None,
        hubbard_checks.on_site,
        "Hund's J0 in hartree, by element or atom: {'Ni': 0.03}, or as a flag Ni:0.03",
        _TEXT,
    )
    hubbard_alpha: Mapping[str, float] | None = _option(
        None, hubbard_checks.on_site, "a potential on Hubbard shells, given like hubbard_j0", _TEXT
    )
    hubbard_beta: Mapping[str, float] | None = _option(
        None,
        hubbard_checks.on_site,
        "a potential on Hubbard shells with opposite signs for the two spins, likewise",
        _TEXT,
    )
    hubbard_v: list[list] | None = _option(
        None,
        hubbard_checks.pairs,
        "V between Hubbard shells in hartree, for the nearest neighbours of two elements, or for two atoms and the "
        "second one's cell: [('Ni', 'O', 0.03), (0, 2, 0.04, (0, 0, -1))], or as a flag Ni:O:0.03,0:2:0.04:0:0:-1",
        _TEXT,
    )
    disp: str | bool | None = _option(
        None,
        dispersion_names.check,
        "a dispersion correction as PySCF names it, such as d3bj or d4, or d2",
        _TEXT,
        gaussian=True,
    )
    disp_parameters: Mapping[str, Any] | None = _option(
        None,
        d2_parameters.check,
        'for d2, any of s6, cutoff, and c6 and radius by element, as a flag in JSON: {"s6": 0.75, "c6": {"C": 30.4}}',
        {"metavar": "JSON"},
    )
    dipole: int | None = _option(
        None, checks.axis, "the lattice vector, 0 to 2, along which a slab's dipole is corrected", _WHOLE
    )
    qmesh: Triple | None = _option(
        None, checks.triple, "for exact exchange, a divisor of kmesh along each axis. By default kmesh", _TRIPLE
    )
    exxdiv: str | None = _choice(
        None, ("gygi-baldereschi", "spherical", "none"), "for the divergence of exact exchange, by default the first"
    )
    gamma_extrapolation: bool | None = _option(
        None, checks.flag, "extrapolate exact exchange to q = 0, by default with gygi-baldereschi", _SWITCH
    )
    ecut_exchange: float | None = _option(
        None, checks.positive, "the cutoff of exact exchange's pair densities in hartree. By default 4 ecut", _NUMBER
    )
    noncollinear: bool | None = _option(
        None, checks.flag, "two-component orbitals, whose spin may point anywhere. Vector moments imply it", _SWITCH
    )
    spin_orbit: bool = _option(
        False, checks.flag, "spin-orbit coupling, from fully relativistic files. It implies noncollinear", _SWITCH
    )
    hold_moments: str | None = _choice(
        None, HOLDS, "what a penalty keeps of the atoms' initial moments, or of their sum"
    )
    hold_strength: float | None = _option(
        None, checks.positive, "that penalty's factor in hartree, 0.05 by default", _NUMBER
    )
    # What pw.x holds in place of the initial moments: one vector for each atom, or one for the cell.
    hold_targets: tuple[tuple[float, ...], ...] | None = _option(None, _vectors, None)
    # In a series of geometries, the radii of the spheres in which moments are held: those of the first, in bohr.
    hold_radii: Mapping[str, float] | None = _option(None, _by_species, None)
    # The axis, where the potential turns back and over what width, the field, and whether the dipole is corrected.
    sawtooth: tuple[int, float, float, float, bool] | None = _option(None, checks.sawtooth, None)
    kstars: bool = _option(False, checks.flag, None)  # the k-points stand for their stars under the lattice's group
    # In a relaxation, the rotations that give the k-points' stars: those of the start, whatever the structure becomes.
    krotations: tuple[tuple[int, ...], ...] | None = _option(None, _rotations, None)
    polarised: bool = _option(False, checks.flag, None)  # two spins, even with no moment to begin with
    # pw.x's starting_ns_eigenvalue.
    hubbard_eigenvalues: Mapping[str, list] | None = _option(None, _shell_eigenvalues, None)

    @property
    def is_molecule(self) -> bool:
        """Whether the system is periodic along no axis. A sheet is isolated too, but along one axis alone."""
        return self.isolated is True


@dataclass(frozen=True, eq=False)
class Controls(_Record):
    """What steers a run in either basis."""

    solver: str = _choice("afbb", SOLVERS, "afbb by default, the paper's algorithm as written, or SCF")
    init_guess: Any = _option(
        None, _unchecked, "random, a checkpoint, atomic in plane waves, or any of PySCF's", {"metavar": "GUESS"}
    )
    starts: int | str = _option(
        "auto",
        checks.starts,
        "how many starts to try for the lowest minimum. By default auto: as many as seem likely to help",
        {"type": lambda text: int(text) if text.isdigit() else text, "metavar": "N"},
    )
    seed: int = _option(0, _count, "for all that is random, 0 by default", _WHOLE)
    conv_tol: float = _option(
        1e-8, checks.positive, "on the last change of the energy: 1e-8 in plane waves, and else 1e-9", _NUMBER
    )
    conv_tol_grad: float | None = _option(
        None, checks.positive, "on the residual. By default the square root of conv_tol", _NUMBER
    )
    max_cycle: int = _option(1000, _count, "the most iterations", _WHOLE)
    max_memory: float | None = _option(None, checks.positive, "in MB, for each process", _NUMBER)
    checkpoint: Path | None = _option(
        None,
        checks.path,
        "an HDF5 file to save to. If it holds this same calculation, the run goes on from there",
        {"metavar": "FILE"},
    )
    callback: Callable[[dict[str, Any]], object] | None = _option(
        None, checks.function, "called after each iteration with a dict that holds cycle, e_tot, norm_gorb and history"
    )
    verbose: int = _option(
        0,
        lambda name, value: _count(name, 4 * value if isinstance(value, bool) else value),
        "PySCF's levels: 3 prints the result, and 4 each step too. The command shows the steps unless it is 0",
        _WHOLE,
    )


PUBLIC = {name: option for name, option in (Physics.declared() | Controls.declared()).items() if option.help}
EXCHANGE = ("qmesh", "exxdiv", "gamma_extrapolation", "ecut_exchange")  # of exact exchange alone
HUBBARD_ON_SITE = ("hubbard_j0", "hubbard_alpha", "hubbard_beta")
BEYOND_U = (*HUBBARD_ON_SITE, "hubbard_v")
SAVED = ("solver", "seed", "conv_tol", "conv_tol_grad", "max_cycle", "max_memory")  # in a checkpoint
RESTARTING = ("conv_tol", "conv_tol_grad", "max_cycle", "max_memory", "callback", "verbose")


def check_names(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in PUBLIC:
            raise TypeError(f"there is no option {name!r}{checks.suggestion(name, PUBLIC)}")


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options that are not None, and return them in their standard form."""
    return {name: PUBLIC[name].check(name, value) for name, value in options.items() if value is not None}
