"""Functions of the kinetic energy, with the kernel and without, against their formulas."""

import numpy as np
import pytest

from ksafbb.planewave.basis import kinetic_energy


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 700, 3), (2, 90, 13), (1, 4, 1100), (2, 0, 2)])
def test_they_follow_their_formulas(compiled, dtype, shape, monkeypatch):
    if not compiled:
        monkeypatch.setattr(kinetic_energy, "_library", lambda: None)
    generator, (members, rows, columns) = np.random.default_rng(0), shape
    whole = generator.normal(size=(2, members, rows + 2, columns, 2)) @ [1, 1j]
    whole = (whole if np.dtype(dtype).kind == "c" else whole.real).astype(dtype)
    before, (x, out) = whole.copy(), whole[:, :, 1:-1]  # as a thread's piece of rows
    kinetic = generator.uniform(0, 9, (members, rows + 2))[:, 1:-1]
    tolerance = dict.fromkeys(("rtol", "atol"), 100 * float(np.finfo(dtype).eps))

    expectations = kinetic_energy.add_kinetic(kinetic, x, out)
    np.testing.assert_allclose(expectations, np.einsum("kg,kgi->ki", kinetic, abs(x) ** 2), **tolerance)
    np.testing.assert_allclose(out, before[1, :, 1:-1] + kinetic[..., None] * x, **tolerance)

    shifts = generator.uniform(0.5, 2, (members, columns))
    kinetic_energy.divide_by_kinetic(kinetic, shifts, 0.25, x, out)
    np.testing.assert_allclose(out, 0.25 * x / np.hypot(kinetic[..., None], shifts[:, None]), **tolerance)
    assert np.array_equal(whole[:, :, [0, -1]], before[:, :, [0, -1]])
