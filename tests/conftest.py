import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True)
def one_blas_thread_beside_pyscf(request):
    """PySCF's own solvers, the tests' references, are several times slower while BLAS's threads spin."""
    if request.path.parent.name != "gaussian":
        yield
        return
    with threadpool_limits(1, user_api="blas"):
        yield
