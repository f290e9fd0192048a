import ast
import importlib.util
import subprocess
import sys

import pytest
from systems import ROOT, boxed_water, water
from threadpoolctl import threadpool_info

import ksafbb

# What each package may import beside itself and the standard library. The top modules may import anything.
NUMERICS = {"numpy", "scipy", "ksafbb.stiefel"}
SOLVER = NUMERICS | {"pyscf", "ksafbb.common", "ksafbb.checkpoint", "ksafbb.parallel"}
LAYERS = {
    "stiefel": NUMERICS,
    "problems": NUMERICS,
    "checkpoint": NUMERICS | {"h5py"},
    "common": NUMERICS | {"pyscf"},
    "parallel": NUMERICS | {"ksafbb.common", "threadpoolctl", "mpi4py"},
    "pseudo": NUMERICS | {"ksafbb.common", "ase", "pyscf", "pooch", "platformdirs"},
    "formats": NUMERICS | {"ase", "gemmi", "spglib", "ksafbb.common"},
    "planewave": SOLVER | {"ase", "spglib", "ksafbb.pseudo"},
    "gaussian": SOLVER,
    "relaxation": NUMERICS | {"ase", "ksafbb.common", "ksafbb.parallel", "ksafbb.planewave"},
}
# From the bottom up: each part of planewave/ imports only from those before it.
PLANE_WAVE_ORDER = [
    *("space", "terms", "settings", "discretisation", "combinations", "assembly", "model", "density", "hamiltonian"),
    *("solvers", "guess", "properties", "record", "search", "run", "result", "meanfield"),
]


def imports_of(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", sorted({path.parent.name for path in ROOT.glob("ksafbb/*/__init__.py")} - {"cli"}))
def test_imports_run_one_way(layer):
    names = {name for path in (ROOT / "ksafbb" / layer).rglob("*.py") for name in imports_of(path)}
    roots = {".".join(name.split(".")[: 2 if name.startswith("ksafbb") else 1]) for name in names}
    assert roots - sys.stdlib_module_names - {f"ksafbb.{layer}"} <= LAYERS[layer]


def test_imports_run_one_way_within_plane_waves():
    for path in (ROOT / "ksafbb" / "planewave").rglob("[!_]*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[2]
        used = {name.split(".")[2] for name in imports_of(path) if name.startswith("ksafbb.planewave.")}
        assert used <= set(PLANE_WAVE_ORDER[: PLANE_WAVE_ORDER.index(own) + 1]), path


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
