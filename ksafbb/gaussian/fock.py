"""Fock builds, made through the mean field's own methods so that every override and add-on takes part."""

from typing import Any

import numpy as np
from pyscf import lib

from ..parallel.threads import Threads
from ..stiefel.algebra import Array
from . import fast_exchange, fast_xc
from .allowance import Allowance
from .form import Form
from .work import Build, Work

_INCREMENTS = 8  # builds between full ones, since screened differences add up their errors
_CACHE_SHARE = 0.8  # of the memory that PySCF leaves free


class FockBuilder:
    """`count` is the number of builds, a stand-in's included. The accelerators stand in only while get_veff runs."""

    def __init__(self, mf: Any, threads: Threads, h1e: Array, s1e: Array) -> None:
        self.mf, self.threads, self.h1e, self.s1e = mf, threads, h1e, s1e
        self.count = self.exact_count = 0
        self.was_given_integrals = mf._eri is not None
        self.allowance = Allowance(0.0)
        self.increments = 0  # since the last full build
        self._last: Build | None = None
        self.work = Work(Form(mf))
        self.accelerators = self._choose_accelerators()

    def free_memory(self) -> float:
        """Bytes, within max_memory."""
        return float(self.mf.max_memory - lib.current_memory()[0]) * 1e6

    def _choose_accelerators(self) -> dict[str, Any]:
        mf, nao = self.mf, self.mf.mol.nao
        fitting: Any = getattr(mf, "with_df", None)
        free = self.free_memory()
        if fitting is None and mf._eri is None and nao**4 < 0.95 * free:
            free -= nao**4  # PySCF's first build will keep the integrals, and must still find room for them
        elif fast_exchange.is_stock(fitting) and fitting._cderi is None:
            free -= 5 * nao**2 * 4 * nao  # for about five auxiliary functions to an orbital
        chosen: dict[str, Any] = {}
        self.allowance.left = _CACHE_SHARE * free
        if fast_exchange.is_stock(fitting):
            share = min(self.allowance.left / 2, 5 * nao**3 * 8)
            self.allowance.left -= share
            chosen["with_df"] = fast_exchange.CachedFitting(fitting, self.threads, Allowance(share))
        if fast_xc.is_stock(getattr(mf, "_numint", None)):
            chosen["_numint"] = fast_xc.CachedNumInt(mf._numint, self.threads, self.allowance)
        return chosen

    def share_caches(self, other: "FockBuilder", same_grid: bool) -> None:
        self.allowance, self.accelerators = other.allowance, dict(other.accelerators)
        if not same_grid:
            self.accelerators["_numint"] = fast_xc.CachedNumInt(self.mf._numint, self.threads, self.allowance)

    def core_energy(self, dm: Any) -> float:
        return float(np.sum(self.h1e * np.asarray(dm)).real)

    def start_afresh(self) -> None:
        """The next build is a full one."""
        self._last = None

    def __call__(self, dm: Any) -> Build:
        mf, last = self.mf, self._last
        direct = mf._eri is None and mf.direct_scf and getattr(mf, "with_df", None) is None
        incremental = last is not None and direct and self.increments < _INCREMENTS
        self.increments = self.increments + 1 if incremental else 0
        with lib.temporary_env(mf, **self.accelerators):
            vhf = mf.get_veff(mf.mol, dm, last.dm, last.vhf) if last and incremental else mf.get_veff(mf.mol, dm)
        self.count, self.exact_count = self.count + 1, self.exact_count + 1
        fock, e_tot = mf.get_fock(self.h1e, self.s1e, vhf, dm), float(mf.energy_tot(dm, self.h1e, vhf).real)
        self._last = self.work.valued(Build(dm, vhf, fock, e_tot, e_tot))
        return self._last
