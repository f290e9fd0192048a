import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from ksafbb.core.harmonics import expand_shells, solid_harmonics
from ksafbb.planewave.basis import compiled_functions
from ksafbb.planewave.basis.atom_centred import AtomCentred, Group
from ksafbb.planewave.basis.spheres import Spheres
from ksafbb.planewave.fields.grid import sphere_indices
from ksafbb.pseudo import radial
from ksafbb.pseudo.radial import Gaussians, Tabulated, simpson_weights

CELL = np.array([[7.0, 0.3, 0.0], [0.5, 8.0, 0.2], [-0.4, 0.6, 9.0]])
FRACTIONS = np.random.default_rng(0).random((3, 3))
LS = (0, 1, 1, 2, 3, 4)
ROWS = slice(7, None)  # among those of a process that does not hold the first


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def path(request, monkeypatch):
    for module in (compiled_functions, radial):
        if request.param == "numpy":
            monkeypatch.setattr(module, "library", lambda: None)
        elif not module.library():
            pytest.skip("the kernel has not been built")


def functions(real, strain=0.0, moves=0.0):
    """r^l exp(-r^2) from a table on two atoms, and a closed form on the one between them."""
    r = np.exp(np.arange(-8, 2.5, 0.01))
    table = Tabulated(LS, r, simpson_weights(0.01 * r), np.array([r ** (l + 2) * np.exp(-(r**2)) for l in LS]))
    groups = [Group(table, np.array([0, 2])), Group(Gaussians([(1, 0.6, Polynomial([1.0, 0.2]))]), np.array([1]))]
    kpoints = np.zeros((1, 3)) if real else np.array([[0.0, 0.0, 0.0], [0.5, 0.25, -0.3]])
    millers, cell = sphere_indices(CELL, 6.0, kpoints), CELL @ (np.eye(3) + strain)
    spheres = Spheres(cell, kpoints, millers, real, slice(5, max(map(len, millers))))
    return AtomCentred(spheres, groups, FRACTIONS + np.broadcast_to(moves, (3, 3)) @ np.linalg.inv(CELL))


def test_forms_are_the_transforms_of_gaussians():
    centred = functions(real=False)
    vectors, (shells, lms) = centred.spheres.vectors(ROWS), expand_shells(LS)
    radials = math.pi**1.5 / 2.0 ** np.array(LS)[shells, None, None] * np.exp(-(vectors**2).sum(axis=2) / 4)
    exact = radials * solid_harmonics(4, vectors)[lms] * centred.spheres.present[:, ROWS] / np.linalg.det(CELL) ** 0.5
    assert not centred.spheres.present.all()
    assert centred.forms(ROWS)[0] == pytest.approx(exact.swapaxes(0, 1), abs=1e-9)


@pytest.mark.parametrize("real", [False, True])
def test_derivatives_match_finite_differences(real):
    centred, generator, step = functions(real), np.random.default_rng(1), 1e-5
    dtype = centred.spheres.dtype()
    shape = centred.bras(dtype, ROWS).shape
    partners = generator.standard_normal(shape) + (0 if real else 1j * generator.standard_normal(shape))
    partners *= centred.spheres.present[:, None, ROWS]
    found = centred.derivatives(ROWS, partners, 3)
    for name, rows in (("moves", found[:3]), ("strain", found[3:])):
        change = generator.standard_normal((3, 3))
        ahead, behind = (functions(real, **{name: sign * step * change}).bras(dtype, ROWS) for sign in (1, -1))
        expected = np.sum((ahead - behind) * partners).real / (2 * step)
        assert np.sum(rows * change) == pytest.approx(expected, rel=1e-6)
    assert centred.derivatives(ROWS, partners, 3, strained=False)[:3] == pytest.approx(found[:3])
