"""Fills levels as pw.x does: to a fixed number of bands, with smearing, or by one of its three tetrahedron methods."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ...core.ensemble import Ensemble
from ...core.smearing import SHAPES
from ...io.pw_save.record import Levels, Method, Setup
from ...stiefel.algebra import Array
from ...symmetry import kpoints
from .describe import SMEARINGS

_SHAPES = {theirs: SHAPES[ours] for ours, theirs in SMEARINGS.items()}
_BLOECHL_DIAGONAL = (1, -1, 1)  # of each cell of the mesh, whatever its length
_EXACT_COUNT = 1e-10  # electrons


def _stencil() -> Array:
    """Return Kawamura's 20 points in and around a tetrahedron, in terms of its corners (PRB 89, 094515, 2014)."""
    corner = np.eye(4, dtype=int)
    beyond = [2 * corner - np.roll(corner, step, axis=1) for step in (1, 2, 3)]
    return np.vstack([corner, *beyond, np.roll(corner, 3, axis=1) - corner + np.roll(corner, 1, axis=1)])


@cache
def optimised_corners() -> Array:
    """Return the matrix from the levels at those points to the corners of the best linear fit to their cubic."""
    powers = np.array([power for power in itertools.product(range(4), repeat=4) if sum(power) == 3])
    factorials = np.array([1, 1, 2, 6, 24])
    # The mean over a tetrahedron of a product of powers n of barycentric coordinates is 3! prod(n!) / (3 + sum(n))!.
    moments = factorials[powers + np.eye(4, dtype=int)[:, None]].prod(axis=2) * 6 / 5040
    to_cubic = np.linalg.inv(np.prod(_stencil()[:, None] ** powers, axis=2))
    return np.linalg.solve((1 + np.eye(4)) / 20, moments @ to_cubic)


def _tetrahedra(setup: Setup) -> tuple[Array, Array]:
    """Return the k-points that each tetrahedron draws on, and the matrix from their levels to its corners'."""
    sampling, kind = setup.sampling, setup.method.occupations
    own = setup.group.star_keys(sampling.used.points)
    whole = setup.group.star_keys(kpoints.regular(sampling.mesh, sampling.shift).points)
    mesh = np.argsort(own)[np.searchsorted(np.sort(own), whole)].reshape(sampling.mesh)
    diagonals = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1], [1, 1, 1]])
    lengths = np.linalg.norm(diagonals / sampling.mesh @ setup.crystal.reciprocal, axis=1)
    signs = _BLOECHL_DIAGONAL if kind == "tetrahedra" else diagonals[lengths.round(9).argmin()]
    stencil, fit = (_stencil(), optimised_corners()) if kind == "tetrahedra_opt" else (np.eye(4, dtype=int), np.eye(4))
    walks = [np.cumsum([np.zeros(3, int), *steps], axis=0) for steps in itertools.permutations(np.diag(signs))]
    points = np.array([[np.roll(mesh, -offset, (0, 1, 2)).ravel() for offset in stencil @ walk] for walk in walks])
    return points.swapaxes(1, 2).reshape(-1, len(stencil)), fit


def _corner_weights(corners: Array, fermi_level: float) -> tuple[Array, Array]:
    """Return each sorted corner's share of a tetrahedron's filled part, and the density of states at the Fermi level.

    The formulas are those of Blöchl, Jepsen and Andersen, PRB 49, 16223, 1994, appendices B and C.
    """
    weights, density = np.zeros(corners.shape), np.zeros(len(corners))
    below = np.sum(corners <= fermi_level, axis=1)
    weights[below == 4] = 0.25
    for count, tip in ((1, 0), (3, 3)):  # the Fermi surface cuts off one corner
        e = corners[below == count]
        others = np.arange(4) != tip
        edges = e[:, others] - e[:, [tip]]
        cuts = (fermi_level - e[:, [tip]]) / edges
        part = np.insert(cuts, tip, 4 - cuts.sum(axis=1), axis=1) * cuts.prod(axis=1, keepdims=True) / 4
        weights[below == count] = part if count == 1 else 0.25 - part
        density[below == count] = 3 * cuts[:, :2].prod(axis=1) / abs(edges[:, 2])
    e1, e2, e3, e4 = corners[below == 2].T
    x1, x2, x3, x4 = fermi_level - e1, fermi_level - e2, e3 - fermi_level, e4 - fermi_level
    e31, e41, e32, e42 = e3 - e1, e4 - e1, e3 - e2, e4 - e2
    c1, c2, c3 = x1**2 / (4 * e41 * e31), x1 * x2 * x3 / (4 * e41 * e32 * e31), x2**2 * x4 / (4 * e42 * e32 * e41)
    weights[below == 2] = np.transpose(
        [
            c1 + (c1 + c2) * x3 / e31 + (c1 + c2 + c3) * x4 / e41,
            c1 + c2 + c3 + (c2 + c3) * x3 / e32 + c3 * x4 / e42,
            (c1 + c2) * x1 / e31 + (c2 + c3) * x2 / e32,
            (c1 + c2 + c3) * x1 / e41 + c3 * x2 / e42,
        ]
    )
    density[below == 2] = 3 * (e2 - e1 + 2 * x2 - (e31 + e42) * x2**2 / (e32 * e42)) / (e31 * e41)
    return weights, density


def _bisect(count: Callable[[float], float], wanted: float, low: float, high: float) -> float:
    """Stop at the first level that holds the electrons, which in a gap is where pw.x stops."""
    while True:
        middle = (low + high) / 2
        if abs(excess := count(middle) - wanted) < _EXACT_COUNT or middle in (low, high):
            return middle
        low, high = (middle, high) if excess < 0 else (low, middle)


def _by_tetrahedra(setup: Setup, energies: Array, filled: float) -> tuple[Array, float]:
    """Fill the levels of one reservoir, with axes (spin, k-point, band), to a sum of `filled` bands."""
    points, fit = _tetrahedra(setup)
    points, counts = np.unique(points, axis=0, return_counts=True)
    bands = energies.swapaxes(0, 1).reshape(energies.shape[1], -1)
    corners = np.stack([band[points] @ fit.T for band in bands.T]).reshape(-1, 4)
    order, volumes = np.argsort(corners, axis=1), np.tile(counts / counts.sum(), bands.shape[1])
    corners = np.take_along_axis(corners, order, axis=1)

    def count(level: float) -> float:
        full, cut = corners[:, 3] <= level, (corners[:, 0] <= level) & (level < corners[:, 3])
        return float(volumes[full].sum() + volumes[cut] @ _corner_weights(corners[cut], level)[0].sum(axis=1))

    fermi_level = _bisect(count, filled, float(energies.min()), float(energies.max()))
    weights, density = _corner_weights(corners, fermi_level)
    if setup.method.occupations == "tetrahedra":  # Blöchl's correction for the curvature of the bands
        weights += density[:, None] / 40 * (corners.sum(axis=1, keepdims=True) - 4 * corners)
    np.put_along_axis(weights, order, weights * volumes[:, None], axis=1)
    shares = [np.bincount(points.ravel(), (part @ fit).ravel(), len(bands)) for part in np.split(weights, len(bands.T))]
    sizes = np.bincount(points[:, :4].ravel(), counts.repeat(4), len(bands)) / (4 * counts.sum())
    occupations = np.divide(shares, np.where(sizes > 0, sizes, 1.0))
    return occupations.reshape(len(energies), -1, len(bands)).swapaxes(1, 2), fermi_level


def _filled_bands(method: Method) -> list[float]:
    """Return the number of full bands in each reservoir. With a free moment, both spins make one."""
    if method.fixed_moment is None:
        return [method.electrons / method.capacity]
    return [(method.electrons + sign * method.fixed_moment) / 2 for sign in (1, -1)]


def _by_counting(method: Method, energies: Array, waves: Array) -> Levels:
    counts = _filled_bands(method)
    if method.fixed_moment is None:
        counts = [counts[0] / method.spins] * method.spins
    full = np.broadcast_to(
        np.arange(energies.shape[2]) < np.floor(np.array(counts)[:, None, None] + 0.5), energies.shape
    )
    tops = [float(levels[mask].max(initial=levels.min())) for levels, mask in zip(energies, full, strict=True)]
    homo, lumo = float(energies[full].max()), None if full.all() else float(energies[~full].min())
    return Levels(energies, full * 1.0, waves, (homo,) if method.fixed_moment is None else tuple(tops), homo, lumo)


def _as_stated(stated: Sequence[Sequence[float]], capacity: int, energies: Array, waves: Array) -> Levels:
    bands = energies.shape[2]
    rows = np.array([[*row, *[0.0] * bands][:bands] for row in stated]) / capacity
    shares = np.broadcast_to(rows[:, None], energies.shape)
    homo, empty = float(energies[shares > 0].max()), energies[shares == 0]
    return Levels(energies, shares, waves, (homo,), homo, float(empty.min()) if empty.size else None)


def fill(setup: Setup, energies: Array, sizes: Array, fermi_levels: tuple[float, ...] = ()) -> Levels:
    """Occupy levels with axes (spin, k-point, band). A path has no Fermi level of its own, and takes `fermi_levels`.

    `sizes` counts the plane waves in each k-point's whole sphere.
    """
    method, weights = setup.method, setup.sampling.used.weights
    waves, filled = (sizes + 1) // 2 if method.gamma_only else sizes, _filled_bands(method)
    if method.stated_occupations:
        return _as_stated(method.stated_occupations, method.capacity, energies, waves)
    if method.occupations == "fixed":
        levels = _by_counting(method, energies, waves)
        return levels._replace(fermi_levels=fermi_levels or levels.fermi_levels)
    if fermi_levels:
        x = (energies - np.resize(fermi_levels, method.spins)[:, None, None]) / (method.width or 1.0)
        return Levels(energies, (x < 0) + bool(method.width) * _SHAPES[method.smearing].rest(x), waves, fermi_levels)
    if method.occupations == "smearing":
        reservoirs = [spin % len(filled) for spin in range(method.spins)]
        ensemble = Ensemble(
            method.width, 1, [weights] * method.spins, reservoirs, filled, smearing=_SHAPES[method.smearing]
        )
        filling = ensemble.fill_levels([*energies])
        return Levels(energies, np.array(filling.occupations), waves, tuple(filling.fermi_levels))
    parts = [_by_tetrahedra(setup, *pair) for pair in zip(np.split(energies, len(filled)), filled, strict=True)]
    return Levels(energies, np.concatenate([part[0] for part in parts]), waves, tuple(part[1] for part in parts))
