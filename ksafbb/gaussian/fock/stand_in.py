"""Builds approximate Fock matrices on the stand-in: a copy of the mean field with a coarse grid and cheap integrals.

Exact builds correct it to first order. Let V and E be the exact potential and energy, and v and e those of the copy.
After a correction at the density matrix D0, the stand-in's energy is

    e(D) + E(D0) - e(D0) + tr[(V(D0) - v(D0)) (D - D0)],

which has the exact value and gradient at D0.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import dft, gto, lib

from ...core.convert import is_cell
from ...stiefel.algebra import Array
from ..orbitals.channels import ChannelLayout
from .approximate_jk import ApproximateJK, can_approximate_jk
from .builder import FockBuilder
from .cached_jk import is_stock_fitting
from .line_integral import FockBuild

_ENERGY_METHODS = ("get_veff", "get_jk", "get_j", "get_k", "get_fock", "energy_elec", "energy_tot")
_SINGLE_ROUNDING = 1e-7  # the relative error of an energy from Cholesky vectors in single precision
_SINGLE_RESIDUAL = 1e-6  # the error of the residual from such vectors, over the root of the number of AOs
_COARSE_GRIDS = ((20, 50), (30, 86), (40, 110), (50, 110))  # radial and angular points, by row of the periodic table


class Correction(NamedTuple):
    potential: Array | float = 0.0  # V(D0) - v(D0)
    constant: float = 0.0  # E(D0) - e(D0) - tr[potential D0]


def _can_be_copied(mf: Any) -> bool:
    """Tell whether the energy is PySCF's own, of a molecule with collinear spin, with the Fock matrix as derivative."""
    # Every base class counts, since a solvent's method calls the one beneath. functools.wraps would copy __module__.
    methods = [vars(cls)[name] for cls in type(mf).__mro__ for name in _ENERGY_METHODS if name in vars(cls)]
    modules = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    is_stock = vars(mf).keys().isdisjoint(_ENERGY_METHODS) and all(name.startswith("pyscf.") for name in modules)
    has_frozen_solvent = getattr(getattr(mf, "with_solvent", None), "frozen", False)
    is_collinear = not ChannelLayout(mf).is_generalised
    fitting = getattr(mf, "with_df", None)
    has_stock_integrals = fitting is None or is_stock_fitting(fitting)
    return is_stock and is_collinear and has_stock_integrals and not has_frozen_solvent and not is_cell(mf.mol)


def _coarse_grid(mol: Any) -> Any:
    charges = {mol.atom_symbol(atom): gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)}
    sizes = {label: _COARSE_GRIDS[np.searchsorted((2, 10, 18), charge)] for label, charge in charges.items()}
    return dft.Grids(mol).set(atom_grid=sizes, verbose=0)


def _has_fine_grid(builder: FockBuilder) -> bool:
    grids: Any = getattr(builder.mf, "grids", None)
    return "_numint" in builder.caches and type(grids) is dft.Grids and bool(grids.level > 1 or grids.atom_grid)


class StandIn:
    """Turns a density matrix into an approximate FockBuild, and adds to the exact builder's count."""

    def __init__(self, exact: FockBuilder, coarsen_grid: bool, approximate_jk: ApproximateJK | None) -> None:
        self._exact = exact
        self._approximate_jk = approximate_jk
        self.h1e = exact.h1e
        self.mf = exact.mf.copy().set(scf_summary=dict(exact.mf.scf_summary), verbose=0)
        mol = self.mf.mol
        if coarsen_grid:
            self.mf.grids = _coarse_grid(mol)
            self.mf.nlcgrids = dft.Grids(mol).set(level=0, verbose=0)
        if approximate_jk:
            self.mf.get_jk = approximate_jk
            self.mf.direct_scf = False
        self._rounding = _SINGLE_ROUNDING if approximate_jk and approximate_jk.is_single_precision else 0.0
        self.least_residual = _SINGLE_RESIDUAL * mol.nao**0.5 if self._rounding else 0.0
        self._builder = FockBuilder(self.mf, exact.threads, exact.h1e, exact.s1e)
        self._builder.share_caches(exact, same_grid=not coarsen_grid)
        self.correction = Correction()
        self._last_uncorrected: FockBuild | None = None

    def _build_uncorrected(self, dm: Any) -> FockBuild:
        self._exact.count += 1
        self._last_uncorrected = self._builder(dm)
        return self._last_uncorrected

    def correct(self, exact: FockBuild) -> None:
        """Make the energy and the Fock matrix agree with an exact build, at that build's density."""
        own = self._last_uncorrected
        if not (own and np.array_equal(own.dm, exact.dm)):
            own = self._build_uncorrected(exact.dm)
        if self._approximate_jk:
            self._approximate_jk.take_last_as_reference()
        potential = np.asarray(exact.vhf) - np.asarray(own.vhf)
        self.correction = Correction(potential, exact.e_tot - own.e_tot - np.sum(potential * np.asarray(exact.dm)))

    def __call__(self, dm: Any) -> FockBuild:
        build = self._build_uncorrected(dm)
        potential, constant = self.correction
        vhf = lib.tag_array(np.asarray(build.vhf) + potential, **getattr(build.vhf, "__dict__", {}))
        e_tot = float(build.e_tot + constant + np.sum(potential * np.asarray(dm)))
        fock = self.mf.get_fock(self.h1e, self._exact.s1e, vhf, dm)
        return FockBuild(dm, vhf, fock, e_tot, e_tot, self._rounding)


def make_stand_in(builder: FockBuilder) -> StandIn | None:
    """Make a stand-in, or return None if it could not represent the mean field or would be no cheaper."""
    mf = builder.mf
    if not _can_be_copied(mf) or np.iscomplexobj(builder.h1e):
        return None
    is_fitted = getattr(mf, "with_df", None) is not None
    if not is_fitted and mf._eri is None and (mf.mol.incore_anyway or mf._is_mem_enough()):
        mf._eri = mf.mol.intor("int2e", aosym="s8")  # as PySCF's first build would
    approximate_jk = ApproximateJK(builder) if not is_fitted and can_approximate_jk(builder) else None
    coarsen_grid = _has_fine_grid(builder)
    return StandIn(builder, coarsen_grid, approximate_jk) if coarsen_grid or approximate_jk else None
