"""The options that steer a run in either basis, checked."""

from collections.abc import Callable
from typing import Any

from . import checks

SOLVERS = ("afbb", "afbb-plain", "scf")


def _callable(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{name} must be a function of one argument, not {value!r}")
    return value


def _count(name: str, value: Any) -> int:
    return checks.whole(name, value, 0)


CONTROLS: dict[str, Callable[[str, Any], Any]] = {
    "solver": lambda name, value: checks.one_of(name, value, SOLVERS),
    "init_guess": lambda name, value: value,  # each basis has its own
    "seed": _count,
    "conv_tol": checks.positive,
    "conv_tol_grad": checks.positive,
    "max_cycle": _count,
    "max_memory": checks.positive,
    "checkpoint": checks.path,
    "callback": _callable,
    "verbose": lambda name, value: _count(name, 4 * value if isinstance(value, bool) else value),
}
SAVED = ("solver", "seed", "conv_tol", "conv_tol_grad", "max_cycle", "max_memory")  # in a checkpoint


def checked(controls: dict[str, Any]) -> dict[str, Any]:
    """Those that are not None."""
    return {name: CONTROLS[name](name, value) for name, value in controls.items() if value is not None}
