"""What `ksafbb run`, `restart` and `compare` do, and the other commands by name. Each returns the exit status."""

import contextlib
import functools
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..core import checks, progress
from ..io.job import task_of
from ..io.read import read_atoms
from ..parallel.launcher import is_first_process
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..workflows import comparison
from ..workflows import restart as resume
from ..workflows.solve import prepare
from . import report
from .choices import keep_in_outdir
from .outputs import check_outputs, check_plot, show
from .relax import relax
from .spectra import bands, dos

_TASKS = {"relax": relax, "vc-relax": relax, "nscf": dos, "bands": bands}  # by pw.x's calculation


def _asked_by_job(mf: Any, extras: Any) -> list[str]:
    if "stress" in extras and mf.isolated:
        warnings.warn("tstress is passed over, since an isolated system has no stress", stacklevel=2)
        return [name for name in extras if name != "stress"]
    return extras


def _check_extras(mf: Any, arguments: Namespace) -> None:
    plane_waves = isinstance(mf, PlaneWaveKS)
    if arguments.stress and (not plane_waves or mf.isolated):
        raise ValueError("--stress applies to a periodic system in plane waves")
    if (arguments.density_cube or arguments.orbital_cube) and not plane_waves:
        raise ValueError("cube files are written in plane waves: in a Gaussian basis use pyscf.tools.cubegen")
    if arguments.orbital_cube and not arguments.orbital_cube[0].isdecimal():
        raise ValueError(f"--orbital-cube takes the orbital's index first, not {arguments.orbital_cube[0]!r}")


def _solve(
    arguments: Namespace, options: dict[str, Any], build: Callable[[dict[str, Any]], Any], asked: Any = ()
) -> int:
    log = sys.stderr if arguments.json else sys.stdout
    index, orbital_file = arguments.orbital_cube or ("", None)
    check_outputs([arguments.density_cube, orbital_file], [arguments.file, options.get("checkpoint")])
    verbose = options.get("verbose", 1)
    printer = progress.Printer(log)

    @functools.cache
    def introduce() -> None:
        """Once, and as late as the first step, so that bad input leaves nothing on standard output."""
        if verbose:
            show(report.heading(mf), log)

    def show_step(envs: dict[str, Any]) -> None:
        introduce()
        printer(envs["history"], envs.get("rounding", 0.0))

    if 0 < verbose < 4 and is_first_process():
        options = options | {"verbose": 0, "callback": show_step}
    mf = build(options)
    extras = {name for name in ("forces", "stress") if getattr(arguments, name)} | set(_asked_by_job(mf, asked))
    _check_extras(mf, arguments)
    if verbose >= 4:
        introduce()
    if hasattr(mf, "mol"):
        mf.stdout = mf.mol.stdout = log
    with contextlib.redirect_stdout(log):
        mf.kernel()
        introduce()
        found = report.results(mf)
        if "forces" in extras:
            found["forces"] = report.plain(-mf.nuc_grad_method().kernel())
        if "stress" in extras:
            found["stress"] = report.plain(mf.stress())
    show(json.dumps(found) if arguments.json else report.text(found))
    if arguments.density_cube:
        mf.write_density(arguments.density_cube)
    if orbital_file:
        mf.write_orbital(orbital_file, int(index))
    return 0 if mf.converged else 1


def run(arguments: Namespace, options: dict[str, Any]) -> int:
    """A pw.x job does what its `calculation` says."""
    atoms = read_atoms(arguments.file)
    task = task_of(atoms.info)
    if command := _TASKS.get(task.get("calculation", "")):
        command = bands if command is dos and "corners" in task else command  # an nscf job along a path
        flags = ["density_cube", "orbital_cube", *["forces", "stress"] * (command is not relax)]
        if idle := [name.replace("_", "-") for name in flags if getattr(arguments, name)]:
            raise ValueError(
                f"--{idle[0]} does not go with calculation={task['calculation']!r}: restart its checkpoint"
            )
        return command(arguments, options, atoms)

    def build(options: dict[str, Any]) -> Any:
        mf = prepare(atoms, options)
        if "checkpoint" in task and "checkpoint" not in options:
            keep_in_outdir(mf, task["checkpoint"])
        return mf

    return _solve(arguments, options, build, atoms.info.get("pw_job", {}).get("results", ()))


def restart(arguments: Namespace, options: dict[str, Any]) -> int:
    return _solve(arguments, options, lambda options: resume.reopen(arguments.file, options))


def compare(arguments: Namespace, options: dict[str, Any]) -> int:
    """Succeeds if some solver converged on every system."""
    if options.pop("starts", None) is not None:
        checks.whole("--starts", arguments.starts, 1)
        if "init_guess" in options:
            raise ValueError("--starts begins from random orbitals, and cannot go with --init-guess")
    check_outputs([arguments.csv, arguments.plot], arguments.file)
    check_plot(arguments.plot)
    systems: list[list[comparison.Row]] = []
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        for rows in comparison.compare(arguments.file, options, arguments.starts):
            show("\n".join([comparison.heading()] * (not systems) + [comparison.line(row) for row in rows]))
            systems.append(rows)
    all_rows = [row for rows in systems for row in rows]
    if arguments.json:
        show(json.dumps(report.plain(all_rows)))
    if arguments.csv and is_first_process():
        comparison.write_csv(arguments.csv, all_rows)
    if arguments.plot and is_first_process():
        from ..workflows.comparison_figure import write_plot  # matplotlib is slow to import

        write_plot(arguments.plot, systems)
    return 0 if all(any(row["converged"] for row in rows) for rows in systems) else 1
