"""Lays out what stands around a job: its first and last lines, warnings and errors."""

import re
import textwrap
import time

from ... import __version__
from ..pw_save.xml_writer import PW_VERSION

RYDBERG, ELECTRON_VOLT = 0.5, 1 / 27.211386245988  # hartree
_RULE = "=" + 78 * "-" + "="
_MARKERS = re.compile("ATOMIC_POSITIONS|CELL_PARAMETERS|Program PWSCF|JOB DONE")


def indented(*lines: str) -> str:
    """Join lines, with pw.x's margin."""
    return "".join(f"     {line}\n" if line else "\n" for line in lines)


def harmless(text: str) -> str:
    """Put a user's text on one line, without what a parser would take for an energy or a new structure."""
    return _MARKERS.sub(lambda found: found[0].lower(), " ".join(text.split()).replace("!", "."))


def opening(source: str, processes: int) -> str:
    """The first line is pw.x's, by which parsers know the layout."""
    return indented(
        "",
        f"Program PWSCF v.{PW_VERSION} starts on {time.strftime('%d%b%Y at %H:%M:%S')} ",
        "",
        f"This is ksafbb {__version__}, and not Quantum ESPRESSO. It finds the ground state by",
        f"direct minimisation, and prints its results in the layout of pw.x {PW_VERSION}.",
        "",
        f"Parallel version (MPI), running on {processes:5d} processors" if processes > 1 else "Serial version",
        "",
        f"Reading input from {harmless(source)}",
    )


def message(text: str) -> str:
    return indented("Message from routine ksafbb:", *textwrap.wrap(harmless(text), 110, break_long_words=False))


def error(cause: str) -> str:
    bar = " " + 78 * "%" + "\n"
    return f"\n{bar}{indented('Error in routine ksafbb (1):', harmless(cause))}{bar}\n{indented('stopping ...')}"


def crash(cause: str, rank: int) -> str:
    """Return the content of the file CRASH."""
    bar = " " + 78 * "%" + "\n"
    return f"\n{bar}{indented(f'task #{rank:10d}', f'from ksafbb : error #{1:10d}', harmless(cause))}{bar}\n"


def time_spent(seconds: float) -> str:
    return indented("", f"total cpu time spent up to now is {seconds:10.1f} secs")


def stopped(max_seconds: float | None, seconds: float) -> str:
    """Say that the time is up, or without `max_seconds` that the user has asked for a stop."""
    if max_seconds is None:
        return indented("", "Program stopped by user request")
    figures = f"max_seconds     = {max_seconds:10.2f}", f"elapsed seconds = {seconds:10.2f}"
    return indented("", "Maximum CPU time exceeded", "", *figures)


def writing(folder: str, density: bool, orbitals: bool) -> str:
    parts = [
        "XML data file",
        *["charge density", "pseudopotentials"] * density,
        *["collected wavefunctions"] * orbitals,
    ]
    amount = "all" if orbitals else "config" if density else "config-only"
    return indented("", f"Writing {amount} to output data dir {harmless(folder)}/ :", ", ".join(parts))


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 2), 60)
    if minutes >= 60:
        return f"{minutes // 60:.0f}h{minutes % 60:2.0f}m".rjust(10)
    return (f"{minutes:.0f}m{rest:5.2f}s" if minutes else f"{rest:.2f}s").rjust(10)


def closing(cpu: float, wall: float) -> str:
    times = indented("", f"PWSCF        : {_duration(cpu)} CPU {_duration(wall)} WALL", "", "")
    now = time.strftime("%H:%M:%S  %d%b%Y")
    return f"{times}   This run was terminated on:  {now}\n\n{_RULE}\n   JOB DONE.\n{_RULE}\n"
