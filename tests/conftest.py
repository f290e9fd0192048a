import os
import signal
from pathlib import Path

import pytest
from job_references import unpack
from threadpoolctl import threadpool_limits

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore Ctrl-C
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # for xdist's workers, whose idle threads would spin on shared cores
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.fixture(autouse=True)
def one_blas_thread_beside_pyscf(request):
    """PySCF's own solvers, the tests' references, are several times slower while BLAS's threads spin."""
    if request.path.parent.name != "gaussian":
        yield
        return
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(autouse=True)
def no_cache_and_no_network(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("KSAFBB_CACHE", str(tmp_path_factory.getbasetemp() / "empty cache"))
    monkeypatch.setenv("KSAFBB_DOJO_URL", "unreachable:")


@pytest.fixture(scope="session")
def jobs(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("data"))


@pytest.fixture
def tables():
    """The folder that holds pseudos/dojo, pseudos/sssp and jobs/, which are other people's data."""
    if not (folder := os.environ.get("KSAFBB_TEST_DATA")):
        pytest.skip("KSAFBB_TEST_DATA names no folder with the published tables")
    return Path(folder)
