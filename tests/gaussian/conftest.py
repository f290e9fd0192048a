import pytest
from pyscf import dft
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """PySCF's own solvers, the tests' references, are several times slower while BLAS's threads spin."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture
def small_grids(monkeypatch):
    """For tests that compare two results on the same grid. It is still finer than the stand-in's."""
    stock = dft.Grids.__init__

    def initialise(grids, mol):
        stock(grids, mol)
        grids.atom_grid = {"H": (24, 86), "default": (35, 110)}

    monkeypatch.setattr(dft.Grids, "__init__", initialise)
