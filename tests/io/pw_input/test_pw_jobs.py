"""A pw.x input as a whole job."""

import json
import re
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.io.espresso_namelist.keys import pw_keys
from reading import options_of
from systems import ROOT

import ksafbb
from ksafbb.core.convert import structure_of
from ksafbb.io import header
from ksafbb.io.pw_input import keywords

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("system", "cards", "options"),
    [
        ("", "K_POINTS {gamma}", {}),
        ("ecutrho=240, conv_thr=1d-8, nbnd=20", "", {"ecut_density": 120, "conv_tol": 5e-9, "bands": 20}),
        ("input_dft='PBEsol', tot_charge=-.5", "", {"xc": "pbesol", "charge": -0.5}),
        ("tprnfor=.TRUE., tstress=T", "", {"forces": True, "stress": True}),
        ("nr1=20, nr2=24, nr3=30, assume_isolated='m-t'", "", {"mesh": [20, 24, 30], "isolated": True}),
        ("occupations='smearing', degauss=.02", "", {"smearing": 0.01, "smearing_method": "gaussian"}),
        ("occupations='smearing', degauss=.02, smearing='M-V'", "", {"smearing": 0.01, "smearing_method": "cold"}),
        ("occupations='smearing', degauss=.04, smearing='fd'", "", {"smearing": 0.02, "smearing_method": "fermi"}),
        ("degauss=.02, smearing='mp'", "", {}),
        ("nspin=2, starting_magnetization(3)=0, remove_rigid_rot=T, Hubbard_J=6*0", "", {"polarised": True}),
        ("nspin=2, tot_magnetization=0", "", {"polarised": True, "spin": 0}),
        ("nspin=2, tot_magnetization=2.5", "", {"polarised": True, "spin": 2.5}),
        ("nspin=2, tot_magnetization=-10000", "", {"polarised": True}),
        ("tot_magnetization=-1, mixing_fixed_ns=9", "", {}),
        ("nspin=2, tot_magnetization=-1, starting_magnetization=.5", "", {"polarised": True, "spin": -1}),
        ("", "K_POINTS automatic\n2 3 4 0 0 0", {"kmesh": [2, 3, 4], "kstars": True}),
        ("", "K_POINTS (automatic)\n2,3,4,1,0,1", {"kmesh": [2, 3, 4], "kshift": [1, 0, 1], "kstars": True}),
        ("nosym=.true.", "K_POINTS automatic\n2 2 2 0 0 0", {"kmesh": [2, 2, 2], "symmetry": False}),
        (
            "",
            "K_POINTS crystal\n2\n0 0 0 1\n.5 0 0 3",
            {"kpoints": [[0, 0, 0, 0.25], [0.5, 0, 0, 0.75]], "kstars": True},
        ),
        ("noncolin=.false., vdw_corr='none', lda_plus_u=F, Hubbard_U(1)=4, ecfixed=20, edir=3", "", {}),
        ("input_dft='none', tefield=.true., eamp=0, nbnd=0, ecutrho=0, B_field(3)=0, mixing_beta=.3", "", {}),
        ("", "ATOMIC_VELOCITIES\nFe1 0 0 1\nFe2 0 0 1\nATOMIC_FORCES\nFe1 0 0 0\nFe2 0 0 0", {}),
    ],
)
def test_keywords_become_options(system, cards, options, job, tmp_path):
    atoms = job(system, cards)
    assert options_of(atoms) == {"ecut": 15, "pseudo": {"Fe": str(tmp_path.resolve() / "Fe.upf")}} | options
    assert json.loads(json.dumps(atoms.info)) == atoms.info and set(atoms.info) <= set(header.KEYS)


def test_cartesian_k_points_become_fractions(job):
    """The H and P points of a bcc lattice, as pw.x prints them in crystal coordinates."""
    points = job(cards="K_POINTS\n2\n1 0 0 1\n.5 .5 .5 1").info["kpoints"]
    assert points == pytest.approx(np.array([[0.5, -0.5, -0.5, 0.5], [0.75, 0.25, -0.25, 0.5]]))


@pytest.mark.parametrize(
    ("system", "cards", "named", "settled_by"),
    [
        ("lberry=.true., lorbm=.true., vdw_corr='dft-d2'", "", "vdw_corr='dft-d2'.*lberry.*lorbm", None),
        ("lda_plus_u=.true., Hubbard_J(1,1)=1, xdm=T, lelfield=T", "", "hubbard_j.*xdm.*lelfield", None),
        ("constrained_magnetization='total', qcutz=9, ecfixed=9", "", "constrained_magnetization.*ecfixed", None),
        ("calculation='cp', nspin=3, nelec=9", "", "calculation='cp'.*nspin=3.*nelec", None),
        ("", "HUBBARD (atomic)\nU Fe1-3d 4.0\nJ Fe1-3d 1.0", "J Fe1.*HUBBARD", "hubbard"),
        ("Hubbard_U_back(1)=.1", "HUBBARD (atomic)\nU Fe1-3d 4.0", "hubbard_u_back", None),
        ("lda_plus_u_kind=3", "HUBBARD (atomic)\nU Fe1-3d 4.0", "lda_plus_u_kind", None),
        ("", "ATOMIC_FORCES\nFe1 0 0 .1\nFe2 0 0 0", "ATOMIC_FORCES", None),
        ("input_dft='vdW-DF-cx0'", "", "input_dft.*vdW-DF-cx0", "xc"),
        ("input_dft='b3lyp', exx_fraction=.3", "", "exx_fraction", "xc"),
        ("input_dft='pbe0', exx_fraction=25", "", "exx_fraction", "xc"),
        ("input_dft='pbe0', screening_parameter=.2", "", "screening_parameter", "xc"),
        ("input_dft='hse', screening_parameter=0", "", "screening_parameter", "xc"),
        ("occupations='tetrahedra_opt'", "", "tetrahedra_opt", "smearing"),
        ("occupations='smearing'", "", "degauss", "smearing"),
        ("assume_isolated='esm', esm_bc='bc1'", "", "assume_isolated='esm'", "isolated"),
        ("tq_smoothing=T, tbeta_smoothing=T, lecrpa=T", "", "tq_smoothing.*tbeta_smoothing.*lecrpa", None),
        ("restart_mode='reset_counters', ion_positions='random'", "", "reset_counters.*random", None),
        ("", "ATOMIC_FORCES\nFe1 3*.1\nFe2 3*0", "ATOMIC_FORCES", None),
        ("", "K_POINTS tpiba_b\n2\ngG 10\nX 1", "tpiba_b", "kmesh"),
    ],
)
def test_what_is_lacking_is_read_and_refused_when_run(system, cards, named, settled_by, job):
    atoms = job(system, cards)
    with pytest.raises(ValueError, match=named):
        options_of(atoms, ["ecut"])
    if settled_by:
        assert options_of(atoms, [settled_by])["ecut"] == 15


@pytest.mark.parametrize(
    ("system", "cards", "named"),
    [
        ("calculation='vc-relax'", "", "calculation='vc-relax' is run as a single point"),
        ("ecutrh=100", "", "ecutrh .did you mean 'ecutrho'"),
        ("/\n nbnd=9", "", "line 4 .'nbnd=9'"),
        ("", "K_POINT automatic\n2 2 2 0 0 0", "line 11 .'K_POINT automatic'"),
        ("", "K_POINTS gamma\n2 2 2 0 0 0", "line 12 .'2 2 2 0 0 0'"),
        ("tqr=T", "", "tqr=T makes pw.x approximate"),
        ("real_space=T", "", "real_space=T makes pw.x approximate"),
        ("input_dft='pbe0', localization_thr=.01", "", "localization_thr"),
        ("remove_rigid_rot=T, tprnfor=T", "", "remove_rigid_rot"),
        ("mixing_fixed_ns=50", "HUBBARD atomic\nU Fe1-3d 4", "mixing_fixed_ns=50"),
        ("nspin=2, starting_magnetization=.5, -1", "", "7.5 starts from 1 Bohr magneton"),
        ("nspin=2, tot_magnetization=-1, starting_magnetization=.5, occupations='smearing', degauss=.1", "", "free"),
        ("nstep=0", "", "nstep=0"),
        ("starting_charge(3)=1", "", "line 3: starting_charge.3.=1 is for no species, since ntyp=2"),
        ("starting_magnetization(3)=1", "", "starting_magnetization.3.=1 is for no species"),
        ("nr1=20", "", "nr1, nr2 and nr3"),
    ],
)
def test_what_is_not_used_is_named_when_run(system, cards, named, job):
    atoms = job(system, cards)
    with pytest.warns(UserWarning, match=named):
        options_of(atoms)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ("nspin=2, starting_magnetization(0)=.5", r"starting_magnetization\(0\)=.5 lies outside .*1:ntyp"),
        ("nspin=2, starting_magnetization=3*.5", r"starting_magnetization\(3\)=.5 is for no species"),
        ("nspin=2, starting_magnetization(1,2)=.5", "lies outside"),
        ("lda_plus_u=T, Hubbard_U(3)=4", r"hubbard_u\(3\)=4 is for no species"),
        ("Hubbard_J(4,1)=1", r"lies outside hubbard_j\(1:3, 1:ntyp\)"),
        ("celldm(7)=1", r"lies outside celldm\(1:6\)"),
        ("max_seconds=-1", "max_seconds is negative"),
    ],
)
def test_a_value_outside_its_range_is_named(system, cause, job):
    with pytest.raises(ValueError, match=f"line 3: .*{cause}"):
        job(system)


@pytest.mark.parametrize("labels", [("A", "B"), ("1", "2"), ("up", "F")])
def test_a_free_label_takes_the_element_of_its_file(labels, job):
    first, second = labels
    atoms = job("", f"HUBBARD atomic\nU {second}-3d 4", species=f"{first} 56 Fe.upf\n{second} 56 old.upf\n")
    options, kinds = options_of(atoms), structure_of(atoms).kinds
    assert atoms.get_chemical_symbols() == ["Fe", "Fe"]
    assert [Path(options["pseudo"][kind]).name for kind in kinds] == ["Fe.upf", "old.upf"]
    assert [*options["hubbard"]] == [kinds[1]]


def test_a_file_of_another_element_than_label_and_mass_is_named(job):
    atoms = job(species="Fe 56 Fe.upf\nNi 58.69 Fe.upf\n")
    with pytest.warns(UserWarning, match="label and the mass of Ni, but its file makes it Fe"):
        assert [*options_of(atoms)["pseudo"]] == ["Fe"]


@pytest.mark.parametrize("system", ["lda_plus_u=T", "Hubbard_U(2)=3", "U_projection_type='ortho-atomic'"])
def test_the_hubbard_card_does_not_hide_the_older_keywords(system, job):
    with pytest.raises(ValueError, match=f"HUBBARD card cannot go with {system[:9]}"):
        job(system, "HUBBARD atomic\nU Fe1-3d 4.0")


@pytest.mark.parametrize(
    "head",
    ['<PP_HEADER functional="PBE0"/>', "<PP_HEADER>\n PB0X PW   PB0X PBC    PBE0 Exchange-Correlation functional"],
)
def test_a_hybrid_that_only_the_files_name_takes_its_keywords(head, job, tmp_path):
    (tmp_path / "Fe.upf").write_text(head)
    assert job("exx_fraction=1d-5").info["xc"] == "0.00001*hf+0.99999*pbe,pbe"


def test_the_users_k_points_and_cutoff_take_the_place_of_all_that_goes_with_them(job):
    atoms = job("nr1=9, nr2=9, nr3=9", "K_POINTS automatic\n2 2 2 1 1 1")
    assert set(options_of(atoms, ["kspacing", "ecut"])) == {"ecut", "pseudo"}
    assert options_of(atoms, ["kshift"])["kmesh"] == [2, 2, 2]


@pytest.mark.parametrize(
    ("system", "moments"),
    [
        ("nspin=2, starting_magnetization=.25, -1", [4, -8]),
        ("nspin=2, starting_magnetization(2)=.5", [0, 4]),
        ("nspin=2, starting_magnetization=3, -.5", [3, -0.5]),
        ("starting_magnetization(1)=.5", [0, 0]),
    ],
)
def test_two_files_for_one_element_and_their_moments(system, moments, job, tmp_path):
    atoms = job(system, species="Fe1 56 Fe.upf\nFe2 56 'old.upf'\n")
    assert atoms.get_initial_magnetic_moments().tolist() == moments
    assert atoms.arrays["species"].tolist() == ["Fe1", "Fe2"]
    assert atoms.info["pseudo"] == {"Fe1": str(tmp_path / "Fe.upf"), "Fe2": str(tmp_path / "old.upf")}


def test_the_search_for_files_keeps_its_order(job, tmp_path, monkeypatch):
    folders = [tmp_path / name for name in ("work/p", "p", "environment", "home/espresso/pseudo", "")]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "Fe.upf").touch()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(folders[2]))
    for folder in folders:
        assert job("pseudo_dir='./p/'").info["pseudo"] == {"Fe": str(folder / "Fe.upf")}
        (folder / "Fe.upf").unlink()


def test_missing_files_are_named_when_run_and_tell_the_functional(job):
    atoms = job("pseudo_dir='/nowhere'", species="Fe1 56 Fe.rel-pbesol-n.UPF\nFe2 56 Fe.upf\n")
    with pytest.warns(UserWarning) as remarks:
        assert options_of(atoms) == {"ecut": 15, "xc": "pbesol"}
    assert re.search("NOT FOUND: Fe.rel-pbesol-n.UPF, searched for in /nowhere, .*GTH", str(remarks[0].message))
    assert "pbesol is taken from the names" in str(remarks[1].message)
    assert "pseudo" not in options_of(atoms, ["pseudo", "xc"])


@pytest.mark.parametrize(("name", "reader"), [("a.traj", ase.io.read), ("a.traj", ksafbb.read), ("a.xyz", ksafbb.read)])
@pytest.mark.parametrize("points", ["automatic\n2 2 2 1 1 1", "crystal\n1\n.5 0 0 1"])
def test_a_job_survives_being_written_by_ase(name, reader, points, job, tmp_path):
    atoms = job("tprnfor=T, tstress=T, occupations='tetrahedra', input_dft='pz', nosym=T", f"K_POINTS {points}")
    atoms.write(tmp_path / name)
    again = reader(tmp_path / name)
    assert options_of(again, ["smearing"]) == options_of(atoms, ["smearing"])
    with pytest.raises(ValueError, match="tetrahedra"):
        options_of(again)


def test_the_record_of_another_run_is_no_job():
    info = {"xc": "PBE", "kmesh": np.array([2, 2, 2]), "smearing": 0.1, "stress": np.zeros(6), "ecut": 5}
    assert options_of(ase.Atoms("H", info=info)) == {"ecut": 5}


def test_every_keyword_that_ase_lists_has_its_place_and_is_in_the_manual():
    assert {name.lower() for names in pw_keys.values() for name in names} <= keywords.KNOWN
    named = set(re.findall(r"\w+", (ROOT / "docs" / "espresso.md").read_text().lower()))
    skipped = {name for names in keywords.SKIPPED.values() for name in names.split()}
    switches = {name for lacking in keywords.LACKING for name in lacking.switches}
    assert {*keywords.READ, *skipped, *switches} - named == set()
    assert not skipped & {*keywords.READ, *switches}


def test_the_parser_imports_nothing_slow(job, tmp_path):
    """`common` is stood in for, as its own imports are not the parser's."""
    job("input_dft='pbe', nspin=2, starting_magnetization(1)=.5", "K_POINTS automatic\n2 2 2 1 1 1")
    program = f"""
import sys, types
sys.modules["ksafbb.core.convert"] = types.SimpleNamespace(structure_of=id)
import ksafbb, ksafbb.io.header
ksafbb.read({str(tmp_path / "job.in")!r})
print(sorted({{"pyscf", "ase.io", "gemmi", "spglib", "scipy"}} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT).stdout == "[]\n"


def test_faulty_kpoints_stop_only_a_run_that_needs_them(job):
    atoms = job(cards="K_POINTS automatic\n$k $k $k 0 0 0")
    assert "kmesh" not in options_of(atoms, ["kmesh"])
    with pytest.raises(ValueError, match=r"job\.in: line 12"):
        options_of(atoms)
