"""The record of a run that users see."""

from collections.abc import Sequence
from typing import Any

from ..stiefel.state import Step

SOLVERS = ("afbb", "afbb-plain", "scf")
HEADING = f"{'step':>5} {'energy / Ha':>20} {'change':>10} {'residual':>10} {'evaluations':>11} {'seconds':>9}"


class ConvergenceWarning(UserWarning):
    pass


def history_of(steps: Sequence[Step]) -> list[dict[str, Any]]:
    return [
        {"energy": step.value, "residual": step.residual, "evaluations": step.evaluations, "seconds": step.seconds}
        for step in steps
    ]


def last_line(history: Sequence[dict[str, Any]]) -> str:
    """A row under HEADING."""
    step = history[-1]
    change = f"{step['energy'] - history[-2]['energy']:10.2e}" if len(history) > 1 else " " * 10
    return (
        f"{len(history) - 1:5d} {step['energy']:20.10f} {change} {step['residual']:10.2e} "
        f"{step['evaluations']:11d} {step['seconds']:9.2f}"
    )
