"""The exit statuses, and how an error or a warning is put into one line."""

import sys

from ..core.errors import cause_of
from ..parallel.launcher import is_first_process

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def complain(message: str) -> None:
    """Print one line on standard error."""
    if is_first_process():
        print("ksafbb: " + " ".join(message.split()), file=sys.stderr, flush=True)


def last_words(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit status of an MPI process that fails while the others do not."""
    if isinstance(error, KeyboardInterrupt | BrokenPipeError):
        return "interrupted", INTERRUPTED
    return "error: " + " ".join(cause_of(error).split()), BAD_INPUT
