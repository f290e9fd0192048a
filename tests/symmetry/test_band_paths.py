"""Band paths of slabs and wires, whose zone is that of their periodic directions."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

from ksafbb.core.convert import structure_of
from ksafbb.symmetry.band_paths import Zone

A = 2.5  # Å
SHEET = np.array([[A, 0, 0], [-A / 2, A * 3**0.5 / 2, 0], [4, 3, 12]])


def zone_of(cell):
    return Zone(structure_of(Atoms("C", cell=cell, pbc=True)))


def test_a_leaning_third_vector_changes_neither_the_path_nor_its_length():
    zone = zone_of(SHEET)
    path, length = zone.of(None, 30), 2 * np.pi / A * (1 / 3**0.5 + 1 / 3 + 2 / 3)
    assert path.describe() == "GMKG" and path.distances[-1] / Bohr == pytest.approx(length)
    assert zone.for_ase(path).get_linear_kpoint_axis()[0][-1] == pytest.approx(length)


@pytest.mark.parametrize("wave_vector", [[0.3, 0.4, 0], [0, 0, 0.5]])
def test_a_cartesian_step_keeps_its_length(wave_vector):
    path = zone_of(SHEET).through([[0, 0, 0], SHEET @ wave_vector / (2 * np.pi)], [4])
    assert path.distances[-1] / Bohr == pytest.approx(0.5)


def test_a_wire_s_zone_ends_at_pi_over_its_period():
    path = zone_of([[12, 0, 3], [0, 12, 2], [0, 0, A]]).of(None, 10)
    assert path.distances[-1] / Bohr == pytest.approx(np.pi / A)
