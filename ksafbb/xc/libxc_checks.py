"""Checks of a functional's name, made before libxc can abort the process."""

import ctypes
import warnings

from pyscf.dft import libxc
from pyscf.scf import dispersion

from ..core.checks import suggestion
from .vdw_names import VDW_FUNCTIONALS, split_nonlocal

_HAS_ENERGY = 1  # libxc's XC_FLAGS_HAVE_EXC


def dispersion_of(xc: str) -> str | None:
    """Return the dispersion correction that PySCF adds for this name, such as "d3bj" or "d4:r2scan-3c"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return dispersion.parse_dft.__wrapped__(xc)[2]  # past the cache, which would use up PySCF's own warning
        except NotImplementedError:
            raise ValueError(f"the functional {xc!r} is unsupported: PySCF lacks its dispersion correction") from None


def _parts(xc: str) -> libxc.XCFunctionalCache:
    registered = libxc._CUSTOM_FUNC_R.get(xc) or libxc._CUSTOM_FUNC_U.get(xc)
    try:
        return registered or libxc.XCFunctionalCache(xc)
    except (KeyError, ValueError, IndexError, AssertionError, RuntimeError, NotImplementedError):
        names = [name.lower() for name in (*libxc.XC_ALIAS, *libxc.XC_CODES, *VDW_FUNCTIONALS)]
        raise ValueError(f"PySCF knows no functional {xc!r}{suggestion(xc.lower(), names)}") from None


def check_functional(xc: object) -> None:
    """Refuse a functional that is unknown, has no energy, or needs the density's Laplacian."""
    if not isinstance(xc, str) or not xc.strip(" ,"):
        raise ValueError(f"xc must name a functional, such as 'pbe', not {xc!r}")
    if split_nonlocal(xc)[1]:
        raise ValueError(f"the nonlocal correlation of {xc!r} needs plane waves: a Gaussian basis has VV10's alone")
    dispersion_of(xc)
    functional, library = _parts(xc), libxc._itrf
    info_of = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(("xc_func_get_info", library))
    flags_of = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(("xc_func_info_get_flags", library))
    if not all(flags_of(info_of(part)) & _HAS_ENERGY for part in functional.xc_objs):
        raise ValueError(f"the functional {xc!r} is unsupported: it is a potential with no energy to minimise")
    if functional.needs_laplacian:
        raise ValueError(f"the functional {xc!r} is unsupported: it is a meta-GGA that needs the density's Laplacian")
