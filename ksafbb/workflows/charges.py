"""`charges`: Löwdin's net charge of each atom, and the populations of its shells."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.postprocess.populations import net_charges
from ..stiefel.algebra import Array
from .ground_state import GroundState
from .outputs import Outputs
from .request import FileName, FileNames, Request, given
from .spectra import summarise_ground_state
from .system import System


class Charges(NamedTuple):
    """What `charges` returns.

    Attributes:
        charges, populations: what the mean field's methods of these names return.
        spilling: the share of the electrons that lies in no atomic orbital.
    """

    charges: Array
    populations: list[dict[str, Any]]
    spilling: float
    mean_field: PlaneWaveKS
    summary: dict[str, Any]  # what the JSON file holds
    files: list[str]


def charges(
    system: Any,
    *,
    primitive: bool = False,
    name: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Charges:
    """Find Löwdin's charges and populations as `ksafbb charges` does, with the same choice of k-mesh and smearing.

    Args:
        system: what `solve` takes, or a checkpoint, or a plane-wave result.
        name: writes NAME.csv and NAME.json.
        primitive, csv, max_seconds: as in `bands`.
        **options: those of `solve`, in atomic units.
    """
    with failing_together():
        read = System.of(system, primitive, may_be_solved=True)
        return run_charges(Request(read, given(options), FileNames(name, csv=csv), max_seconds))


def summarise_charges(mean_field: PlaneWaveKS) -> dict[str, Any]:
    """Collect `charges` and `populations`, from one projection."""
    shells = mean_field.populations()
    return {"charges": net_charges(mean_field._ks.model.charges, shells), "populations": shells}


def _rows(summary: dict[str, Any]) -> Iterator[list[Any]]:
    """List each atom, followed by its shells and by their orbitals."""
    for atom, charge in enumerate(summary["charges"]):
        shells = [shell for shell in summary["populations"] if shell["atom"] == atom]
        name, figures = [atom, shells[0]["symbol"]], [np.append(own["electrons"], own["moment"]) for own in shells]
        yield [*name, "all", "all", *np.sum(figures, axis=0), charge]
        for shell, own in zip(shells, figures, strict=True):
            yield [*name, shell["shell"], "all", *own, ""]
            for harmonic, by_spin in shell["m"].items() if len(shell["m"]) > 1 else ():
                moment = [""] * 3 if np.ndim(shell["moment"]) else [by_spin[0] - by_spin[-1]]
                yield [*name, shell["shell"], harmonic, sum(by_spin), *moment, ""]


def run_charges(request: Request) -> Charges:
    """Get the ground state, project it on the atoms, and write the files that are asked for."""
    outputs = Outputs(request, "charges")
    outputs.paths.pop("plot", None)
    ground = GroundState(request, outputs, solves_levels=False)
    electrons = ground.solve().ks.model.electrons.total
    summary = summarise_ground_state(ground.mean_field) | summarise_charges(ground.mean_field)
    summary["spilling"] = 1 - sum(shell["electrons"] for shell in summary["populations"]) / electrons
    outputs.make_room()
    outputs.write_json(summary)
    moment = [f"moment {axis}" for axis in "xyz"] if ground.mean_field.settings.noncollinear else ["moment"]
    outputs.write_csv(["atom", "symbol", "shell", "orbital", "electrons", *moment, "net charge"], _rows(summary))
    ground.finish()
    files = list(outputs.paths.values())
    return Charges(summary["charges"], summary["populations"], summary["spilling"], ground.mean_field, summary, files)
