"""SCF, plain AFBB and tuned AFBB from the same starts, in the columns of the paper's table."""

import csv
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.guess.choice import check_init_guess
from .solve import prepare

SOLVERS = ("scf", "afbb-plain", "afbb")
_SCF_CYCLES = 200  # as in the paper
# name: (heading, format). Figures are means over the starts.
COLUMNS = {
    "system": ("system", "<14"),
    "solver": ("solver", "<10"),
    "converged": ("converged", ">9"),
    "e_initial": ("initial E", "13.5f"),
    "e_final": ("final E", "16.8f"),
    "residual": ("residual", "8.0e"),
    "cycles": ("iterations", "10.1f"),
    "feasibility": ("feasibility", "11.0e"),
    "relative_error": ("rel. error", "10.0e"),
    "h_applications": ("H applied", "9.0f"),
    "seconds": ("seconds", "8.2f"),
}
Row = dict[str, Any]


def _run(path: str, options: dict[str, Any], solver: str, seed: int | None) -> Row:
    start = time.perf_counter()
    options = options | {"solver": solver, "starts": 1}
    mf = prepare(path, options | ({} if seed is None else {"init_guess": "random", "seed": seed}))
    mf.init_guess = "atomic" if mf.init_guess is None else mf.init_guess  # the plain solver's own default is random
    if solver == "scf" and options.get("max_cycle") is None:
        mf.max_cycle = _SCF_CYCLES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table says what did not converge
        mf.kernel()
    energy = getattr(mf, "e_free", None) or mf.e_tot
    history = mf.history or [{"energy": energy, "residual": 0.0, "seconds": 0.0}]
    return {
        "converged": bool(mf.converged),
        "e_initial": history[0]["energy"],
        "e_final": energy,
        "residual": mf.residual,
        "cycles": mf.cycles,
        "feasibility": mf.feasibility,
        "h_applications": getattr(mf, "h_applications", mf.evaluations),  # in a Gaussian basis, the Fock builds
        "seconds": time.perf_counter() - start,
        "history": history,
    }


def _row(path: str, options: dict[str, Any], solver: str, seeds: Sequence[int | None]) -> Row:
    row: Row = dict.fromkeys(COLUMNS) | {
        "system": Path(path).stem,
        "solver": solver,
        "starts": len(seeds),
        "converged": 0,
    }
    try:
        runs = [_run(path, options, solver, seed) for seed in seeds]
    except Exception as error:  # a solver that fails is a row
        return row | {"error": f"{type(error).__name__}: {error}", "history": []}
    means = {name: float(np.mean([run[name] for run in runs])) for name in runs[0] if name != "history"}
    return (
        row | means | {"converged": sum(run["converged"] for run in runs), "error": None, "history": runs[0]["history"]}
    )


def _check(mf: Any) -> None:
    if isinstance(mf, PlaneWaveKS):
        mf.discretise()
        check_init_guess(mf.init_guess or "atomic")
    else:
        mf._given_density(None)


def compare(paths: Sequence[str], options: dict[str, Any], starts: int | None = None) -> Iterator[list[Row]]:
    """The rows of each file in turn. With `starts`, they are means over that many seeded random starts."""
    first_seed = options.get("seed") or 0
    seeds = [None] if starts is None else range(first_seed, first_seed + starts)
    for path in paths:
        _check(prepare(path, options))  # bad input is an error before any time is spent
    for path in paths:
        rows = [_row(path, options, solver, seeds) for solver in SOLVERS]
        solved = [row for row in rows if not row["error"]]
        for row in solved:
            lowest = min(other["e_final"] for other in solved)
            row["relative_error"] = (row["e_final"] - lowest) / (abs(lowest) or 1.0)
        yield rows


def _width(spec: str) -> int:
    return int(spec.lstrip("<>").partition(".")[0])


def heading() -> str:
    return " ".join(format(title, spec if "." not in spec else f">{_width(spec)}") for title, spec in COLUMNS.values())


def line(row: Row) -> str:
    shown = row | {"converged": f"{row['converged']}/{row['starts']}"}
    cells = [format(shown[name], spec) for name, (_, spec) in COLUMNS.items() if shown[name] is not None]
    return " ".join(cells + [f"failed: {row['error']}"] * bool(row["error"]))


def _as_text(value: Any) -> Any:
    """A spreadsheet takes a cell that begins like a formula for one, unless an apostrophe leads."""
    return f"'{value}" if isinstance(value, str) and value and not value[0].isalpha() else value


def write_csv(path: str | os.PathLike, rows: Sequence[Row]) -> None:
    names = [*COLUMNS, "starts", "error"]
    with open(path, "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([names, *([_as_text(row[name]) for name in names] for row in rows)])
