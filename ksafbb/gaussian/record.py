"""A Gaussian calculation in a checkpoint. The entries `mol` and `scf` are there for PySCF's chkfile readers."""

import json
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyscf import lib

from ..core.options import SAVED
from ..io.checkpoint import file
from ..io.checkpoint.saver import Saver, fingerprint
from ..io.checkpoint.state import pack_state, state_size, unpack_state
from ..stiefel.state import State
from . import recipe
from .form import Form
from .minima import Ledger, Minimum
from .sectors import Sector

KIND = "gaussian"
STEERING = ("saddle_search", "starts", "stand_in")  # keywords of afbb that a checkpoint keeps
_ORBITALS = ("mo_coeff", "mo_energy", "mo_occ")
SAME_ENERGY = 1e-6  # hartree, between a checkpoint and its point evaluated again


@dataclass
class Progress:
    """All that a run needs to go on."""

    sectors: list[Sector]  # empty under PySCF's own solver
    state: State
    electrons: list[float] = field(default_factory=list)  # in each reservoir, with smearing
    finished: bool = False  # converged, and searched for saddles
    follows_potential: bool = False  # the history holds the work of the Fock matrix, in place of the energy
    e_tot: float = np.nan  # of the point in the file that this was read from
    e_core: float | None = None  # tr(h D), where the stand-in gave the energy and only this part of it is exact
    ledger: Ledger = field(default_factory=Ledger)


def _plain(nested: Any) -> Any:
    return np.array(nested) if len({np.shape(part) for part in nested}) == 1 else [_plain(part) for part in nested]


def _pack_ledger(ledger: Ledger) -> file.Tree:
    minima = [entry._asdict() | {name: _plain(getattr(entry, name)) for name in _ORBITALS} for entry in ledger.minima]
    return vars(ledger) | {"minima": minima, "outcomes": np.array(ledger.outcomes)}


def _unpack_ledger(tree: file.Tree) -> Ledger:
    minima = [Minimum(**{"spin_square": None} | entry) for entry in tree["minima"]]
    return Ledger(tree["is_open"], tree["has_left_saddle"], minima, tree["outcomes"].tolist(), tree["is_settled"])


def customised_error(path: os.PathLike, what: str) -> ValueError:
    return ValueError(
        f"{path} comes from a customised mean field ({what}), which a file cannot describe: "
        f"build your own object again, and run ksafbb.afbb(mf, checkpoint={os.fspath(path)!r})"
    )


class Recorder:
    """Claims the saver's file for one run."""

    def __init__(self, mf: Any, saver: Saver) -> None:
        self._mf, self.saver, self.was_rebuilt = mf, saver, saver.resuming
        molecule, method = recipe.describe_molecule(mf.mol), recipe.describe_method(mf)
        self._system = {"molecule": json.dumps(molecule), "method": json.dumps(method)}
        later = recipe.pop_later_entries(molecule, method)
        coordinates = np.array(molecule.pop("coordinates"), float)
        identity = fingerprint(coordinates, molecule, method, mf.solver, mf.seed)
        scanning = isinstance(mf, lib.SinglePointScanner)
        self.holds_this_calculation = saver.claim(identity, scanning)
        if self.holds_this_calculation and not self._agrees_on(later):
            if not scanning:
                raise saver.another_calculation()
            self.holds_this_calculation = False

    def _agrees_on(self, later: dict[str, Any]) -> bool:
        _, (system,) = file.read(self.saver.path, "system")
        with file.interpreting(self.saver.path):
            saved = recipe.pop_later_entries(json.loads(system["molecule"]), json.loads(system["method"]))
        return all(later.get(name) == value for name, value in saved.items())

    def save(self, progress: Progress, results: dict[str, Any]) -> None:
        """`results` holds e_tot, mo_coeff, mo_energy and mo_occ."""
        mf, form = self._mf, Form(self._mf)
        if mf.max_cycle <= 0 and self.holds_this_calculation:  # such a run has nothing to add
            return

        def build() -> file.Tree:
            scf = {name: _plain(results[name]) for name in _ORBITALS}
            scf["e_tot"] = results["e_tot"]
            if form.has_kpoints:
                scf["kpts"] = getattr(mf.kpts, "kpts_ibz", mf.kpts)
            elif hasattr(mf, "kpt"):
                scf["kpt"] = mf.kpt
            state = pack_state(progress.state, progress.finished)
            state |= {"sectors": [s._asdict() for s in progress.sectors], "electrons": np.array(progress.electrons)}
            state["follows_potential"] = progress.follows_potential or None
            state |= {"e_core": progress.e_core, "search": _pack_ledger(progress.ledger)}
            return {
                "system": self._system | {"spins": form.spins, "open_shell": form.open_shell},
                "controls": json.dumps({name: getattr(mf, name) for name in (*SAVED, *STEERING)}, default=float),
                "converged": progress.finished,
                "state": state,
                "mol": mf.mol.dumps(),
                "scf": scf,
            }

        self.saver.save(state_size(progress.state), build)

    def mismatch(self) -> ValueError:
        """The error for a saved point that has another energy here."""
        if self.was_rebuilt:
            return customised_error(self.saver.path, "its stock counterpart gives another energy")
        return self.saver.another_calculation()

    def load(self) -> Progress:
        _, (tree, finished, controls, scf) = file.read(self.saver.path, "state", "converged", "controls", "scf")
        with file.interpreting(self.saver.path):
            ledger = _unpack_ledger(tree["search"]) if "search" in tree else Ledger()
            if finished:  # the first is the run's own point, which may yet move
                ledger.minima = ledger.minima[1:]
            finished = finished and (json.loads(controls)["saddle_search"] or not self._mf.saddle_search)
            sectors = [Sector(**sector) for sector in tree["sectors"]]
            state, follows = unpack_state(tree), bool(tree.get("follows_potential"))
            electrons = tree["electrons"].tolist()
            return Progress(sectors, state, electrons, finished, follows, scf["e_tot"], tree.get("e_core"), ledger)

    def orbitals(self) -> dict[str, Any]:
        _, (scf,) = file.read(self.saver.path, "scf")
        with file.interpreting(self.saver.path):
            return {name: scf[name] for name in _ORBITALS}
