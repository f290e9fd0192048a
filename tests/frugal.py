"""Spares the tests the costs that they do not check."""

import copy
import gc
import os
from contextlib import contextmanager
from functools import cache

import pytest
from pyscf import gto, scf
from pyscf.pbc.symm import geom
from threadpoolctl import threadpool_limits

from ksafbb.parallel.threads import Threads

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


@contextmanager
def frugal_pyscf():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gto.basis.parse_nwchem, "load", _load_basis)
        patch.setattr(geom, "search_point_group_ops", _lattice_rotations)
        patch.setattr(scf.hf, "MUTE_CHKFILE", True)  # tests of the chkfile name one
        gc.freeze()  # or each full collection would walk all imported modules
        yield
        gc.unfreeze()


@contextmanager
def two_threads():
    """Let the solver share its work, though each of xdist's workers otherwise has one thread."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(2):
        patch.setenv("OMP_NUM_THREADS", "2")
        assert Threads().count == min(2, os.cpu_count())
        yield
