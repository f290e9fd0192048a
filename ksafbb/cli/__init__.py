"""The command line: it parses, calls a workflow, and prints. Nothing heavy is imported until a command runs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..core.errors import cause_of
from ..core.startup import importing
from .arguments import parse
from .errors import BAD_INPUT, INTERRUPTED, complain, last_words


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments, options = parse(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        try:
            return _dispatch(arguments, options, owns_process=argv is None)
        except BrokenPipeError:  # the reader, such as head, has left
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return INTERRUPTED
        except KeyboardInterrupt:
            complain("interrupted")
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("KSAFBB_TRACEBACK"):
                raise
            complain(f"error: {cause_of(error)}")
    return BAD_INPUT


def _dispatch(arguments: argparse.Namespace, options: dict[str, Any], owns_process: bool) -> int:
    if arguments.command == "pseudo":
        from .tables import pseudo

        return pseudo(arguments)
    with importing(owns_process):
        from ..parallel.processes import failing_together
        from .commands import execute

    with failing_together(None if os.environ.get("KSAFBB_TRACEBACK") else last_words):
        return execute(arguments, options)
