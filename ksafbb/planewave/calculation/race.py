"""Decides which trials of orbital orders are worth more steps, by racing their descents against each other.

Trials with the same numbers of electrons start with nearly the same error, and so they can be compared step by step,
long before any has converged. All others are compared by the energy that they may still reach.
"""

from collections.abc import Mapping, Sequence

import numpy as np

Course = Sequence[Sequence[float]]  # the energy and the residual at each step of a trial
Paces = dict[str, list[float]]  # by configuration: the lowest energy that any trial had reached at each step

_RANKED, _ROUGH = 0.01, 0.1  # residuals for one open shell: at which a trial ends, and at which its fall can be bounded
LOWER = 2e-5  # hartree for each open shell, which single precision resolves
_SCREENING_STEPS = 2
_FALL = 3.0  # times the squared residual: more than a trial still falls. About 0.5 is usual
# By how much a trial may gain on a like one: hartree times its residual, or times the square if that gives more.
_GAIN, _EARLY_GAIN = 0.015, 0.12
_UNSCREENED = 2.0  # times as much, in its first steps


def configuration(order: Mapping[str, list]) -> str:
    """Name the numbers of electrons of each spin in an order's shells."""
    return str([np.trace(matrices, axis1=1, axis2=2).round().astype(int).tolist() for matrices in order.values()])


def is_screened(course: Course) -> bool:
    """Tell whether a trial has gone far enough to be compared with its like."""
    return len(course) > _SCREENING_STEPS


def lowest_energy(course: Course) -> float:
    return min(energy for energy, _ in course)


def is_ranked(course: Course, shells: int) -> bool:
    return course[-1][1] < _RANKED * shells**0.5


def is_lost(course: Course, shells: int, pace: Sequence[float], lowest: float) -> bool:
    """Tell whether a trial cannot get below the `lowest` energy, or has fallen behind the `pace` of its like."""
    energy, residual = min(map(tuple, course))
    if residual < _ROUGH * shells**0.5 and energy - _FALL * residual**2 > lowest:
        return True
    gain = max(_GAIN * shells**0.5 * residual, _EARLY_GAIN * residual**2)
    return bool(pace) and energy - gain * (1 if is_screened(course) else _UNSCREENED) > min(pace[: len(course)])


def with_course(pace: Sequence[float], course: Course) -> list[float]:
    """Return the pace after a further trial."""
    energies = [energy for energy, _ in course]
    steps = range(1, max(len(pace), len(energies)) + 1)
    return [min([*pace[:step], *energies[:step]]) for step in steps]
