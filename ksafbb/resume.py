"""`restart`: the mean field that a checkpoint describes, run to its end."""

import json
import os
from pathlib import Path
from typing import Any

from .checkpoint import file
from .common import checks, controls
from .gaussian import recipe
from .gaussian import record as gaussian_record
from .gaussian.mixin import afbb
from .planewave import record as plane_wave_record
from .planewave.meanfield import PlaneWaveKS

_OPTIONS = ("conv_tol", "conv_tol_grad", "max_cycle", "max_memory", "callback", "verbose")


def restart(path: str | os.PathLike, **options: Any) -> Any:
    """Go on with the run in a checkpoint, saving to the same file, and return the mean field as `solve` does.

    Keyword Args:
        conv_tol, conv_tol_grad, max_memory: as in `solve`. By default those of the saved run.
        max_cycle: the most iterations from here on.
        callback, verbose: as in `solve`.
    """
    mean_field = reopen(path, options)
    mean_field.kernel()
    return mean_field


def reopen(path: str | os.PathLike, options: dict[str, Any]) -> Any:
    """The mean field, ready to run."""
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"restart takes no option {name!r}: the file fixes all but {', '.join(_OPTIONS)}")
    path, options = checks.path("path", path), controls.checked(options)
    kind, (system, saved) = file.read(path, "system", "controls")
    with file.interpreting(path):
        saved = json.loads(saved)
        mean_field = _BUILDERS[kind](path, system, saved)
        # A run that a low limit stopped should not meet it again.
        saved["max_cycle"] = max(saved["max_cycle"], mean_field.max_cycle)
        for name, value in (controls.checked({name: saved[name] for name in controls.SAVED}) | options).items():
            setattr(mean_field, name, value)
    mean_field._attach(path)
    return mean_field


def _plane_waves(path: Path, system: file.Tree, saved: dict[str, Any]) -> PlaneWaveKS:
    return PlaneWaveKS(*plane_wave_record.rebuild(system))


def _gaussian(path: Path, system: file.Tree, saved: dict[str, Any]) -> Any:
    method = json.loads(system["method"])
    if method["customised"]:
        raise gaussian_record.customised_error(path, ", ".join(method["customised"]))
    mean_field = recipe.build_method(recipe.build_molecule(json.loads(system["molecule"])), method)
    return afbb(mean_field, saddle_search=saved["saddle_search"])


_BUILDERS = {plane_wave_record.KIND: _plane_waves, gaussian_record.KIND: _gaussian}
