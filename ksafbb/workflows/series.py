"""What a relaxation and a trajectory share, as series of geometries: their start, checkpoint and warnings."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..io.checkpoint import file
from ..io.checkpoint.origin import describe_guess
from ..io.checkpoint.saver import Saver
from ..io.reuse import Start
from ..planewave.calculation import checkpointing
from ..planewave.calculation.mean_field import PlaneWaveKS
from .relaxation.surface import Surface


@contextmanager
def warning_once() -> Iterator[None]:
    """Show each warning once, though every geometry repeats it with other numbers."""
    show, seen = warnings.showwarning, set()

    def show_new(message: Warning | str, *details: Any) -> None:
        if (text := re.sub(r"[\d.]+", "", str(message))) not in seen:
            seen.add(text)
            show(message, *details)

    warnings.showwarning = show_new  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


def start_of(mean_field: Any, saver: Saver | None) -> Start:
    """Describe how the first geometry is to begin."""
    starts = mean_field.starts if isinstance(mean_field.starts, int) else 1
    return Start(describe_guess(mean_field.init_guess, saver.files if saver else ()), starts)


def _is_in_search(checkpoint: Path, plane_waves: bool) -> bool:
    """Tell whether a checkpoint holds a geometry that may not yet have chosen among its starts."""
    if plane_waves:
        return checkpointing.has_starts_left(checkpoint)
    _, (controls,) = file.read(checkpoint, "controls")
    return json.loads(controls)["starts"] not in ("auto", 1)


def take_up_checkpoint(surface: Surface, saver: Saver) -> bool:
    """Go on from the series' saved orbitals, and so in the minimum that it has followed. Returns whether it can."""
    mean_field, problem = surface.mean_field, None
    if _is_in_search(saver.path, isinstance(mean_field, PlaneWaveKS)):
        return False
    if isinstance(mean_field, PlaneWaveKS):
        structure, settings = checkpointing.saved_problem(saver.path)
        problem = structure, replace(settings, external=mean_field.settings.external)  # which may be a function
    surface.follow(problem)
    saver.follows, mean_field.init_guess = True, saver.path
    return True
