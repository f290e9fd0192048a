"""Checks of a functional's name, made before libxc can abort the process."""

import ctypes

from pyscf.dft import libxc

from .checks import suggestion

_HAS_ENERGY = 1  # libxc's XC_FLAGS_HAVE_EXC


def check_functional(xc: object) -> None:
    if not isinstance(xc, str) or not xc.strip(" ,"):
        raise ValueError(f"xc must name a functional, such as 'pbe', not {xc!r}")
    try:
        functional = libxc.XCFunctionalCache(xc)
    except (KeyError, ValueError, IndexError, AssertionError, RuntimeError, NotImplementedError):
        names = [name.lower() for name in (*libxc.XC_ALIAS, *libxc.XC_CODES)]
        raise ValueError(f"PySCF knows no functional {xc!r}{suggestion(xc.lower(), names)}") from None
    library = libxc._itrf
    info_of = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(("xc_func_get_info", library))
    flags_of = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(("xc_func_info_get_flags", library))
    if not all(flags_of(info_of(part)) & _HAS_ENERGY for part in functional.xc_objs):
        raise ValueError(f"the functional {xc!r} is unsupported: it is a potential with no energy to minimise")
