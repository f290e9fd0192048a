"""Finds one element's pseudopotential from a value of the option `pseudo`."""

import os
from pathlib import Path

from ..core.checks import suggestion
from . import gth, store, upf
from .description import Pseudopotential
from .folder import Folder, Hint


def _published_hint(pseudo: Pseudopotential) -> Hint | None:
    """Return PseudoDojo's cutoff for one of its files, which are known by their checksums wherever they lie."""
    entries = (store.dojo_registry(table).get(pseudo.symbol) for table in store.PUBLISHED)
    return next((Hint(entry["ecut"]) for entry in entries if entry and entry["sha256"] == pseudo.identity), None)


def locate(name: str, symbol: str) -> Path:
    """Return the folder or the file that a stored table's name or a path stands for. A name goes before a path."""
    path = Path(name).expanduser()
    is_own_folder = name != store.DOJO and path.is_dir()  # which release 0.1.0 took such a name for
    if store.is_published(name) and not is_own_folder:
        path = store.dojo_file(symbol, name)
    elif store.is_name(name) and (store.home() / name).is_dir():
        path = store.home() / name
    elif not os.path.exists(path) and (os.sep in name or name.lower().endswith(".upf")):
        raise ValueError(f"cannot use the pseudopotential {name} for {symbol}: there is no such file or folder")
    elif not os.path.exists(path):
        known = [*dict.fromkeys([*store.PUBLISHED, *store.installed()])]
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
