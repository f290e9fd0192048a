"""Converts a saved density between collinear and noncollinear spin, as pw.x does for the force theorem."""

import warnings

import numpy as np

from ...core.spin_angle import PAULI
from ...io.pw_save.folder import SavedDensity
from ...stiefel.algebra import Array
from ..spin import SpinLayout

_NO_MOMENT = 1e-7  # electrons / bohr^3, in a Fourier component


def _along(axis: Array, charge: Array, magnetisation: Array) -> Array:
    return np.concatenate([charge[None], np.multiply.outer(axis, magnetisation)])


def _as_spinors(saved: SavedDensity, axis: Array) -> SavedDensity:
    """Turn any magnetisation from z to `axis`."""
    charge, paw, hubbard = saved.charge, saved.paw, saved.hubbard
    if len(charge.values) == 2:
        charge = charge._replace(values=_along(axis, *charge.values))
    if paw is not None:
        paw = _along(axis, paw.sum(axis=0), paw[0] - paw[-1])
    if hubbard is not None:
        mean, half_split = (hubbard[:, 0] + hubbard[:, -1]) / 2, (hubbard[:, 0] - hubbard[:, -1]) / 2
        spin = np.tensordot(axis, PAULI, 1).T.reshape(4, 1, 1)
        hubbard = np.eye(2).reshape(4, 1, 1) * mean[:, None] + spin * half_split[:, None]
    return SavedDensity(charge, None, paw, hubbard)


def for_layout(saved: SavedDensity, has_spinors: bool, spin: SpinLayout, axis: Array) -> SavedDensity:
    """Adapt a density, whose run `has_spinors` or not, to a job's kind of spin. Collinear moments turn to `axis`.

    Raises:
        ValueError: if a collinear job meets a noncollinear magnetisation.
    """
    is_magnetic = abs(saved.charge.values[1:]).max(initial=0.0) > _NO_MOMENT
    if spin.spinor == 2:
        if is_magnetic and not spin.is_polarised:
            warnings.warn(
                "the saved magnetisation is left out, since the job has no starting_magnetization", stacklevel=2
            )
        return saved if has_spinors else _as_spinors(saved, axis)
    if not has_spinors:
        return saved
    if is_magnetic:
        raise ValueError("the saved magnetisation is noncollinear, and this job lacks noncolin")
    paw = None if saved.paw is None else saved.paw[:1]
    hubbard = None if saved.hubbard is None else saved.hubbard[:, [0, 3]].real.mean(axis=1, keepdims=True)
    return SavedDensity(saved.charge._replace(values=saved.charge.values[:1]), None, paw, hubbard)
