"""The compiled arithmetic of a step, against the formulas in double precision."""

import numpy as np
import pytest

from ksafbb.parallel.compiled_products import fastest_products
from ksafbb.stiefel.algebra import Algebra, Products, adjoint, as_real, from_half, in_double, in_single

SHAPES = [(1, 1), (5, 3), (47, 1), (96, 7), (3, 49, 2), (2, 530, 13), (1, 101, 32), (2, 70, 33)]


@pytest.mark.parametrize("products", [Products(), fastest_products()], ids=["numpy", "fastest"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_products_follow_their_formulas(products, dtype):
    generator = np.random.default_rng(0)

    def random(*shape):
        values = generator.normal(size=shape) + 1j * generator.normal(size=shape)
        return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)

    def check(found, expected, unit=None):
        assert abs(found - expected).max() <= 40 * (unit or np.finfo(dtype).eps) * max(abs(expected).max(), 10)

    for *members, rows, columns in SHAPES:
        whole = [random(*members, rows + 2, columns) for _ in range(3)]
        edges = whole[2][..., [0, -1], :].copy()
        x, y, out = (matrix[..., 1:-1, :] for matrix in whole)  # as a thread's piece of rows
        small = random(*members, columns, columns)
        exact_x, exact_y, exact_small = in_double(x), in_double(y), in_double(small)
        check(products.gram(x, y), adjoint(exact_x) @ exact_y)
        check(products.gram(x, x), adjoint(exact_x) @ exact_x)
        products.multiply(x, adjoint(small), out)
        check(out, exact_x @ adjoint(exact_small))
        products.along_curve(x, y, 0.3, small, out)
        check(out, exact_x - 0.3 * exact_y + (2 * exact_x - 0.3 * exact_y) @ exact_small)
        out[...] = y
        products.subtract_product(out, x, small, out)
        check(out, exact_y - exact_x @ exact_small)
        assert np.array_equal(whole[2][..., [0, -1], :], edges)

        algebra, single = Algebra(products), np.finfo(np.float32).eps
        halves = [algebra.halve(x, 2.0), algebra.halve(y, -1.0, add_to=algebra.halve(x, 1.0))]
        held = np.array([from_half(half) for half in halves], float)
        check(held, np.array([2 * as_real(exact_x), as_real(exact_x - exact_y)]), 2.0**-8 / 20)
        check(algebra.dot_halves(halves, in_single(y)), np.einsum("h...gi,...gi->...h", held, as_real(exact_y)), single)
        summed = algebra.add_halves(in_single(y), 0.5, halves, np.array([3.0, -2.0]))
        check(as_real(summed), as_real(exact_y) / 2 + 3 * held[0] - 2 * held[1], single)
