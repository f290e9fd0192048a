"""Kohn-Sham ground states by direct minimisation, with the adaptive feasible Barzilai-Borwein method.

The names in `__all__` and `ksafbb.ase.AFBB` are the public interface. The modules behind them are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["afbb", "minimize", "nearest_correlation", "read", "restart", "solve"]

if TYPE_CHECKING:
    from .api import solve
    from .formats import read
    from .gaussian.mixin import afbb
    from .problems.correlation import nearest_correlation
    from .resume import restart
    from .stiefel.minimize import minimize

# Imported on first use, so that the optimiser and `ksafbb --help` do without PySCF.
_HOMES = {
    "afbb": ".gaussian.mixin",
    "minimize": ".stiefel.minimize",
    "nearest_correlation": ".problems.correlation",
    "read": ".formats",
    "restart": ".resume",
    "solve": ".api",
}


def __getattr__(name: str) -> Any:
    if name == "ase":
        return importlib.import_module(".ase", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "ase"]
