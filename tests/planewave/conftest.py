import warnings

import pytest
from ase import Atoms
from ase.io.jsonio import encode

import ksafbb
from ksafbb.planewave.terms import dispersion


@pytest.fixture
def short_dispersion(monkeypatch):
    """Cut D3's sums short, where a test compares ksafbb with itself. Their usual reach takes seconds in a tiny cell."""
    monkeypatch.setattr(dispersion, "_D3_REACH", (30.0, 12.0, 20.0))


@pytest.fixture(scope="session")
def solved():
    """Solve a system once for all tests, which must leave the result as it is. The run must give no warning."""
    results = {}

    def solve(system, **options):
        key = encode([system if isinstance(system, Atoms) else str(system), sorted(options.items())])
        if key not in results:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                results[key] = ksafbb.solve(system, **options)
        return results[key]

    return solve
