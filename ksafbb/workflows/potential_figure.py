"""The plot of `potential`, from what its JSON holds."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from .figures import COLOURS, DOTTED, Found, new_panels

_ARROW_AT = 0.05  # of the plot's width, from either side
_ROW = 0.04  # of the potential's range, between the marks of two elements


def _mark_faces(axes: Axes, work_functions: list[float], ends: np.ndarray) -> None:
    """Draw an arrow from the Fermi level to the vacuum level of each face."""
    for level, end, inward, side in zip(work_functions, ends, (1, -1), ("left", "right"), strict=True):
        place = end + inward * _ARROW_AT * np.ptp(ends)
        arrow = {"arrowstyle": "<|-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (place, level), (place, 0), arrowprops=arrow)
        corner = end + inward * 0.025 * np.ptp(ends), max(level, 0)
        axes.annotate(rf"$\Phi$ = {level:.2f} eV", corner, (0, 6), textcoords="offset points", ha=side)


def _curve(found: Found, start: float, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the planes over one period from `start`. A step in the vacuum would ring, and is left out."""
    period, ends = found["period"], np.array([start, start + found["period"]])
    heights = np.add.outer(period * (np.arange(-1, 3) + start // period), found["heights"]).ravel()
    values = np.tile(found["potential"], 4)
    if found["is_slab_normal"]:
        inside = abs(heights - ends.mean()) < (period - turn) / 2 - found["heights"][1]
        heights, values, ends = heights[inside], values[inside], heights[inside][[0, -1]]
    places = np.linspace(ends[0], ends[1], 1500)
    return places, CubicSpline(heights, values)(places)


def planar_average(found: Found) -> Figure:
    """Plot the potential across one cell, with the atoms' planes along the bottom and any work functions."""
    figure, (axes,) = new_panels(found, (5.2, 3.8))
    period, atoms = found["period"], found["atom_heights"]
    start, turn = found["vacuum_cut"]
    start += period * ((np.median(atoms) - start + 1e-6) // period if len(atoms) else 0)  # where the atoms were put
    places, values = _curve(found, start, turn)
    ends = places[[0, -1]]
    axes.plot(places, values, color=COLOURS[0], linewidth=1.3)
    axes.axhline(0, **DOTTED)
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    styles = zip(itertools.cycle(COLOURS[1:]), itertools.cycle("osD^v"), dict.fromkeys(found["symbols"]), strict=False)
    for row, (colour, marker, symbol) in enumerate(styles):  # elements may share a plane
        own = start + (atoms[np.equal(found["symbols"], symbol)] - start + 1e-6) % period
        depth = low - (0.07 + _ROW * row) * (high - low)
        axes.plot(own, [depth] * len(own), marker, color=colour, markersize=5, label=symbol, clip_on=False)
    if found["work_function_ev"] and found["is_slab_normal"]:
        _mark_faces(axes, found["work_function_ev"], ends)
    margin = 0.1 + _ROW * len({*found["symbols"]})
    axes.set(xlim=ends, ylim=(low - margin * (high - low), high + 0.14 * (high - low)))
    axes.set_xlabel(f"height along $a_{found['axis'] + 1}$ (Å)")
    axes.set_ylabel(rf"$\bar V - E_\mathrm{{{'VBM' if found['mu'] is None else 'F'}}}$ (eV)")
    if len(atoms):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderpad=0, handletextpad=0)
    return figure
