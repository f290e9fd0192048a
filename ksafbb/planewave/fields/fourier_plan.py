"""Plans the compiled fast Fourier transforms of fourier_passes.h: factorises a length, and tabulates the passes.

A pass of radix n takes a transform of n m points to n transforms of m points. With w_n = exp(2 pi i / n):

- Good and Thomas, if n and m are coprime: j = m a + n b, q = x mod n and y = x mod m give w_nm^jx = w_n^aq w_m^by.
- Cooley and Tukey otherwise: j = m a + b and x = q + n y give the same, times the twiddle factor w_nm^bq.
"""

import ctypes
import math
from functools import cache

import numpy as np

from ...core.libraries import structure
from ...stiefel.algebra import Array

# The time of a pass for each point, by its radix, and what twiddle factors add to it. Only their ratios matter.
_PASS_COSTS = {
    2: 53,
    3: 68,
    4: 62,
    5: 74,
    6: 64,
    7: 87,
    8: 68,
    9: 98,
    10: 79,
    11: 129,
    12: 80,
    14: 112,
    15: 113,
    16: 112,
}
_TWIDDLE_COST = 40
_BUNDLE_BYTES = 6144  # as in the header
CACHE_LINE = 64  # bytes

_Pass = structure("radix", "gather twiddles")
_Plan = structure("points count", "passes")


@cache
def factorised(points: int, is_twiddled: bool = False) -> tuple[float, tuple[int, ...]]:
    """Return the least cost for each point, and its radices. The cost is infinite if the radices cannot make it."""
    choices: list[tuple[float, tuple[int, ...]]] = []
    for n, cost in _PASS_COSTS.items():
        m, remainder = divmod(points, n)
        if m and not remainder:
            rest, radices = factorised(m, is_twiddled or math.gcd(n, m) > 1) if m > 1 else (0.0, ())
            choices.append((cost + _TWIDDLE_COST * is_twiddled + rest, (n, *radices)))
    # Among equals the smallest radix comes last, where a product may be fused into its pass.
    return min([(math.inf, ()), *reversed(choices)], key=lambda choice: choice[0])


def padded(count: int, dtype: np.dtype) -> int:
    """Round real numbers up to an odd number of cache lines, so that steps of that size spread over the cache."""
    line = CACHE_LINE // dtype.itemsize
    return (-(-count // line) | 1) * line


class FourierPlan:
    """Holds the passes of one length, for vectors of `lanes` real numbers."""

    frequencies: Array  # of the first pass's inputs, from 0 to the length
    points: Array  # of the last pass's outputs

    def __init__(self, length: int, dtype: np.dtype, lanes: int) -> None:
        # Of each transform that is still to do: where its inputs lie, their twiddle angles, and its first point.
        places, angles, points = np.arange(length)[None], np.zeros((1, length)), np.zeros(1, int)
        spacing, self._tables = 1, []
        passes: list[ctypes.Structure] = []
        for n in factorised(length)[1]:
            m = places.shape[1] // n
            is_coprime, b, a = math.gcd(n, m) == 1, np.arange(m)[:, None], np.arange(n)
            inputs = (m * a + (n if is_coprime else 1) * b) % (n * m)
            if not passes:
                self.frequencies = inputs.ravel()
            gather = (lanes * places[:, inputs]).astype(np.int32, order="C")
            common = angles[:, inputs[:, :1]]  # of a butterfly's inputs: it waits for the next pass
            angles = angles[:, inputs] - common
            twiddles = np.exp(1j * angles).astype(np.result_type(dtype, np.complex64), order="C")
            self._tables += [gather, twiddles]
            passes.append(_Pass(n, gather.ctypes.data, twiddles.ctypes.data if angles.any() else None))
            places = np.arange(length).reshape(-1, m, n).swapaxes(1, 2).reshape(-1, m)
            angles = (common + (0 if is_coprime else 2 * np.pi / (n * m)) * a * b).swapaxes(1, 2).reshape(-1, m)
            by_q, by_y = (m * pow(m, -1, n), n * pow(n, -1, m)) if is_coprime else (1, n)  # x = by_q q + by_y y
            points, spacing = (points[:, None] + spacing * by_q * a).ravel() % length, spacing * by_y % length
        self.points, self._passes = points, (_Pass * len(passes))(*passes)
        self._structure = _Plan(length, len(passes), ctypes.addressof(self._passes))
        self.address = ctypes.addressof(self._structure)
        self.bundle = (_BUNDLE_BYTES // (lanes * dtype.itemsize) // length + 1) * length * lanes  # real numbers


@cache
def fourier_plan(length: int, dtype: np.dtype, lanes: int) -> FourierPlan:
    """Return a shared plan. Whoever keeps its address must keep the plan: two threads may each make and cache one."""
    return FourierPlan(length, dtype, lanes)
