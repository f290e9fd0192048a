"""Puts work functions and Löwdin's charges into text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .report import ELECTRON_VOLTS, components, energy_line, labelled, slab_lines, with_files

if TYPE_CHECKING:
    from ..workflows.charges import Charges
    from ..workflows.potential import PlanarPotential


def populations(summary: dict[str, Any]) -> list[str]:
    """Tabulate each atom's net charge and its shells, with their moments if it has any."""
    moments = np.array([shell["moment"] for shell in summary["populations"]])
    is_magnetic, width = bool(moments.round(4).any()), 10 if moments.ndim == 1 else 30
    title = f"{'atom':<10}{'net charge':>10}" + f"{'moment':>{width}}" * is_magnetic + "    electrons by shell"
    lines = ["", "Lowdin charges, for each atom from 0", title + " (moment)" * is_magnetic]
    for atom, charge in enumerate(summary["charges"]):
        shells = [shell for shell in summary["populations"] if shell["atom"] == atom]
        moment = components(np.sum([shell["moment"] for shell in shells], axis=0), 4, "10", "") * is_magnetic
        parts = [
            f"{own['shell']} {own['electrons']:.4f}" + f" ({components(own['moment'], 4, '+', ' ')})" * is_magnetic
            for own in shells
        ]
        lines.append(
            f"{shells[0]['symbol'] + str(atom):<10}{round(charge, 4) + 0.0:+10.4f}{moment}    {'   '.join(parts)}"
        )
    return lines


def charges(result: Charges) -> str:
    """Describe the charges, and what the atomic orbitals miss."""
    spilling = labelled({"spilling": f"{result.spilling:.2%} of the electrons lie in no atomic orbital"})
    return with_files([*populations(result.summary), "", *spilling], result.summary, result.files)


def potential(result: PlanarPotential) -> str:
    """Describe the planes, and a slab's work functions."""
    summary = result.summary
    planes = f"{len(result.heights)} planes across lattice vector {summary['axis']}, over {summary['period']:.4f} A"
    level = energy_line("Fermi level" if summary["mu"] is not None else "HOMO", result.reference / ELECTRON_VOLTS)
    return with_files([*labelled({"planar average": planes}), "", level, *slab_lines(summary)], summary, result.files)
