"""The plots of `bands`, `dos`, `relax` and `md`, from what their JSON holds, about as wide as a journal's column."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ase.formula import Formula
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#777777"
COLOURS = (_BLUE, _RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")  # safe for the colour-blind
_SPINS: tuple[dict[str, Any], ...] = (
    {"color": _BLUE, "label": "spin up"},
    {"color": _RED, "label": "spin down", "linestyle": (0, (4, 1.5))},
)
_BELOW, _ABOVE = 15.0, 6.0  # eV that are shown: below the reference, and above the gap
_DEGENERATE = 0.005  # eV
THIN: dict[str, Any] = {"color": _GREY, "linewidth": 0.6, "zorder": 1}
DOTTED: dict[str, Any] = {"color": "black", "linewidth": 0.6, "linestyle": ":", "zorder": 3}

Found = dict[str, Any]

# IUPAC's sequence for formulas: up each group, from the most electropositive. See its Red Book of 2005.
_ELEMENT_ORDER = [
    "X",
    "Og",
    "Rn",
    "Xe",
    "Kr",
    "Ar",
    "Ne",
    "He",
    "Fr",
    "Cs",
    "Rb",
    "K",
    "Na",
    "Li",
    "Ra",
    "Ba",
    "Sr",
    "Ca",
    "Mg",
    "Be",
    "Lr",
    "No",
    "Md",
    "Fm",
    "Es",
    "Cf",
    "Bk",
    "Cm",
    "Am",
    "Pu",
    "Np",
    "U",
    "Pa",
    "Th",
    "Ac",
    "Lu",
    "Yb",
    "Tm",
    "Er",
    "Ho",
    "Dy",
    "Tb",
    "Gd",
    "Eu",
    "Sm",
    "Pm",
    "Nd",
    "Pr",
    "Ce",
    "La",
    "Y",
    "Sc",
    "Rf",
    "Hf",
    "Zr",
    "Ti",
    "Db",
    "Ta",
    "Nb",
    "V",
    "Sg",
    "W",
    "Mo",
    "Cr",
    "Bh",
    "Re",
    "Tc",
    "Mn",
    "Hs",
    "Os",
    "Ru",
    "Fe",
    "Mt",
    "Ir",
    "Rh",
    "Co",
    "Ds",
    "Pt",
    "Pd",
    "Ni",
    "Rg",
    "Au",
    "Ag",
    "Cu",
    "Cn",
    "Hg",
    "Cd",
    "Zn",
    "Nh",
    "Tl",
    "In",
    "Ga",
    "Al",
    "B",
    "Fl",
    "Pb",
    "Sn",
    "Ge",
    "Si",
    "C",
    "Mc",
    "Bi",
    "Sb",
    "As",
    "P",
    "N",
    "H",
    "Lv",
    "Po",
    "Te",
    "Se",
    "S",
    "O",
    "Ts",
    "At",
    "I",
    "Br",
    "Cl",
    "F",
]


def _formula(text: str) -> str:
    return re.sub(r"\d+", r"$_{\g<0>}$", text)


def compound(formula: str) -> str:
    """Typeset a formula as chemists write it: in IUPAC's order of the elements, or in Hill's if it is organic."""
    counts = Formula(formula).count()
    if {"C", "H"} <= {*counts}:
        return _formula(formula)
    ordered = sorted(counts, key=_ELEMENT_ORDER.index)
    return _formula(format(Formula.from_dict({symbol: counts[symbol] for symbol in ordered})))


def new_panels(found: Found, size: tuple[float, float], rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Make a figure whose titles are the formula and any gap. A row shares its y axis, and a column its x axis."""
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex="col", sharey="row", squeeze=False).flat)
    for axes in panels:
        axes.tick_params(direction="in", top=True, right=True)
        axes.locator_params(steps=[1, 2, 5, 10])
    panels[0].set_title(compound(found["formula"]), loc="left")
    if found.get("gap"):
        kind = "direct" if found["direct"] else "indirect"
        panels[columns - 1].set_title(f"{kind} gap {found['gap']:.2f} eV", loc="right", fontsize=10)
    return figure, panels


def _energy_label(found: Found) -> str:
    return rf"$E - E_\mathrm{{{'VBM' if found['vbm'] else 'F'}}}$ (eV)"


def default_window(found: Found, levels: np.ndarray, top: float) -> tuple[float, float]:
    """Bands that reach into it are shown whole, and it ends where some are missing."""
    shown = levels[..., levels.max(axis=(0, 1)) > -_BELOW]
    return shown.min() - 0.7, max(min(top, (found["gap"] or 0.0) + _ABOVE), 0.5)


def _point_name(name: str, kpoint: np.ndarray) -> str:
    if name.startswith("Kpt"):
        return "\n".join(f"{round(x, 3) + 0:g}" for x in kpoint)
    return "Γ" if name == "G" else _formula(name)


def _tick(names: list[str]) -> str:
    """Label a tick, with the two ends of a jump side by side. A point without a name takes three lines."""
    columns = [name.split("\n") for name in dict.fromkeys(names)]
    return "\n".join("|".join(row) for row in itertools.zip_longest(*columns, fillvalue="  "))


def _once(levels: np.ndarray) -> np.ndarray:
    """Hide a band where it lies on the one below, since two dashed lines would fill each other's gaps."""
    same = np.pad(np.diff(levels, prepend=-np.inf) < _DEGENERATE, ((1, 1), (0, 0)), "edge")
    return np.where(same[:-2] & same[1:-1] & same[2:], np.nan, levels)


def band_frame(axes: Axes, found: Found, window: Sequence[float], spin: int | None = None) -> None:
    """Draw all but the bands: the named points, the zero of energy, and the gap's edges of one spin or of any."""
    x, ticks = found["distances"], dict[float, list[str]]()
    for place, name, kpoint in zip(x, found["labels"], found["kpoints"], strict=True):
        if name:
            ticks.setdefault(place, []).append(_point_name(name, kpoint))
    for place in ticks:
        axes.axvline(place, **THIN)
    axes.set_xticks([*ticks], list(map(_tick, ticks.values())))
    axes.axhline(0, **DOTTED)
    for edge in (found["vbm"], found["cbm"]) if found["gap"] else ():
        if spin in (None, edge["spin"]) and window[0] <= edge["energy"] <= window[1]:
            places = x[(found["kpoints"] == edge["kpoint"]).all(axis=1)]
            axes.plot(places, [edge["energy"]] * len(places), "o", color="black", markersize=3.5, clip_on=False)
    axes.set(ylabel=_energy_label(found), ylim=window)
    axes.margins(x=0)
    axes.label_outer()


def bands(found: Found, window: list[float] | None) -> Figure:
    (figure, (axes,)), x, energies = new_panels(found, (5.2, 4.0)), found["distances"], found["energies"]
    for spin, levels in enumerate(energies):
        shown = _once(levels) if spin else levels
        broken = (np.insert(values, found["jumps"], np.nan, axis=0) for values in (x, shown))
        style: dict[str, Any] = _SPINS[spin] | {"label": None, "linewidth": 1.2, "marker": "_" * (len(x) == 1)}
        lines = axes.plot(*broken, **style)
        lines[0].set_label(_SPINS[spin]["label"])
    band_frame(axes, found, window or default_window(found, energies, energies[..., -1].min()))
    if len(energies) == 2:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def dos_parts(projections: list[Found], key: Callable[[Found], Any]) -> dict[Any, np.ndarray]:
    """Add up the projections that share a key."""
    parts: dict[Any, Any] = {}
    for part in projections:
        parts[key(part)] = parts.get(key(part), 0.0) + part["dos"]
    return parts


def dos_frame(axes: Axes, found: Found, highest: np.ndarray, window: Sequence[float]) -> None:
    """Draw all but the curves, on a scale that suits the `highest` one. Spin down lies below the axis."""
    axes.axvline(0, **DOTTED)
    values = highest[:, (found["energies"] >= window[0]) & (found["energies"] <= window[1])]
    filled = values[values > 0.0] if values.any() else np.ones(1)
    has_spikes = not (found["width"] or found["smoothing"])
    top = 1.08 * (min(filled.max(), 2 * np.percentile(filled, 97)) if has_spikes else filled.max())
    axes.set(
        xlabel=_energy_label(found), ylabel="states / eV per cell", xlim=window, ylim=(top * (1 - len(values)), top)
    )
    if len(values) == 2:
        axes.axhline(0, **THIN)
        axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        for height, side, style in zip((0.96, 0.04), ("top", "bottom"), _SPINS, strict=True):
            axes.text(0.03, height, str(style["label"]), transform=axes.transAxes, verticalalignment=side)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1.3)


def draw_dos(axes: Axes, found: Found, window: Sequence[float]) -> None:
    """Draw the whole density of states, and its parts by element and l."""
    energies, signs = found["energies"], np.array([1, -1])[: len(found["dos"]), None]
    parts = dos_parts(found["projections"], lambda part: f"{part['symbol']} ${part['l']}$")
    inside = (energies >= window[0]) & (energies <= window[1])
    for spin, total in enumerate(signs * found["dos"]):
        axes.fill_between(
            energies, total, facecolor="#E2E2E2", edgecolor="#333333", linewidth=0.7, label=None if spin else "total"
        )
    visible = [name for name, part in parts.items() if part[:, inside].sum() > 0.005 * found["dos"][:, inside].sum()]
    styles = itertools.cycle(itertools.product(("-", "--", ":"), COLOURS))
    for name, (line, colour) in zip(visible, styles, strict=False):
        axes.plot(energies, (signs * parts[name]).T, line, color=colour, linewidth=1.1)[0].set_label(name)
    dos_frame(axes, found, found["dos"], window)


def dos(found: Found, window: list[float] | None) -> Figure:
    figure, (axes,) = new_panels(found, (5.8, 3.6))
    draw_dos(axes, found, window or default_window(found, found["levels"], found["energies"][-1]))
    return figure


def relaxation(found: Found, formula: str, fmax: float) -> Figure:
    steps = found["steps"]
    panels = {"$E - E_\\mathrm{final}$ (eV)": [step["energy"] - found["energy"] for step in steps]}
    panels["largest force (eV/Å)"] = [max(step["fmax"], fmax / 100) for step in steps]
    if found["pressure"] is not None:
        panels["pressure (GPa)"] = [step["pressure"] for step in steps]
    figure = Figure(figsize=(4.6, 0.6 + 1.7 * len(panels)), layout="constrained")
    every = figure.subplots(len(panels), sharex=True)
    for axes, (label, values) in zip(every, panels.items(), strict=True):
        axes.plot(values, "o-", color=_BLUE, markersize=3.5, linewidth=1.2)
        axes.set_ylabel(label)
        axes.tick_params(direction="in", which="both", top=True, right=True)
    every[0].set_title(compound(formula), loc="left")
    every[1].set_yscale("log")
    every[1].axhline(fmax, **DOTTED)
    every[-1].set_xlabel("step")
    every[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def dynamics(found: Found, formula: str) -> Figure:
    columns = {name: np.array([step[name] for step in found["steps"]], float) for name in found["steps"][0]}
    unit, per_unit = ("ps", 1e3) if columns["time"][-1] >= 2e3 else ("fs", 1.0)
    time, per_atom = columns["time"] / per_unit, 1e3 / len(found["symbols"])
    count = 3 + int(np.isfinite(columns["pressure"]).any())
    figure = Figure(figsize=(4.8, 0.8 + 1.45 * count), layout="constrained")
    energy, error, temperature, *pressure = every = figure.subplots(count, sharex=True)
    style: dict[str, Any] = {"linewidth": 1.1, "marker": "o" * (len(time) < 30), "markersize": 3}
    parts = {"potential": columns["energy"], "kinetic": columns["kinetic"]}
    for (label, values), colour in zip(
        (parts | {"total": columns["energy"] + columns["kinetic"]}).items(), (_BLUE, _RED, "black"), strict=True
    ):
        energy.plot(time, (values - values[0]) * per_atom, color=colour, label=label, **style)
    energy.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9, handlelength=1.2,
        columnspacing=1.0, borderaxespad=0.1, borderpad=0.1,
    )  # fmt: skip
    energy.set_title(compound(formula), loc="left")
    energy.set_ylabel("$\\Delta E$ (meV/atom)")
    error.plot(time, (columns["conserved"] - columns["conserved"][0]) * per_atom, color="black", **style)
    error.set_ylabel("$\\Delta E_\\mathrm{conserved}$\n(meV/atom)")
    temperature.plot(time, columns["temperature"], color=_RED, **style)
    temperature.set_ylabel("$T$ (K)")
    if found["thermostat"] != "none" and found.get("factor", 1) == 1 and not found.get("increment"):
        temperature.axhline(found["temperature"], **DOTTED)
    for axes in pressure:
        axes.plot(time, columns["pressure"], color=_BLUE, **style)
        axes.set_ylabel("pressure (GPa)")
    for axes in every:
        axes.tick_params(direction="in", top=True, right=True)
        axes.ticklabel_format(useOffset=False)
        axes.margins(x=0)
    every[-1].set_xlabel(f"time ({unit})")
    figure.align_ylabels()
    return figure
