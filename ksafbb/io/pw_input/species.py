"""Parses the card ATOMIC_SPECIES: finds each species' pseudopotential, and from that its element."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from ...xc.espresso_names import libxc_name
from ..text.words import at_line, elements_beginning, is_number, number, symbol_of
from .cards import Row
from .fortran import real
from .source import Source

NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_MOST_SPECIES = 1000
_UPF_HEAD = 100_000  # bytes, within which the header lies


class Species(NamedTuple):
    """Holds one row of the card."""

    label: str
    symbol: str
    mass: float  # in atomic mass units
    file_name: str
    path: Path | None  # None if the file is not found

    @property
    def key(self) -> str:
        """Return the species' name in the options `pseudo` and `hubbard`. It begins with its element's symbol."""
        is_another_element = self.label != self.symbol and self.label in atomic_numbers
        fits = self.label.lower().startswith(self.symbol.lower()) and not is_another_element
        return self.label if fits else f"{self.symbol}_{self.label}"

    @property
    def element_of_label_and_mass(self) -> str | None:
        """Return the element that both the label and the mass point to, if it is not the file's."""
        meant = [symbol for symbol in elements_beginning(self.label) if _has_mass(symbol, self.mass)]
        return meant[0] if meant and not _has_mass(self.symbol, self.mass) else None

    def with_file(self, path: Path) -> "Species":
        return self._replace(file_name=path.name, path=Path(os.path.abspath(path)))

    @property
    def valence(self) -> float:
        return _valence(self.path, self.symbol)

    @property
    def is_augmented(self) -> bool:
        """Tell whether the file is ultrasoft or PAW."""
        return bool(_in_header(self.path, r"""\bis_(?:ultrasoft|paw) *= *["'] *\.?(t)|^ *(us|paw) +[a-z]"""))

    @property
    def functional(self) -> str:
        """Return the file's functional, or nothing if it is unknown, which the solver reports."""
        stated = _in_header(self.path, r"""\bfunctional *= *["']([^"']+)|^(.{20}).*Exchange-Correlation""")
        try:
            return libxc_name(stated or "")
        except ValueError:
            return ""


def expand_path(name: str) -> str:
    """Replace ~ and the environment variables that are set, as a shell would."""
    return os.path.expanduser(os.path.expandvars(name))


def pseudo_folders(pseudo_dir: str | None, input_folder: Path, looks_further: bool = True) -> list[Path]:
    """Return the folders in which a pseudopotential is looked for, in the order of the search."""
    stated, environment = expand_path(pseudo_dir or ""), expand_path(os.getenv("ESPRESSO_PSEUDO", ""))
    folders: list[str | Path] = [stated, input_folder / stated] if stated else []
    if looks_further or not stated:
        folders += [environment] if environment else []
        folders += [os.path.expanduser("~/espresso/pseudo"), input_folder]
    return [*dict.fromkeys(Path(os.path.realpath(folder)) for folder in folders)]


def read_species(source: Source, folders: list[Path]) -> list[Species]:
    card = source.card("ATOMIC_SPECIES")
    count = source.keywords.whole("ntyp", len(card.rows))
    if not 0 < count <= _MOST_SPECIES:
        raise ValueError(f"line {card.line}: the number of species, ntyp={count}, is not from 1 to {_MOST_SPECIES}")
    species = dict[str, Species]()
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
    label, mass, name = words[0], real(words[1]), quoted[2] if quoted else words[2]
    path = next((folder / name for folder in folders if os.path.isfile(folder / name)), None)
    in_header = _in_header(path, r"""\belement *= *["'] *([a-z]+)|^ *([a-z]{1,2}) +Element""")
    symbol = symbol_of(in_header or "") or _guess_element(label, mass, name)  # pw.x asks the file alone
    return Species(label, symbol, mass, name, path)


def _has_mass(symbol: str, mass: float) -> bool:
    return bool(abs(atomic_masses[atomic_numbers[symbol]] - mass) <= 0.1)


def _guess_element(label: str, mass: float, file_name: str) -> str:
    """Tell the element without the file's header, from the label, the file's name and the mass.

    A label such as CA may be calcium or carbon, and one such as B need not be boron.
    """
    is_atomic_number = (
        label.isascii() and label.isdecimal() and len(label) < 4 and 0 < int(label) < len(chemical_symbols)
    )
    candidates = [chemical_symbols[int(label)]] if is_atomic_number else elements_beginning(label)
    by_name = symbol_of(re.split("[^A-Za-z]", os.path.basename(file_name))[0])
    if by_name and (by_name in candidates or not candidates or _has_mass(by_name, mass)):
        return by_name
    if not candidates:
        raise ValueError(f"{label!r:.40} is not an element, and its file {file_name!r:.60} names none")
    if label[1:2].isupper():
        candidates.sort(key=lambda symbol: not _has_mass(symbol, mass))
    return candidates[0]


def _in_header(path: Path | None, pattern: str) -> str | None:
    """Search a UPF file's header. `pattern` has one group for each version of UPF."""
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
    """Return the file's valence, or else count the electrons outside the noble gas and the full d and f shells."""
    stated = _in_header(path, r"""\bz_valence *= *["'] *([^\s"']+)|^ *(\S+) +Z valence""")
    if stated and is_number(stated):
        return number(stated)
    core = max(gas for gas in NOBLE_GASES if gas < atomic_numbers[symbol])
    outer = atomic_numbers[symbol] - core
    if core >= 54:
        if outer <= 16:  # the f shell is open
            return outer
        outer -= 14
    return outer - 10 if outer > 12 else outer
