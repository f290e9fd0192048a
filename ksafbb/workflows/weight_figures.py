"""The plots that show weights: bands coloured by any weights of their levels, and a density of states by m."""

import itertools
import math
import re

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..planewave.postprocess.for_ase import SPINS, orbital_name
from .figures import COLOURS, Found, band_frame, default_window, dos_frame, dos_parts, draw_dos, new_panels

_WIDEST = 5.0  # points, for a weight of 1
_FAINT = 0.03  # a weight that no shown level exceeds is left out
_SIGNED = LinearSegmentedColormap.from_list("signed", [COLOURS[1], "#C8C8C8", COLOURS[0]])
_MOST_PANELS = 4
_IN_A_ROW = 5  # labels of a legend
_SHAPE = re.compile(r"(?<=[ ,])(\d?[spdfg])([-+xyz()/\d]*)(?=,|$)")


def _typeset(label: str) -> str:
    """Set the orbitals in a label, such as Ni dx2-y2, with their subscripts and powers."""
    return re.sub(r"(?<=[xyz])([234])(?=[^$ ]*}\$)", r"^\1", _SHAPE.sub(r"$\1_{\2}$", label)).replace("_{}", "")


def _half_steps(found: Found, levels: np.ndarray) -> np.ndarray:
    """Cut the bands into one piece for each level, half a step to either side. Axes: (level, 3, xy)."""
    points = np.stack(np.broadcast_arrays(found["distances"][:, None], levels), axis=-1)
    before, after = points.copy(), points.copy()
    joined = np.setdiff1d(np.arange(1, len(points)), found["jumps"])
    before[joined] = after[joined - 1] = (points[joined] + points[joined - 1]) / 2
    return np.stack([before, points, after], axis=2).reshape(-1, 3, 2)


def _fat_bands(found: Found, window: list[float]) -> Figure:
    """Draw each weight as a stripe of that width. The later ones lie around the earlier, so none is hidden."""
    energies = found["energies"]
    figure, panels = new_panels(found, (5.2 if len(energies) == 1 else 7.2, 4.2), columns=len(energies))
    inside = (energies > window[0]) & (energies < window[1])
    shown = {label: own for label, own in found["weights"].items() if own[inside].max(initial=0.0) > _FAINT}
    shown = shown or found["weights"]
    colours = COLOURS if len(shown) <= len(COLOURS) else colormaps["turbo"](np.linspace(0.05, 0.95, len(shown)))
    widths = _WIDEST * np.cumsum(list(shown.values()), axis=0)  # (label, spin, k-point, band)
    for spin, axes in enumerate(panels):
        pieces = _half_steps(found, energies[spin])
        axes.add_collection(LineCollection(list(pieces), colors="#999999", linewidths=0.4, zorder=1.5))
        for own, colour in reversed([*zip(widths[:, spin], colours, strict=False)]):
            axes.add_collection(LineCollection(list(pieces), colors=[colour], linewidths=own.ravel(), capstyle="round"))
        band_frame(axes, found, window, spin)
        if len(panels) > 1:
            axes.set_xlabel(f"spin {SPINS[spin]}")
    handles = [Line2D([], [], color=colour, linewidth=4) for colour in colours[: len(shown)]]
    columns = math.ceil(len(shown) / math.ceil(len(shown) / _IN_A_ROW))
    figure.legend(
        handles, map(_typeset, shown), loc="outside lower center", ncols=columns, frameon=False, handlelength=1
    )
    return figure


def _spin_bands(found: Found, window: list[float]) -> Figure:
    """Draw one panel for each component of the spin, with its value as the colour of the line."""
    weights, energies = found["weights"], found["energies"]
    figure, panels = new_panels(found, (2.6 + 2.6 * len(weights), 4.0), columns=len(weights))
    pieces = [piece for levels in energies for piece in _half_steps(found, levels)]
    for axes, (label, own) in zip(panels, weights.items(), strict=True):
        lines = LineCollection(pieces, array=own.ravel(), cmap=_SIGNED, norm=Normalize(-1, 1), linewidths=1.6)
        band_frame(axes, found, window)
        axes.add_collection(lines)
        axes.set_xlabel(rf"$\langle\sigma_{label[-1]}\rangle$")
    figure.colorbar(lines, ax=panels, ticks=[-1, 0, 1], pad=0.02, aspect=30)
    return figure


def coloured_bands(found: Found, window: list[float] | None) -> Figure:
    """Plot bands with `found["weights"]`: by its label, each has the axes (spin, k-point, band) of the energies.

    Shares, which lie between 0 and 1, give fat bands. The components of the spin give a scale of colours.
    """
    energies, is_spin = found["energies"], all(label.startswith("spin ") for label in found["weights"])
    window = window or list(default_window(found, energies, energies[..., -1].min()))
    return (_spin_bands if is_spin else _fat_bands)(found, window)


def _without_twins(parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep one of the curves that symmetry makes equal, and name them all in its label."""
    kept: list[tuple[list[str], np.ndarray]] = []
    for name, part in parts.items():
        twins = [names for names, other in kept if abs(other - part).sum() <= 2e-3 * part.sum()]
        if twins:
            twins[0].append(name)
        else:
            kept.append(([name], part))
    return {",".join(sorted(names)): part for names, part in kept}


def _draw_shell(axes: Axes, found: Found, symbol: str, letter: str, window: list[float]) -> None:
    own = [part for part in found["projections"] if (part["symbol"], part["l"]) == (symbol, letter)]
    parts = _without_twins(dos_parts(own, orbital_name))
    signs = np.array([1, -1])[: len(found["dos"]), None]
    for (name, part), colour in zip(parts.items(), itertools.cycle(COLOURS), strict=False):
        lines = axes.plot(found["energies"], (signs * part).T, color=colour, linewidth=1.1)
        lines[0].set_label(_typeset(f"{symbol} {name}").replace(",", " = "))
    dos_frame(axes, found, np.max(list(parts.values()), axis=0), window)


def dos_by_m(found: Found, window: list[float] | None) -> Figure:
    """Plot the whole density of states, and below it the m or j of the weightiest shells. Atoms add by element."""
    energies = found["energies"]
    window = window or list(default_window(found, found["levels"], energies[-1]))
    inside = (energies >= window[0]) & (energies <= window[1])
    shells = dos_parts([part for part in found["projections"] if part["l"] != "s"], lambda p: (p["symbol"], p["l"]))
    weights = {shell: part[:, inside].sum() for shell, part in shells.items()}
    least = max([_FAINT * found["dos"][:, inside].sum(), *sorted(weights.values(), reverse=True)[_MOST_PANELS:]])
    shown = [shell for shell, weight in weights.items() if weight > least]
    figure, panels = new_panels(found, (6.4, 2.6 + 1.7 * len(shown)), rows=1 + len(shown))
    draw_dos(panels[0], found, window)
    for axes, (symbol, letter) in zip(panels[1:], shown, strict=True):
        _draw_shell(axes, found, symbol, letter, window)
    for axes in panels:
        axes.label_outer()
    return figure
