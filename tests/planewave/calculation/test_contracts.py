"""What must hold for any options, and for whatever a PySCF object states."""

import copy
import pickle
import random
import warnings

import numpy as np
import pytest
from ase import Atoms
from pyscf import gto
from pyscf.data.nist import BOHR
from pyscf.pbc import gto as pbc_gto
from systems import aluminium, gradient_of, silicon, silicon_carbide, upf_files, water

import ksafbb

CHOICES = {
    "xc": ["lda,pw", "pbe", "blyp", "r2scan", "pbe0", "wb97x_v"],
    "hubbard": [{"Si": ("3p", 0.1)}],
    "disp": ["d3bj", "d4:pbe"],
    "qmesh": [(1, 1, 1)],
    "pseudo": ["gth-pade", upf_files(H="h_us"), upf_files(H="h_paw", Si="si_nc"), upf_files(Si="si_so")],
    "ecut_density": [15, 25],
    "charge": [2, 0.5, -1],
    "spin": [0, 2, 1],
    "kmesh": [(2, 1, 1), (1, 1, 3)],
    "kshift": [(1, 0, 0)],
    "kspacing": [0.8],
    "kpoints": [[[0.1, 0.2, 0.3, 1], [0.5, 0, 0, 2]]],
    "smearing": [0.02, 0.04],
    "smearing_method": ["gaussian", "cold", "methfessel-paxton"],
    "bands": [9, 12],
    "isolated": [True],
    "orbitals": ["complex", "real"],
    "symmetry": [False],
    "external": [lambda r: 0.05 * np.cos(2 * np.pi * r[..., 0] * BOHR / 3.6)],
    "solver": ["scf"],
    "init_guess": ["random"],
    "max_memory": [100, 400],
}
SHARES = {
    "xc": 0.5,
    "qmesh": 0.05,
    "smearing": 0.6,
    "pseudo": 0.7,
    "kspacing": 0.08,
    "kpoints": 0.08,
    "isolated": 0.1,
    "max_memory": 0.1,
}
# The seeds that draw options which do not go together, and the cause. All others must be solved.
REFUSALS = {
    **dict.fromkeys([5, 9], "orbitals='real' holds at the Gamma point"),
    **dict.fromkeys([12, 13, 14, 18, 21], "'wb97x_v' .* needs VV10's nonlocal correlation"),
    **dict.fromkeys([24, 26, 33, 39], "smearing_method=.* needs smearing"),
    11: "k-points .* do not apply to an isolated system",
    15: "qmesh belongs to exact exchange",
    16: "kspacing cannot go with",
    20: "max_memory is 100",
    28: "kpoints takes the place of",
    31: "d3bj has no parameters",
}


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.usefixtures("short_dispersion")
def test_any_options_give_a_sound_result_or_a_documented_error(seed, tmp_path):
    generator = random.Random(seed)
    options = {
        name: generator.choice(values) for name, values in CHOICES.items() if generator.random() < SHARES.get(name, 0.2)
    }
    options |= {"ecut": 3, "conv_tol": 1e-11}
    if options.get("spin") and isinstance(options.get("pseudo"), dict):
        options.setdefault("ecut_density", 25)  # at the default of 12, such an ion has two minima 2e-6 Ha apart
    atoms = Atoms(
        "SiH2", [[0.1, 0.2, 0], [1.2, 0.3, 1.0], [0.2, 1.4, -0.9]], cell=[3.6, 3.8, 4.1, 85, 90, 90], pbc=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if seed in REFUSALS:
            with pytest.raises((ValueError, MemoryError), match=REFUSALS[seed]):
                ksafbb.solve(atoms, checkpoint=tmp_path / "run.h5", **options)
            return
        mf = ksafbb.solve(atoms, checkpoint=tmp_path / "run.h5", **options)
        electrons = mf.density().sum() * atoms.get_volume() / BOHR**3 / np.prod(mf.mesh)
        assert (
            mf.converged
            and mf.feasibility < 1e-12
            and electrons == pytest.approx(6 - options.get("charge", 0), abs=1e-8)
        )
        if "spin" in options:
            assert mf.magnetic_moment == pytest.approx(options["spin"], abs=1e-8)
        assert ksafbb.restart(tmp_path / "run.h5").e_free == pytest.approx(mf.e_free, abs=1e-9)
        scanner, direction = mf.as_scanner(), np.random.default_rng(seed).standard_normal((3, 3))
        scanner.checkpoint = None
        atoms.positions += 4e-4 * BOHR * direction
        scanner(atoms)
    slope = np.sum((gradient_of(mf) + gradient_of(scanner)) / 2 * direction)  # the trapezoidal rule
    assert slope == pytest.approx((scanner.e_free - mf.e_free) / 4e-4, abs=2e-5)


def silicon_cell(**options):
    atoms = silicon()
    atom = list(zip(options.pop("labels", atoms.symbols), atoms.positions, strict=True))
    return pbc_gto.M(
        **{"a": atoms.cell.array, "atom": atom, "basis": "gth-szv", "pseudo": "gth-pade", "verbose": 0} | options
    )


def test_a_moles_own_count_is_honoured_by_scanners_too():
    mol = water()
    mol.nelectron = 8
    scanner = ksafbb.solve(mol, ecut=2).as_scanner()
    assert scanner.mo_occ.sum() == 6
    for other, counts in ((water(charge=1, spin=1), [4, 3]), (water(), [2] * 4)):
        scanner(other)
        assert [np.sum(f) for f in scanner.mo_occ] == counts
    kept = ksafbb.solve(water(), ecut=2, charge=2).as_scanner()
    kept(water())
    assert kept.mo_occ.sum() == 6


def test_a_cell_counts_its_spin_and_charge_over_all_kpoints_as_pyscf_does():
    cell, options = silicon_cell(spin=2, charge=2), {"ecut": 2, "kmesh": (2, 1, 1)}
    mf = ksafbb.solve(cell, smearing=0.01, **options)
    assert sum(mf.kweights @ f.sum(axis=1) for f in mf.mo_occ) == pytest.approx(cell.tot_electrons(2) / 2)
    assert mf.magnetic_moment == pytest.approx(1)
    with pytest.raises(ValueError, match=r"cell\.spin=2 over the 3 cells"):
        ksafbb.solve(cell, ecut=4, kmesh=(3, 1, 1))


def test_labelled_atoms_have_their_own_pseudopotentials():
    cell = silicon_cell(labels=["Si1", "Si2"], pseudo={"Si1": "gth-pade", "Si2": "gth-pbe"})
    assert ksafbb.solve(cell, ecut=2).pseudopotentials == {"Si1": "gth-pade", "Si2": "gth-pbe"}


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        (lambda: gto.M(atom="Na 0 0 0; Na 0 0 3", basis="lanl2dz", ecp="lanl2dz", verbose=0), {}, "ecp"),
        (lambda: water().set(omega=0.3), {}, "omega"),
        (silicon, {"xc": "b97_3c"}, "dispersion"),
        (silicon, {"xc": "gga_xc_b97_3c"}, "dispersion"),
    ],
)
def test_what_plane_waves_lack_is_refused_by_name(system, options, cause):
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(system(), ecut=4, **options)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (aluminium, {"kmesh": (2, 2, 2), "smearing": 0.02, "callback": lambda _: None}),
        (lambda: silicon(0.05), {"external": lambda r: 0.01 * np.cos(r[..., 0])}),
        (lambda: silicon_carbide(0.05), {"pseudo": upf_files(C="c_paw"), "ecut_density": 70}),
    ],
)
def test_a_result_can_be_copied_and_pickled(build, options, tmp_path):
    mf = ksafbb.solve(build(), ecut=3, checkpoint=tmp_path / "run.h5", **options)
    for twin in (copy.deepcopy(mf), pickle.loads(pickle.dumps(mf))):
        assert gradient_of(twin) == pytest.approx(gradient_of(mf), abs=1e-12) and np.array_equal(twin.kpts, mf.kpts)
        assert twin.kernel() == pytest.approx(mf.e_tot, abs=1e-6) and twin.converged


def test_a_step_shows_no_digits_below_the_final_energy(capsys):
    mf = ksafbb.solve(silicon().repeat((2, 1, 1)), ecut=6, verbose=4)
    shown = [line.split()[1] for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert min(map(float, shown)) >= mf.e_tot - 1e-9 and len(shown[0]) < len(shown[-1]) - 3
