"""Files of the kinds that readers get wrong. expected.json says where each value comes from."""

import json
import re
import warnings

import pytest
from reading import DATA, mismatch, options_of

import ksafbb

FOLDER = DATA / "faults"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
REFUSED = {"cif_shared_site.cif": "line 17: Fe and Co share a site"}
WITHOUT_UPF_FILES = "PSEUDOPOTENTIALS NOT FOUND|the functional .* is taken from the names|the missing pseudopotentials"
EXPECTED["pw_pasted_alat.in"]["must_warn_or_refuse"] = "^line 14: alat=10.00 differs from the 10.26 bohr"
EXPECTED["pw_ignored_physics.in"] |= {"must_warn_or_refuse": "^$", "disp": "d2"}  # its vdw_corr is honoured
EXPECTED["xyz_atomic_units.xyz"] = {  # the other choice that expected.json allows
    "formula": "H2O",
    "cell": None,
    "first_symbols": ["O", "H"],
    "first_positions": [[0, 0, 0.1169], [0, 0.7573, -0.4689]],
    "must_warn_or_refuse": "the cell in the comment",
}


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - set(REFUSED)))
def test_the_file_is_read_as_meant(name, monkeypatch):
    monkeypatch.delenv("ESPRESSO_PSEUDO", raising=False)
    monkeypatch.setenv("HOME", str(FOLDER))
    expected, options = EXPECTED[name], {}
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        atoms = ksafbb.read(FOLDER / name)
        try:
            options, messages = options_of(atoms), [str(remark.message) for remark in remarks]
            said = " ".join(message for message in messages if not re.match(WITHOUT_UPF_FILES, message))
            assert name.startswith("pw") == any("NOT FOUND" in message for message in messages)
        except ValueError as error:
            said = str(error)
    assert atoms.get_chemical_formula() == expected["formula"]
    assert (
        atoms.cell.cellpar() == pytest.approx(expected["cell"], abs=1e-3) if expected["cell"] else not atoms.cell.any()
    )
    # gemmi leaves a rounded site where it was written, 0.002 angstrom from its special position.
    tolerance = 3e-3 if expected.get("source") == "gemmi" else 2e-4
    assert mismatch(atoms, expected["first_symbols"], expected["first_positions"]) < tolerance
    assert re.search(expected.get("must_warn_or_refuse", "^$"), said)
    assert all(options.get(key) == expected[key] for key in ("charge", "spin", "xc", "disp") if key in expected)
    assert "occupancy" not in options
    assert atoms.get_initial_magnetic_moments() == pytest.approx(expected.get("moments", 0))


@pytest.mark.parametrize("name", REFUSED)
def test_the_file_is_refused_by_name(name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        ksafbb.read(FOLDER / name)
