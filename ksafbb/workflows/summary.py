"""A finished mean field as the plain data of a JSON file."""

import math
import warnings
from typing import Any

import numpy as np

OF_SLAB = ("homo", "mu", "is_metal", "vacuum_levels", "work_function", "work_function_remark")
_ATTRIBUTES = (
    "converged", "e_tot", "e_free", "e_zero", "scf_summary", "lumo", "gap", "magnetic_moment",
    "magnetic_moments", "residual", "feasibility", "cycles", "evaluations", "xc", "pseudopotentials",
    "missing_pseudopotentials", "ecut", "ecut_density", "occupation_matrices", "mo_energy", "mo_occ",
    "history", "penalty", *OF_SLAB,
)  # fmt: skip


def plain(value: Any) -> Any:
    """Convert arrays to lists, complex numbers to pairs, and what is not finite to None, as strict JSON needs."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarise(mean_field: Any, names: tuple[str, ...] = _ATTRIBUTES) -> dict[str, Any]:
    """Collect the results, by the names of their attributes."""
    # Not hasattr(mean_field, name): to look for a missing attribute, PySCF imports all its modules.
    present = [name for name in names if name in vars(mean_field) or hasattr(type(mean_field), name)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # work_function_remark says the same
        return {name: plain(getattr(mean_field, name)) for name in present}
