import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from pyscf.pbc import gto
from systems import aluminium, boxed_water, path_of, reference, silicon, water

import ksafbb
from ksafbb.parallel.memory import MemoryPlan
from ksafbb.planewave.basis import factorised
from ksafbb.planewave.energy import kohn_sham
from ksafbb.planewave.energy.hamiltonian import Hamiltonian, energy_of
from ksafbb.workflows.solve import prepare

CASES = {
    "gamma": (boxed_water, {"ecut": 5}),
    "spin": (boxed_water, {"ecut": 5, "charge": 1, "spin": 1, "xc": "pbe"}),
    "kmesh": (silicon, {"ecut": 3, "kmesh": (2, 2, 2)}),
    "metal": (aluminium, {"ecut": 3, "kmesh": (3, 3, 3), "smearing": 0.02}),
}


RUNS = {"scf": {"solver": "scf"}, "random": {"init_guess": "random"}, "plain": {"solver": "afbb-plain"}}


# Without a preconditioner, nearly empty orbitals barely move.
@pytest.mark.parametrize(("case", "run"), [(c, r) for c in CASES for r in RUNS if (c, r) != ("metal", "plain")])
def test_solvers_and_starts_agree(case, run, solved):
    build, system = CASES[case]
    expected, found = solved(build(), **system), ksafbb.solve(build(), **system, **RUNS[run])
    assert found.converged and found.feasibility < 1e-13
    assert found.e_free == pytest.approx(expected.e_free, abs=1e-7)


@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(e, id=e["system"], marks=() if e["system"] == "benzene" else pytest.mark.slow)
        for e in reference("gamma")
        if e["source"] == "pw.x"
    ],
)
def test_baseline_is_no_straw_man(entry, solved):
    scf = ksafbb.solve(path_of(entry["system"]), solver="scf")
    assert scf.e_tot == pytest.approx(solved(path_of(entry["system"])).e_tot, abs=1e-7)
    assert scf.converged and scf.cycles <= 1.5 * entry["pwx_iterations"]


@pytest.mark.parametrize("solver", ["afbb", "afbb-plain", "scf"])
def test_converged_means_the_tolerances_hold_at_the_returned_orbitals(solver):
    mf = ksafbb.solve(boxed_water(), ecut=5, solver=solver, conv_tol=1e-13, conv_tol_grad=1e-7)
    energy = energy_of(mf._ks, [mf.mo_coeff[None]], [mf.mo_occ[None]])[0]
    (image,), _ = Hamiltonian(mf._ks, energy.potential).apply(mf._ks.basis.stacks[0], mf.mo_coeff[None])
    assert mf.converged and sum(energy.terms.values()) == pytest.approx(mf.e_tot, abs=1e-12)
    assert 2 * np.linalg.norm(image - mf.mo_coeff * mf.mo_energy) < 1e-7


@pytest.mark.parametrize("solver", ["afbb", "afbb-plain", "scf"])
@pytest.mark.parametrize("cycles", [0, 3])
def test_unconverged_run_warns_and_can_go_on(solver, cycles):
    with pytest.warns(UserWarning, match="not converged"):
        mf = ksafbb.solve(boxed_water(), ecut=5, solver=solver, max_cycle=cycles)
    assert not mf.converged and mf.cycles == cycles and mf.feasibility < 1e-13
    assert mf.e_tot < min(step["energy"] for step in mf.history) + 1e-4
    assert mf.run(max_cycle=500).converged


def test_a_seed_fixes_the_run():
    first, second, other = (ksafbb.solve(boxed_water(), ecut=4, seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.mo_coeff, second.mo_coeff) and not np.array_equal(first.mo_coeff, other.mo_coeff)


def test_cell_atoms_and_file_agree(tmp_path):
    atoms = silicon(0.05)
    cell = gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        a=atoms.cell.array,
        pseudo="gth-pade",
        basis="gth-szv",
        verbose=0,
    )
    atoms.info["ecut"] = 5
    atoms.write(tmp_path / "si.xyz")
    expected = ksafbb.solve(cell, ecut=5).e_tot
    assert [ksafbb.solve(system).e_tot for system in (atoms, tmp_path / "si.xyz")] == pytest.approx(
        [expected] * 2, abs=1e-8
    )


def test_recomputing_in_place_of_storing_changes_nothing(monkeypatch):
    roomy = ksafbb.solve(silicon(0.05), ecut=4, kmesh=(2, 1, 1), conv_tol=1e-11)
    monkeypatch.setattr(
        kohn_sham,
        "plan_memory",
        lambda *_: MemoryPlan(pairs=2, early_pairs=2, soft_states=False, store_projectors=False, stored_fields=0.4),
    )
    monkeypatch.setattr(factorised, "library", lambda: None)
    tight = ksafbb.solve(silicon(0.05), ecut=4, kmesh=(2, 1, 1), conv_tol=1e-11)
    assert tight.e_tot == pytest.approx(roomy.e_tot, abs=1e-10)
    assert abs(tight.stress() - roomy.stress()).max() < 1e-7


@pytest.mark.parametrize("options", [{"max_memory": 300}, {"ecut": 199, "kmesh": (30, 30, 30)}])
def test_a_job_that_cannot_fit_is_refused_with_its_size(options):
    with pytest.raises(MemoryError, match=r"needs \d+ MB"):
        ksafbb.solve(path_of("c60"), **options)


@pytest.mark.skipif(sys.platform != "linux", reason="the mapped memory is read from /proc")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_job_that_ulimit_cannot_hold_is_refused_by_name(limit):
    """The limit leaves this process 600 MB more, which is too little for the second job whatever max_memory allows."""
    import resource

    kind, pages = getattr(resource, limit), Path("/proc/self/statm").read_text().split()
    used, before = int(pages[0 if limit == "RLIMIT_AS" else 5]) * resource.getpagesize(), resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 600_000_000, before[1]))
    try:
        prepare(silicon(), {"ecut": 3}).discretise()
        with pytest.raises(MemoryError, match=r"needs \d+ MB, and ulimit leaves it \d+ MB"):
            prepare(silicon().repeat(4), {"ecut": 60, "max_memory": 1e6}).discretise()
    finally:
        resource.setrlimit(kind, before)


def in_box(symbols, positions=None):
    return Atoms(symbols, positions, cell=[4, 4, 4], pbc=True)


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        (in_box("H"), {}, "odd electron count"),
        (in_box("He"), {"spin": 1}, "does not fit spin"),
        (in_box("He"), {"spin": 4}, "more unpaired"),
        (in_box("He"), {"charge": 2}, "0 valence electrons"),
        (in_box("H2", [[0, 0, 0], [0, 0, 3.99]]), {}, "overlap"),
        (in_box("H2", [[0, 0, 0], [0, 0, np.nan]]), {}, "NaN"),
        (Atoms("He", cell=[4, 4, 0], pbc=True), {}, "singular"),
        (in_box("U"), {}, "no pseudopotential .* U"),
        (in_box("He"), {"pseudo": "He\n1+1"}, "GTH tables"),
        (in_box("He"), {"xc": "vv10"}, "nonlocal"),
        (in_box("He"), {"xc": "mgga_x_br89,"}, "Laplacian"),
        (in_box("He"), {"xc": "wb97x-d"}, "dispersion"),
        (in_box("He"), {"xc": "GGA_X_LB,"}, "no energy"),
        (in_box("He"), {"xc": "pbee"}, "did you mean 'pbe'"),
        (in_box("Ne"), {"ecut": 0.1}, "more orbitals .* than plane waves"),
        (in_box("He"), {"ecut": -1}, "ecut must be"),
        (in_box("He"), {"ecut": None}, "need ecut"),
        (in_box("He"), {"mesh": (4, 4, 4)}, "cannot hold"),
        (in_box("He"), {"external": lambda r: np.nan * r[..., 0]}, "NaN"),
        (in_box("He"), {"basis": "sto-3g"}, "basis does not apply"),
        (in_box("He"), {"kmesh": (2, 2)}, "three positive"),
        (in_box("He"), {"kmesh": (2, 2, 2), "orbitals": "real"}, "Gamma point alone"),
        (in_box("Ne"), {"bands": 2}, "fewer than"),
        (in_box("He"), {"solver": "afb"}, "did you mean 'afbb'"),
        (in_box("He"), {"init_guess": "minao"}, "init_guess must be"),
        (water(), {"kmesh": (2, 2, 2)}, "isolated"),
        (water(), {"ecut": None, "bands": 9}, "bands does not apply"),
        (water(), {"ecut": None, "basis": "def2-svpp2"}, "did you mean"),
        (water(), {"ecut": None, "basis": "O S\n 1+1 1"}, "not the name"),
        (water(), {"ecut": None, "charge": 1}, "odd electron count"),
    ],
)
def test_bad_input(system, options, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(system, **{"ecut": 5} | options)


def test_misspelt_option_and_a_cutoff_in_ev():
    with pytest.raises(TypeError, match="did you mean 'ecut'"):
        ksafbb.solve(water(), ecutt=5)
    with pytest.warns(UserWarning, match="eV"), pytest.raises(MemoryError):
        ksafbb.solve(water(), ecut=400, max_memory=500)
