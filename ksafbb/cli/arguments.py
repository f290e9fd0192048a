"""The commands' flags. Those of the ground state follow from core/options.py."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..core.options import PUBLIC, RESTARTING
from .errors import BAD_INPUT, complain

_SHEET = "--isolated=2d"
_FLAGS = {name: option for name, option in PUBLIC.items() if option.flag is not None}

_SOURCE = "a structure, a pw.x input or a checkpoint"
_NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
_WHOLE: dict[str, Any] = {"type": int, "metavar": "N"}
_EVERY_TASK: dict[str, dict[str, Any]] = {
    "--primitive": {"action": "store_true", "help": "reduce the structure to its primitive cell first"},
    "--name": {"metavar": "BASE", "help": "of the files that are written. By default the input's and the command's"},
    "--plot": {"metavar": "FILE", "help": "a .png, .svg or .pdf in place of BASE.png"},
    "--csv": {"metavar": "FILE", "help": "in place of BASE.csv"},
}
_WINDOW = {"--window": _NUMBER | {"nargs": 2, "help": "the lowest and the highest energy of the plot, in eV"}}
_PATH: dict[str, dict[str, Any]] = {
    "--path": {"metavar": "NAMES", "help": "such as GXWK,UX, with a comma for a jump. By default the standard one"},
    "--point": {"nargs": 4, "action": "append", "metavar": ("NAME", "K1", "K2", "K3"), "help": "name a point"},
    "--npoints": _WHOLE | {"help": "along the path"},
}
_TASK_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "relax": {
        "--cell": {"action": argparse.BooleanOptionalAction, "help": "relax the lattice too"},
        "--fmax": _NUMBER | {"help": "the largest force that may be left, in eV/A: 0.01 by default"},
        "--smax": _NUMBER | {"help": "the largest stress that may be left, in GPa: 0.05 by default"},
        "--pressure": _NUMBER | {"help": "applied to the cell, in GPa"},
        "--max-steps": _WHOLE | {"help": "the most moves of this run: 200 by default"},
        "--output": {"metavar": "FILE", "help": "the final structure, in a format that ASE writes"},
        "--trajectory": {"metavar": "FILE", "help": "in place of BASE.traj"},
        **_EVERY_TASK,
    },
    "md": {
        "--steps": _WHOLE | {"help": "of the whole trajectory: 100 by default. More steps extend an earlier run"},
        "--timestep": _NUMBER | {"help": "in fs: by default 2, or 0.5 with hydrogen or helium"},
        "--temperature": _NUMBER | {"help": "of the first velocities and of the thermostat, in kelvin"},
        "--thermostat": {"metavar": "NAME", "help": "bussi, nose-hoover, langevin, andersen, berendsen or none"},
        "--coupling-time": _NUMBER | {"help": "of the thermostat, in fs: 100 by default"},
        "--stress": {"action": "store_true", "help": "record the stress and the pressure at each step"},
        "--output": {"metavar": "FILE", "help": "the last structure, in a format that ASE writes"},
        "--trajectory": {"metavar": "FILE", "help": "a .traj or an .xyz in place of BASE.traj"},
        **_EVERY_TASK,
    },
    "bands": {
        **_PATH,
        "--colour": {
            "nargs": "+",
            "metavar": "BY",
            "help": "colour the bands by element, orbital, m or atom, or by selections such as O Ni:3d C:px,py. "
            "Spinors also take j, spin, sx, sy or sz",
        },
        **_WINDOW,
        **_EVERY_TASK,
    },
    "converge": {
        "--energy-tol": _NUMBER | {"help": "in eV per atom: 0.001 unless another tolerance is given"},
        "--force-tol": _NUMBER | {"help": "on the force on any atom, in eV/A"},
        "--stress-tol": _NUMBER | {"help": "on any component of the stress, in GPa"},
        "--only": {"choices": ("ecut", "kmesh"), "help": "vary this alone. Else --ecut and --kmesh begin the series"},
        "--max-points": _WHOLE | {"help": "the most points of each series: 20 by default"},
        **_EVERY_TASK,
    },
    "phonons": {
        "--supercell": _WHOLE | {"nargs": 3, "help": "repeats of the cell along each lattice vector"},
        "--displacement": _NUMBER | {"help": "of an atom, in angstrom: 0.01 by default"},
        "--born": {"metavar": "FILE", "help": "Born charges: phonopy's BORN, or ph.x's output or dynamical matrix"},
        **_PATH,
        **_EVERY_TASK,
    },
    "potential": {
        "--axis": _WHOLE | {"help": "the lattice vector, 0 to 2, that crosses the planes. By default a slab's normal"},
        "--cube": {"metavar": "FILE", "help": "write the whole potential too, in hartree"},
        **_EVERY_TASK,
    },
    "charges": {flag: keywords for flag, keywords in _EVERY_TASK.items() if flag != "--plot"},
    "dos": {
        "--dos-kmesh": _WHOLE | {"nargs": 3, "help": "the mesh of the density of states. By default a denser one"},
        "--width": _NUMBER | {"help": "of Gaussians in place of tetrahedra, in eV"},
        "--resolve-m": {"action": "store_true", "help": "project on each real harmonic, such as dxy"},
        "--resolve-j": {"action": "store_true", "help": "project on each j, with spin-orbit coupling"},
        **_WINDOW,
        **_EVERY_TASK,
    },
}
_EXTRAS: dict[str, dict[str, Any]] = {  # of run and restart
    "--forces": {"action": "store_true", "help": "add the forces"},
    "--stress": {"action": "store_true", "help": "add the stress and the pressure"},
    "--charges": {"action": "store_true", "help": "add Lowdin's charges and populations"},
    "--density-cube": {"metavar": "FILE", "help": "write the density"},
    "--magnetisation-cube": {"metavar": "FILE", "help": "write the magnetisation, or its length if it is a vector"},
    "--magnetisation-axis": {"choices": ("x", "y", "z"), "help": "write that component of the vector"},
    "--potential-cube": {"metavar": "FILE", "help": "write the electrostatic potential"},
    "--all-electron-cube": {"metavar": "FILE", "help": "write PAW's density with the cores, for Bader's analysis"},
    "--refinement": _WHOLE | {"help": "how many times finer than the density's its mesh is: 2 by default"},
    "--orbital-cube": {"nargs": 2, "metavar": ("INDEX", "FILE"), "help": "write an orbital, from 0"},
    "--orbital-kpoint": {"nargs": "+", "metavar": "K", "help": "its k-point: three fractions, or an index from 0"},
    "--orbital-spin": {"type": int, "choices": (0, 1), "help": "its spin: 0 for up, and 1 for down"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(f"error: {message} (see {self.prog} --help)")
        sys.exit(BAD_INPUT)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def make_parser(words: Sequence[str] | None = None) -> argparse.ArgumentParser:
    """Describe every command and its flags. Given the `words` to parse, save the time for the flags of the others."""
    parser = _Parser(
        prog="ksafbb",
        description="Kohn-Sham ground states by direct minimisation. Options are in atomic units.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ksafbb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    compared = [name for name in _FLAGS if name not in ("solver", "checkpoint", "starts")]
    for name, summary, file, options in (
        ("run", "find the ground state of a structure", "a pw.x input, or XYZ, CIF, POSCAR or PDB", list(_FLAGS)),
        ("restart", "go on with the run in a checkpoint", "the checkpoint", [n for n in RESTARTING if n in _FLAGS]),
        ("relax", "relax the positions, and with --cell the lattice", "a structure or a pw.x input", list(_FLAGS)),
        ("md", "run molecular dynamics", "a structure or a pw.x input", list(_FLAGS)),
        ("bands", "plot the band structure, and find the gap", _SOURCE, list(_FLAGS)),
        ("dos", "plot the density of states, by spin, atom and angular momentum", _SOURCE, list(_FLAGS)),
        ("converge", "find the cutoff and the k-mesh for a tolerance", "a structure or a pw.x input", list(_FLAGS)),
        (
            "phonons",
            "plot the phonons and their free energy, with phonopy",
            "a structure or a pw.x input",
            list(_FLAGS),
        ),
        ("potential", "plot the electrostatic potential, and find a slab's work functions", _SOURCE, list(_FLAGS)),
        ("charges", "find Lowdin's charge of each atom, and the populations of its shells", _SOURCE, list(_FLAGS)),
        ("compare", "run SCF, plain AFBB and tuned AFBB from the same start", "structures", compared),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words is not None and name not in words:
            continue
        command.add_argument("file", metavar="FILE", nargs="+" if name == "compare" else None, help=file)
        for flag, keywords in _TASK_FLAGS.get(name, {}).items():
            command.add_argument(flag, **keywords)
        group = command.add_argument_group("the ground state, in atomic units") if name in _TASK_FLAGS else command
        for option in options:
            details: dict[str, Any] = dict(_FLAGS[option].flag or {}, help=_FLAGS[option].help)
            if details.pop("switch", False):
                details["action"] = argparse.BooleanOptionalAction
            group.add_argument(_flag(option), **details)
            if option == "isolated":  # a flag of its own, since a bare --isolated may stand before the file's name
                group.add_argument(_SHEET, action="store_const", const="2d", dest=option, help="a sheet, as above")
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
        if name != "compare":
            command.add_argument(
                "--max-seconds", **_NUMBER, help="then save and stop, so that the same command goes on"
            )
        if name == "compare":
            command.add_argument("--starts", type=int, metavar="N", help="average over N seeded random starts")
            command.add_argument("--csv", metavar="FILE", help="write the table")
            command.add_argument("--plot", metavar="FILE", help="plot the energy error and the residual against time")
        elif name not in _TASK_FLAGS:
            for flag, keywords in _EXTRAS.items():
                command.add_argument(flag, **keywords)
    _add_pseudo(commands)
    return parser


def _add_pseudo(commands: Any) -> None:
    summary = "list, fetch and install tables of pseudopotentials"
    actions = commands.add_parser("pseudo", help=summary, description=summary).add_subparsers(dest="action")
    actions.add_parser("list", help="show the tables, and what this machine holds of them (the default)")
    fetch = actions.add_parser("fetch", help="download a table ahead, for use without a network")
    fetch.add_argument(
        "names", nargs="*", metavar="[TABLE] ELEMENT", help="dojo, dojo-fr or dojo-pbesol. By default all of dojo"
    )
    install = actions.add_parser("install", help="copy a table from a local folder, for use as --pseudo NAME")
    install.add_argument(
        "name", nargs="?", metavar="NAME", help="one of PseudoDojo's, or a new name. By default the folder's"
    )
    install.add_argument("folder", metavar="FOLDER", help="of UPF files, with any JSON of cutoffs")
    install.add_argument("--name", dest="named", metavar="NAME", help=argparse.SUPPRESS)


def _with_sheet_joined(argv: Sequence[str]) -> list[str]:
    """Spell "--isolated 2d" as one word."""
    words: list[str] = []
    for word in argv:
        if words and f"{words[-1]}={word.lower()}" == _SHEET:
            words[-1] = _SHEET
        else:
            words.append(_SHEET if word.lower() == _SHEET else word)
    return words


def parse(argv: Sequence[str] | None) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return all arguments, and by themselves the options of `solve` that were given."""
    words = _with_sheet_joined(sys.argv[1:] if argv is None else argv)
    parser = make_parser(words)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        import difflib

        known = [*map(_flag, _FLAGS), *_TASK_FLAGS.get(arguments.command, _EXTRAS)]
        close = difflib.get_close_matches(unknown[0], known, n=1)
        hint = f" (did you mean {close[0]}?)" if close and close[0] != unknown[0] else ""
        parser.error(f"{arguments.command} takes no {unknown[0]}{hint}")
    return arguments, {name: value for name, value in vars(arguments).items() if name in _FLAGS and value is not None}
