"""Turns a mean field's attributes into plain data for a pickle, and back. As in a checkpoint, the keys are fixed."""

import pickle
from dataclasses import replace
from typing import Any

from ...core.options import Physics
from ...core.structure import Structure
from ...io.checkpoint.file import Tree
from ...io.checkpoint.saver import Saver
from ...pseudo import upf
from ...symmetry.space_group import Operations
from ..energy.density import Density, Potential
from ..energy.hamiltonian import Energy
from ..fields.field import Field
from ..fields.grid import Grid
from ..guess.warm_start import WarmStart
from ..physics.settings import Settings
from ..solvers.objective import Orbitals
from ..terms.external import external_potential
from . import checkpointing
from .result import GroundState
from .search import Minimum

_STRUCTURE = "symbols", "positions", "lattice", "moments", "origin", "labels"
_WARM_START = "symbols", "fractions", "labels", "kpoints", "millers", "coefficients", "levels", "moments", "gap"


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _pack_problem(structure: Structure, settings: Settings) -> Tree:
    """Describe a structure and its settings. An external potential that cannot be pickled goes by its values."""
    options = {name: getattr(settings, name) for name in Physics.declared()}
    if not _can_be_pickled(settings.external):
        options["external"] = external_potential(structure, settings)
    files = {kind: (p.source.name, p.source.content) for kind, p in settings.files.items() if p.source}
    return {"structure": {name: getattr(structure, name) for name in _STRUCTURE}, "options": options, "files": files}


def _unpack_problem(tree: Tree) -> tuple[Structure, Settings]:
    files = {kind: upf.from_bytes(name, content) for kind, (name, content) in tree["files"].items()}
    return Structure(**tree["structure"]), replace(Settings(**tree["options"]), files=files)


def _pack_ground_state(ground: GroundState) -> Tree:
    terms, density, potential = ground.energy
    return {
        "problem": _pack_problem(ground.structure, ground.settings),
        "symmetry": (*ground.operations, ground.flips),
        "orbitals": tuple(ground.orbitals),
        "terms": terms,
        "density": (density.field.values, density.occupancies, dict(density.auxiliary)),
        "potential": (potential.local, potential.couplings, potential.star_amplitudes, dict(potential.auxiliary)),
    }


def _unpack_ground_state(tree: Tree) -> GroundState:
    structure, settings = _unpack_problem(tree["problem"])
    rotations, translations, flips = tree["symmetry"]
    values, occupancies, auxiliary = tree["density"]
    field = Field(Grid(structure.cell, values.shape[1:], settings.density_cutoff), values)
    energy = Energy(tree["terms"], Density(field, occupancies, auxiliary), Potential(*tree["potential"]))
    operations = Operations(rotations, translations)
    return GroundState(structure, settings, operations, flips, Orbitals(*tree["orbitals"]), energy)


def pack(attributes: dict[str, Any], is_scanner: bool) -> Tree:
    """Describe a mean field. A callback that cannot be pickled is left behind, as is the optimiser's curvature."""
    public = {name: value for name, value in attributes.items() if not name.startswith("_")}
    if not _can_be_pickled(public["callback"]):
        public["callback"] = None
    if "minima" in public:
        public["minima"] = [tuple(minimum) for minimum in public["minima"]]
    ground, previous, saver = attributes.get("_ground"), attributes["_previous"], attributes["_saver"]
    return {
        "is_scanner": is_scanner,
        "attributes": public,
        "problem": _pack_problem(attributes["_structure"], attributes["_settings"]),
        "follower": attributes["_follow"],
        "ground_state": ground and _pack_ground_state(ground),
        "derivatives": attributes.get("_derivatives"),
        "conventions": attributes.get("_conventions"),
        "warm_start": previous and tuple(getattr(previous, name) for name in _WARM_START),
        "saver": saver and saver.claims(),
    }


def unpack(tree: Tree) -> dict[str, Any]:
    """Return the attributes that `pack` has described."""
    attributes = dict(tree["attributes"], _follow=tree["follower"], _derivatives=tree["derivatives"])
    attributes["_structure"], attributes["_settings"] = _unpack_problem(tree["problem"])
    attributes["_conventions"] = tree.get("conventions")
    attributes["_previous"] = tree["warm_start"] and WarmStart(*tree["warm_start"])
    attributes["_saver"] = tree["saver"] and Saver.with_claims(tree["saver"], checkpointing.KIND)
    if "minima" in attributes:
        attributes["minima"] = [Minimum(*minimum) for minimum in attributes["minima"]]
    if tree["ground_state"]:
        attributes["_ground"] = _unpack_ground_state(tree["ground_state"])
    return attributes
