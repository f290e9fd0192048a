"""Input files of Quantum ESPRESSO's pw.x."""

import io
import re
import warnings

from ase import Atoms
from ase.io.espresso import read_fortran_namelist
from ase.units import Bohr

from .bravais import lattice_in_alat
from .guarded import check_numbers, through_ase
from .text import element, line_of, without_fortran_exponents


def parse_pw_input(text: str) -> Atoms:
    check_numbers(text, lambda _, line: "=" not in line)
    if comma := re.search(r"^.*= *[+-]?\d+,\d+ *,? *$", text, re.MULTILINE):
        raise ValueError(f"line {line_of(comma)}: {comma[0].strip()!r} has a decimal comma")
    lines = [line.strip() for line in without_fortran_exponents(text).split("\n") if line.strip()]
    lines = [
        re.sub(r"^(atomic_species|atomic_positions|cell_parameters)", lambda m: m[0].upper(), x, flags=re.I)
        for x in lines
    ]
    lines, positions = _with_pw_symbols(lines)
    text = "\n".join(lines) + "\n"
    try:
        system = read_fortran_namelist(io.StringIO(text))[0]["system"]
    except Exception:  # as in through_ase
        raise ValueError("cannot be read as pw.x input: the namelist &system is missing or malformed") from None
    if system.get("nat") != positions:
        raise ValueError(f"the atom count is nat={system.get('nat')}, but {positions} positions follow")
    if system.get("ibrav", 0) != 0:
        if re.search("^CELL_PARAMETERS", text, re.MULTILINE):
            raise ValueError(f"both ibrav={system['ibrav']} and CELL_PARAMETERS give the cell")
        rows = "".join(" ".join(map(str, vector)) + "\n" for vector in lattice_in_alat(system))
        text = re.sub(r"(?i)\bibrav *= *[+-]?\d+", "ibrav=0", text) + "CELL_PARAMETERS alat\n" + rows
    if isinstance(system.get("a"), float | int) and "celldm(1)" not in system:  # older ASEs overlook A
        text = re.sub(r"(?i)\ba *= *[\d.e+-]+", f"celldm(1)={system['a'] / Bohr}", text)
    atoms = through_ase(text, "espresso-in", "pw.x input")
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
