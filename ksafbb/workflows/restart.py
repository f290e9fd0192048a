"""`restart`: the mean field that a checkpoint describes, run to its end."""

import json
import os
from pathlib import Path
from typing import Any

from ..core import checks
from ..core.options import RESTARTING, SAVED, checked
from ..io.checkpoint import file
from ..io.task import Task
from ..parallel.processes import failing_together
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.calculation.occupation_control import DECLINED
from .defaults import Setup
from .request import Listener
from .saving import Saving
from .statements import Follower


def restart(path: str | os.PathLike, *, max_seconds: float | None = None, **options: Any) -> Any:
    """Go on with the run in a checkpoint, saving to the same file, and return the mean field as `solve` does.

    Keyword Args:
        conv_tol, conv_tol_grad, max_memory: as in `solve`. By default those of the saved run.
        max_cycle: the most iterations from here on.
        callback, verbose: as in `solve`.
        max_seconds: after which the run saves, and TimeoutError is raised.
    """
    with failing_together():
        return run_checkpoint(path, options, max_seconds, Listener())


def run_checkpoint(
    path: str | os.PathLike, options: dict[str, Any], max_seconds: float | None, listener: Listener
) -> Any:
    """Go on with the run in a checkpoint, and tell the listener how it goes."""
    mean_field = reopen(path, options)
    listener.prepared(Setup(mean_field))
    with Saving(mean_field, Task(), max_seconds).watching(mean_field, listener.iteration):
        mean_field.kernel()
    return mean_field


def reopen(path: str | os.PathLike, options: dict[str, Any]) -> Any:
    """Rebuild the mean field that a checkpoint describes, ready to run."""
    for name in options:
        if name not in RESTARTING:
            raise TypeError(f"restart takes no option {name!r}: the file fixes all but {', '.join(RESTARTING)}")
    path, options = checks.path("path", path), checked(options)
    kind, (system, saved) = file.read_together(path, "system", "controls")
    with file.interpreting(path):
        saved = json.loads(saved)
        mean_field = _BUILDERS[kind](path, system, saved)
        # A run that a low limit stopped should not meet it again.
        saved["max_cycle"] = max(saved["max_cycle"], mean_field.max_cycle)
        for name, value in (checked({name: saved[name] for name in SAVED}) | options).items():
            setattr(mean_field, name, value)
    mean_field._attach(path)
    return mean_field


def _plane_waves(path: Path, system: file.Tree, saved: dict[str, Any]) -> PlaneWaveKS:
    checkpointing.check_fingerprint(path, system, saved)
    mean_field = PlaneWaveKS(*checkpointing.rebuild(path, system), Follower())
    if (saved.get("search", {}).get("orbital") or {}).get("stage") == DECLINED:
        vars(mean_field)["starts"] = 1
    return mean_field


def _gaussian(path: Path, system: file.Tree, saved: dict[str, Any]) -> Any:
    from ..gaussian.adapter.mixin import afbb  # PySCF is slow to import
    from ..gaussian.checkpoint import description
    from ..gaussian.checkpoint.recorder import SAVED_KEYWORDS, customised_error

    method = json.loads(system["method"])
    if method["customised"]:
        raise customised_error(path, ", ".join(method["customised"]))
    mean_field = description.build_method(description.build_molecule(json.loads(system["molecule"])), method)
    return afbb(mean_field, **{name: saved.get(name) for name in SAVED_KEYWORDS})


_BUILDERS = {checkpointing.KIND: _plane_waves, "gaussian": _gaussian}
