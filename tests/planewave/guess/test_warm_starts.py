"""A warm start may save steps, and must not change the answer."""

import ase.build
import pytest
from ase import Atoms, units
from pyscf.pbc import gto
from systems import aluminium, boxed_water

import ksafbb
from ksafbb.ase import AFBB


def hydrogen(distance, moments=None):
    return Atoms("H2", [(0, 0, 0), (0, 0, distance)], cell=[4, 4, 7], pbc=True, magmoms=moments)


def iron(moment):
    atoms = ase.build.bulk("Fe")
    atoms.set_initial_magnetic_moments([moment])
    return atoms


IRON = {"ecut": 25, "kmesh": (3, 3, 3), "smearing": 0.01, "pseudo": "gth-pade-q8", "bands": 10}


@pytest.mark.parametrize(
    ("plain", "magnetic", "options"), [(hydrogen(3), hydrogen(3, [1, -1]), {"ecut": 4}), (iron(0), iron(2.5), IRON)]
)
def test_a_checkpoint_is_used_only_if_it_has_the_moments(plain, magnetic, options, tmp_path):
    saddle = ksafbb.solve(plain, checkpoint=tmp_path / "run.h5", **options)
    with pytest.warns(UserWarning, match="initial moments"):
        warm = ksafbb.solve(magnetic, init_guess=tmp_path / "run.h5", **options)
    cold = ksafbb.solve(magnetic, checkpoint=tmp_path / "magnet.h5", **options)
    assert warm.e_free == pytest.approx(cold.e_free, abs=1e-7) and warm.e_free < saddle.e_free - 0.01
    assert ksafbb.solve(magnetic, init_guess=tmp_path / "magnet.h5", **options).evaluations <= 5


def test_a_stretched_bond_regains_its_moments(solved):
    calculator = AFBB(ecut=4)
    energies = [calculator.get_potential_energy(hydrogen(d, [1, -1])) for d in (0.75, 1.5, 3)]
    assert energies[-1] / units.Hartree == pytest.approx(solved(hydrogen(3, [1, -1]), ecut=4).e_tot, abs=1e-7)


def test_a_cells_magmom_is_the_initial_moments(solved):
    atoms = hydrogen(3, [1, -1])
    cell = gto.M(atom=list(zip("HH", atoms.positions, strict=True)), a=atoms.cell.array, magmom=[1, -1], verbose=0)
    assert ksafbb.solve(cell, ecut=4).e_tot == pytest.approx(solved(atoms, ecut=4).e_tot, abs=1e-7)


def test_a_checkpoint_of_no_use_is_reported(tmp_path):
    ksafbb.solve(aluminium(), ecut=3, kmesh=(2, 2, 2), smearing=0.02, checkpoint=tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="atomic guess"):
        ksafbb.solve(aluminium(), ecut=3, kmesh=(3, 3, 3), smearing=0.02, init_guess=tmp_path / "run.h5")


def test_a_calculator_follows_the_options_in_info():
    calculator, ion = AFBB(ecut=4), boxed_water()
    ion.info.update(charge=1, spin=1)
    calculator.get_potential_energy(boxed_water())
    assert calculator.get_potential_energy(ion) == pytest.approx(AFBB(ecut=4).get_potential_energy(ion), abs=1e-6)
