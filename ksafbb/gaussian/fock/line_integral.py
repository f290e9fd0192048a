"""Supplies a value to minimise when the Fock matrix F is not the derivative of the energy.

Frozen solvents, seminumerical exchange and some potentials of users are like that. SCF then seeks the point where F has
no orbital gradient. A descent finds that point too, if the line integral of F over the density matrix D takes the place
of the energy. By the trapezoidal rule, one step adds tr[(F + F') (D' - D)] / 2.
"""

from typing import Any, NamedTuple

import numpy as np

from ..orbitals.channels import ChannelLayout

_NOISE_MARGIN = 30  # times the rounding error of the energy


class FockBuild(NamedTuple):
    """Holds a density matrix with its potential, its Fock matrix and its energy."""

    dm: Any
    vhf: Any
    fock: Any
    e_tot: float
    value: float  # what is minimised: e_tot, or the line integral once that has replaced it
    rounding: float = 0.0  # relative, beyond that of double precision

    @property
    def noise(self) -> float:
        """Estimate the rounding error of the energy."""
        return (2e-14 + self.rounding) * abs(self.e_tot) + 1e-12


class FockLineIntegral:
    """Compares the line integral with the energy's change at each step, and replaces the energy once they differ."""

    def __init__(self, layout: ChannelLayout) -> None:
        self._layout = layout
        self.last_accepted: FockBuild | None = None  # where the present step began
        self.replaces_energy = False

    def with_value(self, build: FockBuild) -> FockBuild:
        """Return the build, with the line integral as its value if that has replaced the energy."""
        origin = self.last_accepted
        if origin is None:
            return build
        layout = self._layout
        step = (np.asarray(build.dm) - np.asarray(origin.dm)).conj()
        if layout.has_kpoints:
            step = step * layout.kpoint_weights[:, None, None]
        before = layout.spin_focks(origin.fock)
        after = layout.spin_focks(build.fock)
        integral = float(np.sum((before + after) * step).real / 2)
        # A true derivative puts the energy's change between the estimates from either end's matrix.
        allowed = np.sum(abs((after - before) * step)) + _NOISE_MARGIN * build.noise
        if abs(build.e_tot - origin.e_tot - integral) > allowed and step.any():
            self.replaces_energy = True
        return build._replace(value=origin.value + integral) if self.replaces_energy else build
