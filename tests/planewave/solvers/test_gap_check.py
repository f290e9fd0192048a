"""The warning of a closed gap, where the guess has a wide one."""

import ase.build
import pytest

import ksafbb
from ksafbb.planewave.solvers import gap_check


@pytest.mark.parametrize("conv_tol", [1e-4, 1e-9], ids=["on the saddle", "after the levels have crossed"])
def test_an_ionic_metal_is_noticed_although_its_neutral_atoms_give_a_gap(monkeypatch, conv_tol):
    """Stretched magnesia's conduction band lies below the top of the oxygen's p band."""
    monkeypatch.setattr(gap_check, "_SLOW_DESCENT", 1000)
    atoms, pseudo = ase.build.bulk("MgO", "rocksalt", a=5.2), {"Mg": "gth-pade-q2", "O": "gth-pade"}
    with pytest.warns(UserWarning, match="looks metallic"):
        ksafbb.solve(atoms, ecut=15, pseudo=pseudo, kmesh=(2, 2, 2), conv_tol=conv_tol)
