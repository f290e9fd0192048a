"""A plane-wave calculation in a checkpoint, which holds each channel by itself however they are stacked."""

import json
import os
import zlib
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...core.structure import Structure
from ...io.checkpoint import file
from ...io.checkpoint.file import Tree
from ...io.checkpoint.state import pack_state, unpack_state
from ...pseudo import upf
from ...stiefel.algebra import Array, Blocks
from ...stiefel.state import State
from ...symmetry import space_group
from ...symmetry.space_group import Operations
from ..basis import stacks
from ..energy.kohn_sham import Model
from ..guess.warm import Donor
from ..physics.settings import Settings
from ..solvers.gap_check import Frontier
from ..solvers.objective import Objective
from ..solvers.preconditioner import SoftStates
from ..solvers.scf import Densities

KIND = "planewave"
# A later option is written only if it is set, so that a calculation keeps the fingerprint that it had in version 1.
_FIRST_OPTIONS = "ecut xc mesh pseudo charge spin kmesh smearing bands isolated orbitals symmetry occupancy".split()  # noqa: SIM905


def describe(model: Model) -> Tree:
    """All that defines the energy. A UPF file goes by its checksum, since it may be moved."""
    structure, settings = model.structure, model.settings
    later = [
        f.name
        for f in fields(Settings)
        if f.name not in ("external", "files") and getattr(settings, f.name) != f.default
    ]
    options = {name: getattr(settings, name) for name in dict.fromkeys([*_FIRST_OPTIONS, *later])}
    if any(pseudo.source for pseudo in model.pseudos.values()):
        options["pseudo"] = {kind: p.source.digest if p.source else p.name for kind, p in model.pseudos.items()}
    system = {
        "symbols": " ".join(structure.symbols),
        "positions": structure.positions,
        "lattice": structure.lattice,
        "moments": structure.moments,
        "origin": structure.origin,
        "settings": json.dumps(options),
        "external": model.external_potential,
    }
    return system | ({"labels": json.dumps(structure.labels)} if structure.labels else {})


@lru_cache(maxsize=16)
def _compressed(content: bytes) -> Array:
    return np.frombuffer(zlib.compress(content, 1), np.uint8)


def carried_files(model: Model) -> list[Tree]:
    sources = {kind: pseudo.source for kind, pseudo in model.pseudos.items() if pseudo.source}
    return [{"species": kind, "name": s.name, "content": _compressed(s.content)} for kind, s in sources.items()]


def _structure(system: Tree) -> Structure:
    symbols, labels = tuple(system["symbols"].split()), tuple(json.loads(system.get("labels", "[]")))
    return Structure(symbols, system["positions"], system["lattice"], system.get("moments"), system["origin"], labels)


def rebuild(path: os.PathLike, system: Tree) -> tuple[Structure, Settings]:
    files = {}
    for entry in system.get("pseudopotentials", []):
        try:
            content = zlib.decompressobj().decompress(entry["content"].tobytes(), upf.LARGEST_FILE)
            files[entry["species"]] = upf.from_bytes(entry["name"], content)
        except (zlib.error, ValueError) as error:
            raise ValueError(f"the checkpoint {path} holds a damaged copy of {entry['name']}: {error}") from None
    return _structure(system), replace(
        Settings(**json.loads(system["settings"])), external=system.get("external"), files=files
    )


def saved_symmetry(model: Model, path: os.PathLike) -> tuple[Operations, bool]:
    """The operations, and whether a further one exchanges the spins.

    Version 1 lists none. It used those that map the real-space mesh onto itself.
    """
    _, (basis,) = file.read(path, "basis")
    with file.interpreting(path):
        if "rotations" in basis:
            return Operations(basis["rotations"].astype(int), basis["translations"]), bool(basis.get("flips"))
    return space_group.on_mesh(model.symmetry.operations, model.structure.cell, model.mesh), False


def saved_search(path: os.PathLike) -> Tree | None:
    _, (controls,) = file.read(path, "controls")
    with file.interpreting(path):
        return json.loads(controls).get("search")


def saved_problem(path: os.PathLike) -> tuple[Structure, Settings]:
    _, (system,) = file.read(path, "system")
    with file.interpreting(path):
        return rebuild(path, system)


def pack(
    model: Model, state: State, frontier: Frontier, densities: Densities | None, objective: Objective, finished: bool
) -> Tree:
    """Every process takes part, and the first one gets the whole."""
    layout, count, soft = model.layout, len(model.stacks), objective.soft

    def whole(blocks: Blocks) -> Blocks:  # the blocks after the orbitals are not split by rows
        tall, small = stacks.by_channel(model.stacks, blocks[:count]), stacks.small_by_channel(blocks[count:], -3)
        return layout.whole(tall, everywhere=False) + layout.across.collect(small)

    extras = {
        "frontier": vars(frontier),
        "densities": vars(densities) if densities and not finished else None,
        "soft_states": whole(soft.states + soft.weights) if soft and not finished else None,
        "core_corrections": objective.cores,
    }
    return {
        "basis": {
            "labels": np.array(model.labels),
            "kpoints": model.kpoints.points,
            "millers": [m.astype(np.int16) for m in model.millers],
            **model.symmetry.operations._asdict(),
            "flips": model.symmetry.flip is not None,
        },
        "state": pack_state(state, finished, whole) | extras,
    }


def _widened(blocks: Blocks, axis: int) -> Blocks:
    """Padded with zeros to one length on an axis: channels may have different numbers of soft states."""
    most = max(block.shape[axis] for block in blocks)
    return [np.pad(b, [(0, (most - b.shape[axis]) * (a == axis)) for a in range(2)]) for b in blocks]


def resume(
    model: Model, path: os.PathLike
) -> tuple[State, Frontier, Densities, SoftStates | None, Blocks | None] | None:
    """None if the file's plane waves are not the model's, which may gain bands to fit the file."""
    _, (tree, basis) = file.read(path, "state", "basis")
    count, layout = len(model.labels), model.layout

    def mine(blocks: Blocks) -> Blocks:
        tall, small = stacks.stacked(model.stacks, layout.mine(blocks[:count])), blocks[count:][layout.blocks]
        return tall + (stacks.small_stacked(model.stacks, small, -3) if small else [])

    with file.interpreting(path):
        if len(basis["millers"]) != len(model.millers) or not all(map(np.array_equal, basis["millers"], model.millers)):
            return None
        if model.settings.smearing:
            model.widen(tree["point"][0].shape[1])
        soft = None
        if saved := tree.get("soft_states"):
            blocks = mine(_widened(saved[:count], 1) + _widened(saved[count:], 0))
            soft = SoftStates(blocks[: len(model.stacks)], blocks[len(model.stacks) :])
        return (
            unpack_state(tree, mine),
            Frontier(**tree["frontier"]),
            Densities(**tree.get("densities", {})),
            soft,
            tree.get("core_corrections"),
        )


def read_donor(path: os.PathLike) -> Donor:
    if (kind := file.read(path)[0]) != KIND:
        raise ValueError(f"{path} holds orbitals in a {kind} basis, which cannot start a plane-wave run")
    _, (system, basis, point) = file.read(path, "system", "basis", "state/point__from_list__")
    with file.interpreting(path):
        structure, count = _structure(system), len(basis["labels"])
        orbitals: list[Any] = point[:count]
        levels = [np.zeros(x.shape[1]) for x in orbitals]
        for block, eta in enumerate(point[count:]):
            levels[block], rotation = np.linalg.eigh(eta)
            orbitals[block] = orbitals[block] @ rotation
        millers = [miller.astype(int) for miller in basis["millers"]]
        return Donor.of(structure, basis["labels"], basis["kpoints"], millers, coefficients=orbitals, levels=levels)
