"""CIF, POSCAR, PDB and pw.x input: tidied, read by ASE, and checked for what ASE passes over."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.io.espresso import read_fortran_namelist

from .text import check_atom_count, element, is_number, refuse_decimal_comma

_SUFFIXES = {
    "xyz": (".xyz", ".extxyz"),
    "cif": (".cif",),
    "vasp": (".vasp", ".poscar", ".contcar"),
    "pdb": (".pdb", ".ent"),
    "pw": (".pwi",),
}
_SIGNS = {
    "pw": r"^ *&system",
    "cif": r"^ *_cell_length_a",
    "pdb": r"^(ATOM  |HETATM)",
    "vasp": r"^ *(direct|cartesian) *$",
}
_FORTRAN_EXPONENT = re.compile(r"(?<=\d\.)[dD](?=[+-]?\d)|(?<=\.\d)[dD](?=[+-]?\d)|(?<=\d\d)[dD](?=[+-]\d)")


def format_of(path: Path, text: str) -> str:
    """By the extension, else by the content, else by the name."""
    by_suffix = (kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    by_content = (kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    by_name = "vasp" if re.search("poscar|contcar", path.name, re.IGNORECASE) else "xyz"
    return next(by_suffix, None) or next(by_content, by_name)


def _check_numbers(text: str, applies: Callable[[int, str], object]) -> None:
    """ASE would take a decimal comma or NaN for something else, or fail without saying where."""
    for line_number, line in enumerate(text.split("\n"), 1):
        for word in re.split("[#!]", line)[0].split() if applies(line_number, line) else ():
            try:
                refuse_decimal_comma(re.sub(r"\(\d+\)$", "", word))
                if word.lower().lstrip("+-") in ("nan", "inf"):
                    raise ValueError(f"{word!r} is not a finite number")
            except ValueError as error:
                raise ValueError(f"line {line_number}: {error}") from None


def _through_ase(text: str, ase_format: str, name: str) -> Atoms:
    stream = io.BytesIO(text.encode("ascii", "replace")) if ase_format == "cif" else io.StringIO(text)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            frames = [atoms for atoms in ase.io.read(stream, ":", ase_format, parallel=False) if len(atoms)]
    except Exception as error:  # ASE's readers fail in many ways
        cause = " ".join(str(error).split())[:200] or "it ends early or lacks a section"
        raise ValueError(f"cannot be read as {name}: {cause}") from None
    for remark in remarks:
        if "Wrong number" in str(remark.message):  # a row of a CIF loop that ASE has dropped
            raise ValueError(f"cannot be read as {name}: {' '.join(str(remark.message).split())[:200]}")
    if len(frames) != 1:
        raise ValueError(
            f"holds {len(frames)} frames, and one structure is needed" if frames else f"holds no atoms as {name}"
        )
    check_atom_count(len(frames[0]))
    return frames[0]


def _refuse_partial(occupancies: Any) -> None:
    for occupancy in occupancies:
        if isinstance(occupancy, float | int) and abs(occupancy - 1) > 1e-3:
            raise ValueError(f"a site has the partial occupancy {occupancy:g}: choose one ordered structure")


def _cif(text: str) -> Atoms:
    _check_numbers(text, lambda _, line: re.match(r" *(_cell_|[A-Za-z]\w* .*[+-]?\d+,\d{3})", line) and "'" not in line)
    text = "\n".join(line.strip() for line in _FORTRAN_EXPONENT.sub("e", text).split("\n") if line.strip()) + "\n"
    text = text if re.search("^data_", text, re.IGNORECASE | re.MULTILINE) else "data_structure\n" + text
    atoms = _through_ase(_with_cif_symbols(text), "cif", "CIF")
    for site in atoms.info.get("occupancy", {}).values():
        _refuse_partial(site.values())
        if len(site) > 1:
            raise ValueError(f"{' and '.join(site)} share a site: choose one ordered structure")
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def _with_cif_symbols(text: str) -> str:
    """ASE reads CL1 as carbon, so the column that names the element is spelt out for it."""
    lines, tags, in_rows = text.split("\n"), [], False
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
    letters = re.match("[A-Za-z]*", word)[0]  # type: ignore[index]
    try:
        symbol = element(letters or word)
    except ValueError:
        if not is_label:
            raise
        return element(letters[:1]) + "_" + word  # a label such as Ow1 or Hb
    return symbol + "_" + word if is_label else symbol


def _poscar(text: str) -> Atoms:
    lines = text.split("\n")
    scale = next((i for i, line in enumerate(lines) if _is_scale(line, lines[i + 1 :])), 1)
    _check_numbers(text, lambda line_number, _: line_number > scale)
    body = _FORTRAN_EXPONENT.sub("e", "\n".join(lines[scale:])).split("\n")
    rows = [re.split("[#!]", line)[0].split() for line in body]
    filled = [row for row in rows if row]
    if len(filled) < 7:
        raise ValueError("cannot be read as POSCAR: it ends before the positions")
    if is_number(filled[4][0]):  # VASP 4 leaves the elements to POTCAR, or by custom to the title
        try:
            filled.insert(4, [element(word) for word in lines[scale - 1].split()[: len(filled[4])]] if scale else [])
        except ValueError:
            filled.insert(4, [])
    if len(filled[4]) != len(filled[5]) or not all(word.isdecimal() for word in filled[5]):
        raise ValueError(
            "the line of elements and the line of their counts, after the cell, are missing or differ in length"
        )
    filled[4] = [element(re.split("[_/]", word)[0]) for word in filled[4]]
    count, first = sum(map(int, filled[5])), 8 if filled[6][0][0] in "sS" else 7
    check_atom_count(count)
    if is_number(filled[first - 1][0]):
        raise ValueError("the line that says Direct or Cartesian is missing")
    given = next((i for i, row in enumerate(filled[first:]) if not is_number(row[0])), len(filled) - first)
    if given not in (count, 2 * count) and not given > 2 * count:  # a CONTCAR adds velocities
        raise ValueError(f"the atom count is {count}, but {given} positions follow")
    if (
        given > count
        and [] not in rows[rows.index(filled[first + count - 1]) : len(rows) - rows[::-1].index(filled[-1])]
    ):
        raise ValueError(f"the atom count is {count}, but {given} positions follow")
    tidy = [*filled[:6], filled[first - 1], *(row[:3] for row in filled[first : first + count])]
    return _through_ase("title\n" + "".join(" ".join(row) + "\n" for row in tidy), "vasp", "POSCAR")


def _is_scale(line: str, following: list[str]) -> bool:
    """The scale is the line before exactly three rows of a cell and a line of elements or counts."""
    rows = [row for row in (re.split("[#!]", text)[0].split() for text in [line, *following[:40]]) if row][:5]
    if not line.strip() or len(rows) < 5 or not is_number(rows[0][0]):
        return False
    return all(len(row) >= 3 for row in rows[1:4]) and not any("." in word for word in rows[4][:1])


def _pdb(text: str) -> Atoms:
    lines = []
    for line_number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.upper().startswith(("ATOM", "HETATM")):
            try:
                line = _pdb_atom(line.ljust(80))
            except ValueError as error:
                raise ValueError(f"line {line_number}: {error}") from None
        if line.startswith(("ATOM", "HETATM", "CRYST1", "MODEL", "END")):
            lines.append(line)
        if line.startswith("CRYST1") and line[55:66].replace(" ", "") not in ("", "P1"):
            raise ValueError(
                f"line {line_number}: the space group {line[55:66].strip()} is not expanded: save the whole cell in P 1"
            )
    atoms = _through_ase("\n".join(lines) + "\n", "proteindatabank", "PDB")
    if np.allclose(atoms.cell.lengths(), 1):  # the format's way to say that there is no cell
        return Atoms(atoms.symbols, atoms.positions)
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def _pdb_atom(line: str) -> str:
    fields = [line[start : start + 8].strip() for start in (30, 38, 46)]
    for field in fields:
        refuse_decimal_comma(field)
    if not all(map(is_number, fields)) or any(line[dot] != "." for dot in (34, 42, 50)):
        raise ValueError("the coordinates are not finite numbers in PDB's columns 31 to 54")
    if is_number(occupancy := line[54:60].strip()) and float(occupancy):  # many programs write 0 for "not known"
        _refuse_partial([float(occupancy)])
    name = line[76:78].strip() or re.sub(r"[^A-Za-z]", "", line[12:14])
    if not line[76:78].strip() and len(name) == 2 and name[0] == "H" and line[15] != " ":  # HG11 is no mercury
        name = "H"
    return f"ATOM      1 {element(name):>2}   MOL     1    {line[30:54]}  1.00  0.00          {element(name):>2}"


def _pw(text: str) -> Atoms:
    _check_numbers(text, lambda _, line: "=" not in line)
    if comma := re.search(r"^.*= *[+-]?\d+,\d+ *,? *$", text, re.MULTILINE):
        raise ValueError(f"line {text.count(chr(10), 0, comma.start()) + 1}: {comma[0].strip()!r} has a decimal comma")
    lines = [line.strip() for line in _FORTRAN_EXPONENT.sub("e", text).split("\n") if line.strip()]
    lines = [
        re.sub(r"^(atomic_species|atomic_positions|cell_parameters)", lambda m: m[0].upper(), x, flags=re.I)
        for x in lines
    ]
    lines, positions = _with_pw_symbols(lines)
    text = "\n".join(lines) + "\n"
    try:
        system = read_fortran_namelist(io.StringIO(text))[0]["system"]
    except Exception:  # as in _through_ase
        raise ValueError("cannot be read as pw.x input: the namelist &system is missing or malformed") from None
    if system.get("nat") != positions:
        raise ValueError(f"the atom count is nat={system.get('nat')}, but {positions} positions follow")
    atoms = _through_ase(text, "espresso-in", "pw.x input")
    info = {
        ours: system[theirs]
        for ours, theirs in (("charge", "tot_charge"), ("spin", "tot_magnetization"))
        if theirs in system
    }
    if isinstance(system.get("ecutwfc"), float | int):
        info["ecut"] = system["ecutwfc"] / 2  # from rydberg
    unread = [
        key for key in system if key.startswith(("input_dft", "degauss", "assume_isolated", "starting_magnetization"))
    ]
    unread += ["K_POINTS"] * bool(re.search(r"^k_points(?!\W*gamma)", text, re.IGNORECASE | re.MULTILINE))
    if unread:
        warnings.warn(f"{', '.join(unread)} in pw.x input is not read: give it as an option", stacklevel=2)
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True, info=info)


def _with_pw_symbols(lines: list[str]) -> tuple[list[str], int]:
    """The lines with the labels of species spelt as elements, and the number of positions."""
    card, tidy, positions = "", [], 0
    for line in lines:
        word, *rest = line.split()
        if re.match(r"[A-Za-z_]{7,}|[&/]", word):
            card = word[:16]
        elif card in ("ATOMIC_SPECIES", "ATOMIC_POSITIONS") and word[0] not in "#!":
            line, positions = " ".join([element(word), *rest]), positions + (card == "ATOMIC_POSITIONS")
        tidy.append(line)
    return tidy, positions


READERS: dict[str, Callable[[str], Atoms]] = {"cif": _cif, "vasp": _poscar, "pdb": _pdb, "pw": _pw}
