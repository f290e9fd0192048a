"""Describes a molecule and a mean field as plain data, and rebuilds them. No text of a file is evaluated."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import dft, gto, scf
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf

from ...core.convert import is_cell

_MOLECULE_OPTIONS = ("charge", "spin", "cart", "symmetry", "symmetry_subgroup", "nucmod", "omega")
_CELL_OPTIONS = ("dimension", "low_dim_ft_type", "precision", "rcut", "mesh", "use_loose_rcut")
_GRID_OPTIONS = ("level", "atom_grid", "cutoff", "alignment", "mesh", "prune", "radii_adjust")
# What can change the energy, by the attribute that holds it; "" is the mean field itself.
_OPTIONS = {
    "": ("xc", "nlc", "disp", "disp_with_3body", "small_rho_cutoff", "direct_scf", "direct_scf_tol", "irrep_nelec",
         "nelec", "exxdiv", "with_soc", "sigma", "smearing_method", "fix_spin", "only_dfj"),
    "_numint": ("omega", "collinear", "spin_samples"),
    "grids": _GRID_OPTIONS,
    "nlcgrids": _GRID_OPTIONS,
    "with_df": ("auxbasis", "mesh"),
    "with_x2c": ("approx", "xuncontract", "basis"),
    "with_solvent": ("method", "eps", "vdw_scale", "r_probe", "lebedev_order", "lmax", "eta"),
}  # fmt: skip
_ADD_ONS: dict[str, Callable[[Any], Any]] = {
    "_DFHF": lambda mf: mf.density_fit(),
    "SFX2C1E_SCF": lambda mf: mf.sfx2c1e(),
    "X2C1E_GSCF": lambda mf: mf.x2c1e(),
    "_SmearingSCF": lambda mf: mf.smearing(),
    "_SmearingKSCF": lambda mf: mf.smearing(),
    "SCFWithSolvent PCM": lambda mf: mf.PCM(),
    "SCFWithSolvent ddCOSMO": lambda mf: mf.ddCOSMO(),
}
_MIXINS_WITHOUT_ENERGY = ("AFBB", "SCF_Scanner")
_HOOKS = ("callback", "check_convergence", "pre_kernel", "post_kernel", "DIIS", "diis")
_BASIS_NAME = re.compile(r"[\w+*(),@.-]*")


def has_stock_functional(mf: Any) -> bool:
    return type(mf._numint).__module__.startswith("pyscf.") and not _replaced_methods(mf._numint)


def pop_unfingerprinted(molecule: dict[str, Any], method: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the entries that the earliest checkpoints lack, so that their fingerprints still match."""
    method.pop("from_solve", None)
    pairs = (molecule, "magmom"), (method, "xc_library")
    return {name: description.pop(name) for description, name in pairs if name in description}


def _as_json(value: Any) -> Any:
    """Convert a value to the types of JSON, or raise TypeError."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): _as_json(entry) for key, entry in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(type(value).__name__)


def check_basis_names(value: Any) -> Any:
    """Refuse any string in a basis that is not a bare name, since PySCF would evaluate its text."""
    if isinstance(value, str) and not _BASIS_NAME.fullmatch(value):
        raise ValueError(f"{value!r:.60} is not the name of a basis set")
    if isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            check_basis_names(entry)
    return value


def _is_given_by_name(basis: Any) -> bool:
    names = basis.values() if isinstance(basis, dict) else [basis]
    return all(isinstance(name, str) and _BASIS_NAME.fullmatch(name) for name in names)


def describe_molecule(mol: Any) -> dict[str, Any]:
    """Describe a Mole or a Cell in the types of JSON, with lengths in bohr."""
    description = {
        "symbols": [mol.atom_symbol(atom) for atom in range(mol.natm)],
        "coordinates": mol.atom_coords(),
        "basis": mol._basis,
        "basis_name": mol.basis if _is_given_by_name(mol.basis) else None,
        "ecp": mol._ecp,
        "pseudo": mol._pseudo,
        "nelectron": mol._nelectron,
        "magmom": np.array(mol.magmom, float) if np.any(mol.magmom) else [],
        **{name: getattr(mol, name) for name in _MOLECULE_OPTIONS if not callable(getattr(mol, name))},
    }
    if is_cell(mol):
        description |= {"lattice": mol.lattice_vectors(), **{name: getattr(mol, name) for name in _CELL_OPTIONS}}
    return _as_json(description)


def build_molecule(description: dict[str, Any]) -> Any:
    """Build the Mole or the Cell that `describe_molecule` described."""
    mol = pbc_gto.Cell(a=np.array(description["lattice"], float)) if "lattice" in description else gto.Mole()
    positions = np.array(description["coordinates"], float).tolist()
    mol.atom = [(str(symbol), position) for symbol, position in zip(description["symbols"], positions, strict=True)]
    mol.unit = "bohr"
    mol.verbose = 0
    mol._nelectron = description["nelectron"]
    for name in ("basis", "ecp", "pseudo"):
        setattr(mol, name, check_basis_names(description[name]) or None)
    for name in (*_MOLECULE_OPTIONS, *_CELL_OPTIONS):
        if description.get(name) is not None:
            setattr(mol, name, description[name])
    if isinstance(mol.nucmod, dict):  # JSON has made text of the atoms' numbers
        mol.nucmod = {int(key) if key.isdecimal() else key: model for key, model in mol.nucmod.items()}
    mol.build(dump_input=False, parse_arg=False)
    mol.magmom = np.array(description.get("magmom") or mol.magmom, float).tolist()
    mol.basis = check_basis_names(description["basis_name"]) or mol.basis  # density fitting goes by this name
    return mol


def _qualified_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _stock_classes() -> dict[str, type]:
    """Collect PySCF's own mean-field classes, which are the only ones that a file may name."""
    modules = [
        item for package in (scf, dft, pbc_scf, pbc_dft) for item in vars(package).values() if type(item) is type(scf)
    ]
    classes = (item for module in modules for item in vars(module).values() if isinstance(item, type))
    return {
        _qualified_name(cls): cls
        for cls in classes
        if issubclass(cls, scf.hf.SCF) and cls.__module__.startswith("pyscf.")
    }


def _replaced_methods(item: Any) -> list[str]:
    """Name the methods that the user has replaced on this object."""
    return [
        name
        for name, value in vars(item).items()
        if callable(value)
        and name not in _HOOKS
        and not isinstance(value, gto.MoleBase)
        and not hasattr(value, "reset")
        and name != "_chkfile"
    ]


def _base_and_mixins(cls: type) -> tuple[type, list[type]]:
    """Split a class that PySCF made at run time into its base class and its mixins, from the inside out."""
    if "__name_mixin__" not in vars(cls) or len(cls.__bases__) < 2 or not issubclass(cls.__bases__[-1], scf.hf.SCF):
        return cls, []
    base, mixins = _base_and_mixins(cls.__bases__[-1])
    return base, [*mixins, *cls.__bases__[:-1]]


def describe_method(mf: Any) -> dict[str, Any]:
    """Describe the class, the add-ons and the options. The entry `customised` lists what a file cannot describe."""
    base, mixins = _base_and_mixins(type(mf))
    add_ons = [m.__name__ for m in mixins if m.__name__ not in _MIXINS_WITHOUT_ENERGY]
    add_ons = [f"{name} {type(mf.with_solvent).__name__}" if name == "SCFWithSolvent" else name for name in add_ons]
    customised = [name for name in add_ons if name not in _ADD_ONS]
    if _qualified_name(base) not in _stock_classes():
        customised.append(base.__name__)
    options: dict[str, dict[str, Any]] = {}
    for owner, names in _OPTIONS.items():
        item = getattr(mf, owner, None) if owner else mf
        if item is None:
            continue
        options[owner] = {}
        customised += [f"{owner}.{name}".lstrip(".") for name in _replaced_methods(item)]
        if owner and not type(item).__module__.startswith("pyscf."):
            customised.append(owner)
        for name in names:
            if not (hasattr(type(item), name) or name in vars(item)) or callable(getattr(item, name)):
                continue
            try:
                options[owner][name] = _as_json(getattr(item, name))
            except TypeError:
                customised.append(f"{owner}.{name}".lstrip("."))
    method: dict[str, Any] = {
        "class": _qualified_name(base),
        "add_ons": add_ons,
        "options": options,
        "customised": customised,
    }
    method["from_solve"] = getattr(mf, "_from_solve", False)
    if hasattr(mf, "_numint"):
        method["xc_library"] = getattr(getattr(mf._numint, "libxc", None), "__name__", None)
    if is_cell(mf.mol):
        kpts = mf.kpts if mf.istype("KSCF") else mf.kpt
        if hasattr(kpts, "kpts_ibz"):
            customised.append("k-point symmetry")
        if type(mf.with_df).__name__ not in ("FFTDF", "GDF"):
            customised.append("with_df")
        method |= {"kpts": _as_json(getattr(kpts, "kpts_ibz", kpts)), "fitted": type(mf.with_df).__name__ == "GDF"}
    return method


def build_method(mol: Any, method: dict[str, Any]) -> Any:
    """Build the mean field that `describe_method` described."""
    cls = _stock_classes()[method["class"]]
    mf = cls(mol, np.array(method["kpts"], float)) if "kpts" in method else cls(mol)
    mf = mf.density_fit() if method.get("fitted") else mf
    for name in method["add_ons"]:
        mf = _ADD_ONS[name](mf)
    if method.get("from_solve"):
        mf._from_solve = True
    if method.get("xc_library") == "pyscf.dft.xcfun":
        from pyscf.dft import xcfun

        mf._numint.libxc = xcfun
    for owner, names in _OPTIONS.items():
        for name, value in method["options"].get(owner, {}).items():
            item = getattr(mf, owner) if owner else mf
            if name in names and (callable(default := getattr(item, name)) or _as_json(default) != value):
                setattr(item, name, check_basis_names(value) if "basis" in name else value)
    return mf
