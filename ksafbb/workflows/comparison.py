"""SCF, plain AFBB and tuned AFBB from the same starts, in the columns of the paper's table."""

import os
import time
import warnings
from collections.abc import Iterator, Sequence
from csv import writer as csv_writer
from pathlib import Path
from typing import Any

import numpy as np
from ase.formula import Formula

from ..core import checks
from ..core.convert import is_mole
from ..parallel.processes import failing_together
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.guess.choice import check_init_guess
from .forces import free_energy_of
from .outputs import check_outputs, check_plot, write_file
from .request import FileName, given
from .solve import prepare

SOLVERS = ("scf", "afbb-plain", "afbb")
_SCF_CYCLES = 200  # as in the paper
# Figures are means over the starts.
COLUMNS = (
    "system", "solver", "converged", "e_initial", "e_final", "residual", "cycles", "feasibility", "relative_error",
    "h_applications", "seconds",
)  # fmt: skip
Row = dict[str, Any]


def _run(system: Any, options: dict[str, Any], solver: str, seed: int | None) -> Row:
    start = time.perf_counter()
    options = options | {"solver": solver, "starts": 1}
    mf = prepare(system, options | ({} if seed is None else {"init_guess": "random", "seed": seed}))
    mf.init_guess = "atomic" if mf.init_guess is None else mf.init_guess  # the plain solver's own default is random
    if solver == "scf" and options.get("max_cycle") is None:
        mf.max_cycle = _SCF_CYCLES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table says what did not converge
        mf.kernel()
    energy = free_energy_of(mf)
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


def _name_of(system: Any) -> str:
    if isinstance(system, str | os.PathLike):
        return Path(system).stem
    return str(Formula.from_list(system.elements if is_mole(system) else system.get_chemical_symbols()).format("hill"))


def _row(system: Any, options: dict[str, Any], solver: str, seeds: Sequence[int | None]) -> Row:
    row: Row = dict.fromkeys(COLUMNS) | {
        "system": _name_of(system),
        "solver": solver,
        "starts": len(seeds),
        "converged": 0,
    }
    try:
        runs = [_run(system, options, solver, seed) for seed in seeds]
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


def compare(
    systems: Any, *, starts: int | None = None, csv: FileName = None, plot: FileName = None, **options: Any
) -> list[Row]:
    """Run SCF, plain AFBB and tuned AFBB from the same start, as `ksafbb compare` does.

    Args:
        systems: one that `solve` takes, or a list of them.
        starts: how many seeded random starts to average over. By default there is one, from the atoms.
        csv, plot: files for the table, and for the energy error and the residual against time.
        **options: those of `solve`.

    Returns:
        A dict for each system and solver, with the columns of the table.
    """
    with failing_together():
        listed = list(systems) if isinstance(systems, list | tuple) else [systems]
        return [row for rows in run_comparison(listed, given(options), starts, csv, plot) for row in rows]


def run_comparison(
    systems: Sequence[Any], options: dict[str, Any], starts: int | None, table: FileName, plot: FileName
) -> Iterator[list[Row]]:
    """Yield the rows of each system in turn, and then write the files."""
    if fixed := [name for name in ("solver", "checkpoint") if name in options]:
        raise ValueError(f"{fixed[0]} does not apply to a comparison, which runs every solver from the start")
    if starts is not None and checks.whole("--starts", starts, 1) and "init_guess" in options:
        raise ValueError("--starts begins from random orbitals, and cannot go with --init-guess")
    check_outputs([table, plot], systems)
    check_plot(plot)
    first_seed = options.get("seed") or 0
    seeds = [None] if starts is None else range(first_seed, first_seed + starts)
    for system in systems:
        _check(prepare(system, options))  # bad input is an error before any time is spent
    done = []
    for system in systems:
        rows = [_row(system, options, solver, seeds) for solver in SOLVERS]
        solved = [row for row in rows if not row["error"]]
        for row in solved:
            lowest = min(other["e_final"] for other in solved)
            row["relative_error"] = (row["e_final"] - lowest) / (abs(lowest) or 1.0)
        done.append(rows)
        yield rows
    if table:
        write_file(table, lambda path: _write_csv(path, [row for rows in done for row in rows]))
    if plot:
        from .comparison_figure import write_plot  # matplotlib is slow to import

        write_file(plot, lambda path: write_plot(path, done))


def _as_text(value: Any) -> Any:
    """Lead with an apostrophe a cell that a spreadsheet would take for a formula."""
    return f"'{value}" if isinstance(value, str) and value and not value[0].isalpha() else value


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    names = [*COLUMNS, "starts", "error"]
    with open(path, "w", newline="", encoding="utf-8") as stream:
        csv_writer(stream).writerows([names, *([_as_text(row[name]) for name in names] for row in rows)])
