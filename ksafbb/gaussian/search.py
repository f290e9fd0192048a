"""The search for the lowest minimum: whether to try further starts, which ones, and for how long."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from ..core.convert import is_cell
from . import filling, moments, scout
from .descent import Descent
from .minima import Ledger, Minimum, least_gain
from .refusals import ReplacedFilling
from .rivals import Rivals

_ROUND = ("free atoms", "turned shell", "swapped orbitals", "shaken levels", "flipped spins", "random", "another guess")
_SOFT = 0.1  # hartree: a least curvature below this
_SMALL_GAP = 0.03  # hartree
_CONTAMINATED = 0.1  # <S^2> - S(S + 1)
_OPEN_SHELL = 0.3  # of an orbital, between the fullest and the emptiest of a d or f shell
_PATIENCE, _PATIENCE_IF_SMALL = 4, 9  # starts that bring nothing lower, where all end alike
_SMALL = 50  # basis functions, up to which a start without a grid costs next to nothing
_MOST = 40  # starts
_LOWER, _APART, _NEAR = 1e-5, 1e-3, 0.1  # hartree, between the ends of two starts
_ORIENTATIONS = 12  # tried for each axis about which the nuclei can turn


class Search:
    def __init__(self, descent: Descent, ledger: Ledger, tolerance: float) -> None:
        self._descent, self._mf, self._ledger, self._tolerance = descent, descent.mf, ledger, tolerance
        self._rivals = Rivals(descent)

    def signs(self, first: Minimum, curvature: float) -> list[str]:
        """Of other minima, from what the first descent has shown."""
        descent, form = self._descent, self._descent.form
        if is_cell(self._mf.mol) or not descent.seeks_saddles or descent.builder.work.replaces_energy:
            return []
        gap = np.inf
        for _, levels, occupations, _ in form.channels(first.mo_coeff, first.mo_energy, first.mo_occ):
            full = occupations > form.capacity / 4
            gap = min(gap, levels[~full].min(initial=np.inf) - levels[full].max(initial=-np.inf))
        spin, unevenness = abs(first.magnetic_moments.sum()) / 2, self._rivals.unevenness(first)
        signs = {
            "a saddle on the way": self._ledger.has_left_saddle,
            "a soft mode": curvature < _SOFT,
            "a small gap": gap < _SMALL_GAP,
            "spin contamination": (first.spin_square or 0.0) - spin * (spin + 1) > _CONTAMINATED,
            "an open d or f shell": any(l > 1 and size > _OPEN_SHELL for (_, l), size in unevenness.items()),
        }
        return [sign for sign, shows in signs.items() if shows]

    def _wants_more(self) -> bool:
        """The more different ends the starts have had, the longer the search waits for a lower one."""
        outcomes = np.array(self._ledger.outcomes)
        if self._mf.starts != "auto":
            return len(outcomes) < self._mf.starts
        heights = outcomes - self._ledger.minima[0].e_free
        since = heights[np.argmax(heights < _LOWER) + 1 :]
        fruitless = np.sum(np.where(since < _NEAR, 1.0, 0.5))  # one that is dropped far above says little
        other_ends = max(int(np.sum(np.diff(np.sort(heights[heights < _NEAR])) > _APART)), len(self._ledger.minima) - 1)
        is_small = self._mf.mol.nao <= _SMALL and not hasattr(self._mf, "xc")
        patience = (_PATIENCE_IF_SMALL if is_small else _PATIENCE) * (1 + other_ends / 2)
        return bool(fruitless < patience and len(outcomes) < _MOST)

    def _next_start(self) -> tuple[str, Any]:
        """It depends on the seed and the ledger alone, so that a resumed search makes the same."""
        index = len(self._ledger.outcomes) - 1
        generator, (turn, place) = np.random.default_rng([self._mf.seed, index]), divmod(index, len(_ROUND))
        for kind in (_ROUND[place], "turned shell" if index % 2 else "free atoms", "shaken levels"):
            if (hamiltonian := self._rivals.kinds[kind](self._ledger.minima[0], generator, turn)) is not None:
                break
        return kind, hamiltonian

    def _try_next(self) -> tuple[str, float, Minimum | None]:
        """In silence, or PySCF would warn of the levels of every start."""
        mf, form = self._mf, self._descent.form
        try:
            with lib.temporary_env(mf, verbose=0):
                kind, hamiltonian = self._next_start()
                energy, found = scout.follow(self._descent, hamiltonian, self._ledger, self._tolerance)
                if found:
                    filling.occupations(mf, filling.untied(form, found.mo_energy), found.mo_coeff)
        except ReplacedFilling:
            return "ruled out by get_occ", np.inf, None
        return kind, energy, found

    def _keeps_stated_moments(self, found: Minimum) -> bool:
        """Unasked, the search stays with the initial moments, if the first descent did."""
        mf = self._mf
        if mf.starts != "auto" or not mf._from_solve or mf.mol.natm == 1:
            return True
        pattern = moments.summing_to(moments.stated(mf.mol), mf.mol.spin)
        kept = [moments.follow(m.magnetic_moments, pattern) for m in (self._ledger.minima[0], found) if pattern.any()]
        return kept != [True, False]

    def run(self, after_each: Callable[[], None]) -> None:
        descent, ledger, mf, corrected_at = self._descent, self._ledger, self._mf, None
        while self._wants_more():
            if descent.stand_in:
                if corrected_at is not (lowest := ledger.minima[0]):
                    descent.stand_in.correct(descent.builder(descent.form.density(mf, lowest.mo_coeff, lowest.mo_occ)))
                    corrected_at, correction = lowest, descent.stand_in.correction
                descent.stand_in.correction = correction
            kind, energy, found = self._try_next()
            if found and self._keeps_stated_moments(found):
                ledger.add(found, mf.conv_tol)
            elif found:
                energy = np.inf
            ledger.outcomes.append(energy)
            logger.info(mf, "AFBB: start %d (%s) ends at E = %.10g", len(ledger.outcomes), kind, energy)
            after_each()
        if len(ledger.outcomes) > 1:
            self._orient()

    def _rotations(self) -> list[Any]:
        """Some that leave an atom or a linear molecule in its place."""
        from scipy.spatial.transform import Rotation  # slow to import

        mol, generator = self._mf.mol, np.random.default_rng(self._mf.seed)
        if mol.natm == 1:
            return list(Rotation.from_quat(generator.standard_normal((3 * _ORIENTATIONS, 4))).as_matrix())
        _, extents, axes = np.linalg.svd(mol.atom_coords() - mol.atom_coords()[0], full_matrices=False)
        angles = np.pi * (np.arange(1, _ORIENTATIONS + 1) * (5**0.5 - 1) / 2 % 1)  # evenly spread over any period
        return list(Rotation.from_rotvec(np.outer(angles, axes[0])).as_matrix()) if extents[1] < 1e-4 else []

    def _orient(self) -> None:
        """The grid favours some orientations of an open shell, by so little that no descent finds them."""
        descent, mf, lowest = self._descent, self._mf, self._ledger.minima[0]
        if not hasattr(mf, "xc") or not self._rivals.has_atoms or mf.mol.symmetry or mf.mol.cart:
            return
        dm = np.asarray(descent.form.density(mf, lowest.mo_coeff, lowest.mo_occ))
        for rotation in self._rotations():
            mo_coeff = mf.mol.ao_rotation_matrix(rotation) @ np.asarray(lowest.mo_coeff)
            turned = descent.form.density(mf, mo_coeff, lowest.mo_occ)
            if abs(turned - dm).max() > 1e-2:
                gain = lowest.e_tot - descent.builder(turned).e_tot
                found = lowest._replace(e_tot=lowest.e_tot - gain, e_free=lowest.e_free - gain, mo_coeff=mo_coeff)
                if found.e_free < self._ledger.minima[0].e_free - least_gain(mf.conv_tol):
                    self._ledger.minima[0] = found

    def take_lowest(self) -> Any:
        """Its Hamiltonian. It leaves the ledger, until the run has proved it."""
        return self._rivals.holding(self._ledger.minima.pop(0))
