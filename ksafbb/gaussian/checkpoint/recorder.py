"""Saves a run to a checkpoint, and loads it. The entries `mol` and `scf` are there for PySCF's chkfile readers."""

import json
import os
import warnings
from typing import Any

import numpy as np
from pyscf import lib

from ...core.options import SAVED
from ...io.checkpoint import file
from ...io.checkpoint.origin import describe_guess
from ...io.checkpoint.saver import Saver, fingerprint
from ...io.checkpoint.state import pack_state, state_size, unpack_state
from ...io.reuse import Start
from ..orbitals.channels import ChannelLayout
from ..orbitals.sectors import Sector
from ..solver.minima import Minimum, SearchRecord
from ..solver.run_state import RunState
from .description import describe_method, describe_molecule, pop_unfingerprinted

KIND = "gaussian"
SAVED_KEYWORDS = ("saddle_search", "starts", "stand_in")  # of afbb
SAME_ENERGY = 1e-6  # hartree, between a checkpoint and its point evaluated again
_ORBITAL_ARRAYS = ("mo_coeff", "mo_energy", "mo_occ")


def _without_tags(nested: Any) -> Any:
    """Convert one of PySCF's nested arrays to a plain array, or to lists of arrays where it is ragged."""
    is_rectangular = len({np.shape(part) for part in nested}) == 1
    return np.array(nested) if is_rectangular else [_without_tags(part) for part in nested]


def _pack_search(record: SearchRecord) -> file.Tree:
    minima = [
        minimum._asdict() | {name: _without_tags(getattr(minimum, name)) for name in _ORBITAL_ARRAYS}
        for minimum in record.minima
    ]
    return {
        "is_open": record.may_search,
        "has_left_saddle": record.has_left_saddle,
        "is_routine": record.is_routine,
        "minima": minima,
        "outcomes": np.array(record.final_energies),
        "transfers": np.array(record.transfer_starts, int),
        "is_settled": record.is_finished,
    }


def _unpack_search(tree: file.Tree) -> SearchRecord:
    return SearchRecord(
        may_search=tree["is_open"],
        has_left_saddle=tree["has_left_saddle"],
        is_routine=tree.get("is_routine", False),
        minima=[Minimum(**{"spin_square": None} | entry) for entry in tree["minima"]],
        final_energies=tree["outcomes"].tolist(),
        transfer_starts=tree["transfers"].tolist() if "transfers" in tree else [],
        is_finished=tree["is_settled"],
    )


def _pack_run(run: RunState) -> file.Tree:
    return pack_state(run.optimiser, run.finished) | {
        "sectors": [sector._asdict() for sector in run.sectors],
        "electrons": np.array(run.electrons),
        "follows_potential": run.uses_line_integral or None,
        "e_core": run.one_electron_energy,
        "search": _pack_search(run.search),
    }


def customised_error(path: os.PathLike, what: str) -> ValueError:
    return ValueError(
        f"{path} comes from a customised mean field ({what}), which a file cannot describe: "
        f"build your own object again, and run ksafbb.afbb(mf, checkpoint={os.fspath(path)!r})"
    )


class Recorder:
    """Claims the saver's file for one run of a mean field, and writes and reads it."""

    def __init__(self, mf: Any, saver: Saver, is_given_start: bool = False) -> None:
        self._mf = mf
        self.saver = saver
        self.was_rebuilt = saver.resuming  # whether `mf` was built from the file's description
        molecule = describe_molecule(mf.mol)
        method = describe_method(mf)
        self._system = {"molecule": json.dumps(molecule), "method": json.dumps(method)}
        unfingerprinted = pop_unfingerprinted(molecule, method)
        coordinates = np.array(molecule.pop("coordinates"), float)
        identity = fingerprint(coordinates, molecule, method, mf.solver, mf.seed)
        is_scanner = isinstance(mf, lib.SinglePointScanner)
        ignores_guess = is_given_start and not is_scanner
        start = Start(None if ignores_guess else describe_guess(mf.init_guess, saver.files))
        self.holds_this_calculation = saver.claim(identity, is_scanner, start)
        if self.holds_this_calculation and not self._file_agrees_on(unfingerprinted):
            if not is_scanner:
                raise saver.another_calculation()
            self.holds_this_calculation = False

    def _file_agrees_on(self, unfingerprinted: dict[str, Any]) -> bool:
        _, (system,) = file.read(self.saver.path, "system")
        with file.interpreting(self.saver.path):
            saved = pop_unfingerprinted(json.loads(system["molecule"]), json.loads(system["method"]))
        return all(unfingerprinted.get(name) == value for name, value in saved.items())

    def save(self, run: RunState, results: dict[str, Any]) -> None:
        """Write the run, with the e_tot, mo_coeff, mo_energy and mo_occ of `results`."""
        mf = self._mf
        if mf.max_cycle <= 0 and self.holds_this_calculation:  # such a run has nothing to add
            return
        layout = ChannelLayout(mf)

        def build_tree() -> file.Tree:
            scf = {name: _without_tags(results[name]) for name in _ORBITAL_ARRAYS}
            scf["e_tot"] = results["e_tot"]
            if layout.has_kpoints:
                scf["kpts"] = getattr(mf.kpts, "kpts_ibz", mf.kpts)
            elif hasattr(mf, "kpt"):
                scf["kpt"] = mf.kpt
            return {
                "system": self._system | {"spins": layout.spins, "open_shell": layout.is_restricted_open},
                "controls": json.dumps({name: getattr(mf, name) for name in (*SAVED, *SAVED_KEYWORDS)}, default=float),
                "converged": run.finished,
                "state": _pack_run(run),
                "mol": mf.mol.dumps(),
                "scf": scf,
            }

        self.saver.save(state_size(run.optimiser), build_tree)

    def mismatch_error(self) -> ValueError:
        """Return the error for a saved point that has another energy here."""
        if self.was_rebuilt:
            return customised_error(self.saver.path, "its stock counterpart gives another energy")
        return self.saver.another_calculation()

    def warn_of_other_starts(self, run: RunState) -> None:
        """Warn if the saved run cannot stand for the `starts` now asked for. It can add starts, but undo none."""
        wanted = self._mf.starts
        tried = len(run.search.final_energies)
        _, (controls,) = file.read(self.saver.path, "controls")
        earlier = json.loads(controls).get("starts", 1)
        if wanted == "auto":
            differs = earlier != "auto" and run.search.is_finished and not self.was_rebuilt
        else:
            differs = bool(Start(starts=wanted).differences(Start(starts=tried), can_add_starts=True))
        if differs:
            warnings.warn(
                f"the run in {self.saver.path} goes on, though it began with another starts and has tried {tried}, "
                f"where you ask for {wanted!r}: remove that file, or name another, to begin anew",
                stacklevel=2,
            )

    def load(self) -> RunState:
        _, (tree, converged, controls, scf) = file.read(self.saver.path, "state", "converged", "controls", "scf")
        with file.interpreting(self.saver.path):
            search = _unpack_search(tree["search"]) if "search" in tree else SearchRecord()
            if converged:  # the first minimum is the run's own point, which may yet move
                search.minima = search.minima[1:]
            return RunState(
                sectors=[Sector(**sector) for sector in tree["sectors"]],
                optimiser=unpack_state(tree),
                electrons=tree["electrons"].tolist(),
                finished=converged and (json.loads(controls)["saddle_search"] or not self._mf.saddle_search),
                uses_line_integral=bool(tree.get("follows_potential")),
                saved_e_tot=scf["e_tot"],
                one_electron_energy=tree.get("e_core"),
                search=search,
            )

    def load_orbitals(self) -> dict[str, Any]:
        _, (scf,) = file.read(self.saver.path, "scf")
        with file.interpreting(self.saver.path):
            return {name: scf[name] for name in _ORBITAL_ARRAYS}
