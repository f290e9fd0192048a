"""ATOMIC_SPECIES: the element of each label, and where its pseudopotential is."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ase.data import atomic_masses, atomic_numbers

from ...xc.espresso_names import libxc_name
from ..text.words import at_line, element, elements_beginning, is_number, number, symbol_of
from .cards import Row
from .source import Source

_MOST_SPECIES = 1000
_UPF_HEAD = 100_000  # bytes, within which the header lies
_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)


class Species(NamedTuple):
    label: str
    symbol: str
    file_name: str
    path: Path | None  # None if the file is not found

    @property
    def valence(self) -> float:
        return _valence(self.path, self.symbol)

    @property
    def functional(self) -> str:
        """The file's, or nothing if it is unknown, which the solver reports."""
        stated = _in_header(self.path, r"""\bfunctional *= *["']([^"']+)|^(.{20}).*Exchange-Correlation""")
        try:
            return libxc_name(stated or "")
        except ValueError:
            return ""


def expand_path(name: str) -> str:
    """Replace ~ and the environment variables that are set, as a shell would."""
    return os.path.expanduser(os.path.expandvars(name))


def pseudo_folders(source: Source) -> list[Path]:
    """In the order of the search."""
    stated, environment = (
        expand_path(name) for name in (source.keywords.text("pseudo_dir"), os.getenv("ESPRESSO_PSEUDO", ""))
    )
    folders: list[str | Path] = [stated, source.folder / stated] if stated else []
    folders += [environment] if environment else []
    folders += [os.path.expanduser("~/espresso/pseudo"), source.folder]
    return [*dict.fromkeys(Path(os.path.realpath(folder)) for folder in folders)]


def read_species(source: Source) -> list[Species]:
    card = source.card("ATOMIC_SPECIES")
    count = source.keywords.whole("ntyp", len(card.rows))
    if not 0 < count <= _MOST_SPECIES:
        raise ValueError(f"line {card.line}: the number of species, ntyp={count}, is not from 1 to {_MOST_SPECIES}")
    folders, species = pseudo_folders(source), dict[str, Species]()
    for row in source.rows(card, count, f"the number of species is ntyp={count}"):
        with at_line(row.line):
            one = _species(row, folders)
            if species.setdefault(one.label, one) is not one:
                raise ValueError(f"the species {one.label:.40} comes a second time")
    return [*species.values()]


def _species(row: Row, folders: list[Path]) -> Species:
    words = [word.strip("'\"") for word in row.words]
    if len(words) < 3:
        raise ValueError(f"expected a label, a mass and a pseudopotential's file, not {row.text!r:.60}")
    quoted = re.search(r"""(['"])([^'"]+)\1$""", row.text)
    label, mass, name = words[0], number(words[1]), quoted[2] if quoted else words[2]
    path = next((folder / name for folder in folders if os.path.isfile(folder / name)), None)
    return Species(label, _element(label, mass, name, path), name, path)


def _element(label: str, mass: float, file_name: str, path: Path | None) -> str:
    """pw.x asks the file alone. A label such as CA may be calcium or carbon, and the file or the mass then decides."""
    candidates = [element(label)] if is_number(label) else elements_beginning(label)
    in_header = _in_header(path, r"""\belement *= *["'] *([a-z]+)|^ *([a-z]{1,2}) +Element""")
    of_file = symbol_of(in_header or re.split("[^A-Za-z]", os.path.basename(file_name))[0])
    if of_file and (of_file in candidates or not candidates):
        return of_file
    if not candidates:
        raise ValueError(f"{label!r:.40} is not an element, and its file {file_name!r:.60} names none")
    if label[1:2].isupper():
        candidates.sort(key=lambda symbol: abs(atomic_masses[atomic_numbers[symbol]] - mass) > 0.1)
    return candidates[0]


def _in_header(path: Path | None, pattern: str) -> str | None:
    """`pattern` has one group for each version of UPF."""
    if path is None:
        return None
    try:
        with open(path, "rb") as stream:
            header = stream.read(_UPF_HEAD).decode("latin-1").partition("<PP_HEADER")[2]
    except OSError:  # the solver reports it
        return None
    found = re.search(pattern, header, re.IGNORECASE | re.MULTILINE)
    return found[found.lastindex or 0] if found else None


def _valence(path: Path | None, symbol: str) -> float:
    """The file's, and else the electrons outside the noble gas and the full d and f shells."""
    stated = _in_header(path, r"""\bz_valence *= *["'] *([^\s"']+)|^ *(\S+) +Z valence""")
    if stated and is_number(stated):
        return number(stated)
    core = max(gas for gas in _NOBLE_GASES if gas < atomic_numbers[symbol])
    outer = atomic_numbers[symbol] - core
    if core >= 54:
        if outer <= 16:  # the f shell is open
            return outer
        outer -= 14
    return outer - 10 if outer > 12 else outer
