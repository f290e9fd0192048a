"""A cheap copy of a mean field, with a coarse grid and factorised integrals, that exact Fock builds correct.

With V and E the exact potential and energy, and v and e the copy's, a correction at the density D0 gives
e(D) + E(D0) - e(D0) + tr[(V(D0) - v(D0)) (D - D0)], which has the exact value and gradient at D0.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import dft, gto, lib

from ..core.convert import is_cell
from ..stiefel.algebra import Array
from . import fast_exchange
from .cheap_integrals import CheapIntegrals
from .fock import FockBuilder
from .form import Form
from .work import Build

_ENERGY_METHODS = ("get_veff", "get_jk", "get_j", "get_k", "get_fock", "energy_elec", "energy_tot")
_SINGLE_ROUNDING = 1e-7  # relative, of an energy from vectors in single precision
_SINGLE_RESIDUAL = 1e-6  # of such a residual, over the root of the number of basis functions
_GRID = ((20, 50), (30, 86), (40, 110), (50, 110))  # radial and angular points, by the row of the periodic table


class Correction(NamedTuple):
    potential: Array | float = 0.0  # V - v
    constant: float = 0.0


def _can_be_copied(mf: Any) -> bool:
    """Whether the energy is PySCF's own, of a molecule's real orbitals, and the Fock matrix is its derivative."""
    form, fitting = Form(mf), getattr(mf, "with_df", None)
    # Every layer counts, since a solvent's method calls the one beneath. functools.wraps would copy __module__.
    methods = [vars(cls)[name] for cls in type(mf).__mro__ for name in _ENERGY_METHODS if name in vars(cls)]
    modules = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    is_stock = vars(mf).keys().isdisjoint(_ENERGY_METHODS) and all(name.startswith("pyscf.") for name in modules)
    is_frozen = getattr(getattr(mf, "with_solvent", None), "frozen", False)
    is_collinear = form.capacity * form.spins == 2
    has_plain_integrals = fitting is None or fast_exchange.is_stock(fitting)
    return is_stock and is_collinear and has_plain_integrals and not is_frozen and not is_cell(mf.mol)


def _coarse_grid(mol: Any) -> Any:
    rows = {mol.atom_symbol(atom): gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)}
    sizes = {label: _GRID[np.searchsorted((2, 10, 18), charge)] for label, charge in rows.items()}
    return dft.Grids(mol).set(atom_grid=sizes, verbose=0)


def _has_fine_grid(builder: FockBuilder) -> bool:
    grids: Any = getattr(builder.mf, "grids", None)
    return "_numint" in builder.accelerators and type(grids) is dft.Grids and bool(grids.level > 1 or grids.atom_grid)


class StandIn:
    """Builds as a FockBuilder does, and adds to the count of the exact one."""

    def __init__(self, exact: FockBuilder, coarsen: bool, integrals: CheapIntegrals | None) -> None:
        self._exact, self._integrals, self.h1e = exact, integrals, exact.h1e
        self.mf = twin = exact.mf.copy().set(scf_summary=dict(exact.mf.scf_summary), verbose=0)
        if coarsen:
            twin.grids, twin.nlcgrids = _coarse_grid(twin.mol), dft.Grids(twin.mol).set(level=0, verbose=0)
        if integrals:
            twin.get_jk, twin.direct_scf = integrals, False
        self._rounding = _SINGLE_ROUNDING if integrals and integrals.is_single else 0.0
        self.least_residual = _SINGLE_RESIDUAL * twin.mol.nao**0.5 if self._rounding else 0.0
        self._builder = FockBuilder(twin, exact.threads, exact.h1e, exact.s1e)
        self._builder.share_caches(exact, same_grid=not coarsen)
        self.correction = Correction()
        self._last: Build | None = None  # uncorrected

    def _uncorrected(self, dm: Any) -> Build:
        self._exact.count += 1
        self._last = self._builder(dm)
        return self._last

    def correct(self, exact: Build) -> None:
        last = self._last if self._last and np.array_equal(self._last.dm, exact.dm) else self._uncorrected(exact.dm)
        if self._integrals:
            self._integrals.refer_to_last()
        potential = np.asarray(exact.vhf) - np.asarray(last.vhf)
        self.correction = Correction(potential, exact.e_tot - last.e_tot - np.sum(potential * np.asarray(exact.dm)))

    def __call__(self, dm: Any) -> Build:
        build, (potential, constant) = self._uncorrected(dm), self.correction
        vhf = lib.tag_array(np.asarray(build.vhf) + potential, **getattr(build.vhf, "__dict__", {}))
        e_tot = float(build.e_tot + constant + np.sum(potential * np.asarray(dm)))
        fock = self.mf.get_fock(self.h1e, self._exact.s1e, vhf, dm)
        return Build(dm, vhf, fock, e_tot, e_tot, self._rounding)


def stand_in_for(builder: FockBuilder) -> StandIn | None:
    """None where it could not represent the mean field, or would be no cheaper."""
    mf = builder.mf
    if not _can_be_copied(mf) or np.iscomplexobj(builder.h1e):
        return None
    is_fitted = getattr(mf, "with_df", None) is not None
    if not is_fitted and mf._eri is None and (mf.mol.incore_anyway or mf._is_mem_enough()):
        mf._eri = mf.mol.intor("int2e", aosym="s8")  # as PySCF's first build would
    integrals = CheapIntegrals(builder) if not is_fitted and CheapIntegrals.suit(builder) else None
    coarsen = _has_fine_grid(builder)
    return StandIn(builder, coarsen, integrals) if coarsen or integrals else None
