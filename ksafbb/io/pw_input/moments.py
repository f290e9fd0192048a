"""Converts between the atoms' initial moments and pw.x's starting_magnetization, angle1 and angle2."""

import numpy as np
from numpy.typing import NDArray

from .record import PwInput


def directions_of(polar: NDArray, azimuth: NDArray) -> NDArray:
    """Return the unit vectors at these angles, in degrees, from z and from x about z. Axes: (..., xyz)."""
    theta, phi = np.radians(polar), np.radians(azimuth)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1).round(15) + 0.0


def angles_of(moments: NDArray) -> NDArray:
    """Invert `directions_of`, for vectors of any length. Axes: (..., 2)."""
    x, y, z = np.moveaxis(moments + 0.0, -1, 0)
    return np.degrees(np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)], axis=-1))


def stated_angles(pw: PwInput) -> NDArray:
    """Return angle1 and angle2 of each species."""
    system = pw.system
    return np.array([[system.angle1.get(n, 0.0), system.angle2.get(n, 0.0)] for n in range(1, len(pw.species) + 1)])


def starting_moments(pw: PwInput) -> NDArray:
    """Return each species' initial moment in electrons, as a vector if spin is noncollinear.

    The values are shares of the valence, unless one is beyond 1: all are then moments, as in pw.x since 7.3.
    """
    stated = pw.system.starting_magnetization if pw.system.has_spin else {}
    pairs = [(stated.get(index, 0.0), one) for index, one in enumerate(pw.species, 1)]
    if any(abs(value) > 1 for value, _ in pairs):
        sizes = np.array([max(-one.valence, min(value, one.valence)) for value, one in pairs])
    else:
        sizes = np.array([value and value * one.valence for value, one in pairs])
    return sizes[:, None] * directions_of(*stated_angles(pw).T) if pw.system.has_spinors else sizes
