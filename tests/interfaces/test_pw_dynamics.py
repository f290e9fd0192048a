"""pw.x's calculation='md' beside pw.x 7.5's own trajectories, and its restarts and refusals."""

import io
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from dynamics_references import CASES, DATA, figures, job
from pw_jobs import run

import ksafbb

pytestmark = [pytest.mark.usefixtures("beside_pseudos"), pytest.mark.filterwarnings("default::UserWarning")]
PW_X = json.loads((DATA / "dynamics.json").read_text())
RESTART = "restart_mode='restart'"


def assert_like_pw_x(text, case):
    found, expected = figures(text), PW_X[case]
    slack = 30 if case == "nose" else 1  # pw.x integrates that thermostat in another way
    assert found["energies"] == pytest.approx(expected["energies"], abs=3e-5 * slack)
    assert found["temperatures"] == pytest.approx(expected["temperatures"], rel=1e-3 * slack)
    assert found["positions"] == pytest.approx(expected["positions"], abs=1e-5 * slack)


@pytest.mark.parametrize("case", CASES)
def test_a_trajectory_is_pw_xs_and_ase_reads_it(case):
    text = run(job(case))
    assert_like_pw_x(text, case)
    frames = ase.io.read(io.StringIO(text), ":", "espresso-out")
    assert len(frames) == 6 and "End of molecular dynamics" in text
    assert frames[3].get_scaled_positions()[1] == pytest.approx(PW_X[case]["positions"][6:9], abs=3e-4)


def test_a_restart_takes_nstep_more_steps_and_a_fresh_job_begins_anew():
    first = run(job("reduce-T", 3))
    assert_like_pw_x(first + run(job("reduce-T", 3, RESTART)), "reduce-T")
    assert figures(run(job("reduce-T", 1)))["energies"] == pytest.approx(figures(first)["energies"][:1], abs=1e-7)


def test_a_restart_keeps_the_velocities_when_the_thermostat_is_edited():
    Path("first.in").write_text(job("constant energy", 3, "prefix='a'"))
    Path("second.in").write_text(job("rescaling", 3, f"prefix='a', {RESTART}").replace("tolp=150", "tolp=1e6"))
    assert len(ksafbb.run("first.in").steps) == 3
    temperatures = [step["temperature"] for step in ksafbb.run("second.in").steps]
    assert temperatures == pytest.approx(PW_X["constant energy"]["temperatures"], rel=1e-3)


def test_the_next_input_goes_on_with_the_last_velocities_and_the_flags():
    Path("first.in").write_text(job("constant energy", 3).replace("ecutwfc=8", "ecutwfc=5"))
    ksafbb.md("first.in", ecut=4, output="next.in")
    temperatures = [step["temperature"] for step in ksafbb.run("next.in").steps]
    assert temperatures == pytest.approx(PW_X["constant energy"]["temperatures"][2:5], rel=1e-3)


def test_masses_come_from_any_job_unless_the_atoms_have_their_own():
    Path("md.in").write_text(job("constant energy", 1))
    Path("scf.in").write_text(job("constant energy", 1).replace("'md'", "'scf'"))
    with pytest.warns(UserWarning, match="mass of Si is used: 20"):
        assert list(ksafbb.md("scf.in", steps=0).atoms.get_masses()) == [20, 20]
    atoms = ksafbb.read("md.in")
    atoms.set_masses([30, 30])
    atoms.set_velocities([[0.01, 0, 0], [-0.01, 0, 0]])
    assert ksafbb.md(atoms).atoms.get_momenta()[:, 0] == pytest.approx([0.3, -0.3])


def test_a_restart_after_another_job_starts_from_that_jobs_geometry():
    Path("md.in").write_text(job("constant energy", 2, "prefix='a'"))
    Path("scf.in").write_text(job("constant energy", 1, "prefix='a'").replace("'md'", "'scf'").replace("0.24", "0.23"))
    Path("again.in").write_text(job("constant energy", 1, f"prefix='a', {RESTART}"))
    _, between, again = (ksafbb.run(name) for name in ("md.in", "scf.in", "again.in"))
    assert len(again.steps) == 1 and again.mean_field.e_tot == pytest.approx(between.e_tot, abs=1e-8)


def test_a_trajectory_of_pw_xs_own_is_not_restarted_from_rest():
    Path("pwscf.md").write_text("1\n")
    assert "cannot go on from pw.x's own" in run(job("constant energy", 3, RESTART), status=1)


@pytest.mark.parametrize("kind", ["svr", "andersen", "initial"])
def test_random_thermostats_start_at_tempw(kind):
    text = job("constant energy", 2).replace("ion_velocities='from_input'", f"ion_temperature='{kind}', nraise=5")
    Path("job.in").write_text(text)
    with pytest.warns(UserWarning, match="counts only with ion_velocities"):
        result = ksafbb.run("job.in")
    assert result.steps[0]["temperature"] == pytest.approx(300)
    assert result.summary["thermostat"] == {"svr": "bussi", "initial": "none"}.get(kind, kind)
    assert np.array_equal(result.atoms.get_masses(), [20, 20])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'md'", "'vc-md'", "calculation='vc-md'"),
        ("dt=60", "dt=-1", "dt=-1"),
        ("&ions", "&ions ion_dynamics='langevin'", "ion_dynamics='langevin'"),
        ("&ions", "&ions ion_temperature='hot'", "ion_temperature='hot'"),
        ("&ions", "&ions ion_temperature='nose', nhptyp=2", "nhptyp=2"),
        ("&ions", "&ions ion_temperature='svr', nraise=0", "nraise=0"),
        ("&ions", "&ions remove_rigid_rot=.true.", "remove_rigid_rot"),
        ("K_POINTS", "CONSTRAINTS\n1\n'distance' 1 2\nK_POINTS", "CONSTRAINTS"),
        ("Si1 -3e-4 2e-4 -1e-4\n", "", "1 rows for 2 atoms"),
        ("Si1 -3e-4", "Ge -3e-4", "not Si1 and three numbers"),
    ],
)
def test_what_is_lacking_is_refused_by_name(old, new, message):
    Path("job.in").write_text(job("constant energy").replace(old, new))
    with pytest.raises(ValueError, match=message):
        ksafbb.run("job.in")
