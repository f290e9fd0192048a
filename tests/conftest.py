import compileall
import os
import signal
from pathlib import Path

import pytest
from frugal import frugal_pyscf, two_threads
from job_references import unpack

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore Ctrl-C
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # or the idle threads of xdist's workers spin on shared cores
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.update(MPIR_CVAR_ENABLE_HEAVY_YIELD="1", MPIR_CVAR_POLLS_BEFORE_YIELD="10")  # or waiting ranks spin

# Costly cases of tests whose other cases are quick.
SLOW_CASES = {
    "test_energy_equals_diis": ("k padding", "krohf", "kghf", "kuks"),
    "test_gradients_and_mp2_equal_diis": ("krhf", "pcm"),
    "test_orbitals_at_k_points_keep_their_irreps": ("KUKS",),
    "test_small_case_reaches_the_lowest_energy": ("crc_rhf", "c2_2a_uhf"),
    "test_a_kill_at_any_moment": ("water-options1-3",),
    "test_a_checkpoint_starts_another_calculation": ("kpoints-<lambda>",),
    "test_a_resumed_run_loses_nothing": ("kpoints",),
    "test_pyscf_reads_a_gaussian_checkpoint": ("kpoints",),
    "test_ranks_give_the_serial_result": ("3-task1",),
    "test_a_checkpoint_moves_between_any_numbers_of_ranks": ("al_fcc-options1",),
    "test_a_command_that_fails_on_one_rank_says_one_line": ("0",),
    "test_a_relaxation_ends_where_pw_x_does": ("small/water",),
    "test_two_ranks_write_what_one_does": ("rows", "pools"),
    "test_a_second_run_honours_another_start": ("starts",),
    "test_small_jobs": ("si_hf_spherical",),
    "test_the_scf_baseline_agrees": ("si_metal_pbe0",),
    "test_it_saves_evaluations_and_leads_to_scfs_energy": ("real", "two reservoirs"),
}


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        return
    # With PYTHONDONTWRITEBYTECODE, each child process would compile the package again.
    compileall.compile_dir(config.rootpath / "ksafbb", quiet=1)
    if config.getoption("numprocesses", None):  # the workers fill the cores. See the fixture `threaded`
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.fixture(autouse=True, scope="module")
def frugal():
    with frugal_pyscf():
        yield


@pytest.fixture
def threaded():
    with two_threads():
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if hasattr(item, "callspec") and item.callspec.id in SLOW_CASES.get(item.originalname, ()):
            item.add_marker(pytest.mark.slow)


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


@pytest.fixture
def beside_pseudos(jobs, request, monkeypatch):
    """Works in an empty folder, from which a pw.x input finds its files in ../pseudos."""
    folder = jobs.parent / "".join(letter if letter.isalnum() else "_" for letter in request.node.name)
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.delenv("ESPRESSO_TMPDIR", raising=False)
    return folder
