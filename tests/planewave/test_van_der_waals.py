"""Nonlocal correlation and D2. Whole jobs meet pw.x in test_jobs.py, and finite differences are in test_terms.py."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import vdw_kernels
from ase import Atoms
from ase.units import Bohr
from pyscf.dft import libxc
from systems import boxed_water, silicon, water

import ksafbb
from ksafbb.core.options import Physics
from ksafbb.core.structure import Structure
from ksafbb.io.pw_input.writer import PwInputWriter
from ksafbb.io.write import StructureWriter
from ksafbb.planewave.energy.kohn_sham import KohnSham
from ksafbb.planewave.fields.field import Field, PotentialSum
from ksafbb.planewave.physics.settings import resolve
from ksafbb.planewave.terms import theta_fields
from ksafbb.planewave.terms.dispersion_d2 import DispersionD2, d2_energy
from ksafbb.planewave.terms.nonlocal_correlation import NonlocalCorrelation
from ksafbb.planewave.terms.xc import ExchangeCorrelation
from ksafbb.xc.espresso_names import espresso_name, libxc_name
from ksafbb.xc.functional import Functional
from ksafbb.xc.vdw_kernels import TABLE
from ksafbb.xc.vdw_names import VDW_FUNCTIONALS, split_nonlocal

# The terms behind the indices that pw.x 7.5 prints for each name.
TERMS = {
    "vdW-DF": "sla+pw+revx+vdw1",
    "vdW-DF-cx": "sla+pw+cx13+vdw1",
    "vdW-DF-C09": "sla+pw+c09x+vdw1",
    "vdW-DF-obk8": "sla+pw+obk8+vdw1",
    "vdW-DF-ob86": "sla+pw+ob86+vdw1",
    "vdW-DF2": "SLA PW RW86 NOGC VDW2",
    "vdW-DF2-C09": "sla+pw+c09x+vdw2",
    "vdW-DF2-b86r": "sla+pw+b86r+vdw2",
    "vdW-DF3-opt1": "sla+pw+w31x+w31c",
    "vdW-DF3-opt2": "sla+pw+w32x+w32c",
    "vdW-DF-C6": "sla+pw+b86r+wc6",
    "rVV10": "sla+pw+rw86+pbc+vv10",
}


def discretised(structure, **options):
    return KohnSham.of(structure, resolve(structure, Physics(**options)))


@pytest.mark.parametrize(("name", "terms"), TERMS.items())
def test_a_name_means_its_terms_and_is_written_back(name, terms):
    assert libxc_name(name) == libxc_name(terms) == name.lower()
    assert espresso_name(name) == name.upper()


def test_other_spellings():
    assert espresso_name("optB88-vdW") == "VDW-DF-OBK8" and libxc_name("BEEF") == libxc_name("BEEF-vdW") == "beef-vdw"
    assert espresso_name(libxc_name("sla+pw+pbx+vdw1")) == "SLA PW PBX NOGC VDW1"
    assert espresso_name(libxc_name("sla+pw+pbx+pbc+vv10")) == "SLA PW PBX PBC VV10"


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-4), (np.float32, 1e-3)])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", VDW_FUNCTIONALS)
def test_the_semilocal_part_matches_libxc(xc, spins, dtype, tolerance):
    """pw.x, and so we, round some constants that libxc does not."""
    generator = np.random.default_rng(6)
    density = 10 ** generator.uniform(-4, 3, 500) * generator.uniform(0.05, 1, (spins, 1, 500))
    gradient = density ** (4 / 3) * 10 ** generator.uniform(-2, 2, 500) * generator.standard_normal((spins, 3, 500))
    variables, semilocal = np.concatenate([density, gradient], axis=1), split_nonlocal(xc)[0]
    per_electron = libxc.eval_xc(semilocal, variables if spins == 2 else variables[0], spins - 1)[0]
    Functional(semilocal)(variables, expected := np.empty_like(variables))
    energy = Functional(xc)(variables.astype(dtype), found := np.empty(variables.shape, dtype))
    assert energy == pytest.approx(per_electron * density.sum(axis=(0, 1)), rel=tolerance)
    assert (abs(found - expected)[:, 0] < 3 * tolerance * (density[:, 0] ** (1 / 3) - per_electron)).all()
    assert abs(found - expected)[:, 1:].max() < 5 * tolerance * abs(expected[:, 1:]).max()


def nonlocal_energy(ks, values):
    density = Field(ks.basis.grid, values[None])
    terms = ks.terms.find(NonlocalCorrelation), ExchangeCorrelation(ks.basis, ks.projectors)
    whole, semilocal = (term.evaluate(density, PotentialSum(density)) for term in terms)
    return whole - semilocal


@pytest.mark.parametrize("xc", ["vdw-df", "vdw-df3-opt1", "vdw-df3-opt2", "vdw-df-c6", "rvv10"])
@pytest.mark.parametrize("density", [0.003, 0.03])
def test_the_electron_gas_has_no_nonlocal_correlation(xc, density):
    """Its two parts, of either sign, are each about 0.01 hartree an electron."""
    ks = discretised(Structure(("He",), np.zeros((1, 3)), 4 * np.eye(3)), ecut=2.0, xc=xc)
    assert abs(nonlocal_energy(ks, np.full(ks.basis.mesh, density))) / (64 * density) < 1e-4


def test_rvv10_is_the_double_integral():
    ks = discretised(Structure(("He",), np.zeros((1, 3)), 22 * np.eye(3)), ecut=3.0, xc="rvv10")
    width, b, c = 1.3, 6.3, 0.0093

    def gaussian(r):
        return 2 * np.exp(-(r**2) / (2 * width**2)) / (2 * np.pi * width**2) ** 1.5

    r, (cosines, weights) = np.arange(0.05, 7, 0.1), np.polynomial.legendre.leggauss(40)
    n, kappa = gaussian(r), 1.5 * np.pi * b * (gaussian(r) / (9 * np.pi)) ** (1 / 6)
    q = np.sqrt(c * (r / width**2) ** 4 + 4 * np.pi * n / 3) / kappa
    squares = r[:, None] ** 2 + r**2 - 2 * np.outer(r, r) * cosines[:, None, None]
    g, h, shells = 1 + q[:, None] * squares, 1 + q * squares, 0.4 * np.pi * r**2 * n / kappa**1.5
    expected = shells @ np.tensordot(weights / 2, -1.5 / (g * h * (g + h)), 1) @ shells / 2 + (3 / b**2) ** 0.75 / 16
    found = nonlocal_energy(ks, gaussian(np.linalg.norm(ks.basis.grid.points() - 11, axis=-1)))
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_the_fields_theta_are_the_same_without_the_compiled_kernel(dtype, tolerance, monkeypatch):
    ks = discretised(Structure(("He",), np.zeros((1, 3)), np.diag([7.0, 8.0, 9.0])), ecut=4.0, xc="vdw-df")
    grid, term = ks.basis.grid, ks.terms.find(NonlocalCorrelation)
    density = Field(
        grid, np.exp(-np.sum((grid.points() - 4) ** 2 * [0.5, 0.3, 0.4], axis=-1)).astype(dtype)[None] + 1e-4
    )

    def results():
        energy = term.evaluate(density, potential := PotentialSum(density))
        return np.array(energy), potential.on_mesh().values, term.derivatives(density).strain

    compiled = results()
    monkeypatch.setattr(theta_fields, "library", lambda: None)
    for found, expected in zip(results(), compiled, strict=True):
        assert abs(found - expected).max() < tolerance * abs(expected).max()


@pytest.mark.parametrize("name", ["rvv10", pytest.param("dion", marks=pytest.mark.slow)])
def test_the_table_is_what_its_script_makes(name):
    with np.load(TABLE) as stored:
        assert abs(vdw_kernels.table(name) - stored[name]).max() < 1e-7 * abs(stored[name]).max()


@pytest.mark.parametrize("xc", ["vdw-df2", "rvv10"])
def test_spinors_give_the_collinear_energy(xc):
    atoms = Atoms("Li", cell=[3.5, 3.6, 3.7], pbc=True)
    options = {"xc": xc, "ecut": 4, "pseudo": "gth-pade-q1", "smearing": 0.002, "starts": 1}
    energies = []
    for moment in (1.0, [0.6, 0.0, 0.8]):
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments([moment])
        mf = ksafbb.solve(atoms, **options)
        assert np.linalg.norm(mf.magnetic_moment) == pytest.approx(1, abs=1e-3)
        energies.append(mf.e_free)
    assert energies[1] == pytest.approx(energies[0], abs=1e-6)


def test_d2_is_the_plain_sum_over_images():
    lattice, positions = np.array([[5.0, 0, 1], [2, 6, 0], [0, 1, 7]]), np.array([[0.0, 0, 0], [12, 3, -9]])
    c6, radii, expected = np.array([20.0, 90.0]), np.array([2.0, 3.1]), 0.0
    images = np.array([*itertools.product(range(-12, 13), repeat=3)]) @ lattice
    for a, b in itertools.product(range(2), repeat=2):
        r = np.linalg.norm(positions[a] - positions[b] + images, axis=1)
        r = r[(r > 0) & (r < 40)]
        expected -= np.sum(np.sqrt(c6[a] * c6[b]) / r**6 / (1 + np.exp(20 - 20 * r / (radii[a] + radii[b])))) / 2
    assert d2_energy(positions, lattice, c6, radii, 40).energy == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "s6"),
    [
        ({"xc": "pbe-d2"}, 0.75),
        ({"xc": "blyp", "disp": "d2"}, 1.2),
        ({"xc": "pbesol", "disp": "d2:pbe"}, 0.75),
        ({"xc": "pbesol", "disp": "d2", "disp_parameters": '{"s6": 0.5}'}, 0.5),
    ],
)
def test_d2_of_an_isolated_argon_dimer(options, s6):
    """Grimme's C6 is 4.61 J nm^6/mol, and his radius 1.595 Å."""
    structure = Structure(("Ar", "Ar"), np.array([[0, 0, 0], [0, 0, 3.8 / Bohr]]), 16 * np.eye(3))
    ks = discretised(structure, ecut=1.0, isolated=True, **options)
    joules = -s6 * 4.61 / 0.38**6 / (1 + np.exp(-20 * (3.8 / 3.19 - 1)))
    assert ks.terms.find(DispersionD2).result.energy == pytest.approx(joules / 2625499.6, rel=1e-4)


D2_JOB = """&control pseudo_dir='../pseudos' /
&system ibrav=2, celldm(1)=10.3, nat=2, ntyp=2, ecutwfc=8, {} /
ATOMIC_SPECIES
Si 28 si_nc.upf
Si2 28 si_nc.upf
ATOMIC_POSITIONS alat
Si 0 0 0
Si2 0.25 0.25 0.25
K_POINTS gamma
"""


@pytest.mark.usefixtures("beside_pseudos")
@pytest.mark.parametrize("switch", ["london=T", "vdw_corr='Grimme-D2'", "vdw_corr='DFT-D'"])
def test_two_species_of_one_element_keep_their_own_c6(switch):
    with open("job.in", "w") as stream:
        stream.write(D2_JOB.format(f"{switch}, london_c6(1)=100, london_rvdw(2)=3, input_dft='pbesol'"))
    with pytest.warns(UserWarning, match="functionals are mixed"):
        s6, c6, radii, cutoff = DispersionD2.parameters(ksafbb.solve("job.in")._ks.model)
    assert (s6, cutoff, *c6, *radii) == pytest.approx((0.75, 200, 50, 320.2 / 2, 3.243, 3), rel=1e-5)
    assert "dispersion" not in ksafbb.solve("job.in", disp="none", xc="pbe").scf_summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disp": "d2", "xc": "pbesol"}, "d2 has no parameters for the functional 'pbesol'"),
        ({"disp": "d2atm"}, "disp must be"),
        ({"disp": "d3bj", "xc": "pbe", "disp_parameters": {"s6": 1}}, "needs disp='d2'"),
        ({"disp": "d2:pbe", "disp_parameters": {"s8": 1}}, "has the key 's8'"),
        ({"disp": "d2:pbe", "disp_parameters": {"c6": {"Sx": 1}}}, "no element"),
        ({"disp": "d2:pbe", "disp_parameters": {"c6": 30}}, "for each element"),
        ({"disp": "d2:pbe", "disp_parameters": {"radius": {"Si": -1}}}, "must be a positive"),
        ({"disp": "d2:pbe", "disp_parameters": "s6=1"}, "must be like"),
        ({"xc": "pbe0+vdw1"}, "plain GGA"),
        ({"xc": "vdw-df2-b68r"}, "did you mean"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ksafbb.solve(silicon(), ecut=2, **options)


@pytest.mark.parametrize("options", [{"xc": "vdw-df2"}, {"xc": "pbe", "disp": "d2"}, {"xc": "pbe-d2"}])
def test_a_gaussian_basis_refuses_by_name(options):
    with pytest.raises(ValueError, match=r"(d2|vdw-df2').* needs plane waves"):
        ksafbb.solve(water(), **options)


def test_a_checkpoint_keeps_both(tmp_path):
    options = {"ecut": 5, "xc": "vdw-df-cx", "disp": "d2", "disp_parameters": {"s6": 0.3, "c6": {"O": 9}}}
    with pytest.warns(UserWarning, match="not converged"):
        ksafbb.solve(boxed_water(), checkpoint=tmp_path / "water.h5", max_cycle=3, **options)
    resumed, scf = (
        ksafbb.restart(tmp_path / "water.h5", max_cycle=99),
        ksafbb.solve(boxed_water(), solver="scf", **options),
    )
    assert resumed.converged and resumed.e_tot == pytest.approx(scf.e_tot, abs=1e-7)
    assert resumed.scf_summary["dispersion"] == scf.scf_summary["dispersion"] < 0


@pytest.mark.usefixtures("beside_pseudos")
def test_a_written_input_states_the_parameters_of_d2():
    options = {"xc": "blyp", "disp": "d2", "disp_parameters": {"c6": {"Si": 100}}, "isolated": "2d", "ecut": 4}
    with open("job.in", "w") as stream:
        stream.write(D2_JOB.format("london_rvdw(1)=3"))
    start = ksafbb.read("job.in")
    with open("again.in", "w") as stream:
        stream.write(PwInputWriter(start, None, options).text(start))
    found = ksafbb.read("again.in").info
    assert (found["isolated"], found["disp_parameters"]) == ("2d", {"s6": 1.2, "c6": {"Si": 100}})


@pytest.mark.usefixtures("beside_pseudos")
@pytest.mark.parametrize(
    ("options", "s6", "c6"),
    [({}, 0.9, 50), ({"disp": "d2"}, 0.75, 160.1), ({"disp": "D2:blyp"}, 1.2, 160.1), ({"xc": "pbe-d2"}, 0.9, 50)],
)
def test_a_written_input_has_the_d2_of_the_run(options, s6, c6):
    job, again = Path("job.in"), Path("again.in")
    job.write_text(D2_JOB.format("london=T, london_s6=0.9, london_c6=100, 100"))
    start = ksafbb.read(job)
    StructureWriter(again.name, start, False, job, options).write(again, [start])
    for mf in (ksafbb.solve(job, **options), ksafbb.solve(again)):
        found = DispersionD2.parameters(mf._ks.model)
        assert (found[0], *found[1]) == pytest.approx((s6, c6, c6), rel=1e-4)
