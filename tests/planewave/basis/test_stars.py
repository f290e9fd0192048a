"""Symmetrisation in Fourier space, compiled and in NumPy, against the average over the group in real space."""

import numpy as np
import pytest

from ksafbb.core.structure import Structure
from ksafbb.planewave.fields import wave_map
from ksafbb.planewave.fields.grid import Grid
from ksafbb.planewave.fields.stars import Stars, images_on_mesh
from ksafbb.symmetry.space_group import Operations, Symmetry

LATTICE, QUARTER_TURN = np.diag([5.0, 5.0, 7.0]), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize("way", ["compiled", "numpy"])
@pytest.mark.parametrize("rise", [0.0, 0.25], ids=["rotation", "screw"])
@pytest.mark.parametrize("has_flip", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_stars_average_over_the_group_on_both_grids(way, rise, has_flip, dtype, tolerance, monkeypatch):
    if way == "numpy":
        monkeypatch.setattr(wave_map, "library", lambda: None)
    turns = np.array([np.linalg.matrix_power(QUARTER_TURN, power) for power in range(4)])
    group = Operations(turns, np.outer(np.arange(4), [0, 0, rise]))
    flip = Operations(np.diag([1, -1, -1])[None], np.array([[0.5, 0.5, 0.25]])) if has_flip else None
    dense, smooth = Grid(LATTICE, (16, 16, 20), 30.0), Grid(LATTICE, (10, 10, 12), 9.0)
    stars = Stars(dense, Symmetry(Structure(("He",), np.zeros((1, 3)), LATTICE), group, flip))

    for grid, own in (dense, stars), (smooth, stars.within(dense, smooth)):
        waves = grid.to_fourier(np.random.default_rng(0).normal(size=(2, *grid.mesh)).astype(dtype)) * grid.sphere
        values = grid.to_real(waves).reshape(2, -1)
        expected = np.mean([values[:, images] for images in images_on_mesh(grid, group)], axis=0)
        if flip:
            expected = (expected + expected[::-1, next(images_on_mesh(grid, flip))]) / 2
        assert abs(grid.to_real(own.expand(own.reduce(waves))).reshape(2, -1) - expected).max() < tolerance
    assert stars.sizes.sum() == np.sum(dense.sphere * dense.multiplicity)
