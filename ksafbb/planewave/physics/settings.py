"""Checks the options that define a plane-wave energy against each other, and fills in their defaults."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ase.data import atomic_numbers

from ...core import checks, dispersion_names
from ...core.options import BEYOND_U, Physics, Triple
from ...core.structure import Structure
from ...pseudo import choice, gth, relativistic
from ...pseudo.cutoffs import default_cutoffs
from ...pseudo.description import Pseudopotential
from ...pseudo.folder import Hint
from ...symmetry.kpoints import mesh_for_spacing
from ...xc.espresso_names import difference_from_pw_x, libxc_name
from ...xc.functional import Functional
from ...xc.vdw_names import split_nonlocal

DEFAULT_XC = "lda,vwn"
_LOOKS_LIKE_EV = 200.0  # hartree; the hardest potentials converge below this
_GAMMA = (1, 1, 1)


@dataclass(frozen=True, eq=False)
class Settings(Physics):
    """Holds the options of a plane-wave energy, with the UPF files that they name."""

    ecut: float = field(default=0.0, metadata=Physics.__dataclass_fields__["ecut"].metadata)
    xc: str = field(default=DEFAULT_XC, metadata=Physics.__dataclass_fields__["xc"].metadata)
    files: Mapping[str, Pseudopotential] = field(default_factory=dict)  # UPF files that have been read, by species

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spin_orbit and self.noncollinear is False:
            raise ValueError("spin_orbit needs two-component orbitals, and cannot go with noncollinear=False")
        object.__setattr__(self, "noncollinear", self.spin_orbit or self.noncollinear or None)
        if self.occupancy not in (1, 2):
            raise ValueError(f"occupancy is the number of electrons in an orbital, 1 or 2, not {self.occupancy}")
        if self.occupancy == 1 and self.spin:
            raise ValueError("occupancy=1 belongs to the spin-unpolarised functional, and cannot go with spin")
        if self.kpoints is not None and (self.kmesh != _GAMMA or any(self.kshift)):
            raise ValueError("kpoints takes the place of kmesh, kspacing and kshift, and cannot go with them")
        if self.has_kpoints and self.orbitals == "real":
            raise ValueError(
                "orbitals='real' holds at the Gamma point alone, and cannot go with kmesh or other k-points"
            )
        if self.has_kpoints and self.is_molecule:
            raise ValueError("k-points (kmesh, kshift, kspacing or kpoints) do not apply to an isolated system")
        if self.smearing is None and self.smearing_method != "fermi":
            raise ValueError(f"smearing_method={self.smearing_method!r} needs smearing, its width in hartree")
        if self.occupations and self.smearing:
            raise ValueError("occupations takes the place of smearing, and cannot go with it")
        if self.density_cutoff <= self.ecut:
            raise ValueError(
                f"ecut_density={self.density_cutoff:g} must be above ecut={self.ecut:g}, usually 4 times or more"
            )

    @property
    def extrapolates(self) -> bool:
        """Whether exact exchange is extrapolated to q = 0."""
        is_default = self.gamma_extrapolation is None
        return self.exxdiv in (None, "gygi-baldereschi") if is_default else bool(self.gamma_extrapolation)

    @property
    def exchange_mesh(self) -> Triple:
        """The mesh of the momentum transfers q in exact exchange."""
        return self.qmesh or self.kmesh

    @property
    def field_axis(self) -> int | None:
        return self.sawtooth[0] if self.sawtooth and self.dipole is None else self.dipole

    @property
    def density_cutoff(self) -> float:
        return self.ecut_density or 4 * self.ecut

    @property
    def has_kpoints(self) -> bool:
        if self.kpoints is not None:
            return len(self.kpoints) > 1 or any(self.kpoints[0][:3])
        return self.kmesh != _GAMMA or any(self.kshift)

    @property
    def real(self) -> bool:
        return self.orbitals != "complex" and not self.has_kpoints and not self.noncollinear

    def pseudopotentials(self, structure: Structure) -> dict[str, Pseudopotential]:
        default = "gth-pade" if Functional(self.xc).is_lda else "gth-pbe"
        pseudos = {
            kind: self.files.get(kind) or choice.load(_pseudo_name(self.pseudo, kind, symbol) or default, symbol)[0]
            for kind, symbol in structure.elements().items()
        }
        return relativistic.for_run(pseudos, bool(self.spin_orbit))


def _pseudo_name(pseudo: str | Mapping[str, str] | None, kind: str, symbol: str) -> str | None:
    return pseudo.get(kind) or pseudo.get(symbol) or pseudo.get("default") if isinstance(pseudo, Mapping) else pseudo


def _same_functional(first: str, second: str) -> bool:
    """Tell whether a file made with `first` suits a run with `second`.

    Hybrids, meta-GGAs and nonlocal correlation have no tables of their own, and PBE's are the usual choice for them.
    """
    if first.lower() == second.lower():
        return True
    run = Functional(second)
    if first == "pbe" and (run.exact or run.uses_tau or run.nonlocal_kernel):
        return True
    if run.nonlocal_kernel or split_nonlocal(first)[1]:
        return split_nonlocal(first) == split_nonlocal(second)
    from pyscf.dft import libxc  # slow to import

    if libxc.xc_type(first) == libxc.xc_type(second) == "LDA":  # fits of the same data
        return True
    return sorted(libxc.parse_xc(first)[1]) == sorted(libxc.parse_xc(second)[1])


def _functional(stated: str | None, files: Mapping[str, Pseudopotential]) -> str:
    """Return the stated functional, or else that of the UPF files. Warn if they differ."""
    made_with: dict[str, str] = {}
    for pseudo in files.values():
        try:
            made_with[pseudo.name] = libxc_name(pseudo.functional or "")
        except ValueError as error:
            if stated is None:
                raise ValueError(f"the pseudopotential {pseudo.name}: {error}. Give xc to use another") from None
            warnings.warn(
                f"{pseudo.name} was made with the functional {pseudo.functional}, and xc is {stated}", stacklevel=2
            )
    xc = next(iter(made_with.values()), DEFAULT_XC) if stated is None else stated
    try:
        Functional(xc)
    except ValueError as error:
        raise ValueError(f"{error}" + f" (it is that of {next(iter(made_with), '')})" * (stated is None)) from None
    if (
        stated is None
        and made_with
        and (difference := difference_from_pw_x(next(iter(files.values())).functional or ""))
    ):
        warnings.warn(difference, stacklevel=2)
    if others := [f"{name} was made with {own}" for name, own in made_with.items() if not _same_functional(own, xc)]:
        warnings.warn(f"the functionals are mixed: this run uses {xc}, and {', '.join(others)}", stacklevel=2)
    return xc


def _cutoffs(
    options: Physics, hints: Mapping[str, Hint | None], files: Mapping[str, Pseudopotential]
) -> tuple[float, float | None]:
    known, ecut = [hint for hint in hints.values() if hint], options.ecut
    if ecut is None:
        if not (default := default_cutoffs(hints, files)):
            lacking = [k for k, hint in hints.items() if not (hint or (k in files and files[k].suggested_cutoffs[0]))]
            raise ValueError(
                "this system is solved in plane waves, which need ecut: the orbitals' cutoff in hartree"
                + f". The files give no hint for {', '.join(lacking)} (a JSON of cutoffs goes with the files)"
                * bool(options.pseudo and lacking)
            )
        known, ecut = [default], default.ecut
    elif ecut >= _LOOKS_LIKE_EV:
        warnings.warn(f"ecut={ecut:g} is in hartree: if you meant eV, give {ecut / 27.211386:.1f}", stacklevel=2)
    hinted = max((hint.ecut_density for hint in known), default=0.0)
    return ecut, options.ecut_density or (hinted if hinted > 4 * ecut else None)


def resolve(structure: Structure, options: Physics) -> Settings:
    """Turn options into settings. This reads the UPF files, which may supply the functional and the cutoffs."""
    labels = [*atomic_numbers, *structure.kinds, "default"]
    for key in options.pseudo if isinstance(options.pseudo, Mapping) else ():
        if key not in labels:
            raise ValueError(
                f"pseudo has the key {key!r}, which is no element and no atom's species{checks.suggestion(key, labels)}"
            )
    files: dict[str, Pseudopotential] = {}
    hints: dict[str, Hint | None] = dict.fromkeys(structure.kinds)
    for kind, symbol in structure.elements().items():
        if (name := _pseudo_name(options.pseudo, kind, symbol)) and not gth.is_table_name(name):
            files[kind], hints[kind] = choice.load(name, symbol)
    xc, ending = dispersion_names.split(options.xc) if isinstance(options.xc, str) else (options.xc, None)
    if ending and options.disp not in (None, ending):
        raise ValueError(f"xc={options.xc!r} and disp={options.disp!r} name different dispersion corrections")
    values: dict[str, Any] = vars(options) | {"xc": _functional(xc, files), "charge": options.charge or 0}
    values |= {"disp": ending or options.disp or None, "hubbard": options.hubbard or None}
    values |= {name: values[name] or None for name in ("hubbard_occupations", "disp_parameters", *BEYOND_U)}
    if structure.has_vector_moments and options.noncollinear is None:
        values["noncollinear"] = True
    values["ecut"], values["ecut_density"] = _cutoffs(options, hints, files)
    if options.occupations:
        values["bands"] = options.bands or max(map(len, options.occupations))
    if options.kspacing is not None:
        if options.kmesh != _GAMMA or options.kpoints is not None or structure.lattice is None or options.is_molecule:
            raise ValueError("kspacing cannot go with kmesh or kpoints, and does not apply to an isolated system")
        values |= {
            "kmesh": mesh_for_spacing(structure.cell, options.kspacing, options.isolated == "2d"),
            "kspacing": None,
        }
    return replace(Settings(**values), files=files)
