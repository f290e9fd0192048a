import ast
import functools
import graphlib
import importlib.util
import re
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
    "ksafbb.planewave": [
        *("spin", "fields", "electrostatics", "physics", "basis", "transforms", "terms", "energy", "solvers", "guess"),
        *("postprocess", "espresso", "calculation"),
    ],
    "ksafbb.gaussian": ["orbitals", "fock", "solver", "search", "checkpoint", "adapter"],
}


@functools.cache
def imports_of(path):
    return list(_imports_of(path))


def _imports_of(path):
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


def modules():
    """Each module by its name, with the names that it imports."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("ksafbb/**/*.py")}
    return {name.removesuffix(".__init__"): set(imports_of(path)) for name, path in paths.items()}


def test_no_module_imports_itself_through_others():
    graph = modules()
    del graph["ksafbb"]  # it imports on demand
    edges = {
        name: {next((m for m in (used, used.rpartition(".")[0]) if m in graph), None) for used in imported} - {None}
        for name, imported in graph.items()
    }
    assert len(list(graphlib.TopologicalSorter(edges).static_order())) == len(graph)


def test_the_optimiser_is_free_of_physics():
    for name, imported in modules().items():
        if name.startswith(("ksafbb.stiefel", "ksafbb.problems")):
            assert {used.split(".")[0] for used in imported} - sys.stdlib_module_names <= {"numpy", "scipy", "ksafbb"}


def test_the_command_line_touches_no_private_state():
    for path in ROOT.glob("ksafbb/cli/*.py"):
        attributes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        private = [ast.unparse(node) for node in attributes if re.match("_[a-z]", node.attr)]
        assert all(re.fullmatch(r"self\.\w+", name) for name in private), path
        assert not any(re.match("_[a-z]", name.rpartition(".")[2]) for name in imports_of(path)), path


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


def test_a_run_gives_the_thread_limits_back(threaded):
    ksafbb.solve(water(), xc="hf")  # loads every library
    before = threadpool_info()
    ksafbb.solve(boxed_water(), ecut=5)
    ksafbb.solve(water())
    assert threadpool_info() == before
