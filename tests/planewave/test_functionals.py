"""Hybrids, meta-GGAs, DFT+U, dispersion and the dipole correction as whole runs. test_jobs.py has them beside pw.x."""

import pickle
import re
import sys

import numpy as np
import pytest
from ase import Atoms, units
from pyscf import dft, gto
from systems import boxed_water, gradient_of, silicon, silicon_carbide, upf_files, water

import ksafbb
from ksafbb.xc.functional import Functional

PAW = {"pseudo": upf_files(Si="si_nc", C="c_paw"), "ecut_density": 56}


def hydrogen_triangle():
    return Atoms("H3", [[0, 0, 0], [0.8, 0, 0.1], [0.3, 1.3, 0]], cell=[2.8, 3, 2.6], pbc=True)


RUNS = {
    "hybrid": (lambda: silicon(0.05), {"xc": "pbe0", "kmesh": (2, 1, 1)}),
    "smeared hybrid": (silicon, {"xc": "hse06", "smearing": 0.02}),
    "meta-gga": (hydrogen_triangle, {"xc": "r2scan", "spin": 1}),
    "hubbard": (lambda: silicon_carbide(0.05), PAW | {"hubbard": {"C": ("2p", 0.15)}, "disp": "d3zero"}),
}
MOLECULE_IN_A_FIELD = """&control
  pseudo_dir='{folder}', tefield=.true.
/
&system
  nat=2, ntyp=1, ibrav=1, celldm(1)=12, ecutwfc=10, ecutrho=60, assume_isolated='mt', edir=3, eamp={field}, emaxpos=0.95
/
ATOMIC_SPECIES
H 1.008 h_us.upf
ATOMIC_POSITIONS bohr
H 6 6 5.3
H 6 6 6.7
K_POINTS gamma
"""


def slab():
    return Atoms("LiH", [[0, 0, 5], [0, 0, 6.6]], cell=[3, 3, 12], pbc=True)


@pytest.mark.parametrize("xc", ["pbe0", "hse06"])
def test_a_hybrid_on_a_kmesh_equals_its_supercell(xc):
    options = {"xc": xc, "ecut": 4, "conv_tol": 1e-10, "symmetry": False}
    cell = ksafbb.solve(silicon(0.05), kmesh=(3, 1, 1), mesh=(15, 15, 15), **options)
    supercell = ksafbb.solve(silicon(0.05).repeat((3, 1, 1)), mesh=(45, 15, 15), **options)
    assert cell.e_tot == pytest.approx(supercell.e_tot / 3, abs=1e-9)
    assert gradient_of(cell) == pytest.approx(gradient_of(supercell)[:2], abs=2e-5)
    assert cell.stress() == pytest.approx(supercell.stress(), abs=2e-7)


def test_exact_exchange_is_the_same_with_symmetry_and_without():
    on, off = (ksafbb.solve(silicon(), xc="hf", ecut=2.5, kmesh=(2, 2, 1), symmetry=s, bands=5) for s in (True, False))
    assert len(on.kpts) < len(off.kpts) and on.e_tot == pytest.approx(off.e_tot, abs=1e-7)
    assert on.gap == pytest.approx(off.gap, abs=2e-4) and on.stress() == pytest.approx(off.stress(), abs=1e-6)


def test_exchange_pulls_both_antibonding_levels_of_nitrogen_below_the_box_s():
    """The two pi* levels are degenerate but for the box. Without exchange on it, one lies above seven empty levels."""
    atoms = Atoms("N2", [[0, 0, 0], [0, 0, 1.13]], cell=[4, 4.2, 5], pbc=True)
    levels = ksafbb.solve(atoms, ecut=8, xc="hf", pseudo="gth-pbe", bands=8).mo_energy
    assert levels[7] == pytest.approx(levels[6], abs=3e-3)


def test_a_hybrid_misses_no_empty_level():
    """Exchange pulls the eighth level below those that come before it in the operator of the filled orbitals."""
    few, many = (ksafbb.solve(silicon(), xc="hf", ecut=3, bands=bands) for bands in (8, 20))
    assert few.mo_energy == pytest.approx(many.mo_energy[:8], abs=1e-4) and few.mo_coeff.shape[1] == 8


def test_an_open_shell_turns_to_its_lowest_orientation():
    """The three p orbitals are alike in a cube, so every seed must end level, and not on a saddle between them."""
    atom = Atoms("Si", cell=[5, 5, 5], pbc=True)
    first, second = (ksafbb.solve(atom, xc="pbe0", ecut=3, spin=2, seed=seed, max_cycle=60) for seed in (0, 1))
    assert first.converged and second.converged and first.e_tot == pytest.approx(second.e_tot, abs=1e-6)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("steps", [4, 100])
def test_a_saved_hybrid_run_is_reported_as_it_ended(steps, tmp_path):
    mf = ksafbb.solve(silicon(), xc="pbe0", ecut=2.5, max_cycle=steps, checkpoint=tmp_path / "run.h5")
    assert ksafbb.restart(tmp_path / "run.h5", max_cycle=0).converged == mf.converged == (steps == 100)


def test_hse_converges_tightly():
    """With libxc's short-range exchange, this run stalls far above the tolerance."""
    mf = ksafbb.solve(silicon(0.05), xc="hse06", ecut=4, conv_tol=1e-12, conv_tol_grad=2e-8, max_cycle=80)
    assert mf.converged


def test_a_hybrid_gains_nothing_by_breaking_the_symmetry_that_its_density_is_given():
    """The doubled chain would pair its atoms in exchange alone."""
    chain, options = Atoms("H", cell=[3, 3, 1.8], pbc=True), {"xc": "pbe0", "ecut": 4, "smearing": 0.005}
    cell = ksafbb.solve(chain, kmesh=(1, 1, 4), mesh=(12, 12, 8), **options)
    doubled = ksafbb.solve(chain.repeat((1, 1, 2)), kmesh=(1, 1, 2), mesh=(12, 12, 16), init_guess="random", **options)
    assert doubled.e_free == pytest.approx(2 * cell.e_free, abs=1e-6)
    assert doubled.stress() == pytest.approx(cell.stress(), abs=1e-6)


@pytest.mark.parametrize("xc", ["r2scan", "tpss", "revpbe", "hse06"])
def test_the_spins_gradients_may_cancel(xc):
    """As they do between the sublattices of an antiferromagnet."""
    functional = Functional(xc)
    point = np.array([[0.1, 0.05, 0.02, 0, 0.03], [0.1, -0.05, -0.02, 0, 0.03]])[:, : 4 + functional.uses_tau, None]
    step = 1e-5 * np.random.default_rng(0).standard_normal(point.shape)
    functional(point, derivatives := np.zeros_like(point))
    ahead, behind = (functional(point + sign * step, np.zeros_like(point)).sum() for sign in (1, -1))
    assert np.sum(derivatives * step) == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_exchange_cancels_one_electrons_hartree_energy():
    mf = ksafbb.solve(Atoms("H2", [[0, 0, 0], [0, 0, 1.1]]), charge=1, spin=1, xc="hf", ecut=5)
    assert mf.scf_summary["exact_exchange"] == pytest.approx(-mf.scf_summary["hartree"], abs=1e-5)


def test_an_isolated_hybrid_differs_from_pbe_as_in_pyscf():
    """The errors of the two bases cancel in the difference."""
    basis = [[l, [a, 1.0]] for l, count in enumerate((9, 3)) for a in 0.1 * 2.0 ** (np.arange(count) + 2 * l)]
    mol = gto.M(atom="H 0 0 0; H 0.74 0 0", basis={"H": basis}, pseudo="gth-pbe", verbose=0)
    atoms = Atoms("H2", mol.atom_coords("angstrom"), cell=[5.5, 5, 5])
    names = "pbe", "pbe0", "camb3lyp"
    ours = np.array([ksafbb.solve(atoms, xc=name, ecut=24, conv_tol=1e-6).e_tot for name in names])
    grids = dft.Grids(mol).set(level=1).build()
    theirs = np.array([dft.RKS(mol, name).set(grids=grids, conv_tol=1e-6).kernel() for name in names])
    assert ours[1:] - ours[0] == pytest.approx(theirs[1:] - theirs[0], abs=3e-4)


@pytest.mark.parametrize(
    ("symbols", "positions", "cell", "options", "expected"),
    [  # from eminus 3.3 with libxc, on the same GTH tables and mesh
        ("OH2", [[4, 4, 4.2], [4, 5.45, 3.1], [4, 2.55, 3.1]], 8 * np.eye(3), {"ecut": 15}, -16.17099951),
        ("Si2", [[0, 0, 0], [2.565] * 3], 5.13 * (1 - np.eye(3)), {"ecut": 8, "kmesh": (2, 2, 2)}, -7.76927776),
    ],
)
def test_r2scan_agrees_with_eminus(symbols, positions, cell, options, expected):
    atoms = Atoms(symbols, np.multiply(positions, units.Bohr), cell=cell * units.Bohr, pbc=True)
    meta, pbe = (ksafbb.solve(atoms, xc=xc, **options) for xc in ("r2scan", "pbe"))
    assert meta.e_tot == pytest.approx(expected, abs=1e-6) and meta.evaluations <= 2 * pbe.evaluations


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("solver", ["afbb", "scf"])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.usefixtures("short_dispersion")
def test_both_solvers_resume_to_the_same_state(name, solver, tmp_path, solved):
    build, options = RUNS[name]
    whole = solved(build(), ecut=2.5, **options)
    stopped = ksafbb.solve(build(), ecut=2.5, solver=solver, max_cycle=2, checkpoint=tmp_path / "run.h5", **options)
    assert not stopped.converged and stopped.e_free > whole.e_free
    resumed = pickle.loads(pickle.dumps(ksafbb.restart(tmp_path / "run.h5")))
    assert resumed.converged and resumed.e_free == pytest.approx(whole.e_free, abs=1e-7)
    assert resumed.stress() == pytest.approx(whole.stress(), abs=1e-5)


@pytest.mark.parametrize("solver", ["afbb", "scf"])
def test_a_finished_hybrid_is_converged_without_a_further_step(solver, tmp_path):
    """As an nscf job reopens it."""
    mf = ksafbb.solve(silicon(), ecut=3, xc="pbe0", solver=solver, checkpoint=tmp_path / "run.h5")
    reopened = ksafbb.restart(tmp_path / "run.h5", max_cycle=0)
    assert reopened.converged and reopened.e_tot == pytest.approx(mf.e_tot, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_a_hybrid_reports_the_point_that_it_returns(tmp_path):
    """One more step confirms that point. With a loose tolerance, any figure of that step would show."""
    atoms, options = silicon_carbide(0.05), PAW | {"xc": "pbe0", "ecut": 4}
    mf = ksafbb.solve(atoms, conv_tol=1e-4, checkpoint=tmp_path / "run.h5", **options)
    rebuilt = ksafbb.solve(atoms, init_guess=tmp_path / "run.h5", max_cycle=0, **options)
    assert mf.converged and mf.e_tot == pytest.approx(rebuilt.e_tot, abs=1e-8)
    assert gradient_of(mf) == pytest.approx(gradient_of(rebuilt), abs=1e-6)
    assert mf.stress() == pytest.approx(rebuilt.stress(), abs=1e-8)


def test_occupation_matrices_give_the_hubbard_energy():
    mf = ksafbb.solve(boxed_water(), ecut=6, charge=1, spin=1, hubbard="O:2p:0.2")
    ((atom, matrices),) = mf.occupation_matrices.items()
    values = np.linalg.eigvalsh(matrices)
    assert atom == 0 and values.shape == (2, 3) and 0 < values.min() < 0.2 and 0.8 < values.max() <= 1
    assert mf.scf_summary["hubbard"] == pytest.approx(0.1 * np.sum(values * (1 - values)))


@pytest.mark.parametrize("disp", ["d3bj", "d3zeroatm", "d4", "d3bj:b3lyp"])
def test_a_molecules_dispersion_is_pyscfs(disp):
    mol = water(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59; He 2 0 0")
    expected = dft.RKS(mol, "pbe").set(disp=disp).get_dispersion()
    spelt = {"xc": "pbe", "disp": disp} if ":" in disp else {"xc": f"PBE-{disp.upper()}"}
    assert ksafbb.solve(mol, ecut=2, **spelt).scf_summary["dispersion"] == pytest.approx(expected, abs=1e-10)


@pytest.mark.usefixtures("short_dispersion")
def test_a_jobs_dispersion_follows_the_callers_functional(jobs):
    atoms = ksafbb.read(jobs / "si_hse_d3.in")
    plain = ksafbb.solve(Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True), ecut=2, xc="pbe-d3zeroatm")
    assert ksafbb.solve(atoms, xc="pbe", ecut=2).scf_summary["dispersion"] == pytest.approx(
        plain.scf_summary["dispersion"]
    )


def test_a_field_is_not_moved_to_another_axis(jobs):
    with pytest.raises(ValueError, match="dipole=0 cannot go with the job's field"):
        ksafbb.solve(jobs / "sic_dipole_d3.in", dipole=0)


@pytest.mark.filterwarnings("ignore:.*too low for the augmentation")
def test_a_field_polarises_an_isolated_molecule_as_in_pw_x(jobs, tmp_path):
    """pw.x 7.5 gives -2.27230162 Ry in the field, and -2.26944656 Ry without it."""
    energies = []
    for field in (0.02, 0.0):
        (job := tmp_path / "field.in").write_text(
            MOLECULE_IN_A_FIELD.format(folder=jobs.parent / "pseudos", field=field)
        )
        energies.append(ksafbb.solve(job).e_tot)
    assert energies[0] - energies[1] == pytest.approx((-2.27230162 + 2.26944656) / 2, abs=1e-5)
    job.write_text(job.read_text().replace("tefield=.true.", "tefield=.true., dipfield=.true."))
    with pytest.raises(ValueError, match=r"dipfield .* does not apply to an isolated system"):
        ksafbb.solve(job)


def test_a_file_without_orbitals_adds_none_to_the_projectors(jobs):
    job = (jobs / "sic_u_ortho.in").read_text().replace("2 2 2 0 0 0", "1 1 1 1 1 1")
    bare = re.sub('number_of_wfc="[^"]*"', 'number_of_wfc="0"', (jobs.parent / "pseudos" / "si_nc.upf").read_text())
    (jobs.parent / "pseudos" / "si_bare.upf").write_text(bare)
    (jobs / "bare.in").write_text(job.replace("si_nc", "si_bare"))
    assert ksafbb.solve(jobs / "bare.in", conv_tol=1e-8).e_tot == pytest.approx(-13.825473, abs=2e-5)  # pw.x 6.7's


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dftd4.interface", None)
    with pytest.raises(ValueError, match="pip install dftd4"):
        ksafbb.solve(silicon(), ecut=4, xc="pbe", disp="d4")


@pytest.mark.filterwarnings("ignore:the system looks metallic")  # this layer's bands overlap
def test_a_corrected_slab_feels_neither_its_vacuum_nor_its_place():
    options = {"ecut": 10, "kmesh": (2, 2, 1), "pseudo": {"Li": "gth-pade-q1"}}
    wide = slab()
    wide.cell[2, 2] *= 2
    wide.positions[:, 2] -= 6
    corrected, plain = ([ksafbb.solve(s, dipole=axis, **options) for s in (slab(), wide)] for axis in (2, None))
    assert abs(corrected[0].e_tot - corrected[1].e_tot) < abs(plain[0].e_tot - plain[1].e_tot) / 10
    steps, works = np.transpose([(np.diff(mf.vacuum_levels)[0], mf.vacuum_levels[0] - mf.homo) for mf in corrected])
    assert steps[0] > 0.1 and np.ptp(steps) < 3e-3 and np.ptp(works) < 3e-3  # hydrogen's side is the negative one


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (PAW | {"xc": "r2scan"}, "kinetic energy density.*PAW"),
        ({"xc": "wb97m-v"}, "nonlocal correlation"),
        ({"qmesh": (1, 1, 1)}, "qmesh belongs to exact exchange"),
        ({"xc": "pbe0", "kmesh": (3, 3, 3), "qmesh": (2, 2, 2)}, "must divide"),
        ({"xc": "pbe0", "kpoints": [[0, 0, 0], [0.1, 0, 0]]}, "needs qmesh"),
        ({"xc": "pbe0", "kpoints": [[0, 0, 0], [0.1, 0, 0]], "qmesh": (2, 1, 1)}, "does not fit"),
        ({"xc": "hse06", "exxdiv": "spherical"}, "range-separated"),
        ({"hubbard": {"Ni": ("3d", 0.2)}}, "'Ni', of which there is no atom"),
        ({"hubbard": {"Si": ("2p", 0.2)}}, "has 3s, 3p"),
        ({"hubbard": {"Si": 0.2}}, "a shell and U"),
        ({"disp": "d3bj"}, "no parameters for the functional"),
        ({"xc": "pbe-d3bj", "disp": "d4"}, "different dispersion"),
        ({"disp": "d1"}, "disp must be"),
        ({"dipole": 3}, "0, 1 or 2"),
        ({"dipole": 2, "charge": 2}, "charge"),
    ],
)
def test_what_is_not_built_is_refused_before_any_step(options, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon_carbide(), ecut=5, callback=pytest.fail, **options)


@pytest.mark.slow
def test_nickel_oxide_with_u_does_not_depend_on_the_seed(tables):
    energies = [ksafbb.solve(tables / "jobs" / "more" / "nio_u.in", seed=seed).e_free for seed in range(3)]
    assert np.ptp(energies) < 1e-7 and max(energies) < -384.796081075 + 2e-5  # pw.x's, with its rounded constants
