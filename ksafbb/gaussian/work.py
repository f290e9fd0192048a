"""The value to descend on when the Fock matrix is not the energy's derivative.

Frozen solvents, seminumerical exchange and some potentials of users are like that. SCF seeks the point where that
matrix exerts no force. A descent finds it too, if the work along each step, tr[(F + F') (D' - D)] / 2, takes the
place of the change in the energy.
"""

from typing import Any, NamedTuple

import numpy as np

from .form import Form

_CLEAR = 30  # times the rounding error of the energy


class Build(NamedTuple):
    dm: Any
    vhf: Any
    fock: Any
    e_tot: float
    value: float  # e_tot, until the Fock matrix proves not to be its derivative
    rounding: float = 0.0  # relative, beyond that of double precision

    @property
    def noise(self) -> float:
        return (2e-14 + self.rounding) * abs(self.e_tot) + 1e-12


class Work:
    def __init__(self, form: Form) -> None:
        self._form = form
        self.anchor: Build | None = None  # at the last accepted point
        self.replaces_energy = False

    def valued(self, build: Build) -> Build:
        if self.anchor is None:
            return build
        form, anchor = self._form, self.anchor
        step = np.asarray(build.dm) - np.asarray(anchor.dm)
        step = step.conj() * form.kweights[:, None, None] if form.has_kpoints else step.conj()
        before, after = form.spin_focks(anchor.fock), form.spin_focks(build.fock)
        work = float(np.sum((before + after) * step).real / 2)
        # A true derivative puts the energy's change between the work of either end's matrix.
        allowed = np.sum(abs((after - before) * step)) + _CLEAR * build.noise
        if abs(build.e_tot - anchor.e_tot - work) > allowed and step.any():
            self.replaces_energy = True
        return build._replace(value=anchor.value + work) if self.replaces_energy else build
