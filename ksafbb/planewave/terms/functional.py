"""Exchange and correlation at points, for LDAs and GGAs."""

from functools import cached_property

import numpy as np

from ...stiefel.algebra import Array, is_single
from .pbe import FAMILY


def uses_gradient(xc: str) -> bool:
    """Whether a functional that plane waves support is a GGA. Any other is an error."""
    if isinstance(xc, str) and xc.lower() in FAMILY:
        return True
    from pyscf.dft import libxc  # slow to import

    from ...common.functionals import check_functional, dispersion_of

    check_functional(xc)
    kind = libxc.xc_type(xc)
    unsupported = {
        "a dispersion correction": dispersion_of(xc),
        "exact exchange": kind == "HF" or libxc.is_hybrid_xc(xc),
        "the kinetic energy density": kind == "MGGA",
        "nonlocal correlation": libxc.is_nlc(xc),
    }
    for need, needed in unsupported.items():
        if needed:
            raise ValueError(
                f"the functional {xc!r} is unsupported in plane waves, since it needs {need}: "
                "use an LDA or a GGA, or a Gaussian basis"
            )
    return kind == "GGA"


class _LdaTable:
    """An unpolarised LDA in single precision, interpolated between the numbers whose low bits are zero.

    With 256 knots in an octave the potential is within 4e-7 of libxc's, relatively, at a tenth of the cost.
    """

    _LOW_BITS = 15
    _RANGE = np.array([2.0**-44, 2.0**12], np.float32)  # of the density

    def __init__(self, xc: str) -> None:
        from pyscf.dft import libxc

        self._first, last = self._RANGE.view(np.int32) >> self._LOW_BITS
        knots = (np.arange(self._first, last + 2, dtype=np.int32) << self._LOW_BITS).view(np.float32)
        per_electron, (potential, *_) = libxc.eval_xc(xc, knots.astype(float))[:2]
        self._values = np.array([per_electron, potential], np.float32)
        self._slopes = (np.diff([per_electron, potential]) / 2**self._LOW_BITS).astype(np.float32)

    def __call__(self, density: Array) -> tuple[Array, Array]:
        """The energy per electron, and the potential."""
        bits = np.clip(density, *self._RANGE).view(np.int32)
        index = ((bits >> self._LOW_BITS) - self._first).astype(np.intp)
        beyond = (bits & (2**self._LOW_BITS - 1)).astype(np.float32)
        per_electron, potential = (
            v.take(index) + s.take(index) * beyond for v, s in zip(self._values, self._slopes, strict=True)
        )
        return per_electron, potential


class Functional:
    """A core correction or an augmentation can make the density negative. As in pw.x, e(-n) is then -e(n)."""

    def __init__(self, xc: str) -> None:
        self._xc, self.uses_gradient, self.own = xc, uses_gradient(xc), FAMILY.get(xc.lower())

    @cached_property
    def _table(self) -> _LdaTable:
        return _LdaTable(self._xc)

    def _libxc(self, density: Array, gradient: Array) -> tuple[Array, Array, Array]:
        from pyscf.dft import libxc

        spins = len(density)
        argument = np.concatenate([density[:, None], gradient], axis=1, dtype=float)
        argument = argument if self.uses_gradient else argument[:, 0]
        per_electron, first = libxc.eval_xc(self._xc, argument if spins == 2 else argument[0], spins - 1)[:2]
        return per_electron, np.atleast_2d(first[0].T), np.atleast_2d(first[self.uses_gradient].T)

    def __call__(self, variables: Array, derivatives: Array) -> Array:
        """The energy density e. `variables` are n and any gradient, with axes (spin, variable, point), and
        `derivatives` gets de/d(variable)."""
        density, gradient, spins = variables[:, 0], variables[:, 1:], len(variables)
        sign: Array | None = None
        if density.min() < 0:
            sign = np.copysign(1, density.sum(axis=0))
            density = np.maximum(density * sign, 0)
        if self.own:
            pairs = ((0, 0),) if spins == 1 else ((0, 0), (0, 1), (1, 1))
            sigma = np.array([np.einsum("xp,xp->p", gradient[a], gradient[b]) for a, b in pairs])
            per_electron, by_density, by_sigma = self.own(density, sigma)
        elif spins == 1 and not self.uses_gradient and is_single(variables):
            per_electron, by_density = self._table(density[0])
        else:
            per_electron, by_density, by_sigma = self._libxc(density, gradient)
        derivatives[:, 0] = by_density if sign is None or spins == 1 else by_density * (density > 0)
        if self.uses_gradient:  # sigma is grad n . grad n, for (up up, up down, down down)
            by_sigma = by_sigma if sign is None else by_sigma * sign
            np.multiply(2 * by_sigma[::2, None], gradient, out=derivatives[:, 1:], casting="same_kind")
            if spins == 2:
                derivatives[:, 1:] += by_sigma[1] * gradient[::-1]
        energy = per_electron * density.sum(axis=0)
        return energy if sign is None else energy * sign
