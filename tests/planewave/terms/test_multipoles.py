"""Sums over multipoles, compiled and in NumPy, against the closed form for Gaussians."""

import numpy as np
import pytest

from ksafbb.core.harmonics import expand_shells, solid_harmonics
from ksafbb.parallel.threads import Threads
from ksafbb.planewave.fields import multipoles
from ksafbb.planewave.fields.grid import Grid
from ksafbb.pseudo.radial import Tabulated, simpson_weights

LS, WIDTHS = (0, 0, 2, 4, 6, 0, 2, 1, 3, 5, 1), np.linspace(0.5, 0.8, 11)[:, None]


@pytest.mark.parametrize("way", ["compiled", "numpy"])
@pytest.mark.parametrize("has_slopes", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-7), (np.complex64, 1e-5)])
def test_both_sums_match_gaussians(way, has_slopes, dtype, tolerance, monkeypatch):
    if way == "numpy":
        monkeypatch.setattr(multipoles, "library", lambda: None)
    elif not multipoles.library():
        pytest.skip("the kernel is not built")
    monkeypatch.setattr(multipoles, "_WAVES", 200)
    generator, r, ls = np.random.default_rng(0), np.linspace(1e-9, 9, 901), np.array(LS)[:, None]
    functions = r ** (ls + 2) * np.exp(-((r / WIDTHS) ** 2) / 2) / WIDTHS ** (ls + 3) / np.sqrt(np.pi / 2)
    radials = Tabulated(LS, r, simpson_weights(np.gradient(r)), functions)
    grid = Grid(6 * np.eye(3) + generator.normal(size=(3, 3)), (20, 20, 20), 18.0)
    fractions, vectors = generator.uniform(-1, 2, (3, 3)), grid.sphere_miller @ grid.reciprocal
    shells, lms = expand_shells(LS)
    channels = multipoles.Channels(shells, lms, int(np.sum(ls[shells] % 2 == 0)), has_slopes)

    lengths = np.linalg.norm(vectors, axis=1)
    forms = WIDTHS**ls * np.exp(-((lengths * WIDTHS) ** 2) / 2) * 1j ** (ls % 2)
    forms = forms * (-lengths * WIDTHS**2 if has_slopes else 1)
    phases = np.exp(-1j * fractions @ grid.lattice @ vectors.T)
    table = phases[:, None] * forms[shells] * solid_harmonics(6, vectors)[lms]
    amounts, partners = generator.normal(size=(2, 3, len(lms))), generator.normal(size=(2, len(vectors), 2)) @ [1, 1j]

    sums, field = (
        multipoles.Multipoles(radials, fractions, grid.sphere_miller.T, grid, Threads()),
        partners.astype(dtype),
    )
    pairs = [(sums.project(channels, field), np.tensordot(partners, table, (1, 2)).real)]
    sums.superpose(channels, amounts, field)
    for found, expected in [*pairs, (field, partners + np.tensordot(amounts, table, 2))]:
        assert abs(found - expected).max() < tolerance * abs(expected).max()
