"""The part of a space group that Quantum ESPRESSO's programs can use, and the k-points as pw.x lists them.

Those programs know only rotations about the standard cubic and hexagonal axes, and fractional translations that fit
an FFT grid. In a supercell they use no translation at all.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..core.structure import Mesh
from ..stiefel.algebra import Array
from . import kpoints, space_group
from .kmesh_choice import star_keys
from .kpoints import KPoints
from .magnetic import SpinGroup
from .space_group import IDENTITY, Operations
from .unfolding import Image

# Angles and axes in pw.x's order. Its names for them are part of the XML.
_CUBIC = (
    (180, "0,0,1 0,1,0 1,0,0 1,1,0 1,-1,0"),
    (90, "0,0,-1 0,0,1"),
    (180, "1,0,1 -1,0,1"),
    (90, "0,1,0 0,-1,0"),
    (180, "0,1,1 0,1,-1"),
    (90, "-1,0,0 1,0,0"),
    (120, "-1,-1,-1 -1,1,1 1,1,-1 1,-1,1 1,1,1 -1,1,-1 1,-1,-1 -1,-1,1"),
)
_HEXAGONAL = ((60, "0,0,1 0,0,-1"), (120, "0,0,1 0,0,-1"), (180, "1,-1,0 2,1,0 0,1,0 1,1,0"))
_HEXAGONAL_AXES = np.array([[1, 0, 0], [-0.5, np.sqrt(0.75), 0], [0, 0, 1]])
_WHOLE = 1e-6  # how far a rotation's entries may be from whole numbers
_SAME_PLACE = 1e-5  # in fractions of the lattice vectors
_TWELFTHS = (0, 2, 3, 4, 6)  # the sizes that a fractional translation's components may have


class Group(NamedTuple):
    operations: Operations  # of the crystal, the identity first
    lattice: Array  # the lattice's rotations, which begin with the crystal's
    names: list[str]  # of the lattice's rotations
    reversals: Array | None = None  # in a noncollinear magnet, whether each operation reverses time

    def on_kpoints(self, time_reversal: bool = True) -> Array:
        """Return the matrices that take a k-point to equivalent ones. A noncollinear magnet has no `time_reversal`."""
        rotations = self.operations.rotations
        if self.reversals is not None:
            return np.where(self.reversals[:, None, None], -rotations, rotations)
        return np.concatenate([rotations, -rotations]) if time_reversal else rotations

    def star_keys(self, points: Array, time_reversal: bool = True) -> Array:
        """Give equivalent k-points the same key."""
        return star_keys(points, self.on_kpoints(time_reversal), time_reversal=False)


def _rotation_about(axis: Array, degrees: float) -> Array:
    """Apply Rodrigues' formula."""
    cross, angle = np.cross(np.eye(3), axis / np.linalg.norm(axis)), np.radians(degrees)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


@cache
def _standard_rotations() -> dict[str, Array]:
    """Return the Cartesian matrices by name: the proper rotations, and then each times the inversion."""
    proper = {"identity": np.eye(3)}
    for frame, axes, table in (("cart.", np.eye(3), _CUBIC), ("cryst.", _HEXAGONAL_AXES, _HEXAGONAL)):
        for degrees, directions in table:
            for direction in directions.split():
                axis = np.array(direction.split(","), float) @ axes
                proper[f"{degrees:3d} deg rotation - {frame} axis [{direction}]"] = _rotation_about(axis, degrees)
    return proper | {"inversion" if name == "identity" else f"inv. {name}": -turn for name, turn in proper.items()}


def _lattice_rotations(cell: Array) -> dict[str, Array]:
    """Return those of the standard rotations that keep the lattice, as they act on fractional coordinates."""
    matrices = {name: np.linalg.solve(cell.T, turn @ cell.T) for name, turn in _standard_rotations().items()}
    kept = {name: w.round().astype(int) for name, w in matrices.items() if abs(w - w.round()).max() < _WHOLE}
    if space_group.is_group(Operations(np.array([*kept.values()]), np.zeros((len(kept), 3)))):
        return kept
    return {name: kept[name] for name in ("identity", "inversion")}


def atom_images(fractions: Array, kinds: Array, rotation: Array, translation: Array) -> Array | None:
    """Return the atom on which an operation puts each atom, or None if it does not map each species onto itself."""
    misses = (fractions @ rotation.T + translation)[:, None] - fractions
    meets = (abs(misses - misses.round()).max(axis=2) < _SAME_PLACE) & np.equal.outer(kinds, kinds)
    return meets.argmax(axis=1) if meets.any(axis=1).all() else None


def usable_group(cell: Array, fractions: Array, kinds: Array, candidates: Operations, symmorphic: bool) -> Group:
    """Select the operations that pw.x would keep. A `symmorphic` group has no fractional translations."""
    lattice = _lattice_rotations(cell)
    twelfths = 12 * (candidates.translations - np.ceil(candidates.translations - 0.5 - _SAME_PLACE))
    fits = (abs(twelfths - twelfths.round()) < 12 * _SAME_PLACE) & np.isin(abs(twelfths.round()), _TWELFTHS)
    pure = candidates.translations[(candidates.rotations == IDENTITY.rotations).all(axis=(1, 2))]
    is_supercell = sum(atom_images(fractions, kinds, np.eye(3), step) is not None for step in pure) > 1
    if symmorphic or is_supercell:
        fits &= twelfths.round() == 0

    steps: dict[str, Array] = {}
    for name, rotation in lattice.items():
        for step in twelfths[fits.all(axis=1) & (candidates.rotations == rotation).all(axis=(1, 2))].round() / 12:
            if atom_images(fractions, kinds, rotation, step) is not None:
                steps.setdefault(name, step)

    def operations(names: list[str]) -> Operations:
        return Operations(np.array([lattice[name] for name in names]), np.array([steps[name] for name in names]))

    without_steps = [name for name, step in steps.items() if not step.any()]
    names = next(names for names in ([*steps], without_steps, ["identity"]) if space_group.is_group(operations(names)))
    order = [*lattice]
    for place, name in enumerate(names):  # pw.x brings them to the front by swaps
        order[order.index(name)], order[place] = order[place], name
    return Group(operations(names), np.array([lattice[name] for name in order]), order)


def grid_factors(operations: Operations) -> Array:
    """Return the number that must divide an FFT grid along each axis, for the fractional translations to lie on it."""
    return np.lcm.reduce(12 // np.gcd((12 * operations.translations).round().astype(int), 12), axis=0)


def reduced_mesh(mesh: Mesh, shift: Mesh, rotations: Array, time_reversal: bool) -> KPoints:
    """Return the first point of each star of a Monkhorst-Pack mesh, with coordinates from -1/2 up to 1/2."""
    points = kpoints.regular(mesh, shift).points
    _, first, sizes = np.unique(star_keys(points, rotations, time_reversal), return_index=True, return_counts=True)
    points = points[np.sort(first)]
    return KPoints(points - (points > 0.5 - 1e-12), sizes[np.argsort(first)] / sizes.sum())


def split_stars(listed: KPoints, group: Group, time_reversal: bool) -> KPoints:
    """Split each point's star under the lattice's rotations into its stars under the crystal's.

    The listed points keep their places, and the new ones follow them.
    """
    shares = listed.weights / listed.weights.sum()
    if len(group.lattice) == len(group.operations.rotations) and not np.any(group.reversals):
        return KPoints(listed.points, shares)
    images = (listed.points @ np.linalg.inv(group.lattice).round()).swapaxes(0, 1)  # (point, rotation, 3)
    keys = group.star_keys(images, time_reversal)
    own, further = [], []
    for star, classes, share in zip(images, keys, shares, strict=True):
        _, first, sizes = np.unique(classes, return_index=True, return_counts=True)
        rows = np.column_stack([star[first], share * sizes / len(star)])[np.argsort(first)]
        own.append(rows[:1])
        further.append(rows[1:])
    rows = np.concatenate(own + further)
    return KPoints(rows[:, :3], rows[:, 3])


def is_same_sampling(first: KPoints, second: KPoints, group: Group) -> bool:
    """Tell whether two lists of k-points give each star the same weight."""
    _, stars = np.unique(group.star_keys(np.vstack([first.points, second.points])), return_inverse=True)
    differences = np.bincount(stars, np.concatenate([first.weights, -second.weights]))
    return bool(abs(differences).max() < 1e-9 and {*stars[: len(first.points)]} == {*stars[len(first.points) :]})


def find_images(sources: Array, symmetry: Operations | SpinGroup, targets: Array) -> list[Image | None]:
    """Find, for each target, the source k-point and the operation that give its orbitals. None if there is none."""
    rotations, translations = symmetry.operations if isinstance(symmetry, SpinGroup) else symmetry
    actions: list[Any] = [[(1, None), (-1, None)]] * len(rotations)
    if isinstance(symmetry, SpinGroup):
        actions = symmetry.spinor_images()
    origins: dict[int, tuple[int, int, int, Array | None]] = {}
    wanted, tried = kpoints.keys(targets).tolist(), set[bytes]()
    for operation in np.argsort((rotations != np.eye(3)).any(axis=(1, 2)), kind="stable"):
        for sign, spin in actions[operation]:
            if (matrix := sign * rotations[operation]).tobytes() not in tried:
                tried.add(matrix.tobytes())
                for source, key in enumerate(kpoints.keys(sources @ matrix).tolist()):
                    origins.setdefault(key, (source, operation, sign, spin))
        if all(key in origins for key in wanted):
            break

    def image(target: Array, source: int, operation: int, sign: int, spin: Array | None) -> Image:
        shift = np.round(sign * sources[source] @ rotations[operation] - target).astype(int)
        return Image(source, sources[source], rotations[operation], translations[operation], sign, shift, spin)

    found = [origins.get(key) for key in wanted]
    return [origin and image(target, *origin) for target, origin in zip(targets, found, strict=True)]
