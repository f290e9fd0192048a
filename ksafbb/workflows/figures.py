"""The plots of `bands`, `dos` and `relax`, from what their JSON holds, at the width of a journal's column or so."""

import itertools
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#777777"
_COLOURS = (_BLUE, _RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")  # safe for the colour-blind
_SPINS: tuple[dict[str, Any], ...] = (
    {"color": _BLUE, "label": "spin up"},
    {"color": _RED, "label": "spin down", "linestyle": (0, (4, 1.5))},
)
_BELOW, _ABOVE = 15.0, 6.0  # eV that are shown: below the reference, and above the gap
_DEGENERATE = 0.005  # eV
_THIN: dict[str, Any] = {"color": _GREY, "linewidth": 0.6, "zorder": 1}
_DOTTED: dict[str, Any] = {"color": "black", "linewidth": 0.6, "linestyle": ":", "zorder": 3}

Found = dict[str, Any]


def _formula(text: str) -> str:
    return re.sub(r"\d+", r"$_{\g<0>}$", text)


def _axes(found: Found, size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.tick_params(direction="in", top=True, right=True)
    axes.locator_params(steps=[1, 2, 5, 10])
    axes.set_title(_formula(found["formula"]), loc="left")
    if found["gap"]:
        axes.set_title(
            f"{'direct' if found['direct'] else 'indirect'} gap {found['gap']:.2f} eV", loc="right", fontsize=10
        )
    return figure, axes


def _energy_label(found: Found) -> str:
    return rf"$E - E_\mathrm{{{'VBM' if found['vbm'] else 'F'}}}$ (eV)"


def _default_window(found: Found, levels: np.ndarray, top: float) -> tuple[float, float]:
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


def bands(found: Found, window: list[float] | None) -> Figure:
    (figure, axes), x, energies = _axes(found, (5.2, 4.0)), found["distances"], found["energies"]
    for spin, levels in enumerate(energies):
        shown = _once(levels) if spin else levels
        broken = (np.insert(values, found["jumps"], np.nan, axis=0) for values in (x, shown))
        style: dict[str, Any] = _SPINS[spin] | {"label": None, "linewidth": 1.2, "marker": "_" * (len(x) == 1)}
        lines = axes.plot(*broken, **style)
        lines[0].set_label(_SPINS[spin]["label"])
    ticks: dict[float, list[str]] = {}
    for place, name, kpoint in zip(x, found["labels"], found["kpoints"], strict=True):
        if name:
            ticks.setdefault(place, []).append(_point_name(name, kpoint))
    for place in ticks:
        axes.axvline(place, **_THIN)
    axes.set_xticks([*ticks], list(map(_tick, ticks.values())))
    axes.axhline(0, **_DOTTED)
    for edge in (found["vbm"], found["cbm"]) if found["gap"] else ():
        places = x[(found["kpoints"] == edge["kpoint"]).all(axis=1)]
        axes.plot(places, [edge["energy"]] * len(places), "o", color="black", markersize=3.5, clip_on=bool(window))
    axes.set(ylabel=_energy_label(found), ylim=window or _default_window(found, energies, energies[..., -1].min()))
    axes.margins(x=0)
    if len(energies) == 2:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def dos(found: Found, window: list[float] | None) -> Figure:
    (figure, axes), energies = _axes(found, (5.8, 3.6)), found["energies"]
    low, high = window or _default_window(found, found["levels"], energies[-1])
    signs, parts = np.array([1, -1])[: len(found["dos"]), None], dict[str, Any]()
    for part in found["projections"]:
        name = f"{part['symbol']} ${part['l']}$"
        parts[name] = parts.get(name, 0.0) + part["dos"]
    inside = (energies >= low) & (energies <= high)
    for spin, total in enumerate(signs * found["dos"]):
        axes.fill_between(
            energies, total, facecolor="#E2E2E2", edgecolor="#333333", linewidth=0.7, label=None if spin else "total"
        )
    visible = [name for name, part in parts.items() if part[:, inside].sum() > 0.005 * found["dos"][:, inside].sum()]
    styles = itertools.cycle(itertools.product(("-", "--", ":"), _COLOURS))
    for name, (line, colour) in zip(visible, styles, strict=False):
        axes.plot(energies, (signs * parts[name]).T, line, color=colour, linewidth=1.1)[0].set_label(name)
    axes.axvline(0, **_DOTTED)
    values = found["dos"][:, inside]
    filled = values[values > 0.0] if values.any() else np.ones(1)
    top = 1.08 * (
        filled.max() if found["width"] else min(filled.max(), 2 * np.percentile(filled, 97))
    )  # spikes are cut
    axes.set(
        xlabel=_energy_label(found), ylabel="states / eV per cell", xlim=(low, high), ylim=(top * (1 - len(signs)), top)
    )
    if len(signs) == 2:
        axes.axhline(0, **_THIN)
        axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        for height, style in zip((0.93, 0.04), _SPINS, strict=True):
            axes.text(0.03, height, str(style["label"]), transform=axes.transAxes)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1.3)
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
    every[0].set_title(_formula(formula), loc="left")
    every[1].set_yscale("log")
    every[1].axhline(fmax, **_DOTTED)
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
        (parts | {"total": sum(parts.values())}).items(), (_BLUE, _RED, "black"), strict=True
    ):
        energy.plot(time, (values - values[0]) * per_atom, color=colour, label=label, **style)
    energy.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9, handlelength=1.2,
        columnspacing=1.0, borderaxespad=0.1, borderpad=0.1,
    )  # fmt: skip
    energy.set_title(_formula(formula), loc="left")
    energy.set_ylabel("$\\Delta E$ (meV/atom)")
    error.plot(time, (columns["conserved"] - columns["conserved"][0]) * per_atom, color="black", **style)
    error.set_ylabel("$\\Delta E_\\mathrm{conserved}$\n(meV/atom)")
    temperature.plot(time, columns["temperature"], color=_RED, **style)
    temperature.set_ylabel("$T$ (K)")
    if found["thermostat"] != "none" and found.get("factor", 1) == 1 and not found.get("increment"):
        temperature.axhline(found["temperature"], **_DOTTED)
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
