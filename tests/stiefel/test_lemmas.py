"""The paper's lemmas and equivalences, at seeded random points."""

import numpy as np
import pytest
from numpy.linalg import cond, inv, norm
from systems import random_matrix

from ksafbb.stiefel import curves
from ksafbb.stiefel.algebra import Algebra, adjoint
from ksafbb.stiefel.constraints import GeneralisedStiefel, Grassmann, Stiefel, UnitColumns
from ksafbb.stiefel.method import Method
from ksafbb.stiefel.state import Reference

TAUS = (1e-3, 0.3, 2.0, 40.0)


@pytest.fixture(
    params=[(n, p, c, s) for n, p in [(9, 4), (7, 1), (5, 5)] for c in (False, True) for s in (0, 1)], ids=str
)
def problem(request):
    n, p, is_complex, seed = request.param
    generator = np.random.default_rng(seed)
    return np.linalg.qr(random_matrix(generator, (n, p), is_complex))[0], random_matrix(generator, (n, p), is_complex)


def curve_of(x, gradient, constraint=None, **options):
    constraint, method = constraint or Stiefel(), Method(**options)
    return constraint.curve(x, constraint.descent(x, gradient, method.rho), gradient, method, True)


def velocity(curve):
    return (curve.at(1e-6) - curve.at(-1e-6)) / 2e-6


def inner(a, b):
    return np.vdot(a, b).real


@pytest.mark.parametrize("name", curves.STIEFEL_CURVES)
@pytest.mark.parametrize("damped", [False, True])
def test_every_curve_is_feasible_and_leaves_along_its_direction(problem, name, damped):
    x, gradient = problem
    curve = curve_of(x, gradient, curve=name, damped=damped)
    for tau in TAUS:
        assert norm(adjoint(curve.at(tau)) @ curve.at(tau) - np.eye(x.shape[1])) < 1e-10
    assert norm(velocity(curve) + curve.direction) < 1e-7


@pytest.mark.parametrize("rho", [0.1, 0.25, 0.5, 2.0])
def test_descent_and_the_bound_on_cond_j(problem, rho):
    x, gradient = problem
    curve = curve_of(x, gradient, rho=rho)
    assert inner(gradient, velocity(curve)) <= -min(rho, 1) * norm(gradient - x @ adjoint(gradient) @ x) ** 2 + 1e-6
    for tau in TAUS:
        j = 2 * inv(adjoint(x) @ curve.at(tau) + np.eye(x.shape[1]))  # since X*Y = 2 J^-1 - I
        assert cond(j) <= (5 + (tau * norm(curve.direction)) ** 2) / 4


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rho", [0.25, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_generalised_lemma(singular, is_complex, rho, seed):
    generator = np.random.default_rng(seed)
    root, factor = (
        random_matrix(generator, (6 if singular else 12, 9), is_complex),
        random_matrix(generator, (6, 3), is_complex),
    )
    h, k = adjoint(root) @ root, adjoint(factor) @ factor
    constraint = GeneralisedStiefel(h, k)
    x, gradient = (
        constraint.restore(random_matrix(generator, (9, 3), is_complex)),
        random_matrix(generator, (9, 3), is_complex),
    )
    curve = curve_of(x, gradient, constraint, rho=rho)
    speed = norm(curve.direction)
    slope = inner(gradient, curve.at(1e-6 / speed) - curve.at(-1e-6 / speed)) * speed / 2e-6
    assert slope == pytest.approx(-inner(gradient, curve.direction), rel=1e-6)
    stationarity = gradient - h @ x @ adjoint(gradient) @ x @ inv(k)
    assert slope <= (-(norm(stationarity) ** 2) / (2 * norm(x @ inv(k), 2) ** 2) if rho == 0.5 else -0.99 * speed**2)
    for tau in np.array(TAUS) / speed:
        y = curve.at(tau)
        assert norm(adjoint(y) @ h @ y - k) < 1e-10
        j = 2 * inv(inv(k) @ adjoint(x) @ h @ y @ inv(k) + inv(k))
        assert cond(j) <= (5 + (tau * norm(root @ curve.direction)) ** 2 / np.linalg.eigvalsh(k)[0]) / 4 * cond(k)


def test_wen_yin_and_cayley_equal_the_papers_curve(problem):
    x, gradient = problem
    ours, theirs = curve_of(x, gradient, rho=0.5), curve_of(x, gradient, rho=0.5, curve="wen-yin")
    skew, identity = gradient @ adjoint(x) - x @ adjoint(gradient), np.eye(len(x))
    for tau in TAUS:
        assert norm(ours.at(tau) - theirs.at(tau)) < 1e-10
        assert norm(ours.at(tau) - np.linalg.solve(identity + tau / 2 * skew, x - tau / 2 * skew @ x)) < 1e-10


def test_polar_is_mantons_projection_and_qr_is_cholesky(problem):
    x, gradient = problem
    polar, qr = curve_of(x, gradient, curve="polar"), curve_of(x, gradient, curve="qr")
    moved = x - 0.7 * polar.direction
    assert norm(polar.at(0.7) - curves.nearest_orthonormal(moved)) < 1e-12
    assert norm(qr.at(0.7) - moved @ inv(adjoint(np.linalg.cholesky(adjoint(moved) @ moved)))) < 1e-12


def test_curve_is_a_projection_when_the_multiplier_is_symmetric(problem):
    x, gradient = problem
    gradient = gradient @ adjoint(gradient) @ x / 10
    normal, tau = gradient - x @ adjoint(x) @ gradient, 0.4
    argument = x + x @ (tau * adjoint(x) @ gradient - tau**2 / 4 * adjoint(gradient) @ normal) - tau * gradient
    for constraint in (Stiefel(), Grassmann()):
        assert norm(curve_of(x, gradient, constraint).at(tau) - curves.nearest_orthonormal(argument)) < 1e-12


def test_rank_two_closed_form_equals_the_general_curve(problem):
    x, gradient = problem
    closed = curve_of(x, gradient, curve="rank-2")
    general = curves.afbb(x, closed.direction, gradient, Method(), Algebra())
    assert np.linalg.matrix_rank(closed.direction) <= 2
    assert (
        inner(gradient, closed.direction) >= norm(gradient - x @ adjoint(gradient) @ x) ** 2 / (2 * x.shape[1]) - 1e-12
    )
    for tau in TAUS:
        assert norm(closed.at(tau) - general.at(tau)) < 1e-11


def test_unit_columns_follow_the_formula_for_p_1_on_great_circles():
    generator = np.random.default_rng(0)
    x, gradient, tau = UnitColumns().restore(random_matrix(generator, (4, 6))), random_matrix(generator, (4, 6)), 0.8
    together = curve_of(x, gradient, UnitColumns()).at(tau)
    for v, g, y in zip(x.T, gradient.T, together.T, strict=True):
        j = 1 + tau**2 / 4 * (g @ g - (v @ g) ** 2)
        assert y == pytest.approx(((2 + tau * v @ g) / j - 1) * v - tau / j * g)
        speed = np.sqrt(g @ g - (v @ g) ** 2)
        geodesic = curve_of(v[:, None], g[:, None], curve="geodesic")
        assert y == pytest.approx(geodesic.at(2 * np.arctan(tau * speed / 2) / speed)[:, 0])


def test_feasibility_control_does_not_let_an_error_grow(problem):
    x, gradient = problem
    x = x + 1e-6 * np.random.default_rng(5).standard_normal(x.shape)
    for tau in TAUS:
        assert Stiefel().error(curve_of(x, gradient).at(tau)) <= Stiefel().error(x) + 1e-12


def test_reference_value_follows_the_adaptive_rule():
    reference, seen = Reference(np.inf, 10.0, 10.0), []
    for value in (9.0, 12.0, 11.0, 9.5, 8.0, 8.5, 8.2, 8.1):
        reference.update(value, patience=3)
        seen.append(reference.value)
    assert seen == [np.inf, np.inf, np.inf, 12.0, 12.0, 12.0, 12.0, 8.5]


def test_safeguard_bounds_the_move_and_the_step():
    assert [Method().safeguard(*pair) for pair in [(1e-20, 2.0), (0.3, 2.0), (np.inf, 2.0), (np.inf, 1e-5)]] == [
        5e-9,
        0.3,
        5e7,
        1e10,
    ]
