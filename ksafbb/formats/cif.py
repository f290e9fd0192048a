"""CIF."""

import re
from pathlib import Path

from ase import Atoms

from .guarded import check_numbers, refuse_partial, through_ase
from .text import without_fortran_exponents
from .words import element


def parse(text: str, path: Path) -> Atoms:
    check_numbers(text, lambda _, line: re.match(r" *(_cell_|[A-Za-z]\w* .*[+-]?\d+,\d{3})", line) and "'" not in line)
    text = "\n".join(line.strip() for line in without_fortran_exponents(text).split("\n") if line.strip()) + "\n"
    text = text if re.search("^data_", text, re.IGNORECASE | re.MULTILINE) else "data_structure\n" + text
    atoms = through_ase(_with_cif_symbols(text), "cif", "CIF")
    for site in atoms.info.get("occupancy", {}).values():
        refuse_partial(site.values())
        if len(site) > 1:
            raise ValueError(f"{' and '.join(site)} share a site: choose one ordered structure")
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def _with_cif_symbols(text: str) -> str:
    """ASE reads CL1 as carbon, so the column that names the element is spelt out for it."""
    lines, in_rows = text.split("\n"), False
    tags: list[str] = []
    for index, line in enumerate(lines):
        if line.lower().startswith("loop_") or (in_rows and line.startswith(("_", "data_"))):
            tags, in_rows = [], False
        elif line.startswith("_"):
            tags.append(line.split()[0].lower())
        elif line and not line.startswith("#"):
            in_rows, words = True, line.split()
            for tag in ("_atom_site_type_symbol", "_atom_site_label"):
                if tag in tags and len(words) == len(tags):
                    word = words[tags.index(tag)].strip("'\"")
                    words[tags.index(tag)] = _cif_symbol(word, is_label=tag.endswith("label"))
                    lines[index] = " ".join(words)
                    break
    return "\n".join(lines)


def _cif_symbol(word: str, is_label: bool) -> str:
    letters = re.split("[^A-Za-z]", word)[0]
    try:
        symbol = element(letters or word)
    except ValueError:
        if not is_label:
            raise
        return element(letters[:1]) + "_" + word  # a label such as Ow1 or Hb
    return symbol + "_" + word if is_label else symbol
