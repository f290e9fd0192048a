"""What must hold for any combination of `solve`'s options in a Gaussian basis."""

import random

import numpy as np
import pytest
from ase import Atoms, units

import ksafbb

pytestmark = [pytest.mark.filterwarnings("ignore:not converged"), pytest.mark.usefixtures("small_grids")]

# The formula, the positions in angstrom, and the initial moments.
SYSTEMS = [
    ("H", [(0, 0, 0)], [1]),
    ("H2", [(0, 0, 0), (0.1, 0.2, 0.8)], [0, 0]),
    ("H2", [(0, 0, 0), (0.1, 0.2, 2.2)], [1, -1]),
    ("HeH", [(0, 0, 0), (0.2, 0.1, 1.1)], [0, -1]),
    ("LiH", [(0, 0, 0), (0.3, 0.1, 1.5)], [0, 0]),
    ("H3", [(0, 0, 0), (0, 0.1, 0.9), (0.2, 0.6, 2.2)], [1, -1, 1]),
]
CHOICES = {
    "xc": ["hf", "hf", "hf", "lda,vwn", "pbe0"],
    "basis": ["sto-3g", "6-31g", "6-31g", "ccecp-cc-pvdz"],
    "smearing": [None, None, 0.02, 0.1],
    "solver": ["afbb", "afbb", "afbb-plain", "scf"],
    "init_guess": [None, None, "1e", "random"],
    "seed": [0, 1, 2],
    "max_memory": [None, None, 1],
}
STEP = 2e-3  # bohr


def drawn(seed):
    """The atoms, the options, their electrons and spin, and the word that an error must hold if one is due."""
    generator = random.Random(seed)
    formula, positions, moments = generator.choice(SYSTEMS)
    atoms = Atoms(formula, positions, magmoms=moments)
    options = {name: generator.choice(values) for name, values in CHOICES.items()}
    if options["smearing"]:
        options["smearing_method"] = generator.choice([None, "fermi", "gaussian", "gaussian", "cold"])
    spin = sum(moments)
    if generator.random() < 0.4:
        options["charge"], spin = generator.choice([0, 1, 1, -1, 0.5]), generator.choice([0, 1, -1, 2])
        options["spin"] = spin
    core = 2 * ("Li" in formula and "ecp" in options["basis"])
    electrons = atoms.numbers.sum() - core - options.get("charge", 0)
    functions = len(atoms) + 4 * ("Li" in formula) if options["basis"] == "sto-3g" else np.inf
    causes = {
        "plane waves": electrons % 1 or options.get("smearing_method") == "cold",
        "electron": electrons <= 0 or abs(spin) > electrons or (electrons + spin) % 2,
        "basis functions": (electrons + abs(spin)) / 2 > functions,
    }
    return atoms, options, electrons, spin, "|".join(word for word, applies in causes.items() if applies)


def minimised(mf):
    return getattr(mf, "e_free", mf.e_tot) if "sigma" in vars(mf) else mf.e_tot


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20, 300))])
def test_a_result_or_a_documented_error(seed, tmp_path):
    atoms, options, electrons, spin, cause = drawn(seed)
    options |= {"conv_tol": 1e-11, "max_cycle": 500}
    if cause:
        with pytest.raises(ValueError, match=cause):
            ksafbb.solve(atoms, **options)
        return
    mf = ksafbb.solve(atoms, **options)
    assert np.sum(np.asarray(mf.make_rdm1()) * mf.get_ovlp()) == pytest.approx(electrons, abs=1e-8)
    if spin or "spin" in options or not options["smearing"]:
        assert mf.magnetic_moments.sum() == pytest.approx(spin, abs=1e-8)
    assert mf.magnetic_moments.shape == (len(atoms),)
    assert mf.e_zero == pytest.approx((mf.e_tot + minimised(mf)) / 2, abs=1e-12)
    if not mf.converged:
        assert options["solver"] != "afbb"  # the others have no preconditioner, or no line search
        return

    ksafbb.solve(atoms, **options | {"checkpoint": tmp_path / "run.h5", "max_cycle": 2})
    resumed = ksafbb.restart(tmp_path / "run.h5", max_cycle=500)
    is_erratic = options["solver"] == "afbb-plain" and options["smearing"]
    if options["solver"] != "scf" and not is_erratic:  # DIIS begins its history anew, and may find another state
        assert resumed.converged and minimised(resumed) == pytest.approx(minimised(mf), abs=1e-8)
    assert minimised(ksafbb.restart(tmp_path / "run.h5", max_cycle=0)) == pytest.approx(minimised(resumed), abs=1e-8)

    direction = np.random.default_rng(seed).standard_normal((len(atoms), 3))
    direction /= np.linalg.norm(direction)
    gradient = mf.nuc_grad_method().set(grid_response=True).kernel()
    slope, scanner, ends = np.sum(gradient * direction), mf.as_scanner(), []
    if is_erratic:
        scanner.set(solver="afbb")
    for sign in (1, -1):
        scanner(atoms.positions / units.Bohr + sign * STEP * direction, dm0=np.asarray(mf.make_rdm1()))
        ends.append(minimised(scanner))
    assert slope == pytest.approx((ends[0] - ends[1]) / (2 * STEP), abs=3e-5)
