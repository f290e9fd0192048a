import ast
import importlib.util
import subprocess
import sys

import pytest
from systems import ROOT, boxed_water, water
from threadpoolctl import threadpool_info

import ksafbb

# From the bottom up: each part imports only from those before it.
ORDER = {
    "ksafbb": [
        *("old_pickles", "stiefel", "problems", "core", "parallel", "xc", "symmetry", "pseudo", "io"),
        *("planewave", "gaussian", "workflows", "interfaces", "ase", "cli"),
    ],
    "ksafbb.gaussian": ["orbitals", "fock", "solver", "search", "checkpoint", "adapter"],
}


def imports_of(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", ORDER)
def test_imports_run_one_way(package):
    order, depth = ORDER[package], package.count(".") + 1
    for path in ROOT.joinpath(*package.split(".")).rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[depth]
        used = {name.split(".")[depth] for name in imports_of(path) if name.startswith(f"{package}.")}
        assert own.startswith("__") or used - {"__version__"} <= set(order[: order.index(own) + 1]), path


def test_importing_changes_no_global_state():
    program = """
import os, warnings, numpy, pyscf.dft, pyscf.pbc.dft, ase.io, h5py, spglib, threadpoolctl
def state():
    threads = [entry["num_threads"] for entry in threadpoolctl.threadpool_info()]
    return dict(os.environ), list(warnings.filters), numpy.geterr(), set(threads), dict(vars(pyscf.scf.hf.SCF))
before = state()
from ksafbb import *
import ksafbb.ase
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_run_gives_the_thread_limits_back():
    ksafbb.solve(water(), xc="hf")  # loads every library
    before = threadpool_info()
    ksafbb.solve(boxed_water(), ecut=5)
    ksafbb.solve(water())
    assert threadpool_info() == before
