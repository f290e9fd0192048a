import pytest
from ase.data import chemical_symbols
from pyscf.gto.basis import load_pseudo
from pyscf.lib.exceptions import BasisNotFoundError

from ksafbb.pseudo.gth import default_entry


def from_pyscf(name, symbol):
    try:
        return [list(part) if isinstance(part, tuple) else part for part in load_pseudo(name, symbol)]
    except BasisNotFoundError:
        return None


@pytest.mark.parametrize(
    "name",
    [
        "gth-pbe",
        *(
            pytest.param(f"gth-{name}", marks=pytest.mark.slow)
            for name in ("pade", "blyp", "bp", "hcth120", "hcth407", "olyp", "pbesol", "hf", "hf-rev")
        ),
    ],
)
def test_default_entries_are_those_that_pyscf_reads(name):
    for symbol in chemical_symbols[1:]:
        assert default_entry(name, symbol) == from_pyscf(name, symbol), symbol


def test_other_names_are_left_to_pyscf():
    assert default_entry("gth-pbe-q9", "Na") is None and default_entry("gthpbe", "Si") is None
