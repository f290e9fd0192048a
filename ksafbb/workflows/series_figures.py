"""The plots of `converge` and `phonons`, from what their JSON holds."""

import itertools

import numpy as np
from ase import units
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .figures import COLOURS, DOTTED, Found, band_frame, new_panels

_BLUE, _RED = COLOURS[:2]
_CUTOFFS = {"ecut": "orbital cutoff (Ha)", "ecut_density": "density cutoff (Ha)"}
_DIFFERENCES = {  # each with the factor from the JSON's unit
    "energy": ("|Δ$E$| (meV per atom)", 1e3),
    "forces": ("max |Δ$F$| (meV/Å)", 1e3),
    "stress": (r"max |Δ$\sigma$| (GPa)", 1.0),
}
_FLOOR = 1e-3  # of the tolerance: smaller differences are drawn there
_MOST_TICKS = 8
_FREQUENCY, _DOS = "frequency (cm$^{-1}$)", "modes per cm$^{-1}$"


def _draw_series(axes: Axes, option: str, series: Found, quantity: str) -> None:
    """Draw the differences from the last point, the series' share of the tolerance, and a ring round the choice."""
    label, factor = _DIFFERENCES[quantity]
    values, tolerance = np.array(series["values"][:-1]), factor * series["tolerances"][quantity]
    x = values.max(axis=1) if option == "kmesh" else values
    y = np.maximum(factor * np.array(series["differences"][quantity][:-1]), _FLOOR * tolerance)
    axes.plot(x, y, "o-", color=_BLUE, markersize=3.5, linewidth=1.2, label="difference from the finest run")
    axes.axhline(tolerance, **DOTTED | {"linewidth": 0.9}, label="share of the tolerance")
    if (chosen := series["chosen"]) is not None:
        axes.plot(x[chosen], y[chosen], "o", color=_RED, fillstyle="none", markersize=9, mew=1.3, label="chosen")
    axes.set(xlabel=_CUTOFFS.get(option, "k-mesh"), ylabel=label, yscale="log")
    axes.tick_params(which="minor", direction="in", right=True)
    axes.margins(0.08)
    if option == "kmesh":
        shown = [0]
        for index in range(1, len(x)):
            shown += [index] * bool(x[index] - x[shown[-1]] >= np.ptp(x) / _MOST_TICKS)
        names = ["\N{MULTIPLICATION SIGN}".join(map(str, mesh)) for mesh in values[shown]]
        axes.set_xticks(x[shown], names, rotation=45, horizontalalignment="right", rotation_mode="anchor")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.label_outer()


def convergence(found: Found) -> Figure:
    """Plot a column for each series, and a row for each quantity that has a tolerance."""
    rows, columns = len(found["tolerances"]), len(found["series"])
    figure, panels = new_panels(found, (1.0 + max(2.5 * columns, 3.4), 1.6 + 1.9 * rows), rows, columns)
    for axes, (quantity, option) in zip(panels, itertools.product(found["tolerances"], found["series"]), strict=True):
        _draw_series(axes, option, found["series"][option], quantity)
    handles = max((axes.get_legend_handles_labels()[0] for axes in panels), key=len)
    figure.legend(handles=handles, loc="outside lower center", ncols=1 + columns, frameon=False, fontsize=9)
    return figure


def _draw_dos(axes: Axes, dos: Found, is_upright: bool) -> None:
    """Draw the density of states and each element's part. An upright one has the frequency along y."""
    fill = axes.fill_betweenx if is_upright else axes.fill_between
    fill(dos["frequencies"], dos["total"], facecolor="#E2E2E2", edgecolor="#333333", linewidth=0.7, label="total")
    if len(dos["elements"]) > 1:
        for (symbol, part), colour in zip(dos["elements"].items(), itertools.cycle(COLOURS)):
            curve = (part, dos["frequencies"]) if is_upright else (dos["frequencies"], part)
            axes.plot(*curve, color=colour, linewidth=1.0, label=symbol)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1.3)


def phonons(found: Found) -> Figure:
    """Plot the dispersion beside the density of states. A molecule has the latter alone."""
    dos = found["dos"]
    if "path" not in found:
        figure, (axes,) = new_panels(found, (5.8, 3.2))
        _draw_dos(axes, dos, is_upright=False)
        axes.set(xlabel=_FREQUENCY, ylabel=_DOS, ylim=(0, None))
        axes.set_xlim(min(found["lowest_frequency"] * 1.1, 0.0), 1.04 * dos["frequencies"][-1])
        return figure
    figure, (left, right) = new_panels(found, (6.2 + 0.7 * (len(dos["elements"]) > 1), 3.8), 1, 2)
    left.get_gridspec().set_width_ratios([3.6, 1])  # type: ignore[union-attr]
    x, frequencies = (np.insert(found[name], found["jumps"], np.nan, axis=0) for name in ("distances", "frequencies"))
    left.plot(
        x, frequencies, color="black" if len(dos["elements"]) > 1 else _BLUE, linewidth=1.1, marker="_" * (len(x) == 1)
    )
    top = 1.05 * max(dos["frequencies"][-1], found["frequencies"].max())
    bottom = found["lowest_frequency"] - 0.03 * top if found["lowest_frequency"] < -0.002 * top else 0.0
    band_frame(left, found | {"kpoints": found["qpoints"], "gap": None, "vbm": None}, (bottom, top))
    left.set_ylabel(_FREQUENCY)
    _draw_dos(right, dos, is_upright=True)
    filled = dos["total"][dos["total"] > 0]
    right.set(xlabel=_DOS, xlim=(0, 1.1 * min(filled.max(), 2.5 * np.percentile(filled, 97))))
    right.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
    right.xaxis.set_major_formatter("{x:g}")
    return figure


def thermodynamics(found: Found) -> Figure:
    """Plot the free energy above the entropy and the heat capacity."""
    (figure, (upper, lower)), thermal = new_panels(found, (4.2, 4.6), 2), found["thermal"]
    temperatures, whole = thermal["temperatures"], "cell" if "path" in found else "molecule"
    upper.plot(temperatures, thermal["free_energy"], color="black", linewidth=1.2)
    upper.set_ylabel(rf"$F_\mathrm{{vib}}$ (eV per {whole})")
    lower.plot(temperatures, thermal["entropy"] / units.kB, color=_BLUE, linewidth=1.2, label="entropy $S$")
    lower.plot(
        temperatures, thermal["heat_capacity"] / units.kB, "--", color=_RED, linewidth=1.2, label="heat capacity $C_V$"
    )
    lower.set(xlabel="temperature (K)", ylabel=rf"$S$, $C_V$ ($k_\mathrm{{B}}$ per {whole})", ylim=(0, None))
    lower.set_xlim(0, temperatures[-1])
    lower.legend(frameon=False)
    return figure
