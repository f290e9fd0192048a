"""Pickles of release 0.1.0, from scripts/old_pickle_samples.py, work whole. New ones name nothing private."""

import io
import lzma
import pickle
import shutil

import numpy as np
import pytest
from ase import Atoms, units
from systems import PSEUDOS, ROOT, gradient_of, silicon

import ksafbb
from ksafbb.planewave.transforms import compiled

RESULTS = ["gth_insulator", "paw_magnet", "hubbard", "meta_gga", "scanner", "checkpointed"]
COMPUTED = {"gradient", "stress", "density", "bands", "next_geometry", "next_energy"}
pytestmark = pytest.mark.filterwarnings("ignore:.*too low for the augmentation")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    """The samples name their UPF files and their checkpoint by relative paths, which lead nowhere from here."""
    monkeypatch.chdir(tmp_path)


def sample(name):
    """Return the pickled object, and what release 0.1.0 computed from it."""
    return pickle.loads(lzma.decompress((ROOT / "tests" / "data" / "pickles" / f"{name}.pickle.xz").read_bytes()))


def our_names_in(content):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return {name for name in names if name.startswith("ksafbb")}


def assert_works_whole(mf, expected):
    for name in expected.keys() - COMPUTED:
        np.testing.assert_equal(getattr(mf, name), expected[name], err_msg=name)
    assert mf.density().ravel()[::97] == pytest.approx(expected["density"], abs=1e-14)
    assert gradient_of(mf) == pytest.approx(expected["gradient"], abs=1e-10)
    assert mf.stress() == pytest.approx(expected["stress"], abs=1e-10)
    assert mf.band_structure([[0.1, 0.2, 0.3]], bands=6).energies == pytest.approx(expected["bands"], abs=1e-3)
    # With smearing, the stored run stopped about 6e-8 Ha above the energy that tighter tolerances give.
    change = mf.as_scanner()(Atoms.fromdict(expected["next_geometry"])) - expected["next_energy"]
    assert -(1e-7 if mf.e_free != mf.e_tot else 1e-9) < change < 1e-9
    mf.checkpoint = None
    mf.kernel()
    assert mf.converged and mf.evaluations <= 5 and mf.e_free == pytest.approx(expected["e_free"], abs=1e-9)


@pytest.mark.parametrize("name", RESULTS)
def test_an_old_result_works_whole(name):
    assert_works_whole(*sample(name))


@pytest.mark.parametrize("name", RESULTS)
def test_an_old_result_is_pickled_anew_without_a_private_name(name):
    mf, expected = sample(name)
    content = pickle.dumps(mf)
    assert our_names_in(content) == {"ksafbb.old_pickles.rebuild"}
    assert pickle.loads(content).stress() == pytest.approx(expected["stress"], abs=1e-10)


def test_an_old_scanner_goes_on_from_its_earlier_geometries():
    scanner, expected = sample("scanner")
    geometry = Atoms.fromdict(expected["next_geometry"])
    assert scanner(geometry) == pytest.approx(expected["next_energy"], abs=1e-9)
    assert scanner.evaluations < ksafbb.solve(geometry, ecut=2, conv_tol=1e-11).evaluations


def test_an_old_result_goes_on_saving_its_checkpoint():
    mf, expected = sample("checkpointed")
    mf.kernel()
    assert ksafbb.restart("run.h5").e_free == pytest.approx(expected["e_free"], abs=1e-9)


def test_an_old_calculator_works_whole():
    atoms, expected = sample("ase_calculator")
    assert atoms.get_potential_energy() == pytest.approx(expected["e_zero"] * units.Hartree, abs=1e-10)
    assert atoms.get_forces() == pytest.approx(-expected["gradient"] * units.Hartree / units.Bohr, abs=1e-8)
    assert atoms.get_stress(voigt=False) == pytest.approx(expected["stress"] * units.Hartree / units.Bohr**3, abs=1e-8)
    atoms.positions = expected["next_geometry"]["positions"]
    assert atoms.get_potential_energy() == pytest.approx(expected["next_energy"] * units.Hartree, abs=1e-7)


def test_a_meta_ggas_stress_survives_a_move_to_a_machine_without_the_compiled_kernel(monkeypatch):
    monkeypatch.setattr(compiled, "library", lambda: None)
    mf, expected = sample("meta_gga")
    assert mf.stress() == pytest.approx(expected["stress"], abs=1e-10)


def test_a_new_pickle_names_no_private_class():
    upf = shutil.copy(PSEUDOS / "si_nc.upf.gz", ".")
    options = {"ecut": 2, "pseudo": {"Si": upf}, "hubbard": {"Si": ("3p", 0.1)}, "checkpoint": "run.h5", "starts": 2}
    mf = ksafbb.solve(silicon(0.05), **options)
    scanner = mf.as_scanner()
    scanner(silicon(0.06))
    gradient_of(mf)
    assert our_names_in(pickle.dumps([mf, scanner])) == {"ksafbb.old_pickles.rebuild"}


def test_a_new_calculators_pickle_names_only_the_calculator():
    atoms = silicon(0.05)
    atoms.calc = ksafbb.ase.AFBB(ecut=2, checkpoint="run.h5")
    forces, content = atoms.get_forces(), pickle.dumps(atoms)
    assert our_names_in(content) == {"ksafbb.old_pickles.rebuild", "ksafbb.ase.AFBB"}
    twin = pickle.loads(content)
    twin.positions[1] += 1e-5  # it may replace its own checkpoint
    assert twin.get_forces() == pytest.approx(forces, abs=5e-3)
