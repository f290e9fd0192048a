"""A folder of UPF files, with any cutoffs that come with it as JSON."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from ase.data import atomic_numbers

from . import upf
from .description import Pseudopotential


class Hint(NamedTuple):
    """The cutoffs that a table recommends for an element, in hartree, and the file that they are for."""

    ecut: float
    ecut_density: float = 0.0
    file: str | None = None


def _hint(entry: dict[str, Any]) -> Hint:
    if "cutoff_wfc" in entry:  # SSSP, in rydberg
        hint = Hint(entry["cutoff_wfc"] / 2, entry["cutoff_rho"] / 2, entry.get("filename"))
    elif "cutoff" in entry:  # SSSP 1.0
        hint = Hint(entry["cutoff"] / 2, entry["cutoff"] * entry["dual"] / 2, entry.get("filename"))
    else:  # PseudoDojo
        normal = entry.get("hints", entry)["normal"]
        hint = Hint(normal["ecut"] if isinstance(normal, dict) else normal)
    if not (0 < hint.ecut < 1e4 and 0 <= hint.ecut_density < 1e5 and isinstance(hint.file, str | None)):
        raise TypeError
    return hint


def _read_hints(path: Path) -> dict[str, Hint]:
    """Read the cutoffs in a JSON file of SSSP or PseudoDojo. JSON about something else gives none."""
    content = path.read_bytes()
    try:
        table = json.loads(content)
    except (ValueError, RecursionError) as error:
        has_keys = re.search(rb"\b(cutoff_wfc|cutoff|hints|normal)['\"]", content.replace(b"\0", b""))
        if has_keys or re.search("sssp|cutoff|hint|djson", path.name, re.IGNORECASE):
            raise ValueError(f"cannot read the cutoffs in {path}: {error}") from None
        return {}
    table = table.get("pseudos_metadata", table) if isinstance(table, dict) else {}
    hints = {}
    for symbol, entry in table.items() if isinstance(table, dict) else ():
        if (
            symbol in atomic_numbers
            and isinstance(entry, dict)
            and {"cutoff_wfc", "cutoff", "hints", "normal"} & set(entry)
        ):
            try:
                hints[symbol] = _hint(entry)
            except (KeyError, TypeError, AttributeError):
                raise ValueError(f"the cutoffs for {symbol} in {path} are incomplete, or no positive numbers") from None
    return hints


def _named_element(path: Path) -> str | None:
    """Read the element that begins a file's name, as in Si.upf, si_pbe_v1.uspp.F.UPF and Si-sp.oncvpsp.upf."""
    symbol = re.split("[^A-Za-z]", path.name)[0].capitalize()
    return symbol if symbol in atomic_numbers else None


def _entries(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX")))


def upf_files(folder: Path) -> list[Path]:
    return [entry for entry in _entries(folder) if entry.name.lower().endswith((".upf", ".upf.gz")) and entry.is_file()]


class Folder:
    """Finds each element's UPF file and cutoffs in a folder.

    As an archive unpacks, the files may lie in its one subfolder, and their JSON one folder up.
    """

    def __init__(self, path: Path) -> None:
        holders = [path] if upf_files(path) else [e for e in _entries(path) if e.is_dir() and upf_files(e)]
        if len(holders) != 1:
            hint = f": name one of its folders {', '.join(holder.name for holder in holders[:4])}" * bool(holders)
            raise ValueError(f"the folder {path} holds no UPF files{hint}")
        self.path, self.files = holders[0], upf_files(holders[0])
        near = [*_entries(self.path), *(_entries(path) if path != self.path else [])]
        tables = {e: _read_hints(e) for e in near if e.suffix.lower() in (".json", ".djson") and e.is_file()}
        if not any(tables.values()) and (beside := path.resolve().parent / f"{path.resolve().name}.json").is_file():
            tables = {beside: _read_hints(beside)}
        self._tables = {entry: hints for entry, hints in tables.items() if hints}
        self.hint_files = list(self._tables)

    def elements(self) -> list[str]:
        return sorted({_named_element(path) or upf.read(path).symbol for path in self.files})

    def _listed(self, symbol: str) -> Hint | None:
        hints = {path.name: table[symbol] for path, table in self._tables.items() if symbol in table}
        present = {name: hint for name, hint in hints.items() if hint.file in (None, *(f.name for f in self.files))}
        if hints and not present:
            name, hint = hints.popitem()
            raise ValueError(f"{self.path / name} names {hint.file} for {symbol}, and the folder lacks that file")
        if len(set(present.values())) > 1:
            raise ValueError(f"{' and '.join(present)} in {self.path} disagree about {symbol}: keep one of them")
        return next(iter(present.values()), None)

    def load(self, symbol: str) -> tuple[Pseudopotential, Hint | None]:
        hint = self._listed(symbol)
        if hint and hint.file:
            return upf.read(self.path / hint.file, symbol), hint
        paths = [path for path in self.files if _named_element(path) == symbol]
        paths = paths or [path for path in self.files if not _named_element(path) and upf.read(path).symbol == symbol]
        if not paths:
            raise ValueError(f"the folder {self.path} has no pseudopotential for the element {symbol}")
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths[:4])
            raise ValueError(f"the folder {self.path} has several files for {symbol} ({names}): name one in a dict")
        return upf.read(paths[0], symbol), hint
