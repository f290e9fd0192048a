import numpy as np
import pytest
import spglib

from ksafbb.core.structure import Structure
from ksafbb.symmetry import kpoints
from ksafbb.symmetry.magnetic import spin_group
from ksafbb.symmetry.space_group import atom_images

BCC = 2.7 * (1 - 2 * np.eye(3))
HEXAGONAL = np.array([[9, 0, 0], [-4.5, 4.5 * 3**0.5, 0], [0, 0, 13]])
TRIANGLE = [[0, 0, 0], [1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]]
FCC_SITES = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
MAGNETS = {
    "ferromagnet": (BCC, [[0, 0, 0]], [[1, 1, 0]]),
    "antiferromagnet": (5 * np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.5]], [[1, 1, 1], [-1, -1, -1]]),
    "triangle": (HEXAGONAL, TRIANGLE, [[2, 0, 0], [-1, 3**0.5, 0], [-1, -(3**0.5), 0]]),
    "tetrahedron": (7 * np.eye(3), FCC_SITES, [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
}


def magnet(name):
    cell, fractions, moments = (np.array(part, float) for part in MAGNETS[name])
    return Structure(("Fe",) * len(moments), fractions @ cell, cell), moments


def count_kpoints(group, size):
    return len(kpoints.irreducible(kpoints.regular(size, (0, 0, 0)), group.on_kpoints, time_reversal=False).points)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", MAGNETS)
def test_the_magnetic_group_is_spglibs(name):
    def listed(rotations, translations, reversals):
        rows = zip(rotations, (12 * translations).round() % 12, reversals, strict=True)
        return {(*rotation.ravel(), *translation, bool(flag)) for rotation, translation, flag in rows}

    structure, moments = magnet(name)
    found = spglib.get_magnetic_symmetry((structure.cell, structure.fractions, [0] * len(moments), moments))
    group = spin_group(structure, moments, spin_orbit=True)
    expected = listed(found["rotations"], found["translations"], found["time_reversals"])
    assert listed(*group.operations, group.reverses_time) == expected and group.spin_only is None


@pytest.mark.parametrize(("name", "order"), list(zip(MAGNETS, (48, 96, 72, 192), strict=True)))
def test_without_spin_orbit_coupling_these_magnets_keep_their_whole_space_group(name, order):
    structure, moments = magnet(name)
    group = spin_group(structure, moments, spin_orbit=False)
    images, turns = atom_images(structure, group.operations), group.on_moments
    assert len(turns) == order and moments @ turns.swapaxes(1, 2) == pytest.approx(moments[images])
    by_permutation = dict(zip(map(tuple, images), turns, strict=True))
    for first, turn in by_permutation.items():
        for second, other in by_permutation.items():
            assert turn @ other == pytest.approx(by_permutation[tuple(np.take(first, second))], abs=1e-12)
    assert group.reverses_time.any() == (group.spin_only is None) == (name == "tetrahedron")
    assert group.spin_only is None or moments @ group.spin_only == pytest.approx(moments)


def test_the_irreducible_points_are_as_many_as_pw_x_finds():
    structure, moments = magnet("ferromagnet")
    assert count_kpoints(spin_group(structure, moments, spin_orbit=True), (6, 6, 6)) == 46
    assert count_kpoints(spin_group(structure, None, spin_orbit=True), (6, 6, 6)) == 16
