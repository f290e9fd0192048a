"""A plane-wave calculation in a checkpoint."""

import json
import operator
import os
from dataclasses import fields
from typing import Any

import numpy as np

from ..checkpoint import file
from ..checkpoint.file import Tree
from ..checkpoint.state import pack_state, unpack_state
from ..common.structure import Structure
from ..stiefel.algebra import Blocks
from ..stiefel.state import State
from .guess.warm import Donor
from .model import Model
from .settings import Settings
from .solvers.frontier import Frontier
from .solvers.preconditioner import SoftStates
from .solvers.scf import Densities

KIND = "planewave"


def describe(model: Model) -> Tree:
    """All that defines the energy."""
    structure = model.structure
    settings = {f.name: getattr(model.settings, f.name) for f in fields(Settings) if f.name != "external"}
    return {
        "symbols": " ".join(structure.symbols),
        "positions": structure.positions,
        "lattice": structure.lattice,
        "moments": structure.moments,
        "origin": structure.origin,
        "settings": json.dumps(settings),
        "external": model.external_potential,
    }


def rebuild(system: Tree) -> tuple[Structure, Settings]:
    symbols = tuple(system["symbols"].split())
    structure = Structure(symbols, system["positions"], system["lattice"], system.get("moments"), system["origin"])
    return structure, Settings(**json.loads(system["settings"]), external=system.get("external"))


def pack(
    model: Model, state: State, frontier: Frontier, densities: Densities | None, soft: SoftStates | None, finished: bool
) -> Tree:
    """Every process takes part, and the first one gets the whole."""
    layout, count = model.layout, len(model.channels)

    def whole(blocks: Blocks) -> Blocks:  # the blocks after the orbitals are not split by rows
        return layout.whole(blocks[:count], everywhere=False) + layout.across.collect(blocks[count:])

    extras = {
        "frontier": vars(frontier),
        "densities": vars(densities) if densities and not finished else None,
        "soft_states": whole(soft.states + soft.weights) if soft and not finished else None,
    }
    return {
        "basis": {
            "labels": np.array(model.labels),
            "kpoints": model.kpoints,
            "millers": [m.astype(np.int16) for m in model.millers],
        },
        "state": pack_state(state, finished, whole) | extras,
    }


def resume(model: Model, path: os.PathLike) -> tuple[State, Frontier, Densities, SoftStates | None]:
    _, (tree, basis) = file.read(path, "state", "basis")
    count = len(model.labels)

    def mine(blocks: Blocks) -> tuple[Blocks, Blocks]:
        return model.layout.mine(blocks[:count]), blocks[count:][model.layout.blocks]

    with file.interpreting(path):
        same = len(basis["millers"]) == len(model.millers) and all(map(np.array_equal, basis["millers"], model.millers))
        if not same:
            raise ValueError(f"the plane waves in {path} are not those of its system: use it as init_guess")
        state = unpack_state(tree, lambda blocks: operator.add(*mine(blocks)))
        soft = SoftStates(*mine(tree["soft_states"])) if "soft_states" in tree else None
        return state, Frontier(**tree["frontier"]), Densities(**tree.get("densities", {})), soft


def read_donor(path: os.PathLike) -> Donor:
    if (kind := file.read(path)[0]) != KIND:
        raise ValueError(f"{path} holds orbitals in a {kind} basis, which cannot start a plane-wave run")
    _, (system, basis, point) = file.read(path, "system", "basis", "state/point__from_list__")
    with file.interpreting(path):
        structure, count = rebuild(system)[0], len(basis["labels"])
        orbitals: list[Any] = point[:count]
        levels = [np.zeros(x.shape[1]) for x in orbitals]
        for block, eta in enumerate(point[count:]):
            levels[block], rotation = np.linalg.eigh(eta)
            orbitals[block] = orbitals[block] @ rotation
        waves = basis["labels"], basis["kpoints"], [miller.astype(int) for miller in basis["millers"]]
        return Donor(structure.symbols, structure.fractions, *waves, orbitals, levels, structure.moments)
