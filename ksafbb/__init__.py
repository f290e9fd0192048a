"""Kohn-Sham ground states by direct minimisation, with the adaptive feasible Barzilai-Borwein method.

The names in `__all__` and `ksafbb.ase.AFBB` are the public interface. The modules behind them are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import old_pickles

old_pickles.register()

__version__ = "0.2.0"
__all__ = [
    "afbb",
    "bands",
    "charges",
    "compare",
    "converge",
    "dos",
    "md",
    "minimize",
    "nearest_correlation",
    "phonons",
    "potential",
    "pseudo_tables",
    "read",
    "relax",
    "restart",
    "run",
    "solve",
]

if TYPE_CHECKING:
    from .gaussian.adapter.mixin import afbb
    from .io.read import read
    from .problems.correlation import nearest_correlation
    from .pseudo.store import pseudo_tables
    from .stiefel.minimize import minimize
    from .workflows.bands import bands
    from .workflows.charges import charges
    from .workflows.comparison import compare
    from .workflows.converge import converge
    from .workflows.dos import dos
    from .workflows.job import run
    from .workflows.md import md
    from .workflows.phonons import phonons
    from .workflows.potential import potential
    from .workflows.relax import relax
    from .workflows.restart import restart
    from .workflows.solve import solve

# Imported on first use, so that the optimiser and `ksafbb --help` do without PySCF.
_HOMES = {
    "afbb": ".gaussian.adapter.mixin",
    "bands": ".workflows.bands",
    "charges": ".workflows.charges",
    "compare": ".workflows.comparison",
    "converge": ".workflows.converge",
    "dos": ".workflows.dos",
    "md": ".workflows.md",
    "minimize": ".stiefel.minimize",
    "nearest_correlation": ".problems.correlation",
    "phonons": ".workflows.phonons",
    "pseudo_tables": ".pseudo.store",
    "potential": ".workflows.potential",
    "read": ".io.read",
    "relax": ".workflows.relax",
    "restart": ".workflows.restart",
    "run": ".workflows.job",
    "solve": ".workflows.solve",
}


def __getattr__(name: str) -> Any:
    if name == "ase":
        return importlib.import_module(".ase", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "ase"]
