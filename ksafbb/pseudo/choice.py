"""Finds one element's pseudopotential from a value of the option `pseudo`."""

import os
from pathlib import Path

from ..core.checks import suggestion
from . import gth, store, upf
from .description import Pseudopotential
from .folder import Folder, Hint


def _published_hint(pseudo: Pseudopotential) -> Hint | None:
    """Return PseudoDojo's cutoff for one of its files, which are known by their checksums wherever they lie."""
    entry = store.dojo_registry().get(pseudo.symbol)
    return Hint(entry["ecut"]) if entry and pseudo.source and pseudo.source.digest == entry["sha256"] else None


def locate(name: str, symbol: str) -> Path:
    """Return the folder or the file that a stored table's name or a path stands for. A name goes before a path."""
    path = Path(name).expanduser()
    if name == store.DOJO:
        path = store.dojo_file(symbol)
    elif store.is_name(name) and (store.home() / name).is_dir():
        path = store.home() / name
    elif not os.path.exists(path) and (os.sep in name or name.lower().endswith(".upf")):
        raise ValueError(f"cannot use the pseudopotential {name} for {symbol}: there is no such file or folder")
    elif not os.path.exists(path):
        known = [store.DOJO, *store.installed()]
        raise ValueError(
            f"pseudo must be one of PySCF's scalar GTH tables (such as 'gth-pbe'), {', '.join(map(repr, known))}, a "
            f"folder or a UPF file, not {name!r:.80}{suggestion(name, known)}"
        )
    return path


def load(name: str, symbol: str) -> tuple[Pseudopotential, Hint | None]:
    """Load an element's pseudopotential from a GTH table, a stored table, a folder or a file."""
    if gth.is_table_name(name):
        return gth.load(name, symbol), None
    path, hint = locate(name, symbol), None
    if path.is_dir():
        pseudo, hint = Folder(path).load(symbol)
    else:
        pseudo = upf.read(path, symbol)
    return pseudo, hint or _published_hint(pseudo)
