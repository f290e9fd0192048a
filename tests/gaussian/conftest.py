"""Spares the tests the costs of PySCF that they do not check."""

import copy
import gc
import os
from functools import cache

import pytest
from pyscf import dft, gto, scf
from pyscf.pbc.symm import geom
from threadpoolctl import threadpool_limits

_LIBRARY = os.path.dirname(gto.basis.__file__)
_parse = gto.basis.parse_nwchem.load
_parse_once = cache(_parse)
_search_rotations = geom.search_point_group_ops
_ROTATIONS = {}


def _load_basis(path, *arguments, **options):
    """PySCF would parse a whole file of its library for every molecule and every initial guess."""
    parse = _parse_once if path.startswith(_LIBRARY) else _parse
    return copy.deepcopy(parse(path, *arguments, **options))


def _lattice_rotations(cell, tol=geom.SYMPREC):
    """PySCF would try all 3^9 integer matrices for every cell."""
    key = cell.lattice_vectors().tobytes(), cell.dimension, tol
    if key not in _ROTATIONS:
        _ROTATIONS[key] = _search_rotations(cell, tol)
    return _ROTATIONS[key].copy()


@pytest.fixture(autouse=True, scope="module")
def frugal_pyscf():
    """PySCF's own solvers, the tests' references, are several times slower while BLAS's threads spin."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1, user_api="blas"):
        patch.setattr(gto.basis.parse_nwchem, "load", _load_basis)
        patch.setattr(geom, "search_point_group_ops", _lattice_rotations)
        patch.setattr(scf.hf, "MUTE_CHKFILE", True)  # tests of the chkfile name one
        gc.freeze()  # or each full collection would walk all imported modules
        yield
        gc.unfreeze()


@pytest.fixture
def small_grids(monkeypatch):
    """For tests that compare two results on the same grid. It is still finer than the stand-in's."""
    stock = dft.Grids.__init__

    def initialise(grids, mol):
        stock(grids, mol)
        grids.atom_grid = {"H": (24, 86), "default": (35, 110)}

    monkeypatch.setattr(dft.Grids, "__init__", initialise)
