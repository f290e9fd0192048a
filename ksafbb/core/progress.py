"""The record of a run that users see."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from ..stiefel.state import Step

_HEADING = f"{'step':>5} {'energy / Ha':>20} {'change':>10} {'residual':>10} {'evaluations':>11} {'seconds':>9}"


def history_of(steps: Sequence[Step]) -> list[dict[str, Any]]:
    return [
        {"energy": step.value, "residual": step.residual, "evaluations": step.evaluations, "seconds": step.seconds}
        for step in steps
    ]


class Printer:
    """Prints the newest step of a history as a row of a table."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream, self._heading, self._rounding = stream, _HEADING + "\n", 0.0

    def __call__(self, history: Sequence[dict[str, Any]], rounding: float = 0.0) -> None:
        """Print the last step. An energy with a `rounding` error is rounded up to the digits that are sure."""
        step, digits = history[-1], int(min(max(-math.log10(rounding), 0), 10)) if rounding else 10
        energy = math.ceil((step["energy"] + rounding) * 10**digits) / 10**digits if rounding else step["energy"]
        change = step["energy"] - history[-2]["energy"] if len(history) > 1 else 0.0
        shown = f"{change:10.2e}" if abs(change) > max(rounding, self._rounding) else " " * 10
        figures = f"{shown} {step['residual']:10.2e} {step['evaluations']:11d} {step['seconds']:9.2f}"
        row = f"{len(history) - 1:5d} {f'{energy:.{digits}f}' + ' ' * (10 - digits):>20} {figures}"
        print(self._heading + row, file=self._stream, flush=True)
        self._rounding = rounding
        self._heading = ""


def warn_unconverged(reason: str, cycles: int, residual: float) -> None:
    warnings.warn(
        f"not converged after {cycles} cycles, since {reason}. The best point, with residual {residual:.1e}, is kept",
        stacklevel=4,
    )
