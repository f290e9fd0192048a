"""The manual's recipes give what the same code gives with pw.x as its calculator."""

import json
from functools import partial

import pytest
from recipe_references import DATA, run_recipes
from systems import upf_files

from ksafbb.ase import AFBB

PW_X = json.loads((DATA / "recipes.json").read_text())
pytestmark = pytest.mark.usefixtures("folder")


class FreeEnergy(AFBB):
    """Gives the free energy, as ASE does for pw.x, in place of the one at zero width."""

    def get_potential_energy(self, atoms=None, force_consistent=False):
        return super().get_potential_energy(atoms, True)


def test_the_equation_of_state_and_the_elastic_constants():
    found = run_recipes(partial(AFBB, pseudo=upf_files(Si="si_nc")), slice(2))
    assert found.pop("lattice_constant") == pytest.approx(PW_X["lattice_constant"], abs=2e-4)
    assert found == pytest.approx({name: PW_X[name] for name in ("bulk_modulus", "c11", "c12", "c44")}, rel=0.005)


def test_the_vacancy_and_its_barrier():
    found = run_recipes(partial(FreeEnergy, pseudo=upf_files(Al="al_nc")), slice(2, 4))
    assert found == pytest.approx({name: PW_X[name] for name in ("formation", "barrier")}, abs=0.002)
