import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from pyscf import dft, scf
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from systems import ROOT, aluminium, boxed_water, path_of, silicon, silicon_carbide, upf_files, water

import ksafbb
from ksafbb.io.checkpoint import file

pytestmark = pytest.mark.filterwarnings("ignore:not converged")


def plugged(build):
    """One start, since rounding decides how long a search takes. gaussian/test_search.py resumes those."""
    return lambda checkpoint=None, **options: ksafbb.afbb(build(), checkpoint=checkpoint, starts=1).run(**options)


def solved(build, **system):
    return lambda **options: ksafbb.solve(build(), **system | options)


def hydrogen_crystal():
    cell = pbc_gto.M(
        atom="H 0 0 0; H 0.5 0.4 0.45", a=2.6 * np.eye(3), basis="gth-dzv", pseudo="gth-pade", mesh=[15] * 3, verbose=0
    )
    return pbc_dft.KRKS(cell, cell.make_kpts((3, 1, 1)))


def coarse_solvent():
    mf = scf.RHF(water()).PCM()
    mf.with_solvent.lebedev_order = 11
    return mf


def coarse_fitted():
    mf = dft.UKS(water(charge=1, spin=1), xc="pbe").density_fit().x2c()
    mf.grids.level = 0
    return mf


RUNS = {
    "gamma": solved(boxed_water, ecut=10),
    "plain": solved(boxed_water, ecut=5, solver="afbb-plain"),
    "spin": solved(boxed_water, ecut=5, charge=1, spin=1, orbitals="complex", bands=5),
    "external": solved(boxed_water, ecut=5, external=lambda r: 0.1 * np.cos(r[..., 0])),
    "isolated": solved(water, ecut=3),
    "metal": solved(aluminium, ecut=5, kmesh=(3, 3, 3), smearing=0.01),
    "more bands than at first": solved(aluminium, ecut=5, kmesh=(3, 3, 3), smearing=0.06),
    "scf": solved(silicon, ecut=5, kmesh=(2, 2, 2), solver="scf"),
    "scf metal": solved(aluminium, ecut=5, kmesh=(3, 3, 3), smearing=0.01, solver="scf"),
    "cold": solved(aluminium, ecut=5, kmesh=(3, 3, 3), kshift=(1, 1, 1), smearing=0.03, smearing_method="cold"),
    "paw": solved(silicon_carbide, ecut=6, ecut_density=70, kmesh=(2, 2, 2), pseudo=upf_files(Si="si_nc", C="c_paw")),
    "scf paw": solved(silicon_carbide, ecut=6, ecut_density=70, pseudo=upf_files(C="c_paw"), solver="scf"),
    "rhf": solved(water, xc="hf"),
    "gaussian plain": solved(water, xc="hf", solver="afbb-plain"),
    "gaussian smeared": solved(water, xc="hf", smearing=0.1, starts=1),
    "rohf": plugged(lambda: scf.ROHF(water(charge=1, spin=1))),
    "symmetry": plugged(lambda: scf.UHF(water(charge=1, spin=1, symmetry=True))),
    "fitted": plugged(coarse_fitted),
    "solvent": plugged(coarse_solvent),
    "ghf": plugged(lambda: scf.GHF(water()).x2c1e()),
    "kpoints": plugged(hydrogen_crystal),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def interrupt_at(cycle):
    def callback(envs):
        if envs["cycle"] == cycle:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize("kind", RUNS)
def test_a_resumed_run_loses_nothing(kind, path):
    whole = RUNS[kind]()
    assert not RUNS[kind](checkpoint=path, max_cycle=2).converged
    with pytest.raises(KeyboardInterrupt):
        ksafbb.restart(path, callback=interrupt_at(2))
    resumed = ksafbb.restart(path)
    assert resumed.converged and resumed.e_tot == pytest.approx(whole.e_tot, abs=1e-8)
    assert resumed.evaluations <= whole.evaluations + 2 and type(resumed).__name__ == type(whole).__name__
    again = ksafbb.restart(path)
    assert again.converged and again.evaluations <= resumed.evaluations + 2
    assert again.e_tot == pytest.approx(resumed.e_tot, abs=1e-10)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kind", ["gamma", "metal", "rohf"])
def test_resuming_from_every_step(kind, tmp_path):
    whole = RUNS[kind]()
    for cycle in range(whole.cycles - 1):
        with pytest.raises(KeyboardInterrupt):
            RUNS[kind](checkpoint=tmp_path / f"{cycle}.h5", callback=interrupt_at(cycle))
        resumed = ksafbb.restart(tmp_path / f"{cycle}.h5")
        assert resumed.evaluations <= whole.evaluations + 2 and resumed.e_tot == pytest.approx(whole.e_tot, abs=1e-8)


def test_diis_resumes_from_its_density(path):
    ksafbb.solve(water(), xc="hf", solver="scf", max_cycle=3, checkpoint=path)
    resumed = ksafbb.restart(path)
    assert resumed.solver == "scf" and resumed.e_tot == pytest.approx(scf.RHF(water()).kernel(), abs=1e-8)


@pytest.mark.parametrize("kind", ["gamma", "rhf"])
def test_restart_takes_tighter_tolerances(kind, path):
    RUNS[kind](checkpoint=path)
    assert ksafbb.restart(path, conv_tol_grad=1e-7).residual < 1e-7
    with pytest.raises(TypeError, match="no option 'xc'"):
        ksafbb.restart(path, xc="pbe")


# Saves at every step, so that most kills fall within a write.
BUSY_SAVER = """
import sys, ksafbb, ksafbb.io.checkpoint.saver as saver
saver._TIME_SHARE = 1e9
ksafbb.solve(sys.argv[1], checkpoint=sys.argv[2], **{options})
"""


@pytest.mark.parametrize("kills", [3, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("system", "options"), [("benzene", {"ecut": 3}), ("water", {"basis": "6-31g"})])
def test_a_kill_at_any_moment(kills, system, options, tmp_path):
    whole, generator = ksafbb.solve(path_of(system), **options), random.Random(0)
    for attempt in range(kills):
        path = tmp_path / f"{attempt}.h5"
        child = subprocess.Popen([sys.executable, "-c", BUSY_SAVER.format(options=options), path_of(system), path])
        while not path.exists() and child.poll() is None:
            time.sleep(0.001)
        time.sleep(generator.uniform(0, 0.2))
        while attempt % 2 and not list(tmp_path.glob(".*partial")) and child.poll() is None:
            time.sleep(1e-4)
        child.kill()
        child.wait()
        assert ksafbb.restart(path).e_tot == pytest.approx(whole.e_tot, abs=1e-8)
        assert not list(tmp_path.glob(".*partial"))


def test_a_full_disk_leaves_the_last_checkpoint_and_the_run(path):
    resource = pytest.importorskip("resource")
    RUNS["gamma"](checkpoint=path, max_cycle=1)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.warns(UserWarning, match="was not saved"):
            assert ksafbb.restart(path).converged
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_ctrl_c_within_a_write_leaves_the_last_checkpoint(path, monkeypatch):
    RUNS["gamma"](checkpoint=path, max_cycle=1)
    before, write, calls = path.read_bytes(), file._Sink.write, []

    def interrupted(sink, data):
        calls.append(data)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return write(sink, data)

    monkeypatch.setattr(file._Sink, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ksafbb.restart(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_other_files_are_never_overwritten(path):
    def text():
        path.write_text("my notes")

    def pyscf_chkfile():
        scf.RHF(water()).run(chkfile=str(path))

    for make, cause in [
        (text, "not a ksafbb checkpoint"),
        (pyscf_chkfile, "not a ksafbb checkpoint"),
        (lambda: RUNS["gamma"](checkpoint=path, ecut=9), "another calculation"),
        (lambda: RUNS["rhf"](checkpoint=path, xc="pbe"), "another calculation"),
    ]:
        make()
        before = path.read_bytes()
        for kind in ("gamma", "rhf"):
            with pytest.raises(ValueError, match=cause):
                RUNS[kind](checkpoint=path)
        assert path.read_bytes() == before
        path.unlink()
    with pytest.raises(ValueError, match="cannot write"):
        RUNS["gamma"](checkpoint=path / "missing" / "run.h5")


@pytest.mark.parametrize("kind", ["gamma", "rhf"])
def test_the_same_script_again_goes_on(kind, path):
    first, second = RUNS[kind](checkpoint=path), RUNS[kind](checkpoint=path)
    assert second.cycles == first.cycles and second.evaluations == first.evaluations + 1


def test_a_scanner_keeps_its_own_file(path):
    for first, moved in (
        (RUNS["gamma"], boxed_water()),
        (RUNS["rhf"], water(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6")),
    ):
        path.unlink(missing_ok=True)
        scanner = first(checkpoint=path).as_scanner()
        if hasattr(moved, "rattle"):
            moved.rattle(0.02)
        assert scanner(moved) == pytest.approx(ksafbb.restart(path).e_tot, abs=1e-9)


def test_bad_files(path):
    RUNS["gamma"](checkpoint=path)
    good = path.read_bytes()
    for size in (0, 7, 500, len(good) // 2, len(good) - 1):
        path.write_bytes(good[:size])
        with pytest.raises(ValueError, match=r"truncated|not a ksafbb checkpoint"):
            ksafbb.restart(path)
    for change, cause in [
        (lambda f: f.attrs.modify("version", 99), "newer"),
        (lambda f: f.pop("state/point__from_list__"), "damaged"),
    ]:
        path.write_bytes(good)
        with h5py.File(path, "r+") as opened:
            change(opened)
        with pytest.raises(ValueError, match=cause):
            ksafbb.restart(path)
    with h5py.File(path, "w") as opened:
        opened["data"] = 1
    with pytest.raises(ValueError, match="not a ksafbb checkpoint"):
        ksafbb.restart(path)


def test_reading_evaluates_nothing(path, tmp_path):
    RUNS["rhf"](checkpoint=path)
    marker = tmp_path / "evaluated"
    code = f"open('{marker}','w')"
    with h5py.File(path, "r+") as opened:
        opened["mol"][()] = code
    assert ksafbb.restart(path).converged
    with h5py.File(path, "r+") as opened:
        molecule = json.loads(opened["system/molecule"][()])
        opened["system/molecule"][()] = json.dumps(molecule | {"basis": f"H S\n1.0 ({code})"})
        del opened["system"].attrs["crc"]  # as in a file of release 0.1.0
    for attempt in (lambda: ksafbb.restart(path), lambda: RUNS["rhf"](init_guess=path)):
        with pytest.raises(ValueError, match="not the name of a basis"):
            attempt()
    assert not marker.exists()


@pytest.mark.parametrize("kind", ["rohf", "symmetry", "kpoints"])
def test_pyscf_reads_a_gaussian_checkpoint(kind, path):
    mf = RUNS[kind](checkpoint=path)
    mol, results = scf.chkfile.load_scf(str(path))
    assert mol.natm == mf.mol.natm and results["e_tot"] == mf.e_tot
    assert np.asarray(mf.from_chk(str(path))) == pytest.approx(np.asarray(mf.make_rdm1()), abs=1e-10)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_customised_mean_field_is_passed_the_file(hidden, path):
    def build():
        mf = dft.RKS(water())
        if hidden:
            mf.grids.level, mf.grids.prune, mf.grids.atomic_radii = 0, None, np.ones(20)
        else:
            mf.get_hcore = lambda *_: scf.hf.get_hcore(mf.mol) + 0.01 * mf.mol.intor("int1e_r")[2]
        return mf

    whole = ksafbb.afbb(build()).run()
    ksafbb.afbb(build(), checkpoint=path).run(max_cycle=3)
    with pytest.raises(ValueError, match="customised mean field"):
        ksafbb.restart(path)
    resumed = ksafbb.afbb(build(), checkpoint=path).run()
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=1e-8) and resumed.evaluations <= whole.evaluations + 2


def moved_water():
    atoms = boxed_water()
    atoms.positions[1] += 0.01
    return atoms


@pytest.mark.parametrize(
    ("kind", "run"),
    [
        ("gamma", solved(moved_water, ecut=10)),
        ("gamma", solved(boxed_water, ecut=10.3)),
        ("gamma", solved(boxed_water, ecut=10, xc="pbe", orbitals="complex")),
        ("gamma", solved(boxed_water, ecut=10, charge=1, spin=1, solver="scf")),
        ("gamma", solved(boxed_water, ecut=10, kmesh=(2, 1, 1))),
        ("spin", solved(boxed_water, ecut=5, charge=1, spin=1)),
        ("metal", solved(aluminium, ecut=6, kmesh=(3, 3, 3), smearing=0.02)),
        ("rhf", solved(lambda: water(atom="O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.75 -0.48"), xc="hf")),
        ("rhf", solved(water, xc="pbe", basis="def2-svp")),
        ("rohf", solved(water, xc="hf", charge=1, spin=1, solver="scf")),
        ("rhf", plugged(lambda: scf.GHF(water()))),
        ("ghf", plugged(lambda: scf.GHF(water(basis="6-31g*")).x2c1e())),
        ("kpoints", plugged(lambda: hydrogen_crystal().set(xc="lda,pw"))),
    ],
)
def test_a_checkpoint_starts_another_calculation(kind, run, path):
    RUNS[kind](checkpoint=path)
    cold, warm = run(), run(init_guess=path)
    assert warm.converged and warm.e_tot == pytest.approx(cold.e_tot, abs=1e-7 if kind != "metal" else 1e-4)
    assert warm.history[0]["energy"] < cold.history[0]["energy"]


@pytest.mark.parametrize("kind", ["planewave", "gaussian"])
def test_format_version_1_opens(kind, path):
    """Files that an early release left after three steps. They must never be written again."""
    shutil.copy(ROOT / "tests" / "data" / "checkpoints" / f"v1_{kind}.h5", path)
    resumed, whole = ksafbb.restart(path), RUNS["metal" if kind == "planewave" else "rohf"]()
    assert resumed.converged and resumed.history[3]["evaluations"] <= 6 < resumed.evaluations
    assert resumed.history[-1]["energy"] == pytest.approx(whole.history[-1]["energy"], abs=1e-8)


def test_version_1_goes_on_with_the_symmetries_that_it_used(path):
    """Silicon, whose glides lie off this mesh, after three steps. The energy is what that release reached."""
    for resume in (ksafbb.restart, lambda path: ksafbb.solve(silicon(), ecut=4, kmesh=(2, 2, 2), checkpoint=path)):
        shutil.copy(ROOT / "tests" / "data" / "checkpoints" / "v1_symmetry.h5", path)
        resumed = resume(path)
        assert (
            resumed.e_tot == pytest.approx(-7.761172865, abs=1e-8)
            and resumed.history[3]["evaluations"] <= 6 < resumed.evaluations
        )


@pytest.mark.parametrize(("sample", "kind"), [("planewave", "paw"), ("gaussian", "rohf")])
def test_format_version_2_opens(sample, kind, path):
    shutil.copy(ROOT / "tests" / "data" / "checkpoints" / f"v2_{sample}.h5", path)
    resumed = ksafbb.restart(path)
    assert resumed.converged and resumed.e_tot == pytest.approx(RUNS[kind]().e_tot, abs=1e-8)


def test_a_checkpoint_carries_its_pseudopotentials(path, tmp_path):
    own = shutil.copy(upf_files(C="c_paw")["C"], tmp_path / "C.upf")
    options = {"ecut": 5, "ecut_density": 70, "checkpoint": path}
    ksafbb.solve(silicon_carbide(), pseudo={"C": own}, max_cycle=2, **options)
    moved = own.rename(tmp_path / "elsewhere.upf")
    resumed = ksafbb.restart(path)
    assert resumed.converged and resumed.pseudopotentials == {"Si": "gth-pbe", "C": "C.upf"}
    assert ksafbb.solve(silicon_carbide(), pseudo={"C": moved}, **options).cycles == resumed.cycles


@pytest.mark.parametrize("kind", ["gamma", "metal", "scf"])
def test_no_steps_leave_a_finished_checkpoint_as_it_is(kind, path):
    finished, before = RUNS[kind](checkpoint=path), file.read(path, "converged", "state/point__from_list__")[1]
    assert ksafbb.restart(path, max_cycle=0).e_free == pytest.approx(finished.e_free, abs=1e-10)
    after = file.read(path, "converged", "state/point__from_list__")[1]
    assert after[0] and all(map(np.array_equal, before[1], after[1]))


def test_a_changed_mean_field_does_not_replace_its_checkpoint(path):
    mf = ksafbb.afbb(dft.RKS(water()), checkpoint=path).run()
    for changed in (mf.density_fit(), mf.set(xc="pbe")):
        with pytest.raises(ValueError, match="another calculation"):
            changed.run()


def test_a_restarted_mean_field_runs_again(path):
    ksafbb.solve(boxed_water(), ecut=5, checkpoint=path)
    assert ksafbb.restart(path).run(conv_tol=1e-11).converged


def test_a_finished_run_is_searched_for_saddles_if_it_never_was(path):
    mol = water(atom="H 0 0 0; H 0 0 3")
    saddle = ksafbb.afbb(scf.UHF(mol).set(init_guess_breaksym=0), checkpoint=path, saddle_search=False).run()
    assert ksafbb.afbb(scf.UHF(mol), checkpoint=path).run().e_tot < saddle.e_tot - 0.1


def unpruned():
    mf = dft.RKS(water())
    mf.grids.prune = None
    return mf


@pytest.mark.parametrize(
    "build",
    [
        unpruned,
        lambda: scf.RHF(water(basis={"O": "cc-pvdz", "H": "6-31g"})).density_fit(),
        lambda: scf.RHF(water(nucmod={1: "G"})),
    ],
)
def test_stock_settings_survive_a_restart(build, path):
    ksafbb.afbb(build(), checkpoint=path).run(max_cycle=2)
    assert ksafbb.restart(path).e_tot == pytest.approx(build().kernel(), abs=1e-8)
