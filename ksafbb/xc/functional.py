"""Evaluates an exchange-correlation functional and its first derivatives at the points of a grid."""

from functools import cached_property

import numpy as np

from ..stiefel.algebra import Array, is_single
from . import compiled
from .pbe import FAMILY
from .pbe_hybrids import ExactShare, Parts, screened_parts, usual_hybrid
from .screened_exchange import ScreenedExchange
from .vdw_kernels import KERNELS
from .vdw_names import split_nonlocal
from .vdw_partners import PARTNERS

_FADING = 2e-6  # electrons / bohr^3: pw.x turns its GGAs off at half of it
_ROUNDED = 0.05  # of the total density: how far below zero one spin's density still feels its own potential
_VACUUM = 1e-8  # electrons / bohr^3, below which tau is noise and a meta-GGA fades out


def _classify(xc: str) -> tuple[str, Parts | None, ExactShare | None]:
    """Return the semilocal family (HF, LDA, GGA or MGGA), its parts if libxc is not needed, and any exact exchange.

    Refuse what plane waves lack.
    """
    if isinstance(xc, str) and (own := FAMILY.get(xc.lower())):
        return "GGA", Parts(own, None), ExactShare(own.exact) if own.exact else None
    if isinstance(xc, str) and (usual := usual_hybrid(xc)):
        return "GGA", *usual
    from pyscf.dft import libxc  # slow to import

    from .libxc_checks import check_functional, dispersion_of

    check_functional(xc)
    for need, needed in {
        "a dispersion correction that comes with other changes": dispersion_of(xc),
        "VV10's nonlocal correlation (rvv10 is the form for plane waves)": libxc.is_nlc(xc),
    }.items():
        if needed:
            raise ValueError(
                f"the functional {xc!r} is unsupported in plane waves, since it needs {need}: use a Gaussian basis"
            )
    try:
        omega, full, short = map(float, libxc.rsh_coeff(xc))
    except (KeyError, ValueError, AssertionError) as error:
        raise ValueError(f"the range separation of the functional {xc!r} is unsupported: {error}") from None
    share = ExactShare(full, short, omega) if omega and short else ExactShare(full + short)
    return libxc.xc_type(xc), screened_parts(xc), share if any(share) else None


def _smooth_step(x: Array) -> tuple[Array, Array]:
    """Return a cubic that rises from 0 at x = 0 to 1 at x = 1, and its slope."""
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x), 6 * x * (1 - x)


def _within_weizsaecker(variables: Array) -> tuple[Array, Array]:
    """Cut the gradient to von Weizsäcker's bound |grad n|^2 <= 8 n tau. Return the variables and the cut's factors.

    A core charge or rounding breaks that bound, and libxc would then cut without the chain rule.
    """
    variables = variables.astype(float)
    variables[:, ::4] = np.maximum(variables[:, ::4], 1e-14)
    squares = np.einsum("sxp,sxp->sp", variables[:, 1:4], variables[:, 1:4])
    factors = np.sqrt(np.minimum((8 - 1e-9) * variables[:, 0] * variables[:, 4] / (squares + 1e-100), 1.0))
    variables[:, 1:4] *= factors[:, None]
    return variables, factors


def _ask_libxc(xc: str, variables: Array) -> tuple[Array, list[Array]]:
    """Return libxc's energy per electron and first derivatives. `variables` are doubles, and may be changed.

    Between an antiferromagnet's sublattices the spins' gradients cancel, and libxc gives NaN unless a little is left.
    """
    from pyscf.dft import libxc

    if len(variables) == 2 and variables.ndim == 3:
        up, down = variables[:, 1:4]
        up[:, np.einsum("xp,xp->p", up + down, up + down) < 1e-14 * np.einsum("xp,xp->p", up, up)] *= 1 - 3e-7
    return libxc.eval_xc(xc, variables if len(variables) == 2 else variables[0], len(variables) - 1)[:2]


class _LdaTable:
    """Interpolates an unpolarised LDA in single precision, between the floats whose low bits are zero.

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
        """Return the energy per electron, and the potential."""
        bits = np.clip(density, *self._RANGE).view(np.int32)
        index = ((bits >> self._LOW_BITS) - self._first).astype(np.intp)
        beyond = (bits & (2**self._LOW_BITS - 1)).astype(np.float32)
        per_electron, potential = (
            v.take(index) + s.take(index) * beyond for v, s in zip(self._values, self._slopes, strict=True)
        )
        return per_electron, potential


class Functional:
    """Evaluates the semilocal part of a functional: an LDA, a GGA or a meta-GGA. It names any other part.

    A core correction or an augmentation can make the density negative. As in pw.x, e(-n) is then -e(n). Some GGAs would
    jump there, so where the density is `signed` their gradient fades out as it nears zero.
    """

    _has_core = False  # for pickles that lack it
    _screened: ScreenedExchange | None = None

    def __init__(self, xc: str, signed: bool = False, has_core: bool = False) -> None:
        self._has_core = has_core
        self._xc, nonlocal_part = split_nonlocal(xc)
        self.nonlocal_kernel = KERNELS[nonlocal_part] if nonlocal_part else None
        partner = PARTNERS.get(self._xc) if nonlocal_part else None
        self._kind, parts, self.exact = ("GGA", Parts(partner, None), None) if partner else _classify(self._xc)
        if nonlocal_part and (self._kind != "GGA" or self.exact):
            raise ValueError(f"the functional {xc!r} is unsupported: nonlocal correlation goes with a plain GGA alone")
        self.own, self._screened = parts.gga if parts else None, parts.screened if parts else None
        self.uses_gradient, self.uses_tau = self._kind in ("GGA", "MGGA"), self._kind == "MGGA"
        self._fades = signed and self._kind == "GGA" and not self.own
        self.is_lda = self._kind == "LDA" and not self.exact

    @cached_property
    def _table(self) -> _LdaTable:
        return _LdaTable(self._xc)

    def _libxc(self, density: Array, gradient: Array) -> tuple[Array, Array, Array]:
        argument = np.concatenate([density[:, None], gradient], axis=1, dtype=float)
        per_electron, first = _ask_libxc(self._xc, argument if self.uses_gradient else argument[:, 0])
        return per_electron, np.atleast_2d(first[0].T), np.atleast_2d(first[self.uses_gradient].T)

    def _meta(self, variables: Array, derivatives: Array) -> Array:
        """Evaluate a meta-GGA, with the chain rule for the cut gradient and for the fade in the vacuum."""
        derivatives[...], energy, spins = 0, np.zeros(variables.shape[2]), len(variables)
        kept = np.flatnonzero(variables[:, 0].sum(axis=0) > _VACUUM / 10)
        if not len(kept):
            return energy
        cut, factors = _within_weizsaecker(variables[..., kept])
        per_electron, first = _ask_libxc(self._xc, cut)
        by_n, by_sigma, by_tau = (np.atleast_2d(first[index].T) for index in (0, 1, 3))
        gradient, total = cut[:, 1:4], cut[:, 0].sum(axis=0)
        by_gradient = 2 * by_sigma[::2, None] * gradient + (by_sigma[1] * gradient[::-1] if spins == 2 else 0.0)
        along = np.einsum("sxp,sxp->sp", by_gradient, gradient) * (factors < 1)
        by_gradient -= gradient * (along / (8 * cut[:, 0] * cut[:, 4]))[:, None]
        found = np.concatenate([by_n[:, None], factors[:, None] * by_gradient, by_tau[:, None]], axis=1)
        found[:, ::4] = (found[:, ::4] + along[:, None] / (2 * cut[:, ::4])) * (variables[:, ::4, kept] > 1e-14)
        fade, slope = _smooth_step((total / _VACUUM - 0.1) / 0.9)
        found *= fade
        found[:, 0] += per_electron * total * slope / (0.9 * _VACUUM)
        derivatives[..., kept], energy[kept] = found, per_electron * total * fade
        return energy

    def __call__(self, variables: Array, derivatives: Array) -> Array:
        """Return the energy density e, and write de/d(variable) into `derivatives`.

        `variables` are n, any gradient and any tau, with axes (spin, variable, point).
        """
        if self._kind == "HF":
            derivatives[...] = 0
            return np.zeros(1)
        if self.uses_tau:
            return self._meta(variables, derivatives)
        if self._screened:
            return self._semilocal(variables, derivatives) + self._screened.add(variables, derivatives)
        if not self._fades:
            return self._semilocal(variables, derivatives)
        scale = np.copysign(len(variables) / _FADING, variables[:, 0].sum(axis=0))
        fade, slope = _smooth_step(variables[:, 0] * scale)
        faded = variables.copy()
        faded[:, 1:] *= fade[:, None]
        energy = self._semilocal(faded, derivatives)
        derivatives[:, 0] += slope * scale * np.einsum("sxp,sxp->sp", derivatives[:, 1:], variables[:, 1:])
        derivatives[:, 1:] *= fade[:, None]
        return energy

    def _semilocal(self, variables: Array, derivatives: Array) -> Array:
        """Evaluate an LDA or a GGA, by our own code, by the table or by libxc."""
        if self.own and compiled.suits_kernel(variables, derivatives):
            has_negative_gradients = len(variables) == 1 or not self.nonlocal_kernel
            return compiled.call("gga", (*self.own.parameters, has_negative_gradients), variables, derivatives, 1)[0]
        density, gradient, spins = variables[:, 0], variables[:, 1:], len(variables)
        sign: Array | None = None
        if density.min() < 0:
            sign = np.copysign(1, total := density.sum(axis=0))
            # As in pw.x, an LDA holds |zeta| at 1 and keeps the total, and a GGA's exchange sees each spin by itself.
            density = np.clip(density * sign, 0, None if self.uses_gradient else total * sign)
            if spins == 2 and self.nonlocal_kernel:  # whose gradient terms pw.x then drops, by 1e-4 hartree in a box
                gradient = gradient * (sign > 0)
        if self.own:
            pairs = ((0, 0),) if spins == 1 else ((0, 0), (0, 1), (1, 1))
            sigma = np.array([np.einsum("xp,xp->p", gradient[a], gradient[b]) for a, b in pairs])
            per_electron, by_density, by_sigma = self.own(density, sigma)
        elif spins == 1 and not self.uses_gradient and is_single(variables):
            per_electron, by_density = self._table(density[0])
        else:
            per_electron, by_density, by_sigma = self._libxc(density, gradient)
        energy = per_electron * density.sum(axis=0)
        if sign is not None and spins == 2:
            if self.uses_gradient:
                by_density = by_density * (variables[:, 0] * sign >= 0)
            elif self._has_core:
                by_density = np.where(variables[:, 0] * sign >= 0, by_density, by_density[::-1])
            else:
                energy, by_density = self._past_full_polarisation(variables[:, 0] * sign, energy, by_density.copy())
        derivatives[:, 0] = by_density
        if self.uses_gradient:  # sigma is grad n . grad n, for (up up, up down, down down)
            by_sigma = by_sigma if sign is None else by_sigma * sign
            np.multiply(2 * by_sigma[::2, None], gradient, out=derivatives[:, 1:], casting="same_kind")
            if spins == 2:
                derivatives[:, 1:] += by_sigma[1] * gradient[::-1]
        return energy if sign is None else energy * sign

    def _past_full_polarisation(self, density: Array, energy: Array, potentials: Array) -> tuple[Array, Array]:
        """Round off the kink that holding |zeta| at 1 leaves in an LDA, in the `energy` and `potentials` given for it.

        At the kink the minority's potential would jump to the majority's, and an empty spin would never settle. So for
        a minority density -m and a total n, e = 2 e(n, 0) - e(n - d, d), where d starts as m and soon falls to zero.
        A core correction's ripples spread the kink out by themselves, and would add to this energy.
        """
        minor, points = np.nonzero((density < 0) & (density.sum(axis=0) > 0))
        if not len(points):
            return energy, potentials
        n, m = density[:, points].sum(axis=0, dtype=float), -density[minor, points].astype(float)
        ratio = np.minimum(m / (_ROUNDED * n), 10.0) ** 2
        d = m * np.exp(-ratio)
        per_electron, (of_major, of_minor), _ = self._libxc(np.array([n - d, d]), np.zeros((2, 0, len(n))))
        by_n = 2 * potentials[1 - minor, points] - of_major - (of_minor - of_major) * 2 * ratio * d / n
        by_m = (of_major - of_minor) * (1 - 2 * ratio) * d / m
        energy[points] = 2 * energy[points] - per_electron * n
        potentials[1 - minor, points], potentials[minor, points] = by_n, by_n - by_m
        return energy, potentials
