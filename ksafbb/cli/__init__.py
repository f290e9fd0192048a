"""The command line's arguments and exit status. Nothing heavy is imported until a command runs."""

import argparse
import difflib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..common.launcher import is_first_process

_BAD_INPUT, _INTERRUPTED = 2, 130
_SYSTEM: dict[str, dict[str, Any]] = {
    "xc": {"help": "functional, as PySCF names it (default: lda,vwn)"},
    "basis": {"help": "Gaussian basis for a molecule (default: def2-svp)"},
    "ecut": {"type": float, "help": "plane-wave cutoff in hartree (default: the file's)"},
    "mesh": {"type": int, "nargs": 3, "metavar": "N", "help": "real-space mesh"},
    "pseudo": {"help": "GTH table, or tables by element as in Ni:gth-pade-q10,Pt:gth-pade-q10"},
    "charge": {"type": int, "help": "net charge"},
    "spin": {"type": int, "help": "2S, the number of unpaired electrons"},
    "kmesh": {"type": int, "nargs": 3, "metavar": "N", "help": "k-point mesh, which contains Gamma"},
    "symmetry": {"action": argparse.BooleanOptionalAction, "help": "reduce the k-points by symmetry (default: on)"},
    "smearing": {"type": float, "metavar": "KT", "help": "Fermi-Dirac temperature in hartree"},
    "bands": {"type": int, "help": "orbitals for each spin and k-point, the empty ones included"},
    "isolated": {"action": argparse.BooleanOptionalAction, "help": "no periodic images (default: on for a molecule)"},
    "orbitals": {"choices": ("real", "complex"), "help": "(default: real at Gamma)"},
    "occupancy": {"type": int, "help": "electrons in an orbital without spin (default: 2)"},
    "init_guess": {"metavar": "GUESS", "help": "atomic, random, one of PySCF's, or a checkpoint"},
    "seed": {"type": int, "help": "for all that is random (default: 0)"},
}
_RUN: dict[str, dict[str, Any]] = {
    "solver": {"choices": ("afbb", "afbb-plain", "scf"), "help": "(default: afbb)"},
    "checkpoint": {"metavar": "FILE", "help": "save to this HDF5 file while running"},
}
_STOPPING: dict[str, dict[str, Any]] = {
    "conv_tol": {"type": float, "metavar": "TOL", "help": "on the change of the energy"},
    "conv_tol_grad": {"type": float, "metavar": "TOL", "help": "on the residual (default: the root of --conv-tol)"},
    "max_cycle": {"type": int, "metavar": "N", "help": "the most iterations"},
    "max_memory": {"type": float, "metavar": "MB", "help": "for each process"},
    "verbose": {"type": int, "metavar": "LEVEL", "help": "0 hides the iterations; 4 and up add PySCF's log"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message} (see {self.prog} --help)")
        sys.exit(_BAD_INPUT)


def _say(message: str) -> None:
    if is_first_process():
        print("ksafbb: " + " ".join(message.split()), file=sys.stderr)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser() -> _Parser:
    parser = _Parser(
        prog="ksafbb",
        description="Kohn-Sham ground states by direct minimisation. Options are in atomic units.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ksafbb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, file, options in (
        ("run", "find the ground state of a structure", "XYZ, CIF, POSCAR, PDB or pw.x input", _SYSTEM | _RUN),
        ("restart", "go on with the run in a checkpoint", "the checkpoint", {}),
        ("compare", "run SCF, plain AFBB and tuned AFBB from the same start", "structures", _SYSTEM),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("file", metavar="FILE", nargs="+" if name == "compare" else None, help=file)
        for option, details in (options | _STOPPING).items():
            command.add_argument(_flag(option), **details)
        command.add_argument("--json", action="store_true", help="print only JSON on standard output")
        if name == "compare":
            command.add_argument("--starts", type=int, metavar="N", help="average over N seeded random starts")
            command.add_argument("--csv", metavar="FILE", help="write the table")
            command.add_argument("--plot", metavar="FILE", help="plot the energy error and the residual against time")
        else:
            command.add_argument("--forces", action="store_true", help="add the forces")
            command.add_argument("--stress", action="store_true", help="add the stress")
            command.add_argument("--density-cube", metavar="FILE", help="write the density")
            command.add_argument("--orbital-cube", nargs=2, metavar=("INDEX", "FILE"), help="write an orbital, from 0")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, unknown = parser.parse_known_args(argv)
    known = _SYSTEM | _RUN | _STOPPING
    if unknown:
        close = difflib.get_close_matches(unknown[0], [_flag(name) for name in known], n=1)
        hint = f" (did you mean {close[0]}?)" if close and close[0] != unknown[0] else ""
        parser.error(f"{arguments.command} takes no {unknown[0]}{hint}")
    options = {name: value for name, value in vars(arguments).items() if name in known and value is not None}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            from . import commands

            return int(getattr(commands, arguments.command)(arguments, options))
        except BrokenPipeError:  # the reader, such as head, has left
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _INTERRUPTED
        except OSError as error:
            _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        except (ValueError, MemoryError, NotImplementedError) as error:
            _say(f"error: {error}")
        except KeyboardInterrupt:
            _say("interrupted")
            return _INTERRUPTED
    return _BAD_INPUT
