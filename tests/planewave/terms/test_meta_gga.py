import pytest
from systems import boxed_water

import ksafbb
from ksafbb.planewave.transforms import compiled


def test_numpys_transforms_keep_tau_apart_from_the_density(monkeypatch):
    """They store the orbitals' fields between the density and H psi, and tau's fields must not replace those."""
    expected = ksafbb.solve(boxed_water(), ecut=5, xc="r2scan").e_tot
    monkeypatch.setattr(compiled, "library", lambda: None)
    mf = ksafbb.solve(boxed_water(), ecut=5, xc="r2scan", max_cycle=30)
    assert mf.converged and mf.e_tot == pytest.approx(expected, abs=1e-7)
