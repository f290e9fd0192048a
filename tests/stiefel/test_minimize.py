import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from systems import random_matrix

from ksafbb import minimize
from ksafbb.stiefel.curves import STIEFEL_CURVES


def hermitian(n, is_complex=False, seed=0):
    matrix = random_matrix(np.random.default_rng(seed), (n, n), is_complex)
    return matrix + matrix.conj().T


def trace_of(a):
    return lambda x: (np.vdot(x, a @ x).real, 2 * (a @ x))


def start(*shape, is_complex=False):
    return random_matrix(np.random.default_rng(7), shape, is_complex)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "options", [*({"curve": name} for name in STIEFEL_CURVES), {"rho": 0.5, "g": "damped"}, {"memory": 5}], ids=str
)
def test_eigenvalue_sum(is_complex, options):
    a = hermitian(20, is_complex)
    gtol = 1e-6 if options.get("curve") == "rank-2" else 1e-8  # below that, rounding chooses the column that it moves
    result = minimize(trace_of(a), start(20, 3, is_complex=is_complex), gtol=gtol, **options)
    assert result.success and result.feasibility < 1e-13
    assert result.fun == pytest.approx(np.linalg.eigvalsh(a)[:3].sum(), abs=1e-9)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("options", [{}, {"rho": 0.5}, {"memory": 5}], ids=str)
def test_generalised_eigenproblem(is_complex, wrap, options):
    a, root = hermitian(40, is_complex), hermitian(40, is_complex, seed=1)
    h = root @ root / 40 + np.eye(40)
    result = minimize(trace_of(a), start(40, 4), metric=wrap(h), **options)
    expected = scipy.linalg.eigh(a, h, eigvals_only=True)[:4]
    assert result.success and result.feasibility < 1e-13
    assert np.linalg.eigvalsh(result.x.conj().T @ a @ result.x) == pytest.approx(expected, abs=1e-9)


def test_singular_metric_and_a_gram_matrix():
    a, h, k = hermitian(12) + 12 * np.eye(12), np.diag([1.0] * 8 + [0.0] * 4), np.array([[2.0, 0.5], [0.5, 1.0]])
    result = minimize(trace_of(a), start(12, 2), metric=h, gram=k)
    levels = np.linalg.eigvalsh(a[:8, :8] - a[:8, 8:] @ np.linalg.solve(a[8:, 8:], a[8:, :8]))  # Schur's complement
    assert result.fun == pytest.approx(levels[:2] @ np.linalg.eigvalsh(k)[::-1], abs=1e-9)
    assert result.x.T @ h @ result.x == pytest.approx(k, abs=1e-13)


def test_product_of_a_square_matrix_a_vector_and_unit_columns():
    unitary = np.linalg.qr(start(4, 4, is_complex=True))[0]
    targets = [unitary @ np.diag([1.0, 2, 3, 4]), np.arange(5.0), start(3, 1000)]

    def fun(xs):
        return -sum(np.vdot(t, x).real for t, x in zip(targets, xs, strict=True)), [-t for t in targets]

    x0 = [np.eye(4, dtype=complex), np.ones(5), np.ones((3, 1000))]
    result = minimize(fun, x0, constraint=["orthonormal", "orthonormal", "unit_columns"], check_gradient=True)
    for x, expected in zip(result.x, [unitary, *(t / np.linalg.norm(t, axis=0) for t in targets[1:])], strict=True):
        assert x == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("memory", [0, 5])
def test_preconditioner_saves_evaluations(memory):
    diagonal = np.geomspace(1, 1e3, 60)
    fun = trace_of(scipy.sparse.diags(diagonal))
    plain = minimize(fun, start(60, 3), memory=memory)
    helped = minimize(fun, start(60, 3), memory=memory, precondition=lambda _, v: v / diagonal[:, None])
    assert helped.fun == pytest.approx(diagonal[:3].sum(), abs=1e-6)
    assert helped.nfev < plain.nfev / 3


def test_feasibility_stays_at_rounding_over_3000_steps():
    laplacian, errors = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000), format="csr"), []
    minimize(
        trace_of(-laplacian),
        start(1000, 4),
        gtol=0,
        xtol=0,
        ftol=0,
        maxiter=3000,
        callback=lambda r: errors.append(r.feasibility),
    )
    assert len(errors) == 3000 and max(errors) < 1e-13


def test_unconverged_run_says_so_and_returns_its_best_point():
    fun = trace_of(np.diag(np.geomspace(1, 1e5, 50)))
    for limit in range(5, 40, 3):
        values = []
        result = minimize(fun, start(50, 2), maxiter=limit, callback=lambda r, values=values: values.append(r.fun))
        assert (result.success, result.status, result.nit) == (False, 1, limit) and "limit" in result.message
        assert result.fun == pytest.approx(min(values), rel=1e-12) and result.fun == fun(result.x)[0]


def test_callback_can_stop_the_run():
    def callback(result):
        if result.nit == 3:
            raise StopIteration

    assert minimize(trace_of(hermitian(10)), start(10, 2), callback=callback).status == 99


def test_an_optimal_start_and_a_constant_function_end_at_once():
    assert minimize(trace_of(np.diag([1.0, 2, 3])), np.eye(3, 1)).nfev == 1
    assert minimize(lambda x: (1.0, 0 * x), start(5, 2)).success


def test_a_wrong_gradient_is_caught():
    a = hermitian(10)
    with pytest.raises(ValueError, match="gradient is wrong"):
        minimize(lambda x: (np.vdot(x, a @ x), a @ x), start(10, 2), check_gradient=True)
    assert not minimize(lambda x: (np.vdot(x, a @ x), -a @ x), start(10, 2)).success


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fun": lambda x: (np.nan, x)}, "nan"),
        ({"fun": lambda x: (1.0, np.nan * x)}, "gradient holds NaN"),
        ({"fun": lambda x: 1.0}, "pair"),
        ({"fun": lambda x: (1.0, x.T)}, "shape"),
        ({"fun": lambda x: (1.0, 1j * x)}, "complex x0"),
        ({"x0": np.ones((6, 2))}, "linearly dependent"),
        ({"x0": np.ones((2, 6))}, "more columns"),
        ({"x0": np.full((6, 2), np.nan)}, "finite"),
        ({"metric": np.diag([1.0, 1, 1, 1, 1, -1])}, "semidefinite"),
        ({"metric": np.triu(np.ones((6, 6)))}, "symmetric"),
        ({"metric": np.diag([1.0, 0, 0, 0, 0, 0])}, "linearly dependent"),
        ({"gram": np.zeros((2, 2))}, "positive definite"),
        ({"metric": np.eye(6), "curve": "qr"}, "alone"),
        ({"rho": 0}, "rho"),
        ({"curve": "cayley"}, "curve must be"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(**{"fun": trace_of(hermitian(6)), "x0": start(6, 2)} | changes)


def test_the_optimiser_does_not_import_pyscf():
    program = (
        "import ksafbb, sys; ksafbb.minimize; ksafbb.nearest_correlation([[1]], 1); sys.exit('pyscf' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(("value", "metric"), [(1e-20, 1), (1e20, 1), (1, 1e9), (1, 1e-12)])
def test_units_do_not_matter(value, metric):
    start = random_matrix(np.random.default_rng(0), (30, 3))
    result = minimize(trace_of(value * np.diag(np.arange(1.0, 31))), start, metric=metric * np.eye(30))
    assert result.success and result.fun * metric / value == pytest.approx(6, rel=1e-10)


def test_a_trace_over_the_whole_space_stops_at_once():
    result = minimize(trace_of(hermitian(9)), random_matrix(np.random.default_rng(0), (9, 9)))
    assert result.success and result.nit == 0


def test_one_argument_needs_no_tuple():
    a = hermitian(5)
    result = minimize(lambda x, matrix: trace_of(matrix)(x), np.ones(5), args=a)
    assert result.fun == pytest.approx(np.linalg.eigvalsh(a)[0])


def test_an_indefinite_sparse_metric_is_refused():
    metric = scipy.sparse.diags([0.7, 1, 0.7], [-1, 0, 1], shape=(30, 30))
    with pytest.raises(ValueError, match="semidefinite"):
        minimize(trace_of(hermitian(30)), np.ones(30), metric=metric)
