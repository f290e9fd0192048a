"""The command ksafbb-pw, which takes pw.x's place in a job script. It parses, prints and returns an exit status."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..core.errors import cause_of
from ..core.startup import importing
from ..parallel.launcher import is_first_process, launched_rank

_USAGE = """\
usage: ksafbb-pw [-nk N ...] [-i JOB.in] [< JOB.in]

Runs a pw.x input, prints pw.x's layout, and leaves outdir/prefix.save for Quantum ESPRESSO's other programs.

  -i, -in, -inp, -input FILE   the input. Without one it is read from standard input
  -nk, -nt, -nb, -nd, ...      pw.x's parallel flags, which are accepted: ksafbb divides the work by itself
"""
_INPUT = ("i", "in", "inp", "input")
_PARALLEL = (
    *("nk", "npool", "npools", "nt", "ntg", "ntask_groups", "nb", "nband", "nbgrp", "nband_group"),
    *("nd", "ndiag", "northo", "nproc_diag", "nproc_ortho", "ni", "nimage", "nimages", "nh", "nhw", "n_howmany"),
    *("howmany", "nyfft", "pd", "use_pd", "pencil_decomposition", "use_pencil_decomposition"),
)
_ERROR, _INTERRUPTED = 1, 130


def _input_name(words: Sequence[str]) -> str | None:
    """Find the input among the flags. Any that pw.x has for another purpose is refused."""
    name, rest = None, iter(words)
    for word in rest:
        flag, is_joined, joined = word.lstrip("-").partition("=")
        if not word.startswith("-") or flag not in (*_INPUT, *_PARALLEL):
            raise ValueError(f"the argument {word!r:.60} is not supported: only -in FILE and pw.x's parallel flags are")
        if not (value := joined if is_joined else next(rest, None)):
            raise ValueError(f"{word} needs a value")
        if flag in _INPUT:
            name = value
        elif "pd" not in flag and "pencil" not in flag and not value.isdigit():
            raise ValueError(f"{word} needs a whole number, not {value!r:.60}")
    return name


def _write(text: str) -> None:
    if is_first_process():
        sys.stdout.write(text)
        sys.stdout.flush()


def _report(error: BaseException) -> tuple[str, int]:
    """Print pw.x's error block, and leave its file CRASH. Returns the cause and the exit status."""
    from ..io.pw_output import frame

    cause = "interrupted" if isinstance(error, KeyboardInterrupt) else " ".join(cause_of(error).split())
    with contextlib.suppress(OSError):
        print(frame.error(cause), end="", flush=True)
    with contextlib.suppress(OSError), open("CRASH", "a") as stream:
        stream.write(frame.crash(cause, launched_rank()))
    return f"error: {cause}", _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _ERROR


def _run(words: Sequence[str], began: float, owns_process: bool) -> int:
    with importing(owns_process):
        from ..io.pw_input import parse_input
        from ..io.pw_output import frame
        from ..io.pw_save.clock import Clock
        from ..io.text.unpack import read_bytes
        from ..parallel.processes import world
        from ..workflows.pw_x.job import run_pw_x

    def show(message: Warning | str, *_: object) -> None:
        _write(frame.message(str(message)))

    def read() -> bytes:
        with contextlib.suppress(OSError):
            Path("CRASH").unlink()  # an earlier job's
        return sys.stdin.buffer.read() if name is None else read_bytes(Path(name))

    name, clock = _input_name(words), Clock(time.monotonic() - began)
    source = name or "standard input"
    _write(frame.opening(source, world().size))
    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        text = world().on_first(read)  # a launcher feeds the first process alone
        pw = parse_input(text, Path(name or "").parent, looks_further=False)
        status = run_pw_x(pw, source, _write, clock)
    _write(frame.closing(time.process_time(), clock.seconds))
    world().join([])  # a launcher ends all processes at the first that fails
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a job, and return its exit status."""
    words, began = sys.argv[1:] if argv is None else argv, time.monotonic()
    if {"-h", "-help", "--help", "--version"} & {*words}:
        _write(f"ksafbb {__version__}\n" if "--version" in words else _USAGE)
        return 0
    with importing(owns_process=argv is None):
        from ..parallel.processes import failing_together

    shows_traceback = bool(os.environ.get("KSAFBB_TRACEBACK"))
    try:
        with failing_together(None if shows_traceback else _report):
            return _run(words, began, owns_process=argv is None)
    except BrokenPipeError:  # the reader, such as head, has left
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _INTERRUPTED
    except (Exception, KeyboardInterrupt) as error:
        if shows_traceback:
            raise
        if not is_first_process():  # MPI_Finalize holds it until the first has printed
            return _ERROR
        cause, status = _report(error)
        print(f"ksafbb: {cause}", file=sys.stderr)
        return status


if __name__ == "__main__":
    sys.exit(main())
