"""Saves and restores a plane-wave calculation. A checkpoint holds each channel by itself, however it is stacked."""

import json
import os
import zlib
from dataclasses import fields, replace
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...core.structure import Structure
from ...io.checkpoint import file
from ...io.checkpoint.file import StoredList, Tree
from ...io.checkpoint.saver import Saver, fingerprint
from ...io.checkpoint.state import pack_state, unpack_state
from ...parallel.gathering import Courier
from ...parallel.layout import Layout
from ...parallel.processes import world
from ...pseudo import upf
from ...stiefel.algebra import Array, Blocks
from ...stiefel.state import State
from ...symmetry import space_group
from ...symmetry.space_group import Operations
from ..basis import stacks
from ..energy.kohn_sham import KohnSham
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from ..solvers.gap_check import GapCheck
from ..solvers.objective import Objective
from ..solvers.preconditioner import Screening, SoftStates
from ..solvers.scf import MixingState
from ..terms.external import External

KIND = "planewave"
TRIAL_STAGES = ("uniform", "reduced", "alternating", "turning")  # of the search for an orbital order
_BY_CHANNEL = tuple(
    f"state/{name}" for name in ("point", "best_point", "open_pair", "multisecant", "move", "secants", "soft_states")
)
# A later option is written only if it is set, so that a calculation keeps the fingerprint that it had in version 1.
_FIRST_OPTIONS = "ecut xc mesh pseudo charge spin kmesh smearing bands isolated orbitals symmetry occupancy".split()  # noqa: SIM905


def describe(ks: KohnSham) -> Tree:
    """Describe all that defines the energy. A UPF file goes by its checksum, since it may be moved."""
    structure, settings = ks.model.structure, ks.basis.settings
    later = [
        f.name
        for f in fields(Settings)
        if f.name not in ("external", "files") and getattr(settings, f.name) != f.default
    ]
    options = {name: getattr(settings, name) for name in dict.fromkeys([*_FIRST_OPTIONS, *later])}
    if any(pseudo.source for pseudo in ks.model.pseudos.values()):
        options["pseudo"] = {kind: p.identity for kind, p in ks.model.pseudos.items()}
    system = {
        "symbols": " ".join(structure.symbols),
        "positions": structure.positions,
        "lattice": structure.lattice,
        "moments": structure.moments,
        "origin": structure.origin,
        "settings": json.dumps(options),
        "external": external.values.double if (external := ks.terms.find(External)) else None,
    }
    return system | ({"labels": json.dumps(structure.labels)} if structure.labels else {})


@lru_cache(maxsize=16)
def _compressed(content: bytes) -> Array:
    return np.frombuffer(zlib.compress(content, 1), np.uint8)


def carried_files(ks: KohnSham) -> list[Tree]:
    sources = {kind: pseudo.source for kind, pseudo in ks.model.pseudos.items() if pseudo.source}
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


def check_fingerprint(path: os.PathLike, system: Tree, controls: dict[str, Any]) -> None:
    """Refuse a damaged structure in a file of release 0.1.0, whose small arrays have no checksum."""
    _, (identity, origin) = file.read_together(path, "fingerprint", "origin", optional=["origin"])
    if origin is not None or "search" in controls:  # a search keeps the fingerprint of its first start
        return
    described = {"moments": None, "external": None} | system
    described.pop("pseudopotentials", None)
    if fingerprint(described, controls["solver"], controls["seed"]) != identity:
        raise ValueError(f"the checkpoint {path} is damaged: its structure does not match its fingerprint")


def saved_symmetry(ks: KohnSham, path: os.PathLike) -> tuple[Operations, bool]:
    """Read a checkpoint's symmetry operations, and whether a further one exchanges the spins.

    Version 1 lists none. It used those that map the real-space mesh onto itself.
    """
    _, (basis,) = file.read_together(path, "basis")
    with file.interpreting(path):
        if "rotations" in basis:
            return Operations(basis["rotations"].astype(int), basis["translations"]), bool(basis.get("flips"))
    return space_group.on_mesh(ks.basis.symmetry.operations, ks.model.structure.cell, ks.basis.mesh), False


def saved_search(path: os.PathLike) -> Tree | None:
    _, (controls,) = file.read_together(path, "controls")
    with file.interpreting(path):
        return json.loads(controls).get("search")


def amend_search(saver: Saver | None, search: Tree) -> None:
    """Note in the checkpoint how far the search has come."""
    if saver and world().rank == 0:
        saver.amend_controls({"search": search})


def has_starts_left(path: os.PathLike) -> bool:
    """Tell whether a checkpoint's search for the lowest minimum is unfinished."""
    search = saved_search(path) or {}
    return bool(search.get("pending")) or (search.get("orbital") or {}).get("stage") in TRIAL_STAGES


def saved_problem(path: os.PathLike) -> tuple[Structure, Settings]:
    _, (system,) = file.read_together(path, "system")
    with file.interpreting(path):
        return rebuild(path, system)


def _layers(soft: SoftStates) -> Blocks:
    """Join the soft states' weights and any screening. Axes: (layer, member, empty, filled)."""
    if not soft.screening:
        return [weights[None] for weights in soft.weights]
    parts = zip(soft.weights, *soft.screening, strict=True)
    return [
        np.concatenate([[plain, screened], modes.swapaxes(0, 1)], dtype=modes.dtype) for plain, screened, modes in parts
    ]


def _from_layers(states: Blocks, layers: Blocks) -> SoftStates:
    """Invert `_layers`."""
    weights = [own[0].real for own in layers]
    if len(layers[0]) == 1:
        return SoftStates(states, weights)
    modes = [np.ascontiguousarray(own[2:].swapaxes(0, 1)) for own in layers]
    return SoftStates(states, weights, Screening([own[1].real for own in layers], modes))


def pack(
    state: State,
    gap_check: GapCheck,
    densities: MixingState | None,
    objective: Objective,
    finished: bool,
    courier: Courier,
) -> Tree:
    """Describe a run's state for a checkpoint. Every process takes part, and leaves its blocks with the `courier`."""
    ks = objective.ks
    layout, count, soft = ks.basis.layout, len(ks.basis.stacks), objective.soft

    def whole(blocks: Blocks) -> Any:  # the blocks after the orbitals are not split by rows
        tall, small = stacks.by_channel(ks.basis.stacks, blocks[:count]), stacks.small_by_channel(blocks[count:], -3)
        return chain(
            courier.offer(layout.pieces(tall)), courier.offer(layout.pieces([] if layout.pool.rank else small))
        )

    extras = {
        "frontier": vars(gap_check),
        "densities": vars(densities) if densities and not finished else None,
        "soft_states": whole(soft.states + _layers(soft)) if soft and not finished else None,
        "core_corrections": objective.corrections,
    }
    return {
        "basis": {
            "labels": np.array(ks.basis.channels),
            "kpoints": ks.basis.kpoints.points,
            "millers": (m.astype(np.int16) for m in ks.basis.millers),
            **ks.basis.symmetry.operations._asdict(),
            "flips": ks.basis.symmetry.flip is not None,
        },
        "state": pack_state(state, finished, whole) | extras,
    }


def _own_channels(path: os.PathLike, stored: StoredList, layout: Layout, count: int) -> tuple[Blocks, Blocks]:
    """Read this process's rows of its channels among `count`, and any small matrices that follow those."""
    if len(stored.shapes) not in (count, 2 * count):  # on every process alike
        raise KeyError(stored.name)
    channels = range(count)[layout.blocks]
    tall = [(channel, layout.rows(stored.shapes[channel][-2])) for channel in channels]
    small = [(count + channel, slice(None)) for channel in channels if len(stored.shapes) > count]
    blocks = file.read_rows(path, stored, tall + small)
    return blocks[: len(tall)], blocks[len(tall) :]


def _widened(blocks: Blocks, axis: int, most: int) -> Blocks:
    """Pad blocks with zeros to one length on an axis, since channels may have different numbers of soft states."""
    return [np.pad(b, [(0, (most - b.shape[axis]) * (a == axis)) for a in range(b.ndim)]) for b in blocks]


class SavedRun(NamedTuple):
    ks: KohnSham  # with the file's number of bands
    state: State
    gap_check: GapCheck
    mixing: MixingState
    soft: SoftStates | None
    corrections: Blocks | None


def resume(ks: KohnSham, path: os.PathLike) -> SavedRun | None:
    """Read this process's part of a saved run. Returns None if the file's plane waves are not these."""
    _, (tree, saved_basis) = file.read_together(path, "state", "basis", left=_BY_CHANNEL)
    count, layout = len(ks.basis.channels), ks.basis.layout

    def mine(stored: Any) -> Blocks:
        tall, small = _own_channels(path, stored, layout, count)
        return stacks.stacked(ks.basis.stacks, tall) + (
            stacks.small_stacked(ks.basis.stacks, small, -3) if small else []
        )

    with file.interpreting(path):
        millers = saved_basis["millers"]
        if len(millers) != len(ks.basis.millers) or not all(map(np.array_equal, millers, ks.basis.millers)):
            return None
        if ks.model.smearing:
            ks = ks.with_bands(tree["point"].shapes[0][1])
        soft = None
        if saved := tree.get("soft_states"):
            states, weights = _own_channels(path, saved, layout, count)
            most = max(columns for _, columns in saved.shapes[:count])
            layers = [own if own.ndim == 3 else own[None] for own in weights]  # earlier releases have one layer
            soft = _from_layers(
                stacks.stacked(ks.basis.stacks, _widened(states, 1, most)),
                stacks.small_stacked(ks.basis.stacks, _widened(layers, 1, most), -3),
            )
        gap_check, mixing = GapCheck(**tree["frontier"]), MixingState(**tree.get("densities", {}))
        return SavedRun(ks, unpack_state(tree, mine), gap_check, mixing, soft, tree.get("core_corrections"))


def read_warm_start(path: os.PathLike) -> WarmStart:
    if (kind := file.read_together(path)[0]) != KIND:
        raise ValueError(f"{path} holds orbitals in a {kind} basis, which cannot start a plane-wave run")
    _, (system, basis, point) = file.read_together(
        path, "system", "basis", "state/point__from_list__", left=_BY_CHANNEL
    )
    with file.interpreting(path):
        structure, count = _structure(system), len(basis["labels"])
        orbitals, etas = _own_channels(path, point, layout := Layout(world(), count), count)
        levels = [np.zeros(x.shape[1]) for x in orbitals]
        for block, eta in enumerate(etas):
            levels[block], rotation = np.linalg.eigh(eta)
            orbitals[block] = orbitals[block] @ rotation
        orbitals, levels = layout.whole(orbitals), layout.across.join(levels)
        millers = [miller.astype(np.int32) for miller in basis["millers"]]
        return WarmStart.of(structure, basis["labels"], basis["kpoints"], millers, coefficients=orbitals, levels=levels)
