import ase.build
import numpy as np
import pytest
from ase import Atoms
from systems import aluminium, gradient_of, silicon, silicon_carbide, upf_files

import ksafbb
from ksafbb.symmetry.space_group import IDENTITY, Operations, _checked

TIGHT = {"conv_tol": 1e-12}
AUGMENTED = {"pseudo": upf_files(Si="si_nc", C="c_paw"), "ecut": 7, "ecut_density": 70}
pytestmark = pytest.mark.filterwarnings("ignore:.*too low for the augmentation")


def wurtzite():
    return ase.build.bulk("AlP", "wurtzite", a=3.9, c=6.3, u=0.36)


def graphene():
    return Atoms("C2", scaled_positions=[[0, 0, 0.5], [2 / 3, 1 / 3, 0.5]], cell=[2.42, 2.42, 5, 90, 90, 120], pbc=True)


def assert_on_and_off_agree(atoms, options, energy, force, stress):
    on, off = (ksafbb.solve(atoms, **{"ecut": 5} | options, symmetry=flag, **TIGHT) for flag in (True, False))
    assert on.kweights.sum() == pytest.approx(1) and on.e_free == pytest.approx(off.e_free, abs=energy)
    assert abs(gradient_of(on) - gradient_of(off)).max() < force and abs(on.stress() - off.stress()).max() < stress
    return len(on.kpts), len(off.kpts)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (silicon, {"kmesh": (2, 2, 3), "mesh": (16, 16, 16), "xc": "pbe"}),
        (wurtzite, {"kmesh": (3, 3, 2), "mesh": (18, 18, 30)}),
        (lambda: aluminium().repeat((2, 1, 1)), {"kmesh": (2, 3, 3), "smearing": 0.02, "bands": 10}),
    ],
)
def test_a_group_that_maps_the_mesh_changes_nothing(build, options):
    on, off = assert_on_and_off_agree(build(), options, 1e-9, 2e-6, 1e-7)
    assert on < off


def test_a_mesh_that_aliases_the_density_keeps_its_own_symmetries():
    """Its box cuts into the sphere of the Hartree term, which is then not quite symmetric."""
    with pytest.warns(UserWarning, match="aliases"):
        assert assert_on_and_off_agree(silicon(), {"kmesh": (3, 3, 3), "mesh": (12, 12, 12)}, 1e-5, 1e-4, 1e-5) == (
            4,
            14,
        )


CRYSTALS = [
    (silicon, {"kmesh": (3, 3, 3), "mesh": (25, 25, 25)}),
    (wurtzite, {"kmesh": (2, 2, 2), "kshift": (0, 0, 1), "ecut_density": 45}),
    (graphene, {"kmesh": (3, 3, 1), "smearing": 0.02, "ecut_density": 60}),
    (silicon_carbide, {"kmesh": (2, 2, 2), **AUGMENTED}),
]


@pytest.mark.parametrize("fault", ["shifted", "rounded", "rattled"])
@pytest.mark.parametrize("crystal", range(len(CRYSTALS)))
def test_symmetry_on_and_off_agree(crystal, fault):
    """XC is summed on the mesh, which an operation need not map onto itself: that sets the tolerances."""
    (build, options), generator = CRYSTALS[crystal], np.random.default_rng([crystal, len(fault), ord(fault[1])])
    atoms = build()
    atoms.translate(generator.uniform(-1, 1, 3))
    if fault == "rounded":
        atoms.positions, atoms.cell = atoms.positions.round(generator.integers(5, 7)), atoms.cell.array.round(6)
    if fault == "rattled":
        atoms.positions += 10 ** generator.uniform(-6.5, -4.5) * generator.standard_normal(atoms.positions.shape)
    on, off = assert_on_and_off_agree(atoms, options, 1e-7, 1e-4 if "pseudo" in options else 3e-5, 1e-6)
    assert on < off or fault != "shifted"


def test_a_translation_off_the_mesh_is_kept():
    atoms = silicon()
    atoms.translate([0.123, 0.045, 0.31])
    assert len(ksafbb.solve(atoms, ecut=2, kmesh=(4, 4, 4)).kpts) == 8  # as for O_h


def test_operations_that_form_no_group_are_not_used():
    third_turn = np.array([[0, -1, 0], [1, -1, 0], [0, 0, 1]])
    turns = np.array([np.eye(3, dtype=int), third_turn, third_turn @ third_turn])
    assert len(_checked(Operations(turns, np.zeros((3, 3)))).rotations) == 3
    assert _checked(Operations(turns[:2], np.zeros((2, 3)))) is IDENTITY
    assert _checked(Operations(turns, np.outer([0, 1, 1], [0, 0, 1 / 3]))) is IDENTITY


def test_a_list_of_kpoints_stands_for_its_stars():
    """Baldereschi's and Chadi and Cohen's points of the fcc lattice are the shifted 2 x 2 x 2 mesh."""
    shifted = ksafbb.solve(silicon(), ecut=3, kmesh=(2, 2, 2), kshift=(1, 1, 1), **TIGHT)
    points, weights = [[0.25, 0.25, 0.25], [0.25, 0.5, 0.5]], [1, 3]
    for kpoints in ([[*k, w] for k, w in zip(points, weights, strict=True)], (np.array(points), np.array(weights))):
        listed = ksafbb.solve(silicon(), ecut=3, kpoints=kpoints, **TIGHT)
        assert listed.e_tot == pytest.approx(shifted.e_tot, abs=1e-9) and listed.kweights == pytest.approx([0.25, 0.75])


def test_a_shifted_mesh_is_part_of_a_finer_one():
    atoms, options = silicon(0.05), {"ecut": 3, **TIGHT}
    shifted = ksafbb.solve(atoms, kmesh=(2, 1, 1), kshift=(1, 0, 0), **options)
    listed = ksafbb.solve(atoms, kpoints=[[0.25, 0, 0], [1.75, -1, 0]], symmetry=False, **options)
    assert listed.e_tot == pytest.approx(shifted.e_tot, abs=1e-9) and (len(shifted.kpts), len(listed.kpts)) == (1, 2)


def test_kspacing_is_the_largest_step():
    atoms = Atoms("He", cell=np.array([4, 6, 20]) * 0.529177, pbc=True)  # reciprocal vectors of 1.57, 1.05 and 0.31
    assert ksafbb.solve(atoms, ecut=2, kspacing=0.5).kpts == pytest.approx(
        ksafbb.solve(atoms, ecut=2, kmesh=(4, 3, 1)).kpts
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kshift": (0.5, 0, 0)}, "three of 0 and 1"),
        ({"kpoints": [[0, 0]]}, "rows of three fractions"),
        ({"kpoints": [[0, 0, np.nan]]}, "rows of three fractions"),
        ({"kpoints": [[0, 0, 0.5, -1]]}, "negative"),
        ({"kpoints": [[0, 0, 0.5]], "kmesh": (2, 2, 2)}, "cannot go with"),
        ({"kspacing": 0.3, "kmesh": (2, 2, 2)}, "cannot go with"),
        ({"kspacing": 1e-9}, "limit"),
        ({"kshift": (1, 0, 0), "isolated": True}, "isolated"),
    ],
)
def test_bad_kpoints(options, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon(), ecut=4, **options)
