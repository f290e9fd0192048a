"""Refuses, before any Fock build, what a mean field asks for and cannot have."""

import warnings
from typing import Any

from pyscf.dft import libxc
from pyscf.scf import dispersion, gcp

from ...xc.libxc_checks import check_functional
from ..checkpoint.description import has_stock_functional
from ..orbitals import moments
from ..orbitals.channels import ChannelLayout, is_smeared
from ..orbitals.occupations import USE_DIIS, non_aufbau_error
from . import basis_sets


def refuse_what_has_no_minimum(mf: Any) -> None:
    """Refuse four components, a replaced get_occ, and smearing at a fixed mu0 or with restricted open shells."""
    if mf.istype("DHF"):
        raise NotImplementedError(f"a four-component energy has no minimum: {USE_DIIS}, or X2C (mf.x2c())")
    if "get_occ" in vars(mf):
        raise non_aufbau_error()
    if is_smeared(mf) and mf.mu0 is not None:
        raise NotImplementedError(f"smearing at a fixed mu0 does not keep the electron count: {USE_DIIS}")
    if is_smeared(mf) and ChannelLayout(mf).is_restricted_open:
        raise NotImplementedError("PySCF has no smearing for restricted open shells: use UHF or UKS")


def check_corrections(mf: Any) -> None:
    """Refuse a dispersion or gCP correction if its package is missing, or if smearing would drop it."""
    for name, wanted, package, method in (
        ("dispersion", mf.do_disp(), dispersion.dispersion, mf.get_dispersion),
        ("gCP", mf.do_gcp(), gcp._gcp, mf.get_gcp),
    ):
        asked = getattr(mf, "disp", None) or getattr(mf, "xc", "hf")
        if wanted and package is None and getattr(method, "__module__", "").startswith("pyscf."):
            raise ValueError(f"the {name} correction of {asked!r} needs another package: pip install pyscf-dispersion")
        if wanted and is_smeared(mf):
            raise ValueError(f"with smearing PySCF leaves out the {name} correction of {asked!r}: use one or the other")


def _check_functional(mf: Any) -> None:
    xc = getattr(mf, "xc", None)
    is_named = isinstance(xc, str) and xc.strip(" ,")  # an empty name is the Hartree approximation
    if is_named and has_stock_functional(mf) and mf._numint.libxc is libxc:
        check_functional(xc)


def _check_molecule(mf: Any) -> None:
    """Refuse a Mole that does not suit a mean field from `solve`, as a scanner may be given. `afbb` only warns."""
    reason = basis_sets.why_core_is_missing(mf.mol)
    if not mf._from_solve:
        if reason:
            warnings.warn(reason, stacklevel=4)
        return
    if reason:
        raise ValueError(reason)
    if moments.needs_two_spins(mf.mol) and ChannelLayout(mf).is_closed_shell:
        raise ValueError("this mean field is restricted, and the Mole has spin or opposite moments: call solve anew")


def _warn_of_hidden_driver(mf: Any) -> None:
    """Warn if the mixin hides the `scf` method of a user's subclass."""
    drivers = [cls for cls in type(mf).__mro__ if "scf" in vars(cls)]
    packages = [cls.__module__.partition(".")[0] for cls in drivers]
    hidden = drivers[packages.index("ksafbb") + 1]
    if not hidden.__module__.startswith("pyscf.") and mf.solver != "scf":
        message = f"AFBB takes the place of {hidden.__name__}.scf, which is not called: use pre_kernel or post_kernel"
        warnings.warn(message, stacklevel=4)


def check_mean_field(mf: Any) -> None:
    """Check the functional, its corrections and the molecule before a run."""
    _check_functional(mf)
    check_corrections(mf)
    _check_molecule(mf)
    _warn_of_hidden_driver(mf)
