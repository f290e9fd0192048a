"""What a scanner carries from one geometry to the next, and when it lets go of it."""

import copy
import pickle

import numpy as np
import pytest
from ase.build import bulk
from systems import upf_files

import ksafbb
from ksafbb.planewave.calculation import run

CORES = {"ecut": 4, "xc": "pbe", "symmetry": False, "pseudo": upf_files(Si="si_nc")}
METAL = {"ecut": 3, "kmesh": (1, 2, 2), "smearing": 0.02, "symmetry": False}


def along_a_line(atoms, count):
    frames = [atoms.copy() for _ in range(count)]
    for step, frame in enumerate(frames):
        frame.positions[0] += (5 + step) * np.array([0.01, 0.005, -0.003])
    return frames


def scanned(frames, **options):
    scanner = ksafbb.solve(frames[0], **options).as_scanner()
    for frame in frames:
        scanner(frame)
    return scanner


def gradient(mean_field):
    return mean_field.nuc_grad_method().kernel()


@pytest.mark.parametrize(
    ("residuals", "expected"),
    [
        ([1, 0.3, 0.1, 0.7, 0.3, 0.1, 0.03, 0.01, 0.003], True),
        ([1, 0.3, 0.1, 0.5, 0.3, 0.1, 0.03, 0.01, 0.003], False),
        ([1, 0.3, 0.1, 0.7, 0.3, 0.1, 0.03, 0.01], False),
        ([1], False),
    ],
)
def test_a_relapse_needs_a_long_descent_and_a_high_residual(residuals, expected):
    assert run.has_relapsed([1e-3 * residual for residual in residuals]) == expected


def test_a_metal_forgets_its_earlier_geometries_after_a_relapse_and_learns_anew(monkeypatch):
    frames = along_a_line(bulk("Al", a=4.0) * (2, 1, 1), 8)
    scanner = scanned(frames[:4], **METAL)
    assert len(scanner._previous.history) == 4 and scanner._previous.secants is not None

    with monkeypatch.context() as patch:
        patch.setattr(run, "has_relapsed", lambda _: True)
        scanner(frames[4])
        assert len(scanner._previous.history) == 1 and scanner._previous.secants is None
        scanner(frames[5])  # one geometry makes no trajectory, so it is not to blame
        assert len(scanner._previous.history) == 2

    for frame in frames[6:]:
        scanner(frame)
    assert len(scanner._previous.history) == 4 and scanner._previous.secants is not None
    assert scanner.e_free == pytest.approx(ksafbb.solve(frames[-1], **METAL).e_free, abs=1e-6)


def test_an_insulator_keeps_its_earlier_geometries_after_a_relapse(monkeypatch):
    monkeypatch.setattr(run, "has_relapsed", lambda _: True)
    assert len(scanned(along_a_line(bulk("Si"), 4), **CORES)._previous.history) == 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "scf"},
        {"xc": "vdw-df"},
        {"xc": "r2scan", "pseudo": None},
        {"hold_moments": "vectors", "smearing": 0.02},
        {"spin": 2, "smearing": 0.02},
    ],
    ids=["afbb", "scf", "nonlocal", "meta-gga", "magnetic spinors", "magnet"],
)
def test_the_forces_that_a_step_keeps_are_those_of_its_orbitals(options):
    atoms = bulk("Si")
    if "hold_moments" in options:
        atoms.set_initial_magnetic_moments([(0, 0, 1), (1, 0, 0)])
    scanner = scanned(along_a_line(atoms, 3), **CORES | options)
    assert scanner._derivatives is not None
    kept = gradient(scanner)
    rebuilt = pickle.loads(pickle.dumps(scanner))
    assert rebuilt.stress() == pytest.approx(scanner.stress(), abs=1e-10)  # which computes the forces anew
    assert kept == pytest.approx(gradient(rebuilt), abs=1e-9)


def test_form_factors_are_not_carried_into_another_cell():
    frames = along_a_line(bulk("Si"), 4)
    scanner, strained = scanned(frames[:3], **CORES), frames[3]
    strained.set_cell(1.002 * strained.cell, scale_atoms=True)
    cold = ksafbb.solve(strained, **CORES)
    for each in copy.deepcopy(scanner), copy.copy(scanner), scanner:
        assert each(strained) == pytest.approx(cold.e_tot, abs=1e-6)
