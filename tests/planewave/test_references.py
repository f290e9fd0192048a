"""Against pw.x, the paper's sizes, and PySCF."""

import contextlib
import json

import numpy as np
import pytest
from pyscf import dft, gto
from systems import ROOT, path_of, reference

import ksafbb
from ksafbb.workflows.solve import prepare

QUICK = {"benzene", "alanine", "c12h26", "graphene16", "qdot"}

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.mark.parametrize("entry", reference("gamma"), ids=lambda entry: entry["system"])
def test_sizes_are_the_papers(entry):
    (stack,) = prepare(path_of(entry["system"]), {}).discretise().basis.stacks
    assert (stack.spheres.width, stack.bands) == (entry["plane_waves"], entry["orbitals"])


@pytest.mark.filterwarnings("ignore:the system looks metallic")
@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(e, id=e["system"], marks=() if e["system"] in QUICK else pytest.mark.slow)
        for e in reference("gamma")
    ],
)
def test_gamma_point_energy(entry, solved):
    """`solved` allows no warning. The systems without a value from pw.x have no gap, and may warn of that."""
    mf = (solved if entry["source"] == "pw.x" else ksafbb.solve)(path_of(entry["system"]))
    assert mf.converged and mf.feasibility < 1e-13
    if entry["source"] == "pw.x":
        assert mf.e_tot == pytest.approx(entry["e_tot"], abs=2e-6)
        assert mf.evaluations <= 30
    else:
        assert mf.e_tot < entry["e_tot"] + 2e-6
        assert mf.evaluations < entry["paper_afbb_iterations"]


def cases(wanted=lambda entry: True):
    """A costly system is slow at its own cutoff, and quick at a low one."""
    low = json.loads((ROOT / "tests" / "data" / "low_cutoffs.json").read_text())
    costly = {entry["system"] for entry in low}
    for entry in filter(wanted, reference("planewave") + low):
        name = f"{entry['system']}-{entry['options']['xc']}" + "-low cutoff" * (entry in low)
        yield pytest.param(entry, id=name, marks=[pytest.mark.slow] * (entry["system"] in costly and entry not in low))


@pytest.mark.parametrize("entry", list(cases()))
def test_energy_forces_and_stress(entry):
    options = entry["options"]
    is_nearly_metallic = entry["system"] == "si2" and options["xc"] == "lda,vwn"  # its gap is 0.0024 Ha
    with pytest.warns(UserWarning, match="looks metallic") if is_nearly_metallic else contextlib.nullcontext():
        mf = ksafbb.solve(path_of(entry["system"]), **options)
    energy, force, stress = (1e-5, 5e-5, 2e-6) if options["xc"] == "pbe" else (2e-6, 2e-5, 1e-6)
    energy, force = (1e-4, 1e-4) if options.get("isolated") else (energy, force)
    assert mf.converged and mf.feasibility < 1e-13 and mf.evaluations <= 80
    assert mf.e_free == pytest.approx(entry.get("e_free", entry.get("e_tot")), abs=energy)
    if "e_ewald" in entry:
        assert mf.scf_summary["ewald"] == pytest.approx(entry["e_ewald"], abs=1e-6)
    if "forces" in entry:
        forces = -mf.nuc_grad_method().kernel()
        assert abs(forces - forces.mean(axis=0) - entry["forces"]).max() < force
    if "stress" in entry:  # molecules/README.md says why only the pressure is taken from pw.x's own stress
        assert np.trace(mf.stress()) / 3 == pytest.approx(np.trace(entry["stress"]) / 3, abs=stress)
        assert abs(mf.stress() - entry.get("stress_by_differences", entry["stress"])).max() < stress


@pytest.mark.parametrize("entry", list(cases(lambda entry: "e_free" in entry)))
def test_a_metal_chooses_enough_bands(entry):
    mf = ksafbb.solve(path_of(entry["system"]), **entry["options"] | {"bands": None})
    assert mf.converged and mf.evaluations <= 80
    assert mf.e_free == pytest.approx(entry["e_free"], abs=2e-6)


@pytest.mark.parametrize("smearing", [0.01, 0.02])
def test_the_guess_holds_graphenes_interlayer_states(smearing):
    direct, iterated = (
        ksafbb.solve(path_of("graphene16"), ecut=5, smearing=smearing, solver=s) for s in ("afbb", "scf")
    )
    assert direct.evaluations <= 40 and direct.e_free == pytest.approx(iterated.e_free, abs=1e-6)


def test_real_and_complex_orbitals_agree(solved):
    real, complex_ = solved(path_of("benzene")), solved(path_of("benzene"), orbitals="complex")
    assert (real.mo_coeff.dtype, complex_.mo_coeff.dtype) == (float, complex)
    assert complex_.e_tot == pytest.approx(real.e_tot, abs=1e-8)


@pytest.mark.slow
def test_a_boxed_cation_matches_a_large_gaussian_basis():
    """A periodic Coulomb interaction would be 0.1 Ha off."""
    basis = [[l, [a, 1.0]] for l, count in enumerate((12, 5, 2)) for a in 0.06 * 2.0 ** (np.arange(count) + 1.5 * l)]
    mol = gto.M(atom="H 0 0 0; H 0.9 0 0; H 0.45 0.78 0", charge=1, basis={"H": basis}, pseudo="gth-pade", verbose=0)
    assert ksafbb.solve(mol, ecut=60).e_tot == pytest.approx(dft.RKS(mol, xc="lda,vwn").kernel(), abs=1.5e-3)


def test_a_polar_molecule_does_not_feel_its_box_or_its_position():
    mol = gto.M(atom="Li 0 0 0; H 0 0.6 1.4", pseudo={"Li": "gth-pade-q1", "H": "gth-pade"}, basis="sto-3g", verbose=0)
    here = ksafbb.solve(mol, ecut=3).e_tot
    far = mol.set_geom_(mol.atom_coords() + 50.3, unit="bohr", inplace=False)
    assert ksafbb.solve(far, ecut=3).e_tot == pytest.approx(here, abs=1e-8)
    assert ksafbb.solve(mol, ecut=3, isolated=False).e_tot < here - 1e-4  # the images' dipoles attract
