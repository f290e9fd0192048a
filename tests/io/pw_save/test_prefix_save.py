"""prefix.save, beside the folders that pw.x has made of the same inputs."""

import os
import pickle
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pw_jobs
import pytest
from pw_jobs import SAVES, copy_of_pw_x, in_xml, run
from scipy.io import FortranFile
from systems import silicon, upf_files

import ksafbb
from ksafbb.io.pw_save import arrays, folder, g_vectors
from ksafbb.io.pw_save.reader import SavedJob
from ksafbb.parallel.processes import Group
from ksafbb.planewave.espresso.filling import optimised_corners

pytestmark = pytest.mark.filterwarnings("ignore:ecut_density=40 is too low")


@pytest.fixture(scope="module")
def ours(jobs):
    """A folder with our results for the two samples."""
    (place := jobs.parent / "samples").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(place)
        for name in ("sic", "al"):
            run((SAVES / f"{name}.in").read_text())
    return place


def pair(ours, name):
    return [SavedJob.read(place / f"{name}.save") for place in (ours, SAVES)]


@pytest.mark.parametrize("name", ["sic", "al"])
def test_the_xml_has_pw_xs_figures(ours, name):
    tolerances = {
        "atomic_structure/*/*": 1e-7,
        "symmetries/nsym": 0,
        "symmetries/symmetry/rotation": 0,
        "symmetries/symmetry/fractional_translation": 0,
        "symmetries/symmetry/equivalent_atoms": 0,
        "basis_set/ngm": 0,
        "basis_set/ngms": 0,
        "band_structure/ks_energies/k_point": 1e-7,
        "band_structure/ks_energies/npw": 0,
        "band_structure/ks_energies/eigenvalues": 2e-4,
        "band_structure/ks_energies/occupations": 2e-3,
        **dict.fromkeys((f"total_energy/{term}" for term in ("etot", "ehart", "etxc", "ewald", "demet")), 2e-4),
    }
    if name == "sic":
        tolerances |= {"forces": 2e-4, "stress": 1e-5, "dft/dftU/Hubbard_ns": 2e-4, "magnetization/absolute": 2e-3}
    places = ours / f"{name}.save", SAVES / f"{name}.save"
    for path, tolerance in tolerances.items():
        assert in_xml(places[0], path) == pytest.approx(in_xml(places[1], path), abs=tolerance), path
    for grid in ("fft_grid", "fft_smooth"):
        mine, theirs = (ElementTree.parse(p / folder.XML).find(f"output/basis_set/{grid}").attrib for p in places)
        assert mine == theirs
    assert (ours / f"{name}.xml").read_bytes() == (places[0] / folder.XML).read_bytes()
    assert ElementTree.parse(places[0] / folder.XML).find("general_info/creator").get("NAME") == "ksafbb"


@pytest.mark.parametrize("name", ["sic", "al"])
def test_the_density_and_the_orbitals_are_pw_xs_in_its_order(ours, name):
    mine, theirs = pair(ours, name)
    first, second = (job.density(True, True) for job in (mine, theirs))
    assert np.array_equal(first.charge.miller, second.charge.miller)
    assert first.charge.values == pytest.approx(second.charge.values, abs=1e-5)
    if name == "sic":
        assert first.paw == pytest.approx(second.paw, abs=5e-3)
        assert first.hubbard == pytest.approx(second.hubbard, abs=2e-4)
    for spin, k in np.ndindex(theirs.levels.shape[:2]):
        first, second = (job.orbitals(spin, k) for job in (mine, theirs))
        assert np.array_equal(first.miller, second.miller) and first.values.shape == second.values.shape
        lowest = abs(theirs.levels[spin, k] - theirs.levels[spin, k, 0]) < 1e-3  # any mixture of these will do
        overlaps = second.values[lowest].conj() @ first.values[0]
        assert np.linalg.norm(overlaps) == pytest.approx(np.linalg.norm(second.values[0]) ** 2, abs=1e-3)


def test_the_sample_has_ties_that_only_a_heapsort_breaks_as_pw_x_does():
    job = SavedJob.read(SAVES / "al.save")
    theirs, crystal = job.density(False, False).charge.miller, job.crystal
    whole = g_vectors.sphere(crystal.cell, 30.0)
    squares = np.sum((whole @ crystal.reciprocal) ** 2, axis=1)
    assert not np.array_equal(whole[np.argsort(squares.round(5), kind="stable")], theirs)
    assert np.array_equal(g_vectors.GVectors(crystal.cell, crystal.alat, whole, False).miller, theirs)


@pytest.mark.parametrize("name", ["charge-density", "wfcdw2"])
def test_hdf5_files_have_pw_xs_names_types_and_attributes(ours, name):
    with h5py.File(ours / f"sic.save/{name}.hdf5") as mine, h5py.File(SAVES / f"sic.save/{name}.hdf5") as theirs:
        assert {key: (d.shape, d.dtype) for key, d in mine.items()} == {
            k: (d.shape, d.dtype) for k, d in theirs.items()
        }
        for first, second in ((mine, theirs), (mine["MillerIndices"], theirs["MillerIndices"])):
            assert {*first.attrs} == {*second.attrs} - {"doc"}
            for key in first.attrs:
                assert first.attrs.get_id(key).get_type() == second.attrs.get_id(key).get_type()
                assert first.attrs[key] == pytest.approx(second.attrs[key], abs=1e-7)


@pytest.mark.parametrize("name", ["charge-density", "wfc2"])
def test_fortran_files_have_pw_xs_records(ours, name):
    def records(place):
        with FortranFile(place / f"al.save/{name}.dat") as file:
            return [file.read_record(np.uint8) for _ in range(4)]

    mine, theirs = records(ours), records(SAVES)
    assert [*map(len, mine)] == [*map(len, theirs)]
    assert all(np.array_equal(a, b) for a, b in zip(mine, theirs, strict=True) if len(a) in (12, 16))  # the sizes
    read = arrays.read_density if "density" in name else arrays.read_orbitals
    both = [read(ours / f"al.save/{name}{suffix}").values for suffix in arrays.SUFFIXES]
    assert np.array_equal(*both)


def test_the_optimised_tetrahedra_have_kawamuras_weights():
    published = [1440, 0, 30, 0, -38, 7, 17, -28, -56, 9, -46, 9, -38, -28, 17, 7, -18, -18, 12, -18]  # his table I
    assert 1260 * optimised_corners()[0] == pytest.approx(published, abs=1e-8)


def test_a_result_writes_the_commands_folder(ours, beside_pseudos):
    Path("sic.in").write_text((SAVES / "sic.in").read_text())
    pickle.loads(pickle.dumps(ksafbb.solve("sic.in"))).write_espresso("out/sic.save")
    assert {*os.listdir("out/sic.save")} == {*os.listdir(ours / "sic.save")}
    mine, commands = (SavedJob.read(place / "sic.save") for place in (Path("out"), ours))
    assert mine.crystal.alat == pytest.approx(8.3) and mine.levels == pytest.approx(commands.levels, abs=1e-4)


@pytest.mark.slow
def test_species_keep_their_numbers_beside_one_without_atoms(beside_pseudos):
    """ph.x's amass(i) counts them as the input does."""
    text = pw_jobs.silicon(kpoints="gamma").replace("ntyp=1", "ntyp=2").replace("Si 28", "B 11 absent.upf\nSi 28")
    run(text)
    run(text.replace("pseudo_dir", "calculation='nscf', pseudo_dir"))
    job = SavedJob.read(Path("pwscf.save"))
    assert [one.label for one in job.crystal.species] == ["B", "Si"] and job.crystal.kinds.tolist() == [1, 1]
    assert in_xml(job.path, "atomic_species/species/mass").tolist() == [11, 28]
    assert all(map(job.pseudopotential, job.crystal.species))


@pytest.mark.parametrize("stretch, ibrav", [(1, "2"), (1.02, None), ([1, 1, 1.02], None)])
def test_only_the_inputs_own_cell_has_its_ibrav(stretch, ibrav, beside_pseudos):
    """q2r.x builds the lattice from any ibrav, and takes its edge for the unit of the positions and the q-points."""
    Path("si.in").write_text(pw_jobs.silicon(kpoints="gamma"))
    atoms = ksafbb.read("si.in")
    atoms.set_cell(atoms.cell[:] * stretch, scale_atoms=True, apply_constraint=False)
    ksafbb.solve(atoms).write_espresso("si.save")
    structure = ElementTree.parse("si.xml").find("output/atomic_structure")
    assert structure.get("bravais_index") == ibrav and float(structure.get("alat")) == pytest.approx(10.3)


def test_a_supercells_points_are_unfolded_to_the_symmetry_that_pw_x_has(tmp_path):
    """Its pure translations leave pw.x no fractional ones. The written orbitals must give the density again."""
    atoms = silicon(0.1).repeat((2, 1, 1))
    result = ksafbb.solve(atoms, pseudo=upf_files(Si="si_nc"), ecut=3, kmesh=(2, 3, 3))
    result.write_espresso(tmp_path / "si.save")
    job, mesh = SavedJob.read(tmp_path / "si.save"), result.mesh
    assert in_xml(job.path, "symmetries/nsym") == [1] and len(job.kpoints) == 10 and len(result.kpts) <= 10
    weights = [
        float(k.get("weight")) for k in ElementTree.parse(job.path / folder.XML).findall(".//ks_energies/k_point")
    ]
    total = np.zeros(mesh)
    for k, weight in enumerate(weights):
        miller, values, _ = job.orbitals(0, k)
        waves = np.zeros((len(values), *mesh), complex)
        waves[:, *miller.T] = values
        total += weight * np.sum(abs(np.fft.ifftn(waves, axes=(1, 2, 3), norm="forward")) ** 2, axis=0)
    assert total / job.crystal.volume == pytest.approx(result.density(), abs=1e-6)


@pytest.mark.parametrize(
    "options, name, cause",
    [
        ({}, "si.save", "the table gth-pade, which is no UPF file"),
        ({"pseudo": upf_files(Si="si_nc"), "occupancy": 1}, "si.save", "occupancy=1"),
        ({"pseudo": upf_files(Si="si_nc")}, "out", "does not end in .save"),
    ],
)
def test_what_the_folder_cannot_hold_is_refused(options, name, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon(), ecut=3, **options).write_espresso(tmp_path / name)
    assert not os.listdir(tmp_path)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("renames", [0, 1])
def test_a_kill_leaves_no_mixture_and_the_users_files_outlive_it(renames, tmp_path, monkeypatch):
    path, crystal = tmp_path / "al.save", SavedJob.read(SAVES / "al.save").crystal
    shutil.copytree(SAVES / "al.save", path)
    (path / "notes.txt").write_text("mine")
    before, rename, done = {*os.listdir(path)}, Path.rename, []

    def dying(self, target):
        if len(done) == renames:
            raise Killed
        done.append(rename(self, target))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", dying)
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)  # a killed process tidies nothing
        with pytest.raises(Killed), folder.replacing(path, crystal, Group()) as draft:
            draft.add_xml("<new/>")
    assert not path.exists() if renames else {*os.listdir(path)} == before
    with folder.replacing(path, crystal, Group()) as draft:
        assert {*os.listdir(path)} == before
        draft.add_xml("<new/>")
    assert sorted(os.listdir(tmp_path)) == ["al.save", "al.xml"]
    assert sorted(os.listdir(path)) == [folder.XML, "notes.txt"]


@pytest.mark.parametrize("suffix", arrays.SUFFIXES)
def test_the_density_that_pw_x_has_rewritten_counts_whatever_its_date(ours, suffix, tmp_path):
    path = shutil.copytree(ours / "al.save", tmp_path / "al.save")
    old = SavedJob.read(path).density(False, False).charge
    arrays.write_density(file := path / f"charge-density{suffix}", np.eye(3), old._replace(values=2 * old.values))
    os.utime(file, (0, 0))
    assert np.array_equal(SavedJob.read(path).density(False, False).charge.values, 2 * old.values)


@pytest.mark.parametrize(
    "name, file", [("al", "charge-density.dat"), ("al", folder.XML), ("sic", "charge-density.hdf5"), ("sic", "paw.txt")]
)
def test_a_file_that_is_cut_short_is_refused_by_name(name, file, beside_pseudos):
    text = copy_of_pw_x(name).replace("prefix=", "calculation='nscf', prefix=")
    os.truncate(path := f"{name}.save/{file}", os.path.getsize(path) // 2)
    assert file in run(text, status=1).partition("Error in routine")[2]
