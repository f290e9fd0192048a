"""Runs the multistart search for the lowest minimum: decides whether to try further starts, which, and how many."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from ...core.convert import is_cell
from ..orbitals import moments
from ..orbitals.occupations import NonAufbauError, aufbau_occupations
from ..solver.descent import Descent
from ..solver.minima import Minimum, SearchRecord, least_gain
from . import further_descent
from .starts import StartGenerator

_KINDS = (
    "free atoms",
    "rotated shell",
    "swapped orbitals",
    "mixed orbitals",
    "flipped spins",
    "random",
    "another guess",
)

# Signs of other minima.
_SOFT_MODE = 0.1  # hartree, for the least curvature
_SMALL_GAP = 0.03  # hartree
_SPIN_CONTAMINATION = 0.1  # <S^2> - S(S + 1)
_OPEN_SHELL = 0.3  # the spread of a d or f shell's occupation numbers

# When to stop.
_PATIENCE = 4  # starts that bring nothing lower, where all end alike
_PATIENCE_IF_SMALL = 9
_SMALL_BASIS = 50  # AOs, up to which a start without a grid costs next to nothing
_MOST_STARTS = 40
_SAME_HEIGHT = 1e-5  # hartree: a start that ends this near the lowest minimum has reached it
_DISTINCT_HEIGHT = 1e-3  # hartree between two starts that ended in different places
_FAR_ABOVE = 0.1  # hartree: a start that is dropped this high says little

_ORIENTATIONS = 12  # tried for each axis about which the nuclei can rotate


class MultistartSearch:
    """Adds the minima that further starts find to `record`."""

    def __init__(self, descent: Descent, record: SearchRecord, tolerance: float) -> None:
        self._descent = descent
        self._mf = descent.mf
        self._record = record
        self._tolerance = tolerance
        self._starts = StartGenerator(descent)

    def signs_of_other_minima(self, first: Minimum, least_curvature: float) -> list[str]:
        """Name the properties of the first descent that make other minima likely."""
        descent = self._descent
        if is_cell(self._mf.mol) or not descent.checks_stability or descent.builder.line_integral.replaces_energy:
            return []
        gap = np.inf
        for _, levels, occupations, _ in descent.layout.from_pyscf(first.mo_coeff, first.mo_energy, first.mo_occ):
            occupied = occupations > descent.layout.max_occupation / 4
            gap = min(gap, levels[~occupied].min(initial=np.inf) - levels[occupied].max(initial=-np.inf))
        spin = abs(first.magnetic_moments.sum()) / 2
        spreads = self._starts.shell_anisotropy(first)
        signs = {
            "a saddle on the way": self._record.has_left_saddle,
            "a soft mode": least_curvature < _SOFT_MODE,
            "a small gap": gap < _SMALL_GAP,
            "spin contamination": (first.spin_square or 0.0) - spin * (spin + 1) > _SPIN_CONTAMINATION,
            "an open d or f shell": any(l > 1 and spread > _OPEN_SHELL for (_, l), spread in spreads.items()),
        }
        return [sign for sign, is_shown in signs.items() if is_shown]

    def _needs_another_start(self) -> bool:
        """Decide whether to go on. The more places the starts have ended in, the longer the wait for a lower one."""
        mf = self._mf
        energies = np.array(self._record.final_energies)
        if mf.starts != "auto":
            return len(energies) < mf.starts
        heights = energies - self._record.minima[0].e_free
        since_lowest = heights[np.argmax(heights < _SAME_HEIGHT) + 1 :]
        fruitless = np.sum(np.where(since_lowest < _FAR_ABOVE, 1.0, 0.5))
        spacings = np.diff(np.sort(heights[heights < _FAR_ABOVE]))
        other_places = max(int(np.sum(spacings > _DISTINCT_HEIGHT)), len(self._record.minima) - 1)
        is_small = mf.mol.nao <= _SMALL_BASIS and not hasattr(mf, "xc")
        patience = (_PATIENCE_IF_SMALL if is_small else _PATIENCE) * (1 + other_places / 2)
        return bool(fruitless < patience and len(energies) < _MOST_STARTS)

    def _next_start(self) -> tuple[str, Any]:
        """Return its kind and Hamiltonian. They depend on the seed and the record alone, so a search can resume."""
        index = len(self._record.final_energies) - 1
        generator = np.random.default_rng([self._mf.seed, index])
        repeat, position = divmod(index, len(_KINDS))
        substitute = "rotated shell" if index % 2 else "free atoms"
        for kind in (_KINDS[position], substitute, "mixed orbitals"):
            hamiltonian = self._starts.make(kind, self._record.minima[0], generator, repeat)
            if hamiltonian is not None:
                break
        return kind, hamiltonian

    def _try_next_start(self) -> tuple[str, float, Minimum | None]:
        """Return its kind, its final energy, and its minimum if that is new."""
        mf = self._mf
        try:
            with lib.temporary_env(mf, verbose=0):  # or PySCF would warn of the levels of every start
                kind, hamiltonian = self._next_start()
                energy, found = further_descent.descend_from(self._descent, hamiltonian, self._record, self._tolerance)
                if found:
                    aufbau_occupations(mf, self._descent.layout, found.mo_energy, found.mo_coeff)  # as a check
        except NonAufbauError:
            return "ruled out by get_occ", np.inf, None
        return kind, energy, found

    def _loses_initial_moments(self, found: Minimum) -> bool:
        """Tell whether a search that nobody asked for would leave a pattern of moments that the run has kept so far."""
        mf = self._mf
        if mf.starts != "auto" or not mf._from_solve or mf.mol.natm == 1:
            return False
        pattern = moments.adjusted_to_spin(moments.initial_moments(mf.mol), mf.mol.spin)
        if not pattern.any():
            return False
        was_kept = moments.keep_pattern(self._record.minima[0].magnetic_moments, pattern)
        return was_kept and not moments.keep_pattern(found.magnetic_moments, pattern)

    def run(self, after_each_start: Callable[[], None]) -> None:
        """Try further starts. Each begins with the stand-in corrected at the lowest minimum so far."""
        descent = self._descent
        record = self._record
        mf = self._mf
        corrected_at = None
        while self._needs_another_start():
            if stand_in := descent.stand_in:
                lowest = record.minima[0]
                if corrected_at is not lowest:
                    stand_in.correct(descent.builder(descent.layout.density_matrix(mf, lowest.mo_coeff, lowest.mo_occ)))
                    corrected_at = lowest
                    correction = stand_in.correction
                stand_in.correction = correction
            kind, energy, found = self._try_next_start()
            if found and self._loses_initial_moments(found):
                energy = np.inf
            elif found:
                record.add(found, mf.conv_tol)
            record.final_energies.append(energy)
            logger.info(mf, "AFBB: start %d (%s) ends at E = %.10g", len(record.final_energies), kind, energy)
            after_each_start()
        if len(record.final_energies) > 1:
            self._orient_to_grid()

    def _rotations_keeping_nuclei(self) -> list[Any]:
        """Sample the rotations that leave an atom or a linear molecule in its place."""
        from scipy.spatial.transform import Rotation  # slow to import

        mol = self._mf.mol
        if mol.natm == 1:
            quaternions = np.random.default_rng(self._mf.seed).standard_normal((3 * _ORIENTATIONS, 4))
            return list(Rotation.from_quat(quaternions).as_matrix())
        _, extents, axes = np.linalg.svd(mol.atom_coords() - mol.atom_coords()[0], full_matrices=False)
        if extents[1] >= 1e-4:
            return []
        # Multiples of the golden ratio spread evenly over any period.
        angles = np.pi * (np.arange(1, _ORIENTATIONS + 1) * (5**0.5 - 1) / 2 % 1)
        return list(Rotation.from_rotvec(np.outer(angles, axes[0])).as_matrix())

    def _orient_to_grid(self) -> None:
        """Rotate an open shell to the orientation that the DFT grid favours, by too little for a descent to find."""
        mf = self._mf
        if not hasattr(mf, "xc") or not self._starts.has_molecular_aos or mf.mol.symmetry or mf.mol.cart:
            return
        layout = self._descent.layout
        lowest = self._record.minima[0]
        dm = np.asarray(layout.density_matrix(mf, lowest.mo_coeff, lowest.mo_occ))
        for rotation in self._rotations_keeping_nuclei():
            mo_coeff = mf.mol.ao_rotation_matrix(rotation) @ np.asarray(lowest.mo_coeff)
            rotated_dm = layout.density_matrix(mf, mo_coeff, lowest.mo_occ)
            if abs(rotated_dm - dm).max() > 1e-2:
                gain = lowest.e_tot - self._descent.builder(rotated_dm).e_tot
                found = lowest._replace(e_tot=lowest.e_tot - gain, e_free=lowest.e_free - gain, mo_coeff=mo_coeff)
                if found.e_free < self._record.minima[0].e_free - least_gain(mf.conv_tol):
                    self._record.minima[0] = found

    def pop_lowest(self) -> Any:
        """Take the lowest minimum out of the record until the run has verified it. Return its parent Hamiltonian."""
        return self._starts.parent_hamiltonian(self._record.minima.pop(0))
