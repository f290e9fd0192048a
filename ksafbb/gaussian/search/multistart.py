"""Runs the multistart search for the lowest minimum: decides whether to try further starts, which, and how many."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from ..orbitals import moments
from ..orbitals.occupations import NonAufbauError, aufbau_occupations
from ..solver.descent import Descent
from ..solver.minima import Minimum, SearchRecord, least_gain
from . import further_descent
from .signs import signs_of_other_minima
from .starts import StartGenerator
from .transfers import Transfer

_KINDS = (
    "free atoms",
    "rotated shell",
    "swapped orbitals",
    "mixed orbitals",
    "flipped spins",
    "random",
    "another guess",
)
_TRANSFER = "shell transfer"  # these go before the other kinds, from each new lowest minimum

# When to stop.
_PATIENCE = 4  # starts that bring nothing lower, where all end alike
_PATIENCE_IF_SMALL = 9
_PATIENCE_IF_ROUTINE = 2  # for a metal complex, as long as no start ends in another low place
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
        return signs_of_other_minima(self._descent, self._starts, first, least_curvature, self._record.has_left_saddle)

    def _next_transfer(self) -> Transfer | None:
        """Return a move between a metal's shells that has not yet been tried from the lowest minimum."""
        record = self._record
        reached_at = int(np.argmax(np.array(record.final_energies) - record.minima[0].e_free < _DISTINCT_HEIGHT))
        tried = sum(start > reached_at for start in record.transfer_starts)
        if len(record.transfer_starts) >= _MOST_STARTS:
            return None
        return next(iter(self._starts.shell_transfers(record.minima[0])[tried:]), None)

    def _needs_another_start(self) -> bool:
        """Decide whether to go on. The more places the starts have ended in, the longer the wait for a lower one."""
        mf = self._mf
        energies = np.array(self._record.final_energies)
        if mf.starts != "auto":
            return len(energies) < mf.starts
        heights = energies - self._record.minima[0].e_free
        if self._next_transfer():
            return True
        is_counted = ~np.isin(np.arange(len(energies)), self._record.transfer_starts)
        since_lowest = heights[is_counted & (np.arange(len(energies)) > np.argmax(heights < _SAME_HEIGHT))]
        fruitless = np.sum(np.where(since_lowest < _FAR_ABOVE, 1.0, 0.5))
        spacings = np.diff(np.sort(heights[is_counted & (heights < _FAR_ABOVE)]))
        other_places = max(int(np.sum(spacings > _DISTINCT_HEIGHT)), len(self._record.minima) - 1)
        is_small = mf.mol.nao <= _SMALL_BASIS and not hasattr(mf, "xc")
        patience = (_PATIENCE_IF_SMALL if is_small else _PATIENCE) * (1 + other_places / 2)
        if self._record.is_routine and (abs(heights[heights < _FAR_ABOVE]) < _SAME_HEIGHT).all():
            patience = _PATIENCE_IF_ROUTINE
        return bool(fruitless < patience and is_counted.sum() < _MOST_STARTS)

    def _next_start(self) -> tuple[str, Any]:
        """Return its kind and Hamiltonian. They depend on the seed and the record alone, so a search can resume."""
        if transfer := self._next_transfer():
            return _TRANSFER, self._starts.transferred_electron(self._record.minima[0], transfer)
        index = len(self._record.final_energies) - len(self._record.transfer_starts) - 1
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
            is_transfer = self._next_transfer() is not None
            kind, energy, found = self._try_next_start()
            if is_transfer:
                record.transfer_starts.append(len(record.final_energies))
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
