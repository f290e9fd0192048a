"""Reads ORCA's inputs. ASE's reader drops their charge, multiplicity and unit."""

import re
import warnings
from pathlib import Path

from ase import Atoms
from ase.units import Bohr

from ..text.words import at_line, check_atom_count, element, fields, integer, numbers
from .charges import charge_and_spin

_OPENING = re.compile(r"\* *+(xyzfile|gzmtfile|xyz|int|gzmt)[a-z]*+(.*)", re.IGNORECASE)


def parse(text: str, path: Path) -> Atoms:
    lines = [line.partition("#")[0].strip() for line in text.split("\n")]
    openings = [(index, opening) for index, line in enumerate(lines) if (opening := _OPENING.match(line))]
    if not openings:
        raise ValueError("cannot be read as ORCA input: the line * xyz CHARGE MULTIPLICITY is missing")
    if len(openings) > 1:
        raise ValueError(f"line {openings[1][0] + 1}: a second geometry begins here, and one structure is needed")
    start, opening = openings[0]
    with at_line(start + 1):
        if opening[1].lower() != "xyz":
            raise ValueError(f"* {opening[1]} is not read: give the Cartesian coordinates here, after * xyz")
        if len(words := opening[2].replace(",", " ").split()) != 2:
            raise ValueError("* xyz takes a charge and a multiplicity")
        info = charge_and_spin(*map(integer, words))
        end = next((index for index in range(start + 1, len(lines)) if lines[index].endswith("*")), None)
        if end is None:
            raise ValueError("the * that ends the coordinates is missing")
    symbols, positions = [], []
    for line_number, line in enumerate(lines[start + 1 : end + 1], start + 2):
        if words := fields(line.rstrip("*")):
            with at_line(line_number):
                if ":" in "".join(words[:2]) or any(word.lower().startswith(("z=", "newecp")) for word in words):
                    raise ValueError("ghost atoms, and nuclei with a charge or an ECP of their own, are unsupported")
                symbols.append(element(words[0]))
                positions.append(numbers([word.rstrip("$") for word in words[1:]], 3))
                check_atom_count(len(symbols))
    if not symbols:
        raise ValueError("holds no atoms as ORCA input")
    keywords = [word for line in lines if line.startswith("!") for word in line[1:].split()]
    in_bohr = "bohrs" in map(str.lower, keywords) or any(re.search(r"\bunits +bohr", line.lower()) for line in lines)
    blocks = [
        line.split()[0] for line in lines if line.startswith("%") and not re.match("%(pal|maxcore)", line.lower())
    ]
    if unread := [word for word in keywords if word.lower() not in ("bohrs", "angs")] + blocks:
        warnings.warn(
            f"{' '.join(unread)!r:.200} in ORCA input is not read: give xc and basis as options", stacklevel=2
        )
    atoms = Atoms(symbols, positions, info=info)
    atoms.positions *= Bohr if in_bohr else 1.0
    return atoms
