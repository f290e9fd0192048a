"""The record of a run that users see."""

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
        self._stream, self._heading = stream, _HEADING + "\n"

    def __call__(self, history: Sequence[dict[str, Any]]) -> None:
        step = history[-1]
        change = f"{step['energy'] - history[-2]['energy']:10.2e}" if len(history) > 1 else " " * 10
        figures = f"{step['residual']:10.2e} {step['evaluations']:11d} {step['seconds']:9.2f}"
        print(
            f"{self._heading}{len(history) - 1:5d} {step['energy']:20.10f} {change} {figures}",
            file=self._stream,
            flush=True,
        )
        self._heading = ""


def warn_unconverged(reason: str, cycles: int, residual: float) -> None:
    warnings.warn(
        f"not converged after {cycles} cycles, since {reason}. The best point, with residual {residual:.1e}, is kept",
        stacklevel=4,
    )
