"""A comparison's energy error and residual against time."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Row = dict[str, Any]  # as `compare` returns it

_STYLES = {
    "scf": {"label": "SCF", "color": "#D55E00", "marker": "s"},
    "afbb-plain": {"label": "plain AFBB", "color": "#777777", "marker": "^"},
    "afbb": {"label": "AFBB", "color": "#0072B2", "marker": "o"},
}
_SMALLEST_ERROR = 1e-9  # hartree


def write_plot(path: str | os.PathLike, systems: Sequence[Sequence[Row]]) -> None:
    """Draw one pair of panels for each system, from the first start."""
    figure = Figure(figsize=(9, 2.9 * len(systems)), layout="constrained")
    for rows, (left, right) in zip(systems, figure.subplots(len(systems), 2, squeeze=False), strict=True):
        drawn = [row for row in rows if row["history"]]
        for row in drawn:
            seconds, energies, residuals = (
                np.array([step[key] for step in row["history"]]) for key in ("seconds", "energy", "residual")
            )
            errors = abs(energies - min(other["history"][-1]["energy"] for other in drawn))
            style = _STYLES[row["solver"]] | {"markersize": 2.5, "linewidth": 1.0}
            left.semilogy(seconds, np.maximum(errors, _SMALLEST_ERROR), **style)
            right.semilogy(seconds, residuals, **style)
        for axes, quantity in ((left, "energy error / Ha"), (right, "residual / Ha")):
            axes.set(xlabel="time / s", ylabel=quantity, xlim=(0, None))
            axes.set_title(rows[0]["system"], loc="left", parse_math=False)
            axes.grid(alpha=0.25)
        if drawn:
            right.legend(frameon=False)
    figure.savefig(path, dpi=130)
