"""`ksafbb compare`, on the paper's 11 systems unless files are named. It takes the same options."""

import sys
from pathlib import Path

from measure import MOLECULES

from ksafbb.cli import main

PAPER = "alanine al benzene c12h26 ctube661 glutamine graphene16 graphene30 pentacene ptnio qdot"

if __name__ == "__main__":
    arguments = sys.argv[1:]
    named = any(
        Path(word).is_file() and previous not in ("--csv", "--plot", "--init-guess")
        for previous, word in zip(["", *arguments], arguments, strict=False)
    )
    files = [] if named else [str(MOLECULES / f"{name}.xyz") for name in PAPER.split()]
    sys.exit(main(["compare", *files, *arguments]))
