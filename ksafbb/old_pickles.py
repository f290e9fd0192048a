"""Lets pickle find the classes of release 0.1.0, whose pickles name the private modules of that time.

Each module that has gone gets a stand-in in `sys.modules`, which imports a class from its present home on demand.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each module that has gone, where its pickled classes and functions are now.
_PLANE_WAVE_HOMES: dict[str, dict[str, str]] = {}


_GAUSSIAN_HOMES: dict[str, dict[str, str]] = {
    "checkpoint.saver": {"Saver": "io.checkpoint.saver.Saver"},
    "gaussian.layers": {"blank": "gaussian.adapter.mixin.empty_mean_field"},
    "gaussian.minima": {"Minimum": "gaussian.solver.minima.Minimum"},
    "gaussian.mixin": {
        "AFBB": "gaussian.adapter.mixin.AFBB",
        "afbb": "gaussian.adapter.mixin.afbb",
        "_rewrap": "gaussian.adapter.mixin.afbb_with_attributes",
    },
}


class _FormerModule(ModuleType):
    def __init__(self, name: str, homes: dict[str, str]) -> None:
        super().__init__(name)
        self._homes = homes

    def __getattr__(self, name: str) -> Any:
        if name not in self._homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = self._homes[name].rpartition(".")
        return getattr(importlib.import_module(f".{module}", __package__), attribute)


def register() -> None:
    """Make the former modules importable. All their names lie within this package."""
    for name, homes in (_PLANE_WAVE_HOMES | _GAUSSIAN_HOMES).items():
        sys.modules.setdefault(f"{__package__}.{name}", _FormerModule(f"{__package__}.{name}", homes))
