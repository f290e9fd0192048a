"""Lets pickle find the classes of release 0.1.0, whose pickles name the private modules of that time.

Each module that has gone gets a stand-in in `sys.modules`, which imports a class from its present home on demand.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each module that has gone, where its pickled classes and functions are now.
_PLANE_WAVE_HOMES: dict[str, dict[str, str]] = {
    "checkpoint": {},
    "checkpoint.saver": {"Saver": "io.checkpoint.saver.Saver"},
    "common": {},
    "common.structure": {"Structure": "core.structure.Structure"},
    "planewave.density": {name: f"planewave.energy.density.{name}" for name in ("Density", "Potential")},
    "planewave.hamiltonian": {"Energy": "planewave.energy.hamiltonian.Energy"},
    "planewave.meanfield": {
        name: f"planewave.calculation.mean_field.{name}" for name in ("PlaneWaveKS", "Scanner", "Gradients")
    },
    "planewave.result": {"GroundState": "planewave.calculation.result.GroundState"},
    "planewave.search": {"Minimum": "planewave.calculation.search.Minimum"},
    "planewave.settings": {"Settings": "planewave.physics.settings.Settings"},
    "planewave.guess.warm": {"Donor": "planewave.guess.warm_start.WarmStart"},
    "planewave.space": {},
    "planewave.space.field": {"Field": "planewave.fields.field.Field"},
    "planewave.space.grid": {"Grid": "planewave.fields.grid.Grid"},
    "planewave.space.symmetry": {"Operations": "symmetry.space_group.Operations"},
    "statements": {"Follower": "workflows.statements.Follower"},
}
# What builds an object from the plain data of a later pickle.
_BUILDERS = {
    "plane-wave result": "planewave.calculation.mean_field.from_pickle",
    "plane-wave gradients": "planewave.calculation.mean_field.gradients_from_pickle",
    "follower": "workflows.statements.follower_from_pickle",
}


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
        return _load(self._homes[name])


def _load(home: str) -> Any:
    module, _, attribute = home.rpartition(".")
    return getattr(importlib.import_module(f".{module}", __package__), attribute)


def rebuild(kind: str, tree: dict[str, Any]) -> Any:
    """Build an object from plain data. Pickles name this function, so it must stay here."""
    return _load(_BUILDERS[kind])(tree)


def register() -> None:
    """Make the former modules importable. All their names lie within this package."""
    for name, homes in (_PLANE_WAVE_HOMES | _GAUSSIAN_HOMES).items():
        sys.modules.setdefault(f"{__package__}.{name}", _FormerModule(f"{__package__}.{name}", homes))
