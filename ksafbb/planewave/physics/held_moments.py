"""Defines the penalties that hold magnetic moments: a strength times the square of a deviation from each target."""

from dataclasses import dataclass

import numpy as np

from ...core.options import Physics
from ...core.structure import Structure
from ...stiefel.algebra import Array

_STRENGTH = 0.05  # hartree
_LEAST = 1e-6  # electrons: a shorter moment has no direction
_Z = np.array([0.0, 0.0, 1.0])


def _unit(vectors: Array) -> tuple[Array, Array]:
    """Return the vectors' directions and their lengths, which are kept from zero."""
    lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), _LEAST)
    return vectors / lengths, lengths


@dataclass(frozen=True, eq=False)
class HeldMoments:
    """Says what is held, of the atoms' moments or of the cell's."""

    kind: str  # as the option hold_moments
    strength: float
    targets: Array  # (atom, xyz), or one row for the cell

    @classmethod
    def of(cls, structure: Structure, options: Physics) -> "HeldMoments | None":
        if not (kind := options.hold_moments):
            return None
        if not options.noncollinear or not structure.moment_vectors.any():
            raise ValueError("hold_moments needs initial moments, and noncollinear spin or spin_orbit")
        targets = structure.moment_vectors
        targets = targets.sum(axis=0, keepdims=True) if kind.startswith("net") else targets
        if options.hold_targets and len(options.hold_targets) != len(targets):
            raise ValueError(f"the job holds {len(options.hold_targets)} moments, and there are {len(targets)}")
        targets = np.array(options.hold_targets or targets)
        if not kind.endswith(("vector", "vectors")) and np.linalg.norm(targets) < _LEAST:
            raise ValueError(f"hold_moments={kind!r} needs a net moment, and the initial ones cancel: use 'directions'")
        return cls(kind, options.hold_strength or _STRENGTH, targets)

    @property
    def is_net(self) -> bool:
        return self.kind.startswith("net")

    @property
    def is_polar(self) -> bool:
        return "polar" in self.kind

    def penalty(self, moments: Array) -> tuple[float, Array]:
        """Return the penalty, and its derivatives by the moments. A zero target has no direction, and is left free."""
        aims, is_held = _unit(self.targets)[0], self.targets.any(axis=1, keepdims=True)
        if self.is_polar:
            directions, lengths = _unit(moments)
            deviations = (directions - aims)[:, 2:] * is_held  # of the cosine
            halves = (_Z - directions[:, 2:] * directions) / lengths
            if self.is_net:  # of the angle itself, as in pw.x
                sines = np.hypot(*directions[:, :2].T)[:, None]
                deviations = np.arctan2(sines, directions[:, 2:]) - np.arccos(aims[:, 2:].clip(-1, 1))
                halves /= -np.maximum(sines, 1e-12)
            halves *= deviations
        elif "direction" in self.kind:  # the part across the target
            halves = deviations = (moments - aims * np.sum(aims * moments, axis=1, keepdims=True)) * is_held
        else:
            halves = deviations = moments - self.targets
        return self.strength * float(np.sum(deviations**2)), 2 * self.strength * halves

    def is_kept_by(self, on_moments: Array, atom_images: Array) -> Array:
        """Tell which operations leave the penalty as it is, from what they do to a moment and to the atoms."""
        images = self.targets[np.zeros((len(on_moments), 1), int) if self.is_net else atom_images]
        kept = abs(self.targets @ on_moments.swapaxes(1, 2) - images).max(axis=(1, 2)) < 1e-5
        return kept & (abs(on_moments[:, 2, 2]) > 1 - 1e-9) if self.is_polar else kept
