"""J0, alpha, beta and V in whole runs: their symmetry, their files, and the tasks that follow a ground state."""

import numpy as np
import pytest
from ase import Atoms, units
from systems import gradient_of, silicon, upf_files

import ksafbb
from ksafbb.core import options
from ksafbb.core.convert import structure_of
from ksafbb.core.hubbard_parameters import HubbardParameters
from ksafbb.io.pw_input.writer import PwInputWriter
from ksafbb.planewave.energy.kohn_sham import KohnSham

SILICON = {"ecut": 3, "kmesh": (3, 3, 3), "hubbard": {"Si": ("3p", 0.1)}, "conv_tol": 1e-11}
ONE_BOND = SILICON | {"hubbard_v": [("Si", "Si", 0.03), (0, 1, 0.1)]}


def antiferromagnet():
    return Atoms("H2", [[0, 0, 0], [2.0, 0, 0]], cell=[4, 3, 3], pbc=True, magmoms=[1, -1])


HYDROGEN = {"ecut": 4, "kmesh": (3, 2, 2), "hubbard": {"H": ("1s", 0.2)}, "conv_tol": 1e-11}


@pytest.mark.parametrize(
    ("build", "stated", "order"),
    [
        (silicon, SILICON | {"hubbard_v": [("Si", "Si", 0.05)], "hubbard_alpha": {0: 0.02}}, 24),
        (silicon, ONE_BOND, 12),
        (antiferromagnet, HYDROGEN | {"hubbard_v": [(0, 1, 0.1)], "hubbard_beta": {0: -0.01, 1: 0.01}}, 16),
        (antiferromagnet, HYDROGEN | {"hubbard_j0": {"H": 0.02}, "hubbard_beta": {"H": 0.01}}, 16),
    ],
)
def test_the_symmetry_that_the_parameters_leave_changes_nothing(build, stated, order):
    reduced, whole = ksafbb.solve(build(), **stated), ksafbb.solve(build(), symmetry=False, **stated)
    assert KohnSham.of(reduced.structure, reduced.settings).basis.symmetry.order == order
    assert reduced.e_tot == pytest.approx(whole.e_tot, abs=2e-6)
    assert gradient_of(reduced) == pytest.approx(gradient_of(whole), abs=2e-5)
    assert reduced.stress() == pytest.approx(whole.stress(), abs=1e-6)


def test_a_checkpoint_and_the_bands_keep_v(tmp_path):
    whole = ksafbb.solve(silicon(), **ONE_BOND)
    with pytest.warns(UserWarning, match="converge"):
        ksafbb.solve(silicon(), checkpoint=tmp_path / "a.h5", max_cycle=2, **ONE_BOND)
    assert ksafbb.restart(tmp_path / "a.h5", max_cycle=100).e_tot == pytest.approx(whole.e_tot, abs=1e-9)
    bands = (
        whole.band_structure(whole.kpts[-2:] @ whole.structure.cell.T / (2 * np.pi)).energies[0, :, :4] / units.Hartree
    )
    assert bands == pytest.approx(np.array(whole.mo_energy)[-2:, :4], abs=1e-5)


def test_a_relaxation_follows_a_v_that_lowers_the_symmetry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relaxed = ksafbb.relax(silicon(), cell=False, fmax=0.01, **ONE_BOND)
    before, after = (gradient_of(ksafbb.solve(atoms, **ONE_BOND)) for atoms in (silicon(), relaxed.atoms))
    assert abs(after).max() < 0.01 * units.Bohr / units.Hartree < abs(before).max() / 5


def test_a_written_input_has_the_same_parameters(tmp_path):
    atoms = silicon()
    atoms.set_initial_magnetic_moments([1, 1])
    stated = {"hubbard": {"Si": ("3p", 0.1)}, "hubbard_j0": {1: 0.02}, "hubbard_beta": {0: 0.01}}
    stated |= {"hubbard_alpha": {"Si": 0.005}, "hubbard_v": [("Si", "Si", 0.03), (1, 1, 0.12)]}
    given = options.checked(stated | {"ecut": 3, "pseudo": upf_files(Si="si_nc")})
    (tmp_path / "a.in").write_text(PwInputWriter(atoms, None, given).text(atoms))
    read = ksafbb.read(tmp_path / "a.in")
    assert "\nU " not in (tmp_path / "a.in").read_text()  # which pw.x 7.5 refuses beside an atom's V with itself
    ours = HubbardParameters.of(structure_of(atoms), options.Physics(**stated))
    theirs = HubbardParameters.of(structure_of(read), options.Physics(**{name: read.info[name] for name in stated}))
    assert theirs.on_site == pytest.approx(ours.on_site) and theirs.v == pytest.approx(ours.v) and len(ours.v) == 8
    with pytest.raises(ValueError, match="all pairs of the same species and length"):
        PwInputWriter(atoms, None, given | {"hubbard_v": [(0, 1, 0.1)]}).text(atoms)


def test_a_written_input_marks_a_shell_without_u_by_a_tiny_one():
    """pw.x 7.5 stops at a card that holds nothing but zeros."""
    given = {"ecut": 3, "pseudo": upf_files(Si="si_nc"), "hubbard": {"Si": ("3p", 0)}, "hubbard_alpha": {"Si": 0.01}}
    assert 0 < float(PwInputWriter(silicon(), None, given).text(silicon()).split("U Si-3p")[1]) < 1e-6


def test_a_written_input_keeps_the_pairs_of_the_first_geometry(tmp_path):
    given = {"ecut": 3, "pseudo": upf_files(Si="si_nc"), "hubbard": {"Si": ("3p", 0.1)}}
    moved = silicon()
    moved.positions[1] *= 0.75  # one bond is now much the shortest
    (tmp_path / "a.in").write_text(PwInputWriter(silicon(), None, given | {"hubbard_v": "Si:Si:0.03"}).text(moved))
    assert len(ksafbb.read(tmp_path / "a.in").info["hubbard_v"]) == 4


def test_a_wrapped_atom_is_warned_of():
    atoms, stated = Atoms("H2", [[0.1, 0, 0], [-0.7, 0, 0]], cell=[4, 3, 3], pbc=True), {"hubbard_v": [(0, 1, 0.1)]}
    HubbardParameters.of(structure_of(atoms), options.Physics(**stated))
    atoms.wrap()
    with pytest.warns(UserWarning, match=r"at 6.05 bohr, and not to its image at 1.51 bohr in the cell \(-1, 0, 0\)"):
        HubbardParameters.of(structure_of(atoms), options.Physics(**stated))


@pytest.mark.parametrize("stated", [{"hubbard_v": [(0, 1, 0.1)]}, {"hubbard_alpha": {1: 0.01}}])
def test_indices_do_not_carry_over_to_a_primitive_cell(stated):
    with pytest.raises(ValueError, match=f"renumbers the atoms, and {next(iter(stated))}"):
        ksafbb.relax(silicon().repeat((2, 1, 1)), primitive=True, **SILICON | stated)


def test_flags_say_the_same_as_python():
    flags = options.checked({"hubbard_v": "Ni:O:0.03,0:2:.04:0:0:-1", "hubbard_j0": "Ni:0.03,2:0.01"})
    rows = [("Ni", "O", 0.03), (0, 2, 0.04, (0, 0, -1))]
    assert flags == options.checked({"hubbard_v": rows, "hubbard_j0": {"Ni": 0.03, 2: 0.01}})


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"hubbard_v": [(0, 2, 0.1)]}, "names atom 2, and the last is 1"),
        ({"hubbard_v": [("Si", "O", 0.1)]}, "names 'O', and there is no such atom"),
        ({"hubbard_v": [(0, 1, 0.1), (1, 0, 0.2)]}, "two values"),
        ({"hubbard_v": [(0, 1)]}, "must list two species and V"),
        ({"hubbard_j0": 0.1}, "must give an element"),
        ({"hubbard_beta": {"Si": 0.1}}, "needs initial moments or spin"),
        ({"hubbard_alpha": {"Si": 0.1}, "hubbard": None}, "hubbard_alpha needs hubbard"),
    ],
)
def test_bad_parameters_are_named(stated, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon(), **SILICON | stated)
