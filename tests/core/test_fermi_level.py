import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from ksafbb.core.ensemble import Ensemble
from ksafbb.core.fermi_level import distribute, fermi_level
from ksafbb.core.smearing import COLD, GAUSSIAN, METHFESSEL_PAXTON, SHAPES

OVERSHOOTING = ["cold", "methfessel-paxton"]
DELTAS = {  # of x = (mu - level) / width, as their authors give them
    "fermi": lambda x: 1 / (2 + 2 * np.cosh(x)),
    "gaussian": lambda x: np.exp(-(x**2)) / np.sqrt(np.pi),
    "cold": lambda x: np.exp(-((x - 2**-0.5) ** 2)) * (2 - 2**0.5 * x) / np.sqrt(np.pi),
    "methfessel-paxton": lambda x: np.exp(-(x**2)) * (1.5 - x**2) / np.sqrt(np.pi),
}
# A semiconductor with 4 electrons, whose gap runs from 0 to 1. Its band edges weigh differently.
LEVELS = np.array([-1.5, -0.4, -0.05, 0.0, 1.0, 1.3, 2.0])
WEIGHTS = np.array([2.0, 1.0, 0.25, 0.75, 0.5, 1.5, 2.0])
WIDTHS = np.linspace(0.05, 0.7, 14)  # from a wide gap to none that the smearing can tell


def filled(levels, electrons, width, smearing):
    """Return the occupations and the band free energy."""
    mu, function = distribute(levels, WEIGHTS, electrons, width, smearing)
    x = (levels - mu) / width
    return function.occupation(x), WEIGHTS @ (function.occupation(x) * levels - width * function.entropy(x))


@pytest.mark.parametrize("method", DELTAS)
def test_the_shapes_are_integrals_of_their_delta_functions(method):
    shape, delta, x = SHAPES[method], DELTAS[method], np.array([-3, -1.2, -0.3, 0.0, 0.4, 2.5])
    entropies = [-quad(lambda t: t * delta(t), -60, -e, points=[-3])[0] for e in x]
    assert shape.slope(x) == pytest.approx(delta(-x))
    assert shape.occupation(x) == pytest.approx([quad(delta, -60, -e, points=[-3])[0] for e in x], abs=1e-9)
    assert shape.entropy(x) == pytest.approx(entropies, abs=1e-9)


@pytest.mark.parametrize("method", DELTAS)
@pytest.mark.parametrize("power", [0.5, 1.0, 2.0], ids=["semimetal", "flat", "band edge"])
def test_a_metal_has_the_plain_root(method, power):
    steps = np.linspace(-1, 1, 400)
    levels, smearing = np.sign(steps) * abs(steps) ** power, SHAPES[method]
    root = brentq(lambda mu: smearing.occupation((levels - mu) / 0.1).mean() - 0.502, -0.5, 0.5, xtol=1e-14)
    mu, function = distribute(levels.reshape(20, 20), np.full((20, 1), 1 / 400), 0.502, 0.1, smearing)
    assert mu == pytest.approx(root, abs=1e-11) and function is smearing


@pytest.mark.parametrize("method", OVERSHOOTING)
@pytest.mark.parametrize("width", [0.01, 0.05, 0.1, 0.15, 0.2])
def test_a_semiconductor_has_its_level_amid_the_gap(method, width):
    assert fermi_level(LEVELS, WEIGHTS, 4, width, SHAPES[method]) == pytest.approx(0.5, abs=0.25)
    # A root at a band edge would be off by more than a twentieth of the width.
    assert filled(LEVELS, 4, width, SHAPES[method])[1] == pytest.approx(WEIGHTS[:4] @ LEVELS[:4], abs=width / 500)


def test_cold_smearing_is_gaussian_in_a_gap():
    assert filled(LEVELS, 4, 0.2, COLD)[0] == pytest.approx(filled(LEVELS, 4, 0.2, GAUSSIAN)[0], abs=1e-14)


def test_methfessel_paxton_smearing_has_the_energy_of_its_middle_root():
    def x(mu):
        return (LEVELS - mu) / 0.2

    root = brentq(lambda mu: WEIGHTS @ METHFESSEL_PAXTON.occupation(x(mu)) - 4, 0.4, 0.6)
    plain = WEIGHTS @ (METHFESSEL_PAXTON.occupation(x(root)) * LEVELS - 0.2 * METHFESSEL_PAXTON.entropy(x(root)))
    assert filled(LEVELS, 4, 0.2, METHFESSEL_PAXTON)[1] == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("method", OVERSHOOTING)
@pytest.mark.parametrize("electrons", [4.0, 4.002, 3.99])
def test_occupations_hold_the_count_and_are_slopes_of_the_free_energy(method, electrons):
    smearing, move = SHAPES[method], 1e-6 * np.random.default_rng(0).standard_normal(len(LEVELS))
    for width in WIDTHS:
        occupations, _ = filled(LEVELS, electrons, width, smearing)
        above, below = (filled(LEVELS + sign * move, electrons, width, smearing)[1] for sign in (1, -1))
        assert WEIGHTS @ occupations == pytest.approx(electrons, abs=2e-10)
        assert (WEIGHTS * occupations) @ move == pytest.approx((above - below) / 2, abs=2e-14)


@pytest.mark.parametrize("method", OVERSHOOTING)
def test_the_free_energy_is_smooth_in_the_width(method):
    """Each step of F is the integral of dF/dw = -S, so that there is neither a jump nor a kink."""
    widths = np.linspace(0.05, 0.7, 261)
    occupations, energies = zip(*(filled(LEVELS, 4, width, SHAPES[method]) for width in widths), strict=True)
    slopes = (energies - np.array(occupations) @ (WEIGHTS * LEVELS)) / widths
    assert np.diff(energies) == pytest.approx(np.diff(widths) * (slopes[1:] + slopes[:-1]) / 2, abs=1e-5)


@pytest.mark.parametrize("method", OVERSHOOTING)
def test_a_blended_occupation_has_its_slope(method):
    x = np.linspace(-4, 4, 17) + 0.01
    for width in WIDTHS:
        function = distribute(LEVELS, WEIGHTS, 4, width, SHAPES[method]).smearing
        fall = (function.occupation(x - 1e-6) - function.occupation(x + 1e-6)) / 2e-6
        assert function.slope(x) == pytest.approx(fall, abs=1e-7)


@pytest.mark.parametrize("method", DELTAS)
def test_full_bands_have_their_level_just_above_the_top(method):
    """pw.x puts it 6 widths above. Fermi and Dirac's tail is longer."""
    widths_above = (fermi_level(LEVELS, WEIGHTS, 8, 0.01, SHAPES[method]) - LEVELS[-1]) / 0.01
    assert widths_above == pytest.approx(35 if method == "fermi" else 6, abs=1.5)
    assert filled(LEVELS, 8, 0.01, SHAPES[method])[0] == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("method", "width", "diagonal"),
    [
        ("fermi", 0.2, True),
        ("gaussian", 0.3, True),
        ("cold", 0.2, True),
        # Occupations that rise with the level turn the gradient round, so only rotations across the gap are compared.
        ("cold", 0.3, False),
        ("methfessel-paxton", 0.25, False),
        ("methfessel-paxton", 0.45, False),
    ],
)
def test_the_gradient_by_eta_is_that_of_finite_differences(method, width, diagonal):
    generator, ensemble = np.random.default_rng(1), Ensemble(width, 2, [1.0], [0], [8], smearing=SHAPES[method])
    noise, direction = (matrix + matrix.T for matrix in generator.standard_normal((2, 7, 7)))
    eta, hamiltonian = np.diag(LEVELS), np.diag(LEVELS) + 0.05 * noise
    if not diagonal:
        direction[:4, :4] = direction[4:, 4:] = 0

    def free_energy(eta):
        filling = ensemble.fill([eta])
        u = filling.rotations[0]
        return np.trace(u * filling.occupations[0] @ u.T @ hamiltonian) - width * filling.entropy

    filling = ensemble.fill([eta])
    u = filling.rotations[0]
    gradient = ensemble.gradient(filling, [u.T @ hamiltonian @ u]).gradient[0]
    slope = (free_energy(eta + 1e-6 * direction) - free_energy(eta - 1e-6 * direction)) / 2e-6
    assert np.sum(gradient * direction) == pytest.approx(slope, abs=1e-7)
