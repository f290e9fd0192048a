"""The loop's state as a tree."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ...stiefel.algebra import Blocks
from ...stiefel.multisecant import Multisecant, OpenPair
from ...stiefel.secants import Secants
from ...stiefel.state import Move, Reference, State, Step
from .file import Tree

Convert = Callable[[Blocks], Blocks]  # between this process's blocks and the file's


def state_size(state: State) -> int:
    """About how many bytes the state takes."""
    return sum(block.nbytes for block in state.point) * (3 + len(state.secants or []))


def pack_state(state: State, finished: bool = False, convert: Convert = list) -> Tree:
    """Turn the loop's state into a tree. A `finished` run needs none of the curvature that it has learnt."""

    def blocks(vector: Blocks | None, count: int | None = None) -> Blocks | None:
        return None if vector is None else convert([block[:count] for block in vector])

    tree: Tree = {
        "point": blocks(state.point),
        "iteration": state.iteration,
        "evaluations": state.evaluations,
        "history": np.array(state.history, float).reshape(-1, len(Step._fields)),
        "leg_start": state.leg_start,
        "reference": state.reference and asdict(state.reference),
    }
    if finished:
        return tree
    if state.best_point is not state.point:
        tree["best_point"] = blocks(state.best_point)
    tree["best_value"] = state.best_value
    if isinstance(move := state.move, OpenPair):
        tree["open_pair"] = move._asdict() | {"step": convert(move.step), "change": convert(move.change)}
    elif move:
        tree["move"] = {
            "step": blocks(move.step),
            "descent": blocks(move.descent),
            "preconditioned": blocks(move.preconditioned),
            "tau": move.tau,
        }
    if isinstance(secants := state.secants, Multisecant):
        tree["multisecant"] = {
            "steps": {str(age): convert(step) for age, step in enumerate(secants.steps)},
            "changes": {str(age): convert(change) for age, change in enumerate(secants.changes)},
            "curvatures": secants.curvatures,
            "stiffnesses": secants.stiffnesses,
            "scale": secants.scale,
        }
    elif secants:
        count = len(secants.order)
        tree["secants"] = {
            "steps": blocks(secants.steps, count),
            "changes": blocks(secants.changes, count),
            "preconditioned_changes": blocks(secants.preconditioned_changes, count),
            "products": secants.products,
            "order": np.array(secants.order),
            "scale": secants.scale,
        }
    return tree


def unpack_state(tree: Tree, convert: Convert = list) -> State:
    history = [Step(*row)._replace(evaluations=int(row[3])) for row in tree["history"].tolist()]
    state = State(convert(tree["point"]), tree["iteration"], tree["evaluations"], history=history)
    state.leg_start, state.seconds = tree["leg_start"], history[-1].seconds if history else 0.0
    if "reference" in tree:
        state.reference = Reference(**tree["reference"])
    if "best_value" in tree:
        state.best_value = tree["best_value"]
        state.best_point = convert(tree["best_point"]) if "best_point" in tree else state.point
    if move := tree.get("move"):
        preconditioned = convert(move["preconditioned"]) if "preconditioned" in move else None
        state.move = Move(convert(move["step"]), convert(move["descent"]), preconditioned, move["tau"])
    if pair := tree.get("open_pair"):
        state.move = OpenPair(**pair | {"step": convert(pair["step"]), "change": convert(pair["change"])})
    if memory := tree.get("multisecant"):
        ages = [str(age) for age in range(len(memory["curvatures"]))]
        steps, changes = ([convert(memory[name][age]) for age in ages] for name in ("steps", "changes"))
        state.secants = Multisecant(steps, changes, memory["curvatures"], memory["stiffnesses"], memory["scale"])
    if secants := tree.get("secants"):

        def rings(name: str) -> Blocks:
            room = len(secants["products"]) - len(secants["order"])
            return [np.pad(stack, [(0, room)] + [(0, 0)] * (stack.ndim - 1)) for stack in convert(secants[name])]

        state.secants = Secants(
            rings("steps"),
            rings("changes"),
            rings("preconditioned_changes") if "preconditioned_changes" in secants else None,
            secants["products"],
            secants["order"].tolist(),
            secants["scale"],
        )
    return state
